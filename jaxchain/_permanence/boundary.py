"""The sets that trajectories can approach where some species are absent."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._attractors.attractor import Attractor, as_attractors, columns, describe
from .._attractors.basins import label_basins
from .._attractors.outcome import AttractorKind, Outcome
from .._attractors.search import AttractorSearch
from .._attractors.window import initial_coordinates
from .._core.coordinates import as_abundances, as_coordinates
from .._core.errors import InputError
from .._core.result import Result
from .._core.tables import Table
from .._engines.model_batch import ModelBatch, kronecker_steps
from .._equilibria.result import Equilibrium

# Up to this many species every face is visited; beyond, those that hold an equilibrium.
_ALL_FACES = 8
_SPREAD_STARTS = 6
_HUGE, _RARE = 30.0, 1e-6  # as shares of the usual abundance


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BoundarySet(Result):
    """An equilibrium, cycle or other invariant set from which some species are absent.

    Attributes:
        kind: "equilibrium", "cycle", "quasiperiodic" or "chaos".
        present: The variables that are not 0 on it.
        state: A point on it, in the order of the model's species.
        period: A cycle's period; otherwise None.
        invasion_rates: The mean per-capita growth rate on it of each absent species when rare, by name.
    """

    kind: AttractorKind
    present: tuple[str, ...]
    state: np.ndarray
    period: float | None
    invasion_rates: Mapping[str, float]

    @property
    def name(self) -> str:
        """Words for it, such as "the x+y cycle of period 41.05"."""
        if not self.present:
            return "the state with no species"
        motion = "quasiperiodic motion" if self.kind == AttractorKind.QUASIPERIODIC else self.kind
        return f"the {'+'.join(self.present)} {describe(motion, self.period)}"

    def _tables(self) -> list[Table]:
        return [
            Table(
                f"Boundary set: {self.name}", ("species", "invasion rate"), list(self.invasion_rates.items())
            )
        ]


class BoundaryRuns(NamedTuple):
    """Trajectories from many starts."""

    starts: np.ndarray  # abundances
    outcome: Outcome
    ends: list[Attractor]
    basin: np.ndarray
    firsts: list[int]  # the first run that reached each attractor


def run_from(search: AttractorSearch, starts: np.ndarray) -> BoundaryRuns:
    rows = search.rows({}, 1)
    outcome = search(rows, as_coordinates(rows.model, starts))
    basin, firsts = label_basins(columns(rows, outcome), len(starts), search.forced)
    return BoundaryRuns(starts, outcome, as_attractors(rows, outcome, search.settings), basin, firsts)


def usual_abundances(rows: ModelBatch, points: Sequence[Equilibrium]) -> np.ndarray:
    """For each variable, its largest magnitude at the start or at an equilibrium."""
    states = [as_abundances(rows.model, initial_coordinates(rows))[0], *(point.state for point in points)]
    usual = np.abs(states).max(axis=0)
    return np.where(usual > 0, usual, usual.max() or 1)


def face_starts(rows: ModelBatch, points: Sequence[Equilibrium], usual: np.ndarray) -> np.ndarray:
    """Starts on each face of the boundary: spread over it, and beside each of its equilibria."""
    species = np.flatnonzero(rows.log)
    if len(species) <= _ALL_FACES:
        faces = np.ones((2 ** len(species), len(usual)), bool)
        faces[:, species] = list(itertools.product([False, True], repeat=len(species)))
    elif points:
        faces = np.unique([(point.state != 0) | ~rows.log for point in points], axis=0)
    else:
        raise InputError(
            f"permanence takes a forced model of up to {_ALL_FACES} species, not {len(species)}."
        )
    spread = [spread_starts(usual) * face for face in faces if not face.all()]
    beside = [_beside(point.state) for point in points if not (point.state != 0)[species].all()]
    return np.unique(np.vstack([*spread, *beside]), axis=0)


def interior_starts(rows: ModelBatch, sets: Sequence[BoundarySet], usual: np.ndarray) -> np.ndarray:
    """Starts with every species: spread about, and just inside each boundary set."""
    inside = [np.where(each.state == 0, _beside(_RARE * usual), _beside(each.state)) for each in sets]
    return np.vstack([spread_starts(usual), *inside])


def spread_starts(usual: np.ndarray) -> np.ndarray:
    """From far below the usual abundances to far above them."""
    cube = np.outer(np.arange(1, _SPREAD_STARTS + 1), kronecker_steps(len(usual))) % 1
    return usual * np.vstack([10 ** (2.5 * cube - 2), _HUGE ** (0.9 + 0.1 * cube[:1]), 1e-3 * (1 + cube[:1])])


def _beside(state: np.ndarray) -> np.ndarray:
    return state * (1 + 0.02 * (-1) ** np.arange(len(state)) * kronecker_steps(len(state)))


def boundary_sets(points: Sequence[Equilibrium], runs: BoundaryRuns) -> list[BoundarySet]:
    """The equilibria with an absent species, and whatever else the runs on the boundary ended on."""
    sets = [
        BoundarySet(AttractorKind.EQUILIBRIUM, point.present, point.state, None, dict(point.invasion_rates))
        for point in points
        if point.invasion_rates
    ]
    for end in (runs.ends[first] for first in runs.firsts):
        known = end.kind == AttractorKind.EQUILIBRIUM and any(
            np.allclose(end.state, each.state, rtol=1e-5, atol=0) for each in sets
        )
        if end.invasion_rates and not known:
            sets.append(as_boundary_set(end))
    return sorted(sets, key=lambda each: len(each.present))


def as_boundary_set(end: Attractor) -> BoundarySet:
    return BoundarySet(end.kind, end.survivors, end.state, end.period, end.invasion_rates)
