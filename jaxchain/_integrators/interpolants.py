"""Continuous extensions of explicit Runge-Kutta steps, as weights of their stages.

A step's own stages give a curve of order 4 or 5, far less exact than the step. Each round of bootstrapping
then evaluates the rates on the present curve, at the Lobatto points, and integrates the polynomial through
them. That gains an order (Enright, Jackson, Norsett and Thomsen, ACM Transactions on Mathematical Software
12, 1986).
"""

import numpy as np

_NEXT_ORDER_WEIGHT = 1e-7  # the conditions of the next order only choose among the exact solutions


def lobatto_points(count: int) -> np.ndarray:
    """Those inside (0, 1)."""
    return (np.real(np.polynomial.Legendre.basis(count + 1).deriv().roots()).astype(float) + 1) / 2


def weights_at(matrix: np.ndarray, order: int, fraction: float) -> np.ndarray:
    """The weights that reach a fraction of the step, to this order. `matrix` is the square Butcher matrix.

    Each rooted tree gives one condition: weights . (elementary weight) = fraction ** size / density.
    """
    trees = {1: [(np.ones(len(matrix)), 1.0)]}
    for size in range(2, order + 2):
        trees[size] = [
            (trunk * (matrix @ branch), size * trunk_density / part * branch_density)
            for part in range(1, size)
            for trunk, trunk_density in trees[part]
            for branch, branch_density in trees[size - part]
        ]

    def conditions(sizes: range) -> tuple[np.ndarray, np.ndarray]:
        pairs = [(weight, fraction**size / density) for size in sizes for weight, density in trees[size]]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    (exact, wanted), (nearly, hoped) = (
        conditions(range(1, order + 1)),
        conditions(range(order + 1, order + 2)),
    )
    system = np.vstack([exact, _NEXT_ORDER_WEIGHT * nearly])
    weights = np.linalg.lstsq(system, np.append(wanted, _NEXT_ORDER_WEIGHT * hoped), rcond=1e-11)[0]
    return weights + np.linalg.lstsq(exact, wanted - exact @ weights, rcond=1e-11)[0]


def through_slopes(points: np.ndarray) -> np.ndarray:
    """From the step's rise and the slopes at 0, 1 and `points`, to the coefficients of the powers from 1 up.

    The integral of the slopes misses the rise by a little, which a smooth step takes up.
    """
    powers = np.arange(1, len(points) + 3)
    integral = np.linalg.inv([powers * point ** (powers - 1) for point in (0.0, 1.0, *points)])
    smooth_step = np.select([powers == 2, powers == 3], [3.0, -2.0])
    return np.column_stack([smooth_step, integral - np.outer(smooth_step, integral.sum(axis=0))])
