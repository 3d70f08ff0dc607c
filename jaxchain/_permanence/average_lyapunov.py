"""Weights under which the species together grow near every boundary set.

The product of u_i ** w_i is an average Lyapunov function if the sum of w_i r_i is positive on every boundary
set, where r_i is the invasion rate of species i there. The model is then permanent (Hofbauer and Sigmund,
Evolutionary Games and Population Dynamics, 1998, section 12.2; Schreiber, Journal of Differential Equations
162, 2000). A linear program finds the weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

# An invasion rate below this share of that species' largest cannot be told from 0.
_ZERO = 1e-9
# And one below this share of any species' largest comes from the traces that stand for absent ones.
_FROM_TRACES = 1e-40
_LEAST_MARGIN = 1e-6  # the invasion rates on a cycle are known to about this share


class Weighting(NamedTuple):
    """The best weights for some boundary sets, and the sets that hold them back."""

    weights: np.ndarray  # with a sum of 1, and all above 0 if the sign is
    sign: int  # of the least weighted sum of invasion rates; 0 within rounding
    binding: np.ndarray


def rounded(rates: np.ndarray) -> np.ndarray:
    """Invasion rates as (set, species), with 0 for those that are lost in rounding."""
    rate_scale = _largest(np.where(np.isfinite(rates), rates, 0), axis=0)
    return np.where(np.abs(rates) < _ZERO * rate_scale + _FROM_TRACES * rate_scale.max(), 0, rates)


def best_weights(rates: np.ndarray) -> Weighting:
    """Maximise the least weighted sum of finite invasion rates over the sets, by a linear programme."""
    sets, species = rates.shape
    # Each species' and each set's own pace is divided out, so that a slow one counts like a fast one.
    rate_scale = _largest(rates, axis=0)
    scaled = rates / rate_scale / _largest(rates / rate_scale, axis=1)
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
    weights = (best.x[:-1] + max(margin, 0) / (4 * species)) / rate_scale[0]
    sign = int(np.sign(margin)) if abs(margin) > _LEAST_MARGIN else 0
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
