"""Points at which two branches of equilibria cross inside a face.

There the Jacobian loses rank, and the two directions solve a quadratic equation in its second derivatives,
the algebraic branching equation (Kuznetsov, Elements of Applied Bifurcation Theory, 3rd edition, section
10.2).
"""

from typing import NamedTuple

import numpy as np

from .chart import Chart
from .corrector import Algebraic, with_gradient
from .linear import solve_each


class Crossing(NamedTuple):
    """The point, and the unit tangents of the two branches, in rows."""

    x: np.ndarray
    directions: np.ndarray

    @property
    def is_pitchfork(self) -> bool:
        return bool(np.abs(self.directions[:, -1]).min() < 1e-6)


class BranchPoints(Algebraic):
    """Moore's system F + m w = 0, w'DF = 0, |w| = 1 in the unknowns (x, m, w). Branches cross where m = 0.

    Unlike F = 0 itself it is regular at the crossing, so Newton's method gives all digits.
    """

    def __init__(self, chart: Chart, near: np.ndarray) -> None:
        super().__init__(chart)
        self._row_sizes = np.ones(chart.size)
        rates, gradient = with_gradient(self._rates, near[None])
        self._row_sizes = np.maximum(np.abs(gradient[0]).max(axis=(1, 2)), 1e-300)
        left = np.linalg.svd(np.nan_to_num(rates[0, :, 1:] / self._row_sizes[:, None]))[0][:, -1]
        self.guess = np.concatenate([near, [0], left])

    def _rates(self, x: np.ndarray) -> np.ndarray:
        rates = self.chart.rates(x)
        return np.concatenate([rates.value[..., None], rates.jacobian], axis=2) / self._row_sizes[:, None]

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, width = self.chart.size, self.chart.width
        offset, left = x[:, width, None], x[:, width + 1 :]
        rates, gradient = with_gradient(self._rates, x[:, :width])
        first = rates[:, :, 1:]
        unit = (left**2).sum(axis=1, keepdims=True) - 1
        residual = np.hstack([rates[:, :, 0] + offset * left, np.einsum("bi,bij->bj", left, first), unit])
        jacobian = np.zeros((*residual.shape, x.shape[1]))
        jacobian[:, :size] = np.concatenate(
            [first, left[..., None], offset[..., None] * np.eye(size)], axis=2
        )
        jacobian[:, size:-1, :width] = np.einsum("bi,bijk->bjk", left, gradient[:, :, 1:])
        jacobian[:, size:-1, width + 1 :] = first.mT
        jacobian[:, -1, width + 1 :] = 2 * left
        return residual, jacobian

    def is_exact(self, x: np.ndarray) -> bool:
        """Whether the branches do cross, and do not merely pass close to each other."""
        return bool(abs(x[self.chart.width]) < 1e-12)


def find_crossing(chart: Chart, a: np.ndarray, b: np.ndarray) -> Crossing | None:
    """The crossing between two equilibria that are close together, in one parameter, if there is one."""
    size, width = chart.size, chart.width
    system = BranchPoints(chart, (a + b) / 2)
    x = system.guess
    for _ in range(12):
        residual, jacobian = system.evaluate(x[None])
        change = solve_each(jacobian, residual[..., None])[0, :, 0]
        x = x - change
        if not np.abs(change).max() > 1e-11:
            break
    nearby = np.linalg.norm(x[:width] - (a + b) / 2) <= np.linalg.norm(b - a)
    if not (nearby and np.abs(change).max() < 1e-7 and system.is_exact(x)):
        return None
    # Both tangents lie in the kernel of DF, and the quadratic form w'D2F vanishes on them.
    kernel = np.linalg.svd(jacobian[0, :size, :width])[2][-2:]
    (low, high), axes = np.linalg.eigh(kernel @ jacobian[0, size:-1, :width] @ kernel.T)
    if not low < 0 < high:
        return None
    mixes = np.sqrt(np.array([high, -low]) / (high - low)) * np.array([[1, 1], [1, -1]])
    return Crossing(x[:width], mixes @ axes.T @ kernel)
