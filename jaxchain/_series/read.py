"""Read a table of observed abundances, as people really save them."""

import dataclasses
import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import whole_number
from .._core.errors import InputError, unknown_name, warn
from .body import timed_rows
from .cells import Sheet
from .clocks import find_clocks
from .dates import DAYS_IN, read_dates
from .decoding import decode
from .delimited import split_text
from .header import find_table
from .limits import MAX_BYTES, MAX_CELLS, require_within
from .remarks import Remarks
from .selection import select
from .table import as_list
from .values import Measurements, Notation, convert
from .workbook import is_workbook, read_workbook

Column = str | int


def read_series(
    path: str | os.PathLike[str],
    *,
    time: Column | Sequence[Column] | Mapping[Column, Column] | None = None,
    columns: Sequence[Column] | None = None,
    species: Column | None = None,
    value: Column | None = None,
    where: Mapping[Column, Any] | None = None,
    missing: Iterable[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    origin: str | datetime.date | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    separator: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read time series from a CSV, TSV, text or .xlsx file of up to 20 MB and a million cells.

    The layout and notation are found from the content. Where they are in doubt, an error names the option
    that settles it, and one warning lists whatever was left out or assumed. A column is given by its name,
    in any letter case, or by its position. Columns, lines and sheets count from 1.

    Args:
        path: The file.
        time: The column of times. A list joins a date and a time of day, or a year, a month and a day.
            `{series: column}` gives each series its own.
        columns: The series to read. By default, every column of numbers, or every species of a long table.
        species: In a long table, the column that says what each row counts.
        value: In a long table, the column of abundances.
        where: Keep only the rows with these values, such as `{"site": "A", "plot": [1, 2]}`.
        missing: Further marks of a missing value, such as `[-999, "lost"]`.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        time_unit: For dates, the unit of the result: "seconds", "minutes", "hours", "days" (the default),
            "weeks", "months" or "years".
        origin: For dates, the date of time 0. By default, the earliest.
        sheet: The sheet of a workbook.
        header: The line that holds the names.
        skip: Lines to ignore.
        separator: The character between cells. " " stands for any white space.
        encoding: The encoding of a text file, such as "cp1250".

    Returns:
        A float column for each series, with NaN where a value is missing. The index is the time, in rising
        order; a time that was observed twice has two rows. `attrs` holds `notes` on what was skipped or
        assumed, the `units` from a row of them, and for dates the `origin` and `time_unit`.
    """
    _check_options(path, where, decimal, dayfirst, time_unit, separator)
    start = _origin(origin, dayfirst)
    header = None if header is None else whole_number("header", header)
    skipped = {whole_number("Each line in skip", line) for line in as_list(skip)}
    marks, remarks = as_list(missing), Remarks()
    try:
        grid = _load(Path(path), sheet, separator, encoding, remarks)
        grid = dataclasses.replace(grid, rows=[row for row in grid.rows if row.line not in skipped])
        table = find_table(grid, header, remarks).where(where or {})
        filters = [table.find(name) for name in where or {}]
        roles = [table.find(name) for name in (species, value) if name is not None]
        fixed = [table.find(name) for name, wanted in (where or {}).items() if len(as_list(wanted)) == 1]
        clocks = find_clocks(table.without(marks), time, [*roles, *fixed], remarks)
        timing = {column for clock in clocks.values() for column in clock.columns}
        table = timed_rows(table.without(marks, spare=timing), set(clocks.values()), remarks)
        selections = select(table, clocks, filters, species, value, columns, remarks)
        if not selections:
            raise InputError("There is no series to read beside the time.")
        time_name = (table.names[clocks[None].columns[0]] if None in clocks else "") or "time"
        notation = Notation(grid.separator, decimal, dayfirst, time_unit, start)
        frame = _frame(convert(selections, time_name, notation, remarks), time_name, time_unit or "days")
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    frame.attrs["units"] = {s.name: table.units[s.column] for s in selections if s.column in table.units}
    frame.attrs["notes"] = remarks.notes
    if remarks.cautions:
        warn(f"{os.fspath(path)}: {' '.join(remarks.cautions)}")
    return frame


def _check_options(
    path: Any, where: Any, decimal: Any, dayfirst: Any, time_unit: Any, separator: Any
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_series takes the path of a file, not a {type(path).__name__}.")
    if not isinstance(where, Mapping | None):
        raise InputError(f'where must map columns to values, such as {{"site": "A"}}, not {where!r:.60}.')
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if time_unit not in (None, *DAYS_IN):
        raise unknown_name("time unit", time_unit, DAYS_IN)
    if separator is not None and not (
        isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    ):
        raise InputError(f"separator must be one character, such as ';' or '\\t', not {separator!r}.")


def _origin(origin: Any, dayfirst: bool | None) -> datetime.datetime | None:
    try:
        return None if origin is None else read_dates([(0, str(origin))], dayfirst, Remarks())[0]
    except InputError:
        raise InputError(f"origin must be a date such as '2024-03-31', not {origin!r}.") from None


def _load(path: Path, sheet: Any, separator: str | None, encoding: str | None, remarks: Remarks) -> Sheet:
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"The file cannot be opened ({reason}). Check its path.") from None
    require_within(len(data), MAX_BYTES, "bytes")
    if is_workbook(data):
        return read_workbook(data, sheet, remarks)
    if sheet is not None:
        raise InputError("This is not a workbook, so it has no sheets. Leave out sheet=.")
    return split_text(decode(data, encoding, remarks), separator)


def _frame(observations: Measurements, time_name: str, time_unit: str) -> pd.DataFrame:
    """Put all series on one index. The k-th repeats of a time share a row."""
    # Complex numbers sort by their real part and then the imaginary one: by time, and then by repeat.
    keys = [times + 1j * _repeat_numbers(times) for times, _ in observations.series.values()]
    index = np.unique(np.concatenate(keys))
    require_within(len(index) * len(keys), 20 * MAX_CELLS, "values once each series has its column")
    values = np.full((len(index), len(keys)), np.nan)
    for column, (key, (_, observed)) in enumerate(zip(keys, observations.series.values(), strict=True)):
        values[np.searchsorted(index, key), column] = observed
    frame = pd.DataFrame(
        values, index=pd.Index(index.real, name=time_name), columns=list(observations.series)
    )
    if observations.origin is not None:
        origin = observations.origin.isoformat(sep=" ").removesuffix(" 00:00:00")
        frame.index.name = f"{time_unit} since {origin}"
        frame.attrs |= {"origin": origin, "time_unit": time_unit}
    return frame


def _repeat_numbers(times: np.ndarray) -> np.ndarray:
    """How many equal times come before each."""
    order = np.argsort(times, kind="stable")
    numbers = np.empty(len(times))
    numbers[order] = np.arange(len(times)) - np.searchsorted(times[order], times[order])
    return numbers
