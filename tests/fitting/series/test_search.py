"""The best fit is found with no good guess, and traps are named."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxchain as jc

LYNX_LOSS = 2.018661155
LYNX = {  # by scipy's least_squares: each value and its standard error
    "alpha": (0.54015899, 0.05949),
    "beta": (0.027165357, 0.003843),
    "gamma": (0.79638604, 0.08386),
    "delta": (0.023694638, 0.003286),
    "x": (34.602424, 2.929),
    "y": (5.8445061, 0.4793),
}


def test_lynx_and_hare_match_scipy(lynx_fit):
    assert lynx_fit.success and lynx_fit.loss == pytest.approx(LYNX_LOSS, rel=1e-7)
    for name, (value, error) in LYNX.items():
        assert {**lynx_fit.params, **lynx_fit.initial}[name] == pytest.approx(value, rel=1e-5)
        assert lynx_fit.stderr[name] == pytest.approx(error, rel=1e-3)
    assert lynx_fit.at_bound == lynx_fit.undetermined == ()
    assert f"{lynx_fit.starts_at_best} of {lynx_fit.starts} starts reached" in repr(lynx_fit)


@pytest.mark.parametrize("name", ["gause", "gause_logistic", "isle_royale"])
def test_published_series_reach_the_best_known_fit(published, name):
    problem = published(name)
    fit = jc.fit(problem.model, problem.data, problem.free)
    assert fit.success and fit.loss == pytest.approx(problem.loss, rel=1e-6)
    assert {key: fit.stderr[key] for key in problem.stderr} == pytest.approx(problem.stderr, rel=0.02)
    assert set(fit.undetermined) == set(problem.free) - set(problem.stderr)


@pytest.mark.filterwarnings("ignore:Only . of:jaxchain.JaxchainWarning")
def test_the_chemostat_with_its_many_minima(published, exact):
    problem = published("chemostat")
    fit = jc.fit(problem.model, problem.data, problem.free)
    assert fit.success and fit.loss <= problem.loss * (1 + 1e-4)
    residuals = np.log(exact(fit.model, problem.data.index) / problem.data)
    assert np.nansum(residuals**2) == pytest.approx(fit.loss, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Much faster rates:jaxchain.JaxchainWarning")
def test_a_capacity_that_the_data_do_not_determine_is_named(published):
    problem = published("isle_royale_logistic")
    fit = jc.fit(problem.model, problem.data, problem.free)
    assert fit.loss == pytest.approx(problem.loss, rel=1e-6)
    assert fit.undetermined == ("m", "K") and fit.at_bound == ("K",)
    assert "Not determined by the data: m, K." in repr(fit)
    assert fit.profile("K").closed == (True, False)


def test_the_slow_solution_is_preferred_to_its_alias(published):
    problem = published("gause")
    wide = problem.free | {"alpha": (1e-3, 300), "gamma": (1e-3, 300)}
    with pytest.warns(jc.JaxchainWarning, match=r"16\.3 times as fast.*alias"):
        fit = jc.fit(problem.model, problem.data, wide)
    assert fit.params["alpha"] == pytest.approx(0.34781472, rel=1e-4)
    assert fit.alias["alpha"] == pytest.approx(16.3 * fit.params["alpha"], rel=3e-3)


def test_a_start_on_an_alias_comes_back_to_the_slow_solution(pelts, rates, exact):
    wide, model = dict.fromkeys(rates, (1e-4, 300)), jc.models.lotka_volterra
    with pytest.warns(jc.JaxchainWarning, match="alias"):
        alias = jc.fit(model, pelts, wide).alias
    fast = model.with_params(**{name: alias[name] for name in rates}).with_initial(x=alias["x"], y=alias["y"])
    assert alias["alpha"] > 5
    assert np.sum(np.log(exact(fast, pelts.index) / pelts).to_numpy() ** 2) == pytest.approx(LYNX_LOSS, 1e-4)
    with pytest.warns(jc.JaxchainWarning, match="alias"):
        fit = jc.fit(model, pelts, wide, starts=alias)
    assert fit.params["alpha"] == pytest.approx(LYNX["alpha"][0], rel=1e-4) and fit.starts == 1


@pytest.mark.parametrize("fit_initial", [True, False])
def test_one_bad_start_is_not_trapped_by_oscillating_data(exact, fit_initial):
    data = exact(brusselator, np.linspace(0, 30, 61))
    free = {"a": (0.1, 10), "b": (0.1, 10)}
    fit = jc.fit(brusselator.with_params(a=5, b=5), data, free, starts=1, fit_initial=fit_initial)
    assert fit.success and fit.starts == 1
    assert dict(fit.params) == pytest.approx({"a": 1, "b": 3}, rel=1e-6)
    assert ("x" in fit.estimates) == fit_initial


@jc.model(species={"x": 1.0, "y": 1.0}, params={"a": 1.0, "b": 3.0})
def brusselator(t, u, p):
    x, y = u
    return p.a - (p.b + 1) * x + x**2 * y, p.b * x - x**2 * y


def test_starts_that_cannot_be_integrated_count_as_failed():
    @jc.model(species={"y": 1.0}, params={"r": 0.1})
    def explosive(t, u, p):
        return jnp.sqrt(p.r) * u**2

    ts = np.linspace(0, 2, 11)
    data, free = pd.DataFrame({"y": 1 / (1 - 0.3 * ts)}, index=ts), {"r": (-1, 1e6)}
    # The root of the first is NaN, and the next two blow up before the second observation.
    fit = jc.fit(explosive, data, free, starts={"r": [-0.5, 1e5, 1e6, 0.01, 0.2]}, fit_initial=False)
    assert (fit.starts, fit.starts_failed, fit.starts_at_best) == (5, 3, 2)
    assert fit.success and fit.params["r"] == pytest.approx(0.09, rel=1e-6)
    with pytest.raises(jc.JaxchainError, match=r"No start could be fitted.*blew up"):
        jc.fit(explosive, data, free, starts={"r": [1e5, 1e6]}, fit_initial=False)


@settings(max_examples=8)
@given(st.floats(-9, 12), st.floats(-9, 12), st.floats(-4, 4))
@pytest.mark.filterwarnings("ignore:Rates .* times as fast:jaxchain.JaxchainWarning")
def test_units_do_not_matter_even_without_bounds(pelts, rates, hare, lynx, time):
    data = (pelts * [10**hare, 10**lynx]).set_axis(pelts.index * 10**time)
    fit = jc.fit(jc.models.lotka_volterra, data, list(rates))
    assert fit.loss == pytest.approx(LYNX_LOSS, rel=1e-6)
    assert fit.params["beta"] * 10 ** (lynx + time) == pytest.approx(LYNX["beta"][0], rel=1e-4)
    assert fit.stderr["delta"] * 10 ** (hare + time) == pytest.approx(LYNX["delta"][1], rel=1e-3)


def test_a_chaotic_chain_is_recovered(exact):
    truth = jc.models.hastings_powell
    clean = exact(truth, np.linspace(0, 300, 121))
    noise = 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    blank = truth.with_params(**dict.fromkeys(truth.params, 1.0))
    fit = jc.fit(blank, clean * np.exp(noise), dict.fromkeys(truth.params, (1e-4, 100)), starts=48)
    assert fit.loss < np.sum(noise**2)
    assert dict(fit.params) == pytest.approx(dict(truth.params), rel=0.05)


def test_the_seed_fixes_the_result(pelts, rates, lynx_fit):
    assert jc.fit(jc.models.lotka_volterra, pelts, rates).to_dict() == lynx_fit.to_dict()


def test_a_model_that_needs_many_steps_gets_them():
    @jc.model(species={"x": 1.0, "y": 0.1}, params={"a": 0.1, "b": 5.0}, per_capita=True)
    def fast_prey(t, u, p):
        return 1e3 * (1 - u[0]), u[0] - p.a - p.b * u[1]

    ts = np.linspace(0, 20, 21)
    data = pd.DataFrame({"y": 0.5 / (1 + 4 * np.exp(-0.5 * ts))}, index=ts)
    free = {"a": (0.01, 10), "b": (0.01, 10), "y": None}
    fit = jc.fit(fast_prey.with_initial(x=0.999), data, free, fit_initial=False)
    assert fit.estimates == pytest.approx({"a": 0.5, "b": 1, "y": 0.1}, rel=1e-4)
    assert not fit.settings["stiff"] and fit.starts_failed == 0


def test_a_fit_survives_pickling(lynx_fit):
    copy = pickle.loads(pickle.dumps(lynx_fit))
    pd.testing.assert_frame_equal(copy.predict([1930]), lynx_fit.predict([1930]))
