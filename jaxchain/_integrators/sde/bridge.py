"""A noisy path between two known points: its values, its extremes, and when it first meets a level.

Given its ends a and b, a Brownian path of variance s^2 h falls to a level c below both with probability
exp(-2 (a - c) (b - c) / (s^2 h)) (Glasserman, Monte Carlo Methods in Financial Engineering, 2004, section
6.4).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.coordinates import from_coordinates, is_absent, to_coordinates
from .diffusion import Diffusion, root
from .randomness import normal_pairs, stream, uniforms


class Bridge:
    """A Brownian bridge over a time `h`, in a scale on which the noise is nearly the same everywhere.

    That is sqrt(u) for a species with demographic noise, and its coordinate otherwise. Arguments and results
    are coordinates.
    """

    def __init__(self, diffusion: Diffusion, start: jax.Array, end: jax.Array, h: Any) -> None:
        self.diffusion, self.start, self.end, self.h = diffusion, start, end, h
        self.counted = diffusion.demographic > 0
        self.first, self.last = self._scaled(start), self._scaled(end)
        middle = (self.first + self.last) / 2
        self.gain = jnp.where(self.counted, middle / 2, jnp.where(diffusion.log, 1, middle))
        self.demographic = jnp.where(self.counted & (middle > 0), diffusion.demographic / 2, 0)
        self.variance = ((self.gain * diffusion.environmental) ** 2 + self.demographic**2) * h

    def _scaled(self, v: jax.Array) -> jax.Array:
        return jnp.where(self.counted, root(from_coordinates(self.diffusion.model, v)), v)

    def _unscaled(self, z: jax.Array) -> jax.Array:
        v = jnp.where(self.counted, to_coordinates(self.diffusion.model, jnp.where(self.counted, z**2, 1)), z)
        signed = np.array(self.diffusion.model._definition.structure.signed)
        positive = ~self.diffusion.log & ~signed & (self.start >= 0) & (self.end >= 0)
        return jnp.where(positive, jnp.maximum(v, 0), v)

    def at(self, fraction: Any, key: jax.Array) -> jax.Array:
        """A draw of the path at a fraction of the way."""
        shared, own = normal_pairs(stream(key, "bridge"), len(self.start))
        mixing = self.diffusion.mixing
        noise = self.gain * (mixing @ shared[: mixing.shape[1]]) + self.demographic * own
        noise = jnp.where(self.diffusion.log & is_absent(self.start), 0, noise)
        straight = self.first + fraction * (self.last - self.first)
        drawn = self._unscaled(straight + root(self.h * fraction * (1 - fraction)) * noise)
        return jnp.where(fraction > 0, drawn, self.start)

    def extremes(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Draws of the lowest and the highest value, each from its own law."""
        low, high = uniforms(stream(key, "extremes"), 2 * len(self.start)).reshape(2, -1)
        # A count that ends above 0 was never at 0 on the way.
        dying = jnp.exp(-2 * self.first * self.last / jnp.where(self.variance > 0, self.variance, 1))
        low = jnp.where(self.counted, low + dying * (1 - low), low)
        gap = jnp.abs(self.last - self.first)
        below, above = ((jnp.sqrt(gap**2 - 2 * self.variance * jnp.log(p)) - gap) / 2 for p in (low, high))
        lowest = self._unscaled(jnp.minimum(self.first, self.last) - below)
        highest = self._unscaled(jnp.maximum(self.first, self.last) + above)
        return jnp.minimum(lowest, self.end), jnp.maximum(highest, self.end)

    def passage(self, level: jax.Array, key: jax.Array) -> jax.Array:
        """A draw of the fraction of the way at which a path that does fall to `level` first meets it.

        The odds of that fraction are inverse Gaussian, and are drawn as Michael, Schucany and Haas do.
        """
        before, after = self.first - self._scaled(level), jnp.abs(self.last - self._scaled(level))
        product = before * after
        spread = self.variance * normal_pairs(stream(key, "passage"), len(level))[0] ** 2 / 2
        total = product + spread + jnp.sqrt(spread * (spread + 2 * product))
        early = uniforms(stream(key, "passage side"), len(level)) * (total + product) <= total
        fraction = jnp.where(early, before**2 / (before**2 + total), total / (total + after**2))
        return jnp.where(before > 0, fraction, 0)
