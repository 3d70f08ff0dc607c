"""Tell which of many trajectories of one model reached the same attractor."""

from collections.abc import Mapping

import numpy as np

from .._core.model import Model
from .outcome import CYCLE, EQUILIBRIUM, UNBOUNDED, UNDECIDED

NO_BASIN = -1
# Two equilibria or cycles are the same if their extremes agree this well.
_SHARP = 2e-4
# The extremes of chaos are reached only now and then, so they may differ by this share of its range.
_BLURRED = 0.25


def label_basins(table: Mapping[str, np.ndarray], most: int, model: Model) -> tuple[np.ndarray, list[int]]:
    """Each row's label, and the first row of each of the first `most` basins, in the order of the rows.

    `table` holds the variables of an attractor map, rows first.
    """
    structure = model._definition.structure
    # Where a counter stops depends on the way there, and not on the attractor.
    judged, forced = ~np.array(structure.counter), not structure.autonomous
    table = {name: column[:, judged] if column.ndim > 1 else column for name, column in table.items()}
    labels = np.full(len(table["kind"]), NO_BASIN, np.int32)
    firsts: list[int] = []
    left = np.flatnonzero(table["kind"] != UNDECIDED)
    while len(left) and len(firsts) < most:
        same = _same_as_first({name: column[left] for name, column in table.items()}, forced)
        labels[left[same]] = len(firsts)
        firsts.append(int(left[0]))
        left = left[~same]
    return labels, firsts


def _same_as_first(table: Mapping[str, np.ndarray], forced: bool) -> np.ndarray:
    kind, survivors, low, high = (table[name] for name in ("kind", "survivors", "minimum", "maximum"))
    same = (kind == kind[0]) & (survivors == survivors[0]).all(axis=1)
    if kind[0] == UNBOUNDED:
        return same
    size = np.maximum(np.abs(low[0]), np.abs(high[0]))
    # An unforced equilibrium is solved for, so two that lie very close can still be told apart.
    allowed = (1e-6 if kind[0] == EQUILIBRIUM and not forced else _SHARP) * size
    if kind[0] not in (EQUILIBRIUM, CYCLE):
        allowed = allowed + _BLURRED * np.maximum(high - low, high[0] - low[0])
    same &= ((np.abs(low - low[0]) <= allowed) & (np.abs(high - high[0]) <= allowed)).all(axis=1)
    if "signature" in table:
        same &= ~(np.abs(table["signature"] - table["signature"][0]) > _SHARP)
    return same & ~(np.abs(table["period"] / table["period"][0] - 1) > _SHARP)
