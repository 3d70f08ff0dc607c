"""From a study to its best values: search with as little effort as will do, then polish."""

import dataclasses
import enum
import functools
import operator
from typing import Any

import numpy as np

from ..._core.errors import JaxchainError
from ..._core.status import Status
from .marquardt import Descent
from .multistart import Ends, Multistart
from .objective import Alias, Effort, Objective
from .starts import MANY_FOR_CHANCE, Starts
from .watch import announce

_FEW_STARTS = 4
# A tolerance of 1e-8 takes up to this many times the steps of the search's.
_MORE_STEPS = 30
# A fast end is slowed by these factors of e: from a half, to past any alias that the bounds are likely to
# allow.
_SLOWDOWNS = np.linspace(0.7, 6, 12)
# If this share of the starts fail, what they would have found may be the best fit.
_MOSTLY_FAILED = 0.75
_SHARE_OF_THE_FINISH = 0.3  # of the search's budget
_STILL_STARVED = 0.25
_SAMPLE = 16  # failed runs that are looked at for the cause

# How many ends are polished: of other minima, with one noise and with several, and of those nearest the
# model.
_RIVALS, _RIVALS_UNDER_NOISES, _NEAREST = 3, 8, 4
_CONTENDING = 0.05  # of the loss; a rival that is further behind after a first polish will not catch up
_TIED = 1e-7  # of the loss; the last polish goes far beyond this
_AS_SLOW = 1.5, 5  # a factor and a count of steps, within which two solutions are not aliases of each other
_AS_GOOD = 1e-4  # of the loss; the search's ends are no more exact
_NEGLIGIBLE = 0.1  # of one observation's share of the loss: a third of a standard error
_NOISE_SETTLED = 1e-4  # a relative change that moves no estimate in its printed digits


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    CRAWLING = enum.auto()  # along a valley, with gains that mean nothing beside the noise
    UNFINISHED = enum.auto()
    BLOCKED = enum.auto()  # by values that cannot be solved for
    OUT_OF_TIME = enum.auto()
    INTERRUPTED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Optimum:
    """`objective` has the final tolerance and the fitted noise. `fast` is as in `Ends`."""

    objective: Objective
    z: np.ndarray
    ending: Ending
    fast: bool
    ends: Ends
    alias: Alias | None

    @property
    def finished(self) -> bool:
        return self.ending not in (Ending.OUT_OF_TIME, Ending.INTERRUPTED)


def find_optimum(
    objective: Objective, starts: Starts, wanted: Any, optimizer: Any, rng: np.random.Generator
) -> Optimum:
    """`wanted` is "auto", a count or rows of coordinates. `optimizer` is None for Levenberg-Marquardt."""
    search, ends = _explore(objective, starts, wanted, optimizer, rng)
    if not np.isfinite(ends.descent.loss).any():
        status = _commonest_status(search.objective, ends.descent.z)
        cause = objective.explain(status) if status else "gave a loss or a derivative that is not finite"
        raise JaxchainError(f"No start could be fitted ({ends.count} tried). Most of the runs {cause}.")
    effort = search.objective.effort
    limit = min(_MORE_STEPS * effort.max_steps, objective.effort.max_steps)
    final = objective.replace(effort=Effort(objective.rtol, limit, effort.stiff))
    best = np.argmin(ends.ranked_loss)
    if ends.fast[best] and (direction := final.speed_direction(ends.descent.z[best])) is not None:
        more = search.run(np.clip(ends.descent.z[best] - np.outer(_SLOWDOWNS, direction), *starts.free.box))
        # They count as the start that they came from.
        ends += dataclasses.replace(more, start=np.full_like(more.start, ends.start[best] - ends.count))
    announce("polishing")
    return _polish(final, ends, starts.free.to_coordinates(starts.own))


def _explore(
    objective: Objective, starts: Starts, wanted: Any, optimizer: Any, rng: np.random.Generator
) -> tuple[Multistart, Ends]:
    """Search with ever more effort, until the limit on steps is not what decides the result."""
    rounds: list[Ends] = []
    starved = True
    for effort, count in objective.efforts():
        if rounds and not effort.stiff and _is_stiff(objective.replace(effort=effort), rounds[-1].descent):
            continue
        starved = starved or not rounds
        trying = objective.replace(effort=effort)
        search = Multistart(
            trying, trying.descend if optimizer is None else trying.gradient_descent(optimizer)
        )
        if isinstance(wanted, np.ndarray):
            rounds = [search.run(wanted, thorough=len(wanted) if len(wanted) <= _FEW_STARTS else 0)]
        elif wanted != "auto":
            rounds = [search.run_drawn(starts, wanted, rng)]
        else:
            if rounds:  # go on from where the limit stopped the best ones
                earlier = functools.reduce(operator.add, rounds)
                rounds.append(search.run(earlier.descent.z[earlier.distinct(_FEW_STARTS)], fresh=False))
            # Fresh starts in a large fit cost too much, unless the limit held back most of the earlier ones.
            if starved or len(objective.study.names) <= MANY_FOR_CHANCE:
                drawn = search.run_drawn if optimizer else search.run_until_agreed
                rounds.append(drawn(starts, _FEW_STARTS if optimizer else count, rng))
        ends = functools.reduce(operator.add, rounds)
        best, latest = np.argmin(ends.ranked_loss), rounds[-1].descent
        failed = np.isinf(latest.loss)
        roomy = np.isfinite(ends.descent.loss[best]) and ends.descent.steps[best] < effort.max_steps / 2
        starved = failed.mean() >= _MOSTLY_FAILED and (
            not effort.stiff and _commonest_status(trying, latest.z[failed]) == Status.MAX_STEPS
        )
        if roomy and not starved:
            break
        rounds = rounds[:-1] if failed.all() else rounds
    return search, ends


