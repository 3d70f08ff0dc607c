"""Turn the selected cells into times and abundances."""

import dataclasses
import datetime
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputError
from .cells import DASHES, Cell, CellKind, is_value, kind_of, label
from .dates import DAYS_IN, elapsed_seconds, read_dates
from .decimals import read_numbers
from .remarks import Remarks, lines
from .selection import Selection
from .vocabulary import time_word

# Codes that loggers and old databases write in place of a missing value.
_SENTINELS = (-9, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)
_PACKED_DATE = re.compile(r"(1[6-9]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_UNDETECTED = re.compile(r"<.*|b\.?d\.?l?\.?|lod", re.IGNORECASE)
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)

Located = tuple[int, Cell]


@dataclasses.dataclass(frozen=True)
class Notation:
    """How the file writes numbers and dates, as far as that is known."""

    separator: str | None
    decimal: str | None
    dayfirst: bool | None
    time_unit: str | None
    origin: datetime.datetime | None


@dataclasses.dataclass(frozen=True)
class Measurements:
    """Each series' times, values and lines in the file.

    For dates, `origin` is the moment of time 0. For dates and elapsed times, `unit` is that of the times.
    """

    series: dict[str, tuple[np.ndarray, np.ndarray, list[int]]]
    origin: datetime.datetime | None
    unit: str | None


def convert(
    selections: Sequence[Selection], time_name: str, notation: Notation, remarks: Remarks
) -> Measurements:
    cells = {selection.name: _checked_cells(selection, remarks) for selection in selections}
    # Each distinct time, with the first line that has it.
    times = {time: line for series in reversed(cells.values()) for line, time, _ in reversed(series)}
    if not times:
        raise InputError("No row holds a time. Check time= and where=.")
    located = sorted(((line, time) for time, line in times.items()), key=lambda pair: pair[0])
    seconds = _as_elapsed(located, selections)
    dates = None if seconds else _as_dates(located, time_name)
    written = [(line, value) for series in cells.values() for line, _, value in series]
    texts = (
        (line, cell)
        for line, cell in (written if dates or seconds else located + written)
        if isinstance(cell, str)
    )
    numbers = read_numbers(texts, notation.decimal, notation.separator, remarks)

    def number(cell: Cell) -> float:
        return numbers[cell] if isinstance(cell, str) else cell

    origin, unit = None, None
    if dates:
        (elapsed, origin), unit = _elapsed(dates, notation, remarks), notation.time_unit or "days"
    elif seconds and not notation.origin:
        unit = notation.time_unit or "hours"
        elapsed = [time / round(86400 * DAYS_IN[unit]) for time in seconds]
    elif notation.time_unit or notation.origin:
        raise InputError("time_unit= and origin= apply to dates, but these times are plain numbers.")
    else:
        elapsed = [number(time) for _, time in located]
    time_of = {time: value for (_, time), value in zip(located, elapsed, strict=True)}
    series = {
        name: (
            np.array([time_of[time] for _, time, _ in rows]),
            np.array([number(v) for _, _, v in rows]),
            [line for line, _, _ in rows],
        )
        for name, rows in cells.items()
    }
    _remark_on_values({name: values for name, (_, values, _) in series.items()}, remarks)
    return Measurements(series, origin, unit)


