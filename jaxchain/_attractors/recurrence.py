"""Whether trajectories cycle or wander, from their returns to a section.

A cycle is a periodic point of the Poincare map. Among the orbits that never repeat, the largest Lyapunov
exponent tells chaos (above 0) from a torus (0), as in Parker and Chua, Practical Numerical Algorithms for
Chaotic Systems, 1989, chapter 1.
"""

import numpy as np

from .._core.coordinates import ABSENT, is_absent
from .outcome import CHAOS, CYCLE, EQUILIBRIUM, QUASIPERIODIC, UNDECIDED, Classification, unclassified
from .poincare import LONGEST, slot_of
from .window import Summary

# Returns count as the same within this many times rtol, as a share of the orbit's amplitude.
_REPEATS = 1e3
_NEUTRAL_LAPS = 32
# Chaos must stretch a disturbance by this many factors of e in one window, over this many returns.
_CHAOTIC_GROWTH, _CHAOTIC_RETURNS = 100, 200
_TORUS_RETURNS = 1000


def judge_returns(
    summary: Summary, earlier: Summary, records: np.ndarray, locked: np.ndarray, rtol: float
) -> Classification:
    """For rows with three returns or more. `locked` is False where the forcings have no common period."""
    cycle, closest = _cycle(summary, records, rtol)
    wandering = _wandering(summary, earlier, records, closest, locked)
    found = cycle.kind != UNDECIDED
    return Classification(*(np.where(found, a.T, b.T).T for a, b in zip(cycle, wandering, strict=True)))


def declining(summary: Summary) -> np.ndarray:
    """The species that are absent, or did little but fall."""
    return summary.absent | (summary.log & (summary.fall > 1) & (summary.fall > 2 * summary.rise))


def fading(summary: Summary, earlier: Summary) -> np.ndarray:
    """The variables that are gone, or far lower at their best than in the window before, and falling."""
    lower = summary.position(summary.highest) < summary.position(earlier.highest) - 5
    return summary.gone | (
        summary.positive & lower & (~summary.log | (declining(summary) & declining(earlier)))
    )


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
    allowed = np.minimum(1e-4 * -drift + _REPEATS * rtol * laps[..., None], 0.01 * -drift)
    falling = summary.positive[:, None] & (drift < -1) & (uneven < allowed)
    lost = summary.gone[:, None] | falling
    amplitude = np.minimum(np.where(lost, 0, summary.width[:, None]).max(axis=2), 1)
    # The first lap counts towards the range, so it must be on the cycle too.
    opening = summary.position(records[:, lags, 2:]) - summary.position(records[:, :1, 2:])
    gap, moved, opened = (np.where(lost, 0, np.abs(change)).max(axis=2) for change in (step, drift, opening))
    miss, strobed = np.maximum.reduce([gap, moved, opened]), summary.period[:, None] > 0
    noise = np.where(strobed, rtol, 0) + rtol * amplitude

    contracts = (last[..., 1] - first[..., 1] < -3) & (lost | ~summary.apart[:, None]).all(axis=2)
    attracted = contracts & (miss < _REPEATS * rtol * amplitude + 10 * noise)
    # Without attraction, only the solver's own error may part the returns.
    closed = (laps >= _NEUTRAL_LAPS) & (np.maximum(gap, opened) < 100 * noise) & (moved < 100 * noise * laps)
    repeats = possible & (attracted | closed) & (strobed | (amplitude > _REPEATS * rtol))
    # While a transient alternates, twice the period fits better than the period itself.
    shorter = np.minimum.accumulate(np.hstack([np.full((len(gap), 1), np.inf), gap[:, :-1]]), axis=1)
    repeats &= shorter > 100 * np.maximum(miss, noise)

    best = (row[:, 0], repeats.argmax(axis=1))
    lost, multiple, flat = lost[best], lags[best[1]], amplitude[best] < 100 * rtol
    period = np.where(summary.period > 0, multiple * summary.period, last[:, 0, 0] - previous[best][:, 0])
    nothing = np.where(summary.log, ABSENT, 0)
    verdict = unclassified(*summary.v.shape)._replace(
        kind=np.where(repeats[best], np.where(flat, EQUILIBRIUM, CYCLE), UNDECIDED).astype(np.int8),
        lost=lost,
        v=np.where(lost, nothing, last[:, 0, 2:]),
        t=summary.t - summary.elapsed + last[:, 0, 0],
        lowest=np.where(lost, nothing, summary.lowest),
        highest=np.where(lost, nothing, summary.highest),
        rates=np.where(lost, _rates(step[best], period), 0),
        period=np.where(flat, np.nan, period),
        multiple=np.where(flat, np.nan, multiple),
        neutral=~contracts[best],
    )
    return verdict, np.where(possible, gap, np.inf).min(axis=1)


