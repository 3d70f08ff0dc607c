"""The local maxima on the attractor, against a parameter."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._batch.job import Job, Variable, status_variable
from .._batch.runner import run_batch
from .._core.checks import species_index, whole_number
from .._core.errors import InputError
from .._core.model import Model
from .._core.status import Status, flag_attributes
from .._engines.model_batch import ModelBatch
from .._engines.program import Record
from .._engines.run import Choice
from .._integrators.dense_output import Segment
from .._integrators.integrate import take
from .._integrators.problem import Context, Problem, Start, Update
from .outcome import CYCLE, EQUILIBRIUM, KINDS, UNBOUNDED, Outcome
from .poincare import first_strobe, strobe_time
from .schedule import restart_time
from .search import CHUNK_ROWS, RTOL, AttractorSearch

# A maximum must stand this many times rtol above the lows on both sides, which the solver's jitter does not.
_PROMINENCE = 100


class Peak(NamedTuple):
    """A row's data for `Peaks`."""

    t0: Any
    v: Any
    span: Any
    variable: Any
    size: Any  # the unit of that variable, unless it is a logarithm
    period: Any


class Limits(NamedTuple):
    points: Any
    steps: Any


class _Memory(NamedTuple):
    steps: Any
    found: Any
    strobe: Any
    rising: Any
    extreme: Any  # the highest value since it began to rise, or the lowest since it began to fall


@dataclasses.dataclass(frozen=True)
class Peaks(Problem):
    """Each record is one coordinate. The shared data is a `Limits`."""

    stroboscopic: bool

    @property
    def dense(self) -> bool:
        return not self.stroboscopic

    def begin(self, context: Context) -> Start:
        row = context.row
        return Start(
            row.t0, row.v, _Memory(0.0, 0, first_strobe(row.t0, row.period), False, row.v[row.variable])
        )

    def horizon(self, context: Context) -> Any:
        return context.row.t0 + context.row.span

    def next_stop(self, memory: _Memory, context: Context) -> Any:
        return jnp.minimum(self.horizon(context), strobe_time(memory.strobe, context.row.period))

    def after_step(self, segment: Segment, y: jax.Array, memory: _Memory, context: Context) -> Update:
        row, value = context.row, y[context.row.variable]
        on_beat = segment.t1 >= strobe_time(memory.strobe, row.period)
        memory = memory._replace(steps=memory.steps + 1, strobe=memory.strobe + on_beat)
        if self.stroboscopic:
            record = Record(on_beat, memory.found, value[None])
        else:
            memory, record = _follow_swings(segment[row.variable], value, memory, context)
        memory = memory._replace(found=memory.found + record.wanted)
        spent = (memory.steps >= context.shared.steps) | (segment.t1 >= self.horizon(context))
        return Update(memory, spent | (memory.found >= context.shared.points), record=record)

    def results(self, t: jax.Array, y: jax.Array, memory: _Memory, context: Context) -> dict[str, Any]:
        return {"last": y[context.row.variable]}


def _follow_swings(
    path: Segment, value: jax.Array, memory: _Memory, context: Context
) -> tuple[_Memory, Record]:
    least = _PROMINENCE * context.rtol * context.row.size
    top, bottom = jnp.maximum(path.highest(), value), jnp.minimum(path.lowest(), value)
    top = jnp.where(memory.rising, jnp.maximum(memory.extreme, top), top)
    bottom = jnp.where(memory.rising, bottom, jnp.minimum(memory.extreme, bottom))
    # A pulse can end a rise within the step in which it began.
    rose = memory.rising | (jnp.maximum(path.y1, value) > jnp.minimum(memory.extreme, path.lowest()) + least)
    top = jnp.where(memory.rising, top, jnp.maximum(path.y1, value))
    peaked = rose & (value < top - least)
    rising = rose & ~peaked
    extreme = jnp.where(rising, top, jnp.where(peaked, value, bottom))
    return memory._replace(rising=rising, extreme=extreme), Record(peaked, memory.found, top[None])


_MOST_POINTS = 100_000


