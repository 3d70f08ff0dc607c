"""Periodic piecewise polynomials over one period, held by their values at the Radau points.

A mesh is adapted so that each interval holds an equal share of the estimated error (Russell and Christiansen,
SIAM Journal on Numerical Analysis 15, 1978).
"""

import numpy as np
from numpy.polynomial import legendre

# Radau collocation has order 2 * STAGES - 1 at the ends of intervals, and damps stiff directions.
STAGES = 7
MOST_INTERVALS = 600
_FEWEST_INTERVALS = 6
# The size allowed to an interval's highest Chebyshev coefficient.
_TOLERANCE = 1e-6

_POINTS = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
# INTEGRAL @ f integrates f from the start of an interval of length 1 to each point.
INTEGRAL = (_POINTS[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(np.vander(_POINTS, increasing=True))
_DERIVATIVE = np.linalg.inv(INTEGRAL)
_TO_POWERS = np.linalg.inv(np.vander(2 * np.append(0, _POINTS) - 1))
_SAMPLES = np.vander(np.linspace(-1, 1, 33), STAGES + 1) @ _TO_POWERS


def starts(values: np.ndarray) -> np.ndarray:
    """The value at the start of each interval, which is that at the last point of the one before."""
    return np.concatenate([values[-1:, -1], values[:-1, -1]])


def _with_starts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([starts(values)[:, None], values], axis=1)


def extremes(values: np.ndarray) -> np.ndarray:
    """The minimum and the maximum of each variable."""
    samples = _SAMPLES @ _with_starts(np.concatenate([-values, values], axis=2))
    count, columns = len(_SAMPLES), np.arange(samples.shape[2])
    interval, peak = np.divmod(samples.reshape(-1, len(columns)).argmax(axis=0), count)
    left, middle, right = (samples[interval, np.clip(peak, 1, count - 2) + i, columns] for i in (-1, 0, 1))
    slope, bend = (right - left) / 2, right - 2 * middle + left
    top = np.where(
        np.abs(slope) < -1.6 * bend, middle - slope**2 / (2 * bend), samples[interval, peak, columns]
    )
    return top.reshape(2, -1) * [[-1], [1]]


class Mesh:
    """Intervals that cover (0, 1). A function on it has the shape (interval, point, variable)."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, self.widths = edges, np.diff(edges)
        self.times = edges[:-1, None] + self.widths[:, None] * _POINTS
        self.weights = (self.widths[:, None] * INTEGRAL[-1])[..., None]

    @classmethod
    def uniform(cls, count: int = _FEWEST_INTERVALS) -> "Mesh":
        return cls(np.linspace(0, 1, count + 1))

    def twice(self) -> "Mesh":
        """The mesh for two turns of a cycle."""
        return Mesh(np.append(self.edges[:-1], 1 + self.edges) / 2)

    def halved(self) -> "Mesh":
        """The mesh with each interval cut in two."""
        return Mesh(np.insert(self.edges, np.arange(1, len(self.edges)), self.edges[:-1] + self.widths / 2))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * values).sum(axis=(0, 1))

    def derivative(self, values: np.ndarray) -> np.ndarray:
        return _DERIVATIVE @ (values - starts(values)[:, None]) / self.widths[:, None, None]

    def integral(self, values: np.ndarray) -> np.ndarray:
        within = INTEGRAL @ values * self.widths[:, None, None]
        return within + (np.cumsum(within[:, -1], axis=0) - within[:, -1])[:, None]

    def interpolate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        flat = times.ravel()
        interval = np.minimum(np.searchsorted(self.edges, flat, side="right"), len(self.widths)) - 1
        powers = np.vander(2 * (flat - self.edges[interval]) / self.widths[interval] - 1, STAGES + 1)
        return (powers[:, None] @ (_TO_POWERS @ _with_starts(values))[interval]).reshape(*times.shape, -1)

    def error_density(self, values: np.ndarray) -> np.ndarray:
        """Into how many pieces each interval should be cut to resolve the function; mostly under 1."""
        highest = np.abs(_TO_POWERS[0] @ _with_starts(values)).max(axis=1) / 2 ** (STAGES - 1)
        return (highest / _TOLERANCE) ** (1 / STAGES)

    def adapted(self, error_density: np.ndarray) -> "Mesh":
        """The mesh that spreads the demand evenly."""
        # The highest coefficient can vanish by chance, so an interval also heeds its neighbours.
        around = np.concatenate([error_density[-1:], error_density, error_density[:1]])
        error_density = np.maximum(error_density, 0.4 * (around[:-2] + around[2:]))
        total = np.append(0, np.cumsum(np.maximum(error_density, _FEWEST_INTERVALS * self.widths)))
        count = int(min(np.ceil(total[-1]), MOST_INTERVALS))
        return Mesh(np.interp(np.linspace(0, total[-1], count + 1), total, self.edges))
