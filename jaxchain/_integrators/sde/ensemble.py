"""Run replicates of a noisy model for each row of a chunk."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._core.model import Model
from ..._core.status import Status
from ..._engines.run import Choice, choose_engine, run_program
from ..adaptive import Shared
from ..discontinuities import jump_table
from ..integrate import implicit_head_start
from .path import NoisyPath, SdeSettings

_MOST_REPLICATES = 10_000_000  # a row's paths are held at once


class Ensemble:
    """What `Integration` is for a model without noise."""

    def __init__(
        self,
        program: NoisyPath,
        model: Model,
        settings: SdeSettings,
        *,
        replicates: int,
        max_steps: int,
        jumps: Any,
        engine: str,
        slots: int = 0,
    ) -> None:
        if replicates > _MOST_REPLICATES:
            raise InputError(
                f"replicates can be at most {_MOST_REPLICATES:,}, not {replicates:,}. "
                "For more, repeat the row or use several seeds."
            )
        head_start = implicit_head_start(float(max_steps))
        self.shared = Shared(model, settings, 0.0, float(max_steps), head_start, jump_table(model, jumps))
        self.program, self.replicates, self.engine, self.slots = program, replicates, engine, slots

    def _paths(self, values: Mapping[str, np.ndarray], rows: np.ndarray) -> Any:
        repeated = {name: np.repeat(column, self.replicates, axis=0) for name, column in values.items()}
        return repeated, (np.repeat(rows, self.replicates), np.tile(np.arange(self.replicates), len(rows)))

    def choice(self, values: Mapping[str, np.ndarray]) -> Choice:
        return choose_engine(self.program, self._paths(values, np.arange(0)), self.shared, self.engine)

    def __call__(self, values: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
        """Results as (row, replicate, ...). `rows` holds the rows' numbers in the whole batch."""
        paths = self._paths(values, rows)
        results = run_program(self.program, paths, self.shared, engine=self.engine, slots=self.slots)
        if "records" in results:
            results["records"][results["status"] != Status.OK] = np.nan
        return {
            name: array.reshape(len(rows), self.replicates, *array.shape[1:])
            for name, array in results.items()
        }
