"""What the forms of a table share: which columns hold numbers or nothing, and the table as CSV."""

import dataclasses
import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.files import csv_text
from .._core.tables import Table, format_cell


def numeric_columns(rows: Sequence[Sequence[Any]]) -> list[bool]:
    """For each column, whether its cells are single numbers or empty."""
    return [all(cell is None or _is_number(cell) for cell in column) for column in zip(*rows, strict=True)]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool)


def for_reading(table: Table) -> Table:
    """The table without its empty columns. CSV keeps them, for the programs that expect them."""
    filled = [any(map(format_cell, column)) for column in zip(*table.rows, strict=True)]
    if all(filled) or not any(filled):
        return table
    columns, *rows = (list(itertools.compress(row, filled)) for row in (table.columns, *table.rows))
    return dataclasses.replace(table, columns=columns, rows=rows)


def table_csv(table: Table) -> str:
    """The heading and the rows. Numbers keep every digit."""
    return csv_text([table.columns, *([_plain(cell) for cell in row] for row in table.rows)])


def _plain(cell: Any) -> Any:
    """A complex number as Python reads it; a real one, if that is what it is."""
    if hasattr(cell, "__array__"):
        cell = np.asarray(cell).tolist()
    if isinstance(cell, list | tuple):
        return [_plain(item) for item in cell]
    return cell.real if isinstance(cell, complex) and not cell.imag else cell
