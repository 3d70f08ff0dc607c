"""Branches of cycles, on systems whose cycles are circles and against an independent integrator."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc


def cycles_of(diagram):
    return [branch for branch in diagram.branches if branch.kind == "cycle"]


def only(diagram, kind):
    (point,) = (point for point in diagram.points if point.kind == kind)
    return point


@jc.model(
    species={"x": 3.1, "y": 3.0},
    params={"a": 0.0, "floor": 0.0, "bubble": 0.0, "cubic": -1.0, "quintic": 0.0, "drag": 0.0, "unit": 1.0},
)
def circle(t, u, p):
    """In polar coordinates around (3, 3), r' = r growth and angle' = turning."""
    x, y = u / p.unit - 3
    square = x**2 + y**2
    growth = p.a - p.floor - p.bubble * p.a**2 + p.cubic * square + p.quintic * square**2
    turning = 1 - p.drag * x
    return p.unit * (growth * x - turning * y), p.unit * (growth * y + turning * x)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_fold_of_cycles(unit):
    model = circle.with_params(cubic=1, quintic=-1, unit=unit).with_initial(x=3.1 * unit, y=3 * unit)
    diagram = jc.bifurcations(model, "a", (-1, 1))
    assert [point.kind for point in diagram.points] == ["cycle_fold", "hopf"]
    fold, hopf = diagram.points
    assert (hopf.l1 * unit**2, hopf.criticality) == (pytest.approx(2), "subcritical")
    assert (fold.value, fold.period) == pytest.approx((-0.25, 2 * np.pi), rel=1e-9)
    np.testing.assert_allclose(fold.maximum / unit, 3 + 0.5**0.5, rtol=1e-6)
    (branch,) = cycles_of(diagram)
    assert branch.ends == ("hopf", "range")
    square = ((branch.states / unit - 3) ** 2).sum(axis=1)
    np.testing.assert_allclose(square**2 - square, branch.values, atol=1e-7)
    np.testing.assert_allclose(3 - branch.minimum[:, 0] / unit, square**0.5, atol=1e-5)
    exponent = 2 * np.pi * (2 * square - 4 * square**2)
    np.testing.assert_allclose(np.log(branch.multipliers[:, 0].real), exponent, atol=1e-3)
    np.testing.assert_array_equal(branch.stable, square > 0.5 + 1e-6)


def test_a_branch_between_two_hopf_points_is_followed_once():
    (branch,) = cycles_of(jc.bifurcations(circle.with_params(bubble=1), "a", (-0.5, 1.5)))
    assert branch.ends == ("hopf", "hopf")
    np.testing.assert_allclose(sorted(branch.values[[0, -1]]), [0, 1], atol=1e-10)


def test_a_saddle_node_on_the_cycle_ends_it():
    diagram = jc.bifurcations(circle.with_params(drag=1), "a", (-0.5, 1.5))
    assert [point.kind for point in diagram.points] == ["hopf", "fold"]
    (branch,) = cycles_of(diagram)
    assert branch.ends == ("hopf", "infinite_period")
    np.testing.assert_allclose(1 - (2 * np.pi / branch.period) ** 2, branch.values, atol=1e-7)
    assert branch.values[-1] == pytest.approx(1, abs=1e-4)


def test_a_homoclinic_orbit_ends_it():
    @jc.model(species={"x": 3.5, "y": 3.0}, params={"a": -0.1})
    def model(t, u, p):
        # The level of this energy that equals a attracts. Level 0 is a loop through the saddle.
        x, y = u - 3
        energy = y**2 / 2 - x**2 / 2 + x**3 / 3
        return y, x - x**2 - y * (energy - p.a)

    diagram = jc.bifurcations(model, "a", (-0.3, 0.1))
    assert [(point.kind, point.value) for point in diagram.points] == [
        ("hopf", pytest.approx(-1 / 6)),
        ("homoclinic", pytest.approx(0, abs=1e-8)),
    ]
    assert diagram.points[1].state == pytest.approx([3, 3])
    (branch,) = cycles_of(diagram)
    assert branch.ends == ("hopf", "infinite_period")
    assert branch.values[-1] == pytest.approx(0, abs=1e-6)
    assert branch.stable[1:].all()


@jc.model(species={"x": 3.1, "y": 3.0, "v": 3.0, "w": 3.0}, params={"a": 0.0, "twist": 0.3, "split": 0.0})
def driven(t, u, p):
    """A circle of radius sqrt(a), which drives the growth of a second pair of variables."""
    x, y, v, w = u - 3
    square = x**2 + y**2
    first, second = p.a - square, square - 0.5
    # The term in `split` turns once in two turns of the circle, which makes its strip a Moebius band.
    return (
        first * x - y,
        first * y + x,
        second * v - p.twist * w + p.split * (x * v + y * w) - v * (v**2 + w**2),
        second * w + p.twist * v + p.split * (y * v - x * w) - w * (v**2 + w**2),
    )


def test_a_torus_point():
    diagram = jc.bifurcations(driven, "a", (-0.2, 1))
    assert [point.kind for point in diagram.points] == ["hopf", "torus"]
    torus = only(diagram, "torus")
    assert (torus.value, torus.omega, torus.period) == pytest.approx((0.5, 0.3, 2 * np.pi), rel=1e-8)


def test_a_period_doubling_and_its_cycle():
    diagram = jc.bifurcations(driven.with_params(twist=0.5, split=0.5), "a", (-0.2, 0.7))
    # The multipliers are -exp(2 pi (a - 1/2 +- sqrt(a) / 2)); at a = 1/2 their product is 1.
    assert [point.kind for point in diagram.points] == ["hopf", "period_doubling"]
    assert only(diagram, "period_doubling").value == pytest.approx(0.25, rel=1e-8)
    _, doubled = cycles_of(diagram)
    np.testing.assert_allclose(doubled.period, 4 * np.pi, rtol=1e-8)
    a = doubled.values
    np.testing.assert_allclose((doubled.maximum[:, 2] - 3) ** 2, a - 0.5 + a**0.5 / 2, atol=1e-5)
    assert doubled.stable[1:].all()
    shallow = jc.bifurcations(diagram.model, "a", (-0.2, 0.7), doublings=0)
    assert (len(cycles_of(shallow)), len(shallow.points)) == (1, 2)


def test_an_absent_species_invades_a_cycle_and_leaves_it_again():
    @jc.model(species={"x": 3.1, "y": 3.0, "z": 1e-7}, params={"a": 0.0})
    def model(t, u, p):
        x, y, z = u[0] - 3, u[1] - 3, u[2]
        square = x**2 + y**2
        gain = (square - 0.3) * (0.8 - square) + x
        return (p.a - square) * x - y, (p.a - square) * y + x, z * (gain - 1e6 * z)

    diagram = jc.bifurcations(model, "a", (-0.2, 1))
    found = [(p.value, p.invader) for p in diagram.points if p.kind == "cycle_transcritical"]
    assert found == [(pytest.approx(0.3, rel=1e-8), "z"), (pytest.approx(0.8, rel=1e-8), "z")]
    alone, invaded = cycles_of(diagram)
    np.testing.assert_array_equal(alone.stable[1:], np.abs(alone.values[1:] - 0.55) > 0.25 + 1e-7)
    assert (invaded.present, invaded.ends) == (("x", "y", "z"), ("boundary", "boundary"))
    np.testing.assert_allclose(sorted(invaded.values[[0, -1]]), [0.3, 0.8], rtol=1e-8)
    assert invaded.stable[1:-1].all()


def test_a_canard_explosion_is_crossed():
    @jc.model(species={"x": 3.0, "y": 3.0}, params={"a": 0.0})
    def model(t, u, p):
        x, y = u - 3
        return y - x**3 / 3 + x, 0.01 * (p.a - x)

    diagram = jc.bifurcations(model, "a", (0.5, 1.2))
    assert [point.kind for point in diagram.points] == ["hopf"]
    (branch,) = cycles_of(diagram)
    assert branch.ends == ("hopf", "range")
    # The series for the van der Pol canard, to second order in the ratio of time scales.
    assert branch.values[branch.period.argmax()] == pytest.approx(1 - 0.01 / 8 - 3e-4 / 32, abs=1e-6)


def test_cycles_close_under_an_independent_integrator():
    model = jc.models.hastings_powell.scenario("b1_3")
    (branch,) = cycles_of(jc.bifurcations(model, "b1", (2, 2.7), doublings=0, faces=["x+y+z"]))

    @jax.jit
    def variational(flat, b1):
        at = model.with_params(b1=b1)
        return jax.numpy.append(at.rhs(flat[:3]), at.jacobian(flat[:3]) @ flat[3:].reshape(3, 3))

    for row in np.linspace(3, len(branch.values) - 1, 4).astype(int):
        start, b1, period = np.append(branch.states[row], np.eye(3)), branch.values[row], branch.period[row]
        options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "dense_output": True}
        run = solve_ivp(lambda t, y, b1=b1: variational(y, b1), (0, period), start, **options)
        np.testing.assert_allclose(run.y[:3, -1], start[:3], rtol=1e-5)
        path = run.sol(np.linspace(0, period, 20001))[:3]
        np.testing.assert_allclose(branch.minimum[row], path.min(axis=1), rtol=1e-5)
        np.testing.assert_allclose(branch.maximum[row], path.max(axis=1), rtol=1e-5)
        expected = np.sort(np.linalg.eigvals(run.y[3:, -1].reshape(3, 3)))
        np.testing.assert_allclose(np.sort([1, *branch.multipliers[row]]), expected, rtol=1e-3, atol=1e-4)


def test_cycles_whose_hopf_point_is_out_of_range_are_found():
    diagram = jc.bifurcations(circle.with_params(cubic=1, quintic=-1), "a", (-0.2, 1))
    assert [point.kind for point in diagram.points] == ["hopf"]
    small, large = cycles_of(diagram)
    assert not small.stable.any()
    assert large.stable.all()
    assert large.ends == ("range", "range")
    square = 0.5 + np.sqrt(0.25 + large.values)
    np.testing.assert_allclose(large.maximum[:, 0], 3 + np.sqrt(square), rtol=1e-6)


def test_a_closed_branch_of_cycles_is_followed_once():
    model = circle.with_params(cubic=1, quintic=-1, bubble=4, floor=0.26)
    diagram = jc.bifurcations(model, "a", (-0.1, 0.4))
    folds = np.sort(np.roots([-4, 1, 0.25 - 0.26]))
    assert [(p.kind, p.value) for p in diagram.points] == [("cycle_fold", pytest.approx(a)) for a in folds]
    (loop,) = cycles_of(diagram)
    assert loop.ends == ("closed", "closed")
