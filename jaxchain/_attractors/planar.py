"""The skeleton of a flow in the plane: the separatrices of its saddles, and its cycles, stable or not.

A closed orbit in the plane encloses an equilibrium that is no saddle. So the cycles are the fixed points of
the return maps on a ray from each such equilibrium. An unstable cycle attracts in reversed time.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import brentq, minimize_scalar

from .._core.coordinates import as_abundances, as_coordinates, coordinate_rates, is_absent, log_mask
from .._core.model import Model
from .._equilibria.result import Equilibrium

_TOLERANCE = 1e-10
_NOISE = 1e-7  # in a return map at that tolerance, as a share of the picture
_CLOSED = 1e-5  # a gap that is left at a root is a jump of the map, and no cycle
_MOST_STEPS = 4000
_RAY_POINTS, _BISECTIONS = 20, 10
_FAR = 20.0  # an orbit is given up this many pictures away
_ENDLESS = 1e12  # or this many, while the picture's size is still sought
_STILL_GROWING = 1.2  # over the last quarter of an orbit
_LONGEST = 6.0  # a separatrix that winds onto a cycle is cut at this length, in pictures
_NUDGE = 1e-5

_rates = jax.jit(coordinate_rates)


class Cycle(NamedTuple):
    kind: str  # "stable", "unstable", or "neutral" for one of a family of closed orbits
    states: np.ndarray


class Flow:
    """A model of two variables, whose states of interest are of about this `size`."""

    def __init__(self, model: Model, size: np.ndarray) -> None:
        self.model, self.size, self.log = model, size, log_mask(model)
        self.signed = np.array(model._definition.structure.signed)
        values = jax.device_put(model)
        self.rates = jax.jit(lambda v: _rates(values, v))

    def _steps(self, start: np.ndarray, way: int, far: float = _FAR) -> Iterator[tuple[Any, np.ndarray]]:
        """The solver and the abundances after each step, forward in time or back."""
        v = as_coordinates(self.model, start)
        moving = np.where(self.log & is_absent(v), 0, way)
        atol = _TOLERANCE * np.where(self.log, 1, self.size)
        solver = LSODA(
            lambda _, v: moving * np.asarray(self.rates(v)), 0, v, 1e30, rtol=_TOLERANCE, atol=atol
        )
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                if solver.step() is not None or solver.status != "running":
                    return
                u = as_abundances(self.model, solver.y)
            if not np.all((np.abs(u) <= far * self.size) & (self.signed | (u >= -_NUDGE * self.size))):
                return
            yield solver, u

    def extent(self, start: np.ndarray, way: int) -> np.ndarray:
        """The least and greatest values of an orbit, however far it goes; its start, if it runs away."""
        steps = itertools.islice(self._steps(start, way, _ENDLESS), _MOST_STEPS // 2)
        states = np.array([start, *(u for _, u in steps)])
        peaks = np.maximum.accumulate(np.abs(states) / self.size).max(axis=1)
        settled = peaks[-1] <= _STILL_GROWING * peaks[len(peaks) * 3 // 4]
        # A solver that meets a singularity creeps up to it, as if it had settled.
        arrived = np.all(np.abs(states[-1]) < np.sqrt(_ENDLESS) * self.size)
        return np.array([states.min(axis=0), states.max(axis=0)] if settled and arrived else [start])

    def orbit(self, start: np.ndarray, way: int) -> np.ndarray:
        """States from `start`, until they rest, leave or have wound for long."""
        states, length = [start], 0.0
        for _, u in self._steps(start, way):
            length += np.hypot(*(u - states[-1]) / self.size)
            states.append(u)
            if length > _LONGEST:
                break
        return np.array(states)

    def separatrices(self, saddle: Equilibrium) -> Iterator[tuple[bool, np.ndarray]]:
        """For each branch: whether it leads in, and its states in the order of time."""
        for start, way in self.exits(saddle):
            yield way < 0, np.vstack([saddle.state, self.orbit(start, way)])[::way]

    def exits(self, saddle: Equilibrium) -> Iterator[tuple[np.ndarray, int]]:
        """A state on each separatrix that does not run along an axis, and the way of time that leads off."""
        if not np.isfinite(saddle.jacobian).all():
            return
        values, vectors = np.linalg.eig(saddle.jacobian)
        for (value, vector), side in itertools.product(
            zip(values.real, vectors.real.T, strict=True), (1, -1)
        ):
            step = vector / np.abs(vector / self.size).max()
            start = saddle.state + side * _NUDGE * np.where(np.abs(step) > 1e-12 * self.size, step, 0)
            if np.all((start > 0) | self.signed | ((start == 0) & ~self.log)):
                yield start, 1 if value > 0 else -1

    def lap(self, centre: np.ndarray, offset: float, way: int) -> np.ndarray | None:
        """The orbit from `offset` to the right of `centre`, until it is back on that ray. None if never."""
        start, level = centre + np.array([offset * self.size[0], 0]), as_coordinates(self.model, centre)[1]
        rising = np.sign(way * self.rates(as_coordinates(self.model, start))[1].item())
        states, behind, turns = [start], False, 0
        for solver, u in self._steps(start, way, _FAR * max(1, offset)):
            was_behind, behind = behind, rising * (solver.y[1] - level) < 0
            if was_behind and not behind:
                end = as_abundances(self.model, _crossing(solver, level))
                if end[0] > centre[0]:
                    return np.array([*states, end])
                if (turns := turns + 1) > 1:  # it winds round something else
                    break
            states.append(u)
        return None

    def cycles(self, points: Sequence[Equilibrium]) -> list[Cycle]:
        found: list[Cycle] = []
        for point in points:
            if point.kind != "saddle" and not point.continuum and np.all((point.state > 0) | ~self.log):
                for cycle in self._around(point.state):
                    if not any(self._same(cycle, other) for other in found):
                        found.append(cycle)
        return found

    def _same(self, one: Cycle, other: Cycle) -> bool:
        """Closed orbits do not cross, so their extents tell them apart."""
        extents = [np.array([c.states.min(axis=0), c.states.max(axis=0)]) for c in (one, other)]
        return one.kind == other.kind and bool(np.all(np.abs(extents[0] - extents[1]) < 2e-3 * self.size))

    def _around(self, centre: np.ndarray) -> Iterator[Cycle]:
        reach = 1.5 - centre[0] / self.size[0]
        for way, kind in ((1, "stable"), (-1, "unstable")):

            def gain(offset: float, way: int = way) -> float:
                lap = self.lap(centre, offset, way)
                return np.nan if lap is None else float((lap[-1, 0] - lap[0, 0]) / self.size[0])

            offsets = reach * np.linspace(0.03, 1, _RAY_POINTS) ** 2
            gains = np.array([gain(offset) for offset in offsets])
            while gains[-1] > _NOISE and len(offsets) < 2 * _RAY_POINTS:  # orbits still wind outwards
                offsets = np.append(offsets, 1.5 * offsets[-1])
                gains = np.append(gains, gain(offsets[-1]))
            returning = np.isfinite(gains)
            if returning.sum() > 2 and np.all(np.abs(gains[returning]) < _NOISE):
                inner = offsets[returning]
                laps = (self.lap(centre, offset, 1) for offset in inner.max() * np.array([0.2, 0.45, 0.7, 1]))
                yield from (Cycle("neutral", lap) for lap in laps if lap is not None)
                return
            for inside, outside in _brackets(gain, offsets, gains):
                root = brentq(lambda s: np.nan_to_num(gain(s)), inside, outside, xtol=_NOISE)
                lap = self.lap(centre, root, way)
                if lap is not None and abs(lap[-1, 0] - lap[0, 0]) < _CLOSED * self.size[0]:
                    yield Cycle(kind, lap[::way])


def _crossing(solver: Any, level: float) -> np.ndarray:
    """The coordinates at which the second one met `level`, in the solver's last step."""
    curve = solver.dense_output()
    if (curve(solver.t_old)[1] - level) * (curve(solver.t)[1] - level) >= 0:
        return solver.y
    return curve(brentq(lambda t: curve(t)[1] - level, solver.t_old, solver.t, xtol=1e-14 * solver.t))


