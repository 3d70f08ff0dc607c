"""Diagrams of equilibria whose answers are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc

pytestmark = pytest.mark.quick


def points_of(diagram):
    return [(str(point.kind), pytest.approx(point.value, rel=1e-9, abs=1e-11)) for point in diagram.points]


def diagram_of(model, name, ends, **options):
    return jc.bifurcations(model, name, ends, cycles=False, **options)


def crossings(diagram, value):
    """The first variable on each branch at `value`."""
    return sorted(
        np.interp(0, np.sort(gap := b.values[i : i + 2] - value), b.states[i : i + 2, 0][np.argsort(gap)])
        for b in diagram.branches
        for i in np.flatnonzero(np.diff(b.values > value))
    )


@jc.model(species={"x": 0.5}, params={"h": 0.1})
def harvest(t, u, p):
    return u * (1 - u) - p.h


@jc.model(species={"x": 1.0}, params={"a": 0.5, "flaw": 0.0})
def pitchfork(t, u, p):
    return p.a * (u - 2) - (u - 2) ** 3 + p.flaw


@jc.model(species={"x": 1.0}, params={"a": 2.0, "size": 1.0})
def isola(t, u, p):
    return u * (p.size**2 - (u - 2) ** 2 - (p.a - 2) ** 2)


@jc.model(species={"x": 1.0, "y": 1.0}, params={"K": 2.0, "x_unit": 1.0, "y_unit": 1.0, "pace": 1.0})
def enrichment(t, u, p):
    x, y = u[0] / p.x_unit, u[1] / p.y_unit
    eaten = x * y / (1 + x)
    return p.pace * p.x_unit * (x * (1 - u[0] / p.K) - eaten), p.pace * p.y_unit * (eaten - y / 2)


def test_a_neutral_saddle_is_no_hopf_point():
    @jc.model(species={"x": 1.0, "y": 1.0}, params={"K": 1.0})
    def model(t, u, p):
        x, y = u
        return x * (1 - x / p.K - y), y * (x - 1)

    diagram = jc.bifurcations(model, "K", (0.5, 3))
    assert points_of(diagram) == [("transcritical", 1)]
    assert diagram.points[0].invader == "y"
    interior = diagram.branches[-1]
    assert interior.ends == ("boundary", "range")
    np.testing.assert_allclose(interior.states[:, 1], 1 - 1 / interior.values, atol=1e-10)
    assert interior.states[0, 1] == 0
    assert interior.stable[1:].all()


def test_the_branch_turns_at_a_fold():
    diagram = jc.bifurcations(harvest, "h", (0, 0.3))
    assert points_of(diagram) == [("fold", 0.25)]
    (branch,) = diagram.branches
    x = branch.states[:, 0]
    np.testing.assert_allclose(x * (1 - x), branch.values, atol=1e-12)
    np.testing.assert_allclose([x.min(), x.max()], [0, 1], atol=1e-9)
    np.testing.assert_array_equal(branch.stable, x > 0.5 + 1e-9)
    np.testing.assert_allclose(branch.eigenvalues[:, 0], 1 - 2 * x, atol=1e-11)


def test_negative_abundances_are_followed_only_on_request():
    kept, whole = (diagram_of(harvest, "h", (-0.75, 0.3), negative=flag) for flag in (None, True))
    assert kept.branches[0].states.min() == 0
    assert "boundary" in kept.branches[0].ends
    assert whole.branches[0].states.min() == pytest.approx(-0.5)


@pytest.mark.parametrize("ends", [(-1, 1), (-1e-3, 1), (-1, 1e-3), (-3, 2.5)])
def test_a_pitchfork_is_one_point_and_no_fold(ends):
    diagram = jc.bifurcations(pitchfork, "a", ends)
    assert points_of(diagram) == [("pitchfork", 0)]
    assert diagram.points[0].state == pytest.approx([2], rel=1e-10)
    assert len(diagram.branches) == 3
    a = 0.7 * ends[1]
    np.testing.assert_allclose(crossings(diagram, a), [2 - a**0.5, 2, 2 + a**0.5], atol=1e-3)


@pytest.mark.parametrize("flaw", [1e-3, 1e-6, 1e-9])
def test_an_imperfect_pitchfork_is_a_fold(flaw):
    diagram = diagram_of(pitchfork.with_params(flaw=flaw), "a", (-1, 1))
    assert points_of(diagram) == [("fold", 3 * (flaw / 2) ** (2 / 3))]
    assert len(diagram.branches) == 2


def test_a_closed_branch_is_found_and_followed_once():
    diagram = jc.bifurcations(isola, "a", (0, 4))
    assert points_of(diagram) == [("fold", 1), ("fold", 3)]
    (loop,) = (branch for branch in diagram.branches if branch.present)
    assert loop.ends == ("closed", "closed")
    angles = np.unwrap(np.arctan2(loop.states[:, 0] - 2, loop.values - 2))
    assert abs(angles[-1] - angles[0]) == pytest.approx(2 * np.pi)


def test_more_samples_find_a_small_closed_branch():
    diagram = diagram_of(isola.with_params(size=0.02), "a", (0, 4.3), samples=200)
    assert points_of(diagram) == [("fold", 1.98), ("fold", 2.02)]


@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-3, 3), st.sampled_from([0.5, 1e-3]))
def test_units_change_nothing(x_power, y_power, time_power, lowest):
    unit, pace = 10.0**x_power, 10.0**time_power
    model = enrichment.with_params(x_unit=unit, y_unit=10.0**y_power, pace=pace)
    diagram = diagram_of(model, "K", (lowest * unit, 6 * unit))
    assert [(p.kind, p.value / unit) for p in diagram.points] == [
        ("transcritical", pytest.approx(1)),
        ("hopf", pytest.approx(3)),
    ]
    assert diagram.points[1].omega / pace == pytest.approx(6**-0.5)
    assert diagram.points[1].criticality == "supercritical"


@pytest.mark.parametrize("ends", [(0, 6), (0, 1e5), (1e-6, 1e6), (2.9999, 3.0001)])
def test_ranges_that_are_singular_at_an_end_or_far_too_wide_or_narrow(ends):
    expected = [point for point in [("transcritical", 1), ("hopf", 3)] if ends[0] < point[1]]
    assert points_of(diagram_of(enrichment, "K", ends)) == expected


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_chemostat(unit):
    diagram = diagram_of(chemostat.with_params(unit=unit), "D", (0.01, 3))
    assert points_of(diagram) == [("transcritical", 4 / 3)]
    culture = diagram.branches[-1]
    left = culture.values / (4 - 2 * culture.values)
    np.testing.assert_allclose(culture.states / unit, np.column_stack([left, 1 - left]), atol=1e-9)


@jc.model(species={"s": 1.0, "x": 0.1}, params={"D": 1.0, "unit": 1.0})
def chemostat(t, u, p):
    s, x = u
    uptake = 2 * s / (0.5 * p.unit + s)
    return p.D * (p.unit - s) - uptake * x, x * (uptake - p.D)


def test_an_invader_with_two_stages():
    @jc.model(species={"food": 1.0, "young": 0.1, "adult": 0.1}, params={"K": 1.0})
    def model(t, u, p):
        food, young, adult = u
        return p.K - food - food * adult, food * adult - 2 * young, young - 0.75 * adult

    diagram = diagram_of(model, "K", (0.2, 4))
    assert points_of(diagram) == [("transcritical", 1.5)]
    assert len(diagram.branches) == 2
    for branch in diagram.branches:
        assert branch.states.min() >= 0
        settled = branch.states[-1, 2] > 0
        np.testing.assert_array_equal(branch.stable, (branch.values - 1.5) * (1 if settled else -1) > 1e-9)


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_two_close_points_are_not_lost(gap):
    diagram = diagram_of(window.with_params(gap=gap), "a", (0, 3))
    assert points_of(diagram) == [("transcritical", 1.234 - gap), ("transcritical", 1.234 + gap)]
    assert diagram.branches[-1].states.max() == pytest.approx(gap**2, rel=1e-2)


def test_two_points_within_a_millionth_of_the_range_are_not_lost():
    diagram = diagram_of(window.with_params(gap=1e-6), "a", (0, 3), faces=[()])
    assert points_of(diagram) == [("transcritical", 1.234 - 1e-6), ("transcritical", 1.234 + 1e-6)]


@jc.model(species={"x": 1.0}, params={"a": 1.0, "gap": 0.1})
def window(t, u, p):
    return u * (p.gap**2 - (p.a - 1.234) ** 2 - u)


def test_a_branch_is_followed_around_a_corner():
    @jc.model(species={"x": 1.0}, params={"h": 0.5})
    def model(t, u, p):
        return u * (jnp.minimum(2 * u, 3 - u) - p.h)

    diagram = diagram_of(model, "h", (0.5, 3))
    ((kind, value),) = [(point.kind, point.value) for point in diagram.points]
    assert (kind, value) == ("fold", pytest.approx(2, rel=1e-5))
    np.testing.assert_allclose(crossings(diagram, 1.0), [0, 0.5, 2], rtol=1e-4)


def test_a_branch_that_runs_to_infinity_says_so():
    model = jc.models.generalized_lotka_volterra([1.0, 1.0], [[-1.0, 0.5], [0.5, -1.0]])
    diagram = diagram_of(model, "A[0,1]", (0, 3))
    assert not diagram.points
    both = diagram.branches[-1]
    assert both.ends == ("range", "unbounded")
    assert both.values[-1] == pytest.approx(2, rel=1e-5)


def test_centres_give_no_points():
    diagram = jc.bifurcations(jc.models.lotka_volterra, "alpha", (0.1, 3))
    assert not diagram.points
    assert not any(branch.stable.any() for branch in diagram.branches)


def test_a_continuum_is_left_out_with_a_warning():
    @jc.model(species={"x": 0.1, "y": 0.2}, params={"K": 1.0, "edge": 1.0})
    def model(t, u, p):
        return u * (p.K * jnp.array([1, p.edge]) - u.sum())

    with pytest.warns(jc.JaxchainWarning, match=r"x\+y form a continuum"):
        assert not diagram_of(model, "K", (1, 2)).points
    # Where the two swap places, the line of equilibria exists at one value only.
    assert points_of(diagram_of(model, "edge", (0.5, 2))) == [("transcritical", 1)] * 2


def test_ratio_dependence_gives_no_point_at_the_origin():
    @jc.model(species={"x": 0.5, "y": 0.2}, params={"d": 0.6})
    def model(t, u, p):
        x, y = u
        return x * (1 - x) - 0.5 * x * y / (x + y), y * (x / (x + y) - p.d)

    diagram = diagram_of(model, "d", (0.1, 1.5))
    assert points_of(diagram) == [("transcritical", 1)]


def test_faces_keep_the_diagram_small():
    diagram = diagram_of(enrichment, "K", (0.5, 6), faces=["x"])
    assert [branch.present for branch in diagram.branches] == [("x",)]
    assert points_of(diagram) == [("transcritical", 1)]


def test_a_branch_that_is_cut_short_warns():
    with pytest.warns(jc.JaxchainWarning, match="raise max_steps"):
        diagram = diagram_of(enrichment, "K", (0.5, 6), max_steps=2)
    assert "max_steps" in diagram.branches[0].ends


def test_new_values_and_ranges_trace_nothing():
    calls = []

    @jc.model(species={"x": 1.0, "y": 1.0}, params={"K": 2.0, "d": 0.5})
    def model(t, u, p):
        calls.append(1)
        x, y = u
        return x * (1 - x / p.K - y / (1 + x)), y * (x / (1 + x) - p.d)

    jc.bifurcations(model, "K", (0.5, 4))
    before = len(calls)
    diagram = jc.bifurcations(model.with_params(d=0.6).with_initial(x=3), "K", (0.01, 5), samples=12)
    assert points_of(diagram) == [("transcritical", 1.5), ("hopf", 4)]
    assert len(calls) == before


def test_stability_that_changes_at_a_corner_is_no_hopf_point():
    @jc.model(species={"x": 3.0, "y": 3.0}, params={"a": 0.0})
    def model(t, u, p):
        x, y = u - 3
        return y - jnp.abs(x), p.a - x

    ((kind, value),) = [(point.kind, point.value) for point in diagram_of(model, "a", (-1, 1.3)).points]
    assert (kind, value) == ("nonsmooth", pytest.approx(0, abs=1e-5))
