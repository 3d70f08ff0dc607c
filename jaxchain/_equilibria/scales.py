"""A first look at a model: the abundances at which each species matters, and who feeds whom.

Each species in turn is raised through 72 decades, first alone and then among the others. The search for
equilibria starts where rates changed, so it needs no guess and does not depend on the units.
"""

import dataclasses
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import TRACE, growth
from .._core.model import Model
from .._core.values import assign
from .._engines.model_batch import ModelBatch, as_bits
from .._engines.program import Program
from .levels import Level, levels
from .rounding import ROUNDOFF, growth_rounding_error

# Not a power of ten, at which a rate could be exactly 0.
_LOWEST = 1.1e-36
_DECADES = 72
# The share by which a rate must change. It is not round, lest a saturating response level off right there.
_NOTABLE = 0.4717
# Under these operations the trace of an absent species can come within the decades that are scanned.
_FRACTIONAL = re.compile(r"= (pow|r?sqrt|cbrt|log)\b")
_SUSPECT = 1e15  # from about here a high power, too, can lift the trace into them
_OTHER_TRACE = 1e35 * TRACE


class Scales(NamedTuple):
    """Arrays of shape (rows, species), but for the last two."""

    low: np.ndarray
    high: np.ndarray
    needs: np.ndarray  # the species, as bits, of which one must be present; -1 if it can live alone
    defined: np.ndarray  # for each row, whether the rates were finite anywhere
    level: Level | None  # of the totals

    def take(self, which: np.ndarray) -> "Scales":
        level = self.level and self.level.take(which)
        return Scales(self.low[which], self.high[which], self.needs[which], self.defined[which], level)


class _Scan(NamedTuple):
    decade: Any
    level: Any
    first: Any
    rounding_error: Any  # the rounding error of `first`
    previous: Any
    low: Any
    high: Any
    rose: Any
    defined: Any
    power: Any = None  # in a model with drains: the factor by which each rate changed over the first decade


@dataclasses.dataclass(frozen=True)
class _AxisScan(Program):
    def start(self, row: Any, shared: Model) -> _Scan:
        model, u = assign(shared, row["values"]), jnp.where(row["axis"], _LOWEST, row["base"])
        first, rounding_error = growth(model, u), growth_rounding_error(model, u)
        return _Scan(
            1.0, 10 * _LOWEST, first, rounding_error, first, jnp.inf, 0.0, np.zeros(len(u), bool), False
        )._replace(power=np.zeros(len(u)) if any(shared._definition.structure.drain) else None)

    def step(self, state: _Scan, row: Any, shared: Model) -> tuple[_Scan, jax.Array]:
        rates = growth(assign(shared, row["values"]), jnp.where(row["axis"], state.level, row["base"]))
        first, rounding_error, previous = state.first, state.rounding_error, state.previous
        # Where terms cancel to 0, a change counts against their size.
        notable = jnp.where(
            jnp.abs(first) > 8 * rounding_error, _NOTABLE * jnp.abs(first), 0.1 / ROUNDOFF * rounding_error
        )
        departed = (jnp.abs(previous - first) <= notable) & (jnp.abs(rates - first) > notable)
        crossed = ((previous < -rounding_error) & (rates > rounding_error)) | (
            (previous > rounding_error) & (rates < -rounding_error)
        )
        power = state.power
        if power is not None:
            # A drain's per-capita loss starts out huge, with a rounding error to match, and falls as a
            # power. Its scale is where that power ends.
            ratio = rates / previous
            power = jnp.where(state.decade == 1, jnp.where(ratio < 0.9, ratio, 0), power)
            bends = (power > 0) & ~(jnp.abs(ratio - power) <= _NOTABLE * power)
            crossed = jnp.where(jnp.abs(first) > 8 * rounding_error, previous * rates < 0, crossed)
            departed, power = departed | bends, jnp.where(bends, 0, power)
        # A rate that departs at once is a pure power of this abundance, and has no scale.
        event = jnp.any(departed | crossed) & (state.decade > 2)
        following = state._replace(
            decade=state.decade + 1,
            level=10 * state.level,
            previous=rates,
            power=power,
            low=jnp.where(event, jnp.minimum(state.low, 0.1 * state.level), state.low),
            high=jnp.where(event, state.level, state.high),
            rose=state.rose | ~(rates - previous <= 1e-9 * jnp.abs(previous)),
            defined=state.defined | jnp.isfinite(rates).all(),
        )
        return following, state.decade >= _DECADES

    def finish(self, state: _Scan, row: Any, shared: Model) -> dict[str, Any]:
        kept = {name: getattr(state, name) for name in ("low", "high", "rose", "defined")}
        # A rate that is a multiple of the others' traces is 0.
        return {**kept, "declines": state.first < -state.rounding_error - TRACE**0.6}


def _shared_ends(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The range less any end that moves with the trace.

    Under a response x^1.4, a trace of prey feels 1e40 predators. That is no scale of the model.
    """
    low, high = (one[end] == other[end] for end in ("low", "high"))
    return {
        "low": np.where(low, one["low"], 0.1 * one["high"]),
        "high": np.select([high, low & (one["high"] > 0)], [one["high"], 10 * one["low"]], 0),
    }


def find_scales(rows: ModelBatch) -> Scales:
    species = len(rows.model.species)
    owner = np.repeat(np.arange(rows.count), species)
    own = np.eye(species, dtype=bool)
    axis = np.tile(own, (rows.count, 1))

    def scan(base: np.ndarray) -> dict[str, np.ndarray]:
        found = rows.run(_AxisScan(), owner, base=base[owner], axis=axis)
        return {
            name: values.reshape(rows.count, species, *values.shape[1:]) for name, values in found.items()
        }

    def span(found: dict[str, np.ndarray], *otherwise: np.ndarray) -> list[np.ndarray]:
        return [
            np.where(found["high"] > 0, found[end], otherwise[i]) for i, end in enumerate(("low", "high"))
        ]

    # The initial abundances count only for a species that never changes any rate.
    initial = np.abs(np.array(list(rows.model.initial.values()), float))
    initial = np.where(initial > 0, initial, 1)
    alone = scan(np.full((rows.count, species), TRACE))
    if (alone["high"] > _SUSPECT).any() or _FRACTIONAL.search(str(rows.model._definition.trace.jaxpr)):
        alone |= _shared_ends(alone, scan(np.full((rows.count, species), _OTHER_TRACE)))
    low, high = span(alone, initial, initial)
    together = scan(np.sqrt(low * high))
    low, high = span(alone, *span(together, initial, initial))
    if (level := levels(rows)) is not None:
        # A total may lie all in one variable, and a linear model has no other scale.
        with np.errstate(all="ignore"):
            whole = np.abs(level.values[:, :, None] / level.weights)
        known = np.isfinite(whole) & (whole > 0)
        low = np.minimum(low, 0.1 * whole.min(axis=1, where=known, initial=np.inf))
        high = np.maximum(high, whole.max(axis=1, where=known, initial=0))

    food = (alone["rose"] | together["rose"]).transpose(0, 2, 1) & ~own
    starves = alone["declines"][:, own] & ~alone["rose"][:, own] & rows.log
    defined = (alone["defined"] | together["defined"]).any(axis=1)
    return Scales(low, high, np.where(starves, as_bits(food), -1), defined, level)
