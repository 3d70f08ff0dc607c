"""A whole Dataset as a file or a store: written at once, and read back as it was."""

import io
import json
import math
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ... import __version__
from ..._core.errors import InputError
from ..._core.files import PathLike, atomic_path, check_output, json_text, write_failure, write_text
from ..chunks import Chunks
from ..layout import FORMAT_VERSION
from ..limits import free_memory
from .flat import as_dict, csv_parts, line_dims
from .names import with_stored_names

FORMATS = (".zarr", ".nc", ".csv", ".json")

_CHUNK_BYTES = 16 << 20
_MOST_TEXT_VALUES = {".csv": 10**9, ".json": 5 * 10**7}
_EXACT = "exact_attributes"
_TAKEN = ("run", "variables", "coordinates", "renamed", "metadata_crc32c")  # attributes of the formats
_INFINITIES = {"infinity": np.inf, "minus_infinity": -np.inf}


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


def write_dataset(dataset: xr.Dataset, target: Path) -> None:
    """Write in the format that the ending of `target` names."""
    suffix = target.suffix.lower()
    check_text_size(suffix, sum(variable.size for variable in dataset.variables.values()))
    made_by = dataset.attrs.get("jaxchain_version", __version__)
    dataset = dataset.assign_attrs(format_version=FORMAT_VERSION, jaxchain_version=made_by)
    for holder in _holders(dataset):
        holder.attrs = _with_exact(holder.attrs, keep=suffix == ".json")
    if suffix == ".zarr":
        _write_store(dataset, target)
    elif suffix == ".nc":
        _write_netcdf(dataset, target)
    else:
        write_text(target, csv_parts(dataset) if suffix == ".csv" else _json_text(dataset))


def _holders(dataset: xr.Dataset) -> list[Any]:
    return [dataset, *dataset.variables.values()]


def _with_exact(attrs: Mapping[Any, Any], *, keep: bool) -> dict[Any, Any]:
    """Attributes that some format would lose, such as infinity or None, also go into one text."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        array = np.asarray(value)
        return array.dtype.kind in "biuUS" or (array.dtype.kind == "f" and bool(np.isfinite(array).all()))

    odd = {key: value for key, value in attrs.items() if key in _TAKEN or not is_plain(value)}

    def as_list(value: Any) -> Any:
        if (array := np.asarray(value)).dtype.kind not in "biufU":
            raise InputError(
                f"An attribute holds {value!r:.60}, which no file can. Remove it, or make it text."
            )
        return array.tolist()

    exact = {_EXACT: json.dumps(odd, default=as_list)} if odd else {}
    return {key: value for key, value in attrs.items() if keep or key not in odd} | exact


def with_exact_attributes(dataset: xr.Dataset) -> xr.Dataset:
    for holder in _holders(dataset):
        holder.attrs.update(json.loads(holder.attrs.pop(_EXACT, "{}")))
    return dataset


def _write_store(dataset: xr.Dataset, target: Path) -> None:
    from .zarr_group import write_group

    if target.exists() and any(target.iterdir()):
        raise InputError(
            f"{target} exists, and may have taken long to compute. Remove it, or choose another name."
        )
    dims, real = line_dims(dataset), target.resolve()
    sizes = [dataset.sizes[dim] for dim in dims]
    chunks = Chunks.of(sizes, _CHUNK_BYTES * math.prod(sizes) // max(dataset.nbytes, 1))
    draft = real.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        write_group(draft, dataset, dict(zip(dims, chunks.shape, strict=True)))
        if real.exists():  # Windows renames nothing onto a folder, not even an empty one
            real.rmdir()
        draft.replace(real)
    except OSError as error:
        raise write_failure(target, error) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_netcdf(dataset: xr.Dataset, target: Path) -> None:
    """HDF5 crashes the process after a write has failed, so it writes to memory, and Python to the disk."""
    if dataset.nbytes > (free := free_memory()):
        raise InputError(
            f"A NetCDF file is made in memory, and this one would take {dataset.nbytes / 1e9:,.1f} GB of the "
            f"{free / 1e9:,.1f} GB that are free. Write a .zarr store instead, or a part of the result."
        )
    plain, content = with_stored_names(dataset).drop_encoding(), io.BytesIO()
    flags = {key: int(flag) for key, flag in plain.attrs.items() if isinstance(flag, bool | np.bool_)}
    plain.assign_attrs(flags).to_netcdf(content, engine="h5netcdf")
    with atomic_path(target) as draft:
        draft.write_bytes(content.getbuffer())


def read_netcdf(path: Path) -> xr.Dataset:
    return xr.load_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)


def _json_text(dataset: xr.Dataset) -> str:
    """JSON has no infinity, so it is null in `data`, and its places are listed beside that."""
    content = as_dict(dataset)
    for entry in (*content["coords"].values(), *content["data_vars"].values()):
        if entry["data"].dtype.kind in "fc":
            numbers = np.ravel(entry["data"]).view(entry["data"].real.dtype)
            places = {key: np.flatnonzero(numbers == value) for key, value in _INFINITIES.items()}
            entry |= {key: found for key, found in places.items() if len(found)}
    return json_text(content, indent=None)


def dataset_from_json(content: dict[str, Any]) -> xr.Dataset:
    for entry in (*content["coords"].values(), *content["data_vars"].values()):
        dtype, shape = np.dtype(entry["dtype"]), [content["dims"][dim] for dim in entry["dims"]]
        if dtype.kind in "fc":
            numbers = np.array(entry["data"], float).ravel()
            for key, value in _INFINITIES.items():
                numbers[entry.get(key, [])] = value
            entry["data"] = numbers.view(complex) if dtype.kind == "c" else numbers
        entry["data"] = np.array(entry["data"], dtype).reshape(shape)
    return xr.Dataset.from_dict(content)