def _is_stiff(objective: Objective, ends: Descent) -> bool:
    """Whether more steps would still leave many of the failed runs unfinished, though others needed few."""
    failed = ends.z[np.isinf(ends.loss)][: 2 * _SAMPLE]
    return bool(
        len(failed) and np.mean(objective.predict(failed).status == Status.MAX_STEPS) >= _STILL_STARVED
    )


def _commonest_status(objective: Objective, z: np.ndarray) -> int:
    return int(np.bincount(objective.predict(z[:_SAMPLE]).status).argmax())


def _polish(objective: Objective, ends: Ends, own: np.ndarray) -> Optimum:
    agreeing = np.flatnonzero(ends.agreeing)
    nearest = agreeing[np.argsort(np.abs(ends.descent.z[agreeing] - own).sum(axis=1))[:_NEAREST]]
    slowest = agreeing[np.argmin(ends.descent.steps[agreeing])]
    # The noise has yet to be fitted, and another minimum may be the best once it is.
    rivals = ends.distinct(_RIVALS_UNDER_NOISES if objective.loss.estimated > 1 else _RIVALS)
    rows = (
        rivals[:1]
        if len(objective.study.names) > MANY_FOR_CHANCE
        else np.unique([*rivals, *nearest, slowest])
    )
    end = objective.descend(ends.descent.z[rows], iterations=30, tolerance=_TIED)
    objective, end = _with_fitted_noise(objective, end)
    close = end.loss <= end.loss.min() + _CONTENDING * abs(end.loss.min()) + objective.resolution
    rows, end = rows[close], objective.descend(end.z[close], iterations=300, tolerance=1e-4 * _TIED)
    if not np.isfinite(end.loss).any():
        raise JaxchainError(
            "The best values cannot be integrated to this rtol. Loosen it, or raise max_steps."
        )
    # Of equally good values take the slow ones, and of those the nearest to the model's own.
    tied = end.loss <= end.loss.min() + _TIED * abs(end.loss.min()) + objective.resolution
    tied &= end.steps <= _AS_SLOW[0] * end.steps[tied].min() + _AS_SLOW[1]
    best = int(np.argmin(np.where(tied, np.abs(end.z - own).sum(axis=1), np.inf)))
    z, loss, fast = end.z[best], float(end.loss[best]), bool(ends.fast[rows[best]])
    ending = Ending.CONVERGED
    if not end.converged[best] or end.hindered[best]:
        z, loss, ending = _finish(objective, z, loss)
    alias = None if fast else objective.faster_twin(z, loss) or _passed_over(ends)
    return Optimum(objective, z, ending, fast, ends, alias)


def _finish(objective: Objective, z: np.ndarray, loss: float) -> tuple[np.ndarray, float, Ending]:
    allowance = _SHARE_OF_THE_FINISH * objective.budget
    for _ in range(10):
        end = objective.descend(z[None], iterations=50, tolerance=1e-2 * _TIED)
        gain, z, loss = loss - end.loss[0], end.z[0], float(end.loss[0])
        share = abs(loss) / len(objective.study.observations)
        if end.converged[0] and not end.hindered[0]:
            return z, loss, Ending.CONVERGED
        if gain < _NEGLIGIBLE * share + objective.resolution:
            return z, loss, Ending.BLOCKED if end.hindered[0] else Ending.CRAWLING
        if (allowance := allowance - end.work[0]) < 0:
            break
    return z, loss, Ending.UNFINISHED


def with_best_noise(objective: Objective, z: np.ndarray) -> Objective:
    """The objective with the noise that suits the predictions at `z`."""
    eta, y = objective.predict(z[None]).eta[0], objective.study.observations.values
    return objective.replace(loss=objective.loss.refitted(eta, y, objective.noise_priors))


def _with_fitted_noise(objective: Objective, end: Descent) -> tuple[Objective, Descent]:
    """Fit the noise and the values in turn. They barely depend on each other, so this settles soon."""
    for _ in range(50 if np.isfinite(end.loss).any() else 0):
        refitted = with_best_noise(objective, end.z[np.argmin(end.loss)])
        if np.allclose(refitted.loss.noise, objective.loss.noise, rtol=_NOISE_SETTLED, atol=0):
            break
        objective, end = refitted, refitted.descend(end.z, iterations=20, tolerance=1e-2 * _TIED)
    return objective, end


def _passed_over(ends: Ends) -> Alias | None:
    """The best fast end, if it would have won or drawn."""
    loss, best = np.where(ends.fast, ends.descent.loss, np.inf), ends.ranked_loss.min()
    row = int(np.argmin(loss))
    as_good = loss[row] <= best + _AS_GOOD * abs(best) + ends.resolution
    return Alias(ends.descent.z[row], float(loss[row]), None) if as_good else None
