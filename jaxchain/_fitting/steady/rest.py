"""The equilibrium of one community, as a row program: what it predicts, and the derivatives of that.

Newton's method solves G(u, p) = 0 from the observed abundances, where G is the per-capita rate of each
species that is present. By the implicit function theorem, du/dp = -(dG/du)^-1 dG/dp.

Far from the right parameters a community may have no equilibrium, and the loss no value. So a row may be
eased: the observed species then stay where they were seen, and the prediction is where one more step would
take them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.coordinates import TRACE, growth, log_mask
from ..._core.linearisation import total_levels
from ..._core.model import Model
from ..._core.status import Status
from ..._core.values import assign
from ..._engines.linear import solve
from ..._engines.program import Program
from ..inference.study import LOG_OF_NOTHING, Source, reading

_MOST_STEPS, _MOST_PINNED_STEPS = 80, 20
_SETTLED = 1e-9  # a relative step; the prediction takes one more, which squares it
_LARGEST_FACTOR = 10.0  # by which one step may change an abundance
_NOTHING = 1e-6  # of a variable's typical size: what its change is measured against once it is near 0
_MOST_UNROLLED = 16  # a larger system is left to LAPACK, and so to XLA


class Row(NamedTuple):
    free: Any  # the free values, as a vector
    conditions: dict[str, Any]
    present: Any
    guess: Any
    seen: Any
    easing: Any  # 0 for none. Else the least share of an observation that counts in full as a logarithm.


class State(NamedTuple):
    u: jax.Array
    steps: jax.Array
    settled: jax.Array
    pinned: jax.Array  # whether the observed species still stay where they were seen


@dataclasses.dataclass(frozen=True)
class Rest(Program):
    """Its shared data is the model. Only with `derivatives` do its "readings" have a column for each free
    value."""

    names: tuple[str, ...]
    sources: tuple[Source, ...]
    logarithmic: bool
    derivatives: bool

    def _model(self, row: Row, model: Model, free: jax.Array) -> Model:
        return assign(model, {**row.conditions, **{name: free[i] for i, name in enumerate(self.names)}})

    def start(self, row: Row, shared: Model) -> State:
        pinned = (row.easing > 0) | (row.present & ~row.seen).any()
        return State(jnp.where(row.present, row.guess, 0.0), jnp.zeros(()), jnp.asarray(False), pinned)

    def step(self, state: State, row: Row, shared: Model) -> tuple[State, jax.Array]:
        equations, u = _Equations.at(self._model(row, shared, row.free), state.u, row), state.u
        change = jnp.where(state.pinned & row.seen, 0, -_solve(equations.jacobian, equations.value))
        grouped, signed = _grouped(shared), np.array(shared._definition.structure.either_sign)
        size = jnp.abs(u) + jnp.where(grouped, 0, _NOTHING * (jnp.abs(row.guess) + signed))
        settled = jnp.all(~equations.moving | (jnp.abs(change) <= _SETTLED * size))
        # What has an inflow may rest at 0, so it may fall faster.
        least = u / np.where(grouped, _LARGEST_FACTOR, _LARGEST_FACTOR**3)
        moved = jnp.clip(u + change, least, _LARGEST_FACTOR * jnp.maximum(u, row.guess))
        u, steps = jnp.where(equations.moving, jnp.where(signed, u + change, moved), u), state.steps + 1
        # The species that were not counted find their places first, since their guesses may be far off.
        pinned, settled = state.pinned & ~settled & (steps < _MOST_PINNED_STEPS), settled & ~state.pinned
        done = jnp.where(row.easing > 0, ~pinned, settled | (steps >= _MOST_STEPS))
        return State(u, steps, settled, pinned), done

    def finish(self, state: State, row: Row, shared: Model) -> dict[str, Any]:
        u, equations = state.u, _Equations.at(self._model(row, shared, row.free), state.u, row)
        inverse = _solve(equations.jacobian, np.eye(len(u)))
        step = -inverse @ equations.value
        counted = jnp.where(np.array(shared._definition.structure.counter), jnp.nan, u)

        def predicted(free: jax.Array) -> jax.Array:
            model = self._model(row, shared, free)
            value, slope = jax.jvp(lambda x: _gaps(model, x, row, equations.weight), (u,), (step,))
            change = jnp.where(equations.moving, step - inverse @ (value + slope), 0)

            def read(x: jax.Array) -> jax.Array:
                return jnp.stack(
                    [reading(model, source, 0.0, x, logarithmic=False) for source in self.sources]
                )

            here, further = jax.jvp(read, (counted,), (change,))
            return _eased_logarithm(here, further, row.easing) if self.logarithmic else here + further

        readings = predicted(row.free)[:, None]
        status = jnp.where(state.settled | (row.easing > 0), Status.OK.value, Status.MAX_STEPS.value)
        results = {"status": status.astype(jnp.int8), "steps": state.steps}
        if self.derivatives:
            return results | {
                "readings": jnp.concatenate([readings, jax.jacfwd(predicted)(row.free)], axis=1)
            }
        per_capita = equations.moving & _grouped(shared)
        return results | {
            "readings": readings,
            "jacobian": jnp.where(per_capita, u, 1)[:, None] * equations.jacobian,
        }


class _Equations(NamedTuple):
    value: jax.Array
    jacobian: jax.Array  # with -1 on the diagonal for a variable that is held
    moving: jax.Array
    weight: jax.Array  # of a total's gap in each equation

    @classmethod
    def at(cls, model: Model, u: jax.Array, row: Row) -> "_Equations":
        moving, weight = _moving(model, row), jnp.zeros_like(u)
        both = moving[:, None] & moving[None, :]
        if model._definition.structure.totals:
            plain = jnp.where(both, jax.jacfwd(_gaps, 1)(model, u, row, weight), 0)
            weight = jnp.abs(plain) @ jnp.abs(u)
            # Where nothing but traces of absent species move a variable, the total alone must fix it.
            weight = jnp.where(weight > TRACE**0.5, weight, 1)
        jacobian = jnp.where(both, jax.jacfwd(_gaps, 1)(model, u, row, weight), -np.eye(len(u)))
        return cls(_gaps(model, u, row, weight), jacobian, moving, weight)


def _grouped(model: Model) -> np.ndarray:
    """The variables whose 0 is another equilibrium, from which Newton's method must be kept."""
    return model._definition.structure.membership.any(axis=0) | log_mask(model)


