"""Printing a batch's Dataset: in full if it is small, and in summary otherwise."""

import collections
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._batch.chunks import slabs
from .._batch.storage.files import check_text_size
from .._batch.storage.flat import as_dict, flag_words, frames, line_dims
from .._core.errors import JaxchainError
from .._core.status import Status
from .._core.tables import Table
from .output import note, print_json

_MOST_LINES, _MOST_COLUMNS = 25, 14


def show(result: xr.Dataset, as_json: bool, out: Path | None) -> None:
    if as_json:
        check_text_size(".json", sum(variable.size for variable in result.variables.values()))
        print_json(as_dict(result), indent=None)
    else:
        print("\n\n".join(filter(None, (table.text() for table in _tables(result)))))
    if out is not None:
        note(f"Wrote {out}")


def require_a_good_row(result: xr.Dataset) -> None:
    status = result["status"].variable
    if not any((status[part].values == Status.OK).any() for part in slabs(status)):
        raise JaxchainError("Every row failed.")


def _tables(result: xr.Dataset) -> list[Table]:
    attrs, rows = result.attrs, result["status"].size
    until = f" to t = {json.loads(attrs['settings'])['t1']:g}" if attrs["analysis"] == "sweep" else ""
    title = f"{attrs['analysis']} of {attrs['model']}{until}: {rows:,} row{'s' * (rows != 1)}"
    if math.prod(result.sizes[dim] for dim in line_dims(result)) <= _MOST_LINES:
        frame = next(frames(result))
        if len(frame.columns) <= _MOST_COLUMNS:
            return [Table(title, list(frame.columns), list(frame.itertuples(index=False)))]
    ranges, counts = [], []
    for name, data in result.data_vars.items():
        if not set(result["status"].dims) <= set(data.dims):
            continue
        if "flag_meanings" in data.attrs or name == "basin":
            counts.append(_counts(data))
        elif data.dtype.kind in "fb":
            ranges += _ranges(str(name), data, result["status"].dims)
    return [Table(title, ("", "lowest", "mean", "highest"), ranges), *counts]


def _ranges(name: str, data: xr.DataArray, batch_dims: Any) -> list[tuple[Any, ...]]:
    """A line for the variable, or for each label along its last dimension."""
    last = data.dims[-1] if data.dims and data.dims[-1] not in batch_dims else None
    labels = [name] if last is None else [f"{name} {label}" for label in data[last].values]
    lowest, highest = np.full((2, len(labels)), np.nan)
    total, count = np.zeros((2, len(labels)))
    for part in slabs(data.variable) if data.ndim > (last is not None) else [()]:
        values = np.ascontiguousarray(data.variable[part].values.reshape(-1, len(labels)).T, float)
        lowest = np.fmin(lowest, np.fmin.reduce(values, axis=1))
        highest = np.fmax(highest, np.fmax.reduce(values, axis=1))
        total, count = total + np.nansum(values, axis=1), count + (~np.isnan(values)).sum(axis=1)
    return [(labels[i], lowest[i], total[i] / count[i], highest[i]) for i in np.flatnonzero(count)]


def _counts(data: xr.DataArray) -> Table:
    tally: collections.Counter[int] = collections.Counter()
    for part in slabs(data.variable):
        codes, counts = np.unique(data.variable[part].values, return_counts=True)
        tally.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
    words = flag_words(data.attrs) if "flag_meanings" in data.attrs else {}
    lines = [(words.get(code, code), f"{n:,}", f"{n / data.size:.1%}") for code, n in tally.most_common()]
    more = [f"and {len(lines) - _MOST_LINES:,} more"] * (len(lines) > _MOST_LINES)
    return Table("", (str(data.name), "count", "share"), lines[:_MOST_LINES], more)
