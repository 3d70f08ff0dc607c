"""Find the column, or the columns, that give each series its time."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .._core.errors import InputError
from .cells import Cell, CellKind, Row, is_value, kind_of, label, rough_number
from .dates import DAYS_IN, is_clock, read_dates
from .remarks import Remarks, listing
from .table import DataTable, as_list
from .vocabulary import is_plain_time, names_group, names_temperature, time_word, words

_DATE_PARTS = (
    ("y|yy|yyyy|yr|year", range(1600, 2200)),
    ("m|mm|mo|mon|mth|month", range(1, 13)),
    ("d|dd|dy|day", range(1, 32)),
)
_SAME_TIME = 0.011  # of a unit, since a count may be rounded to two decimals


@dataclasses.dataclass(frozen=True)
class Clock:
    """One column of times; or a date and a time of day; or a year, a month and perhaps a day.

    Its `echoes` are other columns that tell the same time.
    """

    columns: tuple[int, ...]
    echoes: tuple[int, ...] = ()

    def at(self, row: Row) -> Cell:
        if len(self.columns) == 1:
            return row.at(self.columns[0])
        parts = [label(row.at(column)) for column in self.columns]
        if kind_of(parts[0]) is CellKind.DATE:
            return " ".join(parts).strip()
        return "-".join(re.sub(r"[.,]0{1,2}$", "", part) for part in parts) if any(parts) else ""


# The clock of each series that has its own. Under None stands the clock of all the others.
Clocks = dict[int | None, Clock]


def find_clocks(
    table: DataTable, time: Any, taken: Collection[int], remarks: Remarks, *, prefer_dates: bool = False
) -> Clocks:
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
    if combined := _combined(sample, named, dated) or _lettered(sample, valued, named, dated, remarks):
        return {None: combined}
    # T may be a temperature and t1 a treatment, so they count only in a time's usual place.
    doubtful = [c for c in valued if named.get(c) == "t" and not re.match(r"t\b", table.names[c])]
    found = [c for c in valued if (c in named and c not in doubtful) or c in dated]
    found = found or [c for c in kinds if c in named and kinds[c][CellKind.ELAPSED] > kinds[c][CellKind.TEXT]]
    found = found or (doubtful if doubtful[:1] == valued[:1] else [])
    if len(found) == 2 and (agreed := _same_clock(table, found, dated, prefer_dates, remarks)):
        return {None: agreed}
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
    if not found:
        return {None: Clock((_unnamed_time(sample, valued, named, remarks),))}
    (column,), name = found, table.title(found[0])
    unusual = not is_plain_time(name) and kinds[column][CellKind.NUMBER] and not _rises(sample, column)
    if column in doubtful and name != "T" and not _rises(sample, column):
        raise InputError(f"{name!r} may be the time, but it does not rise. Name the time with time=.")
    if column in doubtful or unusual:
        remarks.caution(f"Took {name!r} for the time. To confirm or change it, pass time=.")
    return {None: Clock((column,))}


def _rises(table: DataTable, column: int) -> bool:
    """Whether the numbers rise, but for fresh starts at the first of them, as in a new experiment."""
    numbers = [rough_number(row.at(column)) for row in table.rows if is_value(row.at(column))]
    return len(set(numbers)) >= min(2, len(numbers)) and all(
        b >= a or b == numbers[0] == min(numbers) for a, b in itertools.pairwise(numbers)
    )


def _lettered(
    table: DataTable, valued: list[int], named: Mapping[int, str], dated: list[int], remarks: Remarks
) -> Clock | None:
    """Columns such as Y, M and D, if they hold years, months and days and nothing else tells the time."""
    columns = []
    for pattern, allowed in _DATE_PARTS:
        fitting = [c for c in valued if re.fullmatch(pattern, table.names[c], re.IGNORECASE)]
        cells = [row.at(c) for c in fitting for row in table.rows if is_value(row.at(c))]
        if len(fitting) != 1 or not all(rough_number(cell) in allowed for cell in cells):
            return None
        columns += fitting
    if dated or any(word != "t" or table.names[c] == "t" for c, word in named.items() if c not in columns):
        return None
    remarks.note(f"Took {listing(map(table.title, columns))} for the year, the month and the day.")
    return Clock(tuple(columns))


def _same_clock(
    table: DataTable, found: list[int], dated: list[int], prefer_dates: bool, remarks: Remarks
) -> Clock | None:
    """The clock of a date and a count of days, weeks or hours, if the two agree in every row."""
    if len(dated) != 1:
        return None
    date, count = dated[0], next(c for c in found if c not in dated)
    rows = [row for row in table.rows if is_value(row.at(date)) or is_value(row.at(count))]
    if len({row.at(date) for row in rows}) < 2 or any(
        kind_of(r.at(count)) is not CellKind.NUMBER for r in rows
    ):
        return None
    for dayfirst, days in itertools.product((True, False), DAYS_IN.values()):
        try:
            moments = read_dates([(row.line, label(row.at(date))) for row in rows], dayfirst, Remarks())
        except InputError:
            continue
        offsets = [
            (moment - moments[0]) / datetime.timedelta(days) - rough_number(row.at(count))
            for row, moment in zip(rows, moments, strict=True)
        ]
        if max(offsets) - min(offsets) < _SAME_TIME:
            used, other = (date, count) if prefer_dates else (count, date)
            remarks.note(f"Took {table.title(used)!r} for the time; {table.title(other)!r} agrees with it.")
            return Clock((used,), (other,))
    return None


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
    valued = [c for c in valued if not (names_group(table.names[c]) or names_temperature(table.names[c]))]
    if valued and _rises(table, valued[0]):
        remarks.caution(f"Took {table.title(valued[0])!r} for the time. To confirm or change it, pass time=.")
        return valued[0]
    raise InputError(f"None of {listing(filter(None, table.names))} is plainly the time. Name it with time=.")
