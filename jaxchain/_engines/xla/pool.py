"""A row program as one XLA program, with a pool of rows on each device.

The rows of a pool step together. Every few steps the finished ones hand their places to rows that wait, so
a slow row holds up no other. Devices never talk to each other, nor to the host.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from ..program import Program, choose

AXIS = "rows"

# XLA may end a vector loop with scalar code, which rounds in another way. With the last places of a wide pool
# left idle, a row gets the same bits wherever it runs.
_SPARE_PLACES = 8
_STEPS_A_ROUND = 16
_ROUNDS_A_CALL = 128  # between two returns to Python, which is where Ctrl-C is noticed


class Pool(NamedTuple):
    """Each device holds an equal part of the first axis of every array."""

    state: Any  # for each place
    owner: jax.Array  # the row in each place; the block's size if there is none
    done: jax.Array
    size: jax.Array  # how many of the block's rows are real
    taken: jax.Array  # and how many of them have started
    results: dict[str, jax.Array]  # for each row of the block
    records: jax.Array | None


@functools.partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=3)
def advance(program: Program, mesh: Mesh, block: int, pool: Pool, rows: Any, shared: Any) -> tuple[Pool, Any]:
    """The pools some steps later, and whether each has work left. A device has `block` of the `rows`."""
    one_device = functools.partial(_advance_one, program, block)
    if mesh.size == 1:
        return one_device(pool, rows, shared)

    def part(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(leaf) // mesh.size, *leaf.shape[1:]), leaf.dtype)

    # Traced outside shard_map, whose annotated shapes the linear solves of implicit solvers reject.
    whole = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shared)
    traced, outputs = jax.make_jaxpr(one_device, return_shape=True)(*jax.tree.map(part, (pool, rows)), whole)
    split = PartitionSpec(AXIS)
    leaves = jax.shard_map(
        lambda *inputs: jaxpr_as_fun(traced)(*jax.tree.leaves(inputs)),
        mesh=mesh,
        in_specs=(split, split, PartitionSpec()),
        out_specs=split,
        check_vma=False,
    )(pool, rows, shared)
    return jax.tree.unflatten(jax.tree.structure(outputs), leaves)


def _advance_one(program: Program, block: int, pool: Pool, rows: Any, shared: Any) -> tuple[Pool, Any]:
    # In the loop, places run along the last axis, so that XLA's vector code runs across rows.
    def each(method: Any, *batched: Any, out_axes: int = -1) -> Any:
        return jax.vmap(lambda *args: method(*args, shared), -1, out_axes, axis_size=len(pool.done))(*batched)

    def moved(tree: Any, source: int, target: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, target), tree)

    usable = len(pool.done) - _SPARE_PLACES * (len(pool.done) >= 8 * _SPARE_PLACES)

    def one_round(carry: tuple[Any, Pool]) -> tuple[Any, Pool]:
        number, (state, owner, done, count, taken, results, records) = carry
        free = done & (jnp.arange(len(done)) < usable)
        offered = taken + jnp.cumsum(free, dtype=owner.dtype) - 1
        starting = free & (offered < count)
        owner = jnp.where(starting, offered, jnp.where(done, block, owner))
        row = moved(jax.tree.map(lambda leaf: jnp.take(leaf, owner, axis=0, mode="clip"), rows), 0, -1)

        def one_step(_: Any, inner: Any) -> Any:
            state, done, records = inner
            following, finished = each(program.step, state, row)
            if records is not None:
                wanted, index, values = each(program.record, following, row, out_axes=0)
                target = jnp.where(wanted & ~done & (index >= 0), owner, block)
                records = records.at[target, index].set(values, mode="drop")
            return choose(~done, following, state), done | finished, records

        first = (choose(starting, each(program.start, row), state), done & ~starting, records)
        state, done, records = jax.lax.fori_loop(0, _STEPS_A_ROUND, one_step, first)
        target = jnp.where(done, owner, block)
        results = jax.tree.map(
            lambda all_rows, new: all_rows.at[target].set(new, mode="drop"),
            results,
            each(program.finish, state, row, out_axes=0),
        )
        taken += starting.sum(dtype=taken.dtype)
        return number + 1, Pool(state, owner, done, count, taken, results, records)

    def busy(pool: Pool) -> jax.Array:
        return (pool.taken < pool.size) | ~pool.done.all()

    pool = pool._replace(state=moved(pool.state, 0, -1))
    _, pool = jax.lax.while_loop(lambda c: (c[0] < _ROUNDS_A_CALL) & busy(c[1])[0], one_round, (0, pool))
    return pool._replace(state=moved(pool.state, -1, 0)), busy(pool)
