"""Whether trajectories cycle or wander, from their returns to a section."""

import numpy as np

from .._core.coordinates import ABSENT
from .outcome import CHAOS, CYCLE, EQUILIBRIUM, QUASIPERIODIC, UNDECIDED, Verdict, blank_verdict
from .poincare import LONGEST, slot_of
from .window import View

# Returns count as the same within this many times rtol, as a share of the orbit's amplitude.
_REPEATS = 1e3
_NEUTRAL_LAPS = 32
# Chaos must stretch a disturbance by this many factors of e in one stretch, over this many returns.
_CHAOTIC_GROWTH, _CHAOTIC_RETURNS = 100, 200
_TORUS_RETURNS = 1000


def judge_returns(view: View, earlier: View, records: np.ndarray, locked: np.ndarray, rtol: float) -> Verdict:
    """For rows with three returns or more. `locked` is False where the forcings have no common period."""
    cycle, closest = _cycle(view, records, rtol)
    wandering = _wandering(view, earlier, records, closest, locked)
    found = cycle.kind != UNDECIDED
    return Verdict(*(np.where(found, a.T, b.T).T for a, b in zip(cycle, wandering, strict=True)))


def declining(view: View) -> np.ndarray:
    """The species that are absent, or did little but fall."""
    return view.absent | (view.log & (view.fall > 1) & (view.fall > 2 * view.rise))


def fading(view: View, earlier: View) -> np.ndarray:
    """The variables that are gone, or far lower at their best than in the stretch before, and falling."""
    lower = view.position(view.highest) < view.position(earlier.highest) - 5
    return view.gone | (view.positive & lower & (~view.log | (declining(view) & declining(earlier))))


