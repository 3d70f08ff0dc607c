"""Cutting a batch into chunks: each a box in the batch's dimensions, and so a run of row numbers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Boxes of `shape` that tile a batch of `sizes`, numbered in C order. Those at an edge are cut short."""

    sizes: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, sizes: Sequence[int], most_rows: int) -> "Chunks":
        """The largest even chunks that span whole trailing dimensions, a part of one more, and no other."""
        shape: list[int] = []
        for size in reversed([max(size, 1) for size in sizes]):
            parts = math.ceil(size / max(most_rows, 1))
            shape.insert(0, math.ceil(size / parts))
            most_rows //= size
        return cls(tuple(sizes), tuple(shape))

    @property
    def counts(self) -> tuple[int, ...]:
        """How many chunks lie along each dimension."""
        return tuple(-(-size // extent) for size, extent in zip(self.sizes, self.shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def place(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.counts)))

    def rows(self, number: int) -> range:
        first, count = 0, 1
        for place, extent, size in zip(self.place(number), self.shape, self.sizes, strict=True):
            first, count = first * size + place * extent, count * min(extent, size - place * extent)
        return range(first, first + count)


def slabs(variable: Any, unit: int = 1) -> list[tuple[slice, ...]]:
    """Slices along the first dimension, in multiples of `unit`, that are small enough to hold in memory."""
    if not variable.ndim:
        return [()]
    step = unit * max(1, (1 << 22) // max(1, unit * math.prod(variable.shape[1:])))
    return [(slice(first, first + step),) for first in range(0, variable.shape[0], step)]
