"""Columns that say which experiment a row belongs to: a site, a tank, the number of a mouse."""

import collections
import itertools
from collections.abc import Sequence

from .cells import CellKind, Row, kind_of, label, rough_number
from .remarks import Remarks, listing
from .table import DataTable
from .vocabulary import names_group


def grouping_columns(rows: Sequence[Row], keys: Sequence[object], candidates: Sequence[int]) -> list[int]:
    """The candidates that tell apart rows with equal keys, as a column of sites does."""
    distinct = len(set(keys))
    if distinct == len(rows):
        return []
    found = []
    for column in candidates:
        cells = [row.at(column) for row in rows]
        recurring = 2 * len(set(cells) - {""}) <= len(rows) and cells.count("") < len(rows)
        if recurring and len(set(zip(keys, cells, strict=True))) > distinct:
            found.append(column)
    return found


def is_identifier(name: str, cells: Sequence[object], times: Sequence[object]) -> bool:
    """Whether a column of labels or numbers names experiments, and does not just happen to repeat."""
    counts = collections.Counter(cells)
    if not 1 < len(counts) <= len(cells) / 2:
        return False
    if names_group(name):
        return True
    in_blocks = len(list(itertools.groupby(cells))) == len(counts)
    apart = len(set(zip(times, cells, strict=True)))
    return min(counts.values()) > 1 and apart > len(set(times)) and (in_blocks or apart == len(cells))


def remark_on_pooling(
    table: DataTable, times: Sequence[object], candidates: Sequence[int], remarks: Remarks
) -> None:
    """Warn if one of the candidates shows that the rows come from several experiments."""
    repeated, found = len(set(times)) < len(times), []
    for column in (c for c in candidates if table.names[c] and (repeated or names_group(table.names[c]))):
        cells = [row.at(column) for row in table.rows]
        # Abundances may repeat as well, but seldom as whole numbers that each cover a run of times.
        whole = names_group(table.names[column]) or all(
            kind_of(cell) is not CellKind.NUMBER or float(f"{rough_number(cell):.3g}") == rough_number(cell)
            for cell in set(cells)
        )
        if whole and is_identifier(table.names[column], cells, times):
            found.append((len(set(zip(times, cells, strict=True))), column))
    if not found:
        return
    column = max(found, key=lambda pair: pair[0])[1]
    name, cells = table.title(column), [label(row.at(column)) for row in table.rows]
    remarks.caution(
        f"{'Times repeat for each' if repeated else 'The rows belong to more than one'} {name!r} "
        f"({listing(cells, 4)}), and were pooled. To keep them apart, pass by={name!r}. "
        f"To read one, pass where={{{name!r}: {cells[0]!r}}}; to pool them on purpose, list them all there."
    )
