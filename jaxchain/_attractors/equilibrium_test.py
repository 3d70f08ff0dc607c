"""Whether trajectories have come to an equilibrium.

Newton's step, as a share of each abundance, is near 0 for a species that has settled and near -1 for one
that is on its way out, so no abundance is compared with a cut-off. The step keeps to the level of the
conserved totals, and stability is judged within that level.
"""

import numpy as np

from .._core.coordinates import TRACE, is_absent
from .._core.linearisation import level_basis
from .._engines.model_batch import ModelBatch
from .._equilibria.eigenvalues import eigenvalues
from .._equilibria.stability import is_stable, known_to
from .._integrators.integrate import take
from .local import FAINT, Local, linearise_summary
from .outcome import EQUILIBRIUM, Classification, unclassified
from .recurrence import JITTER
from .roles import roles_of
from .window import Summary

_NEAR = 1e-4  # the longest Newton step from which the linear picture is trusted
_SOLVED = 1e-11
_NEWTON_STEPS = 3
_EMPTY = 1e15 * FAINT  # a variable below this is fed only by the traces that stand for absent species
_STIRRED = 1e30 * FAINT  # and one that changes more slowly than this is moved only by them
_ZERO = 1e-9  # the share of its size to which a rate is known at the end of a run
_SAME_RATE = 0.01  # a species that is leaving has this nearly the rate that it has when far rarer
_LEAST_POWER = 0.1  # of the abundance, in a per-capita loss that dies away with it
# A run that stays put while a disturbance would grow by so many factors of e is exactly on a stable set.
_OVERDUE = 50
_THINNING = (30, 60)  # in factors of e: of every lost species, and further of the one that falls fastest


def judge_rest(
    rows: ModelBatch, owner: np.ndarray, summary: Summary, rtol: float
) -> tuple[np.ndarray, Classification]:
    """The places in `summary` of the rows that are near an equilibrium, and the verdict on those."""
    here = linearise_summary(rows, owner, summary, summary.v)
    step, residual = _newton_step(here, summary.absent, summary)
    leaving = summary.positive & (np.abs(step + 1) < _NEAR) & (~summary.log | (here.rates < 0))
    emptied = summary.positive & ~summary.log & (here.unit * np.maximum(np.abs(step), 1) < _EMPTY)
    lost = (summary.absent | leaving | emptied) & ~summary.counter
    lost |= _fading_unfelt(summary, here, step, lost)
    close = (lost | (np.abs(step) < _NEAR)).all(axis=1) & np.isfinite(residual)
    # A drain that ran out in this very window would seem to rest at the trace that stands for it.
    close &= ~(summary.log & is_absent(summary.v) & ~summary.absent).any(axis=1)
    near = np.flatnonzero(close & (summary.period == 0))
    verdict = unclassified(*summary.v[near].shape)
    if len(near):
        verdict = _confirm(rows, owner[near], *take((summary, here, lost), near), verdict, rtol)
    return near, verdict


