"""A user's data as one table for each experiment, with the times as its index."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, unknown_name, warn
from ..._core.model import Model
from ..._core.values import entries
from ..._series.groups import is_identifier
from ..._series.table import as_list
from ..._series.vocabulary import time_word
from ..inference.columns import errors_beside, find, numbers

Tables = dict[str, pd.DataFrame]


def title_of(name: Any) -> str:
    """An experiment's name as text. Mouse 4 is "4" also where its column holds floats."""
    if isinstance(name, tuple):
        return "/".join(map(title_of, name))
    return f"{name:.15g}" if isinstance(name, float) else str(name)


def known_title(name: Any, titles: tuple[str, ...]) -> str:
    for title in (str(name), title_of(name)):
        if title in titles:
            return title
    raise unknown_name("experiment", name, filter(None, titles))


def place_of(title: str) -> str:
    return f"experiment {title!r}" if title else "data"


def split_experiments(
    model: Model, data: Any, by: Any, sigma: Any
) -> tuple[Tables, Tables, dict[str, dict[str, float]]]:
    """Each experiment's table, its table of errors if there are any, and the parameters that it sets."""
    tables = _named(data)
    if not tables:
        raise InputError(
            "data must be a DataFrame with time as its index, or a list or dict of them, one for each "
            f"experiment, not {data!r:.60}. jaxchain.read_series makes one from a file."
        )
    several = {} if isinstance(sigma, pd.DataFrame | pd.Series) else _named(sigma)
    if by is None:
        return tables, _errors(tables, sigma, several), {}
    if len(tables) > 1:
        raise InputError("by splits one table into experiments. Join the tables with pandas.concat first.")
    (table,), keys = tables.values(), as_list(by)
    check_index(table, "data", [c for c in table.columns if c not in keys and time_word(str(c))], split=True)
    if (
        isinstance(sigma, pd.DataFrame)
        and sigma.index.equals(table.index)
        and find(keys[0], list(sigma)) is None
    ):
        several = {title: _timed(sigma.iloc[rows], keys) for title, rows in _rows(table, keys).items()}
    elif isinstance(sigma, pd.DataFrame) and find(keys[0], [*sigma, *sigma.index.names]) is not None:
        several = {title: _timed(sigma.iloc[rows], keys) for title, rows in _rows(sigma, keys).items()}
    tables = {title: _timed(table.iloc[rows], keys) for title, rows in _rows(table, keys).items()}
    parameters = {entry for name in model._params for entry in entries(model, name)}
    set_here = [label for label in table.columns if label in parameters]
    conditions = {
        title: {name: _constant(table.iloc[rows], name, title) for name in set_here}
        for title, rows in _rows(table, keys).items()
    }
    errors = _errors(tables, sigma, several)
    return (
        {title: own.drop(columns=set_here, errors="ignore") for title, own in tables.items()},
        errors,
        conditions,
    )


def _named(data: Any) -> Tables:
    if isinstance(data, pd.DataFrame | pd.Series):
        named = {"": data}
    elif isinstance(data, Mapping):
        named = {str(name): table for name, table in data.items()}
    else:
        listed = data if isinstance(data, Sequence) and not isinstance(data, str) else ()
        named = {str(number): table for number, table in enumerate(listed)}
    if not all(isinstance(table, pd.DataFrame | pd.Series) for table in named.values()):
        return {}
    return {name: pd.DataFrame(table) for name, table in named.items()}


def _errors(tables: Tables, sigma: Any, several: Tables) -> Tables:
    if several and (lacking := [title for title in tables if title not in several]):
        raise InputError(f"sigma has no table for {place_of(lacking[0])}. Give one for each experiment.")
    found = {title: errors_beside(table, several.get(title, sigma)) for title, table in tables.items()}
    return {title: errors for title, errors in found.items() if errors is not None}


def _rows(table: pd.DataFrame, keys: list[Any]) -> dict[str, list[int]]:
    """The positions of each experiment's rows, in order of first appearance."""
    columns, known = [], [*table.columns, *filter(None, table.index.names)]
    for key in keys:
        if (label := find(key, known)) is None:
            raise unknown_name("column", key, map(str, known))
        columns.append(table[label] if label in table.columns else table.index.get_level_values(label))
        if np.any(columns[-1].isna()):
            raise InputError(f"Some rows have no {label!r}, so their experiment is unknown. Fill it in.")
    rows: dict[str, list[int]] = {}
    for position, name in enumerate(zip(*columns, strict=True)):
        rows.setdefault(title_of(name), []).append(position)
    if not rows:
        raise InputError("There are no rows in data." if keys else "by must name a column.")
    return rows


def _timed(table: pd.DataFrame, keys: list[Any]) -> pd.DataFrame:
    levels = [label for key in keys if (label := find(key, list(table.index.names))) is not None]
    if len(levels) == table.index.nlevels:
        raise InputError(f"The index must hold the times, not just {levels[0]!r}. Use data.set_index.")
    columns = [label for key in keys if (label := find(key, list(table.columns))) is not None]
    return (table.droplevel(levels) if levels else table).drop(columns=columns)


def _constant(table: pd.DataFrame, name: str, title: str) -> float:
    values = np.unique(numbers(table, name, place_of(title)))
    if len(values := values[~np.isnan(values)]) != 1:
        raise InputError(
            f"The column {name!r} is named like a parameter, so it must hold one value in {place_of(title)}. "
            "Rename or drop it; for a parameter that changes with time, see with_forcing."
        )
    return float(values[0])


def check_index(table: pd.DataFrame, place: str, unmatched: list[Any], *, split: bool) -> None:
    """Object if a column that matches nothing seems to hold the times, or to tell experiments apart."""
    index, unmatched = table.index, [label for label in unmatched if table[label].ndim == 1]
    if index.name is None and pd.api.types.is_integer_dtype(index):
        rising = [c for c in unmatched if table[c].nunique() > 1 and table[c].is_monotonic_increasing]
        row_numbers = np.array_equal(np.sort(index), np.arange(len(index)))
        clocks = [label for label in unmatched if time_word(str(label))]
        for label in (clocks or rising or unmatched * row_numbers)[:1]:
            remedy = f"data.set_index({label!r}), or give the index a name if it does hold the times."
            if clocks:
                raise InputError(
                    f"The times in {place} seem to be in the column {label!r}, but must be the "
                    f"index. Use {remedy}"
                )
            warn(
                f"The index of {place} is taken for the times, but may be row numbers. "
                f"If the times are in the column {label!r}, use {remedy}"
            )
    if not split and not index.is_unique:
        for label in unmatched:
            if is_identifier(str(label), table[label].astype(str).tolist(), index.tolist()):
                warn(
                    f"Times in {place} repeat for each {label!r}, and are fitted as one experiment. "
                    f"To keep them apart, pass by={label!r}; to pool them on purpose, drop the column."
                )
                break


def times_of(table: pd.DataFrame, place: str) -> np.ndarray:
    index = table.index
    if not len(index):
        raise InputError(f"There are no rows in {place}.")
    if not pd.api.types.is_any_real_numeric_dtype(index):
        raise InputError(
            f"The index of {place} must hold times as numbers, not values such as {index[0]!r}. "
            "jaxchain.read_series turns dates into numbers."
        )
    times = index.to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(times).all():
        raise InputError(
            f"The time in row {np.argmin(np.isfinite(times))} of {place} is not a number. Drop it."
        )
    return times
