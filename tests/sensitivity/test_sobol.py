import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxchain as jc
from jaxchain._sensitivity.sobol import estimate, pick_and_freeze

pytestmark = pytest.mark.quick


def ishigami(a, b, c):
    return jnp.sin(a) + 7 * jnp.sin(b) ** 2 + 0.1 * c**4 * jnp.sin(a)


_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
VARIANCE = _PARTS.sum()
FIRST = np.array([_PARTS[0], _PARTS[1], 0]) / VARIANCE
TOTAL = np.array([_PARTS[0] + _PARTS[2], _PARTS[1], _PARTS[2]]) / VARIANCE


@jc.model(species={"x": 20.0}, params={"a": 0.0, "b": 0.0, "c": 0.0})
def drifting(t, u, p):
    return ishigami(p.a, p.b, p.c) + 0 * u


@jc.model(species={"x": 1.0}, params={"r": 0.0, "s": 0.0, "q": 0.0}, per_capita=True)
def growing(t, u, p):
    return p.r + p.s + p.q * u


def test_indices_match_the_closed_form_of_ishigami():
    result = jc.sobol(drifting, dict.fromkeys("abc", (-np.pi, np.pi)), 1, samples=16_000).sel(species="x")
    assert result.attrs["samples_used"] == 16_384
    assert (result["mean"].item(), result["variance"].item()) == pytest.approx((23.5, VARIANCE), rel=2e-3)
    for kind, exact in (("first_order", FIRST), ("total", TOTAL)):
        np.testing.assert_allclose(result[kind], exact, atol=0.005)
        assert (result[f"{kind}_low"] < exact).all() and (exact < result[f"{kind}_high"]).all()


def test_intervals_cover_at_their_level_for_independent_samples():
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (400, 2, 1024, 3))
    designs = np.stack([pick_and_freeze(a, b) for a, b in points])
    values = np.asarray(ishigami(*designs.T)).transpose(1, 0, 2)
    for (_, low, high), exact in zip(estimate(values, 0.95), (FIRST, TOTAL), strict=True):
        coverage = ((low < exact[:, None]) & (exact[:, None] < high)).mean(axis=1)
        assert coverage.min() > 0.91 and coverage.max() < 0.99


def test_logarithms_distributions_and_times():
    # ln x = (r + s) t, with variances 1/3 and 1.
    ranges = {"r": (-1, 1), "s": stats.norm(0, 1)}
    result = jc.sobol(growing, ranges, 2, ts=[0, 1, 2], log=True).sel(species="x")
    assert result["total"].dims == ("time", "parameter")
    assert result["total"][0].isnull().all()
    np.testing.assert_allclose(result["first_order"][1:], [[0.25, 0.75]] * 2, atol=0.005)


def test_units_do_not_matter():
    ranges = {"r": (-1, 1), "s": (0, 1)}
    plain, tiny = (jc.sobol(growing.with_initial(x=x), ranges, 1, samples=256) for x in (1, 1e-200))
    np.testing.assert_allclose(tiny["total_high"], plain["total_high"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:sweep:jaxchain.JaxchainWarning")
@pytest.mark.filterwarnings("ignore:.*a few runs:jaxchain.JaxchainWarning")
def test_failed_runs_never_count():
    # x = 1 / (1 - q t) blows up before t = 1 where q > 1.
    with pytest.warns(jc.JaxchainWarning, match="were left out"):
        result = jc.sobol(growing, {"q": (-200, 2), "s": (0, 1e-3)}, 1, log=True)
    assert result.attrs["samples_failed"] == pytest.approx(2 * 4096 / 202, abs=3)
    np.testing.assert_allclose(result["total"].sel(species="x"), [1, 0], atol=0.02)
    with pytest.raises(jc.JaxchainError, match=r"too many.*blew up"):
        jc.sobol(growing, {"q": (0, 2), "s": (0, 1e-3)}, 1, log=True, samples=64)


def test_an_outcome_that_does_not_vary_has_no_indices():
    with pytest.warns(jc.JaxchainWarning, match="for x varies no more"):
        result = jc.sobol(jc.models.rosenzweig_macarthur, {"K": (1.5, 2), "r": (1, 2)}, 2000, samples=256)
    assert result["total"].sel(species="x").isnull().all()
    assert result["total"].sel(species="y").notnull().all()


def test_a_variance_that_rests_on_outliers_warns():
    with pytest.warns(jc.JaxchainWarning, match="a few runs"):
        jc.sobol(growing, {"r": (-1, 1), "s": (0, 1)}, 100, samples=256)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({}, {}, "ranges must map"),
        ({"R": (0, 1)}, {}, "Did you mean 'r'"),
        ({"r": (1, 0)}, {}, "lo < hi"),
        ({"x": (-1, 1)}, {}, "cannot be negative"),
        ({"r": (0, 1)}, {"samples": 8}, "at least 64"),
        ({"r": (0, 1)}, {"samples": 1e13}, "memory"),
        ({"r": (0, 1)}, {"confidence": 95}, "between 0 and 1"),
        ({"r": (0, 1)}, {"of": "mean"}, "no outcome named"),
        ({"r": (0, 1)}, {"of": "average", "ts": [1]}, "Leave out ts"),
    ],
)
def test_bad_arguments_are_named(ranges, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sobol(growing, ranges, 1, **options)
