import numpy as np
import pytest
import xarray as xr

import jaxchain as jc

RM, HP = jc.models.rosenzweig_macarthur, jc.models.hastings_powell


@jc.model(species={"x": 0.5, "y": 0.5}, params={"a": 2.0})
def rivals(t, u, p):
    return u * (1 - u - p.a * u[::-1])


STARTS = jc.grid(x=np.linspace(0.05, 1, 24), y=np.linspace(0.051, 1.001, 24))


@pytest.fixture(scope="module")
def basins():
    return jc.attractor_map(rivals, STARTS, threads=1)


@pytest.fixture(scope="module")
def orbits():
    return jc.orbit_diagram(HP, {"b1": [2, 2.2, 2.35, 3]}, points=32)


@pytest.fixture(scope="module")
def enrichment():
    return jc.attractor_map(RM, jc.sample(256, K=(0.2, 6), d=(0.05, 0.45)))


def test_a_map_matches_the_closed_form_boundaries(enrichment):
    capacity, death = enrichment["K"].values, enrichment["d"].values
    prey = death / (0.5 - death)
    kinds = np.array(enrichment["kind"].flag_meanings.split())[enrichment["kind"]]
    np.testing.assert_array_equal(kinds, np.where(capacity > 2 * prey + 1, "cycle", "equilibrium"))
    np.testing.assert_array_equal(enrichment["survivors"].sel(species="y"), capacity > prey)
    assert "basin" not in enrichment


def test_one_model_is_one_row_of_a_map(enrichment):
    for row in (enrichment.isel(row=i) for i in range(8)):
        found = jc.attractor(RM.with_params(K=row["K"].item(), d=row["d"].item()))
        np.testing.assert_allclose(row["maximum"], found.maximum, rtol=1e-6)


def test_both_engines_agree(enrichment):
    some = enrichment.isel(row=slice(12))
    other = jc.attractor_map(RM, {"K": some["K"].values, "d": some["d"].values}, engine="diffrax")
    np.testing.assert_array_equal(other["kind"], some["kind"])
    np.testing.assert_allclose(other["period"], some["period"], rtol=1e-5)


def test_basins_part_at_the_diagonal(basins):
    x_wins = (basins["x"] > basins["y"]).values
    np.testing.assert_array_equal(basins["basin"], x_wins.astype(int))
    np.testing.assert_allclose(basins["basin_share"], [1 - x_wins.mean(), x_wins.mean()])
    np.testing.assert_allclose(basins["basin_maximum"], [[0, 1], [1, 0]])


def test_basins_depend_on_neither_threads_nor_a_store(basins, tmp_path):
    xr.testing.assert_equal(jc.attractor_map(rivals, STARTS, threads=3), basins)
    xr.testing.assert_equal(jc.attractor_map(rivals, STARTS, out=tmp_path / "run.zarr").load(), basins)


def test_two_attractors_with_the_same_survivors_get_two_basins(lorenz):
    over = {"x": [5, -5, 4], "y": [5, -5, 4]}
    assert jc.attractor_map(lorenz.with_params(r=10).with_initial(z=9), over)["basin"].values.tolist() == [
        0,
        1,
        0,
    ]
    assert jc.attractor_map(lorenz, over)["basin"].values.tolist() == [0, 0, 0]


def test_a_continuum_of_attractors_is_labelled_only_in_part():
    with pytest.warns(jc.JaxchainWarning, match="conserve"):
        result = jc.attractor_map(rivals.with_params(a=1), jc.sample(300, x=(0.1, 1), y=(0.1, 1)))
    assert result.sizes["basin_id"] == 256


def test_no_rows():
    assert jc.attractor_map(rivals, {"x": [], "y": []}).sizes["basin_id"] == 0


def test_an_orbit_diagram_shows_the_doublings(orbits):
    maxima = orbits["maxima"].sel(species="z").values
    assert [len(np.unique(row[~np.isnan(row)].round(2))) for row in maxima[:3]] == [1, 1, 2]
    assert len(np.unique(maxima[3].round(3))) > 20
    np.testing.assert_allclose(np.nanmax(maxima[:3], axis=1), [13.75, 12.9981854, 12.4443769], rtol=1e-5)


def test_maxima_and_samples_of_a_pulsed_model(harvested):
    over, after = {"x_harvest": [0.3, 0.7]}, (0.7 * np.e - 1) / (np.e - 1)
    maxima = jc.orbit_diagram(harvested, over, points=3)["maxima"].squeeze()
    np.testing.assert_allclose(maxima, [[after / 0.7] * 3, [0, np.nan, np.nan]], rtol=1e-5)
    samples = jc.orbit_diagram(harvested, over, points=3, stroboscopic=True)["samples"].squeeze()
    np.testing.assert_allclose(samples[0], after, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"species": "w"}, "no species"), ({"stroboscopic": True}, "forcing"), ({"points": 1e9}, "at most")],
)
def test_bad_options_of_an_orbit_diagram(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.orbit_diagram(HP, {"b1": [2]}, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_plots_name_what_they_show(enrichment, basins, orbits):
    assert legend(jc.plot.attractor_map(enrichment)) == ["equilibrium: x", "equilibrium: x+y", "cycle: x+y"]
    assert legend(jc.plot.attractor_map(enrichment, survivors=False)) == ["equilibrium", "cycle"]
    assert legend(jc.plot.basins(basins)) == ["0: equilibrium, y (52.1%)", "1: equilibrium, x (47.9%)"]
    ax = jc.plot.orbit_diagram(orbits, species="x")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b1", "local maxima of x")
    assert np.nanmax(ax.lines[-1].get_ydata()) == orbits["maxima"].sel(species="x").max()


def test_a_plot_refuses_another_result(enrichment):
    with pytest.raises(jc.InputError, match="initial abundances"):
        jc.plot.basins(enrichment)
    with pytest.raises(jc.InputError, match="orbit_diagram"):
        jc.plot.orbit_diagram(enrichment)