class OrbitJob(Job):
    analysis = "orbit_diagram"
    chunk_rows = CHUNK_ROWS

    def __init__(
        self, search: AttractorSearch, species: Sequence[str], points: int, stroboscopic: bool
    ) -> None:
        self.model, self.search, self.points = search.model, search, points
        self.settings = {
            **search.settings,
            "species": species,
            "points": points,
            "stroboscopic": stroboscopic,
        }
        self.chosen = np.array([self.model.species.index(name) for name in species])
        self.integration = search.integration(Peaks(stroboscopic), Limits(points, search.max_steps), points)
        self.name = "samples" if stroboscopic else "maxima"
        self.coords = {"point": np.arange(points), "species": list(species)}
        self.variables = {
            self.name: Variable(("point", "species")),
            "kind": Variable((), np.int8, flag_attributes(KINDS)),
            "status": status_variable(),
        }

    def prepare(self, values: Mapping[str, np.ndarray]) -> Choice:
        return self.search.choice(values)

    def run(self, values: Mapping[str, np.ndarray], rows: range) -> Mapping[str, np.ndarray]:
        batch = self.search.rows(values, len(rows))
        outcome = self.search(batch)
        verdict = outcome.verdict
        status = np.where(verdict.kind == UNBOUNDED, Status.BLOWN_UP, outcome.status).astype(np.int8)
        points = np.full((len(rows), self.points, len(self.chosen)), np.nan)
        points[:, 0] = verdict.highest[:, self.chosen]
        moving = (status == Status.OK) & (verdict.kind != EQUILIBRIUM)
        owner, column = np.nonzero(moving[:, None] & ~verdict.lost[:, self.chosen])
        if len(owner):
            points[owner, :, column], failures = self._trace(
                batch, take(outcome, owner), owner, self.chosen[column]
            )
            np.maximum.at(status, owner, failures)
        points[status != Status.OK] = np.nan
        abundances = np.exp(points, where=batch.log[self.chosen], out=points)
        return {self.name: abundances, "kind": verdict.kind, "status": status}

    def _trace(
        self, rows: ModelBatch, outcome: Outcome, owner: np.ndarray, variable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points of one variable in each task, as coordinates, and the tasks' statuses."""
        verdict = outcome.verdict
        lap = np.where(verdict.kind == CYCLE, verdict.period, outcome.elapsed / 32)
        passage = Peak(
            t0=restart_time(rows, verdict.t),
            v=verdict.v,
            span=(self.points + 2) * np.maximum(lap, outcome.forcing_period),
            variable=variable,
            size=outcome.size[np.arange(len(owner)), variable],
            period=outcome.forcing_period,
        )
        results = self.integration(take(dict(rows.values), owner), passage, outcome.stiff)
        points = results["records"][:, :, 0]
        if self.name == "maxima":  # a variable that stands still, or only creeps, is shown where it is
            points[:, 0] = np.where(np.isnan(points[:, 0]), results["last"], points[:, 0])
        return points, results["status"]


def orbit_diagram(
    model: Model,
    over: Any,
    *,
    species: str | Sequence[str] | None = None,
    points: int = 64,
    stroboscopic: bool = False,
    t0: float = 0.0,
    period: float | None = None,
    rtol: float = RTOL,
    max_steps: int = 200_000,
    engine: str = "auto",
    threads: int | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Find each row's attractor, as `attractor_map` does, and then record successive local maxima on it.

    Args:
        model: The model. Every row starts from its initial abundances.
        over: The batch, usually one parameter: `{"K": numpy.linspace(1, 5, 400)}`.
        species: Whose maxima to record. By default, those of all.
        points: How many to record for each row and species.
        stroboscopic: For a forced model, record the abundances at multiples of its period instead.
        t0: The start of the run, which matters only for a forced model.
        period: The period of the forcing. By default it is found for each row.
        rtol: The relative error allowed in each step, from 1e-11 to 1e-7.
        max_steps: The budget for each row's transient, and again for its maxima.
        engine: "simd" (the tuned CPU path), "xla" (any JAX function and device) or "auto".
        threads: How many threads to use. By default, one for each core.
        out: A path ending in ".zarr" to stream the result to. The same call resumes an unfinished one.
        client: A `dask.distributed.Client` to run on.
        progress: Whether to show progress on standard error, once the work has taken two seconds.

    Returns:
        A Dataset with `maxima` (or, if stroboscopic, `samples`) along `point` and `species`, with `kind` and
        `status`. An equilibrium or a lost species has one point. Unused places hold NaN.

    >>> import jaxchain as jc
    >>> result = jc.orbit_diagram(jc.models.rosenzweig_macarthur, {"K": [2, 4]}, species="x", points=2)
    >>> result["maxima"].squeeze().values.round(3).tolist()
    [[1.0, nan], [3.197, 3.197]]
    """
    search = AttractorSearch.checked("orbit_diagram", model, t0, period, rtol, max_steps, engine)
    if over is None:
        raise InputError('orbit_diagram needs a batch in over, such as {"K": numpy.linspace(1, 5, 400)}.')
    names = list(dict.fromkeys(model.species if species is None else np.atleast_1d(species).tolist()))
    if not names:
        raise InputError("species is empty. Name at least one, or leave it out for all.")
    for name in names:
        species_index(name, model.species)
    if stroboscopic and not search.forced:
        raise InputError(f"stroboscopic needs a periodic forcing, but {model.name!r} has none. Leave it out.")
    if whole_number("points", points) > _MOST_POINTS:
        raise InputError(f"points can be at most {_MOST_POINTS:,}. For a whole trajectory, use simulate.")
    job = OrbitJob(search, names, int(points), bool(stroboscopic))
    return run_batch(job, over, threads=threads, out=out, client=client, progress=progress)
