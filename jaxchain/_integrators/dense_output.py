"""One step of a trajectory, as a continuous curve."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Segment:
    """The step from `(t0, y0)` to `(t1, y1)`. A fraction of it runs from 0 to 1.

    Attributes:
        slope0, slope1: dy/dt at its ends.
        powers: y - y0 as a quartic in the fraction: the coefficients of its powers 1 to 4. They meet the
            tolerance only for a problem that is `dense`.
        arrived: Whether it ends exactly at the problem's `next_stop`.
    """

    t0: jax.Array
    t1: jax.Array
    y0: jax.Array
    y1: jax.Array
    slope0: jax.Array
    slope1: jax.Array
    powers: tuple[jax.Array, ...]
    arrived: jax.Array

    def __getitem__(self, index: Any) -> "Segment":
        """The same step, for some components of y."""
        arrays = (array[index] for array in (self.y0, self.y1, self.slope0, self.slope1))
        y0, y1, slope0, slope1 = arrays
        powers = tuple(power[index] for power in self.powers)
        return Segment(self.t0, self.t1, y0, y1, slope0, slope1, powers, self.arrived)

    def at(self, fraction: Any) -> jax.Array:
        """y at a fraction of the step: one for all components, or one for each."""
        a, b, c, d = self.powers
        return self.y0 + fraction * (a + fraction * (b + fraction * (c + fraction * d)))

    def until(self, fraction: Any, h: Any) -> "Segment":
        """The first part of a step of length `h`."""
        whole = fraction >= 1
        return Segment(
            self.t0,
            jnp.where(whole, self.t1, jnp.minimum(self.t0 + fraction * h, self.t1)),
            self.y0,
            jnp.where(whole, self.y1, self.at(fraction)),
            self.slope0,
            jnp.where(whole, self.slope1, self.derivative(fraction) * (1 / jnp.where(whole, 1, h))),
            tuple(power * fraction**i for i, power in enumerate(self.powers, 1)),
            self.arrived & whole,
        )

    def derivative(self, fraction: Any) -> jax.Array:
        """Of y by the fraction."""
        a, b, c, d = self.powers
        return a + fraction * (2 * b + fraction * (3 * c + fraction * (4 * d)))

    @functools.cached_property
    def turning_points(self) -> tuple[jax.Array, jax.Array]:
        """For each component, the fractions at its inner minimum and maximum; harmless if it has none."""
        a, b, c, d = self.powers
        # The nearest cubic gives a start in closed form, and a Newton step on the quartic mends it.
        size = 1 / (jnp.abs(a) + jnp.abs(b) + jnp.abs(c) + jnp.finfo(a.dtype).tiny)
        constant, linear, square = a * size, (b - d) * size, 3 * (c + 2 * d) * size
        root = jnp.sqrt(jnp.maximum(linear * linear - square * constant, 0))
        large = -(linear + jnp.where(linear < 0, -root, root))
        first, second = large / square, constant / large

        def mend(fraction: jax.Array) -> jax.Array:
            fraction = _inside(fraction, 1)
            curvature = 2 * b + fraction * (6 * c + fraction * (12 * d))
            return _inside(fraction - self.derivative(fraction) / curvature, 1)

        return mend(jnp.where(linear < 0, first, second)), mend(jnp.where(linear < 0, second, first))

    def lowest(self) -> jax.Array:
        return jnp.minimum(jnp.minimum(self.y0, self.y1), self.at(self.turning_points[0]))

    def highest(self) -> jax.Array:
        return jnp.maximum(jnp.maximum(self.y0, self.y1), self.at(self.turning_points[1]))

    def crossing(self, level: Any, before: Any = 1.0) -> jax.Array:
        """The fraction at which each component meets `level`, given that it is past it at `before`."""
        fraction = _inside(before * (level - self.y0) / (self.at(before) - self.y0), before)
        for _ in range(3):
            fraction = _inside(fraction - (self.at(fraction) - level) / self.derivative(fraction), before)
        return fraction


def _inside(fraction: jax.Array, end: Any) -> jax.Array:
    """Clip to [0, end]. NaN becomes 0."""
    return jnp.where(fraction > 0, jnp.where(fraction < end, fraction, end), 0)
