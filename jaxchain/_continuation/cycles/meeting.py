"""Whether a step along a branch of cycles has run onto a branch that is known already.

A branch can be reached from each of its ends, and by simulation at any point between. So every step is
compared with the known cycles, and a likeness is confirmed by computing the cycle of the step that should be
the known one. That does not depend on where the steps happen to fall, and so not on the range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cycle import Cycle
from .record import SAME, CyclePath, Vertex, signature
from .step import Step

# An arc strays from its chord by less than this share of its length, since a step turns by little.
_BULGE = 0.25


class Meeting(NamedTuple):
    """`cycle` is that `vertex` of `path`, and the step heads to later vertices if `onward`."""

    path: CyclePath
    vertex: int
    onward: bool
    cycle: Cycle

    def rest(self) -> tuple[CyclePath, int]:
        """The known path in the direction of the step, and where on it the meeting lies."""
        if self.onward:
            return self.path, self.vertex
        return self.path.reversed(), len(self.path.vertices) - 1 - self.vertex


def _signature(cycle: Cycle) -> np.ndarray:
    return signature(cycle.system.chart, cycle.outline[2], cycle.period)


class Landmarks:
    """The vertices of known paths on one face."""

    def __init__(self, paths: Sequence[CyclePath]) -> None:
        self._paths = [(path, path.signatures()) for path in paths if len(path.vertices) > 1]

    def meeting(self, a: Cycle, b: Cycle) -> Meeting | None:
        """The first known cycle after `a`, up to `b`."""
        if not self._paths:
            return None
        start, stop = _signature(a), _signature(b)
        chord, length = stop - start, np.linalg.norm(stop - start)
        for path, marks in self._paths:
            shares = (marks - start) @ chord / length**2
            gaps = np.linalg.norm(marks - start - shares[:, None] * chord, axis=1)
            near = np.flatnonzero((shares > 0) & (shares <= 1) & (gaps < _BULGE * length + SAME))
            # Two branches may cross at a bifurcation, and so share that cycle alone.
            plain = [i for i in near[np.argsort(shares[near])].tolist() if not path.vertices[i].critical]
            for index in plain[:2]:
                mark = marks[index]
                ends = [(start - mark) @ chord, (stop - mark) @ chord]
                cycle = Step(a, b).root(lambda cycle, mark=mark: (_signature(cycle) - mark) @ chord, ends)  # type: ignore[misc]
                if cycle is not None and _is(cycle, mark, path.vertices[index]):
                    around = marks[max(index - 1, 0) : index + 2]
                    around = around[np.isfinite(around).all(axis=1)]  # an invader is absent at its birth
                    return Meeting(path, index, bool((around[-1] - around[0]) @ chord > 0), cycle)
        return None


def _is(cycle: Cycle, mark: np.ndarray, vertex: Vertex) -> bool:
    """Whether the cycle is the vertex. Mirror images share a signature, but do not pass the same states."""
    if not np.abs(_signature(cycle) - mark).max() < SAME:
        return False
    state = cycle.system.chart.encode(vertex.outline[:1])[0, :-1]
    points = cycle.values.reshape(-1, len(state))[:, np.isfinite(state)]
    spacing = np.abs(points - np.roll(points, 1, axis=0)).max(axis=1)
    return bool((np.abs(points - state[np.isfinite(state)]).max(axis=1) <= spacing + SAME).any())
