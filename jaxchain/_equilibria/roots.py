"""The roots of many rows as one flat table, and the search that fills it."""

from typing import Any, NamedTuple

import numpy as np

from .._engines.model_batch import ModelBatch, as_flags
from .._engines.run import Choice
from .deflation import FaceSearch
from .levels import Level
from .scales import Scales

# A face that fills its slots is searched again with the next number.
SLOTS = (4, 16, 64)
# Tasks times variables in one call of the engine, which bounds the memory.
_BLOCK = 1 << 17


class Roots(NamedTuple):
    """One entry for each root."""

    owner: np.ndarray
    face: np.ndarray
    state: np.ndarray
    forward_error: np.ndarray  # a displacement that rounding could have caused
    continuum: np.ndarray

    def take(self, which: np.ndarray) -> "Roots":
        return Roots(*(column[which] for column in self))

    def order(self) -> np.ndarray:
        """By row; then from the fewest present species to the most, earlier species first; then by state."""
        present = self.state != 0
        return np.lexsort((*self.state.T[::-1], *~present.T[::-1], present.sum(axis=1), self.owner))

    @staticmethod
    def join(parts: list["Roots"]) -> "Roots":
        return parts[0] if len(parts) == 1 else Roots(*map(np.concatenate, zip(*parts, strict=True)))


class Tasks(NamedTuple):
    """One entry for each face to search."""

    owner: np.ndarray
    face: np.ndarray
    hint: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Tasks":
        return Tasks(*(column[which] for column in self))


def search_faces(
    rows: ModelBatch, scales: Scales, tasks: Tasks, *, starts: int, negative: bool
) -> tuple[Roots, np.ndarray]:
    """The roots on the given faces, and the rows in which some face has too many to hold."""
    found, block = [], _BLOCK // len(rows.model.species)
    for slots in SLOTS:
        crowded = np.zeros(len(tasks.owner), bool)
        for first in range(0, len(tasks.owner), block):
            part = slice(first, first + block)
            roots, crowded[part] = _search(rows, scales, tasks.take(part), slots, starts, negative)
            found.append(roots)
        tasks = tasks.take(crowded)
        if not crowded.any():
            break
        starts *= 4
    roots = Roots.join(found)
    if scales.level is not None:
        roots = roots.take(np.flatnonzero(scales.level.take(roots.owner).holds(roots.state)))
    if rows.signed.any() and not negative:
        roots = roots.take(np.flatnonzero((roots.state >= 0).all(axis=1)))
    return roots, tasks.owner


def _search(
    rows: ModelBatch, scales: Scales, tasks: Tasks, slots: int, starts: int, negative: bool
) -> tuple[Roots, np.ndarray]:
    owner = tasks.owner
    inputs = _inputs(tasks, scales.low[owner], scales.high[owner], starts, negative)
    if scales.level is not None:
        inputs["level"] = scales.level.take(owner)
    result = rows.run(FaceSearch(slots), owner, **inputs)
    crowded = result["count"] >= slots
    kept = result["count"] if slots == SLOTS[-1] else np.where(crowded, 0, result["count"])
    task, slot = np.nonzero(np.arange(slots) < kept[:, None])
    columns = (result[name][task, slot] for name in ("state", "forward_error", "continuum"))
    return Roots(owner[task], tasks.face[task], *columns), crowded


def search_engine(rows: ModelBatch) -> Choice:
    none, no_points = np.empty(0, int), np.empty((0, len(rows.model.species)))
    inputs = _inputs(Tasks(none, none, no_points), no_points, no_points, 1, False)
    if totals := len(rows.model._definition.structure.totals):
        inputs["level"] = Level(np.empty((0, totals, no_points.shape[1])), np.empty((0, totals)))
    return rows.choice(FaceSearch(SLOTS[0]), none, **inputs)


def _inputs(tasks: Tasks, low: np.ndarray, high: np.ndarray, starts: int, negative: bool) -> dict[str, Any]:
    return {
        "present": as_flags(tasks.face, low.shape[1]),
        "low": low,
        "high": high,
        "hint": tasks.hint,
        "starts": np.full(len(low), float(starts)),
        "negative": np.full(len(low), negative),
    }
