"""The loss of a study and its derivatives, for many sets of values at once."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._engines.run import Choice
from .losses import Loss
from .marquardt import Descent, Evaluation, minimise
from .priors import Priors, prior_scale
from .study import Study
from .watch import report

_CHUNK_BYTES = 8 << 20
_MOST_NAMES = 12
# In steps times integrated variables: some 20 seconds, but the same on every machine.
_BUDGET = {"simd": 1.5e9, "diffrax": 1e8}
_IMPLICIT_STEP = 4  # times the work of an explicit one
_SHARE_OF_A_DESCENT = 0.1
# The solver's errors add up over a run to about this many times its tolerance.
ERROR_GROWTH = 30


class Guide(NamedTuple):
    """How each row's loss is eased, so that it has fewer local minima."""

    nudging: Any  # the share of the way to an observation by which a species is moved
    reach: Any  # the share of the times that count


UNGUIDED = Guide(0.0, 1.0)


class Effort(NamedTuple):
    """How hard the solver tries. Only if `stiff` may the implicit one, which costs a compile, step in."""

    rtol: float
    max_steps: float
    stiff: bool = False


class Prediction(NamedTuple):
    eta: np.ndarray  # (row, value); NaN if the row failed or the value lies past its reach
    jacobian: np.ndarray  # (row, value, coordinate)
    steps: np.ndarray
    status: np.ndarray


class Alias(NamedTuple):
    """Other values that fit at least as well, with cycles too fast for the data to show."""

    z: np.ndarray
    loss: float
    factor: float | None  # how many times as fast, if they are the same orbit


class Own(NamedTuple):
    """What each row has of its own, in place of the study's. Any of them may be the same for all rows."""

    y: Any = None  # (row, value): the observations
    weights: Any = 1.0  # (row, value)
    tilt: Any = 0.0  # (row, coordinate): half the slope, on `prior_scale`, of a term in the loss


_NONE = Own()


