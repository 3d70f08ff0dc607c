"""Coordinates without units on one face of the state space, in which all continuation is done."""

import itertools
from typing import NamedTuple

import numpy as np

from .._core.coordinates import TRACE, log_mask
from .field import Field
from .linear import solve_each
from .totals import Totals

# Each parameter's range is mapped to (0, SPAN), so crossing it weighs as much as a 55-fold abundance.
SPAN = 4.0
# A branch on which no step succeeds this close to an end of the range has reached it: a model is often
# singular there, as at a capacity of 0.
AT_EDGE = 1e-5
# A logarithm beyond this stands for 0 or infinity. Products of three such abundances are still numbers.
FARTHEST = 200.0
# A positive range whose ends differ by this factor is covered on a logarithmic scale.
_WIDE = 50
# An invader that is this many times a trace outnumbers all other absent species, and is still nothing.
ALONE = 1e30
# Newton's method brings a point from anywhere nearby onto the level in so many steps.
_LEVEL_STEPS = 12


class Face(NamedTuple):
    """Flags for each variable; the absent ones by group, under the group's name; and the sizes of all."""

    present: np.ndarray
    can_vanish: np.ndarray
    signed: np.ndarray
    groups: dict[str, list[int]]
    scale: np.ndarray


class Rates(NamedTuple):
    """For each row: dx/dt, and its derivatives by states and parameters.

    Attributes:
        invasion: The Jacobian among the absent variables. A single species has its invasion rate on the
            diagonal, and a group has a block.
        invasion_jacobian: The derivatives of the `growth` of each absent variable.
        plain: The Jacobian by the states, without the term that holds the totals.
        normals: The gradient of each total; None if there is none.
    """

    value: np.ndarray
    jacobian: np.ndarray
    invasion: np.ndarray
    invasion_jacobian: np.ndarray
    plain: np.ndarray
    normals: np.ndarray | None


def is_wide(ranges: np.ndarray) -> np.ndarray:
    return (ranges[..., 0] > 0) & (ranges[..., 1] >= _WIDE * ranges[..., 0])


