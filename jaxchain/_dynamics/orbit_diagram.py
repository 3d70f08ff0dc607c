"""The local maxima on the attractor, against a parameter."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._batch.job import Job, Variable, status_variable
from .._batch.runner import run_batch
from .._core.checks import whole_number
from .._core.errors import InputError, unknown_name
from .._core.model import Model
from .._core.status import Status, flag_attributes
from .._engines.integrate import take
from .._engines.run import Choice
from .._equilibria.rows import Rows
from .longrun.outcome import CYCLE, EQUILIBRIUM, KINDS, UNBOUNDED, Outcome
from .longrun.peaks import Limits, Passage, Peaks
from .longrun.runs import restart_time
from .longrun.search import CHUNK_ROWS, RTOL, Search

_MOST_POINTS = 100_000


class OrbitJob(Job):
    analysis = "orbit_diagram"
    chunk_rows = CHUNK_ROWS

    def __init__(self, search: Search, species: Sequence[str], points: int, stroboscopic: bool) -> None:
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
        self, rows: Rows, outcome: Outcome, owner: np.ndarray, variable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points of one variable in each task, as coordinates, and the tasks' statuses."""
        verdict = outcome.verdict
        lap = np.where(verdict.kind == CYCLE, verdict.period, outcome.elapsed / 32)
        passage = Passage(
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
        engine: "simd" (the tuned CPU path), "diffrax" (any JAX function and device) or "auto".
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
    search = Search.checked("orbit_diagram", model, t0, period, rtol, max_steps, engine)
    if over is None:
        raise InputError('orbit_diagram needs a batch in over, such as {"K": numpy.linspace(1, 5, 400)}.')
    names = list(dict.fromkeys(model.species if species is None else np.atleast_1d(species).tolist()))
    if not names:
        raise InputError("species is empty. Name at least one, or leave it out for all.")
    for name in names:
        if name not in model.species:
            raise unknown_name("species", name, model.species)
    if stroboscopic and not search.forced:
        raise InputError(f"stroboscopic needs a periodic forcing, but {model.name!r} has none. Leave it out.")
    if whole_number("points", points) > _MOST_POINTS:
        raise InputError(f"points can be at most {_MOST_POINTS:,}. For a whole trajectory, use simulate.")
    job = OrbitJob(search, names, int(points), bool(stroboscopic))
    return run_batch(job, over, threads=threads, out=out, client=client, progress=progress)
