"""Trajectories together with their derivatives, integrated under one error control.

Differentiating a solver's steps is not enough: at an equilibrium they grow long, because nothing moves, and
the derivatives come out wrong.

Each derivative s = du/dp therefore has its own equation, ds/dt = (df/du) s + df/dp (Hairer, Norsett and
Wanner, Solving Ordinary Differential Equations I, section I.14).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._core.coordinates import ABSENT, from_coordinates, growth, is_absent, is_present, log_mask
from .._core.model import Model, initial_state
from .dense_output import Segment
from .path import Path, PathMemory
from .problem import Context, Start, state_scale

# Derivatives are kept to rtol of themselves, down to this change of the state per relative change of a value.
_SMALLEST_ELASTICITY = 1e-2


def _is_logarithm(model: Model, v: jax.Array) -> jax.Array:
    """A tangent is d(ln u) for these variables, and du for the rest, absent species among them."""
    return log_mask(model) & is_present(v)


def abundance_tangent(model: Model, v: jax.Array, tangent: jax.Array) -> jax.Array:
    return jnp.where(_is_logarithm(model, v), from_coordinates(model, v), 1) * tangent


@dataclasses.dataclass(frozen=True)
class TangentPath(Path):
    """A `Path` whose y holds the coordinates, then a tangent for each direction.

    `directions` lists pairs of a parameter or species and a flat index into its value.
    """

    directions: tuple[tuple[str, int], ...] = ()

    def split(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coordinates, and the tangents as (direction, variable)."""
        rows = y.reshape(len(self.directions) + 1, -1)
        return rows[0], rows[1:]

    def _nudges(self, model: Model) -> Model:
        """A unit change of the model for each direction, stacked."""

        def stack(path: Any, leaf: Any) -> jax.Array:
            places = jnp.array([index if name == path[0].key else -1 for name, index in self.directions])
            units = places[:, None] == jnp.arange(jnp.size(leaf))[None, :]
            return units.astype(jnp.result_type(leaf)).reshape(-1, *jnp.shape(leaf))

        return jax.tree_util.tree_map_with_path(stack, model)

    def begin(self, context: Context) -> Start:
        model, (t, v, memory) = context.model, super().begin(context)
        u = initial_state(model)
        changes = jax.vmap(initial_state)(self._nudges(model))
        tangents = changes / jnp.where(_is_logarithm(model, v), u, 1)[None, :]
        if self.extinction:  # a start near 0 is below the floor too
            tangents = jnp.where((is_absent(v) & jnp.isfinite(context.shared.floor))[None, :], 0, tangents)
        return Start(t, jnp.concatenate([v, tangents.ravel()]), memory)

    def rates(self, t: jax.Array, y: jax.Array, memory: PathMemory, context: Context) -> jax.Array:
        model, (v, tangents) = context.model, self.split(y)
        u = from_coordinates(model, v)
        rates, linear = jax.linearize(lambda model, u: growth(model, u, t), model, u)

        def tangent_rate(nudge: Model, tangent: jax.Array) -> jax.Array:
            change = linear(nudge, abundance_tangent(model, v, tangent))
            return jnp.where(log_mask(model) & ~_is_logarithm(model, v), rates * tangent, change)

        return jnp.concatenate([rates, jax.vmap(tangent_rate)(self._nudges(model), tangents).ravel()])

    def scale(self, y0: jax.Array, y1: jax.Array, h: jax.Array, context: Context) -> jax.Array:
        (v0, before), (v1, after) = self.split(y0), self.split(y1)
        scale, values = state_scale(context, v0, v1), {**context.model._params, **context.model.initial}
        sizes = jnp.abs(jnp.stack([jnp.ravel(values[name])[index] for name, index in self.directions]))
        floor = (_SMALLEST_ELASTICITY / jnp.where(sizes > 0, sizes, 1))[:, None] * scale[None, :]
        return jnp.concatenate([scale, (jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor).ravel()])

    def pulse(self, apply_pulse: Any, y: jax.Array, context: Context) -> jax.Array:
        model, (v, tangents) = context.model, self.split(y)
        new, linear = jax.linearize(apply_pulse, model, v)
        after = jax.vmap(linear)(self._nudges(model), tangents)
        # Where a species is absent before or after, its tangent has to pass through abundances.
        plain = jax.linearize(
            lambda model, u: apply_pulse(model, u, in_abundances=True), model, from_coordinates(model, v)
        )[1]
        changes = jax.vmap(lambda nudge, row: plain(nudge, abundance_tangent(model, v, row)))(
            self._nudges(model), tangents
        )
        changes /= jnp.where(_is_logarithm(model, new), from_coordinates(model, new), 1)[None, :]
        underflowed = _is_logarithm(model, new) & (new < -600)
        return jnp.concatenate([new, jnp.where(underflowed[None, :], after, changes).ravel()])

    def remove(self, dying: jax.Array, segment: Segment, y: jax.Array, context: Context) -> jax.Array:
        """The moment of an extinction moves with the parameters, and the others' rates change at it."""
        model, (v, tangents) = context.model, self.split(y)
        remaining = jnp.where(dying, ABSENT, v)
        before, after = (growth(model, from_coordinates(model, x), segment.t1) for x in (v, remaining))
        crossed = (dying & (before < 0) & (v > context.shared.floor - 20 * context.rtol))[None, :]
        delay = jnp.where(crossed, -tangents / jnp.where(crossed, before[None, :], 1), 0).sum(axis=1)
        moved = jnp.where(dying[None, :], 0, tangents + delay[:, None] * (before - after)[None, :])
        return jnp.concatenate([remaining, moved.ravel()])
