"""Each branch and point is listed once and in its right place, whatever the range."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxchain as jc


def cycles_of(diagram):
    return [branch for branch in diagram.branches if branch.kind == "cycle"]


def values_of(result, kind):
    return [point.value for point in result.points if point.kind == kind]


@jc.model(species={"S": 0.5, "x": 0.2, "y": 0.1}, params={"d": 1.0})
def two_consumers(t, u, p):
    s, x, y = u
    f, g = 2 * s / (0.2 + s), 4 * s / (1 + s)
    return s * (1 - s) - f * x - g * y, (f - 1) * x, (g - p.d) * y


@pytest.mark.parametrize("ends", [(0.3, 2.5), (0.5, 1.1), (0.61, 0.97), (0.01, 3)])
def test_cycles_between_a_line_of_equilibria_and_an_invasion(ends):
    diagram = jc.bifurcations(two_consumers, "d", ends)
    (branch,) = (branch for branch in cycles_of(diagram) if len(branch.present) == 3)
    (invasion,) = (p.value for p in diagram.points if p.kind == "cycle_transcritical" and p.invader == "y")
    np.testing.assert_allclose(sorted(branch.values[[0, -1]]), [2 / 3, invasion], rtol=1e-9)
    # The Hopf point lies on a line of equilibria, and so beside a zero eigenvalue.
    (hopf,) = (point for point in diagram.points if point.kind == "hopf" and len(point.present) == 3)
    assert np.isnan(hopf.l1)
    assert hopf.criticality == "degenerate"


@jc.model(species={"x": 0.8, "y": 0.2, "z": 8.0}, params={"k": 1.0})
def fear(t, u, p):
    x, y, z = u
    f, g = 5 * x / (1 + 3 * x), 0.1 * y / (1 + 2 * y)
    prey = x * (1 - x) / (1 + p.k * y) - f * y - 0.025 * x
    return prey, f * y / (1 + 0.01 * z) - g * z - 0.4 * y, g * z - 0.01 * z


@pytest.mark.parametrize("ends", [(0, 10), (1.2, 7), (1.3, 2), (1.39, 1.61)])
def test_a_branch_from_a_hopf_point_to_an_invasion(ends):
    diagram = jc.bifurcations(fear, "k", ends)
    assert [v for v in values_of(diagram, "cycle_fold") if v > 1] == [pytest.approx(1.39394634, abs=1e-8)]
    assert len([b for b in cycles_of(diagram) if "z" in b.present and b.period.min() < 30]) == 1
    assert len(values_of(diagram, "cycle_transcritical")) == 1


RATES = np.array([1, 0.72, 1.53, 1.27])
RIVALS = np.array([[0, 1.09, 1.52, 0], [0, 0, 0.44, 1.36], [2.33, 0, 0, 0.47], [1.21, 0.51, 0.35, 0]])


@jc.model(species={"a": 0.3, "b": 0.45, "c": 0.13, "d": 0.35}, params={"s": 1.0})
def competitors(t, u, p):
    """Vano and others, Nonlinearity 19, 2006."""
    return RATES * u * (1 - u - p.s * (RIVALS @ u))


def lowest_multiplier(point):
    matrix = RATES[:, None] * (np.eye(4) + point.value * RIVALS)

    def variational(t, y):
        u = np.exp(y[:4])
        return np.append(RATES - matrix @ u, -matrix * u @ y[4:].reshape(4, 4))

    start = np.append(np.log(point.state), np.eye(4))
    end = solve_ivp(variational, (0, point.period), start, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(end[:4], start[:4], atol=1e-6)
    return np.linalg.eigvals(end[4:].reshape(4, 4)).real.min()


@pytest.mark.parametrize("ends", [(0.8, 0.98), (0.9, 1), (0.93, 0.967)])
def test_doublings_where_two_multipliers_are_below_rounding(ends):
    diagram = jc.bifurcations(competitors, "s", ends, faces=["a+b+c+d"])
    assert sorted(branch.doublings for branch in cycles_of(diagram)) == [0, 1, 2]
    points = [point for point in diagram.points if point.kind != "hopf"]
    assert [point.kind for point in points] == ["period_doubling"] * 3
    np.testing.assert_allclose([lowest_multiplier(point) for point in points], -1, atol=1e-5)


def test_a_doubled_cycle_is_not_born_with_a_fold():
    diagram = jc.bifurcations(competitors, "s", (1.23, 1.3), faces=["a+b+c+d"])
    assert [point.kind for point in diagram.points] == ["period_doubling"]


def test_a_point_beside_a_huge_multiplier():
    @jc.model(species=dict.fromkeys("xyvwq", 3.1), params={"a": 0.0})
    def model(t, u, p):
        x, y, v, w, q = u - 3
        square = x**2 + y**2
        first, second = p.a - square, square - 0.5
        # q - v - x grows by exp(12 pi) in a turn, and is mixed into the pair that makes the torus.
        away = q - v - x
        dx, dv = first * x - y, second * v - 0.3 * w + away
        return dx, first * y + x, dv, second * w + 0.3 * v, 6 * away + dv + dx

    assert values_of(jc.bifurcations(model, "a", (-0.2, 0.9)), "torus") == [pytest.approx(0.5, rel=1e-7)]


def test_a_cycle_that_loses_its_symmetry():
    @jc.model(species=dict.fromkeys("xyq", 3.1), params={"a": 0.0})
    def model(t, u, p):
        x, y, q = u - 3
        square = x**2 + y**2
        return (p.a - square) * x - y, (p.a - square) * y + x, (square - 0.5 + x) * q - q**3

    diagram = jc.bifurcations(model, "a", (-0.2, 0.9))
    on_cycles = [(p.kind, p.value) for p in diagram.points if p.maximum is not None]
    assert on_cycles == [("cycle_branch_point", pytest.approx(0.5, rel=1e-6))]


@jc.model(species={"x": 0.8, "y": 0.02}, params={"m": 0.8})
def allee(t, u, p):
    x, y = u
    return x * (x - 0.5) * (1 - x) - x * y, (x - p.m) * y


@pytest.fixture(scope="module")
def saddles_connect():
    """The m at which the orbit that leaves (1, 0) is the one that reaches (0.5, 0)."""

    def height(m, x, along, time):
        def rates(t, u):
            return u[0] * ((u[0] - 0.5) * (1 - u[0]) - u[1]), (u[0] - m) * u[1]

        def over_centre(t, u):
            return u[0] - m

        over_centre.terminal = True
        start = x + 1e-7 * x / (along - (x - m)), 1e-7
        options = {"events": over_centre, "method": "DOP853", "rtol": 1e-12, "atol": 1e-16}
        return solve_ivp(rates, (0, time), start, **options).y[1, -1]

    return brentq(lambda m: height(m, 1, -0.5, 1e3) - height(m, 0.5, 0.25, -1e3), 0.7, 0.745, xtol=1e-11)


@pytest.mark.parametrize("ends", [(0.3, 1.2), (0.73, 0.74), (0, 100)])
def test_a_heteroclinic_loop(ends, saddles_connect):
    diagram = jc.bifurcations(allee, "m", ends)
    (point,) = (point for point in diagram.points if point.maximum is not None)
    assert (point.kind, point.value) == ("heteroclinic", pytest.approx(saddles_connect, rel=1e-7))
    assert (point.period, point.others_stable) == (np.inf, True)
    assert point.state.tolist() in (pytest.approx([1, 0]), pytest.approx([0.5, 0]))
    assert "infinite_period" in diagram.branches[point.branch].ends


@pytest.mark.parametrize("help", [0.5, -0.5])
def test_a_heteroclinic_loop_within_the_faces(help):
    # Its stability changes where the three rates of decline balance the three of invasion: a - 1 = 1 - 0.5.
    diagram = jc.bifurcations(rock_paper_scissors.with_params(help=help), "a", (1.1, 2.5))
    assert values_of(diagram, "heteroclinic") == [pytest.approx(1.5, rel=1e-7)]


@jc.model(species={"x": 0.3, "y": 0.2, "z": 0.1}, params={"a": 1.0, "help": 0.5})
def rock_paper_scissors(t, u, p):
    rival = jnp.roll(u, -1)
    return u * (1 - u - p.a * rival - 0.5 * jnp.roll(u, 1) + p.help * u * rival)


@jc.model(species={"x": 1.0, "y": 1.0}, params={"a": 1.0, "d": 0.1})
def bazykin(t, u, p):
    x, y = u
    eaten = x * y / (1 + p.a * x)
    return x - eaten - 0.01 * x**2, eaten - y - p.d * y**2


@pytest.mark.parametrize("seed", range(4))
def test_the_pole_of_l1_at_a_bogdanov_takens_point_is_no_zero(seed):
    rng = np.random.default_rng(seed)
    ranges = {"a": rng.uniform((0.1, 0.5), (0.4, 0.8)), "d": rng.uniform((0.02, 0.2), (0.08, 1))}
    plane = jc.bifurcation_curves(bazykin, ranges, samples=3)
    assert [point.kind for point in plane.points] == ["bogdanov_takens"]
    (hopf,) = (curve for curve in plane.curves if curve.kind == "hopf")
    np.testing.assert_array_equal(np.isnan(hopf.l1), hopf.omega == 0)
    assert np.nanmax(hopf.l1) < 0
