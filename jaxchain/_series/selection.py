"""Pick each series' cells out of a wide or a long table."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

from .._core.errors import InputError, unknown_name
from .body import grouping_columns, sort_columns
from .cells import CellKind, Row, label
from .clocks import Clock, Clocks
from .remarks import Remarks, listing
from .table import DataTable, as_list, matches
from .vocabulary import names_notes, names_species, names_values


@dataclasses.dataclass(frozen=True)
class Selection:
    """Where one series stands in the table."""

    name: str
    rows: Sequence[Row]
    column: int
    clock: Clock


def select(
    table: DataTable,
    clocks: Clocks,
    filters: Collection[int],
    species: Any,
    value: Any,
    columns: Any,
    remarks: Remarks,
) -> list[Selection]:
    """The series of a table. `filters` are the columns of `where`, and the rest are the user's options."""
    timing = {column for clock in clocks.values() for column in clock.columns}
    if species is None and (columns is None or value is not None):
        species = _species_column(table, timing)
    if species is not None:
        if None not in clocks:
            raise InputError("A long table has one time for each row. Name its column with time=.")
        return _long(table, clocks[None], {*timing, *filters}, table.find(species), value, columns, remarks)
    if value is not None:
        raise InputError("value= goes with species=, the column that says what was counted. Or use columns=.")
    if columns is not None:
        chosen = list(dict.fromkeys(map(table.find, as_list(columns))))
    else:
        chosen = _all_series(table, clocks, {*timing, *filters}, remarks)
    names = [table.title(column) for column in chosen]
    for column, name in zip(chosen, names, strict=True):
        if names.count(name) > 1:
            raise InputError(
                f"Several columns are named {name!r}. Rename them, or pick by number in columns=."
            )
        if column not in clocks and None not in clocks:
            raise InputError(
                f"The series {name!r} has no time column. Give it one in time={{series: column}}."
            )
    return [Selection(table.title(c), table.rows, c, clocks.get(c) or clocks[None]) for c in chosen]


def _species_column(table: DataTable, timing: Collection[int]) -> str | None:
    for column, name in enumerate(table.names):
        if column not in timing and names_species(name):
            kinds = table.kinds(column)
            if kinds[CellKind.TEXT] > kinds[CellKind.NUMBER]:
                return name
    return None


def _all_series(table: DataTable, clocks: Clocks, taken: set[int], remarks: Remarks) -> list[int]:
    if None not in clocks:
        own = [column for column in clocks if column is not None]
        if others := [name for c, name in enumerate(table.names) if name and c not in {*taken, *own}]:
            remarks.caution(f"Left out {listing(others)}, with no time column. To confirm, pass columns=.")
        return own
    found = sort_columns(table, taken, remarks)
    candidates = [c for c in found.labels if table.names[c] and not names_notes(table.names[c])]
    if groups := grouping_columns(table.rows, [clocks[None].at(row) for row in table.rows], candidates):
        name, cells = table.title(groups[0]), [label(row.at(groups[0])) for row in table.rows]
        raise InputError(
            f"Times repeat for each {name!r} ({listing(cells, 4)}). If these are species, pass "
            f"species={name!r}. To read one of them, pass where={{{name!r}: {cells[0]!r}}}. "
            "To pool them, name the series in columns=."
        )
    if found.labels:
        examples = (next(row.at(c) for row in table.rows if row.at(c) != "") for c in found.labels)
        text = f"{listing(map(table.title, found.labels))} (with cells such as {listing(examples, 3)})"
        if not found.series:
            raise InputError(f"There is no column of numbers beside the time, only {text}.")
        remarks.caution(f"Left out {text} as text. To confirm, name the series in columns=.")
    return found.series


def _long(
    table: DataTable, clock: Clock, taken: set[int], species: int, value: Any, wanted: Any, remarks: Remarks
) -> list[Selection]:
    column = _value_column(table, {*taken, species}, remarks) if value is None else table.find(value)
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        if row.at(species) != "":
            groups.setdefault(label(row.at(species)), []).append(row)
        elif row.at(column) != "":
            raise InputError(f"Line {row.line} has a value but no {table.title(species)!r}. Fill it in.")
    if wanted is not None:
        for name in as_list(wanted):
            if not any(matches(present, name) for present in groups):
                raise unknown_name("species", name, groups)
        groups = {key: rows for name in as_list(wanted) for key, rows in groups.items() if matches(key, name)}
    if len({name.casefold() for name in groups}) < len(groups):
        remarks.caution(
            f"Some of the species {listing(groups)} differ only in letter case, and were kept apart."
        )
    rows = [row for group in groups.values() for row in group]
    others = [c for c, name in enumerate(table.names) if name and c not in {*taken, species, column}]
    if pooled := grouping_columns(rows, [(clock.at(row), row.at(species)) for row in rows], others):
        remarks.caution(
            f"Rows that differ in {listing(map(table.title, pooled))} were kept as repeats at the same "
            "time. To read one group, pass where=."
        )
    return [Selection(name, group, column, clock) for name, group in groups.items()]


def _value_column(table: DataTable, taken: set[int], remarks: Remarks) -> int:
    numeric = sort_columns(table, taken, remarks).series
    likely = numeric if len(numeric) == 1 else [c for c in numeric if names_values(table.names[c])]
    if len(likely) != 1:
        choices = listing(map(table.title, numeric) if numeric else filter(None, table.names))
        raise InputError(f"This long table's values could be any of {choices}. Choose one with value=.")
    if others := [table.title(column) for column in numeric if column != likely[0]]:
        remarks.caution(
            f"Read {table.title(likely[0])!r}, and left out {listing(others)}. To confirm, pass value=."
        )
    return likely[0]
