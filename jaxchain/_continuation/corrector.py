"""Small dense systems, solved for many points at once: equilibria, and the conditions added to them.

The corrector is Newton's method on F bordered by the normal of a plane. The same matrix gives the tangent,
and the sign of its determinant changes at a branch point (Kuznetsov, Elements of Applied Bifurcation Theory,
3rd edition, section 10.2).
"""

import abc
from collections.abc import Callable

import numpy as np

from .arclength import FINE, Solution, System
from .chart import Chart
from .linear import solve_each, unit_rows

_ITERATIONS = 8
_DIFFERENCE = 4e-6


class Algebraic(System):
    """Equations in the coordinates of a chart."""

    # A branch ends at a face when only falling species still move by more than this in a unit of length.
    settled = 1e-6

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self.parameters = chart.parameters

    @abc.abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its Jacobian, for each row of `x`."""

    def limits(self, x: np.ndarray) -> np.ndarray:
        """Quantities, in columns, that may not be negative on a branch."""
        return x[:, self.chart.unsigned]

    def correct(self, guess: np.ndarray, normal: np.ndarray, tolerance: float = FINE) -> Solution | None:
        nodes, converged = self.correct_many(guess[None], normal[None], tolerance)
        return Solution(nodes.x[0], nodes.tangent[0], nodes.orientation[0]) if converged[0] else None

    def correct_many(
        self, guesses: np.ndarray, normals: np.ndarray, tolerance: float = FINE
    ) -> tuple[Solution, np.ndarray]:
        """`correct` for each row: a stack of nodes, and which of them converged."""
        x, change = guesses.copy(), np.zeros(len(guesses))
        for _ in range(_ITERATIONS):
            residual, jacobian = self.evaluate(x)
            matrix = np.concatenate([jacobian, normals[:, None]], axis=1)
            sides = np.zeros((*matrix.shape[:2], 2))
            sides[:, :-1, 0], sides[:, -1, 1] = residual, 1
            solution = solve_each(matrix, sides)
            x -= solution[:, :, 0]
            before, change = change, np.abs(solution[:, :, 0]).max(axis=1)
            # A small correction proves little by itself: in a narrow bend they all are.
            done = change <= np.clip(0.03 * before, min(FINE, tolerance), tolerance)
            if not (~done & (change < 3)).any():
                break
        tangent = solution[:, :, 1]
        tangent /= np.sqrt((tangent * tangent).sum(axis=1, keepdims=True))
        square = matrix.shape[1] == matrix.shape[2]
        orientation = np.linalg.slogdet(matrix)[0] if square else np.zeros(len(x))
        # Where the equations are ill-conditioned, rounding keeps the corrections above the tolerance.
        converged = (done | (change <= 1e-7)) & np.isfinite(tangent[:, 0])
        return Solution(x, tangent, orientation), converged

    def start(self, guess: np.ndarray) -> Solution | None:
        """The node next to `guess`, unless more than one branch passes there."""
        jacobian = self.evaluate(guess[None])[1][0]
        if not np.isfinite(jacobian).all():
            return None
        _, sizes, directions = np.linalg.svd(unit_rows(jacobian))
        if len(guess) > 1 and sizes[len(guess) - 2] < 1e-10:
            return None
        return self.correct(guess, directions[-1])


def with_gradient(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[np.ndarray, ...]:
    """A function of the rows of `x`, and its central differences along a new last axis.

    Only Newton's matrix is made of differences, so they do not limit the accuracy of a solution.
    """
    count, width = x.shape
    shifts = _DIFFERENCE * np.concatenate([np.zeros((1, width)), np.eye(width), -np.eye(width)])
    values = function((shifts[:, None] + x).reshape(-1, width))
    values = values.reshape(len(shifts), count, *values.shape[1:])
    gradient = (values[1 : width + 1] - values[width + 1 :]) / (2 * _DIFFERENCE)
    return values[0], np.moveaxis(gradient, 0, -1)
