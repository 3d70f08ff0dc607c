"""Values of the free parameters from which to begin."""

import numpy as np

from .._core.free import Free
from .._core.model import Model
from .._engines.model_batch import kronecker_steps

# Without a bound, values are tried over this many decades to each side of a parameter's own size.
_DECADES = 3
# A harvest that a population can bear may be a tiny share of the range given. So every other sample is spread
# over this many decades above the lower bound.
_DECADES_ABOVE_LOWER = 4


def search_box(free: Free) -> np.ndarray:
    """The bounds as (parameter, 2), with a far value in place of an infinite one."""
    nearest = np.abs(np.clip(0, free.lower, free.upper))
    far = 10.0**_DECADES * np.maximum(free.scale, nearest)
    lower = np.where(np.isfinite(free.lower), free.lower, np.minimum(free.upper, 0) - far)
    return np.column_stack([lower, np.where(np.isfinite(free.upper), free.upper, np.maximum(lower, 0) + far)])


def sample_values(model: Model, free: Free, count: int, seed: int) -> np.ndarray:
    """The model's own values, then rows that fill the bounds evenly: on a linear scale and on a wide one."""
    offset = np.random.default_rng(seed).random(len(free))
    shares = (offset + np.arange(count - 1)[:, None] // 2 * kronecker_steps(len(free))) % 1
    (lower, upper), bounded = search_box(free).T, np.isfinite(free.upper - free.lower)
    nearest = np.clip(0, lower, upper)
    reach = np.maximum(upper - nearest, nearest - lower)
    unit = reach / 10.0 ** np.where(bounded, _DECADES_ABOVE_LOWER, 2 * _DECADES)
    ends = np.arcsinh((np.array([lower, upper]) - nearest) / unit)
    values = nearest + unit * np.sinh(ends[0] + shares * (ends[1] - ends[0]))
    values[::2] = np.where(
        bounded, lower + shares[::2] * (upper - lower), (values[::2] + free.current(model)) / 2
    )
    return np.clip(np.vstack([free.current(model), values]), lower, upper)


def least_sizes(free: Free, values: np.ndarray) -> np.ndarray:
    """The sizes by which to measure parameters that start at `values`, if they later come close to 0."""
    return np.where(values != 0, 0.1 * np.abs(values), 1e-3 * np.ptp(search_box(free), axis=1))


def spread_out(points: np.ndarray, order: np.ndarray, count: int) -> list[int]:
    """Up to `count` rows, taken in `order`, each of which lies away from those before it."""
    # Ranks have no units, and are as fine as the points are dense.
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in points.T]) / len(points)
    chosen: list[int] = []
    for row in order.tolist():
        if len(chosen) < count and all(np.abs(ranks[row] - ranks[i]).max() > 0.5 / count for i in chosen):
            chosen.append(row)
    return chosen


def bounds_reached(free: Free, values: np.ndarray) -> list[str]:
    """Such as "upper bound of E". `values` has the parameters along its last axis."""
    rows = np.atleast_2d(values)
    return [
        f"{side} bound of {name}"
        for i, name in enumerate(free.names)
        for side, bound in (("upper", free.upper[i]), ("lower", free.lower[i]))
        if (rows[:, i] == bound).any()
    ]
