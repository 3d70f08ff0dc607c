"""The branch of equilibria that begins where an absent species, or a group, starts to invade.

The invader enters along the eigenvector of its eigenvalue 0. For a group that is its stable structure of
stages or patches, and it takes with it all that it feeds.
"""

import numpy as np

from .atlas import Atlas
from .chart import Chart
from .linear import solve_each

# How far from a bifurcation, in the chart, the branch that is born there is picked up.
OFFSET = 1e-3
# The invader's unit of abundance is found by trying all of these.
_AMOUNTS = np.log(10) * np.arange(-60, 61)


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    """The eigenvector whose eigenvalue is nearest to 0, with 1 as its largest entry."""
    values, vectors = np.linalg.eig(np.nan_to_num(matrix))
    vector = vectors[:, np.abs(values).argmin()]
    return vector / vector[np.abs(vector).argmax()]


def invaders(chart: Chart, x: np.ndarray, variable: int) -> np.ndarray:
    """The members that invade at a point where an eigenvalue of the variable's group is 0.

    There are none if some would have to be negative, as for any but the leading eigenvalue of a linked group.
    """
    _, block = chart.group_of(variable)
    matrix = chart.rates(x[None]).invasion[0, block, block]
    vector = _null_vector(matrix)
    if vector.imag.any() or (vector.real < 0).any():
        return np.empty(0, int)
    return chart.absent[block][vector.real > 0]


def after_invasion(atlas: Atlas, old: Chart, x: np.ndarray, variable: int) -> list[np.ndarray]:
    """The place of an equilibrium with a little of the invader, if there is one."""
    chart = atlas.invaded(old.decode(x[None])[0][0], invaders(old, x, variable))
    new = np.flatnonzero(np.isin(old.absent, chart.present))
    columns = np.searchsorted(chart.present, old.absent[new])
    shape = np.abs(_null_vector(old.rates(x[None]).invasion[0][np.ix_(new, new)]))
    trials = np.repeat(chart.taken_from(old, x[None]), len(_AMOUNTS), axis=0)
    trials[:, columns] = _AMOUNTS[:, None] + np.log(shape)
    rates, free = chart.rates(trials), np.arange(chart.width) != columns[shape.argmax()]

    def shifts_for(values: np.ndarray) -> np.ndarray:
        return -solve_each(rates.jacobian[:1][:, :, free], (values - rates.value[0]).T[None])[0].T

    shifts = shifts_for(rates.value)
    trials[:, free] += shifts
    sizes = np.abs(shifts).max(axis=1)
    # The shifts are linear estimates, which hold only nearby if a second bifurcation is close.
    errors = np.abs(shifts_for(chart.rates(trials).value)).max(axis=1)
    too_far = ~((sizes < OFFSET) & (errors < 0.1 * sizes + 1e-9))
    if too_far[0] or not too_far.any():
        return []
    return [chart.decode(trials[np.argmax(too_far) - 1, None])[0][0]]
