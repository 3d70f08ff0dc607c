"""Warning signs along a parameter, from the linear-noise approximation around a stable equilibrium.

Near the equilibrium the deviations follow dx = J x dt + B dW, an Ornstein-Uhlenbeck process. Its covariance S
solves J S + S J' + B B' = 0, and its autocovariance at a lag s is exp(J s) S (Gardiner, Stochastic Methods,
4th edition, section 4.5). With a total, x is the deviation from the equilibrium of its present level.
"""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import xarray as xr

from .._batch.designs import as_design
from .._batch.layout import result_attributes
from .._continuation.arguments import matters_at_rest
from .._core.errors import InputError
from .._core.linearisation import level_basis, total_weights
from .._core.model import Model
from .._core.noise import without_noise
from .._core.values import assign
from .._equilibria.eigenvalues import bounded_eigenvalues
from .._equilibria.find import require_searchable
from .._equilibria.stability import known_to
from .._integrators.sde.diffusion import Diffusion
from .stable_branch import follow_stable

_BY_SPECIES = ("state", "variance", "autocorrelation")


def along_parameter(model: Model, over: Any, lag: float) -> xr.Dataset:
    if model._definition.noise is None:
        raise InputError(
            "early_warning needs a model with noise, which sets the variance and autocorrelation. "
            "Add some, as in model.with_noise(environmental=0.01)."
        )
    plain = without_noise(model)
    require_searchable(plain, "early_warning")
    name, values = _one_parameter(model, over)
    points, transition = follow_stable(plain, name, values)

    found = {key: np.full((len(values), len(model.species)), np.nan) for key in _BY_SPECIES}
    recovery = np.full(len(values), np.nan)
    for i, point in enumerate(points):
        if point is not None:
            state, jacobian = point
            here, counter = assign(model, {name: values[i]}), np.array(model._definition.structure.counter)
            noise = np.asarray(_noise_covariance(here, np.where(counter, 0, state)))
            if np.isnan(noise).any():
                raise InputError(f"No noise has the correlations at {name} = {values[i]:g}. Weaken them.")
            within, noise, basis = _within_level(here, state, jacobian, noise)
            found["state"][i], recovery[i] = state, _recovery_rate(within)
            signs = np.where(counter, np.nan, _fluctuations(within, noise, basis, lag))
            found["variance"][i], found["autocorrelation"][i] = signs

    taken = (*_BY_SPECIES, "recovery_rate", "stable", "transition", "species")
    label = f"swept_{name}" if name in taken else name
    variables: dict[str, Any] = {key: ((label, "species"), array) for key, array in found.items()}
    variables |= {
        "recovery_rate": (label, recovery),
        "stable": (label, recovery > 0),
        "transition": transition,
    }
    attrs = result_attributes("early_warning", model, {"lag": lag}) | {"swept": json.dumps([label])}
    return xr.Dataset(variables, {label: values, "species": list(model.species)}, attrs)


def _one_parameter(model: Model, over: Any) -> tuple[str, np.ndarray]:
    design = None if over is None else as_design(model, over)
    if (
        design is None
        or len(design.names) != 1
        or not matters_at_rest(model, design.names[0])
        or not design.count
    ):
        raise InputError(
            'Give the values of one parameter in order, as in early_warning(model, {"K": values}).'
        )
    ((name, values),) = design.rows(0, design.count).items()
    if values.ndim != 1:
        raise InputError(f"{name!r} is an array. Name the entry to vary, as in '{name}[0]'.")
    return name, values


def _recovery_rate(jacobian: np.ndarray) -> float:
    return -bounded_eigenvalues(*known_to(jacobian[None], 0))[0][0, 0].real


@jax.jit
def _noise_covariance(model: Model, u: jax.Array) -> jax.Array:
    """Of the noise in du, for a unit of time."""
    diffusion = Diffusion(model)
    loadings = u[:, None] * diffusion.mixing
    return loadings @ loadings.T + jnp.diag(diffusion.demographic**2 * u)


def _within_level(
    model: Model, state: np.ndarray, jacobian: np.ndarray, noise: np.ndarray
) -> tuple[Any, ...]:
    """The Jacobian and the noise in the variables that the totals leave free, and the way back to all."""
    structure = model._definition.structure
    (kept,), (basis,) = level_basis(structure, np.asarray(total_weights(model)), np.nan_to_num(state)[None])
    rows, basis = np.where(structure.counter, 0, jacobian[kept]), basis[:, kept]
    within, projection = rows @ basis, np.eye(len(state))[kept]
    if structure.totals:
        # The part of a shock that moves a total moves the equilibrium with it, and never dies out.
        projection = np.linalg.solve(within, rows) * (state[kept] != 0)[:, None]
    return within, projection @ noise @ projection.T, basis


def _fluctuations(jacobian: np.ndarray, noise: np.ndarray, basis: np.ndarray, lag: float) -> tuple[Any, Any]:
    """Each variable's variance and autocorrelation. The covariance S solves J S + S J' + noise = 0."""
    shaken = np.diag(noise) > 0
    for _ in jacobian:
        shaken |= (jacobian[:, shaken] != 0).any(axis=1)
    # The rest, absent species among them, have a variance of exactly 0 and so no autocorrelation.
    if not shaken.any():
        return np.zeros(len(basis)), np.full(len(basis), np.nan)
    part = np.ix_(shaken, shaken)
    # Balancing takes the units out, which may differ by many powers of ten between species.
    matrix, (units, _) = scipy.linalg.matrix_balance(jacobian[part], permute=False, separate=True)
    covariance = scipy.linalg.solve_continuous_lyapunov(matrix, -noise[part] / np.outer(units, units))
    back = basis[:, shaken] * units
    variance, lagged = (
        np.diag(back @ s @ back.T) for s in (covariance, scipy.linalg.expm(lag * matrix) @ covariance)
    )
    return variance, lagged / np.where(variance > 0, variance, np.nan)
