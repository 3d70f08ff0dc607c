"""Change a parameter slowly: each value's run starts where the one before it ended."""

import dataclasses

import numpy as np

from .._batch.designs import Design
from .._batch.progress import Progress
from .._core.coordinates import as_abundances, as_coordinates
from .._core.errors import InputError, unknown_name
from .._core.model import Model
from .._core.status import Status
from .._integrators.integrate import put, take
from .outcome import UNBOUNDED, Outcome, blank_outcome
from .search import AttractorSearch
from .window import initial_coordinates

_DIRECTIONS = {"up": ["up"], "down": ["down"], "both": ["up", "down"]}
# Each start is moved this share of the way back to the initial state. A lost species can then return, and
# the run leaves an equilibrium that has turned unstable, while absent species and totals stay as they were.
_NUDGE = 1e-4
_LARGEST_NUDGE = 0.01  # as a share of a survivor's own abundance


@dataclasses.dataclass(frozen=True)
class SlowSweep:
    name: str
    values: np.ndarray
    direction: str
    progress: bool

    @classmethod
    def checked(cls, model: Model, design: Design, direction: str, progress: bool) -> "SlowSweep":
        if not isinstance(direction, str) or direction not in _DIRECTIONS:
            raise unknown_name("direction", direction, _DIRECTIONS)
        (name, values), *others = design.rows(0, design.count).items()
        if others or name in model.species or values.ndim != 1:
            raise InputError(
                f"A direction needs one parameter to go up or down, but over has {', '.join(design.names)}. "
                "Give it the values of a single parameter, or leave direction out."
            )
        return cls(name, values, direction, progress)

    @property
    def directions(self) -> list[str]:
        return _DIRECTIONS[self.direction]

    def outcomes(self, search: AttractorSearch) -> list[Outcome]:
        """For each direction, with the rows in their given order."""
        model, rising = search.model, np.argsort(self.values, kind="stable")
        orders = np.column_stack([rising if way == "up" else rising[::-1] for way in self.directions])
        found = [blank_outcome(len(rising), len(model.species)) for _ in self.directions]
        starts = initial_coordinates(search.rows({}, len(found)))
        initial = as_abundances(model, starts)
        with Progress("orbit_diagram", len(rising), self.progress) as display:
            for done, places in enumerate(orders, 1):
                outcome = search(search.rows({self.name: self.values[places]}, len(places)), starts)
                for way, place in enumerate(places):
                    put(found[way], place, take(outcome, np.array(way)))
                starts = as_coordinates(model, _next_starts(model, outcome, initial))
                display.update(done)
        return found


def _next_starts(model: Model, outcome: Outcome, initial: np.ndarray) -> np.ndarray:
    verdict = outcome.verdict
    ends = as_abundances(model, verdict.v)
    room = np.divide(ends, initial, where=(ends > 0) & (initial > 0) & ~verdict.lost, out=np.ones_like(ends))
    nudge = np.minimum(_NUDGE, _LARGEST_NUDGE * room.min(axis=1, keepdims=True))
    ended = (outcome.status == Status.OK) & (verdict.kind != UNBOUNDED)
    return np.where(ended[:, None], ends + nudge * (initial - ends), initial)
