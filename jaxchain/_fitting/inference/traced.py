"""Row programs inside JAX."""

from typing import Any

import jax
import jax.numpy as jnp

from ..._engines.program import Program, choose


def run_traced(program: Program, rows: Any, shared: Any, engine: str, slots: int) -> dict[str, Any]:
    """`run_program`, in a form that JAX can trace."""

    def run(row: Any) -> dict[str, Any]:
        def step(loop: Any) -> Any:
            state, done = program.step(loop[0], row, shared)
            state, records = choose(True, state, loop[0]), loop[2]
            if (record := program.record(state, row, shared)) is not None:
                records = records.at[jnp.where(record.wanted, record.index, slots)].set(
                    record.values, mode="drop"
                )
            return state, done, records

        state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), program.start(row, shared)
        )
        record = program.record(state, row, shared)
        empty = jnp.zeros((slots, 0 if record is None else len(record.values)))
        state, _, records = jax.lax.while_loop(
            lambda loop: ~loop[1], step, (state, jnp.asarray(False), empty)
        )
        return {**program.finish(state, row, shared), "records": records}

    return jax.vmap(run)(rows)
