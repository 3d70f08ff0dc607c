import jax
import numpy as np
import pytest
import xarray as xr
from equilibria import examples
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._equilibria.deflation import FaceSearch
from jaxchain._equilibria.regimes import regime_codes, regime_name

PLANE = jc.grid(a=np.linspace(0, 2, 41), b=np.linspace(0, 2, 41))


def names(result):
    regime = result["regime"]
    labels = dict(zip(regime.attrs["flag_values"], regime.attrs["flag_meanings"].split(), strict=True))
    return np.vectorize(labels.get)(regime.values)


@pytest.fixture(scope="module")
def plane():
    return jc.stability_map(examples.competition, PLANE, threads=1)


def test_competition_has_its_four_outcomes_and_neutral_edges(plane):
    a, b = np.meshgrid(plane["a"], plane["b"], indexing="ij")
    outcomes = {"x+y": (a < 1) & (b < 1), "x|y": (a > 1) & (b > 1), "x": b > 1, "y": a > 1}
    np.testing.assert_array_equal(names(plane), np.select(list(outcomes.values()), list(outcomes), "none"))
    np.testing.assert_array_equal(plane["n_equilibria"], 3 + ((a - 1) * (b - 1) > 0) + ((a == 1) & (b == 1)))
    np.testing.assert_array_equal(plane["n_stable"], 1 * (a > 1) + (b > 1) + outcomes["x+y"])
    assert not plane["status"].any()


def test_threads_and_engine_change_nothing(plane):
    xr.testing.assert_identical(jc.stability_map(examples.competition, PLANE, threads=3), plane)
    on_xla = jc.stability_map(examples.competition, PLANE, engine="diffrax", threads=1)
    assert on_xla.attrs["engine"] == "diffrax"
    xr.testing.assert_equal(on_xla, plane)


def test_search_lowers_for_cuda_without_a_host_callback():
    program, model, ones = FaceSearch(4), examples.competition, np.ones(2)
    row = {"values": {}, "present": ones > 0, "starts": 4.0, "negative": False}
    row |= dict.fromkeys(("low", "high", "hint"), ones)
    step = jax.jit(lambda row, model: program.step(program.start(row, model), row, model))
    assert "custom_call" not in step.trace(row, model).lower(lowering_platforms=("cuda",)).as_text()


def test_resumed_store_names_its_regimes(tmp_path):
    web = jc.models.generalized_lotka_volterra(np.ones(4), -np.eye(4) - 0.1)
    over = jc.grid(**{"A[0,1]": np.linspace(-3, 0, 70), "A[1,0]": np.linspace(-3, 0, 70)})
    path, expected = tmp_path / "map.zarr", names(jc.stability_map(web, over))
    assert "x1+x3+x4|x2+x3+x4" in expected
    jc.stability_map(web, over, out=path, threads=1)
    chunks = [file for file in (path / "regime").iterdir() if file.name.startswith("c")]
    assert len(chunks) > 1
    chunks[0].unlink()
    np.testing.assert_array_equal(names(jc.stability_map(web, over, out=path, threads=2)), expected)
    np.testing.assert_array_equal(names(xr.open_zarr(path, consolidated=False)), expected)


@given(species=st.integers(1, 9), data=st.data())
def test_code_reads_back_as_its_communities(species, data):
    communities = data.draw(st.lists(st.integers(0, 2**species - 1), min_size=1, max_size=6))
    code = regime_codes(np.ones(len(communities), int), np.array(communities), 2, species)
    words = [f"s{i}" for i in range(species)]
    expected = {"+".join(w for i, w in enumerate(words) if c >> i & 1) or "extinct" for c in communities}
    assert regime_name(int(code[0]), words) == "none"
    assert sorted(regime_name(int(code[1]), words).split("|")) == sorted(expected)


