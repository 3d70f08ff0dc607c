"""Write a result to a file."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__
from .._batch.layout import FORMAT_VERSION, NUMERICS_VERSION
from .._batch.storage.files import check_result_path, write_dataset
from .._core.checks import is_traced
from .._core.errors import InputError
from .._core.files import PathLike, write_text
from .._core.tables import Printable
from .._simulation.trajectory import Trajectory
from .classes import name_of
from .encode import Encoder
from .trajectories import NOT_IN_A_TABLE, trajectory_dataset

SAVED = "saved_result"


def save(result: Any, path: PathLike, *, band: bool = True) -> None:
    """Write a result, whole or not at all, in the format that the ending of `path` names.

    The file holds no code. So what `load` gives back prints and plots, but cannot run the model.

    Args:
        result: What any analysis returns, or a list of such results.
            A `Trajectory` is stored as a Dataset of `states`.
        path: A name that ends in ".zarr", ".nc" (NetCDF) or ".json", which `load` reads; or, for a Dataset
            or a trajectory, in ".csv". An existing file is replaced, unless it is an input or read-only; an
            existing store is not.
        band: For a fit to series, also store the bands that `plot.fit` draws. They take a bootstrap.
    """
    target = check_result_path(path)
    suffix = target.suffix.lower()
    if is_traced(result):
        raise InputError("A result cannot be saved inside jax.jit, jax.grad or jax.vmap.")
    if isinstance(result, Trajectory) and np.ndim(result.states) == 2:
        result = trajectory_dataset(result)
    if isinstance(result, xr.Dataset):
        if suffix == ".csv" and result.attrs.get("analysis") == "simulate":
            result = result.drop_vars(NOT_IN_A_TABLE, errors="ignore")
        write_dataset(result, target)
    elif not _is_result(result):
        raise InputError(f"save takes a Dataset or the result of an analysis, not {type(result).__name__}.")
    elif suffix == ".csv":
        raise InputError(
            f"A CSV file cannot hold a whole {type(result).__name__}. Save it as .json, .nc or .zarr, "
            "or write its tables with jaxchain.export."
        )
    elif suffix == ".json":
        content = {**_versions(), SAVED: Encoder(band=band).document(result)}
        write_text(target, json.dumps(content, allow_nan=False) + "\n")
    else:
        encoder = Encoder(set_aside=True, band=band)
        attrs = {**_versions(), SAVED: json.dumps(encoder.document(result), allow_nan=False)}
        arrays = {name: ([f"{name}_dim{i}" for i in range(a.ndim)], a) for name, a in encoder.arrays.items()}
        write_dataset(xr.Dataset(arrays, attrs=attrs), target)


def _is_result(value: Any) -> bool:
    if type(value) in (list, tuple):  # such as the stable ones among some equilibria
        return all(map(_is_result, value))
    is_table = isinstance(value, pd.DataFrame | xr.DataArray | xr.Dataset)
    return is_table or (isinstance(value, Printable) and name_of(type(value)) is not None)


def loadable(record: dict[str, Any], result: Any) -> dict[str, Any]:
    """A command's JSON `record` of a result, with what `load` needs added."""
    return {**_versions(), **record, SAVED: Encoder(band=False).document(result)}


def _versions() -> dict[str, Any]:
    made_by = {"jaxchain_version": __version__, "numerics_version": str(NUMERICS_VERSION)}
    return {"format_version": FORMAT_VERSION, **made_by}
