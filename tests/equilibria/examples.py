"""Models in plain form, as a user would write them. They are shared, so that each compiles once."""

import jax.numpy as jnp

import jaxchain as jc


@jc.model(species={"x": 0.5}, params={"a": 0.3, "h": 0.0})
def allee(t, u, p):
    return u * ((1 - u) * (u - p.a) - p.h)


@jc.model(species={"x": 1.0, "y": 0.5}, params={"r": 1.0, "K": 2.0, "a": 1.0, "h": 1.0, "e": 0.5, "d": 0.25})
def predator_prey(t, u, p):
    x, y = u
    eaten = p.a * x * y / (1 + p.a * p.h * x)
    return p.r * x * (1 - x / p.K) - eaten, p.e * eaten - p.d * y


@jc.model(species={"x": 0.5, "y": 0.2}, params={"a": 1.0, "b": 1.0})
def competition(t, u, p):
    x, y = u
    return x * (1 - x - p.a * y), y * (1 - p.b * x - y)


@jc.model(species={"s": 1.0, "x": 0.1}, params={"supply": 1.0})
def chemostat(t, u, p):
    s, x = u
    uptake = 2 * s / (0.5 + s)
    return p.supply - s - uptake * x, x * (uptake - 1)


@jc.model(species={"young": 1.0, "adult": 1.0}, params={"b": 3.0})
def stages(t, u, p):
    young, adult = u
    return p.b * adult - 2 * young, young - adult - adult**2


@jc.model(species={"x": 1.0, "y": 1.0, "z": 1.0}, params={"rho": 28.0})
def lorenz(t, u, p):
    x, y, z = u
    return 10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z


@jc.model(species={"x": 0.5}, params={"h": 0.0})
def harvest(t, u, p):
    return u * (1 - u) - p.h


@jc.model(species={"x": 1.0}, params={"r": 0.5, "K": 10.0})
def budworm(t, u, p):
    return p.r * u * (1 - u / p.K) - u**2 / (1 + u**2)


@jc.model(species={"x": 0.5, "y": 0.2}, params={"a": 0.8, "d": 0.5})
def ratio_dependent(t, u, p):
    x, y = u
    eaten = x * y / (x + y)
    return x * (1 - x) - p.a * eaten, eaten - p.d * y


@jc.model(species={"x": 0.5})
def forced(t, u, p):
    return u * (1 + 0.5 * jnp.sin(t) - u)
