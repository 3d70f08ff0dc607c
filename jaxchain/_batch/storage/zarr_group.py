"""The Zarr group that holds a result, as docs/formats.md describes it."""

import json
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from ..._core.errors import InputError, JaxchainError
from ..._core.files import json_ready
from ..._core.status import Status
from ..chunks import slabs
from ..layout import has_checksums
from .metadata import CHECKSUM, Metadata, seal
from .names import stored_names, with_own_names, with_stored_names
from .reader import Reader


def fill_value(name: str, dtype: np.dtype) -> Any:
    """What a row reads as until it has run."""
    return Status.NOT_RUN.value if name == "status" else {"f": np.nan, "c": np.nan, "i": -1}.get(dtype.kind)


def write_group(
    folder: Path,
    dataset: xr.Dataset,
    chunks: Mapping[str, int],
    *,
    empty: Collection[str] = (),
    run: Mapping[str, Any] | None = None,
) -> None:
    """Create a group in a new folder.

    Args:
        chunks: The length of a chunk along some dimensions. It spans the others.
        empty: The variables whose values are left for later.
        run: What a run needs in order to resume.
    """
    names, stored = stored_names(dataset), with_stored_names(dataset)
    coordinates = " ".join(str(name) for name in stored.coords if name not in stored.dims)
    attrs = {**stored.attrs, "variables": " ".join(map(str, stored.data_vars))}
    attrs |= {"coordinates": coordinates} if coordinates else {}
    attrs |= {"run": json.dumps(run)} if run else {}
    checked = has_checksums(attrs)
    group = zarr.create_group(folder, zarr_format=3, attributes=json_ready(attrs))
    for name, variable in dataset.variables.items():
        is_text, dims = variable.dtype.kind in "UOT", list(map(str, variable.dims))
        extents = {} if name in dataset.dims else chunks
        shape = [extents.get(dim, max(dataset.sizes[dim], 1)) for dim in dims]
        array = group.create_array(
            names[str(name)],
            shape=variable.shape,
            chunks=tuple(shape),
            dtype=str if is_text else variable.dtype,
            fill_value=fill_value(str(name), variable.dtype),
            compressors=[Crc32cCodec()] if checked else None,  # a solver's digits do not compress
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=[names[dim] for dim in dims],
            attributes=json_ready(variable.attrs),
            config={"write_empty_chunks": True},
        )
        if name not in empty and variable.size:
            for part in slabs(variable, shape[0] if shape else 1):
                array[part] = np.asarray(variable[part], object if is_text else None)
    with warnings.catch_warnings():  # xarray expects consolidated metadata, which Zarr calls an extension
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(folder)
    if checked:
        seal(folder)
    for file in filter(Path.is_file, folder.rglob("*")):
        with file.open("rb+") as written:
            os.fsync(written.fileno())


def open_group(
    path: Path,
    metadata: Metadata,
    hidden: Collection[str] = (),
    *,
    wait_until: float = 0.0,
    chunks: Any = None,
) -> xr.Dataset:
    """The result as a lazy Dataset, as it would be in memory. `chunks` goes to xarray."""
    source: Any = path if metadata.rewritten_elsewhere else Reader(path, metadata, hidden, wait_until)
    try:
        stored = xr.open_zarr(
            source,
            chunks=chunks,
            consolidated=True,
            zarr_format=3,
            decode_times=False,
            decode_timedelta=False,
        )
    except JaxchainError:
        raise
    except (KeyError, TypeError, ValueError) as error:  # format version 1 has no checksum to show it earlier
        raise InputError(f"Cannot read {path} ({error}). Restore the store, or remove it.") from error
    for key in ("run", CHECKSUM):
        stored.attrs.pop(key, None)
    order = [name for name in stored.attrs.pop("variables", "").split() if name in stored.data_vars]
    data = {name: stored.variables[name] for name in [*order, *stored.data_vars]}
    return as_in_memory(xr.Dataset(data, stored.coords, stored.attrs))


def as_in_memory(dataset: xr.Dataset) -> xr.Dataset:
    """Restore what a file does not keep: users' names, and the types of labels and flags."""
    texts = [name for name, labels in dataset.coords.items() if labels.dtype.kind in "OT"]
    dataset = dataset.assign_coords(
        {
            name: dataset[name].variable.copy(data=np.array(dataset[name].values.tolist(), str))
            for name in texts
        }
    )
    for variable in dataset.variables.values():
        variable.encoding = {}  # so that the result can be written in any other format
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], variable.dtype, ndmin=1)
    return with_own_names(dataset)
