"""Pick each series' cells out of a wide or a long table."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

from .._core.errors import InputError, unknown_name
from .body import sort_columns
from .cells import CellKind, Row, label
from .clocks import Clock, Clocks
from .groups import grouping_columns, remark_on_pooling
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
    by: Sequence[int],
    species: Any,
    value: Any,
    columns: Any,
    remarks: Remarks,
) -> list[Selection]:
    """The series of a table. `filters` and `by` are columns, and the rest are the user's options."""
    timing = {column for clock in clocks.values() for column in (*clock.columns, *clock.echoes)}
    taken = {*timing, *filters, *by}
    if table.lengthened:
        column = _row_names(table, taken) if species is None else table.find(species)
        return _long(table, clocks[None], taken, by, column, len(table.names) - 1, columns, remarks)
    if species is None and (columns is None or value is not None):
        species = _species_column(table, timing)
    if species is not None:
        if None not in clocks:
            raise InputError("A long table has one time for each row. Name its column with time=.")
        names = table.find(species)
        column = _value_column(table, {*taken, names}, remarks) if value is None else table.find(value)
        return _long(table, clocks[None], taken, by, names, column, columns, remarks)
    if value is not None:
        raise InputError("value= goes with species=, the column that says what was counted. Or use columns=.")
    if columns is not None:
        chosen = list(dict.fromkeys(map(table.find, as_list(columns))))
    else:
        chosen = _all_series(table, clocks, taken, by, remarks)
    if None in clocks and (not by or len(set(_keys(table, clocks[None], by))) < len(table.rows)):
        others = [c for c, name in enumerate(table.names) if c not in taken and not names_notes(name)]
        others = [c for c in others if columns is None or c not in chosen]
        remark_on_pooling(table, _keys(table, clocks[None], by), others, remarks)
    titles = [table.title(column) for column in chosen]
    for column, name in zip(chosen, titles, strict=True):
        if titles.count(name) > 1:
            raise InputError(
                f"Several columns are named {name!r}. Rename them, or pick by number in columns=."
            )
        if column not in clocks and None not in clocks:
            raise InputError(
                f"The series {name!r} has no time column. Give it one in time={{series: column}}."
            )
    return [Selection(table.title(c), table.rows, c, clocks.get(c) or clocks[None]) for c in chosen]


def _keys(table: DataTable, clock: Clock, by: Sequence[int]) -> list[object]:
    """For each row, its time and its experiment."""
    return [(clock.at(row), *map(row.at, by)) for row in table.rows]


def _row_names(table: DataTable, taken: Collection[int]) -> int:
    """The column that names the series, in a table whose times ran across the page."""
    texts = [c for c in range(len(table.names) - 2) if table.kinds(c)[CellKind.TEXT]]
    open_texts = [c for c in texts if c not in taken] or texts
    varied = [c for c in open_texts if len({row.at(c) for row in table.rows}) > 1]
    for likely in ([c for c in texts if names_species(table.names[c])], varied, open_texts):
        if len(likely) == 1:
            return likely[0]
    raise InputError(
        f"Any of {listing(map(table.title, varied or open_texts))} could name the series. "
        "Choose one with species=."
    )


def _species_column(table: DataTable, timing: Collection[int]) -> str | None:
    for column, name in enumerate(table.names):
        if column not in timing and names_species(name):
            kinds = table.kinds(column)
            if kinds[CellKind.TEXT] > kinds[CellKind.NUMBER]:
                return name
    return None


def _all_series(
    table: DataTable, clocks: Clocks, taken: set[int], by: Sequence[int], remarks: Remarks
) -> list[int]:
    if None not in clocks:
        own = [column for column in clocks if column is not None]
        if others := [name for c, name in enumerate(table.names) if name and c not in {*taken, *own}]:
            remarks.caution(f"Left out {listing(others)}, with no time column. To confirm, pass columns=.")
        return own
    found = sort_columns(table, taken, remarks)
    candidates = [c for c in found.labels if table.names[c] and not names_notes(table.names[c])]
    if groups := grouping_columns(table.rows, _keys(table, clocks[None], by), candidates):
        name, cells = table.title(groups[0]), [label(row.at(groups[0])) for row in table.rows]
        raise InputError(
            f"Times repeat for each {name!r} ({listing(cells, 4)}). If these are species, pass "
            f"species={name!r}. To read one of them, pass where={{{name!r}: {cells[0]!r}}}. "
            f"To keep them apart as experiments, pass by={name!r}."
        )
    if found.labels:
        examples = (next(row.at(c) for row in table.rows if row.at(c) != "") for c in found.labels)
        text = f"{listing(map(table.title, found.labels))} (with cells such as {listing(examples, 3)})"
        if not found.series:
            raise InputError(f"There is no column of numbers beside the time, only {text}.")
        remarks.caution(f"Left out {text} as text. To confirm, name the series in columns=.")
    return found.series


def _long(
    table: DataTable,
    clock: Clock,
    taken: set[int],
    by: Sequence[int],
    species: int,
    column: int,
    wanted: Any,
    remarks: Remarks,
) -> list[Selection]:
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
    keys = _keys(dataclasses.replace(table, rows=rows), clock, [species, *by])
    if pooled := grouping_columns(rows, keys, others):
        remarks.caution(
            f"Rows that differ in {listing(map(table.title, pooled))} were kept as repeats at the same "
            "time. To read one group, pass where=; to keep them apart, pass by=."
        )
    elif table.lengthened and len(set(keys)) < len(keys):
        remarks.caution("Rows with the same name, or columns with the same time, were kept as repeats.")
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
