"""Whether trajectories have come to an equilibrium.

Newton's step, as a share of each abundance, is near 0 for a species that has settled and near -1 for one
that is on its way out, so no abundance is compared with a cut-off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import ABSENT, growth, log_mask
from .._core.model import Model, assign
from .._engines.model_batch import TRACE, Rows
from .._integrators.integrate import take
from .outcome import EQUILIBRIUM, Verdict, blank_verdict
from .variational import abundances
from .window import VANISHED, View

_NEAR = 1e-4  # the longest Newton step from which the linear picture is trusted
_SOLVED = 1e-11
_NEWTON_STEPS = 3
_FAINT = 1e15 * TRACE  # stands for anything rarer, and is clear of the floor under per-capita rates
_ZERO = 1e-9  # a real part below this share of the largest eigenvalue may be 0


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


def linearise(rows: Rows, owner: np.ndarray, **point: np.ndarray) -> Local:
    """At the points given by `t`, `v`, `positive` and `size`, which are those of a `View`."""
    return Local(**rows.run(_local, owner, **point))


def linearise_view(rows: Rows, owner: np.ndarray, view: View, v: np.ndarray) -> Local:
    return linearise(rows, owner, t=view.t, v=v, positive=view.positive, size=view.size)


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0))
    return np.where(finite[:, None], values, np.nan)


def judge_rest(rows: Rows, owner: np.ndarray, view: View, rtol: float) -> tuple[np.ndarray, Verdict]:
    """The places in `view` of the rows that are near an equilibrium, and the verdict on those."""
    here = linearise_view(rows, owner, view, view.v)
    step, residual = _newton_step(here, view.absent)
    leaving = view.positive & (np.abs(step + 1) < _NEAR) & (~view.log | (here.rates < 0))
    emptied = view.positive & ~view.log & (here.unit * np.maximum(np.abs(step), 1) < VANISHED)
    lost = view.absent | leaving | emptied
    close = (lost | (np.abs(step) < _NEAR)).all(axis=1) & np.isfinite(residual)
    near = np.flatnonzero(close & (view.period == 0))
    verdict = blank_verdict(*view.v[near].shape)
    if len(near):
        verdict = _confirm(rows, owner[near], *take((view, here, lost), near), verdict, rtol)
    return near, verdict


def _confirm(
    rows: Rows, owner: np.ndarray, view: View, here: Local, lost: np.ndarray, blank: Verdict, rtol: float
) -> Verdict:
    v = _thinned(view, here, lost)
    for _ in range(_NEWTON_STEPS):
        limit = linearise_view(rows, owner, view, v)
        step = np.clip(_newton_step(limit, lost)[0], -10 * _NEAR, 10 * _NEAR)
        v = v + np.where(lost, 0, np.where(view.log, np.log1p(step), step * limit.unit))
    limit = linearise_view(rows, owner, view, v)
    step, residual = _newton_step(limit, lost)
    solved = (residual < _SOLVED) & (np.abs(step).max(axis=1) < 1e3 * _SOLVED)
    leaving = lost & view.log & ~view.absent
    keeps_leaving = (~leaving | (np.abs(limit.rates - here.rates) < -0.01 * here.rates)).all(axis=1)

    before, after = (eigenvalues(_without(local.jacobian, view.absent)) for local in (here, limit))
    leading, zero = after.real.max(axis=1), _ZERO * np.abs(after).max(axis=1)
    attracts = (leading < -zero) & (np.abs(before.real.max(axis=1) - leading) < -0.5 * leading)
    # On a continuum, or exactly on a saddle's stable set, the trajectory shows that it stays by staying.
    still = view.amplitude(lost) <= 100 * rtol
    stays = still & ((leading <= zero) | (leading * view.elapsed > 50))
    at_zero = ~view.positive & (np.abs(v) < 10 * _SOLVED * view.size)
    lost = lost | at_zero
    v = np.where(lost, np.where(view.log, ABSENT, 0), v)
    spectrum = eigenvalues(limit.jacobian) if view.absent.any() else after
    return blank._replace(
        kind=np.where(solved & keeps_leaving & (attracts | stays), EQUILIBRIUM, blank.kind),
        lost=lost,
        v=v,
        t=view.t,
        lowest=v,
        highest=v,
        rates=np.where(lost, limit.rates, 0),
        exponents=-np.sort(-spectrum.real, axis=1),
        neutral=~attracts,
    )


def _thinned(view: View, here: Local, lost: np.ndarray) -> np.ndarray:
    """The state with the lost species far rarer. Each goes at its own pace, since their ratios may matter."""
    pace = np.where(lost & view.log & ~view.absent, -here.rates, 0)
    drop = 30 + 60 * pace / (pace.max(axis=1, keepdims=True) + 1e-300)
    return np.where(lost, np.where(view.log, view.v - drop, view.v * np.exp(-drop)), view.v)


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
