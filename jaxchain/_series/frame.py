"""Put the series that were read on one index."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .cells import label
from .limits import MAX_CELLS, require_within
from .table import DataTable
from .values import Measurements


def as_frame(measured: Measurements, time_name: str) -> pd.DataFrame:
    """The k-th repeats of a time share a row."""
    return _frame(
        measured, time_name, [np.zeros(len(times), int) for times, _, _ in measured.series.values()]
    )[0]


def by_experiment(
    measured: Measurements, time_name: str, table: DataTable, by: Sequence[int]
) -> pd.DataFrame:
    """Each experiment's rows in turn, with the columns `by` in front."""
    labels = {row.line: tuple(label(row.at(column)) for column in by) for row in table.rows}
    numbers: dict[tuple[str, ...], int] = {}
    for line in sorted({line for _, _, lines in measured.series.values() for line in lines}):
        if "" in labels[line]:
            raise InputError(f"Line {line} has no {table.title(by[labels[line].index('')])!r}. Fill it in.")
        numbers.setdefault(labels[line], len(numbers))
    groups = [
        np.array([numbers[labels[line]] for line in lines], int) for _, _, lines in measured.series.values()
    ]
    frame, group = _frame(measured, time_name, groups)
    for place, (column, names) in enumerate(zip(by, zip(*numbers, strict=True), strict=True)):
        if table.title(column) in frame:
            raise InputError(f"{table.title(column)!r} is both in by= and a series. Drop it from one.")
        frame.insert(place, table.title(column), _typed(names)[group])
    return frame


def _typed(names: Sequence[str]) -> np.ndarray:
    """Numbers, if that keeps all the labels apart. 1.1 and 1.10 may be two tanks."""
    try:
        numbers = pd.to_numeric(np.array(names, dtype=object))
    except ValueError:
        return np.array(names, dtype=object)
    return numbers if len(set(numbers)) == len(set(names)) else np.array(names, dtype=object)


def _frame(
    measured: Measurements, time_name: str, groups: list[np.ndarray]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the number of each row's experiment."""
    distinct = np.unique(np.concatenate([times for times, _, _ in measured.series.values()]))
    moments = [
        group * len(distinct) + np.searchsorted(distinct, times)
        for group, (times, _, _) in zip(groups, measured.series.values(), strict=True)
    ]
    # Complex numbers sort by their real part and then the imaginary one: by moment, and then by repeat.
    keys = [moment + 1j * _repeat_numbers(moment) for moment in moments]
    index = np.unique(np.concatenate(keys))
    require_within(len(index) * len(keys), 20 * MAX_CELLS, "values once each series has its column")
    values = np.full((len(index), len(keys)), np.nan)
    for column, (key, (_, observed, _)) in enumerate(zip(keys, measured.series.values(), strict=True)):
        values[np.searchsorted(index, key), column] = observed
    group, slot = np.divmod(index.real.astype(int), len(distinct))
    frame = pd.DataFrame(
        values, index=pd.Index(distinct[slot], name=time_name), columns=list(measured.series)
    )
    if measured.origin is not None:
        origin = measured.origin.isoformat(sep=" ").removesuffix(" 00:00:00")
        frame.index.name = f"{measured.unit} since {origin}"
        frame.attrs |= {"origin": origin, "time_unit": measured.unit}
    elif measured.unit is not None:
        frame.index.name = f"time ({measured.unit})"
        frame.attrs["time_unit"] = measured.unit
    return frame, group


def _repeat_numbers(times: np.ndarray) -> np.ndarray:
    """How many equal times come before each."""
    order = np.argsort(times, kind="stable")
    numbers = np.empty(len(times))
    numbers[order] = np.arange(len(times)) - np.searchsorted(times[order], times[order])
    return numbers
