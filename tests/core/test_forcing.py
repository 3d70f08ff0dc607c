import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc

ENGINES = ["simd", "diffrax"]


@jc.model(species={"x": 0.1}, params={"r": jc.Param(0.4, (0, None))})
def logistic(t, u, p):
    return p.r * u * (1 - u)


SEASONAL = logistic.with_forcing(r=jc.seasonal(0.8, period=3.0, phase=0.5))


def logistic_after(integral):
    """x' = r(t) x (1 - x) depends on r only through its integral."""
    return 1 / (1 + 9 * jnp.exp(-integral))


def seasonal_logistic(t, amplitude=0.8, period=3.0, phase=0.5):
    omega = 2 * np.pi / period
    return logistic_after(0.4 * (t + amplitude * (jnp.cos(phase) - jnp.cos(omega * t + phase)) / omega))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_seasonal_logistic_matches_its_closed_form(engine):
    over = {"r_amplitude": [0, 0.3, 1.5], "r_period": [1, 12, 0.37], "r_phase": [0, -2, 1]}
    ts = np.linspace(0, 10, 7)
    result = jc.sweep(SEASONAL, over, 10, ts=ts, rtol=1e-10, engine=engine)
    exact = [seasonal_logistic(ts, *row) for row in zip(*over.values(), strict=True)]
    np.testing.assert_allclose(result["trajectory"][..., 0], exact, rtol=1e-8)


def test_derivatives_by_amplitude_period_and_phase():
    def final(values):
        return jc.simulate(
            logistic.with_forcing(r=jc.seasonal(*values)), 5, rtol=1e-9, ts=[5], solver=diffrax.Tsit5()
        ).final[0]

    values = jnp.array([0.8, 3.0, 0.5])
    exact = jax.grad(lambda values: seasonal_logistic(5, *values))(values)
    np.testing.assert_allclose(jax.grad(final)(values), exact, rtol=1e-6)


def test_zero_amplitude_gives_the_plain_model():
    plain, over = jc.models.rosenzweig_macarthur, {"K": [2.0, 4.0]}
    forced = plain.with_forcing(r=jc.seasonal(0, 12), d=jc.seasonal(0, 5))
    np.testing.assert_array_equal(forced.rhs([0.3, 0.7], 1.7), plain.rhs([0.3, 0.7]))
    finals = [jc.sweep(model, over, 50, rtol=1e-10)["final"] for model in (forced, plain)]
    np.testing.assert_allclose(*finals, rtol=1e-7)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_series_is_joined_by_lines_and_no_peak_is_missed(engine):
    times = np.array([1990, 1994, 1995, 1995.001, 1995.002, 1997, 2000])
    values = np.array([0.1, 0.3, 0.0, 900.0, 0.0, np.nan, 0.2])
    model = logistic.with_forcing(r=pd.Series(values, times))
    final = jc.sweep(model, {"x": [0.1]}, 2000, t0=1990, rtol=1e-9, engine=engine)["final"]
    known = ~np.isnan(values)
    np.testing.assert_allclose(final, logistic_after(np.trapezoid(values[known], times[known])), rtol=1e-7)
    assert "r" not in model.params
    with pytest.raises(jc.InputError, match="covers 1990 to 2000"):
        jc.simulate(model, 10)


def test_a_function_replaces_a_parameter_or_reads_it():
    replaced = logistic.with_forcing(r=lambda t: 0.2 * t)
    scaled = logistic.with_forcing(r=lambda t, p: p.r * jnp.exp(-t))
    np.testing.assert_allclose(jc.sweep(replaced, {"x": [0.1]}, 4)["final"], logistic_after(1.6), rtol=1e-5)
    final = jc.sweep(scaled, {"r": [3.0]}, 4)["final"]
    np.testing.assert_allclose(final, logistic_after(3 * (1 - np.exp(-4))), rtol=1e-5)


