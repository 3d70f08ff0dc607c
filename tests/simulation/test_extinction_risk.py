import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import expm

import jaxchain as jc

pytestmark = pytest.mark.quick


@jc.model(species={"x": 1.0}, params={"r": 0.05, "c": 0.0}, per_capita=True)
def logistic(t, u, p):
    return p.r - p.c * u


GBM = logistic.with_noise(environmental=0.4)
COUNTED = logistic.with_noise(demographic=1.0)


def passage_law(t, r, below=0.5, s=0.4):
    drift, depth, spread = r - s**2 / 2, np.log(below), s * np.sqrt(t)
    mirrored = np.exp(2 * drift * depth / s**2) * stats.norm.cdf((depth + drift * t) / spread)
    return stats.norm.cdf((depth - drift * t) / spread) + mirrored


def assert_shares(found, exact, count):
    assert np.all(np.abs(np.squeeze(found) - exact) <= 4 * np.sqrt(exact * (1 - exact) / count) + 1 / count)


@pytest.mark.parametrize(("engine", "dt"), [("simd", None), ("simd", 5.0), ("diffrax", 5.0)])
def test_first_passage_of_geometric_brownian_motion(engine, dt):
    """With dt = 5 there are only two steps, so nearly all depends on what happens between them."""
    rates, ts = np.array([-0.1, 0.08, 0.3]), np.array([0.5, 1, 2.5, 6, 10])
    risk = jc.extinction_risk(
        GBM, {"r": rates}, 10, below=0.5, ts=ts, replicates=50_000, dt=dt, engine=engine
    )
    assert_shares(risk["curve"], passage_law(ts, rates[:, None]), 50_000)
    np.testing.assert_array_equal(risk["probability"], risk["curve"][:, -1])
    times = risk["first_passage"].values[0].ravel()
    assert (
        stats.kstest(passage_law(times[times <= 10], -0.1) / passage_law(10, -0.1), "uniform").pvalue > 0.01
    )
    assert passage_law(risk["median_time"].values[0, 0], -0.1) == pytest.approx(0.5, abs=0.01)
    assert risk["median_time"].values[2, 0] == np.inf


def test_intervals_cover_as_often_as_they_claim():
    risk = jc.extinction_risk(GBM, {"r": np.full(2000, 0.05)}, 10, below=0.5, replicates=200, level=0.9, dt=5)
    exact = passage_law(10, 0.05)
    assert float(((risk["lower"] <= exact) & (exact <= risk["upper"])).mean()) == pytest.approx(0.9, abs=0.03)
    wilson = stats.binomtest(round(200 * risk["probability"].values[0, 0]), 200).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose([risk["lower"].values[0, 0], risk["upper"].values[0, 0]], wilson)


@pytest.mark.parametrize("t1", [10, 300])
def test_true_extinction_under_demographic_noise(t1):
    ts = np.array([0.5, 1, 2, 5, 10])
    risk = jc.extinction_risk(COUNTED, t1=t1, below=0, ts=ts, replicates=20_000)
    assert_shares(risk["curve"], np.exp(-2 * 0.05 / (1 - np.exp(-0.05 * ts))), 20_000)


def test_a_threshold_under_both_kinds_of_noise_matches_the_backward_equation():
    x, dx = np.linspace(2, 42, 401, retstep=True)
    drift, spread = x * (0.5 - 0.05 * x) / (2 * dx), (0.09 * x**2 + x) / (2 * dx**2)
    generator = np.diag(-2 * spread) + np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
    generator[0], generator[-1, -2] = 0, 2 * spread[-1]
    model = logistic.with_params(r=0.5, c=0.05).with_initial(x=5).with_noise(environmental=0.3, demographic=1)
    risk = jc.extinction_risk(model, t1=8, below=2, ts=[2, 8], replicates=50_000)
    early = expm(2 * generator)
    assert_shares(risk["curve"], np.array([early[30, 0], np.linalg.matrix_power(early, 4)[30, 0]]), 50_000)


def test_passages_at_the_start_at_a_pulse_and_without_noise():
    model = GBM.with_params(x_noise=0).with_pulses([3.0], harvest=0.0)
    over = {"x": [0.4, 0, 1, 1, 1], "r": [0, 0, 0, -0.1, 0], "x_harvest": [0, 0, 0.6, 0, 0]}
    risk = jc.extinction_risk(model, over, 10, below=0.5, replicates=2)
    np.testing.assert_allclose(risk["median_time"][:, 0], [0, 0, 3, 10 * np.log(2), np.inf])
    assert risk["probability"].values.ravel().tolist() == [1, 1, 1, 1, 0]


def test_the_paths_are_those_of_sweep_whatever_the_times_of_the_curve(tmp_path):
    model, over = (
        jc.models.rosenzweig_macarthur.with_noise(environmental=0.2),
        jc.grid(K=[2, 3], d=[0.2, 0.3]),
    )
    options = {"replicates": 300, "seed": 5}
    risk = jc.extinction_risk(model, over, 30, below={"y": 0.3, "x": 0.2}, **options)
    lowest = jc.sweep(model, over, 30, keep="minimum", **options)["minimum"]
    np.testing.assert_array_equal(np.isfinite(risk["first_passage"]), lowest <= [0.2, 0.3])
    alone = jc.extinction_risk(
        model, over, 30, below={"y": 0.3}, ts=[7], out=tmp_path / "risk.zarr", **options
    )
    xr.testing.assert_equal(alone["first_passage"], risk["first_passage"].sel(species=["y"]))


def test_a_failed_path_fails_its_row():
    with pytest.warns(jc.JaxchainWarning, match="1 of 2 rows failed"):
        risk = jc.extinction_risk(GBM, {"c": [0.0, -1.0]}, 5, below=0.5, replicates=50, passages=False)
    assert "first_passage" not in risk
    for name in ("probability", "lower", "curve", "median_time"):
        assert not np.isnan(risk[name][0]).any() and np.isnan(risk[name][1]).all()


def test_a_threshold_that_cannot_be_reached_warns():
    with pytest.warns(jc.JaxchainWarning, match="never reaches 0"):
        assert jc.extinction_risk(GBM.with_params(r=-200), t1=5, below=0, replicates=5)["probability"] == 0


def test_no_rows():
    assert jc.extinction_risk(GBM, {"r": []}, 5, below=0.5)["curve"].shape == (0, 51, 1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (logistic, {}, "with_noise"),
        (GBM, {"t1": None}, "t1=100"),
        (GBM, {"below": {}}, "threshold"),
        (GBM, {"below": {"X": 1}}, "Did you mean 'x'"),
        (GBM, {"below": -1}, "negative"),
        (GBM, {"level": 95}, "between 0 and 1"),
        (GBM, {"ts": [20]}, "outside the run"),
        (GBM, {"replicates": 0.5}, "whole number"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.extinction_risk(model, **{"t1": 10, "below": 0.5, **options})