@dataclasses.dataclass(frozen=True, eq=False)
class Objective(abc.ABC):
    """The deviance, less twice the logarithm of any priors. Its methods take coordinates `z`, rows first.

    `rtol` is the tolerance of the result. It picks the solver, so that a looser `effort` compiles nothing.
    """

    study: Study
    loss: Loss
    priors: Priors
    rtol: float
    engine: str
    effort: Effort

    @property
    @abc.abstractmethod
    def choice(self) -> Choice:
        """The engine that makes the predictions, and why."""

    @abc.abstractmethod
    def predict(self, z: np.ndarray, guide: Guide = UNGUIDED) -> Prediction: ...

    @abc.abstractmethod
    def traced(self) -> Callable[[Any], tuple[Any, Any]]:
        """A pytree that JAX can call on one vector of values, for `eta` and its derivatives by them."""

    @abc.abstractmethod
    def curves_at(self, z: np.ndarray, where: Any, experiment: Any) -> tuple[pd.Index, np.ndarray]:
        """The `study.curves` as (row, point, name) at the points that a user asks for. NaN on failure."""

    @abc.abstractmethod
    def ways(self, stages: int) -> Guide:
        """The ways to ease the loss at first, as (way, stage)."""

    @abc.abstractmethod
    def efforts(self) -> list[tuple[Effort, int]]:
        """The efforts with which to search in turn, each with its first count of starts."""

    @abc.abstractmethod
    def explain(self, status: int) -> str:
        """What went wrong with a prediction of this status, and the remedy."""

    def too_fast(self, z: np.ndarray) -> np.ndarray:
        """Whether each row cycles faster than it was observed."""
        return np.zeros(len(z), bool)

    def speed_direction(self, z: np.ndarray) -> np.ndarray | None:
        """The change of coordinates that makes the model e times as fast, if there is one."""
        return None

    def faster_twin(self, z: np.ndarray, loss: float) -> Alias | None:
        return None

    def beyond_reach(self, guide: Guide, count: int) -> np.ndarray | None:
        """As (row, value), those that the guide leaves out."""
        return None

    def gradient_descent(self, optimizer: Any) -> Callable[..., Descent]:
        """What stands in for `descend` under an optax optimiser."""
        return self.descend

    @property
    def budget(self) -> float:
        """The work, as `Descent` counts it, that a search may spend of its own accord."""
        study = self.study
        width = len(study.model.species) * (len(study.names) + 1) * len(study.observations.experiments)
        return _BUDGET[self.choice.engine] / width / (_IMPLICIT_STEP if self.effort.stiff else 1)

    @property
    def noise_names(self) -> list[str]:
        return self.loss.noise_names(self.study.observations.series, self.study.model._values)

    @property
    def noise_priors(self) -> list[Any]:
        """For each number of the noise that is fitted, its prior or None."""
        return [self.priors.on_noise.get(name) for name in self.noise_names]

    def prior_notes(self) -> list[str]:
        """What is assumed of the values that have no prior."""
        free = self.study.free
        names, flat = np.array(free.names), ~self.priors.covers(len(free))
        noises = [name for name in self.noise_names if name not in self.priors.on_noise]
        kinds = {
            " in the logarithm": [*names[flat & (free.sign != 0)], *noises],
            "": names[flat & (free.sign == 0)],
        }
        return [
            f"No prior, so flat{how} within the bounds: {listed(some)}."
            for how, some in kinds.items()
            if len(some)
        ]

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def resolution(self) -> float:
        """The change in loss that the solver's errors could cause at a perfect fit."""
        y, factors = self.study.observations.values, (1, 1 + ERROR_GROWTH * self.effort.rtol)
        exact, off = (self.loss.terms(self.loss.link(y * f), y) for f in factors)
        changes = np.abs(off - exact)[~self.study.observations.censored]
        return float(np.nansum(changes) + np.finfo(float).tiny)

    def evaluate(self, z: np.ndarray, guide: Guide = UNGUIDED, own: Own = _NONE) -> Evaluation:
        seen = self.study.observations
        size = max(16, _CHUNK_BYTES // (8 * len(seen) * (len(self.study.free) + 1)))
        if len(z) > size:
            chunks = (slice(first, first + size) for first in range(0, len(z), size))
            parts = [self.evaluate(z[rows], *_of_rows(rows, guide, own)) for rows in chunks]
            return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))
        y = seen.values if own.y is None else own.y
        eta, jacobian, steps, status = self.predict(z, guide)
        with np.errstate(all="ignore"):
            unweighted = self.loss.terms(eta, y), *self.loss.slopes(eta, y)
            terms, slope, curvature = (part * own.weights for part in unweighted)
            if (beyond := self.beyond_reach(guide, len(z))) is not None:
                terms[beyond] = slope[beyond] = curvature[beyond] = jacobian[beyond] = 0
            loss, gradient = terms.sum(axis=1), (slope[:, None, :] @ jacobian)[:, 0]
            hessian = (jacobian * curvature[..., None]).transpose(0, 2, 1) @ jacobian
            if self.priors.on_values:
                penalty, pull, stiffness = self.priors.penalty(self.study.free, z)
                level, stretch = prior_scale(self.study.free, z)
                loss = loss + penalty + 2 * (own.tilt * level).sum(axis=1)
                gradient = gradient + pull + own.tilt * stretch
                np.einsum("rii->ri", hessian)[:] += stiffness
            good = (status == 0) & np.isfinite(loss + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        loss = np.where(good, loss, np.inf)
        report(self, z, loss, guide)
        return Evaluation(loss, gradient, hessian, steps)

    def descend(
        self,
        z: np.ndarray,
        *,
        iterations: int,
        tolerance: float,
        guide: Guide = UNGUIDED,
        box: tuple[np.ndarray, np.ndarray] | None = None,
        own: Own = _NONE,
    ) -> Descent:
        """Levenberg-Marquardt from each row of `z`, until it gains less than `tolerance` of its loss."""

        def evaluate(points: np.ndarray, rows: np.ndarray) -> Evaluation:
            return self.evaluate(points, *_of_rows(rows, guide, own))

        return minimise(
            evaluate,
            z,
            *(box or self.study.free.box),
            iterations=iterations,
            tolerance=tolerance,
            resolution=1e-3 * self.resolution,
            overhead=len(self.study.observations),
            budget=_SHARE_OF_A_DESCENT * self.budget,
        )


def listed(names: Any) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(list(names)[:_MOST_NAMES]) + more


def _of_rows(rows: Any, guide: Guide, own: Own) -> tuple[Guide, Own]:
    def pick(array: Any, dimensions: int) -> Any:
        return array[rows] if np.ndim(array) == dimensions else array

    return Guide(*(pick(part, 1) for part in guide)), Own(*(pick(part, 2) for part in own))
