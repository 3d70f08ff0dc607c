"""Models with switches, shared so that each compiles once."""

import jax.numpy as jnp

import jaxchain as jc


def make(function, species, **params):
    return jc.model(species=species, params=params)(function)


def final(model, t1, **options):
    return jc.simulate(model, t1, ts=[], **options).final


season = make(
    lambda t, u, p: u * (1 - u) - jnp.where(t % 1 > p.opens, p.effort, 0) * u,
    {"x": 0.5},
    opens=11 / 12,
    effort=6.0,
)
treated = make(lambda t, u, p: -jnp.where(t <= p.T, p.k, 0) * u, {"y": 1.0}, T=2.0, k=0.5)
threshold = make(lambda t, u, p: (1 - jnp.where(u > p.c, p.e, 0)) * u, {"x": 0.5}, c=1.0, e=0.8)
held_down = make(lambda t, u, p: 0.1 * u - jnp.where(u > p.c, 0.5, 0) * u, {"N": 150.0}, c=100.0)
sprayed = make(lambda t, u, p: p.r * u, {"x": 0.5}, r=1.0, limit=2.0).with_pulses(
    when=lambda t, u, p: u[0] - p.limit, harvest={"x": 0.5}
)


@jc.model(species={"x": 3.0, "y": 1.0}, params={"e": 0.03, "c": 1.5})
def fished_cycle(t, u, p):
    x, y = u
    eaten = x * y / (1 + x)
    return x * (1 - x / 4) - eaten - jnp.where(x > p.c, p.e, 0) * x, eaten - 0.5 * y
