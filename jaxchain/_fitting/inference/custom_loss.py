"""A loss that the user writes, which need not be a likelihood."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.errors import InputError
from .losses import Loss, padded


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
        flat = (padded(np.broadcast_to(array, eta.shape)) for array in (eta, y))
        parts = _with_slopes(self.function, *flat)
        return [np.asarray(part)[: eta.size].reshape(eta.shape) for part in parts]


@functools.partial(jax.jit, static_argnums=0)
def _with_slopes(function: Callable[[Any, Any], Any], eta: Any, y: Any) -> tuple[Any, Any, Any]:
    def one(predicted: Any, observed: Any) -> Any:
        value, least = (jnp.sum(function(x, observed)).astype(float) for x in (predicted, observed))
        return value - jnp.where(jnp.isfinite(least), least, 0)  # so that tolerances can be relative

    return *jax.vmap(jax.value_and_grad(one))(eta, y), jax.vmap(jax.grad(jax.grad(one)))(eta, y)


def check_function(loss: Callable[[Any, Any], Any]) -> None:
    try:
        jax.eval_shape(functools.partial(_with_slopes, loss), np.ones(1), np.ones(1))
    except Exception as error:
        raise InputError(
            "loss must be a function (predicted, observed) of two numbers, written with jax.numpy, "
            f"but it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
