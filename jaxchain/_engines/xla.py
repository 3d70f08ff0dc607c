"""The `diffrax` engine: a row program, vmapped and compiled by XLA. It takes any JAX code and device.

A pool of rows steps together. Every few steps the finished ones hand their places to rows that wait, so a
slow row holds up no other.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .program import Program
from .stopping import check_stop

_POOL = 256  # its state fits a core's cache
_SMALL_BLOCK, _BLOCK = 16, 8192  # two sizes, so that few batches compile anew
_RECORD_BYTES = 64 << 20
_STEPS_A_ROUND = 16
_ROUNDS_A_CALL = 128  # between two returns to Python, which is where Ctrl-C is noticed


class _Pool(NamedTuple):
    state: Any
    owner: jax.Array  # the row in each place; the block's size if there is none
    done: jax.Array
    taken: jax.Array
    results: dict[str, jax.Array]
    records: jax.Array | None


def _choose(mask: jax.Array, new: Any, old: Any) -> Any:
    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(mask.reshape(-1, *[1] * (b.ndim - 1)), a.astype(b.dtype), b)

    return jax.tree.map(choose, new, old)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def _advance(program: Program, block: int, pool: _Pool, rows: Any, shared: Any, count: Any) -> _Pool:
    def rows_of(owner: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.take(leaf, owner, axis=0, mode="clip"), rows)

    def each(method: Any, *batched: Any) -> Any:
        return jax.vmap(lambda *args: method(*args, shared), axis_size=len(pool.done))(*batched)

    def one_round(carry: tuple[Any, _Pool]) -> tuple[Any, _Pool]:
        number, (state, owner, done, taken, results, records) = carry
        offered = taken + jnp.cumsum(done, dtype=owner.dtype) - 1
        starting = done & (offered < count)
        owner = jnp.where(starting, offered, jnp.where(done, block, owner))
        row = rows_of(owner)

        def one_step(_: Any, inner: Any) -> Any:
            state, done, records = inner
            following, finished = each(program.step, state, row)
            if records is not None:
                wanted, index, values = each(program.record, following, row)
                target = jnp.where(wanted & ~done & (index >= 0), owner, block)
                records = records.at[target, index].set(values, mode="drop")
            return _choose(~done, following, state), done | finished, records

        state = _choose(starting, each(program.start, row), state)
        state, done, records = jax.lax.fori_loop(
            0, _STEPS_A_ROUND, one_step, (state, done & ~starting, records)
        )
        target = jnp.where(done, owner, block)
        results = jax.tree.map(
            lambda all_rows, new: all_rows.at[target].set(new, mode="drop"),
            results,
            each(program.finish, state, row),
        )
        return number + 1, _Pool(
            state, owner, done, taken + starting.sum(dtype=taken.dtype), results, records
        )

    def unfinished(carry: tuple[Any, _Pool]) -> jax.Array:
        return (carry[0] < _ROUNDS_A_CALL) & ((carry[1].taken < count) | ~carry[1].done.all())

    return jax.lax.while_loop(unfinished, one_round, (0, pool))[1]


class Kernel:
    """A `Program` for inputs of given shapes. XLA compiles it at the first call."""

    def __init__(self, program: Program, row: Any, shared: Any) -> None:
        self._program, self._layouts = program, (jax.tree.structure(row), jax.tree.structure(shared))
        self._state = jax.eval_shape(program.start, row, shared)
        self._results = jax.eval_shape(program.finish, self._state, row, shared)
        self._record = jax.eval_shape(program.record, self._state, row, shared)

    def __call__(self, rows: list[np.ndarray], shared: list[np.ndarray], count: int, slots: int) -> Any:
        """Run `count` rows. The arguments are the leaves of the pytrees."""
        width = self._record.values.size if self._record else 0
        block = _SMALL_BLOCK if count <= _SMALL_BLOCK else _BLOCK
        while block > 1 and 8 * block * slots * width > _RECORD_BYTES:
            block //= 2
        common = self._layouts[1].unflatten(jax.device_put(shared))
        parts = []
        for first in range(0, max(count, 1), block):
            size = min(block, count - first)
            padded = [_pad(leaf[first : first + size], block) for leaf in rows]
            inputs = self._layouts[0].unflatten(jax.device_put(padded))
            pool = self._empty_pool(block, slots)
            while int(pool.taken) < size or not np.all(np.asarray(pool.done)):
                check_stop()
                pool = _advance(self._program, block, pool, inputs, common, size)
            results = pool.results if pool.records is None else {**pool.results, "records": pool.records}
            parts.append({name: np.asarray(values)[:size] for name, values in results.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _empty_pool(self, block: int, slots: int) -> _Pool:
        def zeros(size: int, tree: Any) -> Any:
            return jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), tree)

        size, values = min(block, _POOL), self._record and self._record.values
        records = None if values is None else np.full((block, slots, values.size), np.nan, values.dtype)
        owner, done = np.full(size, block, np.int32), np.ones(size, bool)
        pool = _Pool(zeros(size, self._state), owner, done, np.int32(0), zeros(block, self._results), records)
        return jax.device_put(pool)


def _pad(leaf: np.ndarray, size: int) -> np.ndarray:
    """Idle places repeat a real row, so that they compute nothing strange."""
    return np.resize(leaf, (size, *leaf.shape[1:]))
