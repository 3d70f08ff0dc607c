"""The Jacobian at each root, with bounds on its errors."""

from typing import Any, NamedTuple

import numpy as np

from .._core.coordinates import growth
from .._core.model import Model, assign
from .roots import Roots
from .rounding import growth_noise
from .rows import Rows, irrational_steps
from .survey import Survey


class Linearisation(NamedTuple):
    """One entry for each root."""

    jacobian: np.ndarray
    nearby: np.ndarray  # the Jacobian as far from the root as rounding could have moved it
    noise: np.ndarray  # the rounding error of each entry on the diagonal


def _at_point(row: Any, shared: Model) -> dict[str, Any]:
    model, u = assign(shared, row["values"]), row["u"]
    return {"jacobian": model.jacobian(u), "growth": growth(model, u), "noise": growth_noise(model, u)}


def evaluate(rows: Rows, owner: np.ndarray, *points: np.ndarray) -> list[dict[str, np.ndarray]]:
    """The `jacobian`, `growth` and its `noise` at each set of points, all in one run."""
    found = rows.run(_at_point, np.tile(owner, len(points)), u=np.concatenate(points))
    parts = (slice(i * len(owner), (i + 1) * len(owner)) for i in range(len(points)))
    return [{name: values[part] for name, values in found.items()} for part in parts]


def linearise(rows: Rows, scales: Survey, roots: Roots) -> Linearisation:
    here, nearby = evaluate(rows, roots.owner, roots.state, roots.state + roots.doubt)
    noise = np.where(rows.log & np.isfinite(here["noise"]), here["noise"], 0)
    linear = Linearisation(here["jacobian"], nearby["jacobian"], noise)
    suspect = ~np.isfinite(linear.jacobian).all(axis=(1, 2))
    if not rows.model._definition.structure.finite_when_absent:
        suspect |= ((roots.state == 0) & (linear.jacobian.diagonal(0, 1, 2) == 0)).any(axis=1)
    if suspect.any():
        limits = _limits(rows, scales, roots.take(suspect))
        linear.jacobian[suspect], linear.nearby[suspect] = limits
    return linear


def _limits(rows: Rows, scales: Survey, roots: Roots) -> tuple[np.ndarray, np.ndarray]:
    """Jacobians as limits from inside, where a formula such as x/(x + y) or sqrt(x) fails at 0.

    An absent species' own entry is NaN if it depends on the way of approach, or infinite if it diverges.
    """
    absent, low = roots.state == 0, scales.low[roots.owner]
    species = np.arange(absent.shape[1])
    skew = 10 ** (6 * (irrational_steps(len(species)) * (-1) ** species))
    points = (np.where(absent, low * factor, roots.state) for factor in (1e-70, 1e-50 * skew))
    near, far = (found["jacobian"] for found in evaluate(rows, roots.owner, *points))
    own_near, own_far = near[:, species, species], far[:, species, species]
    with np.errstate(invalid="ignore"):
        typical = np.minimum(np.abs(own_near), np.abs(own_far)).max(axis=1, keepdims=True)
        unsettled = absent & ~(np.abs(own_near - own_far) <= 1e-6 * typical)
        unsettled &= ~((np.abs(own_near) < 1e-6 * np.abs(own_far)) & (absent.sum(axis=1, keepdims=True) == 1))
        diverges = (absent.sum(axis=1, keepdims=True) == 1) & (own_near * own_far > 0)
        limit = np.where(diverges, np.copysign(np.inf, own_near), np.nan)
    near[:, species, species] = np.where(unsettled, limit, own_near)
    far[:, species, species] = np.where(unsettled, limit, own_far)
    return near, far
