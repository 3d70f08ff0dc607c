"""Ensembles against exact laws. Seeds are fixed, and means must lie within four standard errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxchain as jc

ENGINES = ["simd", "diffrax"]


@jc.model(species={"x": 1.0}, params={"r": 1.0, "c": 1.0})
def logistic(t, u, p):
    return u * (p.r - p.c * u)


@jc.model(species={"x": 0.0}, params={"inflow": 2.0})
def fed(t, u, p):
    return p.inflow - u


WEATHER = logistic.with_noise(environmental=0.5)
GBM = WEATHER.with_params(r=0.3, c=0).with_initial(x=2)
COUNTED = logistic.with_params(r=-0.2, c=0).with_noise(demographic=1.0)


def ensemble(model, t1, replicates, keep="final", **options):
    return jc.sweep(model, None, t1, replicates=replicates, keep=keep, **options)[keep].values.squeeze()


def assert_mean(samples, expected):
    error = np.abs(np.mean(samples, axis=0) - expected)
    assert np.all(error <= 4 * np.std(samples, axis=0) / np.sqrt(len(samples)))


@pytest.mark.parametrize("engine", ENGINES)
def test_geometric_brownian_motion_is_lognormal(engine):
    logs = np.log(ensemble(GBM, 4, 10_000, engine=engine))
    assert stats.kstest(logs, stats.norm(np.log(2) + (0.3 - 0.125) * 4, 0.5 * 2).cdf).pvalue > 0.01


@pytest.mark.parametrize("engine", ENGINES)
def test_the_noisy_logistic_settles_on_its_gamma_law_or_dies_out(engine):
    final = ensemble(WEATHER.with_params(x_noise=1.0), 40, 3000, engine=engine)
    assert_mean(final, 1 - 1 / 2)
    assert stats.kstest(final, stats.gamma(1, scale=1 / 2).cdf).pvalue > 0.01
    final = ensemble(WEATHER.with_params(x_noise=2.0), 150, 50, engine=engine)
    assert final.min() > 0 and final.max() < 1e-25


def test_times_inside_a_step_have_the_covariance_of_brownian_motion():
    ts = np.array([0.1, 0.3, 0.3, 0.9, 1.0, 1.5])
    wiener = (np.log(ensemble(GBM, 2, 40_000, "trajectory", ts=ts, dt=1.0) / 2) - 0.175 * ts) / 0.5
    assert_mean(wiener, 0)
    assert_mean(wiener[:, :, None] * wiener[:, None, :], np.minimum.outer(ts, ts))


def test_extremes_and_average_count_the_path_between_steps():
    level = GBM.with_params(r=0.125)  # ln x has no drift, so each extreme is half normal
    result = jc.sweep(level, None, 4, replicates=20_000, dt=1.0, keep=("minimum", "maximum"))
    for name in ("minimum", "maximum"):
        assert stats.kstest(np.abs(np.log(result[name].values.ravel() / 2)), "halfnorm").pvalue > 0.01
    average = ensemble(level, 4, 20_000, "average", transient=1.01)
    assert_mean(average, 2 * (np.exp(0.5) - np.exp(0.125 * 1.01)) / (0.125 * 2.99))


@pytest.mark.parametrize("engine", ENGINES)
def test_weak_order_is_two(engine):
    """y = 1/x of the noisy logistic obeys a linear equation, so its mean is known."""
    model, exact = (
        WEATHER.with_params(x_noise=0.1).with_initial(x=1.6),
        1 / 0.99 + (1 / 1.6 - 1 / 0.99) / np.e**0.99,
    )
    steps = [1 / 4, 1 / 8, 1 / 16]
    errors = [_mean_with_control(model, dt, engine) - exact for dt in steps]
    assert np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0] == pytest.approx(2, abs=0.25)


def _mean_with_control(model, dt, engine):
    """Far weaker noise follows the same W linearly. Its mean is known, so it cancels sampling error."""
    strong, weak, weaker = (
        1 / ensemble(model.with_params(x_noise=s), 1, 100_000, dt=dt, engine=engine)
        for s in (0.1, 2e-7, 1e-7)
    )
    return np.mean(strong - (weak - weaker) * 1e6)


def test_correlation_holds_at_steps_and_between_them():
    @jc.model(species=dict.fromkeys("wxyz", 1.0), per_capita=True)
    def still(t, u, p):
        return 0 * u

    matrix, sizes = np.array([[1, 0.8, -0.5], [0.8, 1, 0], [-0.5, 0, 1]]), np.array([0.1, 0.3, 0.2])
    model = still.with_noise(environmental=dict(zip("wyz", sizes, strict=True)), correlation=matrix)
    logs = np.log(ensemble(model, 2, 20_000, "trajectory", ts=[0.3, 2.0], dt=1.0))
    assert not logs[..., 1].any()
    for i, t in enumerate([0.3, 2.0]):
        unit = (logs[:, i, [0, 2, 3]] + sizes**2 * t / 2) / (sizes * np.sqrt(t))
        assert_mean(unit[:, :, None] * unit[:, None, :], matrix)


@pytest.mark.parametrize("engine", ENGINES)
def test_demographic_noise_has_the_moments_and_extinctions_of_a_feller_diffusion(engine):
    ts = np.array([0.51, 2.0, 5.0])
    x = ensemble(
        COUNTED.with_initial(x=2), 5, 20_000 if engine == "simd" else 4000, "trajectory", ts=ts, engine=engine
    )
    growth = np.exp(-0.2 * ts)
    assert_mean(x, 2 * growth)
    assert_mean((x - 2 * growth) ** 2, 2 * growth * (growth - 1) / -0.2)
    assert_mean(x[:, 1:] == 0, np.exp(-2 * 2 * -0.2 / (1 - 1 / growth[1:])))
    assert not x[x[:, 1] == 0, 2].any()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_variable_with_inflow_takes_both_kinds_of_noise(engine):
    x = ensemble(fed.with_noise(environmental=0.4, demographic=0.8), 3, 10_000, engine=engine)
    # The equations of 1, E x and E x^2 are closed and linear.
    moments = expm(3 * np.array([[0, 0, 0], [2, -1, 0], [0, 4 + 0.64, 0.16 - 2]]))[:, 0]
    assert x.min() >= 0
    assert_mean(np.stack([x, x**2], axis=1), moments[1:])


def test_seasons_pulses_and_noise_combine():
    model = GBM.with_forcing(r=jc.seasonal(2.0, 0.9)).with_pulses(every=0.5, harvest=0.2)
    logs = np.log(ensemble(model, 3, 20_000) / 2)
    omega = 2 * np.pi / 0.9
    assert_mean(logs, 0.175 * 3 + 0.6 * (1 - np.cos(3 * omega)) / omega + 6 * np.log(0.8))
    assert logs.var() == pytest.approx(0.75, rel=0.04)


def hidden_season(t, u, p):
    """Its rate and that rate's slope are 0 at every whole time."""
    return u * 0.01 * (1 - jnp.cos(2 * np.pi * t))


