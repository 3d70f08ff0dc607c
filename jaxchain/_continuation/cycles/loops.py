"""The homoclinic or heteroclinic loop on which a branch of cycles ends.

As the period T grows without bound, the cycle spends nearly all of it beside saddles: one on a homoclinic
loop, several on a heteroclinic one. The parameter then converges exponentially in T (Kuznetsov, Elements of
Applied Bifurcation Theory, 3rd edition, chapter 6). If the whole loop lies in faces, and so exists at every
value, it converges only as 1/T, and its limit is extrapolated.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..atlas import Atlas
from ..equilibrium_branches import EquilibriumSystem
from ..kinds import PointKind
from ..spectrum import spectrum
from .cycle import Cycle
from .record import CycleEvent
from .step import SETTLED

# The most cycles to compute past the end of the branch. Each lengthens the period by up to a third.
_MOST_STEPS = 15
# A parameter that may still move by more than this share of its size is not converging at all.
_CONVERGING = 1e-3
# So many cycles, whose periods differ by at least this factor, show the law of approach.
_KEPT, _SPACING = 5, 1.25
# The cycle passes through an equilibrium if it comes within this share of its own extent.
_NEAR = 1e-2
_MOST_SADDLES = 12


class Approach:
    """The last few cycles of a branch along which the period grows, each longer than the one before."""

    def __init__(self, first: Cycle) -> None:
        self._cycles, self._values = [first], [first.value]

    def add(self, cycle: Cycle) -> bool:
        """Whether the cycle is long enough to be kept."""
        self._values.append(cycle.value)
        growth = cycle.period / self._cycles[-1].period
        if growth < 1 or growth >= _SPACING:
            self._cycles = [cycle] if growth < 1 else [*self._cycles[1 - _KEPT :], cycle]
        return growth >= _SPACING

    def loop(self, atlas: Atlas, further: Iterator[Cycle]) -> CycleEvent | None:
        """The loop that the cycles tend to, if there is one. `further` gives more of them."""
        size = max(abs(self._values[-1]), np.ptp(self._values))
        exact = functools.cache(functools.partial(_exact_value, tolerance=SETTLED * size))
        (value, error), last = self._limit(exact, SETTLED * size), self._cycles[-1]
        more = filter(self.add, itertools.islice(further, _MOST_STEPS))
        while error > SETTLED * size and (cycle := next(more, None)) is not None:
            if (estimate := self._limit(exact, SETTLED * size))[1] < error:
                (value, error), last = estimate, cycle
        lo, hi = atlas.ranges[0]
        if not (error < _CONVERGING * size and lo + error < value < hi - error):
            return None
        if not (saddles := _saddles(atlas, last, value)):
            return None
        kind = PointKind.HOMOCLINIC if len(saddles) == 1 else PointKind.HETEROCLINIC
        return CycleEvent(kind, last, error=error / size, saddle=saddles[0])

    def _limit(self, exact: Callable[[Cycle], float], tolerance: float) -> tuple[float, float]:
        """The parameter at an infinite period and its error, by whichever law of approach fits better."""
        cycles = self._cycles[::-1]
        last = exact(cycles[0])
        error = abs(last - exact(cycles[1])) if len(cycles) > 1 else np.inf
        if error > tolerance and len(cycles) == _KEPT:
            inverse, values = [cycles[0].period / c.period for c in cycles], [*map(exact, cycles)]
            lower, higher = (np.polyfit(inverse[:n], values[:n], n - 1)[-1] for n in (_KEPT - 1, _KEPT))
            if abs(higher - lower) < error:
                return higher, abs(higher - lower)
        return last, error


def _exact_value(cycle: Cycle, tolerance: float) -> float:
    """The parameter at the cycle's period, from finer meshes. Long waits leave few intervals for the rest."""
    for _ in range(2):
        system, (x,) = cycle.system.moved(cycle.system.mesh.halved(), cycle.node.x)
        if (node := system.correct(x, system.pack(0 * system.values(x), 1, 0))) is None:
            break
        coarse, cycle = cycle, Cycle(system, node)
        if abs(cycle.value - coarse.value) < tolerance:
            break
    return cycle.value


def _saddles(atlas: Atlas, cycle: Cycle, value: float) -> list[np.ndarray]:
    """The places, at `value`, of the saddles that the cycle passes; none if any is not hyperbolic there."""
    chart, rates = cycle.system.chart, cycle.node.extra.rates.value
    places, slope = chart.decode(cycle.system.points(cycle.node.x))
    states = places[:, chart.present]
    # A variable that is all but constant round the loop is measured by its size.
    extent = np.maximum(np.ptp(states, axis=0), _NEAR * np.abs(states).max(axis=0)) + 1e-300
    speed = np.abs(rates * slope[:, : chart.size] / extent).max(axis=1)
    slow = np.flatnonzero((speed <= np.roll(speed, 1)) & (speed <= np.roll(speed, -1)))
    slow, saddles = slow[np.argsort(speed[slow], kind="stable")], []
    for _ in range(_MOST_SADDLES):
        if not slow.size:
            break
        row, guess = slow[0], places[slow[0]].copy()
        slow = slow[(np.abs(states[slow] - states[row]) > 2 * _NEAR * extent).any(axis=1)]
        # Beside a saddle in a face, a rare species still grows or declines by much in one period.
        rare = chart.log & (states[row] < _NEAR * extent) & (np.abs(rates[row]) * cycle.period > 1)
        guess[chart.present[rare]] = 0
        here = _equilibrium(atlas, guess)
        if here is None or (np.abs(here[0][chart.present] - states[row]) > _NEAR * extent).any():
            continue
        there = _equilibrium(atlas, np.append(here[0][:-1], value))
        # An eigenvalue that vanishes in the limit marks a fold or an invasion, which is listed as that.
        if there is None or there[1] < here[1] / 2 or there[1] * cycle.period < 1:
            return []
        saddles.append(np.append(there[0][:-1], value))
    return saddles


def _equilibrium(atlas: Atlas, guess: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The equilibrium next to a place, and the least size of the real part of an eigenvalue."""
    chart = atlas.chart(guess)
    node = EquilibriumSystem(chart).correct(chart.encode(guess[None])[0], np.eye(chart.width)[-1])
    if node is None:
        return None
    sizes = np.abs(spectrum(chart, node.x[None]).values[0].real)
    # Those that are 0 at every value, or undefined as under ratio dependence, say nothing of the limit.
    return chart.places(node.x[None])[0], sizes[sizes > 0].min(initial=np.inf)