def _cycle(view: View, records: np.ndarray, rtol: float) -> tuple[Verdict, np.ndarray]:
    """The verdict on cycles, and how nearly the last return repeats any of those just before it.

    Each lag is tried: the last return is compared with the one a lag before, and with the first one that is
    a whole number of lags before. Survivors must be back both times, and the others must fall evenly.
    """
    view = view._replace(lowest=view.inner_lowest, highest=view.inner_highest)
    row, newest = np.arange(len(records))[:, None], view.returns.astype(int)[:, None] - 1
    lags = np.arange(1, min(LONGEST, newest.max() // 2) + 1)
    laps, possible = newest // lags, newest >= 2 * lags
    last = records[row, slot_of(newest)]
    previous, first = records[row, slot_of(np.maximum(newest - lags, 0))], records[row, newest % lags]
    end = view.position(last[..., 2:])
    step, drift = end - view.position(previous[..., 2:]), end - view.position(first[..., 2:])

    uneven = np.abs(step * laps[..., None] - drift)
    allowed = np.minimum(1e-4 * -drift + _REPEATS * rtol * laps[..., None], 0.01 * -drift)
    falling = view.positive[:, None] & (drift < -1) & (uneven < allowed)
    lost = view.gone[:, None] | falling
    amplitude = np.minimum(np.where(lost, 0, view.width[:, None]).max(axis=2), 1)
    # The first lap counts towards the range, so it must be on the cycle too.
    opening = view.position(records[:, lags, 2:]) - view.position(records[:, :1, 2:])
    gap, moved, opened = (np.where(lost, 0, np.abs(change)).max(axis=2) for change in (step, drift, opening))
    miss, strobed = np.maximum.reduce([gap, moved, opened]), view.period[:, None] > 0
    noise = np.where(strobed, rtol, 0) + rtol * amplitude

    contracts = (last[..., 1] - first[..., 1] < -3) & (lost | ~view.apart[:, None]).all(axis=2)
    attracted = contracts & (miss < _REPEATS * rtol * amplitude + 10 * noise)
    # Without attraction, only the solver's own error may part the returns.
    closed = (laps >= _NEUTRAL_LAPS) & (np.maximum(gap, opened) < 100 * noise) & (moved < 100 * noise * laps)
    repeats = possible & (attracted | closed) & (strobed | (amplitude > _REPEATS * rtol))
    # While a transient alternates, twice the period fits better than the period itself.
    shorter = np.minimum.accumulate(np.hstack([np.full((len(gap), 1), np.inf), gap[:, :-1]]), axis=1)
    repeats &= shorter > 100 * np.maximum(miss, noise)

    best = (row[:, 0], repeats.argmax(axis=1))
    lost, multiple, flat = lost[best], lags[best[1]], amplitude[best] < 100 * rtol
    period = np.where(view.period > 0, multiple * view.period, last[:, 0, 0] - previous[best][:, 0])
    nothing = np.where(view.log, ABSENT, 0)
    verdict = blank_verdict(*view.v.shape)._replace(
        kind=np.where(repeats[best], np.where(flat, EQUILIBRIUM, CYCLE), UNDECIDED).astype(np.int8),
        lost=lost,
        v=np.where(lost, nothing, last[:, 0, 2:]),
        t=view.t - view.elapsed + last[:, 0, 0],
        lowest=np.where(lost, nothing, view.lowest),
        highest=np.where(lost, nothing, view.highest),
        rates=np.where(lost, _rates(step[best], period), 0),
        period=np.where(flat, np.nan, period),
        multiple=np.where(flat, np.nan, multiple),
        neutral=~contracts[best],
    )
    return verdict, np.where(possible, gap, np.inf).min(axis=1)


def provisional(view: View, earlier: View) -> Verdict:
    """What the last stretch shows, with no verdict on its kind."""
    lost, nothing = fading(view, earlier), np.where(view.log, ABSENT, 0)
    return blank_verdict(*view.v.shape)._replace(
        lost=lost,
        v=view.v,
        t=view.t,
        lowest=np.where(lost, nothing, view.lowest),
        highest=np.where(lost, nothing, view.highest),
        rates=np.where(lost, _rates(view.gain, view.elapsed), 0),
    )


def _rates(gain: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A pulse that takes all of a species leaves the number that stands for ln 0."""
    return np.where(gain < ABSENT / 2, -np.inf, gain / time[:, None])


def _wandering(
    view: View, earlier: View, records: np.ndarray, closest: np.ndarray, locked: np.ndarray
) -> Verdict:
    """Two stretches in a row must agree on the range, and on the growth of a disturbance."""
    verdict = provisional(view, earlier)
    lost, width = verdict.lost, view.width
    top, bottom = (
        np.where(lost, 0, np.abs(view.position(now) - view.position(then)))
        for now, then in ((view.highest, earlier.highest), (view.lowest, earlier.lowest))
    )
    slack = 1e-4 * view.amplitude(lost)[:, None]
    steady = ((top <= 0.1 * np.minimum(width, 10) + slack) & (bottom <= 0.3 * width + slack)).all(axis=1)
    sound = steady & (view.apart == (lost & view.log)).all(axis=1) & (earlier.apart == view.apart).all(axis=1)

    rate, earlier_rate = view.stretching / view.elapsed, earlier.stretching / earlier.elapsed
    chaotic = (view.stretching > _CHAOTIC_GROWTH) & (np.abs(rate - earlier_rate) < 0.5 * rate)
    chaotic &= view.returns >= _CHAOTIC_RETURNS

    points = view.position(records[:, :LONGEST, 2:])
    spread = np.minimum(np.where(lost, 0, np.ptp(points, axis=1)).max(axis=1), 1)
    # Shear stretches a disturbance in proportion to time, which is no exponential growth.
    shear = np.log(view.returns)
    neutral = (view.stretching < shear) & ((view.stretching > -shear) | ~locked)
    torus = neutral & (view.returns >= _TORUS_RETURNS) & (closest > 1e-4 * spread)
    torus &= (spread > 1e-3 * view.amplitude(lost)) & (
        np.maximum(top, bottom) < 2e-3 * spread[:, None] * np.maximum(width, 1)
    ).all(axis=1)

    exponents = verdict.exponents
    exponents[:, 0] = np.where(chaotic, rate, np.nan)
    return verdict._replace(
        kind=np.select([sound & chaotic, sound & torus], [CHAOS, QUASIPERIODIC], UNDECIDED).astype(np.int8),
        v=np.where(lost, np.where(view.log, ABSENT, 0), view.v),
    )
