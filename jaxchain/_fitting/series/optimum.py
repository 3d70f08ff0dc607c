"""From a study to its best values: search with as little effort as will do, then polish."""

import dataclasses
import enum
import functools
import operator
from typing import Any

import numpy as np

from ..._core.errors import JaxchainError
from ..._core.status import Status
from .aliasing import Alias, faster_twin, speed_direction
from .marquardt import Descent
from .multistart import Ends, Multistart
from .objective import Effort, Objective
from .starts import Starts

_SEARCH_RTOL = 1e-5
_UPDATES_AN_ITERATION = 10
_FEW_STARTS = 4


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    CRAWLING = enum.auto()  # along a valley, with gains that mean nothing beside the noise
    UNFINISHED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Optimum:
    """`objective` has the final tolerance and the fitted noise. `fast` is as in `Ends`."""

    objective: Objective
    z: np.ndarray
    loss: float
    ending: Ending
    fast: bool
    ends: Ends
    alias: Alias | None


def find_optimum(
    objective: Objective, starts: Starts, wanted: Any, optimizer: Any, rng: np.random.Generator
) -> Optimum:
    """`wanted` is "auto", a count or rows of coordinates. `optimizer` is None for Levenberg-Marquardt."""
    search, ends = _explore(objective, starts, wanted, optimizer, rng)
    if not np.isfinite(ends.descent.loss).any():
        raise _hopeless(search.objective, ends)
    effort = search.objective.effort
    limit = min(30 * effort.max_steps, objective.effort.max_steps)
    final = objective.replace(effort=Effort(objective.rtol, limit, effort.stiff))
    best = np.argmin(ends.ranked_loss)
    if ends.fast[best] and (direction := speed_direction(final, ends.descent.z[best])) is not None:
        slowed = ends.descent.z[best] - np.outer(np.linspace(0.7, 6, 12), direction)
        more = search.run(np.clip(slowed, *starts.free.box))
        # They count as the start that they came from.
        ends += dataclasses.replace(more, start=np.full_like(more.start, ends.start[best] - ends.count))
    return _polish(final, ends, starts.free.to_coordinates(starts.own))


def _explore(
    objective: Objective, starts: Starts, wanted: Any, optimizer: Any, rng: np.random.Generator
) -> tuple[Multistart, Ends]:
    """Search with ever more effort, until the limit on steps is not what decides the result."""
    rounds: list[Ends] = []
    for level, (effort, count) in enumerate(_efforts(objective)):
        search = _search(objective.replace(effort=effort), optimizer)
        if isinstance(wanted, np.ndarray):
            rounds = [search.run(wanted, thorough=len(wanted) if len(wanted) <= _FEW_STARTS else 0)]
        elif wanted != "auto":
            rounds = [search.run_drawn(starts, wanted, rng)]
        elif optimizer is None:
            rounds.append(search.run_until_agreed(starts, count, rng))
        else:
            rounds.append(search.run_drawn(starts, _FEW_STARTS, rng))
        ends = functools.reduce(operator.add, rounds)
        best, failed = np.argmin(ends.ranked_loss), np.isinf(rounds[-1].descent.loss)
        roomy = np.isfinite(ends.descent.loss[best]) and ends.descent.steps[best] < effort.max_steps / 2
        if roomy and (level > 0 or failed.mean() < 0.75):
            break
        rounds = rounds[:-1] if failed.all() else rounds
    return search, ends


