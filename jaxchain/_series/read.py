"""Read a table of observed abundances, as people really save them."""

import dataclasses
import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from .._core.checks import whole_number
from .._core.errors import InputError, unknown_name, warn
from .._core.inputs import read_input
from .body import numbered_rows, timed_rows
from .cells import Sheet
from .clocks import Clock, Clocks, find_clocks
from .dates import DAYS_IN, read_dates
from .decoding import decode
from .delimited import split_text
from .frame import as_frame, by_experiment
from .header import find_table
from .limits import MAX_BYTES, require_within
from .remarks import Remarks
from .selection import select
from .table import DataTable, as_list
from .values import Notation, convert
from .workbook import is_workbook, read_workbook

Column = str | int


def read_series(
    path: str | os.PathLike[str],
    *,
    time: Column | Sequence[Column] | Mapping[Column, Column] | Literal[False] | None = None,
    columns: Sequence[Column] | None = None,
    species: Column | None = None,
    value: Column | None = None,
    where: Mapping[Column, Any] | None = None,
    by: Column | Sequence[Column] | None = None,
    missing: Iterable[str | float] = (),
    undetected: Iterable[str | float] = (),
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
            `{series: column}` gives each series its own. False reads a table that has no times, as
            `fit_steady_states` takes it; the index is then the line of the file.
        columns: The series to read. By default, every column of numbers, or every species of a long table.
        species: In a long table, the column that says what each row counts.
        value: In a long table, the column of abundances.
        where: Keep only the rows with these values, such as `{"site": "A", "plot": [1, 2]}`.
        by: The column or columns that name each row's experiment. They stay in the result, for `fit(by=)`.
        missing: Further marks of a missing value, such as `[-999, "lost"]`.
        undetected: Marks of a value under the detection limit, such as `["<5", "BDL"]`. They are read as 0.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        time_unit: For dates and times such as 1:30:00, the unit of the result: "seconds", "minutes", "hours",
            "days", "weeks", "months" or "years". By default, days for the former and hours for the latter.
        origin: For dates, the date of time 0. By default, the earliest.
        sheet: The sheet of a workbook.
        header: The line that holds the names.
        skip: Lines to ignore.
        separator: The character between cells. " " stands for any white space.
        encoding: The encoding of a text file, such as "cp1250".

    Returns:
        A float column for each series, with NaN where a value is missing. The index is the time, in rising
        order; a time that was observed twice has two rows. With `by`, each experiment's rows stand together.
        `attrs` holds `notes` on what was skipped or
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
        table = find_table(grid, header, time, remarks)
        filters = [table.find(name) for name in where or {}]
        groups = [] if by is None else list(dict.fromkeys(map(table.find, as_list(by))))
        table = table.filled_down([*filters, *groups], remarks).where(where or {})
        table = numbered_rows(table) if time is False else table
        roles = [table.find(name) for name in (species, value) if name is not None]
        fixed = [table.find(name) for name, wanted in (where or {}).items() if len(as_list(wanted)) == 1]
        dated = bool(time_unit or start)
        clocks = _clocks(table.without(marks), time, [*roles, *fixed, *groups], dated, remarks)
        spare = {*groups, *(column for clock in clocks.values() for column in clock.columns)}
        table = table.without(marks, spare).without(as_list(undetected), spare, 0.0)
        table = timed_rows(table, set(clocks.values()), remarks)
        selections = select(table, clocks, filters, groups, species, value, columns, remarks)
        if not selections:
            raise InputError("There is no series to read beside the time.")
        time_name = (table.names[clocks[None].columns[0]] if None in clocks else "") or "time"
        notation = Notation(grid.separator, decimal, dayfirst, time_unit, start)
        measured = convert(selections, time_name, notation, remarks)
        frame = by_experiment(measured, time_name, table, groups) if groups else as_frame(measured, time_name)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    frame.attrs["units"] = {s.name: table.units[s.column] for s in selections if s.column in table.units}
    frame.attrs["notes"] = remarks.notes
    if remarks.cautions:
        warn(f"{os.fspath(path)}: {' '.join(remarks.cautions)}")
    return frame


def _clocks(table: DataTable, time: Any, taken: list[int], dated: bool, remarks: Remarks) -> Clocks:
    if time is False or table.lengthened:
        return {None: Clock((len(table.names) - 1 - table.lengthened,))}
    return find_clocks(table, time, taken, remarks, prefer_dates=dated)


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
        data = read_input(path, MAX_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"The file cannot be opened ({reason}). Check its path.") from None
    require_within(len(data), MAX_BYTES, "bytes")
    if is_workbook(data):
        return read_workbook(data, sheet, remarks)
    if sheet is not None:
        raise InputError("This is not a workbook, so it has no sheets. Leave out sheet=.")
    return split_text(decode(data, encoding, remarks), separator)
