"""An objective at the equilibria with every species, as a function of the state and the free values together.

With the abundances among the variables and the rates as constraints, a fold is an ordinary point of the
search. The inequalities are the real parts of the eigenvalues.
"""

import numpy as np

from .._continuation.arclength import FINE
from .._continuation.atlas import Atlas
from .._continuation.chart import SPAN
from .._continuation.corrector import with_gradient
from .._continuation.field import Field
from .._continuation.kinds import PointKind
from .._continuation.linear import solve_each, unit_rows
from .._continuation.reported import states_of
from .._continuation.spectrum import are_stable, spectrum
from .._core.errors import InputError
from .._core.free import Free
from .._core.model import Model
from .._equilibria.find import includes_negative
from .climb import DIVERGED, Box, Local, norms
from .samples import bounds_reached, least_sizes

# A species counts as lost at this share of the abundance from which its search began.
_LOST = 1e-7
# A branch ends with a species all but gone. That is no size to measure it by, but this share of its usual is.
_RAREST_START = 1e-2
# A constraint holds the maximum back if it is within this many times its inset.
_ACTIVE = 30.0
# The Jacobian is singular if its singular values differ by this factor. An optimum is located to 1e-7.
_SINGULAR = 1e5
# At a Hopf point that limits a maximum, the real part is far below this share of the frequency.
_ON_AXIS = 0.05
_NEWTON_STEPS = 25


