import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import jaxchain as jc


@jc.model(species={"x": 1.0}, params={"h": 0.0}, per_capita=True)
def allee(t, u, p):
    """Its upper equilibrium 1 + sqrt(1 - h) folds at h = 1, where x collapses to 0."""
    return u * (2 - u) - p.h


FOLD = allee.with_noise(environmental=0.01, demographic=0.02)
CHAIN = jc.models.rosenzweig_macarthur.with_noise(environmental={"x": 0.01, "y": 0.02}, correlation=0.5)


def test_the_signs_grow_towards_a_fold_as_the_closed_form_says():
    h = np.array([0.2, 0.6, 0.9, 0.99, 0.9999, 1.001, 1.5])
    result = jc.early_warning(FOLD, {"h": h}, lag=0.5).sel(species="x")
    x = 1 + np.sqrt(1 - h[:5])
    rate = 2 * x * (x - 1)
    np.testing.assert_allclose(result["state"][:5], x)
    np.testing.assert_allclose(result["recovery_rate"][:5], rate)
    np.testing.assert_allclose(result["variance"][:5], (1e-4 * x**2 + 4e-4 * x) / (2 * rate))
    np.testing.assert_allclose(result["autocorrelation"][:5], np.exp(-0.5 * rate))
    assert (np.diff(result["variance"][:5]) > 0).all()
    assert result["stable"].values.tolist() == [True] * 5 + [False] * 2
    assert np.isnan(result["variance"][5:]).all()
    assert float(result["transition"]) == pytest.approx(1, abs=1e-6)


def test_the_initial_abundances_choose_among_stable_states():
    extinct = jc.early_warning(FOLD.with_initial(x=0.01), {"h": [0.5, 2.0]})
    assert not extinct["state"].any() and not extinct["variance"].any()
    np.testing.assert_allclose(extinct["recovery_rate"], [0.5, 2.0])


def test_a_coarse_list_does_not_leap_over_a_hysteresis_loop():
    @jc.model(species={"x": 1.0}, params={"a": 1.0})
    def cubic(t, u, p):
        return p.a + (u - 3) - (u - 3) ** 3

    result = jc.early_warning(cubic.with_noise(environmental=0.01), {"a": [-2.0, 2.0]})
    assert float(result["transition"]) == pytest.approx(2 / 27**0.5, abs=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_it_passes_through_an_invasion(order):
    values = np.array([0.5, 0.9, 1.00001, 1.1, 2.0])[::order]
    result = jc.early_warning(CHAIN, {"K": values}).sortby("K")
    np.testing.assert_allclose(result["state"].sel(species="x"), [0.5, 0.9, 1, 1, 1])
    assert (result["variance"].sel(species="y") > 0).values.tolist() == [False, False, True, True, True]
    assert np.isnan(result["transition"])


def test_a_value_right_at_an_invasion_does_not_end_the_branch():
    result = jc.early_warning(CHAIN, {"K": [0.5, 1.0, 2.0]})
    np.testing.assert_allclose(result["state"][-1], [1, 1])


def test_the_linear_noise_approximation_matches_long_simulations(tmp_path):
    over = {"K": [1.6, 2.4]}
    predicted = jc.early_warning(CHAIN, over, lag=3)
    paths = jc.sweep(CHAIN.with_initial(y=1), over, 303, ts=[300, 303], replicates=6000)["trajectory"]
    np.testing.assert_allclose(paths.isel(time=0).var("replicate"), predicted["variance"], rtol=0.07)
    correlation = xr.corr(paths.isel(time=0, drop=True), paths.isel(time=1, drop=True), "replicate")
    np.testing.assert_allclose(correlation, predicted["autocorrelation"], atol=0.04)
    jc.save(predicted, tmp_path / "signs.nc")
    xr.testing.assert_equal(jc.load(tmp_path / "signs.nc"), predicted)


def test_units_do_not_matter():
    base = jc.early_warning(CHAIN, {"K": [2.0, 2.9, 3.1]})
    scaled = CHAIN.with_params(a=1e3, h=1e-12, e=0.5e-12).with_initial(x=1e9, y=0.5e-3)
    result = jc.early_warning(scaled, {"K": [2e9, 2.9e9, 3.1e9]})
    np.testing.assert_allclose(result["variance"] / [1e18, 1e-6], base["variance"], rtol=1e-6)
    np.testing.assert_allclose(result["autocorrelation"], base["autocorrelation"], rtol=1e-6)
    assert float(result["transition"]) == pytest.approx(3e9, rel=1e-6)


def steady(count, memory=0.6, seed=0):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=count + 100))[100:]


