"""Models that several files share, so that each is compiled once."""

import jax.numpy as jnp
import pytest

import jaxchain as jc


@pytest.fixture(scope="session")
def lorenz():
    @jc.model(species={"x": 1.0, "y": 1.0, "z": 1.0}, params={"r": 28.0})
    def lorenz(t, u, p):
        x, y, z = u
        return 10 * (y - x), x * (p.r - z) - y, x * y - 8 / 3 * z

    return lorenz


@pytest.fixture(scope="session")
def chemostat():
    @jc.model(species={"s": 0.0, "x": 0.1}, params={"m": 2.0, "supply": 1.0, "dilution": 1.0})
    def chemostat(t, u, p):
        s, x = u
        uptake = p.m * s / (0.5 * p.supply + s)
        return p.dilution * (p.supply - s) - uptake * x, x * (uptake - p.dilution)

    return chemostat


@pytest.fixture(scope="session")
def may_leonard():
    @jc.model(species={"x": 0.5, "y": 0.3, "z": 0.1}, params={"a": 0.8, "b": 1.1})
    def may_leonard(t, u, p):
        return u * (1 - u - p.a * jnp.roll(u, -1) - p.b * jnp.roll(u, -2))

    return may_leonard


@pytest.fixture(scope="session")
def seasonal_logistic():
    @jc.model(species={"x": 0.5}, params={"r": 1.0, "swing": 0.5, "omega": 1.0})
    def seasonal_logistic(t, u, p):
        return u * (p.r + p.swing * jnp.sin(p.omega * t) - u)

    return seasonal_logistic


@pytest.fixture(scope="session")
def harvested():
    @jc.model(species={"x": 0.5}, params={})
    def logistic(t, u, p):
        return u * (1 - u)

    return logistic.with_pulses(every=1.0, harvest={"x": 0.3})


@pytest.fixture(scope="session")
def power_law():
    @jc.model(species={"x": 1.0}, params={"linear": -1.0, "square": 0.0})
    def power_law(t, u, p):
        return p.linear * u + p.square * u**2

    return power_law


@pytest.fixture(scope="session")
def seasonal_predation():
    return jc.models.rosenzweig_macarthur.with_params(K=4).with_forcing(r=jc.seasonal(0.5, period=13.5))
