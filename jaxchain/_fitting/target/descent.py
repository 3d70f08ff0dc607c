"""Gradient descent towards a target, from many starts at once. It only has to come close."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._core.coordinates import log_mask
from ..._engines.program import Program
from ..._engines.run import run_program
from ..._equilibria.hurwitz import LARGEST, hurwitz_conditions
from .equations import Equations, Goal, Space

# The weight of the distance from the model's own values, beside that of the squared relative rates.
_ANCHOR = 1e-3


class _Problem(NamedTuple):
    equations: Equations
    present: Any
    movable: Any
    rate_sizes: Any
    rate_scale: Any
    margin: Any
    stability_weight: Any
    own: Any
    lower: Any
    upper: Any

    def loss(self, z: jax.Array) -> jax.Array:
        z = jnp.where(self.movable, z, jax.lax.stop_gradient(z))
        rates, jacobian = self.equations.rates_and_jacobian(z, self.present)
        shifted = (jacobian + self.margin * np.eye(len(rates))) / self.rate_scale
        excess = _instability(shifted, log_mask(self.equations.model) & ~self.present)
        misfit = jnp.log1p((rates / self.rate_sizes) ** 2).sum()
        penalty = self.stability_weight * jnp.log1p(jnp.maximum(excess, 0) ** 2).sum()
        return misfit + penalty + _ANCHOR * jnp.sum((z - self.own)[: -len(rates)] ** 2)


class _State(NamedTuple):
    z: Any
    optimizer: Any
    best: Any
    lowest: Any
    steps_left: Any


@dataclasses.dataclass(frozen=True)
class _Descent(Program):
    optimizer: optax.GradientTransformation

    def start(self, row: Any, shared: _Problem) -> _State:
        return _State(row["z"], self.optimizer.init(row["z"]), row["z"], jnp.inf, row["steps"])

    def step(self, state: _State, row: Any, shared: _Problem) -> tuple[_State, jax.Array]:
        value, gradient = jax.value_and_grad(shared.loss)(state.z)
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer, state.z, value=value, grad=gradient, value_fn=shared.loss
        )
        z = jnp.where(shared.movable, jnp.clip(state.z + updates, shared.lower, shared.upper), state.z)
        better = value < state.lowest
        best, lowest = jnp.where(better, state.z, state.best), jnp.where(better, value, state.lowest)
        return _State(z, inner, best, lowest, state.steps_left - 1), state.steps_left <= 0

    def finish(self, state: _State, row: Any, shared: _Problem) -> dict[str, Any]:
        return {"z": state.best, "loss": state.lowest}


@functools.lru_cache(maxsize=16)
def default_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.1, float(steps), alpha=0.02), b2=0.9)


def descend(space: Space, goal: Goal, starts: np.ndarray, optimizer: Any, steps: int) -> np.ndarray:
    """The best point of the run from each start, from the lowest loss to the highest."""
    problem = _Problem(
        space.equations,
        goal.present,
        goal.movable(space),
        space.expand(starts[0], goal.present).rate_sizes,
        goal.rate_scale,
        goal.margin or 0.0,
        float(goal.margin is not None),
        space.own,
        space.lower,
        space.upper,
    )
    ends = run_program(_Descent(optimizer), {"z": starts, "steps": np.full(len(starts), steps)}, problem)
    return ends["z"][np.argsort(ends["loss"])]


def _instability(matrix: jax.Array, invaders: jax.Array) -> jax.Array:
    """Numbers of order 1 that are all negative exactly when the matrix is stable."""
    rest = jnp.where(invaders[:, None] | invaders, -np.eye(len(matrix)), matrix)
    if len(matrix) > LARGEST:
        excess = jnp.linalg.eigvals(rest).real
    else:
        conditions, sizes = (
            jnp.stack(hurwitz_conditions(*args)) for args in ((-rest, -1), (jnp.abs(rest), 1))
        )
        excess = -conditions / (sizes + 0.01)
    return jnp.concatenate([excess, jnp.where(invaders, matrix[np.diag_indices(len(matrix))], -1)])
