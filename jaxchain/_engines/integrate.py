"""Integrate a problem over many rows: explicitly, and once more implicitly for the rows that are stiff."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._core.model import Model
from .._core.status import Status
from .adaptive import Adaptive, Shared
from .breaks import jump_table
from .methods import explicit_method, implicit_method
from .problem import Problem
from .run import Choice, choose_engine, run_program

MAX_STEPS = 1_000_000
# A stiff row shows itself by falling this many steps behind the pace that would reach the end in time.
EXPLICIT_HEAD_START = 3000.0


def implicit_head_start(max_steps: Any) -> Any:
    """Generous, since nothing comes after it; but not all of them, since implicit steps are slow."""
    return EXPLICIT_HEAD_START + max_steps / 20


class Integration:
    """A problem on a model, with its settings. Call it on rows; threads may share it.

    Args:
        shared_data: A pytree that the problem reads as `context.shared`.
        slots: How many records a row may keep.
        jumps: Times at which the model is discontinuous, besides those that it declares.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        shared_data: Any = (),
        *,
        rtol: float = 1e-6,
        max_steps: int = MAX_STEPS,
        jumps: Any = (),
        engine: str = "auto",
        slots: int = 0,
    ) -> None:
        self.program = Adaptive(problem, explicit_method(rtol, problem.dense, problem.long_steps))
        table = jump_table(model, jumps)
        self.shared = Shared(model, shared_data, float(rtol), float(max_steps), EXPLICIT_HEAD_START, table)
        self.engine, self.slots = engine, slots

    def choice(self, values: Mapping[str, np.ndarray], row_data: Any = ()) -> Choice:
        """The engine for rows like these (none will do), and why. This compiles for simd."""
        return choose_engine(self.program, (dict(values), row_data), self.shared, self.engine)

    def __call__(self, values: Mapping[str, np.ndarray], row_data: Any = ()) -> dict[str, np.ndarray]:
        """The problem's results, with "status", "steps", "t_reached" and any "records", rows first.

        Args:
            values: Parameters and initial abundances by name, rows first. With none, there is one row.
            row_data: A pytree of arrays, rows first, that the problem reads as `context.row`.
        """
        rows = (dict(values), row_data)
        results = run_program(self.program, rows, self.shared, engine=self.engine, slots=self.slots)
        stiff = np.flatnonzero(results["status"] == Status.MAX_STEPS)
        if stiff.size:
            problem = self.program.problem
            again = run_program(
                Adaptive(problem, implicit_method(problem.dense)),
                jax.tree.map(lambda leaf: np.asarray(leaf)[stiff], rows),
                self.shared._replace(head_start=implicit_head_start(self.shared.max_steps)),
                engine="diffrax",
                slots=self.slots,
            )
            for name, array in results.items():
                array[stiff] = again[name]
        if "records" in results:
            results["records"][results["status"] != Status.OK] = np.nan
        return results


def integrate(
    problem: Problem, model: Model, values: Mapping[str, np.ndarray], shared_data: Any = (), **settings: Any
) -> dict[str, np.ndarray]:
    """Make an `Integration` and call it once. `row_data=` goes to the call."""
    row_data = settings.pop("row_data", ())
    return Integration(problem, model, shared_data, **settings)(values, row_data)
