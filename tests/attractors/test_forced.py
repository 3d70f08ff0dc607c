import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxchain as jc


def test_a_model_written_with_t_has_its_period_found(seasonal_logistic):
    found = jc.attractor(seasonal_logistic)
    assert (found.kind, found.multiple) == ("cycle", 1)
    assert found.period == pytest.approx(2 * np.pi, rel=1e-12)
    ts = np.linspace(18 * np.pi, 20 * np.pi, 4001)
    truth = solve_ivp(
        lambda t, x: x * (1 + 0.5 * np.sin(t) - x), (0, ts[-1]), [0.5], t_eval=ts, rtol=1e-11, atol=0
    ).y[0]
    np.testing.assert_allclose(
        [*found.minimum, *found.maximum, *found.state], [truth.min(), truth.max(), truth[0]], rtol=1e-5
    )
    assert jc.lyapunov(seasonal_logistic)["exponents"].item() == pytest.approx(-1, abs=1e-5)


def test_a_given_period_is_checked(seasonal_logistic):
    assert jc.attractor(seasonal_logistic, period=2 * np.pi).multiple == 1
    with pytest.raises(jc.InputError, match="do not repeat"):
        jc.attractor(seasonal_logistic, period=6.28)


def test_the_period_may_be_swept_and_the_forcing_may_vanish(seasonal_logistic):
    over = {"omega": [0.01, 3, 200, 1, 1], "swing": [0.5, 0.5, 0.5, 0, 0.5], "r": [1, 1, 1, 1, -0.1]}
    result = jc.attractor_map(seasonal_logistic, over)
    np.testing.assert_allclose(result["period"], 2 * np.pi / np.array([0.01, 3, 200, np.nan, np.nan]))
    assert result["survivors"].values.ravel().tolist() == [True] * 4 + [False]
    assert result["invasion_rate"][-1].item() == pytest.approx(-0.1, rel=1e-6)


def test_squares_short_seasons_and_unrelated_periods():
    @jc.model(species={"x": 0.5}, params={"square": 0.0, "season": 0.0})
    def mixed(t, u, p):
        return u * (1 + p.square * jnp.sin(t) ** 2 + p.season * (t % 5 < 0.5) - u)

    assert jc.attractor(mixed.with_params(square=1)).period == pytest.approx(np.pi)
    assert jc.attractor(mixed.with_params(season=1)).period == pytest.approx(5)
    assert jc.attractor(mixed.with_params(square=1, season=1)).kind == "quasiperiodic"


def test_an_invasion_rate_is_resolved_where_nothing_else_moves(seasonal_logistic):
    found = jc.attractor(seasonal_logistic.with_params(r=0.01, swing=5).with_initial(x=0))
    assert found.invasion_rates == pytest.approx({"x": 0.01}, rel=1e-5)


def test_a_pulsed_harvest_matches_its_closed_form(harvested):
    found = jc.attractor(harvested)
    after = (0.7 * np.e - 1) / (np.e - 1)
    assert (found.kind, found.period) == ("cycle", 1)
    np.testing.assert_allclose([*found.minimum, *found.maximum], [after, after / 0.7], rtol=1e-5)
    assert jc.lyapunov(harvested)["exponents"].item() == pytest.approx(-1 - np.log(0.7), abs=1e-5)
    overfished = harvested.with_params(x_harvest=0.7)
    assert jc.attractor(overfished).invasion_rates == pytest.approx({"x": 1 + np.log(0.3)}, rel=1e-5)
    assert jc.lyapunov(overfished)["exponents"].item() == pytest.approx(1 + np.log(0.3), rel=1e-5)
    assert jc.attractor(harvested.with_params(x_harvest=1)).invasion_rates == {"x": -np.inf}
    assert [jc.permanence(model).permanent for model in (harvested, overfished)] == [True, False]


def test_stocking_brings_in_a_species_that_starts_absent(power_law):
    found = jc.attractor(power_law.with_initial(x=0).with_pulses(every=2.0, stock={"x": 1.0}))
    assert found.maximum[0] == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-5)


def test_the_long_run_begins_after_the_last_single_event():
    @jc.model(species={"x": 1.0}, params={}, jumps=[5000.0])
    def shifted(t, u, p):
        return u * (jnp.where(t < 5000, 1, 3) - u)

    found = jc.attractor(shifted)
    assert (found.kind, found.forcing_period) == ("equilibrium", None)
    assert found.state[0] == pytest.approx(3)


def test_a_model_with_no_period_is_refused(power_law):
    trend = power_law.with_forcing(linear=lambda t: -1 + 1e-3 * t)
    with pytest.raises(jc.InputError, match="no period"):
        jc.attractor(trend)
    series = power_law.with_forcing(linear=([0, 10], [-1, -2]))
    with pytest.raises(jc.InputError, match="series that ends"):
        jc.attractor(series)


def test_locking_quasiperiodicity_and_chaos_agree_with_the_exponents(seasonal_predation):
    over = {"r_amplitude": [0, 0.02, 0.1, 0.5], "r_period": [13.5, 10.0, 13.5, 13.5]}
    result = jc.attractor_map(seasonal_predation, over)
    kinds = [result["kind"].flag_meanings.split()[code] for code in result["kind"].values]
    assert kinds == ["cycle", "quasiperiodic", "cycle", "chaos"]
    np.testing.assert_allclose(result["period"], [27.10731123, np.nan, 27, np.nan], rtol=1e-6)
    np.testing.assert_array_equal(result["multiple"], [np.nan, np.nan, 2, np.nan])
    free, torus, locked, chaos = jc.lyapunov(seasonal_predation, over, count=1, t1=1e5)[
        "exponents"
    ].values.ravel()
    assert max(abs(free), abs(torus)) < 1e-4
    assert locked < -1e-3 < 1e-3 < chaos


def test_a_cycle_that_does_not_feel_the_seasons_keeps_its_own_period():
    model = jc.models.crowley_martin.scenario("not_permanent").with_forcing(d2=jc.seasonal(0.3, period=7))
    found = jc.attractor(model)
    assert (found.kind, found.multiple) == ("cycle", None)
    assert found.period == pytest.approx(41.05379032, rel=1e-6)
    assert found.invasion_rates == pytest.approx({"n3": -0.02777763}, rel=0.01)


def test_noise_is_left_out_with_a_warning(power_law):
    with pytest.warns(jc.JaxchainWarning, match="ignores the noise"):
        assert jc.attractor(power_law.with_noise(environmental=0.1)).invasion_rates == {"x": -1}
