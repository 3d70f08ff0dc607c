"""What is kept of a branch of cycles."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..chart import Chart
from ..kinds import End, PointKind
from .cycle import Cycle

# Two cycles are one if their signatures agree to this: a hundred times the error that a mesh allows.
SAME = 1e-4
# Where one bifurcation is located twice, its two values agree to this in the chart, beyond their errors.
_SAME_VALUE = 1e-6
# Along a canard, or towards a saddle, cycles that differ by this much have one value of the parameter.
_SAME_SHAPE = 1e-2


def signature(chart: Chart, peak: np.ndarray, period: float) -> np.ndarray:
    """What tells cycles apart whatever their phase: the log period, the maxima and the parameter."""
    return np.append(np.log(period), chart.encode(peak[None])[0])


class Vertex(NamedTuple):
    """What a diagram keeps of a cycle. It is `critical` at a bifurcation. See `Cycle` for the rest."""

    outline: np.ndarray
    period: float
    multipliers: np.ndarray
    stable: bool
    critical: bool
    outputs: np.ndarray

    @classmethod
    def of(cls, cycle: Cycle, *, critical: bool = False) -> "Vertex":
        stable = not critical and cycle.stable
        return cls(cycle.outline, cycle.period, cycle.floquet.everything(), stable, critical, cycle.outputs)

    @property
    def value(self) -> float:
        return float(self.outline[0, -1])


class CycleEvent(NamedTuple):
    """A bifurcation of cycles.

    `invader` is a variable of the group that invades. `error` is the parameter's, as a share of its size.
    `saddle` is the place of an equilibrium on a homoclinic or heteroclinic loop, to which `cycle` is close.
    """

    kind: PointKind
    cycle: Cycle
    invader: int | None = None
    error: float = 0.0
    saddle: np.ndarray | None = None

    @property
    def place(self) -> np.ndarray:
        return self.cycle.outline[0] if self.saddle is None else self.saddle

    def is_same(self, other: "CycleEvent") -> bool:
        chart = self.cycle.system.chart
        if (self.kind, self.invader, chart) != (other.kind, other.invader, other.cycle.system.chart):
            return False
        own, others = (
            signature(chart, np.append(e.cycle.outline[2, :-1], e.place[-1]), e.cycle.period)
            for e in (self, other)
        )
        gaps = np.abs(own - others)[0 if self.saddle is None else 1 :]  # a loop has no period
        slack = 2 * (self.error + other.error) * abs(self.place[-1])
        at_one_value = gaps[-1] < _SAME_VALUE or abs(self.place[-1] - other.place[-1]) <= slack
        return bool(at_one_value and gaps.max() < _SAME_SHAPE)


def distinct(events: Iterable[CycleEvent]) -> list[CycleEvent]:
    found: list[CycleEvent] = []
    for event in events:
        if not any(map(event.is_same, found)):
            found.append(event)
    return found


@dataclasses.dataclass(eq=False)
class CyclePath:
    """`tips` are the first and the last cycle, where what lies beyond them has not been looked for yet."""

    chart: Chart
    vertices: list[Vertex]
    events: list[CycleEvent]
    ends: tuple[End, End]
    tips: tuple[Cycle | None, Cycle | None] = (None, None)
    doublings: int = 0

    def at(self, value: float) -> list[tuple[Vertex, Vertex]]:
        """The pairs of neighbouring vertices that have the parameter's `value` between them."""
        gaps = np.array([vertex.value for vertex in self.vertices]) - value
        return [(self.vertices[i], self.vertices[i + 1]) for i in np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)]

    def signatures(self) -> np.ndarray:
        peaks = self.chart.encode(np.array([vertex.outline[2] for vertex in self.vertices]))
        return np.column_stack([np.log([vertex.period for vertex in self.vertices]), peaks])

    def reversed(self) -> "CyclePath":
        return dataclasses.replace(
            self, vertices=self.vertices[::-1], ends=self.ends[::-1], tips=self.tips[::-1]
        )

    def then(self, other: "CyclePath", start: int) -> "CyclePath":
        """This path, and after it the other from its vertex `start` on."""
        return CyclePath(
            self.chart,
            self.vertices + other.vertices[start:],
            distinct(self.events + other.events),
            (self.ends[0], other.ends[1]),
            (self.tips[0], other.tips[1]),
            max(self.doublings, other.doublings),
        )
