"""One computed cycle, and what is measured on it."""

import dataclasses
import functools

import numpy as np

from ..arclength import Solution
from ..chart import SPAN
from ..reported import output_values
from ..spectrum import undefined_invasions
from .collocation import Collocation
from .floquet import NOISE, Floquet, floquet
from .mesh import MOST_INTERVALS, extremes

# A cycle is computed again on a better mesh if an interval should be cut into more pieces than this.
_MOST_DEMAND = 1.6


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    system: Collocation
    node: Solution

    @property
    def values(self) -> np.ndarray:
        return self.system.values(self.node.x)

    @property
    def period(self) -> float:
        return float(np.exp(self.node.x[-2]))

    @functools.cached_property
    def value(self) -> float:
        """The parameter."""
        return float(self.system.chart.places(self.system.points(self.node.x)[:1])[0, -1])

    @functools.cached_property
    def floquet(self) -> Floquet:
        return floquet(self.system, self.node)

    @functools.cached_property
    def error_density(self) -> np.ndarray:
        return self.system.error_density(self.node)

    @functools.cached_property
    def outline(self) -> np.ndarray:
        """Three places: one on the cycle, the minimum of each variable, and the maximum."""
        points = np.full((3, self.system.chart.width), self.node.x[-1])
        points[0, :-1], points[1:, :-1] = self.values[-1, -1], extremes(self.values)
        return self.system.chart.places(points)

    @functools.cached_property
    def outputs(self) -> np.ndarray:
        """The minimum of each of the model's outputs, and below it the maximum."""
        chart, shape = self.system.chart, self.system.mesh.times.shape
        if not chart.field.outputs:
            return np.empty((2, 0))
        values = output_values(chart.field, chart.decode(self.system.points(self.node.x))[0])
        return extremes(values.reshape(*shape, -1))

    @functools.cached_property
    def asymmetry(self) -> float:
        """How much the two halves of the cycle differ. It is 0 at a Hopf point, and where it was doubled."""
        return np.abs(self.odd_part).max()

    @functools.cached_property
    def odd_part(self) -> np.ndarray:
        """What changes sign in half a period."""
        mesh = self.system.mesh
        return (self.values - mesh.interpolate(self.values, (mesh.times + 0.5) % 1)) / 2

    @property
    def amplitude(self) -> float:
        return np.ptp(self.values, axis=(0, 1)).max() / 2

    @property
    def stable(self) -> bool:
        defined = not undefined_invasions(self.system.chart, self.system.points(self.node.x)[0]).any()
        return defined and bool((np.abs(self.floquet.everything()) < 1 - NOISE / 100).all())

    def resolved(self) -> "Cycle | None":
        """This cycle on a mesh that is fine enough, if there is one."""
        cycle = self
        for _ in range(6):
            if cycle.error_density.max() <= _MOST_DEMAND:
                return cycle
            if cycle.error_density.sum() > _MOST_DEMAND * MOST_INTERVALS:
                return None
            system, (x, tangent) = cycle.system.moved(
                cycle.system.mesh.adapted(cycle.error_density), *cycle.node[:2]
            )
            normal = system.weights * tangent
            if min(x[-1], SPAN - x[-1]) < 1e-12:  # it must stay on the edge of the range
                normal[:-1] = 0
            if (node := system.correct(x, normal, system.rough)) is None:
                return None
            cycle = Cycle(system, node)
        # A corner in the model keeps the demand up where it lies, but only a little of the cycle is there.
        return cycle
