"""Whether trajectories cycle, from their returns to a section.

A cycle is a periodic point of the Poincare map (Parker and Chua, Practical Numerical Algorithms for Chaotic
Systems, 1989, chapter 2). If a disturbance shrinks by exp(g) over a window in which the returns moved by m,
they have m / (exp(-g) - 1) still to go: the rest of a geometric series.
"""

from typing import NamedTuple

import numpy as np

from .outcome import CYCLE, EQUILIBRIUM, UNDECIDED, Classification, unclassified
from .poincare import LONGEST, slot_of
from .wandering import judge_wandering, mean_rates
from .window import Summary

# Returns count as the same within this many times rtol, as a share of the orbit's amplitude.
_REPEATS = 1e3
# The solver's own error parts two returns by up to this many times rtol, and by a tenth of it as a rule.
JITTER = 100
# A window shows attraction if it shrinks a disturbance by this many factors of e: to a twentieth.
_CONTRACTION = 3
# So many laps show that a cycle is neutral, or that it attracts at an even pace.
_MANY_LAPS = 32
# A disturbance's growth in a lap is known to about 1e-6, so this much is told from none.
RESOLVED = 1e-5
# Two measures of one steady pace agree to this share. A disturbance that only turns about gives others.
_STEADY = 0.2
# A lost species falls by the same factor in each lap, to the first share of its whole fall. Where the
# solver's errors add up to more, the second share still rules out one that only fluctuates.
_EVEN, _ROUGHLY_EVEN = 1e-4, 0.01


class Pace(NamedTuple):
    """How the last laps of a window went, as (row, lag). A lap is `lag` returns."""

    laps: np.ndarray  # how many it was measured over; 0 if there were too few
    growth: np.ndarray  # ln of a disturbance's growth in one of them
    steady: np.ndarray  # whether it was the same in as many laps before
    returns: tuple[np.ndarray, ...]  # the last record, and those `laps` and twice `laps` before it


def late_pace(summary: Summary, records: np.ndarray, lags: np.ndarray) -> Pace:
    """Measured at the end of the window, when only the slowest disturbance is left."""
    row, newest = np.arange(len(records))[:, None], summary.returns.astype(int)[:, None] - 1
    laps = np.minimum(newest // (3 * lags), LONGEST // (2 * lags))
    last, middle, first = (records[row, slot_of(newest - back * laps * lags)] for back in range(3))
    growth, before = (last[..., 1] - middle[..., 1]) / laps, (middle[..., 1] - first[..., 1]) / laps
    return Pace(laps, growth, np.abs(growth - before) < _STEADY * np.abs(growth), (last, middle, first))


def judge_returns(
    summary: Summary, earlier: Summary, records: np.ndarray, locked: np.ndarray, rtol: float
) -> Classification:
    """For rows with three returns or more. `locked` is False where the forcings have no common period."""
    cycle, closest = _cycle(summary, records, rtol)
    wandering = judge_wandering(summary, earlier, records, closest, locked)
    found = cycle.kind != UNDECIDED
    return Classification(*(np.where(found, a.T, b.T).T for a, b in zip(cycle, wandering, strict=True)))


def _cycle(summary: Summary, records: np.ndarray, rtol: float) -> tuple[Classification, np.ndarray]:
    """The verdict on cycles, and how nearly the last return repeats any of those just before it.

    Each lag is tried: the last return is compared with the one a lag before, and with the first one that is
    a whole number of lags before. Survivors must be back both times, and the others must fall evenly.
    """
    summary = summary._replace(lowest=summary.inner_lowest, highest=summary.inner_highest)
    row, newest = np.arange(len(records))[:, None], summary.returns.astype(int)[:, None] - 1
    lags = np.arange(1, min(LONGEST, newest.max() // 2) + 1)
    laps, possible = newest // lags, newest >= 2 * lags
    last = records[row, slot_of(newest)]
    previous, first = records[row, slot_of(np.maximum(newest - lags, 0))], records[row, newest % lags]
    end = summary.position(last[..., 2:])
    step, drift = end - summary.position(previous[..., 2:]), end - summary.position(first[..., 2:])

    uneven = np.abs(step * laps[..., None] - drift)
    allowed = np.minimum(_EVEN * -drift + _REPEATS * rtol * laps[..., None], _ROUGHLY_EVEN * -drift)
    falling = summary.positive[:, None] & (drift < -1) & (uneven < allowed)
    lost = summary.gone[:, None] | falling
    amplitude = np.minimum(np.where(lost, 0, summary.width[:, None]).max(axis=2), 1)
    # The first lap counts towards the range, so it must be on the cycle too.
    opening = summary.position(records[:, lags, 2:]) - summary.position(records[:, :1, 2:])
    gap, moved, opened = (np.where(lost, 0, np.abs(change)).max(axis=2) for change in (step, drift, opening))
    miss, strobed = np.maximum.reduce([gap, moved, opened]), summary.period[:, None] > 0
    noise = np.where(strobed, rtol, 0) + rtol * amplitude

    pace, growth = late_pace(summary, records, lags), last[..., 1] - first[..., 1]
    creeps = pace.steady & (pace.growth < -RESOLVED) & (laps >= _MANY_LAPS)
    creeps &= growth < (1 - _STEADY) * pace.growth * laps
    # Shear also stretches a disturbance, but ever more slowly.
    repels = pace.steady & (pace.growth > RESOLVED) & (growth < (1 + _STEADY) * pace.growth * laps)
    to_go = np.where(creeps, moved / np.expm1(-pace.growth * laps), 0)
    contracts = (creeps | (growth < -_CONTRACTION)) & (lost | ~summary.apart[:, None]).all(axis=2)
    attracted = contracts & (np.maximum(miss, to_go) < _REPEATS * rtol * amplitude + JITTER / 10 * noise)
    # Without attraction, only the solver's own error may part the returns.
    closed = (
        ~creeps
        & ~repels
        & (laps >= _MANY_LAPS)
        & (np.maximum.reduce([gap, opened, moved / laps]) < JITTER * noise)
    )
    repeats = possible & (attracted | closed) & (strobed | (amplitude > _REPEATS * rtol))
    # While a transient alternates, twice the period fits better than the period itself.
    shorter = np.minimum.accumulate(np.hstack([np.full((len(gap), 1), np.inf), gap[:, :-1]]), axis=1)
    repeats &= shorter > JITTER * np.maximum(miss + to_go, noise)

    best = (row[:, 0], repeats.argmax(axis=1))
    lost, multiple, flat = lost[best], lags[best[1]], amplitude[best] < JITTER * rtol
    period = np.where(summary.period > 0, multiple * summary.period, last[:, 0, 0] - previous[best][:, 0])
    verdict = unclassified(*summary.v.shape)._replace(
        kind=np.where(repeats[best], np.where(flat, EQUILIBRIUM, CYCLE), UNDECIDED).astype(np.int8),
        lost=lost,
        gone=summary.gone,
        v=summary.without(lost, last[:, 0, 2:]),
        t=summary.t - summary.elapsed + last[:, 0, 0],
        lowest=summary.without(lost, summary.lowest),
        highest=summary.without(lost, summary.highest),
        rates=np.where(lost, mean_rates(step[best], period), 0),
        period=np.where(flat, np.nan, period),
        multiple=np.where(flat, np.nan, multiple),
        neutral=~contracts[best],
    )
    return verdict, np.where(possible, gap, np.inf).min(axis=1)
