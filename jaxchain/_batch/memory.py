"""Gathering a result in memory, if it fits."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import psutil

from .._core.errors import InputError
from .chunks import Chunks
from .layout import Layout

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class Memory:
    """The arrays of a result, rows first, which chunks are written into."""

    shared = False  # other processes cannot write here

    def __init__(self, layout: Layout, chunks: Chunks) -> None:
        check_memory(layout)
        count, self._chunks = layout.design.count, chunks
        self.arrays = {
            name: np.empty((count, *shape), dtype) for name, (dtype, shape) in layout.arrays.items()
        }

    def write(self, number: int, results: Mapping[str, np.ndarray]) -> None:
        rows = self._chunks.rows(number)
        for name, array in self.arrays.items():
            array[rows.start : rows.stop] = results[name]


def _free_memory() -> int:
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # no container, or one with no limit
        free = min(free, int(_CONTAINER_LIMIT.read_text()) - psutil.Process().memory_info().rss)
    return free


def check_memory(layout: Layout) -> None:
    needed, free = layout.design.count * layout.row_bytes, _free_memory()
    if needed > free:
        raise InputError(
            f"The result would take {needed / 1e9:,.1f} GB ({layout.design.count:,} rows of "
            f"{layout.row_bytes:,} bytes), but only {free / 1e9:,.1f} GB of memory is free. "
            'Keep less, run fewer rows, or write to disk with out="run.zarr".'
        )
