"""Successive local maxima of one variable, or its values at multiples of a period."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._engines.problem import Context, Problem, Start, Update
from ..._engines.program import Record
from ..._engines.segment import Segment
from .watch import beat_time, first_beat

# A maximum must stand this many times rtol above the lows on both sides, which the solver's jitter does not.
_PROMINENCE = 100


class Passage(NamedTuple):
    """A row's data for `Peaks`."""

    t0: Any
    v: Any
    span: Any
    variable: Any
    size: Any  # the unit of that variable, unless it is a logarithm
    period: Any


class Limits(NamedTuple):
    points: Any
    steps: Any


class _Memory(NamedTuple):
    steps: Any
    found: Any
    beat: Any
    rising: Any
    extreme: Any  # the highest value since it began to rise, or the lowest since it began to fall


@dataclasses.dataclass(frozen=True)
class Peaks(Problem):
    """Each record is one coordinate. The shared data is a `Limits`."""

    stroboscopic: bool

    @property
    def dense(self) -> bool:
        return not self.stroboscopic

    def begin(self, context: Context) -> Start:
        row = context.row
        return Start(
            row.t0, row.v, _Memory(0.0, 0, first_beat(row.t0, row.period), False, row.v[row.variable])
        )

    def horizon(self, context: Context) -> Any:
        return context.row.t0 + context.row.span

    def next_stop(self, memory: _Memory, context: Context) -> Any:
        return jnp.minimum(self.horizon(context), beat_time(memory.beat, context.row.period))

    def after_step(self, segment: Segment, y: jax.Array, memory: _Memory, context: Context) -> Update:
        row, value = context.row, y[context.row.variable]
        on_beat = segment.t1 >= beat_time(memory.beat, row.period)
        memory = memory._replace(steps=memory.steps + 1, beat=memory.beat + on_beat)
        if self.stroboscopic:
            record = Record(on_beat, memory.found, value[None])
        else:
            memory, record = _follow_swings(segment[row.variable], value, memory, context)
        memory = memory._replace(found=memory.found + record.wanted)
        spent = (memory.steps >= context.shared.steps) | (segment.t1 >= self.horizon(context))
        return Update(memory, spent | (memory.found >= context.shared.points), record=record)

    def results(self, t: jax.Array, y: jax.Array, memory: _Memory, context: Context) -> dict[str, Any]:
        return {"last": y[context.row.variable]}


def _follow_swings(
    path: Segment, value: jax.Array, memory: _Memory, context: Context
) -> tuple[_Memory, Record]:
    least = _PROMINENCE * context.rtol * context.row.size
    top, bottom = jnp.maximum(path.highest(), value), jnp.minimum(path.lowest(), value)
    top = jnp.where(memory.rising, jnp.maximum(memory.extreme, top), top)
    bottom = jnp.where(memory.rising, bottom, jnp.minimum(memory.extreme, bottom))
    # A pulse can end a rise within the step in which it began.
    rose = memory.rising | (jnp.maximum(path.y1, value) > jnp.minimum(memory.extreme, path.lowest()) + least)
    top = jnp.where(memory.rising, top, jnp.maximum(path.y1, value))
    peaked = rose & (value < top - least)
    rising = rose & ~peaked
    extreme = jnp.where(rising, top, jnp.where(peaked, value, bottom))
    return memory._replace(rising=rising, extreme=extreme), Record(peaked, memory.found, top[None])
