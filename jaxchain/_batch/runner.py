"""Run a job over a batch, and gather its Dataset."""

from typing import Any

import numpy as np
import psutil
import xarray as xr

from .._core.checks import whole_number
from .._core.designs import Design, Grid, Rows, as_design
from .._core.errors import InputError, warn
from .._core.status import Status
from .job import Job
from .layout import Layout
from .progress import Progress
from .threads import available_cores, run_chunks

_CHUNK_BYTES = 32 << 20
_CHUNKS_A_THREAD = 8  # so that no thread waits long for the last one
_FEWEST_ROWS = 256  # below this, lanes idle


def run_batch(
    job: Job,
    over: Any,
    *,
    threads: int | None = None,
    out: Any = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run `job` on each row of `over`; with None, on the model as it is, with no batch dimension."""
    design = Rows({}) if over is None else as_design(job.model, over)
    threads = available_cores() if threads is None else whole_number("threads", threads)
    if out is not None or client is not None:
        raise InputError("Stored and distributed runs are not available yet.")
    layout = Layout(job, design, job.prepare(design.rows(0, 0)))
    check_memory(layout)
    arrays = {
        name: np.empty((design.count, *layout.row_shapes[name]), v.dtype) for name, v in job.variables.items()
    }
    columns = _empty_columns(design)

    def work(rows: range) -> None:
        values, part = design.rows(rows.start, rows.stop), slice(rows.start, rows.stop)
        results = job.run(values, rows)
        for name, array in arrays.items():
            array[part] = results[name]
        for name, column in columns.items():
            column[part] = values[name]

    size = chunk_size(layout, threads)
    chunks = (range(start, min(start + size, design.count)) for start in range(0, design.count, size))
    with Progress(job.analysis, design.count, progress) as display:
        run_chunks(work, chunks, max(1, min(threads, -(-design.count // size))), display.update)
    warn_of_failures(job.analysis, count_statuses(arrays["status"]))
    return job.finish(layout.dataset(arrays, columns))


def _empty_columns(design: Design) -> dict[str, np.ndarray]:
    examples = {} if isinstance(design, Grid) else design.rows(0, 0)
    return {name: np.empty((design.count, *values.shape[1:])) for name, values in examples.items()}


def chunk_size(layout: Layout, threads: int) -> int:
    even_share = max(layout.design.count // (_CHUNKS_A_THREAD * threads), _FEWEST_ROWS)
    return max(1, min(even_share, layout.job.chunk_rows, _CHUNK_BYTES // layout.row_bytes))


def check_memory(layout: Layout) -> None:
    needed, free = layout.design.count * layout.row_bytes, psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"The result would take {needed / 1e9:,.1f} GB ({layout.design.count:,} rows of {layout.row_bytes:,} "
            f"bytes), but only {free / 1e9:,.1f} GB of memory is free. "
            'Keep less, run fewer rows, or write to disk with out="run.zarr".'
        )


def count_statuses(status: np.ndarray) -> np.ndarray:
    """How many rows have each status, indexed by its number."""
    return np.array([np.count_nonzero(status == number.value) for number in Status])


def warn_of_failures(analysis: str, counts: np.ndarray) -> None:
    causes = [f"{counts[status]:,} {status.explanation}" for status in Status if status and counts[status]]
    if causes:
        warn(
            f"{analysis}: {counts[1:].sum():,} of {counts.sum():,} rows failed, and are marked in `status`. "
            f"{'. '.join(causes)}."
        )
