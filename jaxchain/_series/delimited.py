"""From text to rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from .._core.errors import InputError
from .cells import Row, Sheet, clean, is_value
from .limits import MAX_CELLS, require_within

_SEPARATORS = ("\t", ";", "|", ",")
# Columns lined up with two spaces or more, which leaves single spaces to names.
_ALIGNED = "  "
_SAMPLE_LINES = 300


def split_text(text: str, separator: str | None) -> Sheet:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    require_within(text.count("\n"), MAX_CELLS, "lines")
    # Lines that are no part of the table stay as empty ones, to keep the line numbers.
    lines = ["\n" if line.startswith("```") else line + "\n" for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], "\n"
    separator = separator or _find_separator(lines)
    if separator.strip(" "):
        require_within(text.count(separator) + len(lines) - 2, MAX_CELLS, "cells")
    else:
        require_within(len(text.split(maxsplit=MAX_CELLS)), MAX_CELLS, "cells")
    try:
        return Sheet(list(_rows(lines, separator)), separator[0])
    except csv.Error as error:
        raise InputError(f"The text cannot be split into cells ({error}). Look for a stray quote.") from None


def _rows(lines: Sequence[str], separator: str, *, check: bool = True) -> Iterator[Row]:
    if not separator.strip(" "):
        # A unit in brackets belongs to the name before it.
        field = r'"[^"]*"|\S+(?: \S+)*' if separator == _ALIGNED else r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]])?'
        for number, line in enumerate(lines, start=1):
            yield Row(number, tuple(clean(cell.strip('"')) for cell in re.findall(field, line)))
        return
    # A quote in a comment opens no field.
    unquoted = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
    reader = csv.reader(unquoted, delimiter=separator, skipinitialspace=True)
    start = 1
    for cells in reader:
        if check and reader.line_num > start:
            _refuse_swallowed_rows(cells, separator, start)
        yield Row(start, tuple(map(clean, cells)))
        start = reader.line_num + 1


def _refuse_swallowed_rows(cells: Sequence[str], separator: str, start: int) -> None:
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        if sum(is_value(clean(part)) for part in line.split(separator)) >= 2:
            raise InputError(f"A quote on line {start} is not closed, and hides the rows below. Close it.")


def _find_separator(lines: Sequence[str]) -> str:
    """The separator under which most lines fall apart into numbers and dates."""
    with_digits = (line[:2000] for line in lines if re.search(r"\d", line) and not line.startswith("#"))
    sample = list(itertools.islice(with_digits, _SAMPLE_LINES))

    def values_by_row(separator: str) -> list[int]:
        # Line by line, so that a stray quote spoils only its own.
        counts = (len(row.values) for line in sample for row in _rows([line], separator, check=False))
        return [count for count in counts if count >= 2]

    rows = {separator: len(values_by_row(separator)) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=rows.__getitem__)
    spaced = {separator: values_by_row(separator) for separator in (_ALIGNED, " ")}
    if len(spaced[" "]) > 2 * rows[best]:
        return max(spaced, key=lambda separator: sum(spaced[separator]))
    return best if rows[best] else max(_SEPARATORS, key="".join(lines[:_SAMPLE_LINES]).count)
