"""Write a result to a file."""

import math
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ... import __version__
from ..._core.errors import InputError
from ..._core.files import PathLike, atomic_path, check_output, json_text, write_failure, write_text
from ..._core.status import status_attributes
from ..chunks import Chunks
from ..layout import FORMAT_VERSION
from .flat import as_dict, csv_parts, line_dims
from .names import with_stored_names

FORMATS = (".zarr", ".nc", ".csv", ".json")

_CHUNK_BYTES = 16 << 20
_MOST_TEXT_VALUES = {".csv": 10**9, ".json": 5 * 10**7}


def save(result: Any, path: PathLike) -> None:
    """Write a result, whole or not at all, in the format that the ending of `path` names.

    Args:
        result: A Dataset from any analysis, or a `Trajectory`, which is stored as a Dataset of `states`.
        path: A name that ends in ".zarr", ".nc" (NetCDF), ".json" or ".csv". `load` reads the first three.
            An existing file is replaced; an existing store is not.
    """
    target = check_result_path(path)
    dataset, suffix = as_dataset(result), target.suffix.lower()
    check_text_size(suffix, sum(variable.size for variable in dataset.variables.values()))
    if suffix == ".zarr":
        _save_store(dataset, target)
    elif suffix == ".nc":
        with atomic_path(target) as draft:
            _for_netcdf(dataset).to_netcdf(draft, engine="h5netcdf")
    else:
        write_text(
            target, csv_parts(dataset) if suffix == ".csv" else json_text(as_dict(dataset), indent=None)
        )


def check_result_path(path: PathLike) -> Path:
    return check_output(path, FORMATS, folder=isinstance(path, str | Path) and is_store(path))


def is_store(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".zarr"


def check_text_size(suffix: str, values: int) -> None:
    if values > (most := _MOST_TEXT_VALUES.get(suffix, math.inf)):
        raise InputError(
            f"The result holds {values:,} values, and {suffix[1:].upper()} is for at most {most:,}. "
            "Write a .zarr store instead, or a part of the result."
        )


def as_dataset(result: Any) -> xr.Dataset:
    if all(hasattr(result, field) for field in ("ts", "states", "method")) and np.ndim(result.states) == 2:
        variables = {
            "states": (("time", "species"), np.asarray(result.states)),
            "status": ((), np.int8(result.status), status_attributes()),
        }
        coords = {"time": np.asarray(result.ts), "species": list(result.species)}
        result = xr.Dataset(variables, coords, {"analysis": "simulate", "method": result.method})
    if not isinstance(result, xr.Dataset):
        hint = " Its to_dict() gives plain values, fit for JSON." * hasattr(result, "to_dict")
        raise InputError(f"save takes a Dataset or one Trajectory, not {type(result).__name__}.{hint}")
    versions = {"format_version": FORMAT_VERSION, "jaxchain_version": __version__}
    return result.assign_attrs(versions | result.attrs)


def _for_netcdf(dataset: xr.Dataset) -> xr.Dataset:
    plain = with_stored_names(dataset).drop_encoding()
    return plain.assign_attrs({key: int(flag) for key, flag in plain.attrs.items() if isinstance(flag, bool)})


def _save_store(dataset: xr.Dataset, target: Path) -> None:
    from .zarr_group import write_group

    if target.exists() and any(target.iterdir()):
        raise InputError(
            f"{target} exists, and may have taken long to compute. Remove it, or choose another name."
        )
    dims = line_dims(dataset)
    sizes = [dataset.sizes[dim] for dim in dims]
    chunks = Chunks.of(sizes, _CHUNK_BYTES * math.prod(sizes) // max(dataset.nbytes, 1))
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        write_group(draft, dataset, dict(zip(dims, chunks.shape, strict=True)))
        draft.replace(target)
    except OSError as error:
        raise write_failure(target, error) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
