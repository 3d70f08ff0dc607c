"""Leap ahead along the returns of a trajectory that changes very little from one lap to the next.

Returns that drift by d in a lap, while a disturbance grows by exp(g), end d / -g further on if g < 0. A leap
goes that far, or as far as the drift can be trusted: projective integration (Gear and Kevrekidis, SIAM
Journal on Scientific Computing 24, 2003). It only shortens the way. Verdicts come from the windows after it.
"""

from typing import NamedTuple

import numpy as np

from .poincare import slot_of
from .recurrence import RESOLVED, late_pace
from .wandering import declining
from .window import Summary

MOST_LEAPS = 64
# A leap needs so many returns, and so many laps in each third of them. It must save twice as many returns.
LEAST_RETURNS, _LEAST_LAPS = 32, 4
# The error of each lap moves a cycle by that error over -g. So near one that is slower than the first
# number, the tolerance is cut in proportion, to no less than the second.
_SLOW, _FINEST = 1e-3, 0.01
_STRETCHED = 3  # a window that stretched a disturbance by this many factors of e was not all slow
_LAGS = np.arange(1, 9)
# As a share of the orbit's amplitude. A longer leap could land in another basin.
_LONGEST_LEAP = 0.05
# The drifts of successive laps agree to this share, or else the returns are turning or wandering.
_STRAIGHT = 0.3


class Leaps(NamedTuple):
    lag: np.ndarray  # the returns in a lap; 0 if there is no leap
    fineness: np.ndarray  # the share of the usual tolerance to go on with
    skipped: np.ndarray  # the time that the leap stands for
    t: np.ndarray
    v: np.ndarray


def leap(summary: Summary, records: np.ndarray) -> Leaps:
    """Where each row goes on from, with or without a leap."""
    row, newest = np.arange(len(records))[:, None], summary.returns.astype(int)[:, None] - 1
    pace, stays = late_pace(summary, records, _LAGS), summary.gone | declining(summary)
    last, middle, first, previous = (
        np.where(stays[:, None], 0, summary.position(record[..., 2:]))
        for record in (*pace.returns, records[row, slot_of(np.maximum(newest - _LAGS, 0))])
    )
    laps, amplitude = pace.laps[..., None], summary.amplitude(stays)[:, None]
    drift = (last - middle) / laps
    speed = np.abs(drift).max(axis=2)
    bend = np.maximum(np.abs((middle - first) / laps - drift), np.abs(last - previous - drift)).max(axis=2)
    ahead = np.minimum(1 / np.abs(pace.growth), _LONGEST_LEAP * amplitude / speed)
    # On a bifurcation the drift dies away with no end in sight. Leaps stop before that passes for neutral.
    in_sight = (pace.growth < -RESOLVED) & (speed < -pace.growth * _LONGEST_LEAP * amplitude)
    leaves = pace.steady & (pace.growth > RESOLVED)
    worth = (in_sight | leaves | (speed > RESOLVED * amplitude)) & (ahead * _LAGS > 2 * LEAST_RETURNS)
    fits = worth & (bend < _STRAIGHT * speed) & (pace.laps >= _LEAST_LAPS)
    fits &= summary.log_growth[:, None] < _STRETCHED

    best, taken = (row[:, 0], fits.argmax(axis=1)), fits.any(axis=1)
    end, back = pace.returns[0][best], pace.returns[1][best][:, 2:]
    # The drift was measured half of those laps ago.
    factor = (ahead / pace.laps * np.exp(pace.growth * pace.laps / 2))[best][:, None]
    # A straight line in the abundances keeps every conserved total.
    v, change = end[:, 2:], back - end[:, 2:]
    v = v + np.where(summary.log, np.log1p(-factor * np.expm1(change)), -factor * change)
    t = summary.t - summary.elapsed + end[:, 0]
    v = np.where(taken[:, None] & ~stays, v, summary.v)
    fineness = np.where(taken & in_sight[best], np.clip(-pace.growth[best] / _SLOW, _FINEST, 1), 1)
    skipped = np.where(taken, factor[:, 0] * (end[:, 0] - pace.returns[1][best][:, 0]) - (summary.t - t), 0)
    return Leaps(taken * _LAGS[best[1]], fineness, skipped, np.where(taken, t, summary.t), v)
