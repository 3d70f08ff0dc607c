"""One step of a model's Ito equation, and the path between two steps.

In log coordinates environmental noise is additive, and the step is diffrax's ShARK: strong order 1.5, weak
order 2. Noise that is not additive acts for half a step before and after it.
"""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import ABSENT, coordinate_rates, from_coordinates, log_mask, to_coordinates
from .._core.model import Model
from .._core.noise import CORRELATION
from .randomness import fold, normal_pairs, uniforms

_SHARK: Any = diffrax.ShARK().tableau
_EXP_ERROR = 1e-9
_ENVIRONMENT, _DEMOGRAPHY, _DEMOGRAPHY_ZERO = 0, 1, 2  # streams of one step's key


class Diffusion:
    """The noise of a model with one row's values."""

    def __init__(self, model: Model) -> None:
        noise = model._definition.noise
        assert noise is not None
        self.model, self.noise, self.log = model, noise, log_mask(model)
        self.environmental = self._by_species({s: model.params[f"{s}_noise"] for s in noise.environmental})
        self.demographic = self._by_species({s: model.params[f"{s}_demographic"] for s in noise.demographic})

    def _by_species(self, values: dict[str, Any]) -> jax.Array:
        return jnp.stack([jnp.asarray(values.get(species, 0.0)) for species in self.model.species])

    @functools.cached_property
    def mixing(self) -> jax.Array:
        """The matrix, as (species, source), that turns independent Wiener increments into s dW."""
        names = self.noise.environmental
        factor = jnp.eye(len(names))
        if self.noise.correlated:
            given = jnp.asarray(self.model.params[CORRELATION])
            factor = _cholesky(given if given.ndim else jnp.where(np.eye(len(names), dtype=bool), 1.0, given))
        placed = np.array([[species == name for name in names] for species in self.model.species], float)
        return self.environmental[:, None] * (placed @ factor)

    def drift(self, t: Any, v: jax.Array) -> jax.Array:
        rates = coordinate_rates(self.model, v, t, error=_EXP_ERROR)
        return rates - jnp.where(self.log, self.environmental**2 / 2, 0)

    def pace(self, t: Any, v: jax.Array) -> jax.Array:
        """The fastest rate at which the state can change its course, whatever the units of abundance."""
        rates, linear = jax.linearize(lambda t, v: coordinate_rates(self.model, v, t), t, v)
        jacobian = jax.vmap(linear, (None, 0))(jnp.zeros_like(t), jnp.eye(len(v)))
        present = self.log & (v > ABSENT / 2)
        # A rare species feels no brake, so its own growth must limit the step; less so its decline.
        own = jnp.where(present, 0.25 * rates**2 * jnp.where(rates > 0, 1, 0.25), 0)
        forcing = jnp.where(present, jnp.abs(linear(jnp.ones_like(t), jnp.zeros_like(v))), 0)
        return jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum() + (own + forcing + self.environmental**4).max())

    def step(self, t: Any, h: Any, v: jax.Array, key: jax.Array, inside: Any) -> jax.Array:
        """The coordinates at t + h. `inside` keeps a time off the model's jumps."""
        first, second = normal_pairs(fold(key, _ENVIRONMENT), len(self.noise.environmental))
        increment, area = self.mixing @ first * jnp.sqrt(h), self.mixing @ second * jnp.sqrt(h * (1 / 12))
        # The increment and the space-time area together fix the increments of two independent halves.
        halves = increment / 2 + np.sqrt(3) * area, increment / 2 - np.sqrt(3) * area
        v = self._split_noise(v, h / 2, halves[0], fold(key, 3))
        v = self.additive_step(
            t, h, v, jnp.where(self.log, increment, 0), jnp.where(self.log, area, 0), inside
        )
        return self._split_noise(v, h / 2, halves[1], fold(key, 4))

    def additive_step(
        self, t: Any, h: Any, v: jax.Array, increment: jax.Array, area: jax.Array, inside: Any
    ) -> jax.Array:
        slopes: list[jax.Array] = []
        for i, (fraction, weights) in enumerate(zip((0, *_SHARK.c), ((), *_SHARK.a), strict=True)):
            shift = float(_SHARK.coeffs_w.a[i]) * increment + float(_SHARK.coeffs_hh.a[i]) * area
            stage = v + shift + h * sum(float(w) * slope for w, slope in zip(weights, slopes, strict=True))
            slopes.append(self.drift(inside(t + float(fraction) * h), stage))
        return (
            v + increment + h * sum(float(w) * slope for w, slope in zip(_SHARK.b_sol, slopes, strict=True))
        )

    def _split_noise(self, v: jax.Array, h: Any, increment: jax.Array, key: jax.Array) -> jax.Array:
        if not self.log.all():
            v = jnp.where(self.log, v, v * jnp.exp(increment - self.environmental**2 * (h / 2)))
        if not self.noise.demographic:
            return v
        u, count = from_coordinates(self.model, v), len(v)
        normal, chance = (
            normal_pairs(fold(key, _DEMOGRAPHY), count)[0],
            uniforms(fold(key, _DEMOGRAPHY_ZERO), count),
        )
        born = _births_and_deaths(jnp.maximum(u, 0), self.demographic**2 * h, normal, chance)
        return jnp.where(self.demographic > 0, to_coordinates(self.model, born), v)

    def variance(self, v: jax.Array, h: Any) -> jax.Array:
        """Of each coordinate's increment over a time h."""
        u = from_coordinates(self.model, v)
        spread = self.environmental**2 * h * jnp.where(self.log, 1, v**2)
        if not self.noise.demographic:
            return spread
        # Near 0 a logarithm's demographic variance has no bound, but the step has dealt with that already.
        own = self.demographic**2 * h
        return spread + jnp.where(
            self.log, jnp.where(own < u, own / jnp.where(own < u, u, 1), own > 0), own * u
        )

    def bridge(self, start: jax.Array, end: jax.Array, h: Any, fraction: Any, key: jax.Array) -> jax.Array:
        """A draw of the path at a fraction of a step whose ends are known."""
        normal = normal_pairs(key, len(start))[0]
        if self.noise.correlated:
            shared = self.mixing @ normal[: len(self.noise.environmental)]
            only_shared = (self.environmental > 0) & (self.demographic == 0)
            normal = jnp.where(
                only_shared,
                shared / jnp.where(only_shared, self.environmental, 1),
                normal_pairs(key, len(start))[1],
            )
        spread = _root(self.variance(start, h) * fraction * (1 - fraction))
        return self._allowed(start + fraction * (end - start) + spread * normal)

    def extremes(
        self, start: jax.Array, end: jax.Array, h: Any, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Draws of the lowest and highest values between two points, each from its law for a Brownian bridge."""
        chances, gap = uniforms(key, 2 * len(start)).reshape(2, -1), jnp.abs(end - start)
        beyond = (jnp.sqrt(gap**2 - 2 * (self.variance(start, h))[None, :] * jnp.log(chances)) - gap) / 2
        return self._allowed(jnp.minimum(start, end) - beyond[0]), jnp.maximum(start, end) + beyond[1]

    def _allowed(self, v: jax.Array) -> jax.Array:
        return jnp.where(self.log | np.array(self.model._definition.structure.signed), v, jnp.maximum(v, 0))


def _root(x: jax.Array) -> jax.Array:
    """sqrt, with a finite derivative at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _cholesky(matrix: jax.Array) -> jax.Array:
    """Unlike LAPACK's, it runs on both engines and takes a correlation of 1. An impossible one gives NaN."""
    columns = []
    for i in range(len(matrix)):
        pivot = matrix[i, i]
        scale = jnp.where(pivot > 1e-12, 1 / jnp.sqrt(jnp.where(pivot > 1e-12, pivot, 1)), 0)
        column = jnp.where(np.arange(len(matrix)) >= i, matrix[:, i], 0) * jnp.where(
            pivot < -1e-9, jnp.nan, scale
        )
        matrix = matrix - column[:, None] * column[None, :]
        columns.append(column)
    return jnp.stack(columns, axis=1)


def _births_and_deaths(u: jax.Array, variance: jax.Array, normal: jax.Array, chance: jax.Array) -> jax.Array:
    """A draw with mean u and variance `variance * u` that is never negative, and can be exactly 0.

    This is Andersen's quadratic-exponential scheme: a squared normal while u is large, else an atom at 0
    with an exponential tail.
    """
    large = variance < 1.5 * u
    half_ratio = jnp.where(large, variance / jnp.where(large, 2 * u, 1), 0.5)
    kept = jnp.sqrt(1 - half_ratio)
    squared = u * (jnp.sqrt(kept) + _root(half_ratio / (1 + kept)) * normal) ** 2
    tail_mean = (u + variance) / 2
    survival = u / jnp.where(tail_mean > 0, tail_mean, 1)
    survives = chance < survival
    return jnp.where(large, squared, tail_mean * jnp.log(jnp.where(survives, survival, chance) / chance))
