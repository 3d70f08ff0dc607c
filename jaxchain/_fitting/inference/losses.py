"""How far predictions lie from observations, and what that says about the noise in them."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar

from .priors import log_density, support_of

# A negative binomial's size is sought within these. Past the second, it is a Poisson distribution.
_SIZES = (1e-3, 1e7)
# A mean of less than e to this power counts as that much, so that its logarithm has a derivative.
_LEAST_LOG_MEAN = -600.0


@dataclasses.dataclass(frozen=True, eq=False)
class Loss(abc.ABC):
    """A deviance for each observed value `y`, given its prediction `eta`: a logarithm if `logarithmic`.

    Attributes:
        column: The series of each value.
        noise: For each series, the number that sets its noise, if the loss has one.
    """

    column: np.ndarray
    noise: np.ndarray

    logarithmic: ClassVar[bool] = True
    noise_name: ClassVar[str] = ""

    @abc.abstractmethod
    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        """The deviances, with the array library `xp`. They are 0 for a perfect prediction."""

    @abc.abstractmethod
    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the derivative of each deviance by `eta`, and half its curvature, which is never negative."""

    def observed(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """What `log_density` needs to know of each observed value."""
        return (y,)

    @staticmethod
    def log_density(eta: Any, noise: Any, *observed: Any) -> jax.Array:
        """That of each value, given its prediction and its series' noise. It is plain JAX."""
        raise NotImplementedError

    def likeliest_noise(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each series' noise, as `log_density` takes it."""
        return self.noise

    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> float:
        """The logarithm of the density of the observed values."""
        return float(self._densities(eta, self.likeliest_noise(eta, y)[self.column], self.observed(y)).sum())

    def _densities(self, eta: np.ndarray, noise: np.ndarray, observed: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(_compiled(self.log_density)(*map(padded, (eta, noise, *observed))))[: len(eta)]

    def draw(self, eta: np.ndarray, column: Any, spread: Any, rng: np.random.Generator) -> np.ndarray:
        """New observations of these series, or for None of the values. `spread` is the dispersion's root."""
        return np.full(eta.shape, np.nan)

    @property
    def groups(self) -> list[np.ndarray]:
        """For each number of the noise that comes from the data, the series that it holds for."""
        return []

    @property
    def estimated(self) -> int:
        return len(self.groups)

    def noise_names(self, series: Sequence[str], taken: Collection[str]) -> list[str]:
        """The name of each group's number. It has "noise_" in front if the model has `taken` the plain
        one."""
        shared = getattr(self, "sigma", None) == "shared"
        names = [
            self.noise_name if shared else f"{self.noise_name}_{series[group[0]]}" for group in self.groups
        ]
        return [f"noise_{name}" if name in taken else name for name in names]

    def noise_range(self, group: np.ndarray) -> tuple[float, float]:
        return _SIZES

    def noise_bounds(self, group: np.ndarray, prior: Any) -> tuple[float, float]:
        """The logarithms of the least and the greatest noise that is fitted."""
        lower, upper = self.noise_range(group)
        if prior is not None:
            least, most = map(float, support_of(self.noise_name, prior))
            lower, upper = least if least > 0 else min(lower, most / 1e3), min(most, max(upper, 1e3 * least))
        return math.log(lower), math.log(upper)

    def refitted(self, eta: np.ndarray, y: np.ndarray, priors: list[Any]) -> "Loss":
        """The loss whose `noise` suits these predictions best, given each group's prior or None."""
        noise, observed = self.noise.copy(), self.observed(y)
        for group, prior in zip(self.groups, priors, strict=True):

            def cost(log_noise: float, group: np.ndarray = group, prior: Any = prior) -> float:
                each = self._densities(eta, np.full(len(eta), math.exp(log_noise)), observed)
                belief = 0 if prior is None else float(log_density(prior, math.exp(log_noise)))
                return -(each[np.isin(self.column, group)].sum() + belief)

            bounds = self.noise_bounds(group, prior)
            noise[group] = math.exp(minimize_scalar(cost, bounds=bounds, method="bounded").x)
        return dataclasses.replace(self, noise=noise)

    def informative(self, y: np.ndarray) -> int:
        """How many of the values tell the size of the noise."""
        return len(y)

    def dispersion(self, deviance: float, count: int, spare: int) -> float:
        """The rise in deviance at one standard error, given `count` values, `spare` more than were fitted."""
        return 1.0

    def coupling(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """If errors in the noise move the values: half of each deviance's second derivatives by `eta` and the
        noise's logarithm, and by that logarithm twice."""
        return None

    def total(self, eta: np.ndarray, y: np.ndarray) -> float:
        """The loss as it is reported."""
        return float(self.terms(eta, y).sum())

    def residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Above 0 where the observation lies above the model."""
        return -np.sign(self.slopes(eta, y)[0]) * np.sqrt(np.abs(self.terms(eta, y)))

    def link(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, np.finfo(float).tiny)) if self.logarithmic else values

    def unlink(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta) if self.logarithmic else eta


class Poisson(Loss):
    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        excess = eta - self.link(y)
        return 2 * xp.where(y > 0, y * (xp.expm1(xp.where(y > 0, excess, 0)) - excess), xp.exp(eta))

    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return mean - y, mean

    @staticmethod
    def log_density(eta: Any, noise: Any, *observed: Any) -> jax.Array:
        return jax.scipy.stats.poisson.logpmf(observed[0], jnp.exp(jnp.maximum(eta, _LEAST_LOG_MEAN)))

    def draw(self, eta: np.ndarray, column: Any, spread: Any, rng: np.random.Generator) -> np.ndarray:
        return _poisson(np.exp(eta), rng)


class NegativeBinomial(Loss):
    """Counts with the variance mean + mean^2 / size. `noise` holds each series' size."""

    noise_name: ClassVar[str] = "size"

    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        size = self.noise[self.column]
        return 2 * (y * (self.link(y) - eta) + (y + size) * xp.log1p((xp.exp(eta) - y) / (y + size)))

    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, size = np.exp(eta), self.noise[self.column]
        return size * (mean - y) / (mean + size), size * mean / (mean + size)

    @staticmethod
    def log_density(eta: Any, noise: Any, *observed: Any) -> jax.Array:
        # The chance of success must stay below 1 after rounding.
        odds = jnp.maximum(jnp.exp(eta) / noise, np.finfo(float).eps)
        return jax.scipy.stats.nbinom.logpmf(observed[0], noise, 1 / (1 + odds))

    def draw(self, eta: np.ndarray, column: Any, spread: Any, rng: np.random.Generator) -> np.ndarray:
        size = np.broadcast_to(self.noise[self.column if column is None else column] / spread**2, eta.shape)
        return _poisson(rng.gamma(size) * np.exp(eta) / size, rng)

    @property
    def groups(self) -> list[np.ndarray]:
        return list(np.unique(self.column)[:, None])

    def dispersion(self, deviance: float, count: int, spare: int) -> float:
        # The fitted values have soaked up some of the noise, so the likeliest size is too large.
        return count / spare if spare > 0 else math.inf


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)


def padded(array: np.ndarray) -> np.ndarray:
    """Flat, and repeated up to a power of two, so that few sizes are compiled."""
    return np.resize(array, max(1024, 1 << (array.size - 1).bit_length()))


def _poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    drawable = mean < 1e15  # NumPy refuses NaN and larger means, whose noise is negligible
    return np.where(drawable, rng.poisson(np.where(drawable, mean, 0)), mean)


def root_mean_square(values: np.ndarray, column: np.ndarray, count: int) -> np.ndarray:
    """That of each of `count` series. It is never quite 0."""
    sizes = np.maximum(np.bincount(column, minlength=count), 1)
    return np.sqrt(np.bincount(column, values**2, count) / sizes) + np.finfo(float).tiny ** 0.25
