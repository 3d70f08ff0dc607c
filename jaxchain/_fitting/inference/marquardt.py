"""Levenberg-Marquardt within bounds, for a batch of independent problems.

A step solves (J'J + d D) s = -J'r, for a diagonal scaling D. The damping d falls after a step that gains, and
rises after one that does not (Marquardt, SIAM Journal on Applied Mathematics 11, 1963).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A coordinate is a logarithm, so this is a factor of 7. Longer steps land on plateaus where a value is idle.
_LONGEST_STEP = 2.0
_FIRST_DAMPING = 1e-3
_SHORTEST_STEP = 1e-10
_SECOND_CHANCES = 2
_FEWEST_ITERATIONS = 10


class Evaluation(NamedTuple):
    """Nearby, the loss is about `loss + 2 gradient step + step hessian step`. It is infinite on failure."""

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    steps: np.ndarray  # that the solver took, besides those that ended on an observed time


class Descent(NamedTuple):
    """Where each row ended."""

    z: np.ndarray
    loss: np.ndarray
    converged: np.ndarray
    hindered: np.ndarray  # whether it met a point that could not be evaluated
    steps: np.ndarray  # the solver's, at `z`
    work: np.ndarray  # the solver's steps in all evaluations, with `overhead` more for each


def joined(*descents: Descent) -> Descent:
    return Descent(*map(np.concatenate, zip(*descents, strict=True)))


def minimise(
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluation],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    iterations: int,
    tolerance: float,
    resolution: float = 0.0,
    overhead: float = 0.0,
    budget: float = np.inf,
) -> Descent:
    """Descend from each row of `start`. A row that cannot be evaluated stays, with an infinite loss.

    Args:
        evaluate: Takes points and the numbers of their rows.
        lower: The bounds, for all rows or for each. Equal bounds hold a coordinate fixed.
        tolerance: A row has converged once it can gain no more than this share of its loss,
        resolution: plus this much.
        overhead: The work of an evaluation besides its steps.
        budget: The work after which a row stops, once it has had a few iterations.
    """
    lower, upper = np.broadcast_to(lower, start.shape), np.broadcast_to(upper, start.shape)
    z, count = np.clip(start, lower, upper), len(start)
    loss, gradient, hessian, steps = evaluate(z, np.arange(count))
    work, converged, rows = steps + overhead, np.zeros(count, bool), np.flatnonzero(np.isfinite(loss))
    damping = _FIRST_DAMPING * np.einsum("rii->r", hessian) / z.shape[1] + np.finfo(float).tiny ** 0.5
    growth, hoped = np.full(count, 2.0), np.zeros(count)
    # A straight step climbs the wall of a curved valley, and the next one may come down further along. So a
    # row steps from its `base`, which is a failed trial until it has had too many `misses`.
    base, base_gradient, base_hessian = z.copy(), gradient.copy(), hessian.copy()
    misses, hindered = np.zeros(count, int), ~np.isfinite(loss)
    for iteration in range(iterations):
        rows = rows[work[rows] < budget] if iteration >= _FEWEST_ITERATIONS else rows
        if not rows.size:
            break
        here, g, h, direct = base[rows], base_gradient[rows], base_hessian[rows], misses[rows] == 0
        held = ((here <= lower[rows]) & (g >= 0)) | ((here >= upper[rows]) & (g <= 0))
        with np.errstate(all="ignore"):
            trial = np.clip(here + _step(g, h, damping[rows], held), lower[rows], upper[rows])
            step = trial - here
            promised = -np.einsum("ri,ri->r", step, 2 * g + np.einsum("rij,rj->ri", h, step))
            promised = hoped[rows] = np.where(direct, promised, hoped[rows])
            new = evaluate(trial, rows)
            gained = loss[rows] - new.loss
            better, enough = gained > 0, tolerance * np.abs(loss[rows]) + resolution
            again = ~better & np.isfinite(new.loss) & (misses[rows] < _SECOND_CHANCES)
            quality = np.where(promised > 0, gained / promised, 1)
            change = np.where(better, np.maximum(0.2, 1 - (2 * quality - 1) ** 3), growth[rows])
            damping[rows] *= np.where(again, 1, change)
        growth[rows] = np.where(better, 2, np.where(again, 1, 2) * growth[rows])
        misses[rows] = np.where(again, misses[rows] + 1, 0)
        work[rows] += new.steps + overhead
        hindered[rows] |= ~np.isfinite(new.loss)
        for kept, fresh in zip((z, loss, gradient, hessian, steps), (trial, *new), strict=True):
            kept[rows[better]] = fresh[better]
        bases = (
            (base, z, trial),
            (base_gradient, gradient, new.gradient),
            (base_hessian, hessian, new.hessian),
        )
        for part, best, fresh in bases:
            part[rows] = best[rows]
            part[rows[again]] = fresh[again]

        stuck = direct & ~(np.abs(step).max(axis=1) > _SHORTEST_STEP)
        quiet = direct & (np.abs(promised) <= enough) & (gained <= enough)
        # Heavy damping makes any step small, so ask what an undamped one would promise.
        if (doubtful := np.flatnonzero(quiet & better)).size:
            bold = _step(g[doubtful], h[doubtful], np.zeros(len(doubtful)), held[doubtful])
            quiet[doubtful] = -np.einsum("ri,ri->r", bold, g[doubtful]) <= 10 * enough[doubtful]
        # A row that is hemmed in by points that cannot be evaluated has stopped, but not at a minimum.
        converged[rows] = (quiet | stuck) & np.isfinite(new.loss)
        rows = rows[~(quiet | stuck)]
    return Descent(z, loss, converged, hindered, steps, work)


def _step(gradient: np.ndarray, hessian: np.ndarray, damping: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Each coordinate is also damped by its own slope, so one that runs off holds up no other."""
    g = np.where(held, 0, gradient)
    matrix = np.where(held[:, :, None] | held[:, None, :], 0, hessian)
    diagonal = np.einsum("rii->ri", matrix)
    diagonal += damping[:, None] + np.abs(g) / _LONGEST_STEP + 1e-12 * diagonal + np.finfo(float).tiny ** 0.5
    size = np.sqrt(diagonal)
    matrix /= size[:, :, None] * size[:, None, :]
    step = -np.linalg.solve(matrix, (g / size)[..., None])[..., 0] / size
    return np.nan_to_num(step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP))
