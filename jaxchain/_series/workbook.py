"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

from .._core.errors import InputError, unknown_name
from .archive import Archive
from .cells import Cell, Row, Sheet, clean
from .limits import MAX_CELLS, MAX_UNPACKED_BYTES, require_within
from .remarks import Remarks, listing

_ROWS_TO_FIND_A_TABLE = 300


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, sheet: str | int | None, remarks: Remarks) -> Sheet:
    try:
        archive = Archive(data)
        require_within(archive.unpacked_size, MAX_UNPACKED_BYTES, "bytes when unpacked")
        data = archive.in_usual_form()
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it ignores, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _sheets(data, computed=True)
            name = _choose(sheets, sheet, remarks)
            rows, unfilled, zeros = _read_sheet(sheets[name])
            # A program that cannot calculate may store 0 for every formula.
            zeros = zeros if archive.awaits_calculation() else set()
            if unfilled or zeros:
                _refuse_uncomputed(_sheets(data, computed=False)[name], unfilled, zeros, remarks)
        return _with_merged(rows, archive.merged_ranges(name), remarks)
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(
            f"This is a damaged .xlsx workbook or another kind of archive ({error}). "
            "Save the table as .csv or .xlsx."
        ) from error


def _sheets(data: bytes, *, computed: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
    for sheet in book.worksheets:
        # Some programs record too small a size, which would cut the table short.
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose(sheets: dict[str, Any], wanted: str | int | None, remarks: Remarks) -> str:
    names = list(sheets)
    if wanted is not None:
        if str(wanted) in sheets:
            return str(wanted)
        if isinstance(wanted, int) and 1 <= wanted <= len(names):
            return names[wanted - 1]
        raise unknown_name("sheet", wanted, names)
    if len(names) == 1:
        return names[0]
    tables = [name for name in names if _holds_table(sheets[name])]
    if len(tables) != 1:
        raise InputError(f"The workbook has the sheets {listing(tables or names)}. Choose one with sheet=.")
    remarks.note(f"Read the sheet {tables[0]!r}, the only one with a table of numbers.")
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    top = itertools.islice(sheet.iter_rows(values_only=True), _ROWS_TO_FIND_A_TABLE)
    return any(len(Row(0, tuple(map(_cell, values))).values) >= 2 for values in top)


def _stored_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    count = 0
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        count += len(cells)
        require_within(count, MAX_CELLS, "cells")
        if cells:
            yield line, cells


def _read_sheet(sheet: Any) -> tuple[list[Row], set[str], set[str]]:
    """The rows, the addresses of cells that are stored without a value, and those of the zeros."""
    rows, unfilled, zeros = [], set(), set()
    for line, cells in _stored_rows(sheet):
        rows.append(Row(line, tuple(_cell(_as_shown(cell)) for cell in cells)))
        numeric = [cell for cell in cells if not cell.value and cell.data_type == "n"]
        unfilled |= {
            cell.coordinate for cell in numeric if cell.value is None and hasattr(cell, "coordinate")
        }
        zeros |= {cell.coordinate for cell in numeric if cell.value == 0}
    return rows, unfilled, zeros


def _refuse_uncomputed(sheet: Any, unfilled: set[str], zeros: set[str], remarks: Remarks) -> None:
    formulas = [
        cell.coordinate for _, cells in _stored_rows(sheet) for cell in cells if cell.data_type == "f"
    ]
    remedy = "Open the workbook in a spreadsheet program, have it recalculated, and save it again."
    lacking = formulas if zeros.issuperset(formulas) else [cell for cell in formulas if cell in unfilled]
    if lacking:
        raise InputError(f"The formula in cell {lacking[0]} has no stored result. {remedy}")
    if doubtful := [cell for cell in formulas if cell in zeros]:
        remarks.caution(
            f"The 0 in {listing(doubtful, 3)} may be a formula that was never calculated. {remedy}"
        )


def _with_merged(rows: list[Row], ranges: list[str], remarks: Remarks) -> Sheet:
    """A cell that is merged over several rows of observations holds for each. Headers stay as they are."""
    from openpyxl.utils import range_boundaries

    by_line, across, filled = {row.line: row for row in rows}, dict[int, list[range]](), []
    last, work = max(by_line, default=0), 0
    for name in ranges:
        left, top, right, bottom = range_boundaries(name)
        work += right - left + min(bottom, last) - top
        require_within(work, MAX_CELLS, "merged cells")
        across.setdefault(top, []).append(range(left - 1, right))
        if top in by_line and (cell := by_line[top].at(left - 1)) != "":
            for line in range(top + 1, min(bottom, last) + 1):
                if line in by_line and by_line[line].values:
                    by_line[line] = by_line[line].with_cell(left - 1, cell)
                    filled.append(name)
    if filled:
        remarks.note(f"Repeated the merged cells {listing(filled, 3)} in each of their rows.")
    return Sheet(list(by_line.values()), merged=across)


def _as_shown(cell: Any) -> Any:
    """A time of more than 24 hours is stored as a day in January 1900."""
    value = cell.value
    if (
        isinstance(value, datetime.datetime)
        and value.year == 1900
        and not re.search("[dyDY]", cell.number_format)
    ):
        return value - datetime.datetime(1899, 12, 31)
    return value


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    # A workbook writes a control character, such as a carriage return, as _x000D_.
    return "" if value is None else clean(re.sub(r"_x00[01][\dA-Fa-f]_", " ", str(value)))
