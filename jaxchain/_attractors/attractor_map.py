"""Where the trajectory ends up for each row of a batch, and the basins of a model's attractors."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._batch.designs import Design
from .._batch.job import Job, Variable, status_variable
from .._batch.runner import run_batch
from .._batch.storage.files import check_result_path, is_store
from .._batch.storage.metadata import ROOT, SPARE, read_metadata
from .._core.errors import InputError, warn
from .._core.model import Model
from .._core.status import flag_attributes
from .._engines.run import Choice
from .attractor import columns
from .averages import averages
from .basins import NO_BASIN, label_basins
from .outcome import KINDS, UNDECIDED
from .search import CHUNK_ROWS, MAX_STEPS, RTOL, AttractorSearch

_MOST_BASINS = 256
_OF_A_ROW_ALONE = ("invasion_rate", "loss_time", "basin", "status")


class AttractorJob(Job):
    analysis = "attractor_map"
    chunk_rows = CHUNK_ROWS
    placeholders = frozenset({"basin"})

    def __init__(self, search: AttractorSearch, basins: bool, means: bool) -> None:
        self.model, self.search, self.settings, self.basins = search.model, search, search.settings, basins
        self.coords = {"species": list(search.model.species)}
        measured = {
            "turns": Variable(),
            "average": Variable(("species",)),
            **{f"average_{name}": Variable() for name in search.model.outputs},
            **({"loss_time": Variable(("species",))} if search.drains else {}),
            **({"signature": Variable()} if basins else {}),
        }
        self.variables = {
            "kind": Variable((), np.int8, flag_attributes(KINDS)),
            "survivors": Variable(("species",), bool),
            **dict.fromkeys(("period", "multiple"), Variable()),
            **dict.fromkeys(("minimum", "maximum", "invasion_rate"), Variable(("species",))),
            **(measured if means else {}),
            # Declared here so that no swept name can take its place. `finish` fills it.
            **({"basin": Variable((), np.int32)} if basins else {}),
            "status": status_variable(),
        }

    def prepare(self, values: Mapping[str, np.ndarray]) -> Choice:
        return self.search.choice(values)

    def run(self, values: Mapping[str, np.ndarray], rows: range) -> Mapping[str, np.ndarray]:
        batch = self.search.rows(values, len(rows))
        outcome = self.search(batch)
        found = columns(batch, outcome, averages(self.search, batch, outcome))
        return {**found, "basin": np.full(len(rows), NO_BASIN, np.int32)}

    def finish(self, dataset: xr.Dataset) -> xr.Dataset:
        if not self.basins:
            return dataset
        batch = dataset["status"]
        table = {
            name: dataset[name].values.reshape(batch.size, *dataset[name].shape[batch.ndim :])
            for name in self.variables
            if name not in _OF_A_ROW_ALONE
        }
        labels, firsts = label_basins(table, _MOST_BASINS, self.model)
        if left := np.count_nonzero((labels == NO_BASIN) & (table["kind"] != UNDECIDED)):
            warn(
                f"attractor_map labelled the first {_MOST_BASINS} attractors, and gave {left:,} rows the "
                f"basin {NO_BASIN}. The model may conserve a quantity, so that each start has its own."
            )
        shares = np.bincount(labels[labels != NO_BASIN], minlength=len(firsts)) / max(batch.size, 1)
        summary = {
            f"basin_{name}": (
                ("basin_id", *dataset[name].dims[batch.ndim :]),
                column[firsts],
                dataset[name].attrs,
            )
            for name, column in table.items()
            if name != "signature"
        }
        added = {"basin": (batch.dims, labels.reshape(batch.shape)), "basin_share": ("basin_id", shares)}
        return dataset.assign({**added, **summary}).assign_coords(basin_id=np.arange(len(firsts)))


def _begun_without_means(out: Any) -> bool:
    if out is None or not is_store(path := check_result_path(out)):
        return False
    # A run that was killed as it began has its record in a folder of staged changes.
    folders = [each for each in (path, path / ".staged") if (each / ROOT).exists() or (each / SPARE).exists()]
    try:
        runs = [read_metadata(folder).run for folder in folders]
    except InputError:  # the runner says what is wrong with it
        return False
    return any(run and '"turns"' not in run["identity"].get("the list of variables", "") for run in runs)


def attractor_map(
    model: Model,
    over: Any,
    *,
    t0: float = 0.0,
    period: float | None = None,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    engine: str = "auto",
    threads: int | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Do what `attractor` does for each row of a batch. Over initial abundances alone, also label the basins.

    Args:
        model: The model, with the values that stay fixed. It may be periodically forced or pulsed.
        over: A dict of equally long arrays, a DataFrame, `grid(...)` or `sample(...)`.
        t0: The start of the run, which matters only for a forced model.
        period: The period of the forcing. By default it is found for each row.
        rtol: The relative error allowed in each step, from 1e-11 to 1e-7.
        max_steps: Each row's budget. When it is spent, the kind is "undecided".
        engine: "simd" (the tuned CPU path), "xla" (any JAX function and device) or "auto".
        threads: How many threads to use. By default, one for each core.
        out: A path ending in ".zarr" to stream the result to. The same call resumes an unfinished one.
        client: A `dask.distributed.Client` to run on.
        progress: Whether to show progress on standard error, once the work has taken two seconds.

    Returns:
        A Dataset with `kind` (named by its flag attributes), `survivors`, `period`, `multiple`, `turns`,
        `minimum`, `maximum`, `average`, `invasion_rate` and `status`, and `average_catch` for an output named
        catch. Over initial abundances, `basin` numbers each row's attractor (-1 if undecided or failed).
        Along `basin_id`, `basin_share` then gives the share of the rows that reach each, and `basin_kind`,
        `basin_survivors` and so on describe it.

    >>> import jaxchain as jc
    >>> result = jc.attractor_map(jc.models.rosenzweig_macarthur, {"K": [0.5, 2.0, 4.0]})
    >>> [result["kind"].flag_meanings.split()[code] for code in result["kind"].values]
    ['equilibrium', 'equilibrium', 'cycle']
    >>> result["survivors"].sel(species="y").values.tolist()
    [False, True, True]
    """
    search = AttractorSearch.checked("attractor_map", model, t0, period, rtol, max_steps, engine)
    if over is None:
        raise InputError("attractor_map needs a batch in over. For one model, use jaxchain.attractor.")
    names = over.names if isinstance(over, Design) else getattr(over, "keys", tuple)()
    # A store that was begun without turns and averages is finished without them.
    job = AttractorJob(search, basins=set(names) <= set(model.species), means=not _begun_without_means(out))
    return run_batch(job, over, threads=threads, out=out, client=client, progress=progress)
