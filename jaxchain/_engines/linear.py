"""Linear algebra for tiny systems, in operations that both engines run without LAPACK."""

import jax
import jax.numpy as jnp


@jax.jit
def solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """x with `matrix @ x = right` (a vector or a matrix), by elimination with partial pivoting.

    A singular matrix gives NaN or infinity. The work is unrolled, so keep to a few dozen unknowns.
    """
    size = len(matrix)
    rest = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    pivots = []
    for _ in range(size):
        pivot, others = rest[0], []
        for row in rest[1:]:
            larger = jnp.abs(row[0]) > jnp.abs(pivot[0])
            others.append(jnp.where(larger, pivot, row))
            pivot = jnp.where(larger, row, pivot)
        pivots.append(pivot[1:] * (1 / pivot[0]))
        if others:
            below = jnp.stack(others)
            rest = below[:, 1:] - below[:, :1] * pivots[-1][None, :]
    solution = pivots[-1][None, :]
    for known, pivot in enumerate(pivots[-2::-1], 1):
        solution = jnp.concatenate([(pivot[known:] - pivot[:known] @ solution)[None, :], solution])
    return solution.reshape(right.shape)
