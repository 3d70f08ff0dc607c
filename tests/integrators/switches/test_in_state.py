"""Switches in state are located, slid along, and differentiated through; and so are triggered pulses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from switching_models import final, fished_cycle, held_down, make, sprayed, threshold

import jaxchain as jc


def past_threshold(x, c, e, t=3):
    return c * jnp.exp((1 - e) * (t - jnp.log(c / x)))


def by_scipy(t1, e=0.03, c=1.5):
    """`fished_cycle`, piece by piece: the final state, and the times of the crossings."""

    def rates(t, u, effort):
        eaten = u[0] * u[1] / (1 + u[0])
        return u[0] * (1 - u[0] / 4 - effort) - eaten, eaten - 0.5 * u[1]

    def crossing(t, u, effort):
        return u[0] - c

    times, u, above = [0.0], [3.0, 1.0], True
    while times[-1] < t1:
        crossing.terminal, crossing.direction = True, -1 if above else 1
        piece = solve_ivp(
            rates, (times[-1], t1), u, "DOP853", events=crossing, args=(e * above,), rtol=1e-13, atol=1e-14
        )
        times, u, above = [*times, piece.t[-1]], piece.y[:, -1], not above
    return u, times[1:-1]


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_a_threshold_harvest_agrees_with_scipy(engine):
    swept = jc.sweep(fished_cycle, {"e": [0.03, 0.1]}, 60, rtol=1e-9, engine=engine)
    np.testing.assert_allclose(swept["final"], [by_scipy(60, e)[0] for e in (0.03, 0.1)], rtol=2e-8)


def test_events_are_those_of_scipy():
    events = jc.simulate(fished_cycle, 60, rtol=1e-9).events
    np.testing.assert_allclose(events["time"], by_scipy(60)[1], atol=1e-7)
    assert set(events["cause"]) == {"switch in state"}


def test_the_method_keeps_its_order_across_switches():
    """Tsit5 is of order 5. Stepping across the switches would leave order 1."""
    exact = by_scipy(60, 0.1)[0]
    model, steps, errors = fished_cycle.with_params(e=0.1), [], []
    for rtol in (1e-7, 1e-8, 1e-9, 1e-10, 1e-11):
        run = jc.simulate(model, 60, ts=[], rtol=rtol, extinct_below=1e-99)
        assert run.method.startswith("Tsit5")
        steps, errors = [*steps, run.steps], [*errors, np.abs(run.final / exact - 1).max()]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] > 4.7


@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
def test_derivatives_jump_at_a_crossing(adjoint):
    found = jax.grad(lambda model: final(model, 3, adjoint=adjoint)[0])(threshold)
    exact = jax.grad(past_threshold, (0, 1, 2))(0.5, 1.0, 0.8)
    np.testing.assert_allclose([found.initial["x"], *found.params.values()], exact, rtol=1e-6)
    assert exact[0] == pytest.approx(0.634, abs=1e-3)


def test_second_derivatives_through_a_crossing():
    found = jax.hessian(lambda z: final(threshold.with_initial(x=z[0]).with_params(c=z[1]), 3)[0])
    exact = jax.hessian(lambda z: past_threshold(*z, 0.8))
    np.testing.assert_allclose(found(jnp.array([0.5, 1.0])), exact(jnp.array([0.5, 1.0])), rtol=1e-5)


def test_a_start_on_the_switch():
    assert final(threshold.with_initial(x=1), 3)[0] == pytest.approx(np.exp(0.6), rel=1e-7)
    assert final(held_down.with_initial(N=100), 30)[0] == pytest.approx(100, rel=1e-9)


def test_a_graze_is_not_missed():
    """x = sin t spends 2 arccos(c) of each turn above c."""
    model = make(
        lambda t, u, p: (u[1], -u[0], jnp.where(u[0] > p.c, 1.0, 0)), {"x": 0, "v": 1, "n": 0}, c=0.5
    )
    levels = np.array([0.5, 0.99, 0.9999, 1.0001])
    swept = jc.sweep(model, {"c": levels}, 20 * np.pi, rtol=1e-8)["final"].values[:, 2]
    np.testing.assert_allclose(swept, 20 * np.arccos(np.minimum(levels, 1)), rtol=2e-3)


def test_a_switch_that_guards_a_root():
    model = make(lambda t, u, p: -1 - jnp.where(u > 1, jnp.sqrt(u - 1), 0), {"x": 2.0})
    assert final(model, 1, rtol=1e-8)[0] == pytest.approx(2 * (1 - np.log(2)), rel=1e-6)


def test_a_staircase_in_the_state():
    model = make(lambda t, u, p: jnp.floor(u), {"x": 1.0})
    assert final(model, sum(1 / np.arange(1, 50)))[0] == pytest.approx(50, rel=1e-6)


def test_a_state_that_both_sides_push_holds_at_the_switch():
    run = jc.simulate(held_down, 100)
    np.testing.assert_allclose(run["N"], np.maximum(100, 150 * np.exp(-0.4 * run.ts)), rtol=1e-7)
    assert list(run.events["cause"]) == ["sliding starts"]
    assert run.events["time"][0] == pytest.approx(np.log(1.5) / 0.4)


@jc.model(species={"N": 0.5, "catch": 0.0}, params={"c": 1.0})
def fading(t, u, p):
    """Held at c from when it gets there until t = 4, by a rule that is written in two ways."""
    return (1 - t / 4 - jnp.where(u[0] > p.c, 2, 0)) * u[0], jnp.where(p.c - u[0] < 0, 2 * u[0], 0)


def faded(c):
    arrival = 4 - jnp.sqrt(16 - 8 * jnp.log(2 * c))
    return jnp.array([c * jnp.exp(-0.5), c * (4 - arrival) ** 2 / 8])


def test_the_derivative_by_time_follows_the_slide():
    slope = jax.jacfwd(lambda t1: final(fading, t1))(3.0)
    np.testing.assert_allclose(slope, [0, 0.25], atol=1e-6)


def test_sliding_ends_when_one_side_stops_pushing():
    np.testing.assert_allclose(final(fading, 6, rtol=1e-9), faded(1.0), rtol=1e-6)
    slope = jax.jacfwd(lambda c: final(fading.with_params(c=c), 6, rtol=1e-9))(1.0)
    np.testing.assert_allclose(slope, jax.jacfwd(faded)(1.0), rtol=1e-6)


def test_a_threshold_within_a_season():
    """Each year it is culled down to 100, held there until midyear, and then grows freely."""
    model = make(
        lambda t, u, p: (0.1 - jnp.where((u > p.c) & (t % 1 < p.end), 0.5, 0)) * u, {"N": 100}, c=100, end=0.5
    )
    assert final(model, 7.9)[0] == pytest.approx(100 * np.exp(0.04), rel=1e-7)
    slopes = jc.sensitivity(model, 7.9, ts=[7.9], by=["c", "end"])["derivative"].values.ravel()
    np.testing.assert_allclose(slopes, np.exp(0.04) * np.array([1, -10]), rtol=1e-6)


def test_a_run_back_in_time_crosses_the_same_switches():
    back = final(threshold.with_initial(x=float(past_threshold(0.5, 1, 0.8))), 0, t0=3)
    assert back[0] == pytest.approx(0.5, rel=1e-7)


def test_a_quota_takes_no_more_than_flows_in():
    model = make(
        lambda t, u, p: (0.1 - jnp.where(u[0] > 0, 0.5, 0), jnp.where(u[0] > 0, 0.5, 0)), {"x": 1, "c": 0}
    )
    np.testing.assert_allclose(final(model, 50), [0, 6], atol=1e-7)


def test_a_stiff_model_crosses_switches_too():
    model = make(
        lambda t, u, p: (1e9 * (u[1] - u[0]), jnp.where(u[1] > 1, 0.2, 1) * u[1]), {"a": 0.4, "x": 0.5}
    )
    np.testing.assert_allclose(final(model, 3), past_threshold(0.5, 1, 0.8), rtol=1e-5)


def test_sliding_along_a_curved_switch():
    """x + y stays 1, while x / y grows as exp(t / 10)."""
    model = make(lambda t, u, p: u * (jnp.array([1.1, 1.0]) - 3 * (u.sum() > 1)), {"x": 0.1, "y": 0.1})
    np.testing.assert_allclose(final(model, 20), np.array([np.e**2, 1]) / (1 + np.e**2), rtol=1e-6)


def test_sliding_on_two_switches_has_a_status():
    model = make(lambda t, u, p: u * (1 - jnp.where(u > 1, 3, 0)), {"x": 0.5, "y": 0.2})
    with pytest.warns(UserWarning, match="two switches at once"):
        assert jc.simulate(model, 100).status == jc.Status.SLIDING


def after_spraying(r, limit, share):
    return 0.5 * np.exp(10 * r) * (1 - share) ** 13


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_a_pulse_fires_each_time_that_its_condition_rises(engine):
    run = jc.simulate(sprayed, 10, engine=engine)
    assert run.final[0] == pytest.approx(after_spraying(1, 2, 0.5), rel=1e-7)
    assert run["x"].max() <= 2 + 1e-7


def test_triggered_pulses_are_listed():
    events = jc.simulate(sprayed, 1000).events
    np.testing.assert_allclose(events["time"], np.log(2) * np.arange(2, 1443), rtol=1e-7)
    assert set(events["cause"]) == {"triggered pulse"}
    assert jc.simulate(sprayed.with_initial(x=3), 1).events.empty
    assert jax.eval_shape(lambda m: jc.simulate(m, 1).events, sprayed) is None


@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
def test_derivatives_through_a_reset(adjoint):
    """x is put back to 1 at the limit, and y keeps the time of that."""
    model = make(lambda t, u, p: (p.r * u[0], 0.0), {"x": 1.0, "y": 0.0}, r=1.0, limit=2.0).with_pulses(
        when=lambda t, u, p: u[0] - p.limit, change=lambda t, u, p: (1.0, t)
    )
    found = jax.grad(lambda m: final(m, 3, adjoint=adjoint).sum())(model).params
    exact = jax.grad(lambda r, c: jnp.exp(3 * r) / c**4 + 4 * jnp.log(c) / r, (0, 1))(1.0, 2.0)
    np.testing.assert_allclose(list(found.values()), exact, rtol=1e-6)


def test_a_pulse_at_a_time_that_is_a_parameter():
    model = make(lambda t, u, p: -u, {"x": 0.0}, T=1.0).with_pulses(
        when=lambda t, u, p: t - p.T, stock={"x": 1.0}
    )
    value, slope = jax.value_and_grad(lambda T: final(model.with_params(T=T), 3)[0])(1.0)
    np.testing.assert_allclose([value, slope], np.exp(-2), rtol=1e-6)


def test_a_scheduled_pulse_sets_off_a_triggered_one():
    model = sprayed.with_params(r=0).with_pulses([1.0], stock={"x": 2.5})
    assert final(model, 2)[0] == pytest.approx(1.5)


def test_endless_bouncing_has_a_status():
    ball = make(lambda t, u, p: (u[1], -1.0), {"height": 0.5, "speed": 0.0}).with_pulses(
        when=lambda t, u, p: -u[0], change=lambda t, u, p: (u[0], -0.5 * u[1])
    )
    np.testing.assert_allclose(jc.simulate(ball, 2.8).events["time"], [1, 2, 2.5, 2.75], rtol=1e-7)
    with pytest.warns(UserWarning, match="At t = 3, the run chattered"):
        assert jc.simulate(ball, 10).status == jc.Status.CHATTERING


@pytest.mark.parametrize(
    ("when", "words"),
    [(lambda t, u, p: u[0] > 1, "a comparison"), (lambda t, u, p: u - 1, "2 numbers"), (3.0, "a function")],
)
def test_a_bad_condition_is_refused(when, words):
    with pytest.raises(ValueError, match=words):
        fished_cycle.with_pulses(when=when, harvest={"x": 0.5})
