"""The problem that a fit integrates: what the model predicts at the observed times, and its derivatives.

A row may be guided by the data. At each observed time, once the prediction is recorded, the observed
species move a share of the way to their observations. With a share of 1, that is multiple shooting from the
data. Errors then cannot pile up from cycle to cycle, so the loss has few local minima.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.coordinates import as_coordinates, from_coordinates, is_present, log_mask
from ..._core.model import Model
from ..._integrators.dense_output import Segment
from ..._integrators.discontinuities import padded_times
from ..._integrators.forward_sensitivity import TangentPath
from ..._integrators.jets import Directions, Values, values_of, with_values
from ..._integrators.path import Path, PathMemory
from ..._integrators.problem import Context, Update
from ..inference.study import LOG_OF_NOTHING, Source, reading


class Timetable(NamedTuple):
    """A `Plan`, and for each species its observed coordinate at each time, or infinity."""

    t0: Any
    t1: Any
    window: Any
    ts: Any
    floor: None
    anchors: tuple[Any, ...]


def timetable(model: Model, times: np.ndarray, u: np.ndarray) -> Timetable:
    """From the first of `times` to the last. `u` is observed, as (time, species), or NaN."""
    usable = np.isfinite(u) & ((u > 0) | model._definition.structure.signed)
    anchors = tuple(padded_times(column) for column in np.where(usable, as_coordinates(model, u), np.inf).T)
    return Timetable(times[0], times[-1], times[0], padded_times(times), None, anchors)


def unguided_timetable(model: Model, times: np.ndarray) -> Timetable:
    """Padded far enough that most sets of times share one compiled program."""
    ts = padded_times(np.concatenate([times, np.full(max(0, 2000 - len(times)), np.inf)]))
    return Timetable(
        times[0], times[-1], times[0], ts, None, (np.full(len(ts), np.inf),) * len(model.species)
    )


@dataclasses.dataclass(frozen=True)
class Shooting(Path):
    """Records each source's prediction, or its logarithm. A row has a pull and a count of times."""

    sources: tuple[Source, ...] = ()
    logarithmic: bool = False

    def read(self, model: Model, v: jax.Array, t: jax.Array) -> jax.Array:
        u, log = from_coordinates(model, v), log_mask(model)

        def one(source: Source) -> jax.Array:
            if isinstance(source, int) and self.logarithmic and log[source]:
                return jnp.where(is_present(v[source]), v[source], LOG_OF_NOTHING)
            return reading(model, source, t, u, logarithmic=self.logarithmic)

        return jnp.stack([one(source) for source in self.sources])

    def to_record(self, y: jax.Array, t: jax.Array, context: Context) -> jax.Array:
        return self.read(context.model, y, t)

    def after_step(self, segment: Segment, y: jax.Array, memory: PathMemory, context: Context) -> Update:
        update, (nudging, count) = super().after_step(segment, y, memory, context), context.row[:2]
        assert update.record is not None
        due, rows = update.record.wanted, y.reshape(-1, len(context.model.species))
        anchor = jnp.stack([jnp.asarray(column)[memory.saved] for column in context.shared.anchors])
        moves = due & (nudging > 0) & (anchor < jnp.inf) & is_present(rows[0])
        share = jnp.where(moves, nudging, 0)
        kept = rows * (1 - share)[None, :]
        guided = jnp.concatenate([kept[0] + share * jnp.where(moves, anchor, 0), kept[1:].ravel()])
        record = update.record._replace(values=self.to_record(y, segment.t1, context))
        done = update.done | (update.memory.saved >= count)
        return Update(update.memory, done, guided, restart=moves.any(), record=record)


@dataclasses.dataclass(frozen=True)
class TangentReadings(Shooting, TangentPath):
    """Records, source by source, the prediction and then its derivative in each direction."""

    def to_record(self, y: jax.Array, t: jax.Array, context: Context) -> jax.Array:
        (v, tangents), (changes,), model = self.split(y), self._changes(context), context.model
        values, linear = jax.linearize(
            lambda now, v: self.read(with_values(model, now), v, t), values_of(model, changes), v
        )
        return jnp.concatenate([values[None, :], jax.vmap(linear)(changes, tangents)]).T.ravel()


@dataclasses.dataclass(frozen=True)
class BlockReadings(TangentReadings):
    """Derivatives in a few of the `choices`, which differ from row to row. `directions` only counts them.

    The code then stays small however many values are free, and one set of values fills many lanes. A row's
    data end with the numbers of its choices and the sizes of their values.
    """

    choices: Directions = ()

    def _changes(self, context: Context) -> list[Values]:
        chosen, changes = context.row[2], {}
        for name, value in values_of(context.model, dict(self.choices)).items():
            numbers = np.full(value.size, -1.0)
            for number, (other, index) in enumerate(self.choices):
                if other == name:
                    numbers[index] = number
            units = jnp.where(numbers[None, :] >= 0, (chosen[:, None] == numbers[None, :]).astype(float), 0)
            changes[name] = units.reshape(-1, *value.shape)
        return [changes]

    def _per_size(self, context: Context) -> jax.Array:
        sizes = jnp.abs(context.row[3])
        return 1 / jnp.where(sizes > 0, sizes, 1)