def _fading_unfelt(summary: Summary, here: Local, step: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The species that decline so slowly that Newton's step misses it, and that no survivor feels."""
    falling = summary.log & (here.rates < 0) & (np.abs(step) > _NEAR)
    effect = np.abs(here.jacobian)
    felt = (effect > _NEAR * effect.max(axis=2, keepdims=True)) & ~(lost | falling | summary.counter)[
        :, :, None
    ]
    return falling & ~felt.any(axis=1) & ((step < -_LEAST_POWER) | (np.abs(_power(here)) < _NEAR))


def _power(local: Local) -> np.ndarray:
    """For a species, the power of its own abundance to which its per-capita rate is proportional."""
    return np.diagonal(local.jacobian, axis1=1, axis2=2) / local.rates - 1


def _confirm(
    rows: ModelBatch,
    owner: np.ndarray,
    summary: Summary,
    here: Local,
    lost: np.ndarray,
    blank: Classification,
    rtol: float,
) -> Classification:
    v = _thinned(summary, here, lost)
    for _ in range(_NEWTON_STEPS):
        limit = linearise_summary(rows, owner, summary, v)
        step = np.clip(_newton_step(limit, lost, summary)[0], -10 * _NEAR, 10 * _NEAR)
        v = v + np.where(lost, 0, np.where(summary.log, np.log1p(step), step * limit.unit))
    limit = linearise_summary(rows, owner, summary, v)
    step, residual = _newton_step(limit, lost, summary)
    solved = (residual < _SOLVED) & (np.abs(step).max(axis=1) < 1e3 * _SOLVED)
    leaving = lost & summary.log & ~summary.absent
    # Under a loss such as -u^2 a species dies out though its rate tends to 0, and has no eigenvalue to judge.
    slowly = leaving & (_power(limit) > _LEAST_POWER) & (limit.rates < 0)
    slowly &= np.abs(np.log(limit.rates / here.rates) - _power(limit) * (v - summary.v)) < _SAME_RATE
    keeps_leaving = (~leaving | slowly | (np.abs(limit.rates - here.rates) < -_SAME_RATE * here.rates)).all(
        axis=1
    )

    matrices = [_within_level(rows, summary, local, summary.absent | slowly) for local in (here, limit)]
    before, after = map(eigenvalues, matrices)
    leading, zero = after.real.max(axis=1), _ZERO * np.abs(after).max(axis=1)
    attracts = is_stable(known_to(matrices[1], _ZERO))
    attracts &= (np.abs(before.real.max(axis=1) - leading) < -0.5 * leading) | slowly.any(axis=1)
    # On a continuum, or exactly on a saddle's stable set, the trajectory shows that it stays by staying.
    still = summary.amplitude(lost) <= JITTER * rtol
    stays = still & ((leading <= zero) | (leading * summary.elapsed > _OVERDUE))
    if (rare := lost & ~summary.log & ~summary.absent & stays[:, None]).any():  # stages in a deep trough
        stays &= eigenvalues(_without(limit.jacobian, ~rare)).real.max(axis=1) <= 0

    counted, restless = _counters(summary, here, limit, rtol)
    at_zero = ~summary.positive & ~summary.counter & (np.abs(v) < 10 * _SOLVED * summary.size)
    lost = lost | at_zero
    v = summary.without(lost, v)
    # What has run out in a finite time keeps no trace of a disturbance.
    drained = summary.absent & np.where(summary.log, _power(limit) < -_SAME_RATE, roles_of(rows.model).quota)
    spectrum = eigenvalues(np.where(drained[:, :, None] | drained[:, None], 0, limit.jacobian)).real
    if limit.slides is not None:
        least = spectrum.argsort(axis=1).argsort(axis=1) == 0
        spectrum = np.where(limit.slides[:, None] & least, -np.inf, spectrum)
    nearest_zero = np.abs(spectrum).argsort(axis=1).argsort(axis=1) < drained.sum(axis=1, keepdims=True)
    return blank._replace(
        kind=np.where(solved & keeps_leaving & counted & (attracts | stays), EQUILIBRIUM, blank.kind),
        lost=lost,
        gone=summary.absent,
        v=v,
        t=summary.t,
        lowest=np.where(restless, np.nan, v),
        highest=np.where(restless, np.nan, v),
        rates=np.where(lost & ~slowly, limit.rates, np.where(restless, limit.rates * limit.unit, 0)),
        exponents=-np.sort(-np.where(nearest_zero, -np.inf, spectrum), axis=1),
        neutral=~attracts,
    )


def _counters(summary: Summary, here: Local, limit: Local, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row's counters have done counting or never will, and flags for the latter."""
    terms = (np.abs(limit.jacobian) @ np.abs(limit.state)[:, :, None])[:, :, 0]
    floor = np.maximum(_ZERO * terms, _EMPTY / limit.unit)
    restless = summary.counter & (np.abs(limit.rates) > np.maximum(_SAME_RATE * np.abs(here.rates), floor))
    return ~(summary.counting(JITTER * rtol) & ~restless).any(axis=1), restless


def _thinned(summary: Summary, here: Local, lost: np.ndarray) -> np.ndarray:
    """The state with the lost species far rarer. Each goes at its own pace, since their ratios may matter."""
    rate_scale = np.where(lost & summary.log & ~summary.absent, -here.rates, 0)
    drop = _THINNING[0] + _THINNING[1] * rate_scale / (rate_scale.max(axis=1, keepdims=True) + 1e-300)
    return np.where(lost, np.where(summary.log, summary.v - drop, summary.v * np.exp(-drop)), summary.v)


def _newton_step(local: Local, lost: np.ndarray, summary: Summary) -> tuple[np.ndarray, np.ndarray]:
    """The shortest step that zeroes the others' rates once the `lost` are 0, and how far those are from 0.

    Each total is one more equation, which holds it at its level.
    """
    out, sums = lost | summary.counter, summary.weights * local.unit[:, None]
    full = np.concatenate([np.where(out[:, :, None], 0, local.jacobian), sums], axis=1)
    excess = (sums @ local.state[:, :, None])[:, :, 0] - summary.levels
    rates = (
        np.hstack([np.where(out, 0, local.rates), excess])
        - (full @ (lost * local.state)[:, :, None])[:, :, 0]
    )
    least = np.hstack([np.where(summary.log, 1e-300, _STIRRED), np.full_like(excess, 1e-300)])
    weight = 1 / (np.maximum(np.abs(full).max(axis=2), np.abs(rates)) + least)
    matrix, rates = np.where(out[:, None], 0, full) * weight[:, :, None], rates * weight
    finite = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(rates).all(axis=1)
    matrix[~finite], rates[~finite] = 0, 0
    # The damping picks one step on a continuum of equilibria, where the matrix is singular.
    normal = matrix.mT @ matrix + 1e-14 * lost.shape[1] * np.eye(lost.shape[1])
    step = -np.linalg.solve(normal, matrix.mT @ rates[:, :, None])[:, :, 0]
    return step, np.where(finite, np.abs(rates).max(axis=1), np.inf)


def _within_level(rows: ModelBatch, summary: Summary, local: Local, ignored: np.ndarray) -> np.ndarray:
    """The Jacobian without the `ignored` variables, the counters, and one variable of each total."""
    if not summary.weights.shape[1]:
        return _without(local.jacobian, ignored | summary.counter)
    sums = summary.weights * local.unit[:, None]
    kept, basis = level_basis(rows.model._definition.structure, sums, local.state)
    return _without(np.where(ignored[:, None], 0, local.jacobian) @ basis, ignored | ~kept)


def _without(jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The Jacobian with a harmless negative eigenvalue in place of each absent species' invasion rate."""
    kept = np.where(absent[:, :, None] | absent[:, None, :], 0, jacobian)
    harmless = np.abs(np.diagonal(kept, axis1=1, axis2=2)).max(axis=1, keepdims=True) + TRACE
    return kept - (absent * harmless)[:, :, None] * np.eye(absent.shape[1])
