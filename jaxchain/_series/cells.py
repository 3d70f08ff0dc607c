"""Rows of cells, and what kind of thing each cell holds."""

import dataclasses
import enum
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from .dates import elapsed_seconds, is_date
from .decimals import readings

# A float comes from a workbook, where a number's value is beyond doubt.
Cell = str | float

DASHES = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"})
_MISSING = DASHES | {".", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat"}
_MISSING |= {"null", "none", "missing", "no data", "#nv", "\\n"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
# Not NFKC, which would turn 30 with a footnote mark into 301.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = _INVISIBLE | _FULL_WIDTH
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_RULE = re.compile(r"(?=.*[-=_*]{3})[-=_:+* ]*")


class CellKind(enum.Enum):
    EMPTY = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    ELAPSED = enum.auto()
    TEXT = enum.auto()


def clean(text: str) -> str:
    """Text without invisible marks, and with one plain space for each run of spaces or line breaks."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _COLOUR_CODE.sub("", text).translate(_PLAIN))
    return " ".join(text.split())


def label(cell: Cell) -> str:
    """A cell as a name."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


@functools.lru_cache(maxsize=4096)
def kind_of(cell: Cell) -> CellKind:
    if not isinstance(cell, str) or readings(cell) != (None, None):
        return CellKind.NUMBER
    if not cell:
        return CellKind.EMPTY
    if cell.casefold() in _MISSING:
        return CellKind.MISSING
    if elapsed_seconds(cell) is not None:
        return CellKind.ELAPSED
    return CellKind.DATE if is_date(cell) else CellKind.TEXT


def is_value(cell: Cell) -> bool:
    return kind_of(cell) in (CellKind.NUMBER, CellKind.DATE, CellKind.ELAPSED)


def rough_number(cell: Cell) -> float:
    """A number's value before the decimal mark is settled, which serves to see whether numbers rise."""
    return next(filter(None, readings(cell)), 0.0) if isinstance(cell, str) else cell


@dataclasses.dataclass(frozen=True, slots=True)
class Row:
    """The cells of one line of a file or one row of a sheet. Past its end, cells are empty."""

    line: int
    cells: tuple[Cell, ...]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def with_cell(self, column: int, cell: Cell) -> "Row":
        return Row(self.line, (*map(self.at, range(column)), cell, *self.cells[column + 1 :]))

    @property
    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell != ""]

    @property
    def values(self) -> list[int]:
        """The columns that hold a number, a date or an elapsed time."""
        return [column for column, cell in enumerate(self.cells) if is_value(cell)]

    @property
    def is_blank(self) -> bool:
        """Whether the row is empty, or only draws a line."""
        return all(cell == "" or (isinstance(cell, str) and _RULE.fullmatch(cell)) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        first = label(self.at(0))
        is_spreadsheet_error = first.endswith(("!", "?")) and " " not in first
        return first.startswith("#") and kind_of(first) is CellKind.TEXT and not is_spreadsheet_error


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A file's rows.

    Attributes:
        separator: None for a workbook, and a space for any run of white space.
        merged: For a line, the columns of each cell that is merged across several.
    """

    rows: list[Row]
    separator: str | None = None
    merged: Mapping[int, Sequence[range]] = dataclasses.field(default_factory=dict)

    def unmerged(self, row: Row) -> Row:
        """The row with each merged cell repeated in all of its columns."""
        source = {column: span.start for span in self.merged.get(row.line, ()) for column in span}
        width = max(len(row.cells), max(source, default=0) + 1)
        return Row(row.line, tuple(row.at(source.get(column, column)) for column in range(width)))
