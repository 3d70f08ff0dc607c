"""Evidence that trajectories can leave every bounded set of abundances, so that the index theorem fails."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import growth
from .._core.model import Model, assign
from .._engines.program import Program
from .linearise import evaluate
from .rows import TRACE, Rows, irrational_steps
from .survey import Survey

_PROBES = 96
_ADJUSTMENTS = 24


class _Probe(NamedTuple):
    number: Any
    adjustments: Any
    cube: Any
    u: Any
    found: Any


@dataclasses.dataclass(frozen=True)
class _Escape(Program):
    def start(self, row: Any, shared: Model) -> _Probe:
        cube = np.full(len(shared.species), 0.5)
        return _Probe(0.0, 0.0, cube, _community(0.0, cube, row), False)

    def step(self, state: _Probe, row: Any, shared: Model) -> tuple[_Probe, jax.Array]:
        declines = (state.u > TRACE) & ~(growth(assign(shared, row["values"]), state.u) >= 0)
        found = ~jnp.any(declines) & jnp.any(state.u > 1e5 * row["high"])
        # Thinning out what declines, by less each time, homes in on a narrow cone of mutual growth.
        thinned = jnp.where(declines, state.u * jnp.exp(-4 * jnp.exp(-0.3 * state.adjustments)), state.u)
        cube = state.cube + irrational_steps(len(state.u))
        cube = cube - jnp.floor(cube)
        spent = state.adjustments >= _ADJUSTMENTS
        following = _Probe(
            jnp.where(spent, state.number + 1, state.number),
            jnp.where(spent, 0, state.adjustments + 1),
            jnp.where(spent, cube, state.cube),
            jnp.where(spent, _community(state.number + 1, cube, row), thinned),
            found,
        )
        return following, found | (following.number >= len(cube) + _PROBES)

    def finish(self, state: _Probe, row: Any, shared: Model) -> dict[str, Any]:
        return {"found": state.found}


def _community(number: Any, cube: Any, row: Any) -> Any:
    """First each species alone, then all, then mixtures of absent, ordinary and huge ones."""
    species, huge = np.arange(float(len(cube))), 1e13 * row["high"]
    ordinary = row["high"] * jnp.exp(-24 * (cube - 0.3))
    mixture = jnp.where(cube < 0.3, TRACE, jnp.where(cube < 0.6, ordinary, huge))
    return jnp.where(
        number > len(cube), mixture, jnp.where((species == number) | (number == len(cube)), huge, TRACE)
    )


def grows_without_bound(rows: Rows, scales: Survey, which: np.ndarray) -> np.ndarray:
    """Whether a huge community exists in which no species declines. Without one, the theorem holds."""
    return rows.run(_Escape(), which, high=scales.high[which])["found"]


def turns_negative(rows: Rows, scales: Survey, which: np.ndarray) -> np.ndarray:
    """Whether a variable still falls at 0, as under a fixed harvest that is 0 in the model's defaults."""
    falls = np.zeros(len(which), bool)
    for variable in np.flatnonzero(~rows.log):
        others = np.arange(len(rows.log)) != variable
        for found in evaluate(rows, which, *(others * level[which] for level in (scales.low, scales.high))):
            falls |= found["growth"][:, variable] < 0
    return falls
