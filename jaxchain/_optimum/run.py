"""The integral of an objective over a run, and its derivative in one direction for each row.

The derivative has its own equations, ds/dt = (df/dv) s + (df/dc) dc, under the same error control as the run
(Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section I.14). A gradient is then one
batch of rows, and what is compiled does not grow with the number of pieces.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import coordinate_rates, from_coordinates, to_coordinates
from .._core.model import Model, initial_state
from .._core.outputs import output_value, outputs_read_time
from .._core.values import assign
from .._engines.program import Record
from .._integrators.dense_output import Segment
from .._integrators.problem import Context, Problem, Start, Update, state_scale

_MOMENT = 1e-9  # of the run: longer than the error in the time of a switch, and too short to matter


class Schedule(NamedTuple):
    """What all rows share: the ends of the pieces, the free values on each, and the size of the integral."""

    times: Any
    values: Any
    size: Any


class Variation(NamedTuple):
    """One row: on `piece` (on all, if it is -1) the values move by `shift`, and are varied in `direction`."""

    piece: Any
    shift: Any
    direction: Any


class _Memory(NamedTuple):
    piece: Any
    lowest: Any  # of each drain on this piece, and below it the derivative of that


@dataclasses.dataclass(frozen=True)
class Payoff(Problem):
    """y holds the coordinates, the integral and the free values, and then the derivative of each.

    `drains` are the variables that could be taken below 0. Their lowest values on each piece are recorded.
    """

    output: str
    names: tuple[str, ...]
    drains: tuple[int, ...]

    @property
    def long_steps(self) -> bool:
        return not self.drains

    def reads_time(self, context: Context) -> bool:
        return super().reads_time(context) or outputs_read_time(context.model)

    def _model(self, context: Context, values: jax.Array) -> Model:
        return assign(context.model, {name: values[i] for i, name in enumerate(self.names)})

    def model_at(self, y: jax.Array, context: Context) -> Model:
        return self._model(context, y[len(context.model.species) + 1 :])

    def _on_piece(self, piece: Any, context: Context) -> jax.Array:
        """The free values and their direction, in two rows."""
        row, table = context.row, jnp.asarray(context.shared.values)
        varied = (row.piece == piece) | (row.piece < 0)
        own = table[jnp.minimum(piece, len(table) - 1)]
        return jnp.stack([own + jnp.where(varied, row.shift, 0), jnp.where(varied, row.direction, 0)])

    def _drained(self, y: jax.Array) -> jax.Array:
        return y.reshape(2, -1)[:, np.array(self.drains, int)]

    def begin(self, context: Context) -> Start:
        def first(values: jax.Array) -> jax.Array:
            model = self._model(context, values)
            return jnp.concatenate([to_coordinates(model, initial_state(model)), jnp.zeros(1), values])

        values, direction = self._on_piece(0, context)
        y = jnp.concatenate(jax.jvp(first, (values,), (direction,)))
        return Start(context.shared.times[0], y, _Memory(0, jnp.full_like(self._drained(y), jnp.inf)))

    def horizon(self, context: Context) -> Any:
        return context.shared.times[-1]

    def next_stop(self, memory: _Memory, context: Context) -> Any:
        times = jnp.asarray(context.shared.times)
        return times[jnp.minimum(memory.piece + 1, len(times) - 1)]

    def rates(self, t: jax.Array, y: jax.Array, memory: _Memory, context: Context) -> jax.Array:
        count = len(context.model.species)

        def plain(half: jax.Array) -> jax.Array:
            model, v = self._model(context, half[count + 1 :]), half[:count]
            # Below 0 a drain falls on at its rate at 0, which tells the optimiser by how much it overshot.
            v = jnp.where(np.isin(np.arange(count), self.drains) & (v < 0), 0, v)
            gain = output_value(model, self.output, t, from_coordinates(model, v))
            return jnp.concatenate([coordinate_rates(model, v, t), gain[None], jnp.zeros(len(self.names))])

        half, tangent = y.reshape(2, -1)
        return jnp.concatenate(jax.jvp(plain, (half,), (tangent,)))

    def scale(self, y0: jax.Array, y1: jax.Array, h: jax.Array, context: Context) -> jax.Array:
        count, sizes = len(context.model.species), jnp.maximum(jnp.abs(y0), jnp.abs(y1)).reshape(2, -1)
        integral = sizes[0, count] + context.shared.size
        own = jnp.concatenate(
            [state_scale(context, y0[:count], y1[:count]), integral[None], jnp.ones(len(self.names))]
        )
        # A direction is as long as its value is large, so a derivative has the units of what it is of.
        return jnp.concatenate([own, own + sizes[1]])

    def pulse(self, apply_pulse: Any, y: jax.Array, context: Context) -> jax.Array:
        count = len(context.model.species)

        def plain(half: jax.Array) -> jax.Array:
            model = self._model(context, half[count + 1 :])
            return jnp.concatenate([apply_pulse(model, half[:count]), half[count:]])

        half, tangent = y.reshape(2, -1)
        return jnp.concatenate(jax.jvp(plain, (half,), (tangent,)))

    def cross(self, crossing: Any, y: jax.Array, context: Context) -> jax.Array:
        count, times = len(context.model.species), context.shared.times

        def gained(half: jax.Array) -> jax.Array:
            model = self._model(context, half[count + 1 :])
            objective = functools.partial(output_value, model, self.output)
            return crossing.in_integral(model, half[:count], objective, _MOMENT * (times[-1] - times[0]))

        half, tangent = y.reshape(2, -1)
        return (
            self.pulse(crossing, y, context)
            .at[len(half) + count]
            .add(jax.jvp(gained, (half,), (tangent,))[1])
        )

    def after_step(self, segment: Segment, y: jax.Array, memory: _Memory, context: Context) -> Update:
        count, ended, piece = len(context.model.species), segment.arrived, memory.piece + segment.arrived
        here = self._drained(y)
        lowest = jnp.where(here[:1] < memory.lowest[:1], here, memory.lowest)
        record = Record(ended, memory.piece, lowest.ravel()) if self.drains else None
        y = jnp.hstack([y.reshape(2, -1)[:, : count + 1], self._on_piece(piece, context)]).ravel()
        done = piece >= len(context.shared.values)
        return Update(_Memory(piece, jnp.where(ended, jnp.inf, lowest)), done, y, None, ended, record)

    def results(self, t: jax.Array, y: jax.Array, memory: _Memory, context: Context) -> dict[str, Any]:
        count, halves = len(context.model.species), y.reshape(2, -1)
        final = from_coordinates(self._model(context, halves[0, count + 1 :]), y[:count])
        return {"value": halves[0, count], "slope": halves[1, count], "final": final}
