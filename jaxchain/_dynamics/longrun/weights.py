"""Average Lyapunov functions: products of u_i ** weight_i that grow, on average, near the boundary."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

# An invasion rate below this share of that species' largest cannot be told from 0.
_ZERO = 1e-9


class Weighting(NamedTuple):
    """The best weights for some boundary sets, and the sets that hold them back."""

    weights: np.ndarray  # with a sum of 1, and all above 0 if the sign is
    sign: int  # of the least weighted sum of invasion rates; 0 within rounding
    binding: np.ndarray


def rounded(rates: np.ndarray) -> np.ndarray:
    """Invasion rates as (set, species), with 0 for those that are lost in rounding."""
    pace = _largest(np.where(np.isfinite(rates), rates, 0), axis=0)
    # The second term is for a species whose rates all come from the traces that stand for absent ones.
    return np.where(np.abs(rates) < _ZERO * pace + 1e-40 * pace.max(), 0, rates)


def best_weights(rates: np.ndarray) -> Weighting:
    """Maximise the least weighted sum of finite invasion rates over the sets, by a linear programme."""
    sets, species = rates.shape
    # Each species' and each set's own pace is divided out, so that a slow one counts like a fast one.
    pace = _largest(rates, axis=0)
    scaled = rates / pace / _largest(rates / pace, axis=1)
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
    sign = int(np.sign(margin)) if abs(margin) > 1e-6 else 0
    return Weighting(weights / weights.sum(), sign, np.flatnonzero(best.ineqlin.marginals < -_ZERO))


def weights_by_group(rates: np.ndarray, present: np.ndarray) -> list[Weighting]:
    """A weighting for each group of sets that could lead to each other and back. Each may have its own.

    A trajectory can run from one set to another only if the newcomers can grow on the first, and those that
    leave can decline on the second.
    """
    arrives = (present[None, :] & ~present[:, None] & (rates[:, None] < 0)).any(axis=2)
    leaves = (present[:, None] & ~present[None, :] & (rates[None, :] > 0)).any(axis=2)
    count, group = connected_components(~arrives & ~leaves, connection="strong")
    found = []
    for members in (np.flatnonzero(group == number) for number in range(count)):
        weighting = best_weights(rates[members])
        found.append(weighting._replace(binding=members[weighting.binding]))
    return found


def _largest(rates: np.ndarray, axis: int) -> np.ndarray:
    largest = np.abs(rates).max(axis=axis, keepdims=True, initial=0)
    return np.where(largest > 0, largest, 1)