def seasonal_inflow(t, u, p):
    return 1 + jnp.sin(2 * np.pi * t) - 0.01 * u


def thrifty_consumer(t, u, p):
    return 0.01 - u / (1e-3 + u) * 0.02


def root_response(t, u, p):
    return 3 * (1 - u[0]) - jnp.sqrt(u[1]), u[0] - 2


@pytest.mark.parametrize(
    "plain",
    [
        jc.model(species={"x": 1.0})(hidden_season),
        jc.model(species={"x": 0.0})(seasonal_inflow),
        jc.model(species={"x": 1.0})(thrifty_consumer),
        jc.model(species={"x": 0.1, "y": 0.0}, per_capita=True)(root_response),
        jc.models.rosenzweig_macarthur.scenario("cycle"),
    ],
    ids=lambda model: model.name,
)
def test_default_steps_follow_the_model_when_the_noise_is_faint(plain):
    exact = jc.sweep(plain, {"x": [plain.initial["x"]]}, 128, rtol=1e-9)["final"].values.squeeze()
    np.testing.assert_allclose(ensemble(plain.with_noise(environmental=1e-12), 128, 1), exact, rtol=5e-3)


def test_units_do_not_matter():
    both = logistic.with_noise(environmental=0.3, demographic=0.2)
    size, speed = 1e9, 1e-3
    scaled = both.with_initial(x=size).with_params(
        r=speed, c=speed / size, x_noise=0.3 * speed**0.5, x_demographic=0.2 * (speed * size) ** 0.5
    )
    np.testing.assert_allclose(ensemble(scaled, 7 / speed, 50) / size, ensemble(both, 7, 50), rtol=1e-6)
