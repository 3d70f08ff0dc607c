"""Gradient descent towards a target, from many starts at once. It only has to come close."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._core.coordinates import log_mask
from .._equilibria.hurwitz import LARGEST, hurwitz_conditions
from .target_space import Equations, Goal, Space

# The weight of the distance from the model's own values, beside that of the squared relative rates.
_ANCHOR = 1e-3


class _Problem(NamedTuple):
    present: Any
    movable: Any
    rate_sizes: Any
    pace: Any
    margin: Any
    stability_weight: Any


@functools.lru_cache(maxsize=16)
def default_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.1, steps, alpha=0.02), b2=0.9)


def descend(space: Space, goal: Goal, starts: np.ndarray, optimizer: Any, steps: int) -> np.ndarray:
    """The best point of the run from each start, from the lowest loss to the highest."""
    sizes, stable = space.expand(starts[0], goal.present).rate_sizes, float(goal.margin is not None)
    problem = _Problem(goal.present, goal.movable(space), sizes, goal.pace, goal.margin or 0.0, stable)
    box = space.own, space.lower, space.upper
    ends, losses = _descend(space.equations, problem, starts, box, optimizer, steps)
    return np.asarray(ends)[np.argsort(np.asarray(losses))]


@functools.partial(jax.jit, static_argnames=("optimizer", "steps"))
def _descend(
    equations: Equations, problem: _Problem, starts: jax.Array, box: Any, optimizer: Any, steps: int
) -> tuple[jax.Array, jax.Array]:
    own, lower, upper = box
    is_parameter = np.arange(len(own)) < len(own) - len(problem.present)
    transformation = optax.with_extra_args_support(optimizer)

    def run(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def loss(z: jax.Array) -> jax.Array:
            rates, jacobian = equations.rates_and_jacobian(
                jnp.where(problem.movable, z, start), problem.present
            )
            shifted = (jacobian + problem.margin * jnp.eye(len(rates))) / problem.pace
            excess = _instability(shifted, log_mask(equations.model) & ~problem.present)
            misfit = jnp.log1p((rates / problem.rate_sizes) ** 2).sum()
            penalty = problem.stability_weight * jnp.log1p(jnp.maximum(excess, 0) ** 2).sum()
            return misfit + penalty + _ANCHOR * jnp.sum(is_parameter * (z - own) ** 2)

        def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            z, state, best, lowest = carry
            value, gradient = jax.value_and_grad(loss)(z)
            best, lowest = jnp.where(value < lowest, z, best), jnp.fmin(value, lowest)
            updates, state = transformation.update(
                gradient, state, z, value=value, grad=gradient, value_fn=loss
            )
            return (
                jnp.where(problem.movable, jnp.clip(z + updates, lower, upper), z),
                state,
                best,
                lowest,
            ), None

        first = (start, transformation.init(start), start, jnp.inf)
        return jax.lax.scan(step, first, length=steps)[0][2:]

    return jax.vmap(run)(starts)


def _instability(matrix: jax.Array, invaders: jax.Array) -> jax.Array:
    """Numbers of order 1 that are all negative exactly when the matrix is stable."""
    rest = jnp.where(invaders[:, None] | invaders, -jnp.eye(len(matrix)), matrix)
    if len(matrix) > LARGEST:
        excess = jnp.linalg.eigvals(rest).real
    else:
        conditions, sizes = (
            jnp.stack(hurwitz_conditions(*args)) for args in ((-rest, -1), (jnp.abs(rest), 1))
        )
        excess = -conditions / (sizes + 0.01)
    return jnp.concatenate([excess, jnp.where(invaders, jnp.diag(matrix), -1)])
