"""The columns of a user's table: which series each holds, and its numbers, errors and detection limits."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.checks import finite_number, positive_number, species_index
from ..._core.errors import InputError, unknown_name, warn
from ..._core.model import Model
from .study import Source


@dataclasses.dataclass(frozen=True)
class Columns:
    """For each observed series: its name, its source in the model, and the label of its column."""

    series: tuple[str, ...]
    sources: tuple[Source, ...]
    labels: tuple[Any, ...]

    def grid(self, table: pd.DataFrame, place: str) -> np.ndarray:
        """The values as (row, series). NaN is missing."""
        absent = np.full(len(table), np.nan)
        return np.column_stack(
            [numbers(table, c, place) if c in table.columns else absent for c in self.labels]
        )

    def by_species(self, grid: np.ndarray, count: int) -> np.ndarray:
        """A grid as (row, species)."""
        spread = np.full((len(grid), count), np.nan)
        for column, source in enumerate(self.sources):
            if isinstance(source, int):
                spread[:, source] = grid[:, column]
        return spread

    def limits(self, given: Any, *, logarithmic: bool) -> np.ndarray:
        """Each series' detection limit, or minus infinity."""
        limits = np.full(len(self.series), -np.inf)
        if given is not None:
            named = dict(given.items()) if hasattr(given, "items") else dict.fromkeys(self.series, given)
            for name, limit in named.items():
                check = positive_number if logarithmic else finite_number
                limits[self.place(name)] = check("detection_limit", limit)
        return limits

    def errors(self, table: pd.DataFrame, needed: np.ndarray, place: str) -> np.ndarray:
        """A table of standard deviations as (row, series). Each that is `needed` must be positive."""
        errors = np.full(needed.shape, np.nan)
        for column, names in enumerate(zip(self.labels, self.series, strict=True)):
            found = [label for name in names if (label := find(name, list(table.columns))) is not None]
            if found:
                errors[:, column] = numbers(table, found[0], f"sigma for {place}")
        if (wrong := needed & ~(errors > 0)).any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"sigma is {errors[row, column]:g} for {self.series[column]!r} at "
                f"{table.index[row]} in {place}. "
                "Give a positive standard deviation for each observed value."
            )
        return errors

    def place(self, name: Any) -> int:
        """The number of a series, given its name or its column's."""
        for known in (self.series, self.labels):
            if name in known:
                return known.index(name)
        raise unknown_name("observed series", name, self.series)