class Steady:
    """A point holds the abundances that are solved for, then the free values. A place is as in `Field`."""

    def __init__(
        self, model: Model, scored: Model, output: str, free: Free, places: np.ndarray, margin: float | None
    ) -> None:
        """`places` are some equilibria, which set the scales. `margin` is None if any stability will do."""
        self.model, self.free, self.margin, self._output = model, free, margin, output
        count = len(model.species)
        # With this range, the chart's coordinate of a parameter is its value.
        ranges = np.tile([0, SPAN], (len(free), 1))
        negative, structure = includes_negative(model, None), model._definition.structure
        atlas = Atlas(Field(model, free.names), ranges, places[:, :count], None, negative)
        self.chart = atlas.chart(np.ones(count))
        self._scores = Field(scored, free.names)
        self._columns = np.append(self.chart.present, count + np.arange(len(free)))
        # A supplied variable may rest at 0, and is not lost by that.
        self._can_be_lost = self.chart.log | np.array(structure.drain)[self.chart.present]
        slopes = self._scores.output(output, places)[:, 1 : 1 + count]
        if (read := np.flatnonzero(structure.counter & (np.abs(slopes) > 0).any(axis=0))).size:
            raise InputError(
                f"The objective reads {model.species[read[0]]!r}, which only keeps count and so has no "
                "equilibrium. Maximise its rate of change instead."
            )

    def points(self, places: np.ndarray) -> np.ndarray:
        return places[:, self._columns]

    def places(self, points: np.ndarray) -> np.ndarray:
        places = np.zeros((len(points), self.chart.count + len(self.free)))
        places[:, self._columns] = points
        return places

    def state(self, point: np.ndarray) -> np.ndarray:
        return states_of(self.chart.field, self.places(point[None]))[0]

    def box(self, start: np.ndarray, usual: np.ndarray) -> Box:
        """For a search from `start`. `usual` are the sizes of the variables at other equilibria."""
        size = self.chart.size
        sizes = self.chart.decode(self._x(np.stack([start, usual])))[1][:, :size]
        abundances = np.maximum(sizes[0], _RAREST_START * sizes[1])
        floor = np.where(self._can_be_lost, _LOST * abundances, 0)
        floor[~self.chart.log & ~np.isin(np.arange(size), self.chart.unsigned)] = -np.inf
        return Box(
            np.append(floor, self.free.lower),
            np.append(np.full(size, np.inf), self.free.upper),
            np.append(0.1 * abundances, least_sizes(self.free, start[size:])),
        )

    def _x(self, points: np.ndarray) -> np.ndarray:
        return self.chart.encode(self.places(points))

    def eigenvalues(self, points: np.ndarray) -> np.ndarray:
        return spectrum(self.chart, self._x(points)).values

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._scores.output(self._output, self.places(points))[:, 0]

    def allowed(self, points: np.ndarray) -> np.ndarray:
        """Which equilibria are as stable as was asked."""
        if self.margin is None:
            return np.ones(len(points), bool)
        found = spectrum(self.chart, x := self._x(points))
        return are_stable(self.chart, x, found) & (found.values.real <= -self.margin).all(axis=1)

    def local(self, point: np.ndarray, box: Box) -> Local:
        x, size = self._x(point[None]), self.chart.size
        rates, slope = self.chart.rates(x), self.chart.decode(x)[1][0]
        objective = self._scores.output(self._output, self.places(point[None]))[0]
        equal = np.column_stack([rates.value[0], rates.jacobian[0] / slope])
        decay = equal[:0]
        if self.margin is not None:
            units = np.append(np.ones(size), box.sizes(point)[size:])
            real, gradient = with_gradient(lambda z: spectrum(self.chart, x + z * units).values.real, 0 * x)
            decay = -np.column_stack([real[0] + self.margin, gradient[0] / units / slope])
        return Local(objective[np.append(0, 1 + self._columns)], equal, decay)

    def at_rest(self, points: np.ndarray, box: Box) -> np.ndarray:
        """The equilibria next to `points`, at the same free values; NaN where there is none."""
        x, size = self._x(points), self.chart.size
        for _ in range(_NEWTON_STEPS):
            rates = self.chart.rates(x)
            change = solve_each(rates.jacobian[:, :, :size], rates.value[..., None])[..., 0]
            x[:, :size] -= np.clip(change, -1, 1)
            if not (moving := np.abs(change).max(axis=1) > FINE).any():
                break
        x[moving] = np.nan
        found = self.points(self.chart.decode(x)[0])
        found[:, size:] = points[:, size:]
        found[((found < box.lower) | (found > box.upper)).any(axis=1)] = np.nan
        return found

    def pole(self, point: np.ndarray, usual: np.ndarray) -> int | None:
        """An abundance that runs to infinity at finite values: it is huge, and hugely sensitive to them."""
        size = self.chart.size
        x = self._x(np.stack([point, usual]))
        if (grown := (x[0] - x[1])[:size]).max() < np.log(DIVERGED):
            return None
        jacobian = self.chart.rates(x[:1]).jacobian[0]
        by_values = jacobian[:, size:] * np.maximum(np.abs(point), np.abs(usual))[size:]
        moves = solve_each(jacobian[None, :, :size], by_values[None])[0, grown.argmax()]
        return None if np.abs(moves).max() < DIVERGED else int(grown.argmax())

    def limits(self, point: np.ndarray, box: Box, inset: float) -> list[str]:
        """What holds back a maximum that keeps `inset` inside its constraints."""
        size, sizes, local = self.chart.size, box.sizes(point), self.local(point, box)
        near = _ACTIVE * max(inset, 10 * _LOST)
        lost = self._can_be_lost & ((point - box.lower)[:size] < near * sizes[:size])
        active = np.flatnonzero(local.positive[:, 0] < _ACTIVE * inset * norms(local.positive, sizes))
        values = self.eigenvalues(point[None])[0, active]
        # Across a corner the real part jumps, and its difference quotient makes it look close.
        swinging = local.positive[active, 0] < _ON_AXIS * np.abs(values.imag)
        kinds: list[str] = [PointKind.HOPF] * bool(swinging.any())
        matrix = unit_rows(local.equal[:, 1:] * sizes)
        ranks = [np.linalg.svd(part, compute_uv=False) for part in (matrix[:, :size], matrix)]
        turns, crosses = (rank[-1] < max(1 / _SINGULAR, _ACTIVE * inset) * ranks[1][0] for rank in ranks)
        if self.margin and (values.imag == 0).any():
            kinds.append("margin")
        elif turns and (self.margin is None or (values.imag == 0).any()) and not lost.any():
            kinds.append(PointKind.TRANSCRITICAL if crosses else PointKind.FOLD)
        names = {i: group.name for group in self.model._definition.structure.groups for i in group.members}
        gone = self.chart.present[lost].tolist()
        # What a lost species feeds goes with it, and is not the cause.
        species = dict.fromkeys(
            [names[i] for i in gone if i in names] or [self.model.species[i] for i in gone]
        )
        return [*map(str, kinds), *species, *bounds_reached(self.free, point[size:])]
