"""Profile likelihoods: hold one value, fit the others, and see how far it can go.

The interval holds the values at which twice the fall of the log-likelihood stays below the quantile for the
level (Venzon and Moolgavkar, Applied Statistics 37, 1988; Raue and others, Bioinformatics 25, 2009).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.errors import warn
from ..._core.result import Result
from ..._core.tables import Table
from .uncertainty import Estimate
from .watch import ticking

_POINTS_TO_THE_LIMIT = 6
_MOST_POINTS = 40
_LONGEST_STRIDE = 1.5
_OPEN_BEYOND = 20.0  # factors of e; a profile that is still low there counts as low up to the bound


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """How much worse the best fit gets while one value is held away from its estimate.

    Attributes:
        name: The value that was held.
        estimate: Its fitted value.
        values: Where it was held, in rising order.
        statistic: At each, the rise in deviance over the dispersion. It is about 1 at one standard error.
        threshold: The statistic at the ends of the interval.
        level: The confidence level of the interval.
        interval: Its `(lo, hi)`. An end is NaN if the model cannot be integrated as far as it.
        closed: For each end, whether the data set it. One that they do not is the bound.
    """

    name: str
    estimate: float
    values: np.ndarray
    statistic: np.ndarray
    threshold: float
    level: float
    interval: tuple[float, float]
    closed: tuple[bool, bool]

    def _tables(self) -> list[Table]:
        sides = [side for side, closed in zip(("lower", "upper"), self.closed, strict=True) if not closed]
        notes = [f"The data set no {' and no '.join(sides)} limit."] if sides else []
        title = f"Profile likelihood, with its {100 * self.level:g}% interval"
        return [
            Table(
                title, ("name", "estimate", "lo", "hi"), [(self.name, self.estimate, *self.interval)], notes
            )
        ]


def profiles(estimate: Estimate, places: Sequence[int], level: float) -> list[Profile]:
    """Walk to both sides of each of these free values, all in one batch."""
    free, limit = estimate.objective.study.free, estimate.quantile(level)
    held, sides = np.repeat(places, 2), np.tile([-1, 1], len(places))
    with ticking(lambda: f"profile: following {len(places)} of the free values"):
        walks, blocked = _walk(estimate, held, sides, limit)
    made = []
    for number, place in enumerate(places):

        def value(coordinate: Any, place: int = place) -> Any:
            return free.to_values(np.multiply.outer(coordinate, np.arange(len(free)) == place))[..., place]

        ends, closed = [], []
        for row, bound in ((2 * number, free.lower[place]), (2 * number + 1, free.upper[place])):
            crossing = _crossing(walks[row], limit)
            closed.append(crossing is not None)
            ends.append(float(value(crossing) if crossing is not None else np.nan if blocked[row] else bound))
        coordinates, statistic = np.unique(walks[2 * number] + walks[2 * number + 1], axis=0).T
        name, best = free.names[place], float(estimate.values[place])
        if statistic.min() < -0.05:
            warn(
                f"The profile met a better fit, at {name} = {value(coordinates[np.argmin(statistic)]):.6g}, "
                "so this one is a local minimum. Fit again with more starts."
            )
        interval, shut = (ends[0], ends[1]), (closed[0], closed[1])
        made.append(Profile(name, best, value(coordinates), statistic, limit**2, level, interval, shut))
    return made


def _walk(
    estimate: Estimate, held: np.ndarray, sides: np.ndarray, limit: float
) -> tuple[list[list[tuple[float, float]]], np.ndarray]:
    """Each walk's points as (coordinate, statistic), and whether failed runs stopped it."""
    objective, (lower, upper) = estimate.objective, estimate.objective.study.free.box
    # With exact data, the solver's errors are all the noise there is.
    dispersion = np.maximum(estimate.dispersion, objective.resolution / len(estimate.eta))[held]
    rise_a_point, mask = limit / _POINTS_TO_THE_LIMIT, held[:, None] == np.arange(len(estimate.z))
    z, height = np.tile(estimate.z, (len(held), 1)), np.zeros(len(held))
    with np.errstate(all="ignore"):
        slope = np.nan_to_num(
            estimate.covariance[held] / np.diag(estimate.covariance)[held, None], posinf=0, neginf=0
        )
    slope = np.where(mask, 1, np.where(estimate.unidentifiable | (estimate.errors > 1), 0, slope))
    # A value that has run off towards 0 or infinity has a huge error, and comes back in one stride.
    stride = np.where(
        estimate.unidentifiable, 0.5, np.log1p(rise_a_point * estimate.errors) + objective.rtol
    )[held]
    edge = np.clip(estimate.z[held] + sides * (stride + _OPEN_BEYOND), lower[held], upper[held])
    walks = [[(float(estimate.z[place]), 0.0)] for place in held]
    going, retries = (z[mask] != edge) & np.isfinite(dispersion), np.zeros(len(held), int)
    for _ in range(2 * _MOST_POINTS):
        if not (rows := np.flatnonzero(going)).size:
            break
        here = z[mask][rows]
        arrives = stride[rows] >= np.abs(edge[rows] - here)
        target = np.where(arrives, edge[rows], here + sides[rows] * stride[rows])
        box = tuple(np.where(mask[rows], target[:, None], end) for end in (lower, upper))
        guess = z[rows] + np.clip(slope[rows] * (target - here)[:, None], -3, 3)
        end = objective.descend(
            guess, iterations=50, tolerance=1e-4 / len(estimate.eta), box=(box[0], box[1])
        )
        statistic = (end.loss - estimate.deviance) / dispersion[rows]
        rise = np.sqrt(np.maximum(statistic, 0)) - height[rows]
        # A leap may have left the valley, and would blur the end of the interval.
        leapt = ~np.isfinite(rise) | ((rise > 2 * rise_a_point) & (retries[rows] < 5))
        retries[rows] = np.where(leapt, retries[rows] + 1, 0)
        stride[rows] *= np.where(
            leapt, 0.3, np.clip(rise_a_point / np.maximum(rise, rise_a_point / 3), 0.5, 2)
        )
        stride[rows] = np.minimum(stride[rows], _LONGEST_STRIDE)
        for i, row in zip(np.flatnonzero(~leapt), rows[~leapt], strict=True):
            walks[row].append((float(target[i]), float(statistic[i])))
            slope[row], z[row] = (end.z[i] - z[row]) / (target[i] - here[i]), end.z[i]
            height[row] += rise[i]
            going[row] = height[row] < 1.15 * limit and not arrives[i]
        going &= retries < 8
    return walks, going | (retries > 0)


def _crossing(walk: list[tuple[float, float]], limit: float) -> float | None:
    """Where a walk first passes the limit. The root of the statistic is nearly straight."""
    coordinates, statistic = np.array(walk).T
    heights = np.sqrt(np.maximum(statistic, 0))
    if not (past := int(np.argmax(heights >= limit))):
        return None
    return float(np.interp(limit, heights[past - 1 : past + 1], coordinates[past - 1 : past + 1]))
