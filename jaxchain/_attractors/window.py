"""What a window of each trajectory showed, in terms that are free of units."""

from typing import NamedTuple

import numpy as np

from .._core.coordinates import TRACE, as_coordinates, is_absent
from .._engines.model_batch import ModelBatch

# A variable with inflow that stays below this is fed only by the traces that stand for absent species.
VANISHED = 1e30 * TRACE


def initial_coordinates(rows: ModelBatch) -> np.ndarray:
    columns = [rows.values.get(name, value) for name, value in rows.model.initial.items()]
    return as_coordinates(rows.model, np.stack([np.broadcast_to(u, rows.count) for u in columns], axis=1))


def usual_sizes(rows: ModelBatch, magnitude: np.ndarray) -> np.ndarray:
    """`Frame.size`. A variable that has been nothing but 0 borrows the size of the largest other one."""
    largest = magnitude.max(axis=1, keepdims=True)
    sizes = np.where(magnitude > VANISHED, magnitude, np.where(largest > VANISHED, largest, 1))
    return np.where(rows.log, 1, sizes)


class Summary(NamedTuple):
    """The results of `Poincare`, with what is needed to read them. Arrays have rows first."""

    v: np.ndarray
    t: np.ndarray
    elapsed: np.ndarray
    gain: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    inner_lowest: np.ndarray
    inner_highest: np.ndarray
    rise: np.ndarray
    fall: np.ndarray
    returns: np.ndarray
    log_growth: np.ndarray
    apart: np.ndarray
    period: np.ndarray
    log: np.ndarray
    positive: np.ndarray  # variables that have never been negative, and are judged by their logarithms
    size: np.ndarray  # the unit of the others

    @property
    def absent(self) -> np.ndarray:
        return self.log & is_absent(self.highest)

    @property
    def gone(self) -> np.ndarray:
        """Absent species, and other variables of which nothing is left."""
        return self.absent | (~self.log & self.positive & (self.highest < VANISHED))

    @property
    def width(self) -> np.ndarray:
        return self.position(self.highest) - self.position(self.lowest)

    def position(self, v: np.ndarray) -> np.ndarray:
        """Coordinates in which differences are free of units. `v` may have more axes after the rows."""
        if self.log.all():
            return v
        log, positive, size = (
            np.expand_dims(array, tuple(range(1, v.ndim - 1)))
            for array in (self.log, self.positive, self.size)
        )
        return np.where(log, v, np.where(positive, np.log(np.maximum(v, TRACE)), v / size))

    def amplitude(self, lost: np.ndarray) -> np.ndarray:
        """The widest range of a survivor, up to 1."""
        return np.minimum(np.where(lost, 0, self.width).max(axis=-1), 1)
