"""The posterior density of a fit, in coordinates that are easy to sample.

The coordinates z of the free values are followed by the logarithms of the noise. Each has bounds, lo and hi.
With s about its standard error, z = x + s softplus((lo - x) / s) - s softplus((x - hi) / s) keeps it within
them for any x, and is x itself wherever the bounds are far away. Then x = mode + L w, where LL' is the fit's
covariance, so w is about standard normal.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np

from ..._core.errors import InputError
from .custom_loss import CustomLoss
from .priors import log_densities
from .uncertainty import Estimate

_LOOSEST_RTOL = 1e-6
_UNNOTICED = 1e-3  # a change in the deviance, in units of its rise at one standard error
_MORE_STEPS = 20  # times those at the best fit; a run that needs more lies far outside the posterior
_WIDEST_SCALE = 1.0  # in z; a first guess for what the data hardly determine


class Density(equinox.Module):
    """It is a pytree, so other data and priors of the same shapes compile nothing anew.

    Attributes:
        log_density: That of an observed value, as `Loss.log_density`.
        predict: From the free values to the predictions and their Jacobian.
        noise: For each observed value, its series' noise if that is known.
        group: For each, the place of its noise among the sampled values, or -1.
        priors: As `Priors.on_values`, for the noise too.
        by_value: Which densities are those of the value itself, and not of its logarithm.
    """

    log_density: Callable[..., Any] = equinox.field(static=True)
    count: int = equinox.field(static=True)
    predict: Any
    observed: tuple[np.ndarray, ...]
    noise: np.ndarray
    group: np.ndarray
    priors: Any
    by_value: np.ndarray
    sign: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    softness: np.ndarray
    mode: np.ndarray
    root: np.ndarray

    def _values(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values, and the logarithm of the volume that a unit of w takes up where the priors are
        stated."""
        x, s = self.mode + self.root @ w, self.softness
        above, below = (x - self.lower) / s, (self.upper - x) / s
        z = x + s * (jax.nn.softplus(-above) - jax.nn.softplus(-below))
        values = jnp.where(self.sign != 0, self.sign * jnp.exp(self.sign * z), self.scale * jnp.sinh(z))
        stretch = jnp.where(self.sign != 0, self.sign * z, jnp.logaddexp(z, -z))
        volume = jax.nn.log_sigmoid(above) + jax.nn.log_sigmoid(below) + jnp.where(self.by_value, stretch, 0)
        return values, volume.sum()

    def values_at(self, w: np.ndarray) -> np.ndarray:
        return np.asarray(_all_values(self, w.reshape(-1, w.shape[-1]))).reshape(w.shape)

    def __call__(self, w: jax.Array) -> jax.Array:
        """Minus the logarithm of the density, but for a constant. It is infinite where the model fails."""
        values, volume = self._values(w)
        free = jax.lax.stop_gradient(values[: self.count])
        eta, jacobian = self.predict(free)
        solved = jnp.isfinite(eta).all() & jnp.isfinite(jacobian).all()
        # The solver has given the derivatives, so a straight line through them has the right gradient.
        eta = jnp.where(solved, eta, 0) + jnp.where(solved, jacobian, 0) @ (values[: self.count] - free)
        noise = jnp.where(self.group >= 0, values[self.group], self.noise)
        total = self.log_density(eta, noise, *self.observed).sum() + log_densities(self.priors, values).sum()
        return jnp.where(solved & ~jnp.isnan(total), -(total + volume), jnp.inf)


@jax.jit
def _all_values(density: Density, w: jax.Array) -> jax.Array:
    return jax.vmap(density._values)(w)[0]


def posterior_density(estimate: Estimate) -> Density:
    objective = estimate.objective
    loss, free, y = objective.loss, objective.study.free, objective.study.observations.values
    if isinstance(loss, CustomLoss):
        raise InputError("A loss of your own is no likelihood, so it has no posterior. Use fit.bootstrap().")
    count, groups, noise = len(free), loss.groups, loss.likeliest_noise(estimate.eta, y)
    members = [np.isin(loss.column, group) for group in groups]
    pairs = zip(groups, objective.noise_priors, strict=True)
    limits = np.reshape([loss.noise_bounds(*pair) for pair in pairs], (-1, 2)).T
    lower, upper = np.concatenate([free.box, limits], axis=1)
    mode = np.clip(np.append(estimate.z, np.log([noise[group[0]] for group in groups])), lower, upper)
    errors = np.append(estimate.errors, [np.sqrt(0.5 / each.sum()) for each in members])
    errors = np.minimum(np.nan_to_num(errors, nan=np.inf), np.minimum(_WIDEST_SCALE, (upper - lower) / 4))
    errors = np.maximum(errors, 1e-3 * objective.rtol)
    correlation = np.eye(len(mode))
    correlation[:count, :count] = np.nan_to_num(estimate.correlation)
    sizes, axes = np.linalg.eigh(np.where(np.eye(len(mode), dtype=bool), 1, correlation))
    priors = [
        (prior, np.array([count + i])) for i, prior in enumerate(objective.noise_priors) if prior is not None
    ]
    with_prior = np.append(
        objective.priors.covers(count), [each is not None for each in objective.noise_priors]
    )
    sign = np.append(free.sign, np.ones(len(groups)))
    return Density(
        type(loss).log_density,
        count,
        _fast_enough(estimate).traced(),
        loss.observed(y),
        noise[loss.column],
        functools.reduce(
            lambda found, i: np.where(members[i], count + i, found), range(len(groups)), np.full(len(y), -1)
        ),
        (*objective.priors.on_values, *priors),
        with_prior.astype(bool) | (sign == 0),
        sign,
        np.append(free.scale, np.ones(len(groups))),
        lower,
        upper,
        errors,
        mode,
        errors[:, None] * axes * np.sqrt(np.maximum(sizes, 1e-12)),
    )


def _fast_enough(estimate: Estimate) -> Any:
    """The objective with the loosest tolerance whose errors the likelihood does not notice."""
    objective = estimate.objective
    dispersion = np.nan_to_num(estimate.dispersion[0], posinf=1.0)
    rtol = objective.effort.rtol * np.sqrt(_UNNOTICED * dispersion / objective.resolution)
    steps = _MORE_STEPS * (float(objective.predict(estimate.z[None]).steps[0]) + 100)
    effort = objective.effort._replace(
        rtol=max(min(float(rtol), _LOOSEST_RTOL), objective.rtol), max_steps=steps
    )
    return objective.replace(effort=effort)
