"""The sets that trajectories can approach where some species are absent."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._attractors.attractor import Attractor, describe
from .._attractors.invasion import rates_alone
from .._attractors.outcome import AttractorKind
from .._attractors.runs import Runs
from .._attractors.starts import Region
from .._core.coordinates import as_coordinates
from .._core.result import Result
from .._core.tables import Table
from .._equilibria.result import Equilibrium

_SAME_POINT = 1e-5  # runs and the search for equilibria agree on a point far better than this


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BoundarySet(Result):
    """An equilibrium, cycle or other invariant set from which some species are absent.

    Attributes:
        kind: "equilibrium", "cycle", "quasiperiodic" or "chaos".
        present: The variables that are not 0 on it.
        state: A point on it, in the order of the model's species.
        period: A cycle's period; otherwise None.
        invasion_rates: The mean growth rate on it of each absent species or group when rare, by name.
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


def boundary_sets(region: Region, points: Sequence[Equilibrium], runs: Runs) -> list[BoundarySet]:
    """The equilibria with an absent population, and whatever else the runs on the boundary ended on."""
    sets = _of_equilibria(region, points)
    judged = ~region.roles.counter
    for end in runs.distinct:
        known = end.kind == AttractorKind.EQUILIBRIUM and any(
            np.allclose(end.state[judged], each.state[judged], rtol=_SAME_POINT, atol=0) for each in sets
        )
        if end.invasion_rates and not known:
            sets.append(as_boundary_set(end))
    return sorted(sets, key=lambda each: len(each.present))


def _of_equilibria(region: Region, points: Sequence[Equilibrium]) -> list[BoundarySet]:
    """Their rates are those of a trace of each invader, which exist where a Jacobian does not."""
    roles, rows, states = region.roles, region.rows, region.states_of(points)
    row, which = np.nonzero(roles.wholly(states == 0))
    rates = rates_alone(rows, 0 * row, 0.0, as_coordinates(rows.model, states[row]), which)
    sets = []
    for i in np.unique(row):
        found = zip((roles.populations[k] for k in which[row == i]), rates[row == i].tolist(), strict=True)
        named = {group.name: rate for group, rate in found if rate > 0 or not group.fed_by}
        present = tuple(np.array(rows.model.species, object)[(states[i] != 0) & ~roles.counter])
        sets.append(BoundarySet(AttractorKind.EQUILIBRIUM, present, points[i].state, None, named))
    return sets


def as_boundary_set(end: Attractor) -> BoundarySet:
    return BoundarySet(end.kind, end.survivors, end.state, end.period, end.invasion_rates)


def listed(sets: Sequence[BoundarySet]) -> str:
    *others, last = list(dict.fromkeys(each.name for each in sets)) or ["the boundary"]
    return f"{', '.join(others)} and {last}" if others else last
