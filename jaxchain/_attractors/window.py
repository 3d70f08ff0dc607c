"""What a window of each trajectory showed, in terms that are free of units."""

from typing import NamedTuple

import numpy as np

from .._core.coordinates import ABSENT, as_coordinates, is_absent
from .._engines.model_batch import ModelBatch
from .flow import VANISHED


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
    can_vanish: np.ndarray  # the members of populations
    counter: np.ndarray
    weights: np.ndarray  # of the conserved totals, as (row, total, variable)
    levels: np.ndarray  # the value of each total

    @property
    def absent(self) -> np.ndarray:
        return np.where(self.log, is_absent(self.highest), self.can_vanish & (self.highest == 0))

    @property
    def gone(self) -> np.ndarray:
        """Absent species, and other variables of which nothing is left."""
        return self.absent | (~self.log & ~self.counter & self.positive & (self.highest < VANISHED))

    @property
    def width(self) -> np.ndarray:
        return self.position(self.highest) - self.position(self.lowest)

    def counting(self, share: float) -> np.ndarray:
        """The counters that moved by more than this share of their value."""
        return self.counter & (self.highest - self.lowest > share * np.abs(self.highest))

    def position(self, v: np.ndarray) -> np.ndarray:
        """Coordinates in which differences are free of units, and counters are 0. `v` may have more axes."""
        if self.log.all():
            return v
        log, positive, size, counter = (
            np.expand_dims(array, tuple(range(1, v.ndim - 1)))
            for array in (self.log, self.positive, self.size, self.counter)
        )
        linear = np.where(positive, np.log(np.maximum(v, VANISHED)), v / size)
        return np.where(log, v, np.where(counter, 0, linear))

    def without(self, lost: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The coordinates with the `lost` variables at 0."""
        return np.where(lost, np.where(self.log, ABSENT, 0), v)

    def amplitude(self, lost: np.ndarray) -> np.ndarray:
        """The widest range of a survivor, up to 1."""
        return np.minimum(np.where(lost, 0, self.width).max(axis=-1), 1)
