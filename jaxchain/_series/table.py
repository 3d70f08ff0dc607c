"""A table with named columns."""

import collections
import dataclasses
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .._core.errors import InputError, unknown_name
from .cells import Cell, CellKind, Row, clean, kind_of, label
from .decimals import readings
from .remarks import listing


@dataclasses.dataclass(frozen=True)
class DataTable:
    """The rows below a header. `names` has an entry for every column, empty where it has no name."""

    names: list[str]
    rows: list[Row]
    units: Mapping[int, str] = dataclasses.field(default_factory=dict)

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

    def without(self, marks: Sequence[Any], spare: Collection[int] = ()) -> "DataTable":
        """The table with these marks of a missing value rubbed out, except in the columns to `spare`."""
        if not marks:
            return self
        cells = {cell for row in self.rows for cell in row.cells}
        marked = {cell for cell in cells if any(matches(cell, mark) for mark in marks)}
        rows = [
            Row(row.line, tuple("" if x in marked and c not in spare else x for c, x in enumerate(row.cells)))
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
