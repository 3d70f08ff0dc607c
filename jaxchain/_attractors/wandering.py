"""Whether trajectories that never repeat are chaotic or quasiperiodic, and who is fading meanwhile.

The largest Lyapunov exponent tells chaos (above 0) from a torus (0), as in Parker and Chua, Practical
Numerical Algorithms for Chaotic Systems, 1989, chapter 1.
"""

import numpy as np

from .._core.coordinates import is_absent
from .outcome import CHAOS, QUASIPERIODIC, UNDECIDED, Classification, unclassified
from .poincare import LONGEST
from .window import Summary

# A species fades if its best in a window is this many factors of e below its best in the one before.
_FADED = 5
# Two windows agree on the range if their tops differ by the first share of it, and their bottoms, which are
# reached more rarely, by the second. Troughs past `_DEEP` factors of e buy the tops no more room.
_TOPS, _BOTTOMS, _DEEP = 0.1, 0.3, 10
_NEGLIGIBLE = 1e-4  # of the orbit's amplitude, so that a variable which stands still can agree too
# Chaos must stretch a disturbance by this many factors of e in one window, over this many returns, at a rate
# within this share of that in the window before. Less is common in a transient.
_CHAOTIC_GROWTH, _CHAOTIC_RETURNS, _SAME_RATE = 100, 200, 0.5
# On a torus, so many returns fill a curve, and reach its ends to the share `_FILLED` of its spread.
_TORUS_RETURNS, _FILLED = 1000, 2e-3
# A nearer repeat, as a share of that spread, or a narrower curve, as a share of the orbit's amplitude, may
# be a slow approach to a cycle.
_NEAREST_REPEAT, _NARROWEST = 1e-4, 1e-3


def declining(summary: Summary) -> np.ndarray:
    """The species that are absent, or did little but fall."""
    return summary.absent | (summary.log & (summary.fall > 1) & (summary.fall > 2 * summary.rise))


def fading(summary: Summary, earlier: Summary) -> np.ndarray:
    """The variables that are gone, or far lower at their best than in the window before, and falling."""
    lower = summary.position(summary.highest) < summary.position(earlier.highest) - _FADED
    return summary.gone | (
        summary.positive & lower & (~summary.log | (declining(summary) & declining(earlier)))
    )


def provisional(summary: Summary, earlier: Summary) -> Classification:
    """What the last window shows, with no verdict on its kind."""
    lost = fading(summary, earlier)
    return unclassified(*summary.v.shape)._replace(
        lost=lost,
        gone=summary.gone,
        v=summary.v,
        t=summary.t,
        lowest=summary.without(lost, summary.lowest),
        highest=summary.without(lost, summary.highest),
        rates=np.where(lost & summary.log, mean_rates(summary.gain, summary.elapsed), np.nan),
    )


def mean_rates(gain: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A pulse that takes all of a species leaves the number that stands for ln 0."""
    return np.where(is_absent(gain), -np.inf, gain / time[:, None])


def judge_wandering(
    summary: Summary, earlier: Summary, records: np.ndarray, closest: np.ndarray, locked: np.ndarray
) -> Classification:
    """Two windows in a row must agree on the range, and on the growth of a disturbance."""
    verdict = provisional(summary, earlier)
    lost, width = verdict.lost, summary.width
    top, bottom = (
        np.where(lost, 0, np.abs(summary.position(now) - summary.position(then)))
        for now, then in ((summary.highest, earlier.highest), (summary.lowest, earlier.lowest))
    )
    slack = _NEGLIGIBLE * summary.amplitude(lost)[:, None]
    steady = (top <= _TOPS * np.minimum(width, _DEEP) + slack) & (bottom <= _BOTTOMS * width + slack)
    sound = (
        steady & (summary.apart == (lost & (summary.log | summary.absent))) & (earlier.apart == summary.apart)
    ).all(axis=1)

    rate, earlier_rate = summary.log_growth / summary.elapsed, earlier.log_growth / earlier.elapsed
    chaotic = (summary.log_growth > _CHAOTIC_GROWTH) & (np.abs(rate - earlier_rate) < _SAME_RATE * rate)
    chaotic &= summary.returns >= _CHAOTIC_RETURNS

    points = summary.position(records[:, :LONGEST, 2:])
    spread = np.minimum(np.where(lost, 0, np.ptp(points, axis=1)).max(axis=1), 1)
    # Shear stretches a disturbance in proportion to time, which is no exponential growth.
    shear = np.log(summary.returns)
    neutral = (summary.log_growth < shear) & ((summary.log_growth > -shear) | ~locked)
    torus = neutral & (summary.returns >= _TORUS_RETURNS) & (closest > _NEAREST_REPEAT * spread)
    torus &= spread > _NARROWEST * summary.amplitude(lost)
    torus &= (np.maximum(top, bottom) < _FILLED * spread[:, None] * np.maximum(width, 1)).all(axis=1)

    verdict.exponents[:, 0] = np.where(chaotic, rate, np.nan)
    return verdict._replace(
        kind=np.select([sound & chaotic, sound & torus], [CHAOS, QUASIPERIODIC], UNDECIDED).astype(np.int8),
        v=summary.without(lost, summary.v),
    )