def _checked_cells(selection: Selection, remarks: Remarks) -> list[tuple[int, Cell, Cell]]:
    """The line, time and value of each observation. A missing value is NaN, and any other a number."""
    checked: list[tuple[int, Cell, Cell]] = []
    dashes = []
    for row in selection.rows:
        time, value = selection.clock.at(row), row.at(selection.column)
        kind = kind_of(value)
        if not is_value(time):
            if kind is CellKind.NUMBER:
                problem = f"its time {time!r} is neither a number nor a date" if time else "it has no time"
                raise InputError(
                    f"Line {row.line} has a value for {selection.name!r}, but {problem}. "
                    f"Correct it, or pass skip=[{row.line}]."
                )
            if kind not in (CellKind.EMPTY, CellKind.MISSING):
                remarks.caution(f"Left out text under {selection.name!r} in rows that have no time.")
            continue
        if kind in (CellKind.TEXT, CellKind.DATE, CellKind.ELAPSED):
            option = "undetected" if _UNDETECTED.fullmatch(label(value)) else "missing"
            meaning = "if it marks a gap" if option == "missing" else "to read it as 0"
            raise InputError(
                f"On line {row.line}, {value!r:.80} under {selection.name!r} is not a finite number. Correct "
                f"it, pass {option}=[{value!r:.80}] {meaning}, or leave the series out of columns=."
            )
        if value in DASHES:
            dashes.append(row.line)
        checked.append((row.line, time, value if kind is CellKind.NUMBER else math.nan))
    if dashes:
        remarks.caution(
            f"Read the dash under {selection.name!r} on {lines(dashes)} as missing, not as zero. "
            "To confirm, name it in missing=."
        )
    return checked


def _as_elapsed(times: Sequence[Located], selections: Sequence[Selection]) -> list[float] | None:
    """The times in seconds, if they are a stopwatch's readings."""
    if all(kind_of(time) is not CellKind.ELAPSED for _, time in times):
        return None
    seconds = {}
    for line, time in times:
        if (value := 0.0 if time in ("0", 0) else elapsed_seconds(label(time))) is None:
            raise InputError(f"On line {line}, the time {time!r} is not written as 1:30:00, but others are.")
        seconds[time] = value
    rows, clock = selections[0].rows, selections[0].clock
    in_order = [(row.line, seconds[clock.at(row)]) for row in rows if clock.at(row) in seconds]
    for (_, before), (line, after) in itertools.pairwise(in_order):
        if after < before and 0 < in_order[0][1] != after and max(seconds.values()) < 86400:
            raise InputError(
                f"The time falls on line {line}, as a time of day does at midnight. "
                "Add a column of dates, or sort the rows if these are elapsed times."
            )
    return list(seconds.values())


def _as_dates(times: Sequence[Located], name: str) -> list[tuple[int, str]] | None:
    """The times as texts, if they are dates: 20240331 is one, and under a fitting name 202403 or 45382."""
    texts = [(line, label(time)) for line, time in times]
    if any(kind_of(time) is CellKind.DATE for _, time in times):
        return texts
    serial = all(re.fullmatch(r"[1-6]\d{4}(\.\d+)?", text) for _, text in texts)
    if serial and time_word(name) in ("date", "datetime", "datum", "fecha"):
        return [(line, str(_SPREADSHEET_EPOCH + datetime.timedelta(float(text)))) for line, text in texts]
    named = re.search(r"dat|month|ym", name, re.IGNORECASE)
    unpacked = []
    for line, text in texts:
        match = _PACKED_DATE.fullmatch(text)
        if not match or not (match[3] or named):
            return None
        unpacked.append((line, f"{match[1]}-{match[2]}-{match[3] or 1}"))
    return unpacked


def _elapsed(
    dates: Sequence[tuple[int, str]], notation: Notation, remarks: Remarks
) -> tuple[list[float], datetime.datetime]:
    moments = read_dates(dates, notation.dayfirst, remarks)
    origin = notation.origin or min(moments)
    unit = datetime.timedelta(days=DAYS_IN[notation.time_unit or "days"])
    return [(moment - origin) / unit for moment in moments], origin


def _remark_on_values(series: Mapping[str, Any], remarks: Remarks) -> None:
    for name, values in series.items():
        negative = np.unique(values[values < 0])
        if np.isnan(values).all():
            remarks.caution(f"The series {name!r} has no values.")
        elif negative.size and negative[0] in _SENTINELS and (negative.size == 1 or negative[0] <= -999):
            remarks.caution(
                f"{name!r} holds {negative[0]:g}. If that marks a gap, pass missing=[{negative[0]:g}]."
            )
