"""Whether trajectories have come to an equilibrium.

Newton's step, as a share of each abundance, is near 0 for a species that has settled and near -1 for one
that is on its way out, so no abundance is compared with a cut-off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import ABSENT, TRACE, growth, log_mask
from .._core.model import Model
from .._core.values import assign
from .._engines.model_batch import ModelBatch
from .._equilibria.eigenvalues import eigenvalues
from .._equilibria.stability import is_stable, known_to
from .._integrators.integrate import take
from .outcome import EQUILIBRIUM, Classification, unclassified
from .variational import abundances
from .window import VANISHED, Summary

_NEAR = 1e-4  # the longest Newton step from which the linear picture is trusted
_SOLVED = 1e-11
_NEWTON_STEPS = 3
_FAINT = 1e15 * TRACE  # stands for anything rarer, and is clear of the floor under per-capita rates
_ZERO = 1e-9  # the share of its size to which a rate is known at the end of a run


class Local(NamedTuple):
    """Rates and their Jacobian by abundances, with each variable in units of its `unit`."""

    rates: np.ndarray
    jacobian: np.ndarray
    unit: np.ndarray
    state: np.ndarray  # in those units


def _local(row: Any, shared: Model) -> dict[str, Any]:
    model = assign(shared, row["values"])
    log, u = log_mask(model), abundances(model, row["v"], trace=_FAINT)
    unit = jnp.where(log, u, jnp.where(row["positive"], jnp.maximum(u, _FAINT), row["size"]))
    rates, linear = jax.linearize(lambda u: growth(model, u, row["t"]), u)
    divisor = jnp.where(log, 1, unit)
    jacobian = jax.vmap(linear)(jnp.diag(unit)).T / divisor[:, None] + jnp.diag(jnp.where(log, rates, 0))
    return {"rates": rates / divisor, "jacobian": jacobian, "unit": unit, "state": u / unit}


def linearise(rows: ModelBatch, owner: np.ndarray, **point: np.ndarray) -> Local:
    """At the points given by `t`, `v`, `positive` and `size`, which are those of a `Summary`."""
    return Local(**rows.run(_local, owner, **point))


def linearise_summary(rows: ModelBatch, owner: np.ndarray, summary: Summary, v: np.ndarray) -> Local:
    return linearise(rows, owner, t=summary.t, v=v, positive=summary.positive, size=summary.size)


def judge_rest(
    rows: ModelBatch, owner: np.ndarray, summary: Summary, rtol: float
) -> tuple[np.ndarray, Classification]:
    """The places in `summary` of the rows that are near an equilibrium, and the verdict on those."""
    here = linearise_summary(rows, owner, summary, summary.v)
    step, residual = _newton_step(here, summary.absent)
    leaving = summary.positive & (np.abs(step + 1) < _NEAR) & (~summary.log | (here.rates < 0))
    emptied = summary.positive & ~summary.log & (here.unit * np.maximum(np.abs(step), 1) < VANISHED)
    lost = summary.absent | leaving | emptied
    close = (lost | (np.abs(step) < _NEAR)).all(axis=1) & np.isfinite(residual)
    near = np.flatnonzero(close & (summary.period == 0))
    verdict = unclassified(*summary.v[near].shape)
    if len(near):
        verdict = _confirm(rows, owner[near], *take((summary, here, lost), near), verdict, rtol)
    return near, verdict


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
        step = np.clip(_newton_step(limit, lost)[0], -10 * _NEAR, 10 * _NEAR)
        v = v + np.where(lost, 0, np.where(summary.log, np.log1p(step), step * limit.unit))
    limit = linearise_summary(rows, owner, summary, v)
    step, residual = _newton_step(limit, lost)
    solved = (residual < _SOLVED) & (np.abs(step).max(axis=1) < 1e3 * _SOLVED)
    leaving = lost & summary.log & ~summary.absent
    keeps_leaving = (~leaving | (np.abs(limit.rates - here.rates) < -0.01 * here.rates)).all(axis=1)

    before, after = (eigenvalues(_without(local.jacobian, summary.absent)) for local in (here, limit))
    leading, zero = after.real.max(axis=1), _ZERO * np.abs(after).max(axis=1)
    attracts = is_stable(known_to(_without(limit.jacobian, summary.absent), _ZERO))
    attracts &= np.abs(before.real.max(axis=1) - leading) < -0.5 * leading
    # On a continuum, or exactly on a saddle's stable set, the trajectory shows that it stays by staying.
    still = summary.amplitude(lost) <= 100 * rtol
    stays = still & ((leading <= zero) | (leading * summary.elapsed > 50))
    at_zero = ~summary.positive & (np.abs(v) < 10 * _SOLVED * summary.size)
    lost = lost | at_zero
    v = np.where(lost, np.where(summary.log, ABSENT, 0), v)
    spectrum = eigenvalues(limit.jacobian) if summary.absent.any() else after
    return blank._replace(
        kind=np.where(solved & keeps_leaving & (attracts | stays), EQUILIBRIUM, blank.kind),
        lost=lost,
        v=v,
        t=summary.t,
        lowest=v,
        highest=v,
        rates=np.where(lost, limit.rates, 0),
        exponents=-np.sort(-spectrum.real, axis=1),
        neutral=~attracts,
    )


def _thinned(summary: Summary, here: Local, lost: np.ndarray) -> np.ndarray:
    """The state with the lost species far rarer. Each goes at its own pace, since their ratios may matter."""
    rate_scale = np.where(lost & summary.log & ~summary.absent, -here.rates, 0)
    drop = 30 + 60 * rate_scale / (rate_scale.max(axis=1, keepdims=True) + 1e-300)
    return np.where(lost, np.where(summary.log, summary.v - drop, summary.v * np.exp(-drop)), summary.v)


def _newton_step(local: Local, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest step that zeroes the others' rates once the `lost` are 0, and how far those are from 0."""
    matrix = np.where(lost[:, :, None] | lost[:, None, :], 0, local.jacobian)
    rates = np.where(lost, 0, local.rates - (local.jacobian @ (lost * local.state)[:, :, None])[:, :, 0])
    weight = 1 / (np.maximum(np.abs(local.jacobian).max(axis=2), np.abs(rates)) + 1e-300)
    matrix, rates = matrix * weight[:, :, None], rates * weight
    finite = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(rates).all(axis=1)
    matrix[~finite], rates[~finite] = 0, 0
    # The damping picks one step where a conserved total makes the matrix singular.
    normal = matrix.mT @ matrix + 1e-14 * rates.shape[1] * np.eye(rates.shape[1])
    step = -np.linalg.solve(normal, matrix.mT @ rates[:, :, None])[:, :, 0]
    return step, np.where(finite, np.abs(rates).max(axis=1), np.inf)


def _without(jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The Jacobian with a harmless negative eigenvalue in place of each absent species' invasion rate."""
    kept = np.where(absent[:, :, None] | absent[:, None, :], 0, jacobian)
    harmless = np.abs(np.diagonal(kept, axis1=1, axis2=2)).max(axis=1, keepdims=True) + TRACE
    return kept - (absent * harmless)[:, :, None] * np.eye(absent.shape[1])
