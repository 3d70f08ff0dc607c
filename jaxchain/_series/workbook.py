"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .._core.errors import InputError, unknown_name
from .cells import Cell, Row, Sheet, clean
from .limits import MAX_CELLS, MAX_UNPACKED_BYTES, require_within
from .remarks import Remarks, listing

_ROWS_TO_FIND_A_TABLE = 300


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, sheet: str | int | None, remarks: Remarks) -> Sheet:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))
        require_within(unpacked, MAX_UNPACKED_BYTES, "bytes when unpacked")
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it ignores, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _sheets(data, computed=True)
            name = _choose(sheets, sheet, remarks)
            rows, unfilled = _read_sheet(sheets[name])
            if unfilled:
                _refuse_uncomputed(_sheets(data, computed=False)[name], unfilled)
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(
            f"This is a damaged .xlsx workbook or another kind of archive ({error}). "
            "Save the table as .csv or .xlsx."
        ) from error
    return Sheet(rows)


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


def _read_sheet(sheet: Any) -> tuple[list[Row], set[str]]:
    """The rows, and the addresses of cells that are stored without a value."""
    rows, unfilled = [], set()
    for line, cells in _stored_rows(sheet):
        rows.append(Row(line, tuple(_cell(cell.value) for cell in cells)))
        numeric = (cell for cell in cells if cell.value is None and cell.data_type == "n")
        unfilled |= {cell.coordinate for cell in numeric if hasattr(cell, "coordinate")}
    return rows, unfilled


def _refuse_uncomputed(sheet: Any, unfilled: set[str]) -> None:
    for _, cells in _stored_rows(sheet):
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in unfilled:
                raise InputError(
                    f"The formula in cell {cell.coordinate} has no stored result. "
                    "Open the workbook in a spreadsheet program, and save it again."
                )


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else clean(str(value))