def _efforts(objective: Objective) -> list[tuple[Effort, int]]:
    """Each with its first count of starts. Most wild starts are stiff, and must be given up soon."""
    rtol, most = max(objective.rtol, _SEARCH_RTOL), objective.effort.max_steps
    few = 500 + 10 * max(len(experiment.times) for experiment in objective.study.experiments)
    count = 128 if objective.choice.engine == "simd" else 32
    explicit = [(Effort(rtol, few), count), (Effort(rtol, 20 * few), count // 4)]
    return [*(pair for pair in explicit if pair[0].max_steps < most), (Effort(rtol, most, stiff=True), 8)]


def _search(objective: Objective, optimizer: Any) -> Multistart:
    if optimizer is None or objective.effort.stiff:
        return Multistart(objective, objective.descend)
    from .gradient import GradientDescent

    return Multistart(objective, GradientDescent(objective, optimizer, _UPDATES_AN_ITERATION))


def _hopeless(objective: Objective, ends: Ends) -> JaxchainError:
    status = Status(int(np.bincount(objective.predict(ends.descent.z[:8]).status).argmax()))
    cause = status.explanation if status else "gave a loss or a derivative that is not finite; check the loss"
    return JaxchainError(
        f"No start could be fitted ({ends.count} tried). Most of the runs {cause}. "
        "Check the bounds, and try jaxchain.simulate over the data's times."
    )


def _polish(objective: Objective, ends: Ends, own: np.ndarray) -> Optimum:
    agreeing = np.flatnonzero(ends.agreeing)
    nearest = agreeing[np.argsort(np.abs(ends.descent.z[agreeing] - own).sum(axis=1))[:4]]
    slowest = agreeing[np.argmin(ends.descent.steps[agreeing])]
    # The noise has yet to be fitted, and another minimum may be the best once it is.
    rivals = ends.distinct(8 if objective.loss.estimated > 1 else 3)
    rows = np.unique([*rivals, *nearest, slowest])
    end = objective.descend(ends.descent.z[rows], iterations=30, tolerance=1e-7)
    objective, end = _with_fitted_noise(objective, end)
    close = end.loss <= end.loss.min() + 0.05 * abs(end.loss.min()) + objective.resolution
    rows, end = rows[close], objective.descend(end.z[close], iterations=300, tolerance=1e-11)
    if not np.isfinite(end.loss).any():
        raise JaxchainError(
            "The best values cannot be integrated to this rtol. Loosen it, or raise max_steps."
        )
    # Of equally good values take the slow ones, and of those the nearest to the model's own.
    tied = end.loss <= end.loss.min() + 1e-7 * abs(end.loss.min()) + objective.resolution
    tied &= end.steps <= 1.5 * end.steps[tied].min() + 5
    best = int(np.argmin(np.where(tied, np.abs(end.z - own).sum(axis=1), np.inf)))
    z, loss, fast = end.z[best], float(end.loss[best]), bool(ends.fast[rows[best]])
    ending = Ending.CONVERGED
    if not end.converged[best]:
        z, loss, ending = _finish(objective, z, loss)
    alias = None if fast else faster_twin(objective, z, loss) or _passed_over(ends)
    return Optimum(objective, z, loss, ending, fast, ends, alias)


def _finish(objective: Objective, z: np.ndarray, loss: float) -> tuple[np.ndarray, float, Ending]:
    for _ in range(10):
        end = objective.descend(z[None], iterations=50, tolerance=1e-9)
        gain, z, loss = loss - end.loss[0], end.z[0], float(end.loss[0])
        # A tenth of one observation's share of the loss is a third of a standard error.
        negligible = gain < 0.1 * abs(loss) / len(objective.study.observations) + objective.resolution
        if end.converged[0] and not end.hindered[0]:
            return z, loss, Ending.CONVERGED
        if negligible:
            return z, loss, Ending.UNFINISHED if end.hindered[0] else Ending.CRAWLING
    return z, loss, Ending.UNFINISHED


def _with_fitted_noise(objective: Objective, end: Descent) -> tuple[Objective, Descent]:
    """Fit the noise and the values in turn. They barely depend on each other, so this settles soon."""
    y = objective.study.observations.values
    for _ in range(50 if np.isfinite(end.loss).any() else 0):
        old = objective.loss
        new = old.refitted(objective.predict(end.z[[np.argmin(end.loss)]]).eta[0], y)
        if np.allclose(new.noise, old.noise, rtol=1e-4, atol=0):
            break
        objective = objective.replace(loss=new)
        end = objective.descend(end.z, iterations=20, tolerance=1e-9)
    return objective, end


def _passed_over(ends: Ends) -> Alias | None:
    """The best fast end, if it would have won or drawn."""
    loss, best = np.where(ends.fast, ends.descent.loss, np.inf), ends.ranked_loss.min()
    row = int(np.argmin(loss))
    as_good = loss[row] <= best + 1e-4 * abs(best) + ends.resolution
    return Alias(ends.descent.z[row], float(loss[row]), None) if as_good else None