def provisional(summary: Summary, earlier: Summary) -> Classification:
    """What the last window shows, with no verdict on its kind."""
    lost, nothing = fading(summary, earlier), np.where(summary.log, ABSENT, 0)
    return unclassified(*summary.v.shape)._replace(
        lost=lost,
        v=summary.v,
        t=summary.t,
        lowest=np.where(lost, nothing, summary.lowest),
        highest=np.where(lost, nothing, summary.highest),
        rates=np.where(lost, _rates(summary.gain, summary.elapsed), 0),
    )


def _rates(gain: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A pulse that takes all of a species leaves the number that stands for ln 0."""
    return np.where(is_absent(gain), -np.inf, gain / time[:, None])


def _wandering(
    summary: Summary, earlier: Summary, records: np.ndarray, closest: np.ndarray, locked: np.ndarray
) -> Classification:
    """Two windows in a row must agree on the range, and on the growth of a disturbance."""
    verdict = provisional(summary, earlier)
    lost, width = verdict.lost, summary.width
    top, bottom = (
        np.where(lost, 0, np.abs(summary.position(now) - summary.position(then)))
        for now, then in ((summary.highest, earlier.highest), (summary.lowest, earlier.lowest))
    )
    slack = 1e-4 * summary.amplitude(lost)[:, None]
    steady = ((top <= 0.1 * np.minimum(width, 10) + slack) & (bottom <= 0.3 * width + slack)).all(axis=1)
    sound = (
        steady
        & (summary.apart == (lost & summary.log)).all(axis=1)
        & (earlier.apart == summary.apart).all(axis=1)
    )

    rate, earlier_rate = summary.log_growth / summary.elapsed, earlier.log_growth / earlier.elapsed
    chaotic = (summary.log_growth > _CHAOTIC_GROWTH) & (np.abs(rate - earlier_rate) < 0.5 * rate)
    chaotic &= summary.returns >= _CHAOTIC_RETURNS

    points = summary.position(records[:, :LONGEST, 2:])
    spread = np.minimum(np.where(lost, 0, np.ptp(points, axis=1)).max(axis=1), 1)
    # Shear stretches a disturbance in proportion to time, which is no exponential growth.
    shear = np.log(summary.returns)
    neutral = (summary.log_growth < shear) & ((summary.log_growth > -shear) | ~locked)
    torus = neutral & (summary.returns >= _TORUS_RETURNS) & (closest > 1e-4 * spread)
    torus &= (spread > 1e-3 * summary.amplitude(lost)) & (
        np.maximum(top, bottom) < 2e-3 * spread[:, None] * np.maximum(width, 1)
    ).all(axis=1)

    exponents = verdict.exponents
    exponents[:, 0] = np.where(chaotic, rate, np.nan)
    return verdict._replace(
        kind=np.select([sound & chaotic, sound & torus], [CHAOS, QUASIPERIODIC], UNDECIDED).astype(np.int8),
        v=np.where(lost, np.where(summary.log, ABSENT, 0), summary.v),
    )