def test_forced_inflow_and_an_array_parameter_agree_with_scipy():
    @jc.model(species={"s": 0.0, "x": 0.2}, params={"inflow": 1.0, "loss": [1.0, 0.4]})
    def chemostat(t, u, p):
        uptake = 2 * u[0] * u[1] / (0.5 + u[0])
        return jnp.array([p.inflow - uptake, uptake]) - p.loss * u

    def rates(t, u):
        uptake = 2 * u[0] * u[1] / (0.5 + u[0])
        loss = np.array([1.0, 0.4]) * (1 + np.array([0.1, 0.5]) * np.sin(2 * np.pi * t / 7))
        return np.array([1 + 0.9 * np.sin(np.pi * t) - uptake, uptake]) - loss * u

    forced = chemostat.with_forcing(inflow=jc.seasonal(0.9, 2), loss=jc.seasonal([0.1, 0.5], 7))
    exact = solve_ivp(rates, (0, 20), [0, 0.2], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(jc.sweep(forced, {"x": [0.2]}, 20, rtol=1e-9)["final"][0], exact, rtol=1e-6)


def test_models_that_differ_only_in_values_share_their_code():
    assert logistic.with_forcing(r=jc.seasonal(0.1, 12))._definition == SEASONAL._definition
    one, other = (logistic.with_forcing(r=([0, 1], [1, value]))._definition for value in (2, 3))
    assert one != other


def test_analyses_of_autonomous_models_refuse():
    for model in (SEASONAL, logistic.with_pulses(every=1, harvest={"x": 0.1})):
        with pytest.raises(jc.InputError, match="does not depend on t"):
            jc.equilibria(model)


DATED = pd.Series([1.0, 2.0], pd.to_datetime(["2001-01-01", "2002-01-01"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: logistic.with_forcing(R=jc.seasonal(0.1, 1)), "Did you mean 'r'"),
        (lambda: jc.seasonal(0.1, 0), "period must be above 0"),
        (lambda: logistic.with_forcing(r=jc.seasonal(-0.1, 1)), "r_amplitude .* at least 0"),
        (lambda: logistic.with_forcing(r=jc.seasonal(np.nan, 1)), "finite"),
        (lambda: logistic.with_forcing(r=jc.seasonal([0.1, 0.2], 1)), "one number"),
        (lambda: logistic.with_forcing(r=0.3), "must be jaxchain.seasonal"),
        (lambda: logistic.with_forcing(r=np.sin), "jax.numpy"),
        (lambda: logistic.with_forcing(r=lambda t: 1 if t > 2 else 0), "jnp.where"),
        (lambda: logistic.with_forcing(r=([0, 2, 1], [1, 1, 1])), "rising"),
        (lambda: logistic.with_forcing(r=([0, 1], [1, 1, 1])), "one value for each time"),
        (lambda: logistic.with_forcing(r=([0, 1], [1, np.inf])), "finite"),
        (lambda: logistic.with_forcing(r=DATED), "dates"),
        (lambda: logistic.with_forcing(r=DATED.tz_localize("UTC")), "dates"),
        (lambda: SEASONAL.with_forcing(r=jc.seasonal(0.1, 1)), "already has"),
        (lambda: SEASONAL.with_forcing(r_period=jnp.exp), "cannot be forced"),
        (lambda: logistic.with_noise(environmental=0.1).with_forcing(x_noise=jnp.exp), "cannot be forced"),
        (lambda: logistic.with_pulses([1], harvest=0.1).with_forcing(x_harvest=jnp.exp), "cannot be forced"),
        (lambda: logistic.with_pulses([1], change=lambda t, u, p: p.r * u).with_forcing(r=jnp.exp), "pulse"),
    ],
)
def test_bad_forcing_is_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_a_series_outside_the_bounds_warns():
    with pytest.warns(jc.JaxchainWarning, match="outside its bounds"):
        logistic.with_forcing(r=([0, 1], [1, -999]))
