"""A first look at a model: the abundances at which each species matters, and who feeds whom.

Each species in turn is raised through 72 decades, first alone and then among the others. The search for
equilibria starts where rates changed, so it needs no guess and does not depend on the units.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import growth
from .._core.model import Model, assign
from .._engines.program import Program
from .rows import TRACE, Rows, as_bits

# Not a power of ten, at which a rate could be exactly 0.
_LOWEST = 1.1e-36
_DECADES = 72


class Survey(NamedTuple):
    """Arrays of shape (rows, species)."""

    low: np.ndarray
    high: np.ndarray
    needs: np.ndarray  # the species, as bits, of which one must be present; -1 if it can live alone


class _Scan(NamedTuple):
    decade: Any
    level: Any
    first: Any
    previous: Any
    low: Any
    high: Any
    rose: Any


@dataclasses.dataclass(frozen=True)
class _AxisScan(Program):
    def start(self, row: Any, shared: Model) -> _Scan:
        zeros = jnp.zeros_like(row["base"])
        return _Scan(0.0, _LOWEST, zeros, zeros, jnp.inf, 0.0, zeros > 0)

    def step(self, state: _Scan, row: Any, shared: Model) -> tuple[_Scan, jax.Array]:
        rates = growth(assign(shared, row["values"]), jnp.where(row["axis"], state.level, row["base"]))
        first = jnp.where(state.decade == 0, rates, state.first)
        previous = jnp.where(state.decade == 0, rates, state.previous)
        half = 0.5 * jnp.abs(first)
        departed = (jnp.abs(previous - first) <= half) & (jnp.abs(rates - first) > half)
        crossed = ((previous < 0) & (rates > 0)) | ((previous > 0) & (rates < 0))
        # A rate that departs at once is a pure power of this abundance, and has no scale.
        event = jnp.any(departed | crossed) & (state.decade > 2)
        low = jnp.where(event, jnp.minimum(state.low, 0.1 * state.level), state.low)
        rose = state.rose | ~(rates - previous <= 1e-9 * jnp.abs(previous))
        high = jnp.where(event, state.level, state.high)
        following = _Scan(state.decade + 1, 10 * state.level, first, rates, low, high, rose)
        return following, state.decade >= _DECADES

    def finish(self, state: _Scan, row: Any, shared: Model) -> dict[str, Any]:
        return {"low": state.low, "high": state.high, "rose": state.rose, "declines": state.first < 0}


def survey(rows: Rows) -> Survey:
    species = len(rows.model.species)
    owner = np.repeat(np.arange(rows.count), species)
    own = np.eye(species, dtype=bool)
    axis = np.tile(own, (rows.count, 1))

    def scan(base: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        found = rows.run(_AxisScan(), owner, base=base[owner], axis=axis)
        found = {name: v.reshape(rows.count, species, *v.shape[1:]) for name, v in found.items()}
        known = high > 0
        ends = np.where(known, low, found["low"]), np.where(known, high, found["high"])
        return *ends, found["rose"], found["declines"]

    def or_initial(scale: np.ndarray, high: np.ndarray) -> np.ndarray:
        initial = np.abs(np.array(list(rows.model.initial.values()), float))
        return np.where(high > 0, scale, np.where(initial > 0, initial, 1))

    nothing = np.zeros((rows.count, species))
    low, high, rose_alone, declines = scan(nothing + TRACE, nothing, nothing)
    middle = np.sqrt(or_initial(low, high) * or_initial(high, high))
    low, high, rose_together, _ = scan(middle, low, high)

    food = (rose_alone | rose_together).transpose(0, 2, 1) & ~own
    starves = declines[:, own] & ~rose_alone[:, own] & rows.log
    return Survey(or_initial(low, high), or_initial(high, high), np.where(starves, as_bits(food), -1))