def test_rolling_estimates_equal_those_of_each_window_with_gaps_left_out():
    values, times = steady(60), 1900 + 2.0 * np.arange(60)
    values[[7, 30, 31]] = np.nan
    series = pd.Series(values, times, name="hare").drop(times[[30, 31]])
    result = jc.early_warning(series, window=20, lag=4, detrend="none", surrogates=0).sel(species="hare")
    np.testing.assert_array_equal(result["time"], times)
    windows = np.ma.masked_invalid(np.lib.stride_tricks.sliding_window_view(values, 20))
    pairs = [np.ma.compress_cols(np.ma.stack([window[2:], window[:-2]])) for window in windows]
    variance = windows.var(axis=1, ddof=1)
    np.testing.assert_allclose(result["variance"], [np.nan] * 19 + list(variance))
    np.testing.assert_allclose(result["autocorrelation"][19:], [np.corrcoef(pair)[0, 1] for pair in pairs])
    assert result["trend"][0] == pytest.approx(stats.kendalltau(times[19:], variance)[0])


@pytest.mark.parametrize("detrend", ["gaussian", "linear"])
def test_a_drift_and_the_units_change_no_estimate(detrend):
    values = steady(4000)
    base, moved = (
        jc.early_warning(series, detrend=detrend, surrogates=0)
        for series in (values, 1e-9 * (values + 1e4 + 0.1 * np.arange(4000)))
    )
    np.testing.assert_allclose(moved["variance"] * 1e18, base["variance"], rtol=1e-5)
    assert float(moved["recovery_rate"].mean()) == pytest.approx(-np.log(0.6), rel=0.1)


def test_a_simulated_approach_to_the_fold_is_detected():
    ramp = FOLD.with_forcing(h=lambda t: 0.2 + 0.78 * t / 500)
    path = jc.sweep(ramp.with_initial(x=1.9), None, 500, ts=np.linspace(0, 500, 2001), replicates=1)
    result = jc.early_warning(path["trajectory"][0], bandwidth=50, surrogates=99)
    assert (result["trend"] > 0.7).all() and (result["p_value"] < 0.06).all()


def test_steady_series_raise_false_alarms_at_the_stated_rate():
    chances = [
        jc.early_warning(steady(80, seed=i), surrogates=9, seed=i + 999)["p_value"] for i in range(120)
    ]
    assert 0.04 < np.mean(np.array(chances) <= 0.1) < 0.17


def test_months_as_decimal_years_count_as_even(tmp_path):
    dates = pd.date_range("2000-01-01", periods=48, freq="MS").delete([10, 11])
    series = pd.Series(steady(46), dates.year + (dates.day_of_year - 1) / 365.25)
    result = jc.early_warning(series, lag=1 / 12, surrogates=0)
    assert result.sizes["time"] == 48
    jc.save(result, tmp_path / "signs.nc")
    xr.testing.assert_equal(jc.load(tmp_path / "signs.nc"), result)


def test_columns_that_say_nothing_are_named():
    table = pd.DataFrame({"good": steady(50), "flat": 0.1, "line": np.arange(50) / 7, "empty": np.nan})
    with pytest.warns(jc.JaxchainWarning, match="for flat, line, empty"):
        result = jc.early_warning(table, surrogates=5)
    assert np.isfinite(result["p_value"]).values.tolist() == [[True, False, False, False]] * 2


VALUES = steady(40)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (allee, {"over": {"h": [0.5]}}, "with_noise"),
        (FOLD, {}, "one parameter"),
        (FOLD, {"over": {"x": [1, 2]}}, "one parameter"),
        (FOLD, {"over": {"h": []}}, "one parameter"),
        (FOLD, {"over": {"h": [0.5]}, "window": 10}, "for a series"),
        (FOLD.with_pulses([1], harvest=0.1), {"over": {"h": [0.5]}}, "depend on t"),
        (CHAIN, {"over": {"K": [4.0, 2.0]}}, "no stable equilibrium"),
        (pd.Series(VALUES, np.sqrt(np.arange(40))), {}, "uneven"),
        (pd.Series(VALUES, np.arange(40) // 2), {}, "must rise"),
        (pd.Series(VALUES, pd.date_range("2000", periods=40)), {}, "read_series"),
        (pd.DataFrame({"site": ["north"] * 40}), {}, "real number"),
        (np.append(VALUES, -np.inf), {}, "infinite"),
        (VALUES[:5], {}, "at least 10"),
        ("counts.csv", {}, "takes a model, or a series"),
        (VALUES, {"over": 20}, "window=50"),
        (VALUES, {"window": 40}, "must hold 5 to 38"),
        (VALUES, {"window": 10.5}, "whole number"),
        (VALUES, {"lag": 1.5}, "multiple"),
        (VALUES, {"detrend": "gauss"}, "Did you mean 'gaussian'"),
        (VALUES, {"bandwidth": 0.2}, "counts steps"),
    ],
)
def test_bad_input_is_refused(source, options, message):
    with pytest.raises(jc.JaxchainError, match=message):
        jc.early_warning(source, **options)
