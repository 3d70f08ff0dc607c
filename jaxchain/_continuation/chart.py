"""Coordinates without units on one face of the state space, in which all continuation is done."""

import itertools
from typing import NamedTuple

import numpy as np

from .._core.coordinates import TRACE, log_mask
from .._engines.model_batch import as_bits
from .field import Field

# Each parameter's range is mapped to (0, SPAN), so crossing it weighs as much as a 55-fold abundance.
SPAN = 4.0
# A branch on which no step succeeds this close to an end of the range has reached it: a model is often
# singular there, as at a capacity of 0.
AT_EDGE = 1e-5
# A logarithm beyond this stands for 0 or infinity. Products of three such abundances are still numbers.
FARTHEST = 200.0
# A positive range whose ends differ by this factor is covered on a logarithmic scale.
_WIDE = 50


class Rates(NamedTuple):
    """For each row: dx/dt, its derivatives by states and parameters, and the same for absent species."""

    value: np.ndarray
    jacobian: np.ndarray
    invasion: np.ndarray
    invasion_jacobian: np.ndarray


def is_wide(ranges: np.ndarray) -> np.ndarray:
    return (ranges[..., 0] > 0) & (ranges[..., 1] >= _WIDE * ranges[..., 0])


class Chart:
    """A point x holds the variables that are present, then the parameters, then anything else.

    A species is its logarithm. Any other variable is asinh(u / scale), which lets it change sign.
    """

    def __init__(self, atlas: "Atlas", present: np.ndarray, scale: np.ndarray) -> None:
        field, ranges = self.field, self.ranges = atlas.field, atlas.ranges
        self.present, self.absent = np.flatnonzero(present), np.flatnonzero(~present)
        self.names = tuple(itertools.compress(field.model.species, present))
        self.count = len(present)
        self.size = len(self.present)
        self.width = self.size + len(ranges)
        self.parameters = list(range(self.size, self.width))
        self.log = log_mask(field.model)[self.present]
        may_be_negative = np.array(field.model._definition.structure.signed)[self.present] & atlas.negative
        # The coordinates that could cross 0, of variables whose equilibria are not followed below it.
        self.unsigned = np.flatnonzero(~self.log & ~may_be_negative)
        self._linear = np.flatnonzero(~self.log)
        self._columns = np.concatenate([self.present, self.count + np.arange(len(ranges))])
        wide = is_wide(ranges)
        ends = np.where(wide[:, None], np.log(np.where(wide[:, None], ranges, 1)), ranges)
        self._exponential = np.concatenate([self.log, wide])
        self._offset = np.concatenate([np.zeros(self.size), ends[:, 0]])
        self._factor = np.concatenate([np.ones(self.size), (ends[:, 1] - ends[:, 0]) / SPAN])
        self._unit = scale[self.present][self._linear]

    def decode(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places (see `Field`) of the points, and the derivative of each entry by its coordinate."""
        values = x[:, : self.width] * self._factor + self._offset
        np.exp(values, out=values, where=self._exponential)
        slope = np.where(self._exponential, values, 1) * self._factor
        if self._linear.size:
            values[:, self._linear] = self._unit * np.sinh(x[:, self._linear])
            slope[:, self._linear] = self._unit * np.cosh(x[:, self._linear])
        places = np.zeros((len(x), self.count + len(self.ranges)))
        places[:, self._columns] = values
        return places, slope

    def encode(self, places: np.ndarray) -> np.ndarray:
        values = places[:, self._columns]
        np.log(values, out=values, where=self._exponential)
        values[:, self._linear] = np.arcsinh(values[:, self._linear] / self._unit)
        return (values - self._offset) / self._factor

    def taken_from(self, other: "Chart", x: np.ndarray) -> np.ndarray:
        """Points of another chart in this one. A species that only this one has is at minus infinity."""
        points = self.encode(other.decode(x)[0])
        # Copied, because an abundance may be too small to come back from its exponential.
        _, own, others = np.intersect1d(self.present, other.present, return_indices=True)
        points[:, own[self.log[own]]] = x[:, others[self.log[own]]]
        return points

    def from_solver(self, v: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States and their rates, from the coordinates that trajectories are integrated in."""
        x, rates = v.copy(), rates.copy()
        x[:, self._linear] = np.arcsinh(v[:, self._linear] / self._unit)
        rates[:, self._linear] /= np.hypot(v[:, self._linear], self._unit)
        return x, rates

    def places(self, x: np.ndarray) -> np.ndarray:
        """The places for results: a parameter at the end of its range is exactly that end."""
        places = self.decode(x)[0]
        if self.unsigned.size:  # nor does rounding leave an abundance below 0
            own = x[:, self.unsigned]
            places[:, self.present[self.unsigned]] *= (own > 1e-13) | (own < -1e-9)
            places += 0.0  # turns -0 into 0
        coordinates, values = x[:, self.size : self.width], places[:, self.count :]
        values[:] = np.where(coordinates < 1e-14, self.ranges[:, 0], values)
        values[:] = np.where(coordinates > SPAN - 1e-14, self.ranges[:, 1], values)
        return places

    def floored(self, places: np.ndarray) -> np.ndarray:
        """The places with `TRACE` for each absent species."""
        places[:, self.absent] = TRACE
        return places

    def rates(self, x: np.ndarray) -> Rates:
        places, slope = self.decode(x)
        growth = self.field.growth(self.floored(places))
        value, jacobian = growth[:, :, 0], growth[:, :, 1 + self._columns] * slope[:, None, :]
        own, own_jacobian = value[:, self.present], jacobian[:, self.present]
        if (linear := self._linear).size:
            own[:, linear] /= slope[:, linear]
            own_jacobian[:, linear] /= slope[:, linear, None]
            own_jacobian[:, linear, linear] -= own[:, linear] * np.tanh(x[:, linear])
        return Rates(own, own_jacobian, value[:, self.absent], jacobian[:, self.absent])


class Atlas:
    """One chart for each face, with scales taken from known equilibria so that units do not matter."""

    def __init__(
        self, field: Field, ranges: np.ndarray, states: np.ndarray, faces: np.ndarray | None, negative: bool
    ) -> None:
        self.field, self.ranges, self.negative = field, ranges, negative
        self._log, self._states, self._faces = log_mask(field.model), states, faces
        self._charts: dict[bytes, Chart] = {}

    def chart(self, place: np.ndarray) -> Chart:
        """The chart of the face on which `place` lies."""
        present = ~self._log | (place[: len(self._log)] > 0)
        if present.tobytes() not in self._charts:
            self._charts[present.tobytes()] = Chart(self, present, self._scale(present))
        return self._charts[present.tobytes()]

    def wants(self, chart: Chart) -> bool:
        """Whether the chart's face is among those that the user named."""
        return self._faces is None or (1 << chart.present).sum() in self._faces | as_bits(~self._log)

    def _scale(self, present: np.ndarray) -> np.ndarray:
        initial = np.abs(list(self.field.model.initial.values()))
        scale = np.where(initial > 0, initial, initial.max() or 1.0)
        on_face = ((self._states > 0) == present)[:, self._log].all(axis=1)
        for i in np.flatnonzero(~self._log):
            sizes = np.abs(self._states[:, i])
            # What is left of a zero after rounding says nothing of the scale.
            telling = sizes > 1e-9 * max(sizes.max(initial=0), initial[i], 1e-3 * scale[i])
            if telling.any():
                scale[i] = np.median(sizes[telling & on_face if (telling & on_face).any() else telling])
        return scale