class Chart:
    """A point x holds the variables that are present, then the parameters, then anything else.

    A species, or a stage or patch of one, is its logarithm. Any other variable is asinh(u / scale), which
    lets it change sign. Counters are left out.
    """

    def __init__(self, field: Field, ranges: np.ndarray, face: Face, totals: Totals | None) -> None:
        self.field, self.ranges, self._totals = field, ranges, totals
        self.present = np.flatnonzero(face.present)
        self.absent = np.array([i for members in face.groups.values() for i in members], int)
        # Each absent group's positions in `absent`.
        stops = np.cumsum([len(members) for members in face.groups.values()], dtype=int).tolist()
        self.blocks = dict(zip(face.groups, map(slice, [0, *stops], stops), strict=False))
        self.names = tuple(itertools.compress(field.model.species, face.present))
        self.count = len(face.present)
        self.size = len(self.present)
        self.width = self.size + len(ranges)
        self.parameters = list(range(self.size, self.width))
        self._held = np.empty(0, int) if totals is None else totals.independent(self.present)
        # The number of eigenvalues within the face.
        self.dimension = self.size - len(self._held)
        self.log = face.can_vanish[self.present]
        # The coordinates that could cross 0, of variables whose equilibria are not followed below it.
        self.unsigned = np.flatnonzero(~self.log & ~face.signed[self.present])
        # `growth` is per capita for single species only.
        per_capita = log_mask(field.model)
        self._whole, self._per_capita = np.flatnonzero(~per_capita[self.present]), per_capita[self.absent]
        self.has_inflows = not self._per_capita.all()
        absent = np.isin(np.arange(self.count), self.absent)
        self.is_singular = bool(field.model._definition.structure.is_singular(absent))
        self._linear = np.flatnonzero(~self.log)
        self._columns = np.concatenate([self.present, self.count + np.arange(len(ranges))])
        wide = is_wide(ranges)
        ends = np.where(wide[:, None], np.log(np.where(wide[:, None], ranges, 1)), ranges)
        self._exponential = np.concatenate([self.log, wide])
        self._offset = np.concatenate([np.zeros(self.size), ends[:, 0]])
        self._factor = np.concatenate([np.ones(self.size), (ends[:, 1] - ends[:, 0]) / SPAN])
        self._unit = face.scale[self.present][self._linear]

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
        members = self._whole[self.log[self._whole]]
        x[:, members], rates[:, members] = np.log(v[:, members]), rates[:, members] / v[:, members]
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
        if (whole := self._whole).size:
            own[:, whole] /= slope[:, whole]
            own_jacobian[:, whole] /= slope[:, whole, None]
            own_jacobian[:, whole, whole] -= own[:, whole] * np.where(
                self.log[whole], 1, np.tanh(x[:, whole])
            )
        if self.is_singular:
            # A branch of the larger face begins where the invader can grow on its own.
            for block in self.blocks.values():
                members, alone = self.absent[block], places.copy()
                alone[:, members] *= ALONE
                growth[:, members] = self.field.growth(alone)[:, members]
                jacobian[:, members] = growth[:, members][:, :, 1 + self._columns] * slope[:, None, :]
        absent = growth[:, self.absent]
        invasion = absent[:, :, :1] * np.eye(len(self.absent))
        if self.has_inflows:
            invasion = np.where(self._per_capita[:, None], invasion, absent[:, :, 1 + self.absent])
        plain, normals = own_jacobian[:, :, : self.size], None
        if self._totals is not None and self._held.size:
            excess = self._excess(self._totals, places, slope)
            normals = excess[:, :, 1 : 1 + self.size]
            pull = self._totals.pace * _least_change(normals, excess)
            own, own_jacobian = own - pull[:, :, 0], own_jacobian - pull[:, :, 1:]
        return Rates(own, own_jacobian, invasion, jacobian[:, self.absent], plain, normals)

    def _excess(self, totals: Totals, places: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """By what share each total exceeds its level, and then the derivatives of that."""
        levels, u = totals.at(places[:, self.count :]), places[:, self.present]
        weights, weight_slopes = (part[:, :, self.present] for part in (levels.weights, levels.weight_slopes))
        by_state = weights * slope[:, None, : self.size]
        by_parameter = np.einsum("rtip,ri->rtp", weight_slopes, u) - levels.value_slopes
        parts = [
            weights @ u[..., None] - levels.values[..., None],
            by_state,
            by_parameter * slope[:, None, self.size :],
        ]
        return (np.concatenate(parts, axis=2) / np.abs(by_state).sum(axis=2, keepdims=True))[:, self._held]

    def onto_level(self, x: np.ndarray) -> np.ndarray:
        """The point next to `x` at which the totals have their levels."""
        x = x.copy()
        for _ in range(_LEVEL_STEPS if self._totals is not None and self._held.size else 0):
            excess = self._excess(self._totals, *self.decode(x[None]))  # type: ignore[arg-type]
            x[: self.size] -= np.clip(_least_change(excess[:, :, 1 : 1 + self.size], excess)[0, :, 0], -1, 1)
        return x

    def within(self, rates: Rates) -> np.ndarray:
        """The Jacobians whose eigenvalues are those within the face, and within the level of the totals."""
        if self._totals is None or rates.normals is None:
            return rates.plain
        return self._totals.within(rates.normals, self.present, rates.plain)

    def group_of(self, variable: int) -> tuple[str, slice]:
        """The name and the block of the absent group that holds a variable of the model."""
        return next(item for item in self.blocks.items() if variable in self.absent[item[1]])


def _least_change(normals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The shortest moves that change the totals by these amounts."""
    return normals.mT @ solve_each(normals @ normals.mT, amounts)
