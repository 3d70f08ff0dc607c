"""The best values over a run, against Pontryagin's principle and other closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import jaxchain as jc


@jc.model(species={"x": 1.0}, params={"E": 0.1, "r": 1.0, "K": 1.0})
def fishery(t, u, p):
    return p.r * u * (1 - u / p.K) - p.E * u


def catch(t, u, p):
    return p.E * u[0]


def total_catch(efforts, times, x=1.0):
    """From the logistic curve on each piece, whose integral is a logarithm."""
    total = 0.0
    for effort, span in zip(efforts, np.diff(times), strict=True):
        growth = 1 + x * np.expm1((1 - effort) * span) / (1 - effort)
        total, x = total + effort * np.log(growth), x * np.exp((1 - effort) * span) / growth
    return total, x


def test_the_best_constant_effort():
    expected = minimize_scalar(lambda e: -total_catch([e], [0, 20])[0], (0.3, 0.6, 0.9), tol=1e-10)
    best = jc.maximize(fishery, catch, {"E": (0, 3)}, t1=20)
    assert (best.success, best.limited_by, best.times) == (True, None, None)
    assert best.value == pytest.approx(-expected.fun, rel=1e-9)
    assert best.params["E"] == pytest.approx(expected.x, rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_the_singular_harvest_of_pontryagins_principle(unit):
    # Fish at full effort down to K / 2, hold the stock there with E = r / 2, and at the end take all one can.
    model = fishery.with_params(K=unit).with_initial(x=unit)
    best = jc.maximize(model, catch, {"E": (0, 0.9)}, t1=20, pieces=40)
    effort = best.params["E"]
    assert (best.success, best.limited_by, effort.shape) == (True, "upper bound of E", (40,))
    np.testing.assert_array_equal(effort[[0, 1, -2, -1]], 0.9)
    np.testing.assert_allclose(effort[10:28], 0.5, atol=2e-3)
    np.testing.assert_allclose(
        [best.value, *best.state], np.multiply(total_catch(effort, best.times), unit), 1e-8
    )
    np.testing.assert_allclose(jc.simulate(best.model, 20, rtol=1e-9).final, best.state, rtol=1e-7)


def test_a_linear_quadratic_control():
    # The least integral of x^2 + c^2 under x' = c has c = -sinh(T - t) / cosh(T), and is tanh(T).
    model = jc.model(species={"x": 1.0}, params={"c": 0.0}, signed=["x"])(lambda t, u, p: p.c + 0 * u)
    best = jc.maximize(model, lambda t, u, p: -(u[0] ** 2) - p.c**2, ["c"], t1=2, pieces=50)
    assert (best.success, best.limited_by) == (True, None)
    middles = (best.times[1:] + best.times[:-1]) / 2
    np.testing.assert_allclose(best.params["c"], -np.sinh(2 - middles) / np.cosh(2), atol=2e-4)
    assert -np.tanh(2) - 1e-4 < best.value < -np.tanh(2)


def test_a_discounted_quota_may_not_overdraw_the_stock():
    # Eating a cake of size 1 with the utility ln h and the discount exp(-t): h falls as exp(-t).
    cake = jc.model(species={"x": 1.0}, params={"h": 0.1})(lambda t, u, p: 0 * u - p.h)
    best = jc.maximize(cake, lambda t, u, p: jnp.exp(-t) * jnp.log(p.h), {"h": (1e-3, 5)}, t1=2, pieces=10)
    assert (best.success, best.limited_by) == (True, "x")
    np.testing.assert_allclose(best.params["h"], -np.diff(np.exp(-best.times)) / 0.2 / -np.expm1(-2), 1e-4)
    assert 0 <= best.state[0] < 1e-6
    assert "infeasible" in jc.maximize(cake, "x", {"h": (1, 5)}, t1=2).message


def test_an_effort_without_a_bound_is_unbounded():
    best = jc.maximize(fishery, lambda t, u, p: 1 - u[0], {"E": (0, None)}, t1=0.5)
    assert not best.success
    assert "unbounded" in best.message


def test_a_threshold_and_an_initial_abundance():
    @jc.model(species={"x": 0.1}, params={"start": 1.0})
    def model(t, u, p):
        return u * (1 - u) - jnp.where(t > p.start, 2, 0) * u

    def profit(t, u, p):
        return jnp.where(t > p.start, 2, 0) * u[0]

    def total(start):
        x = 1 / (1 + 9 * np.exp(-start))
        return solve_ivp(lambda t, y: (-y[0] * (1 + y[0]), 2 * y[0]), (start, 5), (x, 0), rtol=1e-11).y[1, -1]

    expected = minimize_scalar(lambda start: -total(start), (1, 3, 4.9))
    best = jc.maximize(model, profit, {"start": (0, 5)}, t1=5)
    assert best.success
    assert (best.params["start"], best.value) == pytest.approx((expected.x, -expected.fun), rel=1e-3)
    best = jc.maximize(fishery, lambda t, u, p: -((u[0] - 0.9) ** 2) + 1, {"x": (0.1, 2)}, t1=3)
    assert best.model.initial["x"] == pytest.approx(0.9, rel=1e-5)


def test_the_best_share_for_a_yearly_harvest():
    model = fishery.with_pulses(every=1.0, harvest={"x": 0.3}).with_params(E=0)
    best = jc.maximize(model, lambda t, u, p: p.x_harvest * u[0], {"x_harvest": (0, 0.9)}, t1=9.5)

    def total(share):
        x, area = 1.0, 0.0
        for span in [1] * 9 + [0.5]:
            growth = 1 + x * np.expm1(span)
            area, x = area + np.log(growth), (1 - share) * x * np.exp(span) / growth
        return share * area

    expected = minimize_scalar(lambda share: -total(share), (0.1, 0.5, 0.9), tol=1e-10)
    assert (best.params["x_harvest"], best.value) == pytest.approx((expected.x, -expected.fun), rel=1e-5)
