"""Turn the selected cells into times and abundances."""

import dataclasses
import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputError
from .cells import DASHES, Cell, CellKind, kind_of, label
from .dates import DAYS_IN, read_dates
from .decimals import read_numbers
from .remarks import Remarks, lines
from .selection import Selection
from .vocabulary import time_word

# Codes that loggers and old databases write in place of a missing value.
_SENTINELS = (-9, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)
_PACKED_DATE = re.compile(r"(1[6-9]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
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
    """Each series' times and values. For dates, `origin` is the moment of time 0."""

    series: dict[str, tuple[np.ndarray, np.ndarray]]
    origin: datetime.datetime | None


def convert(
    selections: Sequence[Selection], time_name: str, notation: Notation, remarks: Remarks
) -> Measurements:
    cells = {selection.name: _checked_cells(selection, remarks) for selection in selections}
    # Each distinct time, with the first line that has it.
    times = {time: line for series in reversed(cells.values()) for line, time, _ in reversed(series)}
    if not times:
        raise InputError("No row holds a time. Check time= and where=.")
    located = sorted(((line, time) for time, line in times.items()), key=lambda pair: pair[0])
    dates = _as_dates(located, time_name)
    written = [(line, value) for series in cells.values() for line, _, value in series]
    texts = (
        (line, cell) for line, cell in (written if dates else located + written) if isinstance(cell, str)
    )
    numbers = read_numbers(texts, notation.decimal, notation.separator, remarks)

    def number(cell: Cell) -> float:
        return numbers[cell] if isinstance(cell, str) else cell

    if dates:
        elapsed, origin = _elapsed(dates, notation, remarks)
    elif notation.time_unit or notation.origin:
        raise InputError("time_unit= and origin= apply to dates, but these times are plain numbers.")
    else:
        elapsed, origin = [number(time) for _, time in located], None
    time_of = {time: value for (_, time), value in zip(located, elapsed, strict=True)}
    series = {
        name: (np.array([time_of[time] for _, time, _ in rows]), np.array([number(v) for _, _, v in rows]))
        for name, rows in cells.items()
    }
    _remark_on_values({name: values for name, (_, values) in series.items()}, remarks)
    return Measurements(series, origin)


def _checked_cells(selection: Selection, remarks: Remarks) -> list[tuple[int, Cell, Cell]]:
    """The line, time and value of each observation. A missing value is NaN, and any other a number."""
    checked: list[tuple[int, Cell, Cell]] = []
    dashes = []
    for row in selection.rows:
        time, value = selection.clock.at(row), row.at(selection.column)
        kind = kind_of(value)
        if kind_of(time) not in (CellKind.NUMBER, CellKind.DATE):
            if kind is CellKind.NUMBER:
                problem = f"its time {time!r} is neither a number nor a date" if time else "it has no time"
                raise InputError(
                    f"Line {row.line} has a value for {selection.name!r}, but {problem}. "
                    f"Correct it, or pass skip=[{row.line}]."
                )
            if kind not in (CellKind.EMPTY, CellKind.MISSING):
                remarks.caution(f"Left out text under {selection.name!r} in rows that have no time.")
            continue
        if kind in (CellKind.TEXT, CellKind.DATE):
            raise InputError(
                f"On line {row.line}, {value!r:.80} under {selection.name!r} is not a finite number. Correct "
                f"it, pass missing=[{value!r:.80}] if it marks a gap, or leave the series out of columns=."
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
