"""Runs of models with stages, quotas and terms that cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc


@jc.model(species={"J": 25.0, "A": 25.0, "C": 20.0}, params={"b": 4.0}, groups={"prey": ["J", "A"]})
def staged_prey(t, u, p):
    J, A, C = u
    return p.b * A - J - 0.5 * J * C, J - 0.5 * A * C, 0.2 * (J + A) * C - 0.6 * C


@jc.model(species={"x": 1.0, "catch": 0.0}, params={"quota": 0.3})
def fishery(t, u, p):
    return u[0] * (1 - u[0]) - p.quota, u[0]


def test_a_group_is_lost_as_one_when_its_sum_meets_the_threshold():
    def rates(t, u):
        J, A, C = u
        return 4 * A - J - 0.5 * J * C, J - 0.5 * A * C, 0.2 * (J + A) * C - 0.6 * C

    def lost(t, u):
        return u[0] + u[1] - 1

    lost.terminal = True
    exact = solve_ivp(rates, (0, 20), [25, 25, 20], events=lost, rtol=1e-11, atol=1e-12)
    expected = [0, 0, exact.y[2, -1] * np.exp(-0.6 * (5 - exact.t[-1]))]
    for threshold in (1, {"prey": 1}, {"A": 1}):
        final = jc.sweep(staged_prey, {"b": [4.0]}, 5, extinct_below=threshold)["final"]
        np.testing.assert_allclose(final[0], expected, rtol=1e-5)
    with pytest.raises(jc.InputError, match="one value"):
        jc.simulate(staged_prey, 5, extinct_below={"J": 1, "A": 2})


def test_a_group_is_lost_under_noise_too():
    noisy = staged_prey.with_noise(environmental=0.05)
    final = jc.sweep(noisy, None, 5, replicates=8, extinct_below={"prey": 1})["final"].values
    assert (final[..., :2] == 0).all() and (final[..., 2] > 0).all()


def test_a_quota_empties_a_stock_at_the_right_time():
    root = np.sqrt(0.05)
    end = 2 * np.arctan(0.5 / root) / root  # 10.288
    path = jc.simulate(fishery, 20, ts=[end - 1e-3, end + 1e-3, 20], extinct_below=1e-12)
    np.testing.assert_allclose(path["x"], [3e-4, 0, 0], rtol=0.02)
    # The stock falls symmetrically about 1/2, so the integral of x is end / 2.
    assert path.final[1] == pytest.approx(end / 2, rel=1e-5)

    def integral(quota):
        return jc.simulate(fishery.with_params(quota=quota), 20, extinct_below=1e-12).final

    exact = jax.grad(lambda q: jnp.arctan(0.5 / jnp.sqrt(q - 0.25)) / jnp.sqrt(q - 0.25))(0.3)
    np.testing.assert_allclose(jax.jacfwd(integral)(0.3), [0, exact], rtol=1e-3)


def test_a_run_that_passes_zero_warns():
    with pytest.warns(jc.JaxchainWarning, match="'x' ran out"):
        assert jc.simulate(fishery, 11).final[0] < 0
    with pytest.warns(jc.JaxchainWarning, match="'x' ran out"):
        jc.sweep(fishery, {"quota": [0.1, 0.3]}, 11)


@pytest.mark.parametrize("engine", ["simd", "xla"])
def test_a_deep_trough_under_ivlevs_response(engine):
    @jc.model(species={"x": 1.0, "y": 1.0}, params={"K": 8.0})
    def ivlev(t, u, p):
        eaten = 1 - jnp.exp(-u[0])
        return u[0] * (1 - u[0] / p.K) - eaten * u[1], (eaten - 0.1) * u[1]

    def in_logs(t, v):
        x, y = np.exp(v)
        return 1 - x / 8 + np.expm1(-x) / x * y, -np.expm1(-x) - 0.1

    ts = np.linspace(0, 200, 21)
    exact = solve_ivp(in_logs, (0, 200), [0, 0], "DOP853", ts, rtol=1e-12, atol=1e-12).y.T
    path = jc.sweep(ivlev, {"K": [8.0]}, 200, ts=ts, rtol=1e-9, engine=engine)["trajectory"][0]
    assert exact.min() < np.log(1e-20)
    np.testing.assert_allclose(np.log(path), exact, atol=1e-4)


def test_a_start_beside_an_unstable_state_is_as_exact_on_simd():
    # One infected among N: the state is told from the equilibrium by its ninth digit.
    model = jc.model(species={"S": 1.0}, params={"N": 2.0})(lambda t, u, p: -0.3 * u * (p.N - u) / p.N)
    N = np.geomspace(1e8, 1e9, 64)
    exact = N / (1 + np.exp(30) / (N - 1))
    errors = {
        engine: np.abs(
            jc.sweep(model, {"N": N, "S": N - 1}, 100, engine=engine)["final"].values[:, 0] / exact - 1
        )
        for engine in ("simd", "xla")
    }
    assert np.median(errors["simd"]) < 1.5 * np.median(errors["xla"]) + 1e-5
    assert errors["simd"].max() < 1.5 * errors["xla"].max() + 1e-5


def test_a_group_returns_from_below_the_smallest_float():
    @jc.model(species={"J": 1.0, "A": 1.0, "dead": 0.0}, params={"r": 2.0}, jumps=[500])
    def seasons(t, u, p):
        J, A, dead = u
        r = jnp.where(t < 500, -p.r, 2)
        return r * J + A - J, r * A + J - A, A - 5 * dead

    # Both stages are exp(-r t) at first, which reaches 1e-434, and end at exp(500 (2 - r)).
    result = jc.sweep(seasons, {"r": [2.0]}, 1000, ts=[200, 500, 1000], rtol=1e-8, keep="minimum")
    np.testing.assert_allclose(result["trajectory"][0, :, 0], [np.exp(-400), 0, 1], rtol=1e-4)
    assert (result["minimum"] == 0).all()
    slope = jax.jacfwd(lambda r: jc.simulate(seasons.with_params(r=r), 1000, rtol=1e-8).final[0])(2.0)
    assert slope == pytest.approx(-500, rel=1e-3)
