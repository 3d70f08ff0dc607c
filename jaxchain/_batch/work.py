"""The work on one chunk, which is the same on a thread and on a cluster's worker."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._engines import devices, xla
from .._engines.run import Choice
from .._engines.stopping import check_stop
from .job import Job


class Capacity(NamedTuple):
    """What a process offers a job."""

    choice: Choice
    rows: int  # the most that are worth running at once
    accelerated: bool


def capacity_for(job: Job, no_values: Mapping[str, np.ndarray]) -> Capacity:
    """Prepare the job in this process."""
    choice = job.prepare(no_values)
    sharded = choice.engine == "diffrax"
    accelerated = sharded and devices.on_accelerator()
    if accelerated:
        return Capacity(choice, max(job.chunk_rows, xla.rows_at_once()), accelerated)
    return Capacity(choice, job.chunk_rows * (len(devices.all_devices()) if sharded else 1), accelerated)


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
