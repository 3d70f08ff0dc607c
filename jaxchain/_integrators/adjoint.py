"""Integrate one row in plain JAX loops, which differentiation can pass through.

Reverse mode transposes each accepted step in turn. It keeps the latest block of states, and the first state
of every block, from which an earlier block is computed again: two-level checkpointing (Griewank and Walther,
Evaluating Derivatives, 2nd edition, section 12.3). So its cost follows the steps that were taken.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from .._engines.program import Program, choose
from .adaptive import Adaptive, State
from .methods import ExplicitPair

_SHORTEST_BLOCK = 128  # a short run then fits in one, and is never computed again
_WIDEST_WINDOW, _USUAL_STEPS = 32, 32  # interpolated records are handled in windows of about one step's worth


@custom_vmap
def _in_any_row(flag: jax.Array) -> jax.Array:
    return flag


@_in_any_row.def_vmap
def _in_any_row_of_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_row(flags.any()), False


def _loop(going: Callable[[Any], Any], body: Callable[[Any, Any], Any], first: Any) -> Any:
    """A while loop whose `body(carry, going)` must itself leave the carry alone when it is not going.

    Under vmap, JAX's own would select over the whole carry at each turn, large buffers included.
    """
    return jax.lax.while_loop(lambda c: _in_any_row(going(c)), lambda c: body(c, going(c)), first)


def _put(buffer: jax.Array, index: Any, wanted: Any, values: jax.Array) -> jax.Array:
    return buffer.at[jnp.where(wanted, index, len(buffer))].set(values, mode="drop")


def _window(slots: int) -> jax.Array:
    return jnp.arange(min(_WIDEST_WINDOW, 1 + slots // _USUAL_STEPS))


class _Progress(NamedTuple):
    state: Any
    done: jax.Array
    filled: jax.Array
    records: jax.Array


def _begin(program: Program, row: Any, shared: Any, slots: int, skip: Any) -> _Progress:
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), program.start(row, shared))
    record = program.record(state, row, shared) or program.record_at(state, 0, row, shared)
    records = jnp.zeros((slots, len(record.values) if record else 0))
    return _Progress(state, jnp.asarray(skip), jnp.zeros((), int), records)


def _advance(program: Program, row: Any, shared: Any, now: _Progress, going: Any) -> _Progress:
    following, done = program.step(now.state, row, shared)
    state, filled, records = choose(going, following, now.state), now.filled, now.records
    if len(records) and (record := program.record(state, row, shared)) is not None:
        records = _put(records, record.index, going & record.wanted, record.values)
    elif len(records):

        def write(carry: Any, more: Any) -> Any:
            indices = carry[0] + _window(len(records))
            window: Any = jax.vmap(lambda i: program.record_at(state, i, row, shared))(indices)
            wanted, _, values = window
            wanted &= more
            return carry[0] + wanted.sum(), _put(carry[1], indices, wanted, values), wanted[-1]

        filled, records, _ = _loop(lambda carry: carry[2], write, (filled, records, going))
    return _Progress(state, now.done | done, filled, records)


def run_traced(program: Program, slots: int, row: Any, shared: Any) -> dict[str, Any]:
    """The results and "records" of a program that records. Forward-mode derivatives pass through."""
    advance = functools.partial(_advance, program, row, shared)
    end = _loop(lambda now: ~now.done, advance, _begin(program, row, shared, slots, False))
    return {**program.finish(end.state, row, shared), "records": end.records}


def _floats(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]


def _with_floats(tree: Any, floats: list[jax.Array]) -> Any:
    new = iter(floats)
    return jax.tree.map(lambda leaf: next(new) if _floats(leaf) else leaf, tree)


class _Tape(NamedTuple):
    """States are flat vectors, and only those from which a step moved count."""

    moves: jax.Array
    lengths: jax.Array  # of each move
    checkpoints: jax.Array
    block: jax.Array


def _pack(state: State) -> jax.Array:
    return ravel_pytree(state._replace(record=None, curve=None))[0]


def _unpack(flat: jax.Array, like: State) -> State:
    return ravel_pytree(like._replace(record=None, curve=None))[1](flat)._replace(
        record=like.record, curve=like.curve
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def run_reversible(
    program: Adaptive, slots: int, most: int, row: Any, shared: Any, skip: Any
) -> dict[str, Any]:
    """`run_traced` for reverse mode, for at most `most` steps. The records and any "y" carry derivatives.

    With `skip`, no step is taken and the results mean nothing. Unlike a `cond`, that saves work under vmap.
    """
    return _forward(program, slots, most, row, shared, skip)[0]


def _forward(program: Adaptive, slots: int, most: int, row: Any, shared: Any, skip: Any) -> Any:
    first, size = _begin(program, row, shared, slots, skip), max(_SHORTEST_BLOCK, math.isqrt(most))

    def body(carry: tuple[_Progress, _Tape], going: Any) -> Any:
        now, (moves, lengths, checkpoints, block) = carry
        following, flat = _advance(program, row, shared, now, going), _pack(now.state)
        moved = going & following.state.moved
        return following, _Tape(
            moves + moved,
            _put(lengths, moves, moved, now.state.h),
            _put(checkpoints, moves // size, moved & (moves % size == 0), flat),
            _put(block, moves % size, moved, flat),
        )

    width = len(_pack(first.state))
    blank = _Tape(
        jnp.zeros((), int), jnp.zeros(most), jnp.zeros((most // size + 1, width)), jnp.zeros((size, width))
    )
    end, tape = _loop(lambda carry: ~carry[0].done & (carry[1].moves < most), body, (first, blank))
    results = {**program.finish(end.state, row, shared), "records": end.records}
    return results, (row, shared, tape, results["status"] == 0)


def _keep_tape(program: Adaptive, slots: int, most: int, *inputs: Any) -> Any:
    row, shared, skip = jax.tree.map(lambda primal: primal.value, inputs)
    results, stored = _forward(program, slots, most, row, shared, skip)
    # The structure of this says which inputs are differentiated; the others then cost nothing.
    varied = [() if primal.perturbed else None for primal in jax.tree.leaves(inputs[:2])]
    return results, (*stored, varied)


def _rewind(program: Adaptive, slots: int, most: int, stored: Any, cotangents: Any) -> Any:
    row, shared, tape, succeeded, varied = stored
    if isinstance(program.method, ExplicitPair):
        program = Adaptive(program.problem.for_transposing(), program.method)
    leaves, layout = jax.tree.flatten((row, shared))
    chosen = [i for i, flag in enumerate(varied) if flag is not None and _floats(leaves[i])]
    given, size = [leaves[i] for i in chosen], len(tape.block)

    def inputs(given: list[Any], others: list[Any] = leaves) -> Any:
        return jax.tree.unflatten(
            layout, {**dict(enumerate(others)), **dict(zip(chosen, given, strict=True))}.values()
        )

    first = _begin(program, row, shared, 0, False).state
    first_pull_back = jax.vjp(lambda given: _floats(program.start(*inputs(given))), given)[1]
    of_records, of_end = (
        value if isinstance(value := cotangents.get(name), jax.Array) else None for name in ("records", "y")
    )

    def replayed(state: State, row: Any, shared: Any) -> State:
        clock = jax.lax.stop_gradient(
            {name: getattr(state, name) for name in ("t", "lag", "h", "last_break")}
        )
        return choose(True, program.step(state._replace(**clock), row, shared, replay=True)[0], state)

    def step_back(block: jax.Array, carry: Any) -> Any:
        number, slot, of_state, of_inputs = carry
        state = _unpack(block[(number - 1) % size], first)

        def step(floats: list[jax.Array], given: list[jax.Array]) -> Any:
            following = replayed(_with_floats(state, floats), *inputs(given))
            return _floats(following), following

        _, pull_back, following = jax.vjp(step, _floats(state), given, has_aux=True)
        if of_records is not None and slots:
            pair = (state, following, number == 1)
            slot, of_state = _with_records(program, (row, shared), pair, of_records, slot, of_state)
        of_state, more = pull_back(of_state)
        return number - 1, slot, of_state, jax.tree.map(jnp.add, of_inputs, more)

    def block_back(carry: Any) -> Any:
        block, rest = carry
        start = (rest[0] - 1) // size * size
        rest = jax.lax.while_loop(
            lambda rest: rest[0] > jnp.maximum(start, 0), functools.partial(step_back, block), rest
        )

        def again(carry: Any, going: Any) -> Any:
            i, flat, block = carry
            state = _unpack(flat, first)._replace(h=tape.lengths[start - size + i])
            return i + 1, _pack(replayed(state, row, shared)), _put(block, i, going, _pack(state))

        earlier = (0, tape.checkpoints[start // size - 1], block)
        return _loop(lambda carry: (carry[0] < size) & (start > 0), again, earlier)[2], rest

    of_state = jax.tree.map(jnp.zeros_like, first)
    of_state = _floats(of_state if of_end is None else of_state._replace(y=of_end))
    last = (tape.moves * succeeded, slots - 1, of_state, [jnp.zeros_like(leaf) for leaf in given])
    _, (_, _, of_state, of_inputs) = jax.lax.while_loop(
        lambda carry: carry[1][0] > 0, block_back, (tape.block, last)
    )
    totals = [
        jnp.where(succeeded, a + b, 0) for a, b in zip(of_inputs, first_pull_back(of_state)[0], strict=True)
    ]
    return *inputs(totals, [None] * len(leaves)), None


def _with_records(
    program: Adaptive, inputs: Any, move: Any, of_records: jax.Array, slot: Any, of_state: list[jax.Array]
) -> tuple[Any, list[jax.Array]]:
    """Add the cotangents of a move's records to those of the state after it. `slot` is the last left."""
    before, after, is_first = move

    def added(of_state: Any, values_of: Callable[[State], Any], wanted: Any, index: Any) -> Any:
        pull_back = jax.vjp(lambda floats: values_of(_with_floats(after, floats)), _floats(after))[1]
        return jax.tree.map(
            jnp.add, of_state, pull_back(jnp.where(wanted[..., None], of_records[index], 0))[0]
        )

    if after.record is not None:
        return slot, added(of_state, lambda state: state.record.values, *after.record[:2])  # type: ignore[union-attr]

    def window(carry: Any) -> Any:
        slot, of_state, _ = carry
        indices = slot - _window(len(of_records))

        def records(state: State) -> Any:
            return jax.vmap(lambda i: program.record_at(state, jnp.maximum(i, 0), *inputs))(indices)

        mine = (indices >= 0) & (is_first | ~records(before).wanted)
        return (
            slot - mine.sum(),
            added(of_state, lambda state: records(state).values, mine, indices),
            mine[-1],
        )

    return jax.lax.while_loop(lambda carry: carry[2], window, (slot, of_state, True))[:2]


run_reversible.defvjp(_keep_tape, _rewind, symbolic_zeros=True)
