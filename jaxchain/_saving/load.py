"""Open a stored result."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from .._batch.layout import check_format
from .._batch.storage.files import dataset_from_json, read_netcdf, with_exact_attributes
from .._batch.storage.metadata import read_metadata
from .._batch.storage.survey import chunks_of, damage_text, survey
from .._batch.storage.zarr_group import as_in_memory, open_group
from .._core.errors import InputError, JaxchainError, warn
from .._core.files import PathLike, as_path
from .absent import Absent
from .decode import Decoder
from .save import SAVED
from .trajectories import plain_dataset


def load(path: PathLike, *, chunks: Any = None, check: bool = True) -> Any:
    """Open a result that was written with `out=` or `save`.

    It checks the format version, and each file of a store. It warns if a run is unfinished or damaged.

    Args:
        path: A ".zarr" store, whose values are held in memory only where it is indexed, or a ".nc" or
            ".json" file.
        chunks: For a store, `{}` gives dask arrays, which can be reduced however large they are.
        check: Read a store through once, to find any damage now. With False, a large store opens at once,
            and a changed chunk raises an error when it is read.

    Returns:
        The Dataset of a map or a trajectory, in which rows that have not run or are damaged have the status
        `Status.NOT_RUN`. Any other result comes back as what it was, but its model has no function.
    """
    source = as_path(path)
    if not source.exists():
        raise InputError(f"There is no file or store {source}.")
    if not source.is_dir() and source.suffix.lower() not in (".nc", ".json"):
        raise InputError(
            f"Cannot load {source}: results are read from .zarr, .nc and .json. "
            "A CSV file keeps no settings; read it with pandas.read_csv."
        )
    try:
        if source.is_dir():
            dataset = _load_store(source, chunks, check)
        elif source.suffix.lower() == ".nc":
            check_format(source, (dataset := read_netcdf(source)).attrs)
            dataset = as_in_memory(dataset)
        else:
            return _load_json(source)
        if SAVED in with_exact_attributes(dataset).attrs:
            return _decoded(json.loads(dataset.attrs[SAVED]), dataset)
        return dataset
    except JaxchainError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RuntimeError,
    ) as error:
        raise InputError(f"Cannot read {source} as a jaxchain result: {error}") from error


def _load_store(path: Path, chunks: Any, check: bool) -> xr.Dataset:
    metadata, whole_path = (
        read_metadata(path),
        path.resolve(),
    )  # it is read later, perhaps from another folder
    if metadata.rewritten_elsewhere:
        return open_group(whole_path, metadata, chunks=chunks)
    found = survey(path, metadata, read=check)
    damage, intact = damage_text(path, found.damaged), "Its values are intact."
    if metadata.run is None:
        if found.general:
            raise InputError(f"{damage} Restore the store, or save the result again.")
        if found.damaged:
            warn(f"{damage} {intact} Save the result again, since other programs may misread it.")
    else:
        tiles = chunks_of(metadata)
        total = math.prod(tiles.sizes)
        left = total if found.general else sum(len(tiles.rows(number)) for number in found.missing)
        rows, remedy = f"{left:,} of {total:,} rows", "Repeat the call that made it,"
        if found.damaged:
            warn(f"{damage} {f'{rows} read as not run.' if left else intact} {remedy} to repair it.")
        elif left:
            warn(f"{path} is unfinished: {rows} have not run, and hold no values. {remedy} to resume.")
        elif not metadata.run["finished"]:
            warn(f"{path} is unfinished: all rows have run, but not the last step. {remedy} to resume.")
    return open_group(whole_path, metadata, found.hidden, chunks=chunks)


def _load_json(path: Path) -> Any:
    content = json.loads(path.read_bytes())  # as bytes, so that an editor's byte-order mark does no harm
    if SAVED in content:
        check_format(path, content)
        return _decoded(content[SAVED], {})
    if "states" in content:
        return plain_dataset(content)
    if "data_vars" not in content:
        raise InputError(f"{path} holds no whole result. Write one with jaxchain.save, or with --out.")
    check_format(path, content["attrs"])
    return with_exact_attributes(as_in_memory(dataset_from_json(content)))


def _decoded(document: Mapping[str, Any], arrays: Mapping[Any, Any]) -> Any:
    result = Decoder(document["definitions"], arrays).value(document["result"])
    if isinstance(result, Absent):
        raise InputError(result.reason)
    return result
