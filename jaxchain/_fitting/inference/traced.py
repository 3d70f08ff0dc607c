"""Row programs inside JAX."""

from typing import Any

import jax

from ..._engines.primitive import run_in_jax
from ..._engines.program import Program


def run_traced(program: Program, rows: Any, shared: Any, engine: str, slots: int) -> dict[str, Any]:
    """`run_program`, as one operation that JAX can trace."""
    return jax.vmap(lambda row: run_in_jax(program, row, shared, slots, engine))(rows)
