import io
import json
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex

import jaxchain as jc
from jaxchain._core.status import flag_attributes, status_attributes
from jaxchain.plot._categories import category_map
from jaxchain.plot._sweep import sweep_figure

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def tidy():
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) | {"backend": ""} == before | {"backend": ""}


def trajectory(species=("x", "y"), status=0):
    ts = np.linspace(0, 6, 50)
    states = np.stack([2 + 1.9 * np.sin(ts + i) for i in range(len(species))], axis=1)
    return SimpleNamespace(ts=ts, states=states * (np.nan if status else 1), species=species, status=status)


def grid(a=(3.0, 1.0, 2.0), b=(10.0, 20.0), failed=()):
    """final is a + b for x, and a - b for y."""
    result = xr.Dataset(coords={"a": list(a), "b": list(b), "species": ["x", "y"]})
    status = xr.zeros_like(result["a"] + result["b"], np.int8).assign_attrs(status_attributes())
    for place in failed:
        status.loc[place] = jc.Status.BLOWN_UP
    final = result["a"] + result["b"] * xr.DataArray([1, -1], dims="species")
    return result.assign(final=final.where(status == 0), status=status).assign_attrs(
        swept=json.dumps(["a", "b"])
    )


def colour_at(ax, *points):
    """What a reader sees at these points."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [to_hex(pixels[int(y), int(x)] / 255) for x, y in ax.transData.transform(points)]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_species_keeps_its_colour_and_its_values():
    run, ax = trajectory(("x", "y", "z")), plt.subplots()[1]
    assert jc.plot.time_series(run, species="z", ax=ax) is ax
    (line,), everyone = ax.lines, jc.plot.time_series(run).lines
    np.testing.assert_array_equal(line.get_ydata(), run.states[:, 2])
    assert line.get_color() == everyone[2].get_color() != everyone[0].get_color()


def test_twenty_species_can_be_told_apart():
    lines = jc.plot.time_series(trajectory(tuple(f"s{i}" for i in range(20)))).lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 20


@pytest.mark.parametrize("draw", [jc.plot.time_series, jc.plot.phase_portrait])
def test_names_stay_text(draw):
    ax, page = draw(trajectory(("_hidden", r"$\nonsense$"))), io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(page, format="svg")
    assert "_hidden</text>" in page.getvalue() and r">$\nonsense$</text>" in page.getvalue()


@pytest.mark.parametrize("draw", [jc.plot.time_series, jc.plot.phase_portrait])
def test_a_failed_run_is_explained(draw):
    assert draw(trajectory(status=1)).get_title("right") == "The run failed: blown up"


def test_a_phase_portrait_has_as_many_axes_as_it_can():
    run = trajectory(("x", "y", "z"))
    assert jc.plot.phase_portrait(run).get_zlabel() == "z"
    assert jc.plot.phase_portrait(run, ax=plt.subplots()[1]).get_ylabel() == "y"
    flat = jc.plot.phase_portrait(run, species=["z", "x"])
    np.testing.assert_array_equal(flat.lines[0].get_xydata(), run.states[:, [2, 0]])


@pytest.mark.parametrize("order", [1, -1])
def test_nullclines_and_equilibria_lie_where_they_should(order):
    @jc.model(species={"x": 1.0, "y": 1.0})
    def model(t, u, p):
        x, y = u
        return x * (3 - x - y), y * (x - 1) / (x - 3.3)  # the pole at 3.3 is no nullcline

    points = [SimpleNamespace(state=np.array([1.0, 2.0]), kind="stable")]
    ax = jc.plot.phase_portrait(
        trajectory(), species=["x", "y"][::order], equilibria=points, nullclines=model
    )
    drawn = {line.get_label(): line.get_xydata()[:, ::order] for line in ax.lines}
    prey, predator = (drawn[f"{name} nullcline"] for name in "xy")
    np.testing.assert_allclose(prey[np.isfinite(prey[:, 0])].sum(axis=1), 3, atol=1e-6)
    np.testing.assert_allclose(predator[np.isfinite(predator[:, 0]), 0], 1, atol=1e-3)
    assert np.isfinite(prey).sum() > 100 and np.isfinite(predator).sum() > 100
    assert drawn["stable"].tolist() == [[1, 2]]


def test_a_heat_map_puts_each_value_in_its_place():
    ax = jc.plot.heat_map(grid(), species="x")
    expected = [to_hex(plt.get_cmap("viridis")((total - 11) / 12)) for total in (11, 13, 22)]
    assert colour_at(ax, (1, 10), (3, 10), (2, 20)) == expected
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_legend()) == ("a", "b", None)


def test_failed_rows_are_marked_and_counted():
    ax = jc.plot.heat_map(grid(failed=[(1.0, 10.0)]))
    assert legend_of(ax) == ["blown up: 1 row"]
    across = np.linspace(-0.2, 0.2, 40)
    assert len(set(colour_at(ax, *((1 + d, 10) for d in across)))) > 1  # hatched
    assert len(set(colour_at(ax, *((2 + d, 10) for d in across)))) == 1


def test_one_failed_row_shows_in_a_fine_grid():
    axis = np.arange(1.0, 301)
    (cross,) = jc.plot.heat_map(grid(axis, axis, failed=[(7.0, 200.0)])).lines
    assert cross.get_xydata().tolist() == [[7, 200]]


def test_a_map_of_nothing_but_failures_still_draws():
    assert legend_of(jc.plot.heat_map(grid([1.0], [2.0], failed=[(1.0, 2.0)]))) == ["blown up: 1 row"]


def test_scales_follow_the_values():
    ax = jc.plot.heat_map(grid(np.geomspace(1, 100, 5)), species="y")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert ax.collections[0].norm(0) == 0.5
    assert legend_of(jc.plot.heat_map(grid(np.geomspace(1, 100, 5)), species="y", log=True)) == ["0 or less"]


def test_loose_rows_are_dots():
    rows = grid(failed=[(1.0, 10.0)]).stack(row=("a", "b")).reset_index("row")
    ax = jc.plot.heat_map(rows, species="x")
    dots = ax.collections[0]
    np.testing.assert_array_equal(dots.get_offsets().sum(axis=1), dots.get_array())
    assert len(dots.get_array()) == 5 and ax.lines[0].get_xydata().tolist() == [[1, 10]]


def test_categories_match_their_legend():
    result = grid(failed=[(2.0, 20.0)])
    codes = (
        (result["a"] + 0 * result["b"]).astype(int).assign_attrs(flag_attributes(["unused", "_u", "v", "w"]))
    )
    ax = category_map(result.assign(kind=codes), "kind", colours={"w": "#123456"})
    assert [label.strip("\N{ZERO WIDTH SPACE}") for label in legend_of(ax)] == [
        "_u",
        "v",
        "w",
        "blown up: 1 row",
    ]
    keys = [to_hex(patch.get_facecolor()) for patch in ax.get_legend().get_patches()[:3]]
    assert colour_at(ax, (1, 10), (2, 10), (3, 10)) == keys and keys[2] == "#123456"


def test_one_swept_value_gives_curves_in_order():
    (ax,) = sweep_figure(grid().sel(b=10), ["final"]).axes
    assert ax.lines[0].get_xydata().tolist() == [[1, 11], [2, 12], [3, 13]]


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: jc.plot.heat_map(grid(), "finl"), "Did you mean 'final'"),
        (lambda: jc.plot.heat_map(grid(), species="z"), "no species"),
        (lambda: jc.plot.heat_map(grid().expand_dims(time=[1, 2]), "final"), "Select first"),
        (lambda: jc.plot.heat_map(trajectory()), "Expected the Dataset"),
        (lambda: jc.plot.time_series(grid()), "Expected a result of"),
        (lambda: jc.plot.time_series(trajectory(), ax="left"), "matplotlib Axes"),
        (lambda: jc.plot.phase_portrait(trajectory(("x",))), "use time_series"),
        (lambda: jc.plot.phase_portrait(trajectory(), nullclines=jc.models.hastings_powell), "two species"),
    ],
)
def test_bad_input_is_refused(draw, words):
    with pytest.raises(jc.InputError, match=words):
        draw()


def test_the_dots_of_a_sampled_map_have_the_colours_of_its_legend():
    result = jc.stability_map(jc.models.rosenzweig_macarthur, jc.sample(64, K=(0.2, 8), d=(0.1, 0.45)))
    ax = jc.plot.regime_map(result)
    ax.figure.canvas.draw()
    dots = {tuple(colour) for colour in ax.collections[0].get_facecolors()}
    assert len(dots) == 3 and dots == {patch.get_facecolor() for patch in ax.get_legend().get_patches()}


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("alpha_1", r"$\alpha_{1}$"),
        ("beta2", r"$\beta_{2}$"),
        ("lambda_", r"$\lambda$"),
        ("\N{GREEK SMALL LETTER THETA}_x", r"$\theta_{x}$"),
        ("K_max", r"$K_{\mathrm{max}}$"),
        *((text, text) for text in ("K", "x_noise", "alphabet", "a_b_c", "alpha_1^2", "mu\n", "A[0,1]")),
    ],
)
def test_only_symbols_are_set_as_mathematics(name, label):
    ax = jc.plot.time_series(trajectory((name,)))
    ax.figure.canvas.draw()
    assert legend_of(ax) == [label]


@pytest.mark.parametrize("draw", [jc.plot.time_series, jc.plot.phase_portrait])
def test_several_runs_differ_in_grey_and_are_named(draw):
    ax = draw({"low": trajectory(), "lost": trajectory(status=1), "$5": trajectory()})
    assert [label for label in legend_of(ax) if label not in ("x", "y", "start")] == ["low", r"\$5"]
    assert ax.get_title("right") == "1 of 3 runs (lost) failed: blown up"
    assert len({line.get_linestyle() for line in ax.lines if len(line.get_xdata()) > 1}) > 1
    assert {"run 1", "run 2"} <= set(legend_of(draw([trajectory()] * 2)))
    assert len(legend_of(draw([trajectory()] * 30))) == 2


def test_a_legend_names_nothing_that_is_not_drawn():
    run = trajectory()
    run.states[:, 1] = 0
    assert legend_of(jc.plot.time_series(run, log=True)) == ["x"]
    assert jc.plot.phase_portrait(trajectory(status=1)).get_legend() is None
    result = grid().sel(b=10)
    assert legend_of(sweep_figure(result, ["final"], log=True).axes[0]) == ["x"]


def test_an_output_is_drawn_as_a_species():
    run, result = trajectory(), grid().assign_attrs(analysis="sweep")
    run.outputs, result["final_catch"] = {"catch": run.ts**2}, result["a"] * result["b"]
    ax = jc.plot.time_series(run, species="catch")
    assert ax.get_ylabel() == "catch" and ax.lines[0].get_ydata().tolist() == (run.ts**2).tolist()
    assert jc.plot.phase_portrait(run, species=["x", "catch"]).lines[0].get_ydata()[-1] == 36
    for ax in (jc.plot.heat_map(result, "final", species="catch"), jc.plot.heat_map(result, "final_catch")):
        assert ax.collections[0].get_array().tolist() == [[10, 20, 30], [20, 40, 60]]
        assert ax.collections[0].colorbar.ax.get_ylabel() == "final catch"
    (ax,) = sweep_figure(result.sel(b=10), ["final"], species=["catch"]).axes
    assert ax.lines[0].get_ydata().tolist() == [10, 20, 30] and ax.get_ylabel() == "final catch"


def test_lyapunov_exponents_stand_beside_a_line_at_zero():
    result = grid(failed=[(2.0, 10.0)]).sel(b=10).rename(final="exponents", species="exponent")
    ax = jc.plot.lyapunov(result.assign(stderr=0 * result["exponents"] + 0.5))
    zero, first, second, _ = ax.lines
    np.testing.assert_array_equal(
        [first.get_ydata(), second.get_ydata()], [[11, np.nan, 13], [-9, np.nan, -7]]
    )
    assert list(zero.get_ydata()) == [0, 0] and first.get_xdata().tolist() == [1, 2, 3]
    assert legend_of(ax) == [r"$\lambda_{1}$", r"$\lambda_{2}$", "blown up: 1 row"]
    assert len(legend_of(jc.plot.lyapunov(result, count=1))) == 2


def test_a_long_run_is_drawn_as_a_smooth_line():
    run = jc.simulate(jc.models.hastings_powell, 5000)
    path = np.transpose(jc.plot.phase_portrait(run).lines[0].get_data_3d())
    assert len(run.ts) == 1001 and np.abs(np.diff(run.states[:, 0])).max() > 0.3
    assert np.abs(np.diff(path / np.ptp(path, axis=0), 2, axis=0)).max() < 0.02
    np.testing.assert_allclose(path.max(axis=0), run.states.max(axis=0), rtol=0.1)
