"""The forms that data and models may take."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxchain as jc

TS = np.linspace(0, 10, 21)


def logistic_curve(ts, r=0.9, capacity=50.0, start=2.0):
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * ts))


def test_zeros_negatives_and_gaps_are_left_out_one_at_a_time(pelts, rates):
    data = pelts.copy()
    data.loc[1900, "x"], data.loc[1905, "y"], data.loc[[1910, 1911], "x"] = 0, -2, np.nan
    fit = jc.fit(jc.models.lotka_volterra, data, rates, starts=24)
    assert fit.left_out == {"missing": 2, "zero": 1, "negative": 1} and len(fit.residuals) == 38
    assert "Values left out: 2 missing, 1 zero, 1 negative." in repr(fit)
    squares = np.log(fit.predict(data.index) / data.where(data > 0)) ** 2
    assert fit.t0 == 1900 and fit.loss == pytest.approx(np.nansum(squares), rel=1e-6)


def test_times_may_be_uneven_repeated_and_out_of_order(growth):
    rng = np.random.default_rng(0)
    ts = np.array([7.5, 3, 3, 12, 3.1, 7.5, 7.5, 20])
    logs = 1 - 0.2 * ts + 0.1 * rng.standard_normal(len(ts))
    slope, intercept = np.polyfit(ts, logs, 1)
    data = pd.DataFrame({" X": np.exp(logs)}, index=ts)
    assert jc.fit(growth, data, "r").estimates == pytest.approx(
        {"r": slope, "x": np.exp(intercept + 3 * slope)}
    )
    earlier = jc.fit(growth, data, "r", t0=0)
    assert earlier.initial["x"] == pytest.approx(np.exp(intercept))
    np.testing.assert_allclose(
        earlier.predict([30, 0, 30])["x"], np.exp(intercept + slope * np.r_[30, 0, 30]), 1e-6
    )


def test_an_unobserved_predator_is_inferred(exact):
    truth = jc.models.rosenzweig_macarthur.scenario("cycle")
    data, free = exact(truth, np.linspace(0, 80, 41))[["x"]], dict.fromkeys(["K", "a", "d"], (1e-3, 100))
    fit = jc.fit(truth.with_params(K=1, a=10, d=1).with_initial(y=20), data, free)
    assert fit.estimates == pytest.approx({"K": 4, "a": 1, "d": 0.25, "x": 1, "y": 0.5}, rel=1e-5)
    assert "Not observed: y." in fit.notes


def test_values_that_only_matter_as_a_product_are_not_determined(pelts, rates):
    # Unseen, the lynx can be counted in any unit, which beta makes up for.
    fit = jc.fit(jc.models.lotka_volterra, pelts[["x"]], rates, starts=24)
    assert {"beta", "y"} <= set(fit.undetermined) and "x" not in fit.undetermined
    assert fit.stderr["beta"] == np.inf and np.isfinite(fit.stderr["alpha"])
    bootstrap = fit.bootstrap(20)
    assert tuple(bootstrap.intervals().loc["beta"]) == rates["beta"]
    assert bootstrap.band([1910])["lo"].isna().to_numpy().tolist() == [[False, True]]


def test_a_scale_factor_is_fitted_through_an_observation_function(logistic):
    data = pd.DataFrame({"Catch": 3e-4 * logistic_curve(TS)}, index=TS)
    observe, params = {"catch": lambda t, u, p: p.q * u[0]}, {"q": jc.Param(1.0, (0, None))}
    fit = jc.fit(logistic.with_params(K=50), data, ["r", "q"], observe=observe, observe_params=params)
    assert fit.estimates == pytest.approx({"r": 0.9, "q": 3e-4, "x": 2}, rel=1e-6)
    np.testing.assert_allclose(fit.predict(TS), np.outer(logistic_curve(TS), [1, 3e-4]), rtol=1e-6)


def test_a_global_that_an_observation_reads_is_fixed_at_its_first_use(logistic):
    names = {"q": 3e-4, "__name__": "script"}
    exec("def catch(t, u, p): return q * u[0]", names)
    data = pd.DataFrame({"catch": 3e-4 * logistic_curve(TS)}, index=TS)
    jc.fit(logistic, data, ["r", "K"], observe={"catch": names["catch"]})
    names["q"] = 1.0
    with pytest.warns(jc.JaxchainWarning, match="q changed since"):
        fit = jc.fit(logistic, data, ["r", "K"], observe={"catch": names["catch"]})
    assert fit.estimates == pytest.approx({"r": 0.9, "K": 50, "x": 2}, rel=1e-6)
    np.testing.assert_allclose(fit.predict(TS)["catch"], data["catch"], rtol=1e-6)


def test_experiments_share_parameters_and_an_interaction_matrix(exact):
    @jc.model(species={"a": 1.0, "b": 1.0}, params={"r": np.ones(2), "A": -np.eye(2)}, per_capita=True)
    def rivals(t, u, p):
        return p.r + p.A @ u

    truth = rivals.with_params(r=[1.0, 0.6], A=[[-2e-6, 5e-7], [-1e-6, -3e-6]])
    data = {
        "a alone": exact(truth.with_initial(a=1e4, b=0), TS)[["a"]],
        "mixed": exact(truth.with_initial(a=2e3, b=3e4), 5 + 2 * TS[::2]),
    }
    fit = jc.fit(rivals, data, ["r", "A"], conditions={"a alone": {"b": 0}})
    np.testing.assert_allclose(fit.params["A"], truth.params["A"], rtol=1e-5)
    starts = {name: value for name, value in fit.estimates.items() if "@" in name}
    assert starts == pytest.approx({"a@a alone": 1e4, "a@mixed": 2e3, "b@mixed": 3e4}, rel=1e-5)
    assert fit.models["a alone"].initial["b"] == 0 and not fit.undetermined
    np.testing.assert_allclose(fit.predict(data["mixed"].index, experiment="mixed"), data["mixed"], rtol=1e-5)


def test_a_seasonal_amplitude_and_phase_are_recovered(exact):
    plain = jc.models.rosenzweig_macarthur
    data = exact(plain.with_forcing(r=jc.seasonal(0.4, period=12, phase=2.0)), np.arange(5, 66.0))
    free = {"r": (0.01, 100), "r_amplitude": (0, 1), "r_phase": None}
    fit = jc.fit(plain.with_params(r=5).with_forcing(r=jc.seasonal(0, period=12)), data, free)
    assert [fit.estimates[name] for name in free] == pytest.approx([1, 0.4, 2], rel=1e-5)


def test_a_harvested_share_is_recovered(logistic):
    starts = [2.0]
    for _ in range(3):
        starts.append(0.4 * logistic_curve(3, start=starts[-1]))
    # At the very time of a pulse, the observation comes after it.
    data = pd.DataFrame(
        {"x": logistic_curve(TS % 3, start=np.array(starts)[(TS // 3).astype(int)])}, index=TS
    )
    fit = jc.fit(logistic.with_pulses(every=3, harvest={"x": 0.1}), data, ["r", "K", "x_harvest"])
    assert fit.estimates == pytest.approx({"r": 0.9, "K": 50, "x_harvest": 0.6, "x": 2}, rel=1e-6)


def test_a_variable_that_changes_sign_is_fitted_under_the_normal_loss():
    @jc.model(species={"x": 1.0, "v": 0.0}, params={"k": jc.Param(1.0, (0, 20)), "c": 0.0})
    def spring(t, u, p):
        return u[1], -p.k * u[0] - p.c * u[1]

    x = -300 * np.exp(-0.1 * TS) * np.cos(2 * TS)
    fit = jc.fit(spring, pd.DataFrame({"x": x}, index=TS), ["k", "c", "v"], loss="normal")
    assert fit.estimates == pytest.approx({"k": 4.01, "c": 0.2, "x": -300, "v": 30}, rel=1e-5)


def test_a_value_that_belongs_at_zero_is_at_its_bound(growth):
    data = pd.DataFrame({"x": np.exp(-0.05 * TS + 0.05 * np.cos(7 * TS))}, index=TS)
    fit = jc.fit(growth, data, {"r": (0, 5)})
    assert fit.success and fit.at_bound == ("r",) and fit.params["r"] < 1e-8
    assert fit.loss == pytest.approx(len(TS) * np.var(np.log(data["x"])))
    profile = fit.profile("r")
    assert profile.interval[0] == 0 and profile.closed == (False, True) and 1e-4 < profile.interval[1] < 0.05


def test_a_model_that_simd_cannot_run_is_fitted_on_xla():
    @jc.model(species={"x": 1.0}, params={"r": 1.0}, per_capita=True)
    def awkward(t, u, p):
        return jnp.linalg.solve(jnp.array([[2.0 + 0 * u[0]]]), jnp.array([p.r]))

    fit = jc.fit(awkward, pd.DataFrame({"x": 3 * np.exp(0.2 * TS)}, index=TS), {"r": (0.01, 10)})
    assert fit.settings["engine"] == "diffrax" and fit.estimates == pytest.approx({"r": 0.4, "x": 3})


def test_noise_in_the_model_is_ignored_with_a_warning(growth):
    data = pd.DataFrame({"x": np.exp(0.2 * TS)}, index=TS)
    with pytest.warns(jc.JaxchainWarning, match="fit ignores the noise"):
        fit = jc.fit(growth.with_noise(environmental=0.1), data, "r", starts=1)
    assert fit.params["r"] == pytest.approx(0.2)


def test_an_absent_species_that_was_observed_is_no_success(growth):
    data = pd.DataFrame({"x": np.exp(0.2 * TS)}, index=TS)
    with pytest.warns(jc.JaxchainWarning, match="gives 0 or less for x"):
        assert not jc.fit(growth.with_initial(x=0), data, "r", fit_initial=False, starts=1).success


def test_too_few_values_give_no_errors(growth):
    with pytest.warns(jc.JaxchainWarning, match="too few"):
        fit = jc.fit(growth, pd.DataFrame({"x": [1.0, 2.0]}), "r")
    assert fit.params["r"] == pytest.approx(np.log(2)) and fit.stderr == {"r": np.inf, "x": np.inf}
    assert fit.intervals().loc["r"].tolist() == [-np.inf, np.inf] and "not determined" in repr(fit)


def test_a_misspelt_column_does_not_pass_as_an_unobserved_species(pelts, rates):
    with pytest.warns(jc.JaxchainWarning, match="No column matches y, and no species matches yy"):
        jc.fit(jc.models.lotka_volterra, pelts.rename(columns={"y": "yy"}), rates, starts=24)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"free": ["alhpa"]}, "Did you mean 'alpha'"),
        (lambda d: {"free": {"alpha": (2, 1)}}, "lo < hi"),
        (lambda d: {"free": {"alpha": 0.5}}, "must be a pair"),
        (lambda d: {"free": {"x": (-1, 5)}}, "cannot be negative"),
        (lambda d: {"free": [], "fit_initial": False}, "Name some in free"),
        (lambda d: {"data": "pelts.csv"}, "read_series"),
        (lambda d: {"data": d.reset_index()}, r"set_index\('year'\)"),
        (lambda d: {"data": d.set_axis(pd.date_range("2020", periods=21))}, "times as numbers"),
        (lambda d: {"data": d.set_axis([np.nan, *d.index[1:]])}, "time in row 0"),
        (lambda d: {"data": d.set_axis(["hare", "lynx"], axis=1)}, "columns={'x': 'hare'}"),
        (lambda d: {"data": d.set_axis(["x", "x"], axis=1)}, "Several columns"),
        (lambda d: {"data": d.assign(x=np.inf)}, "holds inf at time 1900"),
        (lambda d: {"data": d.assign(y="many")}, "holds 'many'"),
        (lambda d: {"data": d * 0}, "leaves out zeros"),
        (lambda d: {"data": d[:0]}, "no rows"),
        (lambda d: {"columns": {"x": "hare"}}, "no column named 'hare'"),
        (lambda d: {"columns": {"x": "y", "y": "y"}}, "several species"),
        (lambda d: {"loss": "poison"}, "Did you mean 'poisson'"),
        (lambda d: {"loss": "poisson"}, "is for counts"),
        (lambda d: {"loss": lambda a, b: np.exp(a)}, "written with jax.numpy"),
        (lambda d: {"sigma": {"x": 1}}, "no value for y"),
        (lambda d: {"observe": {"x": lambda t, u, p: u}}, "one number"),
        (lambda d: {"conditions": {"north": {}}}, "no experiment named 'north'"),
        (lambda d: {"starts": 0}, "at least 1"),
        (lambda d: {"starts": "many"}, "starts must be"),
        (lambda d: {"starts": {"alpha": [50]}}, "outside its bounds"),
        (lambda d: {"optimizer": "adam"}, "optax optimiser"),
        (lambda d: {"t0": 1901}, "comes after the first time"),
    ],
)
def test_bad_input_names_its_cause(pelts, rates, change, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(**{"model": jc.models.lotka_volterra, "data": pelts, "free": rates} | change(pelts))
