"""Descend from many starts, and add more until enough of them agree on the best loss."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .marquardt import Descent, joined
from .objective import Guide, Objective
from .starts import MANY_FOR_CHANCE, Starts
from .watch import announce

_STAGES = 5
_AGREEMENT = 1e-3  # two losses within this share of each other are one minimum
_ENOUGH, _PLENTY = 10, 0.3  # a count of agreeing starts that will do at last, and a share that does at once
_MOST_STARTS = 2048
_CANDIDATES = 4  # drawn for each start, where most would blow up
_FEWEST_LEADERS, _LEADERS = 2, 16


@dataclasses.dataclass(frozen=True)
class Ends:
    """Where the descents ended.

    Attributes:
        start: The number of each one's start. A start may be descended from in several ways.
        fresh: Whether that start was chosen without regard to the ends before it.
        fast: Whether the end cycles faster than the data were sampled.
        resolution: The change in loss that the solver's errors could cause.
    """

    descent: Descent
    start: np.ndarray
    fresh: np.ndarray
    fast: np.ndarray
    resolution: float

    def __add__(self, other: "Ends") -> "Ends":
        return Ends(
            joined(self.descent, other.descent),
            np.concatenate([self.start, self.count + other.start]),
            np.concatenate([self.fresh, other.fresh]),
            np.concatenate([self.fast, other.fast]),
            self.resolution,
        )

    @property
    def count(self) -> int:
        return int(self.start.max()) + 1

    @property
    def ranked_loss(self) -> np.ndarray:
        """The loss, but infinite for the fast ends, unless one of them halves it."""
        loss = self.descent.loss
        slow = np.where(self.fast, np.inf, loss)
        return slow if slow.min() <= loss.min() + abs(loss.min()) + self.resolution else loss

    @property
    def agreeing(self) -> np.ndarray:
        loss = self.ranked_loss
        return np.isfinite(loss) & (loss <= loss.min() + _AGREEMENT * abs(loss.min()) + self.resolution)

    def starts_among(self, chosen: np.ndarray) -> int:
        return len(np.unique(self.start[chosen]))

    def distinct(self, count: int) -> np.ndarray:
        """The rows of the best few minima, one for each."""
        loss = self.ranked_loss
        order = np.argsort(loss, kind="stable")[: np.isfinite(loss).sum()]
        apart = np.diff(loss[order], prepend=-np.inf) > _AGREEMENT / 10 * np.abs(loss[order])
        return order[apart][:count]


@dataclasses.dataclass(frozen=True)
class Multistart:
    """`descend` is the objective's own, or one that takes the same arguments."""

    objective: Objective
    descend: Callable[..., Descent]

    def run(self, z: np.ndarray, *, thorough: int = 0, fresh: bool = True) -> Ends:
        """Descend from each row of `z` in one way, and from the first `thorough` of them in every way."""
        announce(starts=len(z))
        ways = self.objective.ways(_STAGES)
        repeats = np.where(np.arange(len(z)) < thorough, len(ways.nudging), 1)
        start = np.repeat(np.arange(len(z)), repeats)
        points, way, work = z[start], np.arange(len(start)) % len(ways.nudging), np.zeros(len(start))
        # A start near a good end is there to explore its surroundings, which an eased loss would blur.
        for stage in range(_STAGES if fresh else 0):
            guide = Guide(ways.nudging[way, stage], ways.reach[way, stage])
            eased = self.descend(points, iterations=6 if stage else 20, tolerance=1e-2, guide=guide)
            points, work = eased.z, work + eased.work
        descent = self.descend(points, iterations=40, tolerance=1e-5)
        # An eased loss can lead to values that blow up without its help, from a start that did not.
        if fresh and (lost := np.flatnonzero(np.isinf(descent.loss) & (start >= thorough))).size:
            for whole, part in zip(
                descent, self.descend(z[start[lost]], iterations=40, tolerance=1e-5), strict=True
            ):
                whole[lost] = part
        descent.work[:] += work
        ends = Ends(
            descent, start, np.full(len(start), fresh), np.zeros(len(start), bool), self.objective.resolution
        )
        self._mark_fast(ends, np.flatnonzero(np.isfinite(descent.loss)))
        leaders = np.argsort(ends.ranked_loss, kind="stable")[
            : max(min(_LEADERS, len(start) // 4 + _FEWEST_LEADERS), len(start) // 16)
        ]
        if (rows := leaders[~descent.converged[leaders] & np.isfinite(descent.loss[leaders])]).size:
            further = self.descend(descent.z[rows], iterations=120, tolerance=1e-5)
            further.work[:] += descent.work[rows]
            for whole, part in zip(descent, further, strict=True):
                whole[rows] = part
            self._mark_fast(ends, rows)
        return ends

    def _mark_fast(self, ends: Ends, rows: np.ndarray) -> None:
        ends.fast[rows] = self.objective.too_fast(ends.descent.z[rows])

    def _draw(self, starts: Starts, count: int, rng: np.random.Generator) -> np.ndarray:
        if not count or len(self.objective.study.names) <= MANY_FOR_CHANCE:
            return starts.draw(count, rng)
        z = starts.draw(_CANDIDATES * count, rng)
        return z[np.argsort(self.objective.evaluate(z).loss)[:count]]

    def run_drawn(self, starts: Starts, count: int, rng: np.random.Generator) -> Ends:
        """The model's own values, and drawn ones up to `count`."""
        own = starts.free.to_coordinates(starts.own)
        return self.run(np.vstack([own, self._draw(starts, count - 1, rng)]), thorough=1)

    def run_until_agreed(self, starts: Starts, first: int, rng: np.random.Generator) -> Ends:
        study, ends = self.objective.study, self.run_drawn(starts, first, rng)
        settled = ends.starts_among(ends.agreeing) >= _PLENTY * first
        while not settled and np.isfinite(ends.descent.loss).any():
            affordable = ends.count * (self.objective.budget / (ends.descent.work.sum() + 1) - 1)
            if (count := int(min(ends.count, _MOST_STARTS - ends.count, affordable))) < max(first / 2, 4):
                break
            before, hops = ends.count, count // 4
            around = ends.descent.z[rng.choice(ends.distinct(_LEADERS), hops)]
            nearby = around + rng.uniform(0.1, 1, (hops, 1)) * rng.standard_normal(around.shape)
            ends += self.run(self._draw(starts, count - hops, rng))
            ends += self.run(np.clip(nearby, *study.free.box), fresh=False)
            unbeaten = (ends.agreeing & (ends.start < before)).any()
            settled = unbeaten and ends.starts_among(ends.agreeing & ends.fresh) >= _ENOUGH + before // 50
        return ends
