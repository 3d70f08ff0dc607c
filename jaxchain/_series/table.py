"""A table with named columns."""

import collections
import dataclasses
import itertools
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .._core.errors import InputError, unknown_name
from .cells import Cell, CellKind, Row, clean, kind_of, label
from .decimals import readings
from .remarks import Remarks, lines, listing


@dataclasses.dataclass(frozen=True)
class DataTable:
    """The rows below a header. `names` has an entry for every column, empty where it has no name.

    A table is `lengthened` if its times ran across the page. It then ends with the time and the value.
    """

    names: list[str]
    rows: list[Row]
    units: Mapping[int, str] = dataclasses.field(default_factory=dict)
    lengthened: bool = False

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def kinds(self, column: int) -> collections.Counter[CellKind]:
        """How many cells of each kind the column holds."""
        return collections.Counter(kind_of(row.at(column)) for row in self.rows)

    def find(self, wanted: Any) -> int:
        """The column with this name, whatever its letter case, or at this position counted from 1."""
        if isinstance(wanted, numbers.Integral) and str(wanted) not in self.names:
            if not 1 <= int(wanted) <= len(self.names):
                raise InputError(f"There is no column {wanted}. They count from 1 to {len(self.names)}.")
            return int(wanted) - 1
        name = clean(str(wanted))
        titles = [self.title(column) for column in range(len(self.names))]
        found = [i for i, title in enumerate(titles) if title == name]
        found = found or [i for i, title in enumerate(titles) if title.casefold() == name.casefold()]
        if not found:
            raise unknown_name("column", wanted, filter(None, self.names))
        if len(found) > 1:
            raise InputError(
                f"Columns {listing(i + 1 for i in found)} are all named {name!r}. Give a number."
            )
        return found[0]

    def filled_down(self, columns: Collection[int], remarks: Remarks) -> "DataTable":
        """The table with each label repeated that stands once for a block of rows, as merged cells do."""
        rows = list(self.rows)
        for column in columns:
            data = [i for i, row in enumerate(rows) if len(row.values) >= 2]
            cells = [rows[i].at(column) for i in data]
            if "" not in cells:
                continue
            gaps = lines(rows[i].line for i, cell in zip(data, cells, strict=True) if cell == "")
            if cells[0] == "" or any(a == b != "" for a, b in itertools.pairwise(cells)):
                remarks.caution(f"There is no {self.title(column)!r} on {gaps}.")
                continue
            remarks.caution(f"Took the empty {self.title(column)!r} on {gaps} to repeat the one before.")
            for before, i in itertools.pairwise(data):
                if rows[i].at(column) == "":
                    rows[i] = rows[i].with_cell(column, rows[before].at(column))
        return dataclasses.replace(self, rows=rows)

    def where(self, conditions: Mapping[Any, Any]) -> "DataTable":
        """The rows in which each of these columns holds the value, or one of the values, asked for."""
        rows = self.rows
        for name, wanted in conditions.items():
            column = self.find(name)
            present = dict.fromkeys(row.at(column) for row in rows)
            accepted: set[Cell] = set()
            for value in as_list(wanted):
                matching = {cell for cell in present if matches(cell, value)}
                if not matching:
                    raise InputError(
                        f"No row has {value!r} under {self.title(column)!r}. "
                        f"In where=, choose from {listing(map(label, present))}."
                    )
                accepted |= matching
            rows = [row for row in rows if row.at(column) in accepted]
        return dataclasses.replace(self, rows=rows)

    def without(self, marks: Sequence[Any], spare: Collection[int] = (), instead: Cell = "") -> "DataTable":
        """The table with these marks rubbed out or replaced, except in the columns to `spare`."""
        if not marks:
            return self
        cells = {cell for row in self.rows for cell in row.cells}
        marked = {cell for cell in cells if any(matches(cell, mark) for mark in marks)}
        rows = [
            Row(
                row.line,
                tuple(instead if x in marked and c not in spare else x for c, x in enumerate(row.cells)),
            )
            for row in self.rows
        ]
        return dataclasses.replace(self, rows=rows)


def as_list(given: Any) -> list[Any]:
    """An option that takes one item or several, as a list."""
    return list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]


def matches(cell: Cell, value: Any) -> bool:
    """Whether a cell holds a number that the user gave, or a text in any letter case."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return value in readings(cell) if isinstance(cell, str) else cell == value
    return label(cell).casefold() == clean(str(value)).casefold()