def _brackets(gain: Callable[[float], float], offsets: np.ndarray, gains: np.ndarray) -> Iterator[Any]:
    """Pairs of offsets that trap a cycle: orbits gain at the first, and lose at the second."""
    known = dict(zip(offsets, gains, strict=True))
    for i in range(1, len(offsets) - 1):
        # Near a fold of cycles, two roots may lie between neighbouring points.
        sign, near = np.sign(gains[i]), gains[i - 1 : i + 2]
        if np.all(sign * near > _NOISE) and np.argmin(np.abs(near)) == 1:
            least = minimize_scalar(
                lambda s, sign=sign: np.nan_to_num(sign * gain(s), nan=1),
                bounds=offsets[[i - 1, i + 1]],
                options={"xatol": 1e-4},
            )
            known[least.x] = sign * least.fun
    clear = sorted(item for item in known.items() if not abs(item[1]) < _NOISE)
    for (inside, first), (outside, last) in itertools.pairwise(clear):
        # Near a homoclinic loop, a cycle lies close to orbits that never come back.
        for _ in range(_BISECTIONS):
            if not ((first > 0 and np.isnan(last)) or (np.isnan(first) and last < 0)):
                break
            value = gain(middle := (inside + outside) / 2)
            if value > 0 or (np.isnan(value) and np.isnan(first)):
                inside, first = middle, value
            else:
                outside, last = middle, value
        if first > 0 > last:
            yield inside, outside
