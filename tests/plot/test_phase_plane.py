import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import jaxchain as jc
from jaxchain.plot._phase_plane import _LINES


@pytest.fixture(autouse=True)
def tidy():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax, label):
    look = (to_hex(_LINES[label]["color"]), _LINES[label]["linewidth"])
    return [
        line.get_xydata() for line in ax.lines if (to_hex(line.get_color()), line.get_linewidth()) == look
    ]


@jc.model(species={"x": 1.0, "y": 0.5}, params={"inner": 0.5, "outer": 1.0})
def rings(t, u, p):
    x, y = u
    growth = (x**2 + y**2 - p.inner**2) * (p.outer**2 - x**2 - y**2)
    return x * growth - y, y * growth + x


@jc.model(species={"N_1": 0.2, "N_2": 0.3}, params={"a": 2.0, "b": 2.0, "r": 1.0, "s": 1.0})
def pair(t, u, p):
    return u[0] * (1 - p.s * u[0] - p.a * u[1]), u[1] * (p.r - p.s * u[1] - p.b * u[0])


@pytest.mark.parametrize("inner", [0.5, 0.98])
def test_both_cycles_are_found_however_close(inner):
    ax = jc.plot.phase_plane(rings.with_params(inner=inner))
    for label, radius in (("unstable cycle", inner), ("stable cycle", 1)):
        (cycle,) = curves(ax, label)
        np.testing.assert_allclose(np.hypot(*cycle.T), radius, rtol=1e-4)
        assert np.diff(np.unwrap(np.arctan2(cycle[:, 1], cycle[:, 0]))).sum() == pytest.approx(2 * np.pi)
    assert legend_of(ax)[2:4] == ["stable cycle", "unstable cycle"]


def test_a_cycle_far_outside_the_start_is_found():
    ax = jc.plot.phase_plane(rings.with_params(inner=0.05).with_initial(x=0.06, y=0))
    np.testing.assert_allclose(np.hypot(*curves(ax, "stable cycle")[0].T), 1, rtol=1e-4)


def test_the_separatrix_of_equal_competitors_is_the_diagonal():
    ax = jc.plot.phase_plane(pair, species=["N_2", "N_1"], limits={"N_1": (0, 0.9)})
    inward, outward = curves(ax, "stable manifold"), curves(ax, "unstable manifold")
    assert len(inward) == 2 and (ax.get_xlabel(), ax.get_ylim()) == ("$N_{2}$", (0, 0.9))
    for branch in inward:
        np.testing.assert_allclose(branch[:, 0], branch[:, 1], atol=1e-6)
        np.testing.assert_allclose(branch[-1], 1 / 3)
    np.testing.assert_allclose(sorted(branch[-1].tolist() for branch in outward), [[0, 1], [1, 0]], atol=1e-6)
    assert [entry.split(": ")[1] for entry in legend_of(ax)[4:]] == ["unstable node", "stable node", "saddle"]
    (field,) = ax.collections
    y, x = field.X, field.Y
    np.testing.assert_allclose(field.U * x * (1 - x - 2 * y), field.V * y * (1 - y - 2 * x), atol=1e-12)


def test_closed_orbits_are_no_limit_cycles():
    ax = jc.plot.phase_plane(pair.with_params(a=1, b=-1, r=-1, s=0))
    assert "neutral cycle" in legend_of(ax) and not curves(ax, "stable cycle") + curves(ax, "unstable cycle")
    for x, y in map(np.transpose, curves(ax, "neutral cycle")):
        assert np.ptp(x - np.log(x) + y - np.log(y)) < 1e-6 < np.ptp(x)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (jc.models.hastings_powell, {}, "phase_portrait"),
        (pair, {"species": ["N_1"]}, "names both"),
        (pair, {"limits": (0, 1)}, "range by species"),
        (pair, {"limits": {"N_1": (1, 0)}}, "lo < hi"),
    ],
)
def test_bad_input_is_refused(model, options, words):
    with pytest.raises(jc.InputError, match=words):
        jc.plot.phase_plane(model, **options)
