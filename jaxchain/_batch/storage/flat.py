"""A result as a flat table and as JSON, for spreadsheets and for programs that know no Zarr."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._core.files import csv_text

_LINES_AT_ONCE = 65_536


def line_dims(dataset: xr.Dataset) -> list[str]:
    """The dimensions that run down a table: the batch's own, then time. The others spread over columns."""
    if "status" in dataset:
        batch = dataset["status"].dims
    else:
        batch = tuple(dim for dim in dataset.dims if dim != "species")
    return [str(dim) for dim in dict.fromkeys((*batch, "time")) if dim in dataset.dims]


def frames(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The table in parts that fit in memory. There is always one."""
    dims = line_dims(dataset)
    if not dims:
        yield _frame(dataset, dims)
        return
    step = max(1, _LINES_AT_ONCE // max(1, math.prod(dataset.sizes[dim] for dim in dims[1:])))
    for first in range(0, max(dataset.sizes[dims[0]], 1), step):
        yield _frame(dataset.isel({dims[0]: slice(first, first + step)}), dims)


def _frame(dataset: xr.Dataset, dims: list[str]) -> pd.DataFrame:
    labels = [name for name, coord in dataset.coords.items() if name in dims or name not in dataset.dims]
    labels.sort(
        key=lambda name: dims.index(str(dataset[name].dims[0])) if _starts_in(dataset[name], dims) else -1
    )
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns: dict[str, Any] = {}
    for name in [*labels, *sorted(dataset.data_vars, key=lambda name: name == "status")]:
        across = [dim for dim in dataset[name].dims if dim not in dims]
        spread = dataset[name].variable.set_dims(sizes | {dim: dataset.sizes[dim] for dim in across})
        suffixes = list(itertools.product(*(dataset[dim].values.tolist() for dim in across)))
        values = _readable(str(name), spread).reshape(math.prod(sizes.values()), len(suffixes))
        parts = {("real",): values.real, ("imag",): values.imag} if values.dtype.kind == "c" else {(): values}
        for (index, suffix), (part, numbers) in itertools.product(enumerate(suffixes), parts.items()):
            title = "_".join(map(str, (name, *suffix, *part)))
            while title in columns:
                title += "_"
            columns[title] = numbers[:, index]
    return pd.DataFrame(columns)


def _starts_in(coord: xr.DataArray, dims: list[str]) -> bool:
    return bool(coord.dims) and coord.dims[0] in dims


def flag_words(attrs: Mapping[Any, Any]) -> dict[int, str]:
    """The word for each code, from a variable's CF flag attributes."""
    return dict(
        zip(np.atleast_1d(attrs["flag_values"]).tolist(), attrs["flag_meanings"].split(), strict=True)
    )


def _readable(name: str, variable: xr.Variable) -> np.ndarray:
    """Flags as their words. Status stays a number, since 0 means a good row everywhere."""
    values = variable.values
    if name == "status" or "flag_meanings" not in variable.attrs:
        return values
    words = flag_words(variable.attrs)
    return np.array([words.get(code) for code in values.ravel().tolist()], object)


def csv_parts(dataset: xr.Dataset) -> Iterator[str]:
    for number, frame in enumerate(frames(dataset)):
        if number == 0:
            yield csv_text([list(frame.columns)])
        yield csv_text(zip(*(column.tolist() for _, column in frame.items()), strict=True))


def as_dict(dataset: xr.Dataset) -> dict[str, Any]:
    """The form of `xarray.Dataset.to_dict`, with each variable's dtype."""
    content = dataset.to_dict(data="array")
    for entry in (*content["coords"].values(), *content["data_vars"].values()):
        entry["data"] = np.asarray(entry["data"])
        entry["dtype"] = "str" if entry["data"].dtype.kind in "UOT" else entry["data"].dtype.name
    return content
