"""The successive peaks of a species or an output along a trajectory, or its values once a period."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.coordinates import from_coordinates, log_mask
from .._engines.program import Record
from .._integrators import output_extremes
from .._integrators.dense_output import Segment
from .._integrators.moments import output_scale
from .._integrators.path import Plan
from .._integrators.problem import Context, Start, Update
from .._integrators.reductions import and_outputs
from .flow import LongRun, any_of
from .poincare import first_strobe, strobe_time

# A peak must stand this many times rtol above the lows on both sides, which the solver's jitter does not.
PROMINENCE = 100


class Swing(NamedTuple):
    rising: Any
    extreme: Any  # the highest value since it began to rise, or the lowest since it began to fall


def follow_swing(
    swing: Swing, low: Any, high: Any, end: Any, value: Any, least: Any
) -> tuple[Swing, jax.Array, jax.Array]:
    """The swing after a step, whether a peak is now behind it, and that peak's height.

    The step ran between `low` and `high` to `end`, and a pulse may then have moved it to `value`.
    """
    # A pulse can end a rise within the step in which it began.
    rose = swing.rising | (jnp.maximum(end, value) > jnp.minimum(swing.extreme, low) + least)
    top = jnp.maximum(jnp.where(swing.rising, jnp.maximum(swing.extreme, high), end), value)
    bottom = jnp.minimum(jnp.minimum(swing.extreme, low), value)
    peaked = rose & (value < top - least)
    rising = rose & ~peaked
    return Swing(rising, jnp.where(rising, top, jnp.where(peaked, value, bottom))), peaked, top


def with_plan(context: Context) -> Context:
    """For the helpers of a plain run, which read the row's times from a `Plan`."""
    t0 = context.row.t0
    return context._replace(shared=Plan(t0, t0 + context.row.span, t0, None, None))


class Passage(NamedTuple):
    """A row's data for `Peaks`."""

    t0: Any
    v: Any
    span: Any
    quantity: Any  # its place among the variables and then the outputs
    sign: Any  # -1 turns minima into peaks
    size: Any  # `Frame.size`
    period: Any


class Limits(NamedTuple):
    points: Any
    steps: Any


class _Memory(NamedTuple):
    steps: Any
    found: Any
    strobe: Any
    swing: Swing


@dataclasses.dataclass(frozen=True)
class Peaks(LongRun):
    """Each record is one coordinate or output. The shared data is a `Limits`."""

    stroboscopic: bool
    outputs: bool  # whether any row follows an output

    @property
    def dense(self) -> bool:
        return not self.stroboscopic

    def _value(self, t: Any, v: jax.Array, context: Context) -> jax.Array:
        return (and_outputs(context.model, t, v) if self.outputs else v)[context.row.quantity]

    def begin(self, context: Context) -> Start:
        row = context.row
        swing = Swing(False, row.sign * self._value(row.t0, row.v, context))
        return Start(row.t0, row.v, _Memory(0.0, 0, first_strobe(row.t0, row.period), swing))

    def horizon(self, context: Context) -> Any:
        return context.row.t0 + context.row.span

    def next_stop(self, memory: _Memory, context: Context) -> Any:
        return jnp.minimum(self.horizon(context), strobe_time(memory.strobe, context.row.period))

    def shorten(self, segment: Segment, memory: _Memory, context: Context) -> Any:
        if self.stroboscopic or not self.outputs:
            return None
        return jnp.where(output_extremes.within_step(segment, with_plan(context)).unresolved, 0.5, 1)

    def after_step(self, segment: Segment, y: jax.Array, memory: _Memory, context: Context) -> Update:
        y, ran_out = self.run_out(segment, y, context)
        row, value = context.row, self._value(segment.t1, y, context)
        wanted = segment.t1 >= strobe_time(memory.strobe, row.period)
        memory = memory._replace(steps=memory.steps + 1, strobe=memory.strobe + wanted)
        if not self.stroboscopic:
            swing, wanted, top = self._follow(segment, value, memory.swing, context)
            memory, value = memory._replace(swing=swing), row.sign * top
        record = Record(wanted, memory.found, value[None])
        memory = memory._replace(found=memory.found + wanted)
        spent = (memory.steps >= context.shared.steps) | (segment.t1 >= self.horizon(context))
        done = spent | (memory.found >= context.shared.points)
        return Update(memory, done, y, restart=any_of(ran_out), record=record)

    def _follow(self, segment: Segment, value: Any, swing: Swing, context: Context) -> tuple[Swing, Any, Any]:
        row, model = context.row, context.model
        if self.outputs:
            u, outputs = (
                from_coordinates(model, segment.y1),
                output_extremes.within_step(segment, with_plan(context)),
            )
            doubt = output_scale(model, segment.t1, u, jnp.where(log_mask(model), u, row.size))
            low, high, size = (
                jnp.concatenate(parts)[row.quantity]
                for parts in (
                    (segment.lowest(), outputs.lowest),
                    (segment.highest(), outputs.highest),
                    (row.size, doubt + jnp.abs(outputs.highest)),
                )
            )
        else:
            path = segment[row.quantity]
            low, high, size = path.lowest(), path.highest(), row.size[row.quantity]
        low, high = jnp.where(row.sign > 0, low, -high), jnp.where(row.sign > 0, high, -low)
        end = self._value(segment.t1, segment.y1, context)
        return follow_swing(
            swing, low, high, row.sign * end, row.sign * value, PROMINENCE * context.rtol * size
        )

    def results(self, t: jax.Array, y: jax.Array, memory: _Memory, context: Context) -> dict[str, Any]:
        return {"last": self._value(t, y, context)}
