"""Tables whose times run across the page, with a row for each series."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from .._core.errors import InputError
from .cells import Cell, CellKind, Row, Sheet, clean, is_value, kind_of, label, rough_number
from .limits import MAX_CELLS, SEARCHED_ROWS, require_within
from .remarks import Remarks, lines, listing
from .table import DataTable, as_list
from .vocabulary import is_summary, names_species, time_word, words

# "Day 7", "X1990" (as R writes 1990), "12 h"
_STAMP = re.compile(r"(?P<before>[^\W\d_]*)[ _.]?(?P<number>-?\d+(?:\.\d+)?) ?(?P<after>[^\W\d_]*)")
_SHORT_UNITS = frozenset({"d", "h", "min", "s", "w", "wk", "t", "x", "y"})
_YEARS = range(1600, 2200)


def turned_table(
    grid: Sheet, rows: list[Row], header: int | None, time: Any, remarks: Remarks
) -> tuple[DataTable, list[Row]] | None:
    """The table with its times down the rows, and the rows above it; or None if they run down already."""
    wanted = [clean(str(name)).casefold() for name in as_list(time) if time is not None]
    for start, row in enumerate(rows[:SEARCHED_ROWS]):
        if header not in (None, row.line):
            continue
        if _is_row_of_times(rows, start, wanted):
            _check_lengths(grid, row, rows[start + 1 :], remarks)
            return _transposed(grid, rows, start, remarks)
        if _heads_times(row, rows[start + 1 : start + 4], wanted):
            return None
    for start, row in enumerate(rows[:SEARCHED_ROWS]):
        if header in (None, row.line) and (times := _times_across(rows, start, header is not None)):
            names = [label(cell).casefold() for cell in row.cells]
            if any(name in names or name.isdigit() for name in wanted):
                return None
            _check_lengths(grid, row, rows[start + 1 :], remarks)
            return _lengthened(rows[start:], times, header is not None, remarks), rows[:start]
    return None


def _check_lengths(grid: Sheet, top: Row, below: Sequence[Row], remarks: Remarks) -> None:
    if grid.separator is not None:
        remark_on_short(
            [row for row in below if row.values and len(row.cells) <= top.filled[-1]], grid, remarks
        )


def remark_on_short(rows: Sequence[Row], grid: Sheet, remarks: Remarks) -> None:
    """Warn of rows that end before the header does, or refuse them if their gaps could be anywhere."""
    if rows and grid.separator == " ":
        raise InputError(
            f"There are fewer cells than names on {lines(row.line for row in rows)}, and spaces do not show "
            "which is missing. Write NA in each gap, and quote any name that has a space."
        )
    if rows:
        remarks.caution(
            f"There are fewer cells than names on {lines(row.line for row in rows)}. "
            "The last were taken as missing."
        )


def _names_time(cell: Cell, wanted: Sequence[str]) -> bool:
    """Names such as T1 and Day 7 are those of one treatment or one time, not of all the times."""
    if kind_of(cell) is not CellKind.TEXT:
        return False
    name = label(cell)
    plain = not _STAMP.fullmatch(name) and (word := time_word(name)) and (word != "t" or name[0] == "t")
    return name.casefold() in wanted or bool(plain)


def _heads_times(row: Row, below: Sequence[Row], wanted: Sequence[str]) -> bool:
    """Whether the row is an ordinary header, with times below one of its names."""
    named = [c for c in row.filled if _names_time(row.at(c), wanted)]
    return len(row.filled) > 1 and any(is_value(other.at(c)) for c in named for other in below)


def _is_row_of_times(rows: list[Row], start: int, wanted: Sequence[str]) -> bool:
    top, first = rows[start], rows[start].filled[0]
    if not (_names_time(top.at(first), wanted) and len(top.values) >= 2):
        return False
    others = [c for c in top.filled[1:] if not is_value(top.at(c))]
    if others and (others[0] < top.values[-1] or not all(is_summary(label(top.at(c))) for c in others)):
        return False
    below = rows[start + 1 :]
    labelled = all(kind_of(row.at(first)) is CellKind.TEXT for row in below)
    # A header among them would belong to an ordinary table, below details of an export.
    headed = any(_heads_times(row, below[i + 1 : i + 4], wanted) for i, row in enumerate(below[:20]))
    return labelled and not headed and any(row.values for row in below)


def _transposed(grid: Sheet, rows: list[Row], start: int, remarks: Remarks) -> tuple[DataTable, list[Row]]:
    """Each row becomes a column: the times, the series below them, and what describes the samples above."""
    top, first = rows[start], rows[start].filled[0]
    ignored = {first, *(c for c in top.filled if not is_value(top.at(c)))}

    def describes_samples(pair: tuple[Row, Row]) -> bool:
        row, below = pair
        belongs = row.line + 1 == below.line or row.filled == top.filled
        return belongs and row.filled[0] >= first and len(set(row.filled) - {first}) > 0

    touching = itertools.takewhile(describes_samples, list(itertools.pairwise(rows[: start + 1]))[::-1])
    above = [grid.unmerged(row) for row, _ in touching][::-1]
    named = [row for row in above if kind_of(row.at(first)) is CellKind.TEXT]
    if text := [row for row in rows[start + 1 :] if len(row.filled) == 1]:
        remarks.caution(
            f"Left out {lines(row.line for row in text)}, with no values. To confirm, pass skip=."
        )
    series = [row for row in rows[start + 1 :] if len(row.filled) > 1]
    if totals := [name for row in series if is_summary(name := label(row.at(first))) and len(name) > 1]:
        remarks.caution(
            f"Read {listing(totals)} as a series, though it may sum up the others. If so, pass skip=."
        )
    if len(ignored) > 1:
        remarks.caution(f"Left out {listing(top.at(c) for c in sorted(ignored - {first}))}, with no time.")
    remarks.note("The series run along rows, so columns are counted as lines.")
    parts = [grid.unmerged(top), *series, *named]
    columns = sorted({column for row in (top, *series) for column in row.filled} - ignored)
    require_within(len(parts) * len(columns), MAX_CELLS, "cells")
    turned = [Row(column + 1, tuple(row.at(column) for row in parts)) for column in columns]
    table = DataTable([label(row.at(first)) for row in parts], turned)
    return table, [row for row in rows[:start] if row.line not in {each.line for each in named}]


def _times_across(rows: list[Row], start: int, confirmed: bool) -> dict[int, Cell]:
    """The times in a header such as "taxon, 0, 2, 5" or "species, Day 0, Day 7", by column."""
    row, below = rows[start], rows[start + 1 : start + 21]
    times: dict[int, Cell] = {c: row.at(c) for c in row.values} or _stamps(row)
    if len(times) < 2 or not below or not min(times):
        return {}
    labels, cells = range(min(times)), list(times.values())
    if any(c not in times for c in row.filled if min(times) < c < max(times)):
        return {}
    if all(kind_of(cell) is CellKind.NUMBER for cell in cells):
        numbers = [rough_number(cell) for cell in cells]
        if not confirmed and numbers not in (sorted(numbers), sorted(numbers, reverse=True)):
            return {}
    # Rows of names above or below would make this a row of an ordinary table.
    names_above = start and len({rows[start - 1].at(c) for c in times} - {""}) > 1
    names_below = sum(kind_of(below[0].at(c)) is CellKind.TEXT for c in times) > len(times) / 2
    if names_below or (names_above and not confirmed and rows[start - 1].line + 1 == row.line):
        return {}
    data = [other for other in below if any(is_value(other.at(c)) for c in times)]
    named = all(any(kind_of(other.at(c)) is CellKind.TEXT for c in labels) for other in data)
    recurs = any(other.cells[: min(times)] == row.cells[: min(times)] for other in data)
    return times if data and named and not recurs and not any(r.values[2:] for r in rows[:start][-1:]) else {}


def _stamps(row: Row) -> dict[int, Cell]:
    found = {c: match for c in row.filled if (match := _STAMP.fullmatch(label(row.at(c))))}
    affixes = {(match["before"] + match["after"]).casefold() for match in found.values()}
    if len(affixes) != 1 or not ((affix := affixes.pop()) in _SHORT_UNITS or time_word(affix)):
        return {}
    times: dict[int, Cell] = {c: float(match["number"]) for c, match in found.items()}
    # x1, x2 and y1, y2 are the usual names of series.
    return {} if affix in ("x", "y") and not all(time in _YEARS for time in times.values()) else times


def _lengthened(rows: list[Row], times: dict[int, Cell], confirmed: bool, remarks: Remarks) -> DataTable:
    """A long table: the columns that describe a row, then a time, then the value."""
    top, labels = rows[0], [c for c in range(len(rows[0].cells)) if c not in times]
    labels = [c for c in labels if c < min(times) or top.at(c) != ""]
    body: list[Row] = []
    left_out: list[Row] = []
    for row in rows[1:]:
        if stray := [c for c in row.values if c not in times and c not in labels]:
            raise InputError(
                f"Line {row.line} has a number in column {stray[0] + 1}, which has no time on line "
                f"{top.line}. Correct the line, or pass skip=."
            )
        name = label(row.at(row.filled[0]))
        is_total = is_summary(name) and len(name) > 1
        (left_out if is_total or all(row.at(c) == "" for c in times) else body).append(row)
    if left_out:
        remarks.caution(
            f"Left out {lines(row.line for row in left_out)} "
            f"({listing((label(row.at(row.filled[0])) for row in left_out), 3)}). To confirm, pass skip=."
        )
    require_within(len(body) * len(times) * len(labels), 20 * MAX_CELLS, "cells once each time has its row")
    names = [label(top.at(c)) for c in labels]
    time_name, plain = _time_name(top, times, names)
    if plain or confirmed:
        remarks.note(f"The times run along line {top.line}.")
    else:
        remarks.caution(
            f"Took {listing((top.at(c) for c in times), 3)} on line {top.line} for the times. "
            f"To confirm, pass header={top.line}."
        )
    long = [
        Row(row.line, (*(row.at(c) for c in labels), time, row.at(column)))
        for row in body
        for column, time in times.items()
    ]
    return DataTable([*names, time_name, "value"], long, lengthened=True)


def _time_name(top: Row, times: dict[int, Cell], names: list[str]) -> tuple[str, bool]:
    """What to call the times, and whether they are plainly times and not the numbers of samples."""
    cells = list(times.values())
    if any(kind_of(cell) is not CellKind.NUMBER for cell in cells):
        return "time", True
    if all(rough_number(cell) in _YEARS for cell in cells):
        return "year", True
    if not top.values:
        word = words(label(top.at(min(times))))[0]
        return word if time_word(word) else f"time ({word})", word not in ("t", "s", "w")
    return "time", rough_number(cells[0]) == 0 and any(map(names_species, names))
