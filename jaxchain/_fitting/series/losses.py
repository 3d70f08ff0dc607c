"""How far predictions lie from observations, and what that says about the noise in them."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.checks import positive_number
from ..._core.errors import InputError, unknown_name
from .observations import Observations

LOSSES = ("log", "normal", "poisson", "negative_binomial")
_FIRST_SIZE, _SIZES = 5.0, (1e-3, 1e7)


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

    @abc.abstractmethod
    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> float:
        """The logarithm of the density of the observed values."""

    def draw(self, eta: np.ndarray, column: np.ndarray, spread: Any, rng: np.random.Generator) -> np.ndarray:
        """New observations of these series. `spread` is the root of the dispersion."""
        return np.full(eta.shape, np.nan)

    @property
    def estimated(self) -> int:
        """How many numbers of the noise come from the data."""
        return 0

    def refitted(self, eta: np.ndarray, y: np.ndarray) -> "Loss":
        """The loss whose `noise` suits these predictions best."""
        return self

    def dispersion(self, deviance: float, spare: int) -> float:
        """The rise in deviance at one standard error, given the number of values less those fitted."""
        return 1.0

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


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(Loss):
    """Squared residuals over `noise` squared. `sigma` is "shared", "separate" or "known"."""

    sigma: str

    logarithmic: ClassVar[bool] = False
    noise_name: ClassVar[str] = "sigma"

    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        return ((eta - self.link(y)) / self.noise[self.column]) ** 2

    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = self.noise[self.column] ** -2.0
        return (eta - self.link(y)) * weight, np.broadcast_to(weight, eta.shape)

    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> float:
        terms = self.terms(eta, y)
        factor = 1.0 if self.sigma == "known" else max(terms.mean(), np.finfo(float).tiny)
        each = terms / factor + np.log(2 * math.pi * factor) + 2 * np.log(self.noise[self.column])
        return float(-each.sum() / 2 - (np.log(y).sum() if self.logarithmic else 0))

    def draw(self, eta: np.ndarray, column: np.ndarray, spread: Any, rng: np.random.Generator) -> np.ndarray:
        return self.unlink(eta + spread * self.noise[column] * rng.standard_normal(eta.shape))

    @property
    def estimated(self) -> int:
        return {"known": 0, "shared": 1, "separate": len(np.unique(self.column))}[self.sigma]

    def refitted(self, eta: np.ndarray, y: np.ndarray) -> Loss:
        if self.sigma != "separate":
            return self
        size = np.ones(len(self.noise)) if self.logarithmic else _root_mean_square(y, self.column, self.noise)
        relative = _root_mean_square(self.residuals(eta, y), self.column, self.noise) / size
        # The likelihood has no top where the model can pass through all of one short series.
        floor = 1e-3 * relative[self.column].max() + 1e-6
        return dataclasses.replace(self, noise=size * np.maximum(relative, floor))

    def dispersion(self, deviance: float, spare: int) -> float:
        return 1.0 if self.sigma == "known" else deviance / spare if spare > 0 else math.inf

    def total(self, eta: np.ndarray, y: np.ndarray) -> float:
        return float((self.residuals(eta, y) ** 2).sum())

    def residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.link(y) - eta


class LogNormal(Normal):
    logarithmic: ClassVar[bool] = True


class Poisson(Loss):
    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        excess = eta - self.link(y)
        return 2 * xp.where(y > 0, y * (xp.expm1(xp.where(y > 0, excess, 0)) - excess), xp.exp(eta))

    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return mean - y, mean

    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> float:
        from scipy.special import gammaln

        return float(np.sum(y * eta - np.exp(eta) - gammaln(y + 1)))

    def draw(self, eta: np.ndarray, column: np.ndarray, spread: Any, rng: np.random.Generator) -> np.ndarray:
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

    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> float:
        return _negative_binomial(eta, y, self.noise[self.column])

    def draw(self, eta: np.ndarray, column: np.ndarray, spread: Any, rng: np.random.Generator) -> np.ndarray:
        size = np.broadcast_to(self.noise[column] / spread**2, eta.shape)
        return _poisson(rng.gamma(size) * np.exp(eta) / size, rng)

    @property
    def estimated(self) -> int:
        return len(np.unique(self.column))

    def refitted(self, eta: np.ndarray, y: np.ndarray) -> Loss:
        from scipy.optimize import minimize_scalar

        def best_size(chosen: np.ndarray) -> float:
            def cost(log_size: float) -> float:
                return -_negative_binomial(eta[chosen], y[chosen], math.exp(log_size))

            return math.exp(minimize_scalar(cost, bounds=np.log(_SIZES), method="bounded").x)

        sizes = [best_size(self.column == column) for column in range(len(self.noise))]
        return dataclasses.replace(self, noise=np.array(sizes))

    def dispersion(self, deviance: float, spare: int) -> float:
        # The fitted values have soaked up some of the noise, so the likeliest size is too large.
        return len(self.column) / spare if spare > 0 else math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class CustomLoss(Loss):
    """The user's `function(predicted, observed)`, for one value."""

    function: Callable[[Any, Any], Any]

    logarithmic: ClassVar[bool] = False

    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        return self._apply(eta, y)[0] if xp is np else _with_slopes(self.function, eta, y)[0]

    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, slope, curvature = self._apply(eta, y)
        # The parabola with its bottom at the observation serves also where the loss is straight or concave.
        with np.errstate(all="ignore"):
            secant = slope / (eta - y)
        usable = np.isfinite(secant) & (secant > 0) & (np.abs(eta - y) > 1e-9 * np.abs(y))
        return slope / 2, np.where(usable, secant, np.maximum(curvature, 0)) / 2

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Half the true second derivative."""
        return self._apply(eta, y)[2] / 2

    def log_likelihood(self, eta: np.ndarray, y: np.ndarray) -> float:
        return math.nan

    def total(self, eta: np.ndarray, y: np.ndarray) -> float:
        return float(jax.vmap(self.function)(eta, y).sum())

    def residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - eta

    def _apply(self, eta: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        # Padded to a power of two, so that few sizes are compiled.
        size = max(1024, 1 << (eta.size - 1).bit_length())
        flat = (np.resize(np.broadcast_to(array, eta.shape), size) for array in (eta, y))
        parts = _with_slopes(self.function, *flat)
        return [np.asarray(part)[: eta.size].reshape(eta.shape) for part in parts]


@functools.partial(jax.jit, static_argnums=0)
def _with_slopes(function: Callable[[Any, Any], Any], eta: Any, y: Any) -> tuple[Any, Any, Any]:
    def one(predicted: Any, observed: Any) -> Any:
        value, least = (jnp.sum(function(x, observed)).astype(float) for x in (predicted, observed))
        return value - jnp.where(jnp.isfinite(least), least, 0)  # so that tolerances can be relative

    return *jax.vmap(jax.value_and_grad(one))(eta, y), jax.vmap(jax.grad(jax.grad(one)))(eta, y)


def _poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    drawable = mean < 1e15  # NumPy refuses NaN and larger means, whose noise is negligible
    return np.where(drawable, rng.poisson(np.where(drawable, mean, 0)), mean)


def _negative_binomial(eta: np.ndarray, y: np.ndarray, size: Any) -> float:
    from scipy.special import betaln

    ways = -betaln(size, y + 1) - np.log(size + y)
    return float(np.sum(ways + y * (eta - np.log(size)) - (y + size) * np.log1p(np.exp(eta) / size)))


def _root_mean_square(values: np.ndarray, column: np.ndarray, like: np.ndarray) -> np.ndarray:
    count = np.maximum(np.bincount(column, minlength=len(like)), 1)
    return np.sqrt(np.bincount(column, values**2, len(like)) / count) + np.finfo(float).tiny ** 0.25


def check_loss(loss: Any) -> None:
    if not callable(loss):
        if not isinstance(loss, str) or loss not in LOSSES:
            raise unknown_name("loss", loss, LOSSES)
        return
    try:
        jax.eval_shape(functools.partial(_with_slopes, loss), np.ones(1), np.ones(1))
    except Exception as error:
        raise InputError(
            "loss must be a function (predicted, observed) of two numbers, written with jax.numpy, "
            f"but it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error


def make_loss(loss: Any, sigma: Any, observations: Observations) -> Loss:
    """The loss that the user names, with a first guess at its noise."""
    column, y, ones = observations.column, observations.values, np.ones(len(observations.series))
    if loss in ("log", "normal"):
        return _normal_loss(loss, sigma, observations)
    if sigma is not None:
        raise InputError('sigma belongs to the losses "log" and "normal". Leave it out.')
    if callable(loss):
        return CustomLoss(column, ones, loss)
    if (wrong := (y < 0) | (y != np.round(y))).any():
        i = int(np.argmax(wrong))
        raise InputError(
            f"The {loss} loss is for counts, but {observations.series[column[i]]!r} is {y[i]:g} at time "
            f'{observations.time[i]:g}. Give the raw counts, or use loss="log".'
        )
    return Poisson(column, ones) if loss == "poisson" else NegativeBinomial(column, _FIRST_SIZE * ones)


def _normal_loss(loss: str, sigma: Any, observations: Observations) -> Normal:
    kind, series, column = LogNormal if loss == "log" else Normal, observations.series, observations.column
    noise = np.ones(len(series))
    if sigma is None:
        sigma = "shared" if loss == "log" else "separate"
    if isinstance(sigma, str):
        if sigma not in ("shared", "separate"):
            raise unknown_name("kind of sigma", sigma, ("shared", "separate"))
        if (loss, sigma) == ("normal", "separate"):
            noise = _root_mean_square(observations.values, column, noise)
        return kind(column, noise, sigma)
    given = sigma if isinstance(sigma, Mapping) else dict.fromkeys(series, sigma)
    for name in given:
        if name not in series:
            raise unknown_name("observed series", name, series)
    if lacking := [name for name in series if name not in given]:
        raise InputError(f"sigma gives no value for {', '.join(lacking)}. Give one for each observed series.")
    return kind(column, np.array([positive_number("sigma", given[name]) for name in series]), "known")
