"""Normal and lognormal noise, with an error for each value and with detection limits.

A value under its limit L says only that much. It adds ln Phi((L - eta) / sigma) to the log-likelihood, where
Phi is the normal distribution function: the tobit model (Tobin, Econometrica 26, 1958).
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx, log_ndtr

from .losses import Loss, root_mean_square

# As shares of a series' size, the least and the greatest sigma that is fitted.
_SIGMAS = (1e-9, 1e3)


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(Loss):
    """Squared residuals over the variance.

    Attributes:
        sigma: "shared", "separate" or "known".
        absolute: Whether `noise` is the standard deviation. Otherwise only its ratios matter, since least
            squares gives the same values for any common factor.
        relative: Each value's standard deviation over that of its series.
        limits: Each value's detection limit, or None.
        size: Each series' typical size, on the scale of the loss.
    """

    sigma: str
    absolute: bool
    relative: np.ndarray
    limits: np.ndarray | None
    size: np.ndarray

    logarithmic: ClassVar[bool] = False
    noise_name: ClassVar[str] = "sigma"

    @property
    def deviations(self) -> np.ndarray:
        return self.noise[self.column] * self.relative

    def terms(self, eta: Any, y: Any, xp: Any = np) -> Any:
        if self.limits is None:
            return ((eta - self.link(y)) / self.deviations) ** 2
        below, gap = self._gaps(eta, y)
        tail = log_ndtr(gap) if xp is np else jax.scipy.stats.norm.logcdf(gap)
        return xp.where(below, -2 * tail, gap**2)

    def slopes(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = self.deviations**-2.0
        if self.limits is None:
            return (eta - self.link(y)) * weight, np.broadcast_to(weight, eta.shape)
        below, gap = self._gaps(eta, y)
        hazard = _hazard(gap)
        bend = np.where(below, np.clip(hazard * (hazard + gap), 0, 1), 1)
        return np.where(below, hazard, -gap) / self.deviations, bend * weight

    def _gaps(self, eta: Any, y: np.ndarray) -> tuple[np.ndarray, Any]:
        """Which values are censored, and how many deviations each value or limit lies above the
        prediction."""
        limits = -np.inf if self.limits is None else self.limits
        return y < limits, (self.link(np.maximum(y, limits)) - eta) / self.deviations

    def observed(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        limits = np.full(len(y), -np.inf) if self.limits is None else self.limits
        below, level = y < limits, self.link(np.maximum(y, limits))
        return level, self.relative, np.where(below | (not self.logarithmic), 0, level), below

    @staticmethod
    def log_density(eta: Any, noise: Any, *observed: Any) -> jax.Array:
        level, relative, stretch, below = observed
        density = jax.scipy.stats.norm.logpdf(level, eta, noise * relative) - stretch
        return jnp.where(below, jax.scipy.stats.norm.logcdf(level, eta, noise * relative), density)

    def likeliest_noise(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.absolute:
            return self.noise
        return self.noise * math.sqrt(max(self.terms(eta, y).mean(), np.finfo(float).tiny ** 0.5))

    def draw(self, eta: np.ndarray, column: Any, spread: Any, rng: np.random.Generator) -> np.ndarray:
        deviations = self.deviations if column is None else self.noise[column]
        return self.unlink(eta + spread * deviations * rng.standard_normal(eta.shape))

    @property
    def groups(self) -> list[np.ndarray]:
        used = np.unique(self.column)
        return {"known": [], "shared": [used], "separate": list(used[:, None])}[self.sigma]

    def noise_range(self, group: np.ndarray) -> tuple[float, float]:
        return _SIGMAS[0] * self.size[group].min(), _SIGMAS[1] * self.size[group].max()

    def refitted(self, eta: np.ndarray, y: np.ndarray, priors: list[Any]) -> Loss:
        if self.absolute:
            return super().refitted(eta, y, priors)
        if self.sigma != "separate":
            return self
        relative = root_mean_square(self.residuals(eta, y), self.column, len(self.noise)) / self.size
        # The likelihood has no top where the model can pass through all of one short series.
        floor = 1e-3 * relative[self.column].max() + 1e-6
        return dataclasses.replace(self, noise=self.size * np.maximum(relative, floor))

    def informative(self, y: np.ndarray) -> int:
        return len(y) if self.limits is None else int((y >= self.limits).sum())

    def dispersion(self, deviance: float, count: int, spare: int) -> float:
        if self.sigma == "known":
            return 1.0
        # The fitted values have soaked up some of the noise, so the likeliest sigma is too small.
        return (count if self.absolute else deviance) / spare if spare > 0 else math.inf

    def coupling(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self.limits is None or not self.groups:
            return None
        below, gap = self._gaps(eta, y)
        hazard = _hazard(gap)
        bend = np.where(below, hazard * ((hazard + gap) * gap - 1), 2 * gap)
        return bend / self.deviations, bend * gap

    def total(self, eta: np.ndarray, y: np.ndarray) -> float:
        return float((self.terms(eta, y) * self.deviations**2).sum())

    def residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """That of a censored value is the one to be expected, given that it lies under its limit."""
        return self.link(y) - eta if self.limits is None else -self.slopes(eta, y)[0] * self.deviations**2


class LogNormal(Normal):
    logarithmic: ClassVar[bool] = True


def _hazard(gap: np.ndarray) -> np.ndarray:
    """The normal density over the distribution function, without underflow."""
    return math.sqrt(2 / math.pi) / erfcx(-gap / math.sqrt(2))
