"""A table of communities at rest, matched to a model and checked."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._core.free import FreeSpec, parse_free
from ..._core.model import Model, initial_state
from ..._core.values import check_range, entries, value_of
from ..inference.columns import (
    Columns,
    absent_variables,
    error_columns,
    errors_beside,
    match_columns,
    numbers,
    usable,
)
from ..inference.starts import typical_size
from ..inference.study import Observations, Study

MOST_ROWS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Communities:
    """The rows of a table. Arrays are (row, species).

    Attributes:
        conditions: For each parameter that has a column, its value in each row.
        guess: Where the search for each row's equilibrium starts.
        seen: Which of those abundances were observed.
    """

    index: pd.Index
    conditions: Mapping[str, np.ndarray]
    present: np.ndarray
    guess: np.ndarray
    seen: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class SteadyStudy(Study):
    """`communities` are the rows that hold a usable value. `typical` is an abundance for each species."""

    template: Model
    columns: Columns
    communities: Communities
    typical: np.ndarray

    in_time: ClassVar[bool] = False

    @property
    def model(self) -> Model:
        return self.template

    def communities_in(self, table: Any) -> Communities:
        """Other communities. A species without a column is present, and a parameter keeps its value."""
        table = as_table(
            [table] if isinstance(table, Mapping) and not any(map(np.ndim, table.values())) else table
        )
        model, known = self.model, dict(zip(self.columns.sources, self.columns.labels, strict=True))
        labels = [known[i] if known.get(i) in table.columns else name for i, name in enumerate(model.species)]
        counts = Columns(model.species, tuple(range(len(labels))), tuple(labels)).grid(table, "table")
        fitted = self.communities.conditions
        conditions = {name: np.full(len(table), value_of(model, name)) for name in fitted}
        return _communities(
            model, table.index, conditions | _conditions(model, table, self.names), counts, self.typical
        )


def as_table(table: Any) -> pd.DataFrame:
    if isinstance(table, Mapping | list):
        try:
            table = pd.DataFrame(table)
        except ValueError as error:
            raise InputError(f"The table's columns must be equally long lists ({error}).") from None
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise InputError(
            f"table must be a DataFrame with a row for each community, not {table!r:.60}. "
            "jaxchain.read_series(file, time=False) makes one from a file."
        )
    if len(table) > MOST_ROWS:
        raise InputError(f"A table may have up to {MOST_ROWS:,} communities, not {len(table):,}. Thin them.")
    return table


def make_study(
    model: Model,
    table: Any,
    free: FreeSpec,
    columns: Any,
    observe: Any,
    sigma: Any,
    limit: Any,
    *,
    positive: bool,
) -> SteadyStudy:
    table, named, count = as_table(table), parse_free(model, free), len(model.species)
    structure = model._definition.structure
    in_totals = {model.species[i] for total in structure.totals for i in total.members}
    for name in set(named.names) & set(model.species) - in_totals:
        raise InputError(f"An initial abundance does not move an equilibrium. Leave {name!r} out of free.")
    conditions = _conditions(model, table, named.names)
    labels = [
        c for c in table.columns if c not in _parameters(model) and c not in error_columns(sigma).values()
    ]
    matched = match_columns(model, labels, columns, observe)
    grid, limits = matched.grid(table, "table"), matched.limits(limit, logarithmic=positive)
    left_out = collections.Counter(missing=int(np.isnan(grid).sum()))
    counts = matched.by_species(np.where((grid < limits) & (grid > 0), limits / 2, grid), count)
    for name in np.array(model.species)[np.array(structure.counter) & ~np.isnan(counts).all(axis=0)]:
        raise InputError(f"No rate depends on {name}, so it has no steady state of its own. Drop its column.")
    initial = np.abs(np.asarray(initial_state(model)))
    typical = np.array(
        [typical_size(u if np.nansum(abs(u)) else u0[None]) for u, u0 in zip(counts.T, initial, strict=True)]
    )
    present = _communities(model, table.index, conditions, counts, typical).present
    for column, source in enumerate(matched.sources):
        if isinstance(source, int):
            grid[~present[:, source], column] = np.nan
    kept, beside = usable(grid, limits, left_out, positive=positive), errors_beside(table, sigma)
    if not (rows := kept.any(axis=1)).any():
        raise InputError("The table holds no abundance above 0 to fit to.")
    slot, series = np.nonzero(kept[rows])
    observations = Observations(
        matched.series,
        matched.sources,
        ("",),
        (np.flatnonzero(rows).astype(float),),
        np.zeros_like(slot),
        slot,
        series,
        grid[kept],
        None if beside is None else matched.errors(beside, kept, "table")[kept],
        None if limit is None else limits[series],
        left_out=dict(left_out),
        unused=tuple(str(label) for label in labels if label not in matched.labels),
        time_name="row",
        notes=(f"Set in each row by its column: {', '.join(conditions)}.",) * bool(conditions),
    )
    used = {name: values[rows] for name, values in conditions.items()}
    communities = _communities(model, table.index[rows], used, counts[rows], typical)
    return SteadyStudy(observations, named, named.names, model, matched, communities, typical)


def _parameters(model: Model) -> list[str]:
    return [entry for name in model._params for entry in entries(model, name)]


def _conditions(model: Model, table: pd.DataFrame, free: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The parameters' columns. The index counts as one, if it bears such a name."""
    levels = [name for name in table.index.names if name in _parameters(model) and name not in table.columns]
    table = table.assign(**{str(name): table.index.get_level_values(name) for name in levels})
    conditions = {name: numbers(table, name, "table") for name in _parameters(model) if name in table.columns}
    for name, values in conditions.items():
        if name in free:
            raise InputError(f"{name!r} is free, but its column fixes it in every row. Drop one of them.")
        if np.isnan(values).any():
            row = table.index[np.argmax(np.isnan(values))]
            raise InputError(f"The condition {name!r} is missing in row {row}. Fill it in, or drop the row.")
        check_range(model, name, values, "in row")
    return conditions


def _communities(
    model: Model,
    index: pd.Index,
    conditions: Mapping[str, np.ndarray],
    counts: np.ndarray,
    typical: np.ndarray,
) -> Communities:
    present = ~absent_variables(model, counts[None])
    signed = np.array(model._definition.structure.either_sign)
    seen = present & ((counts > 0) | (signed & ~np.isnan(counts)))
    return Communities(index, conditions, present, np.where(seen, counts, typical), seen)
