"""Find the names of the columns among titles, details of an export, group names and units."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from .._core.errors import InputError
from .across import remark_on_short, turned_table
from .cells import CellKind, Row, Sheet, is_value, kind_of, label
from .limits import MAX_CELLS, SEARCHED_ROWS, require_within
from .remarks import Remarks, lines
from .table import DataTable
from .vocabulary import is_unit, time_word


def find_table(grid: Sheet, header: int | None, time: Any, remarks: Remarks) -> DataTable:
    """`header` and `time` are the user's options."""
    rows = _without_comments([row for row in grid.rows if not row.is_blank], header, remarks)
    if not any(row.values for row in rows):
        raise InputError("There are no rows of numbers." if rows else "The file is empty.")
    if time is not False and (turned := turned_table(grid, rows, header, time, remarks)) is not None:
        _remark_on_preamble(turned[1], remarks, numbered=True)
        return turned[0]
    if header is not None:
        start = next((i + 1 for i, row in enumerate(rows) if row.line == header), None)
        if start is None:
            raise InputError(f"header={header} is not the number of a line that holds names. Count from 1.")
        heading = [rows[start - 1]]
    else:
        start = _first_data_row(rows)
        heading = _heading(rows[:start])
    body = rows[start:]
    while header is not None and body and _is_text(body[0]) and _are_units(body[0]):
        heading.append(body.pop(0))
    if not body:
        raise InputError("There are no rows below the header.")
    width = max(len(row.cells) for row in (*heading, *body))
    require_within(width * len(body), 2 * MAX_CELLS, "cells, empty ones included")
    _remark_on_preamble([row for row in rows[:start] if row not in heading], remarks)
    if not heading:
        remarks.caution("No header was found, so the columns are numbered. If there is one, pass header=.")
        return DataTable([f"column {column + 1}" for column in range(width)], body)
    chosen = 0 if header is not None else _names_row(heading, remarks)
    heading = _align(heading, chosen, body, grid, remarks)
    units = {c: label(row.at(c)) for row in heading[chosen + 1 :] for c in row.filled}
    return DataTable(_names(heading[: chosen + 1], width), body, units)


def _without_comments(rows: list[Row], header: int | None, remarks: Remarks) -> list[Row]:
    """A comment is the header if nothing else can be, as numpy.savetxt writes it."""
    first = next((i for i, row in enumerate(rows) if not row.is_comment), 0)
    if header is None and first and len(rows[first].values) >= 2:
        above = rows[first - 1]
        if above.at(0) == "#" and len(above.cells) == len(rows[first].cells) and _time_columns(above):
            # Here # is no comment, but heads a column of row numbers.
            rows = [*rows[: first - 1], Row(above.line, ("", *above.cells[1:])), *rows[first:]]
        candidate = _uncommented(above)
        if _is_text(candidate) and len(candidate.filled) >= len(rows[first].filled):
            header = candidate.line if len(candidate.cells) == len(rows[first].cells) else None
    if comments := [row.line for row in rows if row.is_comment and row.line != header]:
        remarks.note(f"Skipped the comments on {lines(comments)}.")
    kept = (row for row in rows if row.line == header or not row.is_comment)
    return [_uncommented(row) if row.line == header and row.is_comment else row for row in kept]


def _uncommented(row: Row) -> Row:
    first = label(row.at(0)).lstrip("# ")
    return Row(row.line, (first, *row.cells[1:]) if first else row.cells[1:])


def _is_text(row: Row) -> bool:
    return not row.values


def _time_columns(row: Row) -> list[int]:
    return [c for c in row.filled if kind_of(row.at(c)) is CellKind.TEXT and time_word(label(row.at(c)))]


def _first_data_row(rows: list[Row]) -> int:
    """The first row of values below a name for time; failing that, below names for all its values."""
    top = rows[:SEARCHED_ROWS]
    starts = [i for i, row in enumerate(top) if i and row.values and _is_text(top[i - 1])]
    for i in starts:
        for row in _heading(top[:i]):
            if any(is_value(below.at(c)) for c in _time_columns(row) for below in top[i : i + 3]):
                return i
    for i, (row, below) in enumerate(itertools.pairwise(top), start=1):
        # Series may be named by numbers, as in "day,1,2,3".
        if len(row.values) >= 1 and any(is_value(below.at(c)) for c in _time_columns(row)):
            return i
    for i in starts:
        named = {column for row in _heading(top[:i]) for column in row.filled}
        if len(set(top[i].values) - named) <= 1 and any(len(row.values) >= 2 for row in top[i : i + 3]):
            return i
    with_two = (i for i, row in enumerate(rows) if len(row.values) >= 2)
    if (first := next(with_two, None)) is None:
        raise InputError(
            "No row holds both a time and a number. Write times as 12.5 or 2024-03-31. "
            "If the cells have run together, pass separator=."
        )
    # A first row with a gap has only its time.
    while first and rows[first - 1].values and rows[first - 1].values[0] == rows[first - 1].filled[0]:
        first -= 1
    return first


