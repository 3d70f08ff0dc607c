"""Integrate one row inside JAX code, so that jit, vmap and differentiation apply to it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from .._engines.program import Program
from .adaptive import Adaptive


def _advance(program: Program, carry: Any, row: Any, shared: Any) -> tuple[Any, jax.Array]:
    state, records = carry
    following, done = program.step(state, row, shared)
    following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
    wanted, index, values = program.record(following, row, shared)  # type: ignore[misc]
    return (following, records.at[jnp.where(wanted, index, len(records))].set(values, mode="drop")), done


def _begin(program: Program, row: Any, shared: Any, slots: int) -> Any:
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), program.start(row, shared))
    values = program.record(state, row, shared).values  # type: ignore[union-attr]
    return state, jnp.zeros((slots, len(values)), values.dtype)


def run_traced(program: Program, slots: int, row: Any, shared: Any, skip: Any = False) -> dict[str, Any]:
    """The results and "records" of a program that records. Forward-mode derivatives pass through.

    With `skip`, no step is taken and the results mean nothing. Unlike a `cond`, that saves work under vmap.
    """
    (state, records), _ = jax.lax.while_loop(
        lambda loop: ~loop[1],
        lambda loop: _advance(program, loop[0], row, shared),
        (_begin(program, row, shared, slots), jnp.asarray(skip)),
    )
    return {**program.finish(state, row, shared), "records": records}


def _floats(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]


def _with_floats(tree: Any, floats: list[jax.Array]) -> Any:
    new = iter(floats)
    return jax.tree.map(lambda leaf: next(new) if _floats(leaf) else leaf, tree)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def run_reversible(
    program: Adaptive, slots: int, tape: int, row: Any, shared: Any, skip: Any
) -> dict[str, Any]:
    """`run_traced` for reverse mode, which stores up to `tape` states. Only the records carry derivatives."""
    return _record_tape(program, slots, tape, row, shared, skip)[0]


def _record_tape(program: Adaptive, slots: int, tape: int, row: Any, shared: Any, skip: Any) -> Any:
    def body(loop: Any) -> Any:
        carry, _, count, states = loop
        states = jax.tree.map(lambda stack, leaf: stack.at[count].set(leaf), states, carry[0])
        return *_advance(program, carry, row, shared), count + 1, states

    carry = _begin(program, row, shared, slots)
    blank = jax.tree.map(lambda leaf: jnp.zeros((tape, *leaf.shape), leaf.dtype), carry[0])
    (state, records), _, count, states = jax.lax.while_loop(
        lambda loop: ~loop[1] & (loop[2] < tape), body, (carry, jnp.asarray(skip), 0, blank)
    )
    results = {**program.finish(state, row, shared), "records": records}
    return results, (row, shared, states, count, results["status"] == 0)


def _rewind(program: Adaptive, slots: int, tape: int, stored: Any, cotangents: Any) -> Any:
    row, shared, states, count, succeeded = stored
    inputs = (row, shared)

    def body(loop: Any) -> Any:
        number, of_state, of_inputs = loop
        state = jax.tree.map(lambda stack: stack[number - 1], states)

        def step(floats: list[jax.Array], given: list[jax.Array]) -> Any:
            arguments = _with_floats(inputs, given)
            following, _ = program.step(_with_floats(state, floats), *arguments)
            return (_floats(following), program.record(following, *arguments).values), following  # type: ignore[union-attr]

        _, pull_back, following = jax.vjp(step, _floats(state), _floats(inputs), has_aux=True)
        wanted, index, _ = program.record(following, *inputs)  # type: ignore[misc]
        new = pull_back((of_state, jnp.where(wanted, cotangents["records"][index], 0)))
        # A rejected try changes nothing, but may hold infinities that would poison the sum.
        moved = jnp.isfinite(following.error) & ((following.error <= 1) | state.stale)
        of_state = jax.tree.map(lambda a, b: jnp.where(moved, a, b), new[0], of_state)
        return (
            number - 1,
            of_state,
            [a + jnp.where(moved, b, 0) for a, b in zip(of_inputs, new[1], strict=True)],
        )

    first, pull_back = jax.vjp(
        lambda given: _floats(program.start(*_with_floats(inputs, given))), _floats(inputs)
    )
    zeros = jax.tree.map(jnp.zeros_like, (first, _floats(inputs)))
    _, of_state, of_inputs = jax.lax.while_loop(lambda loop: loop[0] > 0, body, (count * succeeded, *zeros))
    totals = iter(
        jnp.where(succeeded, a + b, 0) for a, b in zip(of_inputs, pull_back(of_state)[0], strict=True)
    )
    return *jax.tree.map(lambda leaf: next(totals) if _floats(leaf) else None, inputs), None


run_reversible.defvjp(_record_tape, _rewind)
