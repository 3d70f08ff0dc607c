"""The loss of a study and its derivatives, for many sets of values at once."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.values import value_of
from ..._engines.run import Choice, run_program
from ..._integrators.integrate import Integration
from .experiments import Experiment, Study
from .losses import Loss
from .marquardt import Descent, Evaluation, minimise
from .shooting import Guide, Shooting, TangentReadings, Timetable, unguided_timetable

UNGUIDED = Guide(0.0, 1.0)
_CHUNK_BYTES = 8 << 20
_FEWEST_TIMES = 3
# XLA's engine has a small size and a large one. A fit's batches dwindle, and a second compile would not pay.
_XLA_ROWS = 16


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


def times_reached(experiment: Experiment, reach: Any) -> Any:
    return np.clip(np.ceil(np.multiply(reach, len(experiment.times))), _FEWEST_TIMES, len(experiment.times))


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """Its methods take the coordinates `z` of the study's free values, with rows first.

    `rtol` is the tolerance of the result. It picks the solver, so that a looser `effort` compiles nothing.
    """

    study: Study
    loss: Loss
    rtol: float
    engine: str
    effort: Effort

    def replace(self, **changes: Any) -> "Objective":
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def problem(self) -> TangentReadings:
        sources, directions = self.study.observations.sources, self.study.directions
        return TangentReadings(
            frozenset(), raw=True, directions=directions, sources=sources, logarithmic=self.loss.logarithmic
        )

    @functools.cached_property
    def resolution(self) -> float:
        """The change in loss that the solver's errors could cause at a perfect fit."""
        y = self.study.observations.values
        exact, off = (self.loss.terms(self.loss.link(y * f), y) for f in (1, 1 + 30 * self.effort.rtol))
        return float(np.nansum(np.abs(off - exact)) + np.finfo(float).tiny)

    def integration(self, problem: Any, experiment: Experiment, timetable: Timetable) -> Integration:
        rtol, max_steps, stiff = self.effort
        # XLA compiles for each number of slots, so it gets the padded one.
        slots = len(timetable.ts) if self._uses_xla else int(np.isfinite(timetable.ts).sum())
        settings: dict[str, Any] = {"rtol": self.rtol, "engine": self.engine, "slots": slots}
        made = Integration(problem, experiment.model, timetable, max_steps=int(max_steps), **settings)
        head_start = made.shared.head_start if stiff else max_steps / 3
        made.shared = made.shared._replace(rtol=rtol, head_start=float(head_start))
        return made

    def rows(self, experiment: Experiment, z: np.ndarray) -> dict[str, np.ndarray]:
        """The same names for every experiment, so that all share one compiled program."""
        values, places = self.study.free.to_values(z), experiment.places
        return {
            name: values[:, places[name]]
            if name in places
            else np.full(len(z), value_of(experiment.model, name))
            for name in self.study.names
        }

    def run(self, integration: Integration, values: dict[str, np.ndarray], nudging: Any, count: Any) -> Any:
        size = len(values[self.study.names[0]])
        rows = (values, (np.full(size, nudging, float), np.full(size, count, int)))
        if self._uses_xla and size > _XLA_ROWS and jax.default_backend() == "cpu":
            parts = [
                self.run(integration, part, *data)
                for first in range(0, size, _XLA_ROWS)
                for part, data in [jax.tree.map(operator.itemgetter(slice(first, first + _XLA_ROWS)), rows)]
            ]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        if self.effort.stiff:
            return integration(*rows)
        program, shared = integration.program, integration.shared
        return run_program(program, rows, shared, engine=self.engine, slots=integration.slots)

    @property
    def _uses_xla(self) -> bool:
        return self.engine == "diffrax"

    @functools.cached_property
    def _integrations(self) -> list[Integration]:
        return [self.integration(self.problem, each, each.timetable) for each in self.study.experiments]

    @functools.cached_property
    def choice(self) -> Choice:
        """The engine that integrates the sensitivities, and why."""
        values = self.rows(self.study.experiments[0], np.zeros((0, len(self.study.free))))
        return self._integrations[0].choice(values, (np.zeros(0), np.zeros(0, int)))

    def predict(self, z: np.ndarray, guide: Guide = UNGUIDED) -> Prediction:
        study, seen = self.study, self.study.observations
        eta, jacobian = np.empty((len(z), len(seen))), np.zeros((len(z), len(seen), len(study.free)))
        steps, status = np.zeros(len(z)), np.zeros(len(z), np.int8)
        for experiment, integration in zip(study.experiments, self._integrations, strict=True):
            count, part = times_reached(experiment, guide.reach), experiment.part
            results = self.run(integration, self.rows(experiment, z), guide.nudging, count)
            records = results["records"].reshape(len(z), -1, len(study.names) + 1)
            picked = records.take(seen.slot[part] * len(seen.series) + seen.column[part], axis=1)
            eta[:, part] = picked[..., 0]
            for name, place in experiment.places.items():
                jacobian[:, part, place] = picked[..., study.names.index(name) + 1]
            steps, status = np.maximum(steps, results["steps"]), np.maximum(status, results["status"])
        eta[status != 0] = np.nan
        with np.errstate(all="ignore"):
            jacobian *= study.free.slopes(study.free.to_values(z))[:, None, :]
        return Prediction(eta, jacobian, steps, status)

    def curves(self, z: np.ndarray, experiment: Experiment, times: np.ndarray) -> np.ndarray:
        """The `study.curve_names` as (row, time, name), at times in any order. NaN where a run fails."""
        start = experiment.times[0]
        distinct, places = np.unique(np.append(times, [start, experiment.times[1]]), return_inverse=True)
        functions = [source for source in self.study.observations.sources if callable(source)]
        problem = Shooting(frozenset(), raw=True, sources=(*range(len(self.study.model.species)), *functions))
        integration = self.integration(problem, experiment, unguided_timetable(experiment.model, distinct))
        results = self.run(integration, self.rows(experiment, z), 0.0, len(distinct))
        return np.where((results["status"] == 0)[:, None, None], results["records"][:, places[:-2]], np.nan)

    def evaluate(
        self, z: np.ndarray, guide: Guide = UNGUIDED, y: Any = None, weights: Any = 1.0
    ) -> Evaluation:
        """With `y` or `weights`, as (row, value), each row has observations or weights of its own."""
        seen = self.study.observations
        y = seen.values if y is None else y
        size = max(16, _CHUNK_BYTES // (8 * len(seen) * (len(self.study.free) + 1)))
        if len(z) > size:
            chunks = (slice(first, first + size) for first in range(0, len(z), size))
            parts = [self.evaluate(z[rows], *_of_rows(rows, guide, y, weights)) for rows in chunks]
            return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))
        eta, jacobian, steps, status = self.predict(z, guide)
        with np.errstate(all="ignore"):
            unweighted = self.loss.terms(eta, y), *self.loss.slopes(eta, y)
            terms, slope, curvature = (part * weights for part in unweighted)
            if np.any(guide.reach < 1):
                counts = [
                    times_reached(each, np.full(len(z), guide.reach)) for each in self.study.experiments
                ]
                beyond = seen.slot >= np.stack(counts, axis=1)[:, seen.experiment]
                terms[beyond] = slope[beyond] = curvature[beyond] = jacobian[beyond] = 0
            loss, gradient = terms.sum(axis=1), (slope[:, None, :] @ jacobian)[:, 0]
            hessian = (jacobian * curvature[..., None]).transpose(0, 2, 1) @ jacobian
            good = (status == 0) & np.isfinite(loss + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        return Evaluation(np.where(good, loss, np.inf), gradient, hessian, steps)

    def descend(
        self,
        z: np.ndarray,
        *,
        iterations: int,
        tolerance: float,
        guide: Guide = UNGUIDED,
        box: tuple[np.ndarray, np.ndarray] | None = None,
        y: Any = None,
        weights: Any = 1.0,
    ) -> Descent:
        """Levenberg-Marquardt from each row of `z`, until it gains less than `tolerance` of its loss."""

        def evaluate(points: np.ndarray, rows: np.ndarray) -> Evaluation:
            return self.evaluate(points, *_of_rows(rows, guide, y, weights))

        return minimise(
            evaluate,
            z,
            *(box or self.study.free.box),
            iterations=iterations,
            tolerance=tolerance,
            resolution=1e-3 * self.resolution,
            overhead=len(self.study.observations),
        )


def _of_rows(rows: Any, guide: Guide, y: Any, weights: Any) -> tuple[Guide, Any, Any]:
    def pick(array: Any, dimensions: int) -> Any:
        return array[rows] if np.ndim(array) == dimensions else array

    return Guide(pick(guide.nudging, 1), pick(guide.reach, 1)), pick(y, 2), pick(weights, 2)
