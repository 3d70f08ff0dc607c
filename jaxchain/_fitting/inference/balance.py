"""Values at which each parameter has an effect that the data could show, whatever the units."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.coordinates import growth, log_mask
from ..._core.free import Free
from ..._core.model import Model
from ..._core.values import assign
from ..._engines.run import run_program
from .marquardt import Evaluation, minimise

_DIFFERENCE = 1e-2
_TIE = 0.02  # to the first values, which settles what the effects leave open


@dataclasses.dataclass(frozen=True)
class _Effects:
    """For each name, the sum of squares of the relative rates' derivatives by its logarithm."""

    names: tuple[str, ...]

    def __call__(self, row: Any, model: Any) -> dict[str, Any]:
        values, u, size, t = row

        def rates(changes: jax.Array) -> jax.Array:
            changed = {name: values[i] * (1 + changes[i]) for i, name in enumerate(self.names)}
            return growth(assign(model, changed), u, t) / jnp.where(log_mask(model), 1, size)

        return {"effects": jnp.sum(jax.jacfwd(rates)(jnp.zeros_like(values)) ** 2, axis=0)}


@dataclasses.dataclass(frozen=True)
class Scene:
    """A few typical states of a model, as (state, species), at the times `moments`.

    Attributes:
        parameters: The place of each free parameter among the free values, by name.
        hidden: For each unseen species whose abundance is free, its place.
        rates: The least and the greatest rate that an effect might have.
    """

    model: Model
    states: np.ndarray
    moments: np.ndarray
    parameters: Mapping[str, int]
    hidden: Mapping[int, int]
    rates: tuple[float, float]


def balanced(scene: Scene, free: Free, guesses: np.ndarray, engine: str) -> np.ndarray:
    """Each row of `guesses`, none of them 0, with its magnitudes balanced for a rate of its own."""
    names, hidden, states, moments = tuple(scene.parameters), scene.hidden, scene.states, scene.moments
    if not names:
        return guesses
    places = [*scene.parameters.values(), *hidden.values()]
    signs, first = np.sign(guesses[:, places]), np.log(np.abs(guesses[:, places]))
    rates = np.geomspace(*scene.rates, len(guesses))

    def evaluate(logs: np.ndarray, rows: np.ndarray) -> Evaluation:
        points = logs[:, None, :] + _DIFFERENCE * np.eye(len(places) + 1, len(places), -1)
        values = np.repeat(
            (signs[rows, None, :] * np.exp(points)).reshape(-1, 1, len(places)), len(states), axis=1
        )
        u = np.tile(states, (len(values), 1, 1))
        u[..., list(hidden)] = np.abs(values[..., len(names) :])
        size = np.broadcast_to(np.where(u.max(axis=1) > 0, u.max(axis=1), np.inf)[:, None, :], u.shape)
        flat = [array.reshape(-1, array.shape[-1]) for array in (values[..., : len(names)], u, size)]
        inputs = (*flat, np.tile(moments, len(values)))
        effects = run_program(_Effects(names), inputs, scene.model, engine=engine)["effects"]
        with np.errstate(all="ignore"):
            effects = effects.reshape(*points.shape[:2], len(states), -1).mean(axis=2)
            misses = np.log(effects) / 2 - np.log(rates[rows])[:, None, None]
        # A parameter of a pulse or of the observation has no effect on any rate.
        misses = np.where(np.isfinite(misses).all(axis=1, keepdims=True), misses, 0)
        misses = np.concatenate([misses, _TIE * (points - first[rows, None, :])], axis=2)
        miss, slopes = misses[:, 0], (misses[:, 1:] - misses[:, :1]) / _DIFFERENCE
        gradient, hessian = np.einsum("rpm,rm->rp", slopes, miss), slopes @ slopes.transpose(0, 2, 1)
        return Evaluation((miss**2).sum(axis=1), gradient, hessian, np.zeros(len(rows)))

    ends = np.sort(np.abs([free.lower, free.upper]), axis=0)[:, places]
    ends[0, free.sign[places] == 0] = 0
    lower, upper = np.log(np.clip(ends, 1e-90, 1e90))
    result = guesses.copy()
    result[:, places] = signs * np.exp(
        minimise(evaluate, first, lower, upper, iterations=40, tolerance=1e-2, resolution=1e-2).z
    )
    return result
