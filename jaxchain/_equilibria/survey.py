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
    """Arrays of shape (rows, species), but for `defined`."""

    low: np.ndarray
    high: np.ndarray
    needs: np.ndarray  # the species, as bits, of which one must be present; -1 if it can live alone
    defined: np.ndarray  # for each row, whether the rates were finite anywhere


class _Scan(NamedTuple):
    decade: Any
    level: Any
    first: Any
    previous: Any
    low: Any
    high: Any
    rose: Any
    defined: Any


@dataclasses.dataclass(frozen=True)
class _AxisScan(Program):
    def start(self, row: Any, shared: Model) -> _Scan:
        zeros = jnp.zeros_like(row["base"])
        return _Scan(0.0, _LOWEST, zeros, zeros, jnp.inf, 0.0, zeros > 0, False)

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
        defined = state.defined | jnp.isfinite(rates).all()
        following = _Scan(state.decade + 1, 10 * state.level, first, rates, low, high, rose, defined)
        return following, state.decade >= _DECADES

    def finish(self, state: _Scan, row: Any, shared: Model) -> dict[str, Any]:
        return {
            **{name: getattr(state, name) for name in ("low", "high", "rose", "defined")},
            "declines": state.first < 0,
        }


def survey(rows: Rows) -> Survey:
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
    low, high = span(alone, initial, initial)
    together = scan(np.sqrt(low * high))
    low, high = span(alone, *span(together, initial, initial))

    food = (alone["rose"] | together["rose"]).transpose(0, 2, 1) & ~own
    starves = alone["declines"][:, own] & ~alone["rose"][:, own] & rows.log
    defined = (alone["defined"] | together["defined"]).any(axis=1)
    return Survey(low, high, np.where(starves, as_bits(food), -1), defined)
