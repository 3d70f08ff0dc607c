"""Whether a run fits in memory, and gathering its result there."""

from collections.abc import Mapping

import numpy as np

from .._core.errors import InputError
from .chunks import Chunks
from .layout import Layout
from .limits import free_memory

# A row is computed whole, and held three times over: by the engine, in its final order, and as a file.
_COPIES = 3
_LARGEST_STORED_ROW = 1 << 31  # a reader must hold a chunk too, on a machine that may be smaller


class Memory:
    """The arrays of a result, rows first, which chunks are written into."""

    shared = False  # other processes cannot write here

    def __init__(self, layout: Layout, chunks: Chunks) -> None:
        count, self._chunks = layout.design.count, chunks
        self.arrays = {
            name: np.empty((count, *shape), dtype) for name, (dtype, shape) in layout.arrays.items()
        }

    def write(self, number: int, results: Mapping[str, np.ndarray]) -> None:
        rows = self._chunks.rows(number)
        for name, array in self.arrays.items():
            array[rows.start : rows.stop] = results[name]


def rows_at_once(layout: Layout, *, stored: bool, here: bool = True) -> int:
    """How many rows there is room to work on, besides the result. A run with room for none is refused.

    Args:
        stored: The result goes to a store.
        here: This process does the work, and not a cluster.
    """
    row, free = layout.row_bytes, free_memory()
    result = 0 if stored else layout.design.count * row
    if result > free and layout.design.count > 1:
        raise InputError(
            f"The result would take {result / 1e9:,.1f} GB ({layout.design.count:,} rows of "
            f"{row:,} bytes), but only {free / 1e9:,.1f} GB of memory is free. "
            'Keep less, run fewer rows, or write to disk with out="run.zarr".'
        )
    remedy = "Keep fewer times or replicates, or repeat the row and give each a part of the replicates."
    if stored and row > _LARGEST_STORED_ROW:
        raise InputError(
            f"One row would take {row / 1e9:,.1f} GB, and a store holds rows of at most "
            f"{_LARGEST_STORED_ROW / 1e9:.1f} GB. {remedy}"
        )
    if (needed := result + _COPIES * row * here) > free:
        raise InputError(
            f"One row would take {row / 1e9:,.1f} GB, and the run {needed / 1e9:,.1f} GB, but only "
            f"{free / 1e9:,.1f} GB of memory is free. {remedy}"
        )
    return max(1, (free - result) // (_COPIES * row))