def match_columns(
    model: Model, labels: list[Any], columns: Any, observe: Mapping[str, Callable[..., Any]]
) -> Columns:
    """Match columns to species, to outputs and to the functions in `observe`."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f'columns must map species to columns, as in {{"x": "hare"}}, not {columns!r:.60}.')
    names, given = list(dict.fromkeys([*model.species, *model.outputs, *observe])), {}
    for name, wanted in (columns or {}).items():
        species_index(name, names)
        if (label := find(wanted, labels)) is None:
            raise unknown_name("column", wanted, map(str, labels))
        given[name] = label
    # A column that bears one name exactly is not also another's in a different letter case.
    spare = [label for label in labels if label not in given.values()]
    found = {name: find(name, [s for s in spare if s == name or s not in names]) for name in names} | given
    for name in names:
        if found[name] is None:  # as `save` names the columns of a trajectory
            found[name] = next((s for s in spare if s in (f"states_{name}", f"outputs_{name}")), None)
        if found[name] is None and name in observe:
            raise unknown_name("column", name, map(str, labels))
    matched = {name: label for name, label in found.items() if label is not None}
    for label, count in collections.Counter(matched.values()).items():
        if count > 1:
            raise InputError(f"The column {label!r} matches several species. Give it to one in columns.")
    if not matched:
        raise InputError(
            f"No column ({', '.join(map(str, labels))}) is named like a species "
            f"({', '.join(model.species)}). "
            f"Match them, as in columns={{{model.species[0]!r}: {(labels or ['count'])[0]!r}}}."
        )
    unseen = [name for name in model.species if name not in matched]
    unused = [str(label) for label in labels if label not in matched.values()]
    if unseen and unused and columns is None and not observe and matched.keys() <= set(model.species):
        warn(
            f"No column matches {', '.join(unseen)}, and no species matches {', '.join(unused)}. "
            "Match them with columns, or pass columns={} if this is meant."
        )
    sources: dict[str, Source] = {name: i for i, name in enumerate(model.species)}
    sources |= {name: name for name in model.outputs} | dict(observe)
    return Columns(
        tuple(f"observed {name}" if name in observe and name in model.species else name for name in matched),
        tuple(sources[name] for name in matched),
        tuple(matched.values()),
    )


def find(wanted: Any, labels: list[Any]) -> Any:
    if wanted in labels:
        return wanted
    alike = [label for label in labels if str(label).strip().casefold() == str(wanted).strip().casefold()]
    if len(alike) > 1:
        raise InputError(
            f"The columns {alike[0]!r} and {alike[1]!r} both match {wanted!r}. Pick one in columns."
        )
    return alike[0] if alike else None


def numbers(table: pd.DataFrame, label: Any, place: str) -> np.ndarray:
    cells = table[label]
    if cells.ndim > 1:
        raise InputError(f"Several columns of {place} are named {label!r}. Put repeats in rows of their own.")
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) & cells.notna().to_numpy()
    if wrong.any():
        row, where = int(np.argmax(wrong)), "in row" if place == "table" else "at time"
        raise InputError(
            f"The column {label!r} of {place} holds {cells.tolist()[row]!r} {where} {table.index[row]}. "
            "Give a finite number, or NaN for a missing one."
        )
    return values


def error_columns(sigma: Any) -> dict[Any, str]:
    """The user's `sigma`, if it names a column of errors for each series."""
    named = isinstance(sigma, Mapping) and all(isinstance(column, str) for column in sigma.values())
    return dict(sigma) if named else {}


def errors_beside(table: pd.DataFrame, sigma: Any) -> pd.DataFrame | None:
    """The errors that `sigma` gives, row by row as in `table`; or None if it gives none for each value."""
    if named := error_columns(sigma):
        labels = {name: find(column, list(table.columns)) for name, column in named.items()}
        for name, label in labels.items():
            if label is None:
                raise unknown_name("column", named[name], map(str, table.columns))
        return table[list(labels.values())].set_axis(list(labels), axis=1)
    if not isinstance(sigma, pd.DataFrame):
        return None
    if sigma.index.equals(table.index):
        return sigma
    if not sigma.index.is_unique:
        raise InputError("The table sigma must have the same rows as the data, or one row for each time.")
    return sigma.reindex(table.index)


def usable(
    grid: np.ndarray, limits: np.ndarray, left_out: collections.Counter[str], *, positive: bool
) -> Any:
    """Which values count. With `positive`, those of 0 or less are `left_out` unless they are censored."""
    kept = ~np.isnan(grid)
    if positive:
        kept &= (grid > 0) | (grid < limits)
        left_out.update(zero=int(((grid == 0) & ~kept).sum()), negative=int(((grid < 0) & ~kept).sum()))
    return kept


def absent_variables(model: Model, counts: np.ndarray) -> np.ndarray:
    """The variables that stay at 0, given counts with the times first and the species last.

    A group is absent if some member was counted as 0, none as anything else, and nothing feeds it.
    """
    zero, other = (counts == 0).any(axis=0), (np.nan_to_num(counts) != 0).any(axis=0)
    structure, absent = model._definition.structure, np.zeros_like(zero)
    for group in (*structure.groups, *structure.fed_groups):
        members = list(group.members)
        empty = zero[..., members].any(axis=-1) & ~other[..., members].any(axis=-1)
        absent[..., members] |= (empty & absent[..., list(group.fed_by)].all(axis=-1))[..., None]
    return absent
