"""The work on one chunk, which is the same on a thread and on a cluster's worker."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._core.forks import check_not_forked
from .._engines.run import Choice
from .._engines.stopping import check_stop
from .._engines.xla import devices
from .._engines.xla import kernel as xla
from .job import Job

_SIMD_LANES = 32
_ACCELERATOR_FACTOR = 32  # how many times the rows of a CPU core it takes


class Capacity(NamedTuple):
    """What a process offers a job."""

    choice: Choice
    rows: int  # the most that are worth running at once
    lanes: int  # how many step together; with fewer, some idle
    accelerated: bool = False


def capacity_for(job: Job, no_values: Mapping[str, np.ndarray]) -> Capacity:
    """Prepare the job in this process."""
    choice = job.prepare(no_values)
    if choice.engine != "diffrax":
        return Capacity(choice, job.chunk_rows, _SIMD_LANES)
    check_not_forked()
    accelerated = devices.on_accelerator()
    rows = job.chunk_rows * len(devices.all_devices()) * (_ACCELERATOR_FACTOR if accelerated else 1)
    return Capacity(choice, rows, xla.total_places(), accelerated)


@dataclasses.dataclass(frozen=True)
class Work:
    """A job, with the precision to run it in and the names that the swept values have in its result."""

    job: Job
    dtype: np.dtype
    columns: Mapping[str, str]
    most_rows: int

    def __call__(self, values: Mapping[str, np.ndarray], rows: range) -> dict[str, np.ndarray]:
        """Each array of the result, for these rows."""
        parts = []
        for first in range(0, len(rows), self.most_rows):
            check_stop()
            part = slice(first, first + self.most_rows)
            with devices.precision(self.dtype):
                parts.append(
                    self.job.run({name: column[part] for name, column in values.items()}, rows[part])
                )
        results = {
            name: parts[0][name] if len(parts) == 1 else np.concatenate([part[name] for part in parts])
            for name in self.job.variables
        }
        return results | {label: values[name] for name, label in self.columns.items()}
