"""What a model predicts for communities at rest, and its derivatives, for many sets of values at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._core.model import Model
from ..._engines.run import Choice, choose_engine, run_program
from ..inference.objective import UNGUIDED, Effort, Guide, Objective, Prediction
from ..inference.starts import MANY_FOR_CHANCE
from ..inference.traced import run_traced
from .rest import Rest, Row
from .study import Communities, SteadyStudy


def _rows(communities: Communities, values: np.ndarray, easing: Any) -> Row:
    """One for each pair of a set of values and a community."""
    parts = (dict(communities.conditions), communities.present, communities.guess, communities.seen)
    tiled = jax.tree.map(lambda array: np.tile(array, (len(values),) + (1,) * (array.ndim - 1)), parts)
    free, eased = (
        np.repeat(part, len(communities.index), axis=0)
        for part in (values, np.full(len(values), easing, float))
    )
    return Row(free, tiled[0], tiled[1], tiled[2], tiled[3], eased)


@dataclasses.dataclass(frozen=True, eq=False)
class SteadyObjective(Objective):
    study: SteadyStudy

    @property
    def _program(self) -> Rest:
        return Rest(
            self.study.names, self.study.observations.sources, self.loss.logarithmic, derivatives=True
        )

    @functools.cached_property
    def choice(self) -> Choice:
        rows = _rows(self.study.communities, np.zeros((0, len(self.study.free))), 0)
        return choose_engine(self._program, rows, self.study.model, self.engine)

    def predict(self, z: np.ndarray, guide: Guide = UNGUIDED) -> Prediction:
        study, seen, values = self.study, self.study.observations, self.study.free.to_values(z)
        rows = _rows(study.communities, values, guide.nudging)
        results = run_program(self._program, rows, study.model, engine=self.engine)
        readings = results["readings"].reshape(len(z), -1, len(seen.series), len(study.free) + 1)
        picked, status = (
            readings[:, seen.slot, seen.column],
            results["status"].reshape(len(z), -1).max(axis=1),
        )
        with np.errstate(all="ignore"):
            jacobian = picked[..., 1:] * study.free.slopes(values)[:, None, :]
        eta = np.where(status[:, None] == 0, picked[..., 0], np.nan)
        return Prediction(eta, jacobian, results["steps"].reshape(len(z), -1).max(axis=1), status)

    def traced(self) -> Callable[[Any], tuple[Any, Any]]:
        study, seen = self.study, self.study.observations
        rows = _rows(study.communities, np.zeros((1, len(study.free))), 0)
        return _Traced(self._program, self.engine, study.model, rows, seen.slot, seen.column)

    def at_rest(self, z: np.ndarray, communities: Communities) -> tuple[np.ndarray, np.ndarray]:
        """The `study.curves` as (row, community, name), and the Jacobians there. NaN where there is none."""
        study, shape = self.study, (len(z), len(communities.index))
        program = Rest(study.names, tuple(study.curves.values()), logarithmic=False, derivatives=False)
        rows = _rows(communities, study.free.to_values(z), 0)
        results = run_program(program, rows, study.model, engine=self.engine)
        solved = (results["status"] == 0)[:, None, None]
        readings, jacobians = (np.where(solved, results[name], np.nan) for name in ("readings", "jacobian"))
        return readings.reshape(*shape, -1), jacobians.reshape(*shape, *jacobians.shape[1:])

    def curves_at(self, z: np.ndarray, where: Any, experiment: Any) -> tuple[pd.Index, np.ndarray]:
        if experiment is not None:
            raise InputError("A fit to steady states has no experiments. Choose rows of the table instead.")
        communities = self.study.communities if where is None else self.study.communities_in(where)
        return communities.index, self.at_rest(z, communities)[0]

    def ways(self, stages: int) -> Guide:
        easing = np.array([np.geomspace(first, 0.01, stages) for first in (1, 0.1)])
        return Guide(easing, np.ones_like(easing))

    def efforts(self) -> list[tuple[Effort, int]]:
        return [(self.effort, 16 if len(self.study.names) > MANY_FOR_CHANCE else 64)]

    def explain(self, status: int) -> str:
        return (
            "found no equilibrium for some community with all of its species above 0. Check the bounds, "
            "and that each absent species is 0 and not NaN"
        )


class _Traced(equinox.Module):
    program: Rest = equinox.field(static=True)
    engine: str = equinox.field(static=True)
    model: Model
    rows: Row
    slot: np.ndarray
    column: np.ndarray

    def __call__(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = self.rows._replace(free=jnp.broadcast_to(values, self.rows.free.shape))
        results = run_traced(self.program, rows, self.model, self.engine, 0)
        picked = results["readings"][self.slot, self.column]
        return jnp.where((results["status"] == 0).all(), picked[:, 0], jnp.nan), picked[:, 1:]
