"""The options that every fit to data takes, and the search that they steer."""

import dataclasses
from typing import Any

import numpy as np

from ..._core.checks import positive_number, whole_number
from ..._core.errors import InputError, JaxchainError
from ..._engines.stopping import Stopped
from .marquardt import Descent
from .multistart import Ends
from .objective import Objective
from .optimum import Ending, Optimum, find_optimum, with_best_noise
from .starts import Starts, given_starts
from .watch import Watch

_MOST_STARTS = 100_000


@dataclasses.dataclass(frozen=True)
class Search:
    """`starts` is "auto", a count or a table. The time limit runs from the moment that this is made."""

    starts: Any
    seed: int
    time_limit: float | None
    watch: Watch
    rng: np.random.Generator

    @classmethod
    def of(cls, title: str, starts: Any, seed: int, time_limit: Any, progress: bool) -> "Search":
        seed = whole_number("seed", seed, least=0)
        limit = None if time_limit is None else positive_number("time_limit", time_limit)
        return cls(
            _checked_starts(starts), seed, limit, Watch(title, limit, progress), np.random.default_rng(seed)
        )

    @property
    def is_given(self) -> bool:
        return not isinstance(self.starts, str | int)

    @property
    def drawing(self) -> np.random.Generator | None:
        """The source of random starts, or None if there will be none."""
        return None if self.is_given or self.starts == 1 else self.rng

    def settings(self) -> dict[str, Any]:
        limit = {} if self.time_limit is None else {"time_limit": self.time_limit}
        return {"starts": "given" if self.is_given else self.starts, "seed": self.seed, **limit}

    def run(self, objective: Objective, starts: Starts, optimizer: Any = None) -> Optimum:
        """The optimum; or the best so far, at the time limit or at Ctrl-C."""
        starts = dataclasses.replace(starts, believed=objective.priors.samples)
        plan = given_starts(starts, objective.study.owners, self.starts) if self.is_given else self.starts
        try:
            with self.watch.watching():
                return find_optimum(objective, starts, plan, optimizer, self.rng)
        except Stopped:
            ending = Ending.OUT_OF_TIME
        except KeyboardInterrupt:
            if self.watch.objective is None:
                raise
            ending = Ending.INTERRUPTED
        first = plan[:1] if self.is_given else starts.free.to_coordinates(starts.own[None])
        return self._best_so_far(
            self.watch.objective or objective.replace(effort=objective.efforts()[0][0]), first, ending
        )

    def _best_so_far(self, objective: Objective, first: np.ndarray, ending: Ending) -> Optimum:
        points = np.array([*self.watch.best, *self.watch.eased, *first])
        here = objective.evaluate(points)
        if not np.isfinite(here.loss).any():
            if ending is Ending.INTERRUPTED:
                raise KeyboardInterrupt
            raise JaxchainError("No start could be evaluated within the time limit. Allow more time.")
        best, no = [int(np.argmin(here.loss))], np.zeros(1, bool)
        end = Descent(points[best], here.loss[best], no, no, here.steps[best], here.steps[best])
        ends = Ends(end, np.array([max(self.watch.starts, 1) - 1]), no, no, objective.resolution)
        return Optimum(with_best_noise(objective, end.z[0]), end.z[0], ending, False, ends, None)


def _checked_starts(starts: Any) -> Any:
    if hasattr(starts, "keys") or (isinstance(starts, str) and starts == "auto"):
        return starts
    if not isinstance(starts, int | float | np.number):
        raise InputError(f'starts must be "auto", a count, or a dict of values by name, not {starts!r:.60}.')
    if (count := whole_number("starts", starts)) > _MOST_STARTS:
        raise InputError(f"A fit takes up to {_MOST_STARTS:,} starts. For more, repeat it with other seeds.")
    return count
