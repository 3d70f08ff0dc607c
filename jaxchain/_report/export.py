"""Any result's tables as a CSV or LaTeX file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import is_traced, whole_number
from .._core.errors import InputError
from .._core.files import PathLike, check_output, write_text
from .._core.tables import Printable, Table
from .._simulation.trajectory import Trajectory
from .cells import table_csv
from .latex import latex_text

TABLE_FORMATS = (".csv", ".tex")
MOST_CELLS = 1_000_000


def export(result: Any, path: PathLike, *, table: int | None = None) -> None:
    """Write the tables of a result for a spreadsheet or a paper.

    CSV holds the headings and rows, with an empty line between two tables. LaTeX also holds the titles and
    notes, has six significant digits, and needs the packages booktabs and graphicx. The result of
    `symbolic` becomes a typeset section, which needs amsmath and graphicx.

    Args:
        result: Anything that jaxchain returns, a model, or a pandas DataFrame.
        path: The file, ending in ".csv" or ".tex".
        table: Write only this table, counted from 0 in the order in which the result prints them.
    """
    target, tables = check_output(path, TABLE_FORMATS), tables_of(result)
    if table is None and target.suffix.lower() == ".tex" and hasattr(type(result), "_premises"):
        from .paper import section_text

        write_text(target, section_text(result.model, result))
        return
    if table is not None:
        if whole_number("table", table, least=0) >= len(tables):
            raise InputError(f"table counts from 0, and the last of this result is {len(tables) - 1}.")
        tables = [tables[int(table)]]
    write_text(target, table_text(tables, target.suffix.lower()))


def table_text(tables: Sequence[Table], suffix: str) -> str:
    if suffix == ".tex":
        return latex_text(tables)
    return "\n".join(table_csv(table) for table in tables if table.columns)


def tables_of(result: Any) -> list[Table]:
    import pandas as pd
    import xarray as xr

    from .._batch.storage.flat import frames

    if is_traced(result):
        raise InputError("A result cannot be exported inside jax.jit, jax.grad or jax.vmap.")
    if isinstance(result, Trajectory):  # in full, and not the few rows that it prints
        if np.ndim(result.states) != 2:
            raise InputError("This holds several trajectories. Export one at a time.")
        _check_size(np.size(result.states))
        return [
            Table(
                "Time series", ("time", *result.species), np.column_stack([result.ts, result.states]).tolist()
            )
        ]
    if isinstance(result, Printable):
        return result._tables()
    if isinstance(result, xr.Dataset):
        _check_size(sum(variable.size for variable in result.data_vars.values()))
        result = pd.concat(frames(result), ignore_index=True)
    if not isinstance(result, pd.DataFrame):
        raise InputError(f"Expected a result of jaxchain or a DataFrame, not {result!r:.60}.")
    _check_size(result.size)
    if any(result.index.names) or not pd.api.types.is_integer_dtype(result.index):
        result = result.reset_index(allow_duplicates=True)
    rows = result.astype(object).where(result.notna(), None).values.tolist()
    return [Table("", [str(name) for name in result.columns], rows)]


def _check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"A table holds at most {MOST_CELLS:,} cells, not {cells:,}. Select a part, or use jaxchain.save."
        )
