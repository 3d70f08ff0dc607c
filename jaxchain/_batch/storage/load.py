"""Open a stored result."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._core.errors import InputError, warn
from ..._core.files import PathLike, as_path
from ..layout import check_format
from .store import missing_chunks
from .zarr_group import as_in_memory, open_group, read_run


def load(path: PathLike, *, chunks: Any = None) -> xr.Dataset:
    """Open a result that was written with `out=` or `save`.

    It checks the format version, and warns if the run is unfinished.

    Args:
        path: A ".zarr" store, which is read only where it is indexed, or a ".nc" or ".json" file.
        chunks: For a store, `{}` gives dask arrays, which can be reduced however large they are.

    Returns:
        The Dataset. Rows that have not run yet have the status `Status.NOT_RUN`.
    """
    source = as_path(path)
    if not source.exists():
        raise InputError(f"There is no file or store {source}.")
    if source.is_dir():
        return _load_store(source, chunks)
    readers = {".nc": _read_netcdf, ".json": _read_json}
    if source.suffix.lower() not in readers:
        raise InputError(
            f"Cannot load {source}: results are read from .zarr, .nc and .json. "
            "A CSV file keeps no settings; read it with pandas.read_csv."
        )
    try:
        dataset = readers[source.suffix.lower()](source)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"Cannot read {source} as a jaxchain result: {error}") from error
    check_format(source, dataset.attrs)
    return as_in_memory(dataset)


def _load_store(path: Path, chunks: Any) -> xr.Dataset:
    run = read_run(path)
    if run is not None:
        tiles, missing = missing_chunks(path, run)
        remedy = "Repeat the call that made it, to resume."
        if missing:
            left, total = sum(len(tiles.rows(number)) for number in missing), int(np.prod(tiles.sizes))
            warn(
                f"{path} is unfinished: {left:,} of {total:,} rows have not run, and hold no values. {remedy}"
            )
        elif not run["finished"]:
            warn(f"{path} is unfinished: all rows have run, but the run did not reach its end. {remedy}")
    return open_group(path.resolve(), chunks)  # it is read later, perhaps from another folder


def _read_netcdf(path: Path) -> xr.Dataset:
    return xr.load_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)


def _read_json(path: Path) -> xr.Dataset:
    content = json.loads(path.read_text(encoding="utf-8"))
    for entry in (*content["coords"].values(), *content["data_vars"].values()):
        dtype, shape = np.dtype(entry["dtype"]), [content["dims"][dim] for dim in entry["dims"]]
        if dtype.kind == "c":
            entry["data"] = np.array(entry["data"], float).view(complex)
        entry["data"] = np.array(entry["data"], dtype).reshape(shape)
    return xr.Dataset.from_dict(content)
