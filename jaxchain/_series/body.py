"""Tell observations from the totals, notes and labels around them."""

import dataclasses
from collections.abc import Collection

from .._core.errors import InputError
from .cells import CellKind, is_value, kind_of, label
from .clocks import Clock
from .remarks import Remarks, lines, listing
from .table import DataTable
from .vocabulary import is_summary, names_notes


def timed_rows(table: DataTable, clocks: Collection[Clock], remarks: Remarks) -> DataTable:
    """The table without its summaries and its lines of text."""
    named = [column for column, name in enumerate(table.names) if name]
    timed = [any(is_value(clock.at(row)) for clock in clocks) for row in table.rows]
    last = max((row.line for row, has_time in zip(table.rows, timed, strict=True) if has_time), default=0)
    kept, left_out = [], []
    lines_in_use = {row.line for row in table.rows}
    for row, has_time in zip(table.rows, timed, strict=True):
        if has_time:
            kept.append(row)
            continue
        texts = {c: label(row.at(c)) for c in named if kind_of(row.at(c)) is CellKind.TEXT}
        has_values = any(is_value(row.at(column)) for column in named)
        if has_values and not any(map(is_summary, texts.values())):
            kept.append(row)  # Refused later, if a value that is wanted has no time.
            continue
        repeats_header = all(text.casefold() in table.names[c].casefold() for c, text in texts.items())
        like_names = len(texts) > 1 and (len(texts) == len(named) or row.line - 1 not in lines_in_use)
        if row.line < last and like_names and not has_values and not repeats_header:
            raise InputError(
                f"Line {row.line} seems to head a second table. Read one at a time, with header= or skip=."
            )
        if texts or row.values:
            left_out.append(row)
    if left_out:
        remarks.caution(
            f"Left out {lines(row.line for row in left_out)} "
            f"({listing((label(row.at(row.filled[0])) for row in left_out), 3)}), with no time. "
            "To confirm, pass skip=."
        )
    return dataclasses.replace(table, rows=kept)


def numbered_rows(table: DataTable) -> DataTable:
    """A table that has no times, with the numbers of its lines in a last column to stand for them."""
    width, rows = len(table.names), []
    for row in table.rows:
        first = label(row.at(row.filled[0])) if row.filled else ""
        is_data = row.values and not (is_summary(first) and len(first) > 1)
        rows.append(row.with_cell(width, float(row.line)) if is_data else row)
    return dataclasses.replace(table, names=[*table.names, "line"], rows=rows)


@dataclasses.dataclass
class Columns:
    """The columns that have no other role: those of numbers, and those of text or dates."""

    series: list[int] = dataclasses.field(default_factory=list)
    labels: list[int] = dataclasses.field(default_factory=list)


def sort_columns(table: DataTable, taken: Collection[int], remarks: Remarks) -> Columns:
    columns = Columns()
    last_named = max((column for column, name in enumerate(table.names) if name), default=0)
    used = {column for row in table.rows for column in row.filled}
    for column, name in enumerate(table.names):
        if column in taken or not (name or column in used):
            continue
        kinds = table.kinds(column)
        others = kinds[CellKind.TEXT] + kinds[CellKind.DATE] + kinds[CellKind.ELAPSED]
        if not name and kinds[CellKind.NUMBER]:
            _leave_out_unnamed(table, column, column <= last_named + 1, remarks)
        elif name and kinds[CellKind.NUMBER] >= others and not names_notes(name):
            columns.series.append(column)
        elif others or kinds[CellKind.NUMBER]:
            columns.labels.append(column)
    return columns


def _leave_out_unnamed(table: DataTable, column: int, touches_table: bool, remarks: Remarks) -> None:
    rows = [row for row in table.rows if kind_of(row.at(column)) is CellKind.NUMBER]
    cells = [label(row.at(column)) for row in rows]
    numbering = cells[0] in ("0", "1") and cells == [str(int(cells[0]) + i) for i in range(len(cells))]
    if column == 0 and numbering:
        remarks.note("Skipped the row numbers in column 1.")
    elif column and touches_table and 2 * len(rows) > len(table.rows):
        raise InputError(
            f"Column {column + 1} holds numbers but has no name, so the names may be out of line. "
            "Name it, or choose the series with columns=."
        )
    else:
        remarks.caution(
            f"Left out the numbers in column {column + 1}, which has no name ({lines(r.line for r in rows)})."
        )