def test_too_many_stable_communities_for_one_code_are_called_many():
    code = regime_codes(np.zeros(7, int), np.arange(7), 1, 9)[0]
    assert regime_name(int(code), list("abcdefghi")) == "many"


def test_kept_equilibria_are_those_of_the_single_call():
    result = jc.stability_map(examples.budworm, {"r": [0.2, 0.5]}, keep="eigenvalues")
    kinds = result["kind"].attrs["flag_meanings"].split()
    for row, rate in enumerate([0.2, 0.5]):
        found = jc.equilibria(examples.budworm.with_params(r=rate))
        kept = result.isel(row=row).dropna("equilibrium")
        np.testing.assert_allclose(kept["equilibria"], [point.state for point in found])
        np.testing.assert_allclose(kept["leading_real"], [point.eigenvalues[0].real for point in found])
        assert [kinds[code] for code in kept["kind"].values] == [point.kind for point in found]
    assert result["n_stable"].values.tolist() == [1, 2]
    with pytest.warns(jc.JaxchainWarning, match="max_equilibria=4"):
        jc.stability_map(examples.budworm, {"r": [0.5]}, keep="equilibria", max_equilibria=2)


def test_row_without_finite_rates_fails_alone():
    with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed"):
        result = jc.stability_map(examples.budworm, {"K": [0, 10]}, keep="equilibria")
    assert result["status"].values.tolist() == [jc.Status.NOT_FINITE, 0]
    assert names(result).tolist() == ["failed", "x"]
    assert np.isnan(result["n_stable"][0]) and np.isnan(result["equilibria"][0]).all()


def test_rounding_at_an_exact_threshold_makes_no_equilibrium():
    @jc.model(species={"x": 1.0}, params={"r": 1.0, "effort": 0.5})
    def fishery(t, u, p):
        return p.r * u * (1 - u) - 0.1 * p.effort * u

    result = jc.stability_map(fishery, jc.grid(r=np.arange(1, 31) / 10, effort=np.arange(1.0, 31)))
    np.testing.assert_array_equal(result["n_equilibria"], 1 + np.tri(30, k=-1))
    assert set(np.diag(names(result))) == {"none"}


def test_no_rows():
    assert jc.stability_map(examples.budworm, {"r": []}).sizes["row"] == 0


@pytest.mark.parametrize(
    ("model", "over", "options"),
    [
        (examples.forced, {"x": [1]}, {}),
        (examples.budworm, None, {}),
        (examples.budworm, {"k": [1]}, {}),
        (examples.budworm, {"K": [1]}, {"keep": "states"}),
        (examples.budworm, {"K": [1]}, {"engine": "fast"}),
    ],
)
def test_bad_input_is_refused(model, over, options):
    with pytest.raises(jc.InputError):
        jc.stability_map(model, over, **options)


def test_a_regime_map_shows_two_stable_states_of_one_community():
    # With q = 10 the budworm's folds lie at r = 0.384 and 0.560.
    model = jc.model(species={"n": 1.0}, params={"r": 0.5}, per_capita=True)(
        lambda t, u, p: p.r * (1 - u / 10) - u / (1 + u**2)
    )
    ax = jc.plot.regime_map(jc.stability_map(model, {"r": [0.3, 0.4, 0.5, 0.6]}))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["n", "n (2 states)"]
    assert ax.collections[0].get_array().ravel().tolist() == [0, 1, 1, 0]


def test_plots_show_the_regimes_and_the_eigenvalues(plane):
    import matplotlib.pyplot as plt

    legend = jc.plot.regime_map(plane).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {
        "no stable equilibrium",
        "x",
        "y",
        "x | y",
        "x+y",
    }
    found = jc.equilibria(examples.budworm)
    lines, labels = jc.plot.eigenvalues(found).get_legend_handles_labels()
    assert [line.get_xdata()[0] for line in lines] == [point.eigenvalues[0].real for point in found]
    assert labels[2] == "x (x = 2): unstable"
    plt.close("all")