def _moving(model: Model, row: Row) -> jax.Array:
    return row.present & ~np.array(model._definition.structure.counter)


def _gaps(model: Model, u: jax.Array, row: Row, weight: jax.Array) -> jax.Array:
    """G. A conserved total makes the rates dependent, so adding its gap to them fixes it and loses
    nothing."""
    near = jnp.where(row.present, u, TRACE)
    rates = growth(model, near) / jnp.where(_grouped(model) & ~log_mask(model), near, 1)
    if model._definition.structure.totals:
        weights, levels = total_levels(model)
        sizes = (
            jax.lax.stop_gradient(jnp.abs(weights) @ jnp.abs(row.guess) * jnp.abs(weights).max(axis=1))
            + TRACE
        )
        rates = rates + weight * (((levels - weights @ near) / sizes) @ weights)
    return jnp.where(_moving(model, row), rates, 0)


def _solve(matrix: jax.Array, right: Any) -> jax.Array:
    return (solve if len(matrix) <= _MOST_UNROLLED else jnp.linalg.solve)(matrix, jnp.asarray(right))


def _eased_logarithm(here: jax.Array, further: jax.Array, easing: jax.Array) -> jax.Array:
    """ln(here + further), which goes on as a straight line below the share `easing` of `here`."""
    positive = here > 0
    base = jnp.where(positive, here, 1)
    share, least = 1 + further / base, jnp.maximum(easing, _SETTLED)
    bent = jnp.where(
        share >= least, jnp.log(jnp.where(share >= least, share, 1)), jnp.log(least) + share / least - 1
    )
    return jnp.where(positive, jnp.log(base) + bent, jnp.where(here <= 0, LOG_OF_NOTHING, jnp.nan))
