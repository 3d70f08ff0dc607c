"""Likelihoods and intervals, against closed forms and scipy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxchain as jc

TS = np.linspace(0, 10, 30)
LOGS = 2 + 0.3 * TS + 0.2 * np.random.default_rng(0).standard_normal(len(TS))
LINE = stats.linregress(TS, LOGS)


def table(values):
    return pd.DataFrame({"x": values}, index=TS)


def likeliest(log_density, start):
    """The values and the log-likelihood at its maximum."""
    settings = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 10_000}
    found = optimize.minimize(lambda v: -log_density(*v).sum(), start, method="Nelder-Mead", options=settings)
    return found.x, -found.fun


@pytest.fixture(scope="module")
def line_fit(growth):
    return jc.fit(growth, table(np.exp(LOGS)), "r")


def test_errors_and_aic_are_those_of_a_regression(line_fit):
    assert line_fit.stderr == pytest.approx(
        {"r": LINE.stderr, "x": np.exp(LINE.intercept) * LINE.intercept_stderr}
    )
    assert line_fit.correlation.loc["r", "x"] == pytest.approx(-TS.mean() / np.sqrt(np.mean(TS**2)))
    fitted = LINE.intercept + LINE.slope * TS
    density = stats.lognorm.logpdf(np.exp(LOGS), np.std(LOGS - fitted), scale=np.exp(fitted))
    assert line_fit.aic == pytest.approx(2 * 3 - 2 * density.sum())
    np.testing.assert_allclose(line_fit.residuals["residual"], LOGS - fitted, atol=1e-7)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_intervals_of_a_straight_line_are_students(line_fit, method):
    reach = stats.t.ppf(0.95, len(TS) - 2) * np.array([-1, 1])
    expected = [LINE.slope + reach * LINE.stderr, np.exp(LINE.intercept + reach * LINE.intercept_stderr)]
    np.testing.assert_allclose(line_fit.intervals(0.9, method=method), expected, rtol=1e-4)


def test_bootstrap_bands_of_a_straight_line_are_students(line_fit):
    bootstrap, ts = line_fit.bootstrap(4000), np.array([0, 5, 15])
    leverage = 1 / len(TS) + (ts - TS.mean()) ** 2 / (len(TS) * TS.var())
    reach = stats.t.ppf(0.975, len(TS) - 2) * line_fit.noise["x"]
    for prediction in (False, True):
        band = np.log(bootstrap.band(ts, prediction=prediction)).sub(LINE.intercept + LINE.slope * ts, axis=0)
        np.testing.assert_allclose(band, np.outer(reach * np.sqrt(prediction + leverage), [-1, 1]), rtol=0.08)


def test_the_ends_of_a_profile_interval_lie_on_its_threshold(lynx_fit, pelts, rates):
    others = {name: pair for name, pair in rates.items() if name != "beta"}
    for end in lynx_fit.profile("beta").interval:
        held = jc.fit(lynx_fit.model.with_params(beta=end), pelts, others, starts=1)
        assert (held.loss / lynx_fit.loss - 1) * 36 == pytest.approx(stats.f.ppf(0.95, 1, 36), rel=5e-3)


def test_intervals_cover_the_truth(lynx_fit, pelts, rates, exact):
    rng, clean = np.random.default_rng(0), exact(lynx_fit.model, pelts.index)
    truth, covered = pd.Series(lynx_fit.estimates), []
    for _ in range(50):
        noisy = clean * np.exp(0.25 * rng.standard_normal(clean.shape))
        limits = jc.fit(lynx_fit.model, noisy, rates, starts=1).intervals()
        covered.append(truth.between(limits["lo"], limits["hi"]))
    assert 0.9 <= np.mean(covered) <= 0.99


def test_poisson_is_a_log_linear_regression(growth):
    counts = np.random.default_rng(1).poisson(np.exp(-1 + 0.4 * TS))
    (a, r), top = likeliest(lambda a, r: stats.poisson.logpmf(counts, np.exp(a + r * TS)), [0, 0.3])
    fit, design = jc.fit(growth, table(counts), "r", loss="poisson"), np.vander(TS, 2)
    assert counts[0] == 0 and len(fit.residuals) == len(TS)
    assert fit.estimates == pytest.approx({"r": r, "x": np.exp(a)}, rel=1e-5)
    assert fit.aic == pytest.approx(2 * 2 - 2 * top)
    information = design.T @ (np.exp(a + r * TS)[:, None] * design)
    assert fit.stderr["r"] == pytest.approx(np.sqrt(np.linalg.inv(information)[0, 0]), rel=1e-4)
    assert fit.bootstrap(1000).samples["r"].std() == pytest.approx(fit.stderr["r"], rel=0.1)


def test_overdispersed_counts_call_for_the_negative_binomial(growth):
    def log_density(a, r, size):
        return stats.nbinom.logpmf(counts, size, size / (size + np.exp(a + r * TS)))

    counts = np.random.default_rng(2).negative_binomial(3, 3 / (3 + np.exp(2 + 0.3 * TS)))
    (a, r, size), top = likeliest(log_density, [2, 0.3, 3])
    fit = jc.fit(growth, table(counts), "r", loss="negative_binomial")
    assert {**fit.estimates, "size": fit.noise["x"]} == pytest.approx(
        {"r": r, "x": np.exp(a), "size": size}, 1e-3
    )
    assert fit.aic == pytest.approx(2 * 3 - 2 * top)
    assert fit.bootstrap(1000).samples["r"].std() == pytest.approx(fit.stderr["r"], rel=0.15)
    assert 'Use loss="negative_binomial"' in repr(jc.fit(growth, table(counts), "r", loss="poisson"))


def test_the_normal_loss_is_least_squares(growth):
    y = 5 * np.exp(0.2 * TS) + 4 * np.random.default_rng(3).standard_normal(len(TS))
    for sigma in (None, 4.0):
        known = {"sigma": np.full(len(TS), 4.0), "absolute_sigma": True} if sigma else {}
        values, covariance = optimize.curve_fit(lambda t, r, x: x * np.exp(r * t), TS, y, [0.2, 5], **known)
        fit = jc.fit(growth, table(y), "r", loss="normal", sigma=sigma)
        np.testing.assert_allclose(list(fit.estimates.values()), values, rtol=1e-5)
        np.testing.assert_allclose(list(fit.stderr.values()), np.sqrt(np.diag(covariance)), rtol=1e-3)
        assert fit.loss == pytest.approx(np.sum((values[1] * np.exp(values[0] * TS) - y) ** 2))


def test_separate_noise_makes_the_normal_loss_free_of_units(pelts, rates):
    fits = [
        jc.fit(jc.models.lotka_volterra, pelts * [unit, 1], rates | {"delta": None}, loss="normal")
        for unit in (1, 1e6)
    ]
    assert fits[1].params["alpha"] == pytest.approx(fits[0].params["alpha"], rel=1e-4)
    assert fits[1].noise["x"] == pytest.approx(1e6 * fits[0].noise["x"], rel=1e-3)
    spread = np.sqrt((fits[0].residuals.groupby("series")["residual"].apply(lambda r: r @ r)) / 18)
    assert fits[0].noise == pytest.approx(spread.to_dict(), rel=1e-3)


def test_an_own_loss_may_have_any_scale_and_a_kink(growth):
    data = table(np.exp(LOGS))
    squares = jc.fit(growth, data, "r", loss=lambda mean, y: 1e4 * jnp.log(mean / y) ** 2 - 1e6)
    assert squares.params["r"] == pytest.approx(LINE.slope, rel=1e-6) and np.isnan(squares.aic)
    residuals, centred = LOGS - LINE.intercept - LINE.slope * TS, TS - TS.mean()
    assert squares.loss == pytest.approx(np.sum(1e4 * residuals**2 - 1e6), abs=1e-3)
    robust = np.linalg.norm(centred * residuals) / (centred @ centred) * np.sqrt(30 / 28)
    assert squares.stderr["r"] == pytest.approx(robust, rel=0.15)
    assert np.ptp(squares.profile("r").interval) == pytest.approx(2 * 2.05 * robust, rel=0.15)
    assert squares.bootstrap(500).samples["r"].std() == pytest.approx(robust, rel=0.2)

    outlier = table(np.exp(2 + 0.3 * TS + 5 * (np.arange(len(TS)) == 20)))
    median = jc.fit(growth, outlier, "r", loss=lambda mean, y: jnp.abs(jnp.log(mean / y)))
    assert median.params["r"] == pytest.approx(0.3, rel=1e-5)


def test_bad_requests_name_their_cause(lynx_fit):
    with pytest.raises(jc.InputError, match="starts at time 1900"):
        lynx_fit.predict([0, 1])
    with pytest.raises(jc.InputError, match="Did you mean 'alpha'"):
        lynx_fit.profile("alfa")
    with pytest.raises(jc.InputError, match="between 0 and 1"):
        lynx_fit.intervals(95)
