"""A model near a state, as its structure has it: invasion rates by group, and the level of the totals.

`Model.jacobian`, like every derivative of the rates, is one-sided on a face: it is taken from inside.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .model import Model, initial_state
from .structure import Structure, Total
from .structure.probe import Probe, usual_sizes
from .structure.signs import runs_out
from .structure.totals import sample_states, solve_weights

# A weight that elimination leaves below this share of what it was has cancelled.
_CANCELLED = 1e-9
# An initial value that has shrunk by more than this beside the others is no change of units, but a trace.
_OTHER_UNITS, _ROUNDS = 1e-40, 4


def leading_exponent(block: np.ndarray) -> np.ndarray:
    """The largest real part of an eigenvalue, for matrices along the last two axes. NaN if not finite."""
    if block.shape[-1] == 1:
        return block[..., 0, 0]
    finite = np.isfinite(block).all(axis=(-2, -1))
    values = np.linalg.eigvals(np.where(finite[..., None, None], block, 0))
    return np.where(finite, values.real.max(axis=-1), np.nan)


def invasion_rates(structure: Structure, state: np.ndarray, jacobian: np.ndarray) -> dict[str, float]:
    """The growth rate when rare of each group that is absent at an equilibrium, by name.

    A fed group is listed only where it can invade by itself, as a host can and its recovered cannot.
    """
    rates = {}
    for group in (*structure.groups, *structure.fed_groups):
        if not state[[*group.members, *group.fed_by]].any():
            rate = float(leading_exponent(jacobian[np.ix_(group.members, group.members)]))
            if rate > 0 or not group.fed_by:
                rates[group.name] = rate
    return rates


def drains(model: Model) -> np.ndarray:
    """`Structure.drain` at the model's own values, which matter where an exponent is a parameter."""
    structure = model._definition.structure
    log = np.array(structure.log)
    with np.errstate(all="ignore"):
        return np.where(log, runs_out(Probe(model._definition), log, model._params), structure.drain)


def total_weights(model: Model, totals: tuple[Total, ...] | None = None) -> Any:
    """The weights of `structure.totals`, or of the given ones, as (totals, variables).

    JAX can trace and differentiate it. Weights that depend on parameters need LAPACK, so for the simd engine
    compute them beforehand.
    """
    totals = model._definition.structure.totals if totals is None else totals
    weights = np.zeros((len(totals), len(model.species)))
    for row, total in zip(weights, totals, strict=True):
        row[list(total.members)] = total.weights or 0
    if all(total.weights for total in totals):
        return weights
    solved = jnp.asarray(weights)
    for i, total in enumerate(totals):
        if total.weights is None:
            solved = solved.at[i, np.array(total.members)].set(_own_weights(model, total.members))
    return solved


def _own_weights(model: Model, members: tuple[int, ...]) -> jax.Array:
    """Solved at states where each member holds a like share of the total.

    At any others, as at the defaults once the units have changed, one member's flows are lost in the rounding
    of another's. Each round brings the shares nearer by about the precision of a float.
    """
    # A custom derivative takes no batch from NumPy.
    (t, u), own = jax.device_put(sample_states(model._definition, 1.0)), np.array(members)
    fixed = jax.lax.stop_gradient(model)

    def solve(model: Model, sizes: jax.Array) -> jax.Array:
        return solve_weights(jax.vmap(model.rhs)(u * sizes, t), members, jnp)

    def balance(_: Any, sizes: jax.Array) -> jax.Array:
        weights = jnp.abs(solve(fixed, sizes))
        even = (weights * jnp.abs(initial_state(fixed)[own])).max() / weights
        return sizes.at[own].set(jnp.where((even > 0) & (even < jnp.inf), even, sizes[own]))

    usual = usual_sizes(model._definition)
    ratio = jnp.abs(initial_state(fixed)) / usual
    known = ratio > _OTHER_UNITS * ratio.max()
    first = usual * jnp.where(known, ratio, jnp.where(known.any(), jnp.where(known, ratio, jnp.inf).min(), 1))
    return solve(model, jax.lax.fori_loop(0, _ROUNDS, balance, first))


def total_levels(model: Model) -> tuple[Any, Any]:
    """The weights of the totals, and the value at which the initial state holds each."""
    weights = total_weights(model)
    return weights, weights @ initial_state(model)


def level_basis(
    structure: Structure, weights: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates within the level of the totals and without counters, for states along the first axis.

    Each total gives up one variable, if possible its largest present one, which follows from the others.

    Returns:
        Flags for the variables that are kept, and matrices B that turn a change of those into one of all
        variables. The kept rows and columns of J @ B are the Jacobian within the level. It is block
        triangular on a face, as J is.
    """
    rows, count = np.arange(len(state)), state.shape[1]
    kept = np.tile(~np.array(structure.counter), (len(state), 1))
    weights, pivots = np.array(np.broadcast_to(weights, (len(state), *weights.shape[-2:]))), []
    for k in range(weights.shape[1]):
        share = np.where(kept, np.abs(weights[:, k] * state), 0)
        pivot = np.where(share.any(axis=1), share.argmax(axis=1), np.abs(weights[:, k]).argmax(axis=1))
        own = weights[:, k] / weights[rows, k, pivot][:, None]
        left = weights - weights[rows, :, pivot][:, :, None] * own[:, None]
        weights = np.where(np.abs(left) > _CANCELLED * np.abs(weights), left, 0)
        weights[:, k], kept[rows, pivot] = own, False
        pivots.append(pivot)
    basis = np.tile(np.eye(count), (len(state), 1, 1))
    for k, pivot in enumerate(pivots):
        basis[rows, pivot] = -weights[:, k]
    return kept, basis * kept[:, None]


def level_jacobian(model: Model, state: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One Jacobian within the level of the totals and without counters, and the variables that it is of."""
    structure = model._definition.structure
    (kept,), (basis,) = level_basis(structure, np.asarray(total_weights(model)), np.nan_to_num(state)[None])
    return (jacobian @ basis if structure.totals else jacobian)[np.ix_(kept, kept)], np.flatnonzero(kept)
