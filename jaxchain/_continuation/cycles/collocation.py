"""The equations of a cycle on a mesh, and Newton's method on them.

With time scaled by the period T, a cycle solves dx/ds = T f(x) and x(0) = x(1), with a condition that fixes
its phase. The polynomials meet that equation at the collocation points (Doedel, Keller and Kernevez,
International Journal of Bifurcation and Chaos 1, 1991).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ..._core.linearisation import leading_exponent
from ..._equilibria.eigenvalues import eigenvalues
from ..arclength import FINE, Solution, System
from ..chart import Chart, Rates
from ..linear import solve_each
from .mesh import INTEGRAL, STAGES, Mesh, starts

_ITERATIONS = 7
# Up to this many unknowns, a dense solve takes less time than setting up a sparse one.
_LARGEST_DENSE = 99
# Radau's method would damp a direction that grows by much more than exp(this) in one interval.
_MOST_GROWTH = 2.5


class Linearised(NamedTuple):
    """The rates at all points, and how each interval's values respond to its first."""

    rates: Rates
    response: np.ndarray


class Collocation(System):
    """x holds the cycle at the points of the mesh, then the logarithm of its period, then the parameter."""

    parameters = (-1,)
    rough = 1e-6  # the multipliers come from the last iterate but one

    def __init__(self, chart: Chart, mesh: Mesh, like: np.ndarray) -> None:
        """`like` is a cycle nearby. Where it swings through many decades, lengths are relative to that."""
        self.chart, self.mesh = chart, mesh
        self.shape = (len(mesh.widths), STAGES, chart.size)
        spread = np.maximum(np.ptp(like.reshape(-1, chart.size), axis=0) / 4, 1)
        self.weights = self.pack(mesh.weights / spread**2, 1, 1)

    @staticmethod
    def pack(values: np.ndarray, log_period: float, parameter: float) -> np.ndarray:
        return np.concatenate([values.ravel(), [log_period, parameter]])

    def values(self, x: np.ndarray) -> np.ndarray:
        return x[:-2].reshape(self.shape)

    def points(self, x: np.ndarray) -> np.ndarray:
        """The points of the chart that the cycle passes through."""
        points = np.empty((self.shape[0] * STAGES, self.chart.width))
        points[:, :-1], points[:, -1] = x[:-2].reshape(len(points), -1), x[-1]
        return points

    def correct(self, guess: np.ndarray, normal: np.ndarray, tolerance: float = FINE) -> Solution | None:
        # The phase is fixed by the shift that brings the cycle closest to the guess.
        phase = self.weights * self.pack(self.mesh.derivative(self.values(guess)), 0, 0)
        borders = np.stack([phase / self.norm(phase / self.weights), normal])
        x, before = guess.copy(), np.inf
        for _ in range(_ITERATIONS):
            rates = self.chart.rates(self.points(x))
            local = self._condense(x, rates)
            if (solution := self._solve(local, borders)) is None:
                return None
            x += solution[0]
            change = np.abs(solution[0]).max()
            stagnant = not change < before
            if change <= tolerance or (change < 1e-6 and change > before / 4):
                extra = Linearised(rates, local[:, :, : self.chart.size])
                return Solution(x, solution[1] / self.norm(solution[1]), extra=extra)
            if stagnant or self.norm(solution[0]) > 1:
                return None
            before = change
        return None

    def _condense(self, x: np.ndarray, rates: Rates) -> np.ndarray:
        """The change of each interval's values, by the change of its start, period and parameter, and 1."""
        count, _, size = self.shape
        values, durations = self.values(x), (self.mesh.widths * np.exp(x[-2]))[:, None, None]
        jacobian = rates.jacobian.reshape(*self.shape, size + 1) * durations[..., None]
        sides = np.empty((*self.shape, size + 3))
        sides[..., :size] = _stencils(size)[1]
        sides[..., size] = INTEGRAL @ rates.value.reshape(self.shape) * durations
        sides[..., size + 1] = INTEGRAL @ jacobian[..., size]
        sides[..., size + 2] = sides[..., size] + starts(values)[:, None] - values
        return solve_each(
            _stage_matrices(jacobian[..., :size]), sides.reshape(count, STAGES * size, size + 3)
        )

    def propagators(self, x: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """For dy/dt = matrices @ y round the cycle: how each interval's values respond to its first."""
        count, size = self.shape[0], matrices.shape[1]
        durations = (self.mesh.widths * np.exp(x[-2]))[:, None, None, None]
        stages = _stage_matrices(matrices.reshape(count, STAGES, size, size) * durations)
        return solve_each(stages, np.tile(np.eye(size), (count, STAGES, 1)))

    def _solve(self, local: np.ndarray, borders: np.ndarray) -> np.ndarray | None:
        """Newton's correction and the tangent, from a sparse system in the starts of the intervals alone."""
        count, _, size = self.shape
        projected = borders[:, :-2].reshape(2, count, -1).transpose(1, 0, 2) @ local
        totals = projected[:, :, size:].sum(axis=0)
        sides = np.zeros((count * size + 2, 2))
        sides[:-2, 0], sides[-2:, 0], sides[-1, 1] = local[:, -size:, -1].ravel(), -totals[:, 2], 1
        corner = totals[:, :2] + borders[:, -2:]
        solution = _solve_cyclic(local[:, -size:, :-1], projected[:, :, :size], corner, sides)
        if solution is None:
            return None
        inputs = np.empty((count, size + 3, 2))
        inputs[:, :size] = solution[:-2].reshape(count, size, 2)
        inputs[:, size:-1], inputs[:, -1] = solution[-2:], (1, 0)
        return np.concatenate([(local @ inputs).reshape(-1, 2), solution[-2:]]).T

    def flip(self, node: Solution) -> np.ndarray | None:
        """At a period doubling, the perturbation of the cycle that changes sign in one turn."""
        count, _, size = self.shape
        blocks = np.zeros((count, size, size + 2))
        blocks[:, :, :size] = node.extra.response[:, -size:]
        blocks[-1] *= -1
        # The matrix is all but singular, so one step of inverse iteration gives its null vector.
        sides = np.sin(np.arange(count * size + 2.0) ** 2)
        solution = _solve_cyclic(blocks, np.zeros((count, 2, size)), np.eye(2), sides)
        if solution is None:
            return None
        return (node.extra.response @ solution[:-2].reshape(count, size, 1)).reshape(self.shape)

    def error_density(self, node: Solution) -> np.ndarray:
        """`Mesh.error_density`, for the cycle and for its multipliers."""
        rates, middles = node.extra.rates, slice(STAGES // 2, None, STAGES)
        fastest = eigenvalues(rates.jacobian[middles, :, :-1])[:, 0].real
        for block in self.chart.blocks.values():
            if block.stop - block.start > 1:  # its growth and its decline both count, so as to cancel
                fastest = np.maximum(fastest, np.abs(leading_exponent(rates.invasion[middles, block, block])))
        growth = np.nan_to_num(fastest) * self.mesh.widths * np.exp(node.x[-2])
        return np.maximum(self.mesh.error_density(self.values(node.x)), growth / _MOST_GROWTH)

    def moved(self, mesh: Mesh, *vectors: np.ndarray) -> tuple["Collocation", list[np.ndarray]]:
        """The system on another mesh, and the vectors on it. The first of them is the cycle."""
        stacked = self.mesh.interpolate(np.concatenate([*map(self.values, vectors)], axis=2), mesh.times)
        parts = stacked.reshape(*mesh.times.shape, len(vectors), -1)
        packed = [self.pack(parts[:, :, i], *vector[-2:]) for i, vector in enumerate(vectors)]
        return Collocation(self.chart, mesh, parts[:, :, 0]), packed


def _stage_matrices(jacobians: np.ndarray) -> np.ndarray:
    """The linear equations of each interval's points, from the Jacobians there times its duration."""
    count, _, size, _ = jacobians.shape
    by_state = jacobians.transpose(0, 2, 1, 3).reshape(count, 1, size, STAGES * size)
    matrix = (_stencils(size)[0] * by_state).reshape(count, STAGES * size, STAGES * size)
    np.einsum("ijj->ij", matrix)[:] += 1
    return matrix


@functools.cache
def _stencils(size: int) -> tuple[np.ndarray, np.ndarray]:
    return -np.repeat(INTEGRAL, size, axis=1)[:, None], np.eye(size)


def _solve_cyclic(
    blocks: np.ndarray, borders: np.ndarray, corner: np.ndarray, sides: np.ndarray
) -> np.ndarray | None:
    """Solve v[j + 1] - blocks[j] @ (v[j], w) = sides[j] around a ring, with two more rows for w."""
    count, size, _ = blocks.shape
    entries = np.concatenate([np.ones(count * size), -blocks.ravel(), borders.ravel(), corner.ravel()])
    if not np.isfinite(entries).all():
        return None
    (order, rows, pointers, places), length = _pattern(count, size), count * size + 2
    if length <= _LARGEST_DENSE:
        dense = np.zeros((length, length), order="F")
        dense.T.flat[places] = entries
        *_, solution, singular = dgesv(dense, sides, overwrite_a=True)
        return None if singular else solution
    try:
        matrix = csc_array((entries[order], rows, pointers), shape=(length, length))
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1).solve(sides)
    except RuntimeError:  # singular
        return None


@functools.lru_cache(maxsize=256)
def _pattern(count: int, size: int) -> tuple[np.ndarray, ...]:
    """Where the entries of `_solve_cyclic` go in a matrix that is stored by columns: sparse, then dense."""
    index, last = np.arange(count * size).reshape(count, size), count * size + np.arange(2)
    inputs = np.hstack([index, np.tile(last, (count, 1))])
    pairs = [
        (index, np.roll(index, -1, axis=0)),
        (index[:, :, None], inputs[:, None]),
        (last[:, None], index[:, None]),
        (last[:, None], last),
    ]
    rows, columns = np.hstack([np.reshape(np.broadcast_arrays(*pair), (2, -1)) for pair in pairs])
    order = np.lexsort((rows, columns))
    pointers = np.searchsorted(columns[order], np.arange(count * size + 3))
    return order, rows[order].astype(np.int32), pointers.astype(np.int32), columns * (count * size + 2) + rows