def _heading(above: Sequence[Row]) -> list[Row]:
    """Those of the rows above the data that may hold names, group names or units."""
    if above and above[-1].values:
        return [above[-1]] if _time_columns(above[-1]) else []
    text = list(itertools.takewhile(_is_text, reversed(above)))[::-1]
    heading = [row for row in text if row.filled != [0]][-3:]
    # Details of an export are set apart from the header by an empty line.
    apart = [i for i in range(1, len(heading)) if heading[i].line > heading[i - 1].line + 1]
    return heading[apart[-1] :] if apart and not _are_units(heading[apart[-1]]) else heading


def _are_units(row: Row) -> bool:
    return 2 * sum(is_unit(label(row.at(column))) for column in row.filled) > len(row.filled)


def _names_row(heading: list[Row], remarks: Remarks) -> int:
    """The lowest row, unless it only adds to a complete row of names above it."""
    chosen = len(heading) - 1
    while chosen:
        upper, lower = heading[chosen - 1], heading[chosen]
        names, others = [upper.at(c) for c in upper.filled], [lower.at(c) for c in lower.filled]
        covers = set(lower.filled) <= set(upper.filled)
        series = [name for name in names if not time_word(label(name))]
        if not (covers and len(set(series)) == len(series)):
            break
        distinct = len(set(others)) == len(others)
        if _time_columns(lower) and not _time_columns(upper) and (distinct or not _are_units(lower)):
            break
        if distinct and not _are_units(lower):
            upper_wins = bool(_time_columns(upper)) and not _time_columns(lower)
            remarks.caution(
                f"Lines {upper.line} and {lower.line} could both be the header, and line "
                f"{(upper if upper_wins else lower).line} was taken. To choose, pass header=."
            )
            if not upper_wins:
                break
        chosen -= 1
    return chosen


def _names(heading: list[Row], width: int) -> list[str]:
    """The last row's names. The row above fills its gaps, and tells equal names apart."""
    names = [label(heading[-1].at(column)) for column in range(width)]
    if len(heading) == 1:
        return names
    above = [label(heading[-2].at(column)) for column in range(width)]
    groups: Iterable[str] = itertools.accumulate(above, lambda left, name: name or left)
    kinds = {name for name in names if name and not time_word(name)}
    told_apart = []
    for name, upper, group in zip(names, above, groups, strict=True):
        if name and names.count(name) > 1 and group:
            told_apart.append(group if kinds == {name} else f"{group} {name}")
        else:
            told_apart.append(name or upper)
    return told_apart


def _align(heading: list[Row], chosen: int, body: list[Row], grid: Sheet, remarks: Remarks) -> list[Row]:
    """Make sure that each value stands under its own name."""
    if (separator := grid.separator) is None:
        return heading
    width = max(len(row.cells) for row in heading)
    data = [row for row in body if len(row.values) >= 2 or is_value(row.at(0))]
    numbered = all(len(row.cells) == width + 1 and row.at(0) == str(i) for i, row in enumerate(data, start=1))
    if data and numbered and separator != "," and any(is_value(row.at(width)) for row in data):
        remarks.caution("The rows have one cell more than the header. The first was taken for a row number.")
        return [dataclasses.replace(row, cells=("", *row.cells)) for row in heading]
    for row in data:
        if len(row.cells) > width and is_value(row.at(width)):
            hint = " A number with a comma in it needs quotes." * (separator == ",")
            raise InputError(
                f"Line {row.line} has {len(row.cells)} cells, but the header on line {heading[chosen].line} "
                f"has {width}.{hint} Correct the line, or pass header= or skip=."
            )
    last = max(heading[chosen].filled, default=0)
    remark_on_short([row for row in data if len(row.cells) <= last], grid, remarks)
    return heading


def _remark_on_preamble(rows: Sequence[Row], remarks: Remarks, numbered: bool = False) -> None:
    """If the columns may be `numbered`, as R saves them, a row of 1, 2, 3 is no loss."""

    def counts(row: Row) -> bool:
        return numbered and [label(row.at(c)) for c in row.filled] in (
            [str(first + i) for i in range(len(row.filled))] for first in (0, 1)
        )

    numeric = [row.line for row in rows if (len(row.values) >= 2 or is_value(row.at(0))) and not counts(row)]
    if numeric:
        remarks.caution(f"Left out the numbers on {lines(numeric)}, above the table. If wrong, pass header=.")
    if rows:
        remarks.note(f"Skipped the title or details on {lines(row.line for row in rows)}.")
