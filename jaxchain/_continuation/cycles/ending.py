"""When a branch of cycles has come to an end that no step can reach."""

import numpy as np

from ..chart import FARTHEST, SPAN
from ..kinds import End
from .cycle import Cycle

# A cycle has shrunk onto a Hopf point, or onto the cycle that it doubled, when its halves differ by less than
# this in the chart, and by less than this share of the most that they did. Steps any closer are singular.
_SHRUNK, _SHRUNK_SHARE = 5e-3, 0.05
# The parameter stands still if it moves by less than this share of its range while the period grows e-fold.
_STILL = 1e-6
# The same where its motion is mostly noise: the solver has given up, or the cycle touches an equilibrium.
_ROUGHLY_STILL = 1e-3
# A cycle touches an equilibrium if its lowest speed is below this share of its highest.
_TOUCHING = 1e-6
# The shape settles more slowly than the parameter: as its square root, at worst.
_SHAPE_SLACK = 1e3
# A period counts as infinite once it has grown so many fold; or by the second factor, if no mesh can follow.
_ENDLESS, _LINGERING = 1e3, 100.0
# asinh(u / scale) of a variable that has grown to 1e13 times its scale.
_FARTHEST_LINEAR = 30.0
# A species vanishes when its whole course sinks at this rate along the branch, and all else rests to this.
_SINKING, _RESTING = 0.1, 1e-4


def sinking(cycle: Cycle) -> np.ndarray:
    """Which variables of the chart fall, all round the cycle, along its tangent."""
    return cycle.system.chart.log & (cycle.system.values(cycle.node.tangent).max(axis=(0, 1)) < -_SINKING)


class Ending:
    """Remembers enough of a branch to tell when it has come to an end."""

    def __init__(self, first: Cycle) -> None:
        self.shortest, self.largest = first.period, first.asymmetry
        self.shape_change = np.inf

    def _period_diverges(self, cycle: Cycle, tolerance: float) -> bool:
        """Whether the cycle only lingers longer, while the parameter and its range stand still."""
        slowing, speed = cycle.node.tangent[-2:]
        settled = abs(speed) < tolerance * SPAN * slowing and self.shape_change < _SHAPE_SLACK * tolerance
        return bool(settled and cycle.period > 2 * self.shortest)

    def lingers(self, cycle: Cycle) -> bool:
        """Whether the solver failed at ever longer waits between ever sharper bursts, as it must in time."""
        grown = cycle.period > _LINGERING * self.shortest and cycle.node.tangent[-2] > 0
        return bool(grown or self._period_diverges(cycle, _ROUGHLY_STILL))

    def end(self, a: Cycle, b: Cycle) -> End | None:
        self.shortest, self.largest = min(self.shortest, b.period), max(self.largest, b.asymmetry)
        chart = b.system.chart
        moved = np.abs(b.outline - a.outline)[1:, chart.present] / np.ptp(b.outline, axis=0)[chart.present]
        self.shape_change = np.nan_to_num(moved, posinf=0).max() / max(np.log(b.period / a.period), 1e-300)
        if b.asymmetry < min(_SHRUNK, _SHRUNK_SHARE * self.largest, a.asymmetry):
            return End.HOPF if b.amplitude < 2 * b.asymmetry else End.PERIOD_DOUBLING
        speeds = np.abs(b.node.extra.rates.value).max(axis=1)
        tolerance = _ROUGHLY_STILL if speeds.min() < _TOUCHING * speeds.max() else _STILL
        still = abs(b.node.x[-1] - a.node.x[-1]) < 10 * tolerance * SPAN
        if b.period > _ENDLESS * self.shortest or (still and self._period_diverges(b, tolerance)):
            return End.INFINITE_PERIOD
        if np.abs(b.values[..., ~chart.log]).max(initial=0) > _FARTHEST_LINEAR or b.values.max() > FARTHEST:
            return End.UNBOUNDED
        return End.BOUNDARY if sinking(b).any() and np.abs(b.node.tangent[-2:]).max() < _RESTING else None
