"""Find the column, or the columns, that give each series its time."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .._core.errors import InputError
from .cells import Cell, CellKind, Row, is_value, kind_of, label
from .dates import is_clock
from .decimals import readings
from .remarks import Remarks, listing
from .table import DataTable, as_list
from .vocabulary import time_word, words


@dataclasses.dataclass(frozen=True)
class Clock:
    """One column of times; or a date and a time of day; or a year, a month and perhaps a day."""

    columns: tuple[int, ...]

    def at(self, row: Row) -> Cell:
        if len(self.columns) == 1:
            return row.at(self.columns[0])
        parts = [label(row.at(column)) for column in self.columns]
        if kind_of(parts[0]) is CellKind.DATE:
            return " ".join(parts).strip()
        return "-".join(parts) if any(parts) else ""


# The clock of each series that has its own. Under None stands the clock of all the others.
Clocks = dict[int | None, Clock]


def find_clocks(table: DataTable, time: Any, taken: Collection[int], remarks: Remarks) -> Clocks:
    """The clocks that `time` names, or those that the table shows. Columns in `taken` have other roles."""
    if isinstance(time, Mapping) and time:
        return {table.find(series): _named(table, clock) for series, clock in time.items()}
    if time is not None:
        return {None: _named(table, time)}
    sample = dataclasses.replace(table, rows=table.rows[:500])
    kinds = {c: sample.kinds(c) for c in range(len(table.names)) if c not in taken}
    valued = [
        c
        for c, count in kinds.items()
        if count[CellKind.NUMBER] + count[CellKind.DATE] >= count[CellKind.TEXT]
    ]
    valued = [c for c in valued if kinds[c][CellKind.NUMBER] or kinds[c][CellKind.DATE]]
    named = {c: word for c in kinds if (word := time_word(table.names[c]))}
    dated = [c for c in valued if kinds[c][CellKind.DATE] > kinds[c][CellKind.NUMBER]]
    if combined := _combined(sample, named, dated):
        return {None: combined}
    # T may be a temperature and t1 a treatment, so they count only in a time's usual place.
    doubtful = [c for c in valued if named.get(c) == "t" and not re.match(r"t\b", table.names[c])]
    found = [c for c in valued if (c in named and c not in doubtful) or c in dated]
    found = found or (doubtful if doubtful[:1] == valued[:1] else [])
    if len(found) > 1:
        series = [c for c in valued if c not in found and table.names[c]]
        if len({named.get(c) for c in found}) == 1 and (paired := _paired(table, found, series, remarks)):
            pairs = (f"{table.title(c or 0)} by column {clock.columns[0] + 1}" for c, clock in paired.items())
            remarks.note(f"Timed {', '.join(pairs)}.")
            return paired
        raise InputError(
            f"Any of {listing(map(table.title, found))} could be the time. Choose one with time=, "
            "or give each series its own with time={series: column}."
        )
    return {None: Clock((found[0] if found else _unnamed_time(sample, valued, named, remarks),))}


def _named(table: DataTable, wanted: Any) -> Clock:
    columns = tuple(map(table.find, as_list(wanted)))
    if not 1 <= len(columns) <= 3:
        raise InputError("time= takes one column; a date and a time of day; or a year, a month and a day.")
    by_word = {time_word(table.names[column]): column for column in columns}
    if len(columns) == 2 and "year" in by_word and by_word.keys() & {"day", "doy", "week"}:
        raise InputError("A year and a day or week make no date here. Add a column of dates or elapsed time.")
    parts = ("year", "month", "day")[: len(columns)]
    return Clock(tuple(by_word[part] for part in parts) if set(parts) == set(by_word) else columns)


def _combined(table: DataTable, named: Mapping[int, str], dated: list[int]) -> Clock | None:
    if len(dated) == 1:
        of_day = [c for c in named if any(is_clock(label(row.at(c))) for row in table.rows)]
        return Clock((dated[0], of_day[0])) if len(of_day) == 1 else None
    by_word = {word: c for c, word in named.items() if word != "t" and len(words(table.names[c])) == 1}
    for parts in (("year", "month", "day"), ("year", "month")):
        if set(parts) == set(by_word) and not dated:
            return Clock(tuple(by_word[part] for part in parts))
    return None


def _paired(table: DataTable, times: list[int], series: list[int], remarks: Remarks) -> Clocks | None:
    """Match series to time columns by name, as "hare" to "hare_year", or else by their order."""

    def tokens(column: int) -> set[str]:
        return set(re.findall(r"[^\W_]+", table.names[column].casefold()))

    telling = {t: tokens(t) - set.intersection(*map(tokens, times)) for t in times}
    by_name = {s: [t for t in times if telling[t] & tokens(s)] for s in series}
    if all(len(own) == 1 for own in by_name.values()) and {t for (t,) in by_name.values()} == set(times):
        return {s: Clock((t,)) for s, (t,) in by_name.items()}
    order = sorted([*times, *series])
    order = order if order[0] in times else order[::-1]
    adjacent = any(a in times and b in times for a, b in itertools.pairwise(order))
    if order[0] not in times or order[-1] in times or adjacent:
        return None
    if len({tuple(words(table.names[t])) for t in times}) > 1:
        remarks.caution(
            f"Took each of {listing(map(table.title, times))} for the time of the series beside it. "
            "To confirm or change that, pass time=."
        )
    owners: Iterable[int] = itertools.accumulate(order, lambda time, c: c if c in times else time)
    return {c: Clock((t,)) for c, t in sorted(zip(order, owners, strict=True)) if c != t}


def _unnamed_time(table: DataTable, valued: list[int], named: Mapping[int, str], remarks: Remarks) -> int:
    """The first column of numbers, if they rise."""
    for column in (column for column, word in named.items() if word != "t"):
        example = next((row for row in table.rows if kind_of(row.at(column)) is CellKind.TEXT), None)
        if example is not None:
            raise InputError(
                f"On line {example.line}, the time {example.at(column)!r} is neither a number nor a date. "
                "Write times as 12.5 or 2024-03-31, or name another column with time=."
            )
    if valued:
        cells = [row.at(valued[0]) for row in table.rows if is_value(row.at(valued[0]))]
        numbers = [next(filter(None, readings(c)), 0.0) if isinstance(c, str) else c for c in cells]
        if numbers == sorted(numbers):
            remarks.caution(
                f"Took {table.title(valued[0])!r} for the time. To confirm or change it, pass time=."
            )
            return valued[0]
    raise InputError(f"None of {listing(filter(None, table.names))} is plainly the time. Name it with time=.")
