"""The linear programme for an average Lyapunov function, the product of u_i ** weight_i."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

# An invasion rate below this share of that species' largest cannot be told from 0.
ZERO = 1e-7


class Weighting(NamedTuple):
    """The best weights, and the sets that hold them back."""

    weights: np.ndarray  # positive, with a sum of 1
    sign: int  # of the least weighted sum of invasion rates: 1, or 0 within rounding, or -1
    binding: np.ndarray


def best_weights(rates: np.ndarray) -> Weighting:
    """Maximise the least weighted sum of invasion rates over the sets. `rates` is (set, species)."""
    sets, species = rates.shape
    # Each species' and each set's own pace is divided out, so that a slow one counts like a fast one.
    pace = _largest(rates, axis=0)
    scaled = np.where(np.abs(rates) < ZERO * pace, 0, rates / pace)
    scaled /= _largest(scaled, axis=1)
    # The unknowns are the weights and the margin, which each sum must reach.
    best = linprog(
        np.append(np.zeros(species), -1),
        A_ub=np.column_stack([-scaled, np.ones(sets)]),
        b_ub=np.zeros(sets),
        A_eq=[np.append(np.ones(species), 0)],
        b_eq=[1],
        bounds=[(0, None)] * species + [(None, None)],
    )
    margin = best.x[-1]
    weights = (best.x[:-1] + max(margin, 0) / (4 * species)) / pace[0]
    sign = int(np.sign(margin)) if abs(margin) > 10 * ZERO else 0
    return Weighting(weights / weights.sum(), sign, np.flatnonzero(best.ineqlin.marginals < -ZERO))


def _largest(rates: np.ndarray, axis: int) -> np.ndarray:
    largest = np.abs(rates).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1)
