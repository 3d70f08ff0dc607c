"""A user's tables of observations, matched to a model and checked."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.checks import species_index
from ..._core.errors import InputError, unknown_name, warn
from ..._core.model import Model
from ..._series.vocabulary import time_word

Source = int | Callable[..., Any]  # the number of a species, or a function (t, u, p)

MOST_TIMES = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The usable values of all experiments, as flat arrays in order of experiment and time.

    Attributes:
        series: The name of each observed quantity: a species, or a key of `observe`, with "observed"
            in front if a species has that name too.
        sources: How the model gives each.
        experiments: Their names. A lone table is the experiment "".
        times: For each experiment its distinct times, beginning with the one at which the model starts.
        experiment: For each value, the number of its experiment.
        slot: For each value, the number of its time in that experiment.
        column: For each value, the number of its series.
        left_out: How many values were "missing", "zero" and "negative", and so not used.
        unused: The columns that match nothing.
    """

    series: tuple[str, ...]
    sources: tuple[Source, ...]
    experiments: tuple[str, ...]
    times: tuple[np.ndarray, ...]
    experiment: np.ndarray
    slot: np.ndarray
    column: np.ndarray
    values: np.ndarray
    left_out: Mapping[str, int]
    unused: tuple[str, ...]
    time_name: str

    def __len__(self) -> int:
        return len(self.values)

    @property
    def time(self) -> np.ndarray:
        """The time of each value."""
        return np.concatenate([times[self.slot[self.experiment == i]] for i, times in enumerate(self.times)])

    def of_species(self, experiment: int, count: int) -> np.ndarray:
        """The mean observed abundance as (time, species), with NaN where there is none."""
        total, number = np.zeros((2, len(self.times[experiment]), count))
        for column, source in enumerate(self.sources):
            if isinstance(source, int):
                chosen = (self.experiment == experiment) & (self.column == column)
                np.add.at(total[:, source], self.slot[chosen], self.values[chosen])
                np.add.at(number[:, source], self.slot[chosen], 1)
        return total / np.where(number, number, np.nan)


def match_observations(
    model: Model,
    data: Any,
    columns: Mapping[str, Any] | None,
    observe: Mapping[str, Callable[..., Any]],
    t0: float | None,
    *,
    positive: bool,
) -> Observations:
    """Match columns to species and to the functions in `observe`. With `positive`, keep values above 0."""
    tables = _experiments(data)
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.columns))
    matched = _match(model, labels, columns, observe)
    left_out: collections.Counter[str] = collections.Counter()
    all_times, parts = [], []
    for number, (name, table) in enumerate(tables.items()):
        place = f"experiment {name!r}" if name else "data"
        index = _times(table, place, [label for label in table.columns if label not in matched.values()])
        start = index.min() if t0 is None else t0
        if start > index.min():
            raise InputError(f"t0 ({start:g}) comes after the first time in {place}. Drop the earlier rows.")
        present = [column for column, label in enumerate(matched.values()) if label in table.columns]
        grid = np.full((len(table), len(matched)), np.nan)
        for column, label in enumerate(matched.values()):
            grid[:, column] = _numbers(table, label, place) if column in present else np.nan
        left_out["missing"] += int(np.isnan(grid[:, present]).sum())
        if positive:
            left_out.update(zero=int((grid == 0).sum()), negative=int((grid < 0).sum()))
        order = np.argsort(index, kind="stable")
        row, series = np.nonzero((grid > 0 if positive else ~np.isnan(grid))[order])
        times = np.union1d(start, index[order[row]])
        if len(times) < 2:
            cause = " A log loss leaves out zeros and negative values; choose another loss." * positive
            raise InputError(f"There is no usable value after the first time in {place}.{cause}")
        if len(times) > MOST_TIMES:
            raise InputError(f"fit takes up to {MOST_TIMES:,} times, and {place} has more. Thin them.")
        all_times.append(times)
        slot = np.searchsorted(times, index[order[row]])
        parts.append((np.full(len(row), number), slot, series, grid[order[row], series]))
    sources = tuple(observe[name] if name in observe else model.species.index(name) for name in matched)
    experiment, slot, series, values = map(np.concatenate, zip(*parts, strict=True))
    return Observations(
        tuple(f"observed {name}" if name in observe and name in model.species else name for name in matched),
        sources,
        tuple(tables),
        tuple(all_times),
        experiment,
        slot,
        series,
        values,
        left_out=dict(left_out),
        unused=tuple(str(label) for label in labels if label not in matched.values()),
        time_name=str(next(iter(tables.values())).index.name or "time"),
    )


def _experiments(data: Any) -> dict[str, pd.DataFrame]:
    if isinstance(data, pd.DataFrame | pd.Series):
        named = {"": data}
    elif isinstance(data, Mapping):
        named = {str(name): table for name, table in data.items()}
    else:
        listed = data if isinstance(data, Sequence) and not isinstance(data, str) else ()
        named = {str(number): table for number, table in enumerate(listed)}
    if not named or not all(isinstance(table, pd.DataFrame | pd.Series) for table in named.values()):
        raise InputError(
            "data must be a DataFrame with time as its index, or a list or dict of them, one for each "
            f"experiment, not {data!r:.60}. jaxchain.read_series makes one from a file."
        )
    return {name: pd.DataFrame(table) for name, table in named.items()}


def _match(model: Model, labels: list[Any], columns: Any, observe: Mapping[str, Any]) -> dict[str, Any]:
    """The column of each series that has one."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f'columns must map species to columns, as in {{"x": "hare"}}, not {columns!r:.60}.')
    names, given = list(dict.fromkeys([*model.species, *observe])), {}
    for name, wanted in (columns or {}).items():
        species_index(name, names)
        if (label := _find(wanted, labels)) is None:
            raise unknown_name("column", wanted, map(str, labels))
        given[name] = label
    # A column that bears one name exactly is not also another's in a different letter case.
    spare = [label for label in labels if label not in given.values()]
    found = {name: _find(name, [s for s in spare if s == name or s not in names]) for name in names} | given
    for name in observe:
        if found[name] is None:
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
    if unseen and unused and columns is None and not observe:
        warn(
            f"No column matches {', '.join(unseen)}, and no species matches {', '.join(unused)}. "
            "Match them with columns, or pass columns={} if this is meant."
        )
    return matched


def _find(wanted: Any, labels: list[Any]) -> Any:
    if wanted in labels:
        return wanted
    alike = [label for label in labels if str(label).strip().casefold() == str(wanted).strip().casefold()]
    if len(alike) > 1:
        raise InputError(
            f"The columns {alike[0]!r} and {alike[1]!r} both match {wanted!r}. Pick one in columns."
        )
    return alike[0] if alike else None


def _times(table: pd.DataFrame, place: str, unmatched: list[Any]) -> np.ndarray:
    index = table.index
    clocks = [label for label in unmatched if time_word(str(label))]
    if clocks and index.name is None and pd.api.types.is_integer_dtype(index):
        raise InputError(
            f"The times in {place} seem to be in the column {clocks[0]!r}, but must be the index. "
            f"Use data.set_index({clocks[0]!r}), or give the index a name if it does hold the times."
        )
    if not len(index):
        raise InputError(f"There are no rows in {place}.")
    if not pd.api.types.is_any_real_numeric_dtype(index):
        raise InputError(
            f"The index of {place} must hold times as numbers, not values such as {index[0]!r}. "
            "jaxchain.read_series turns dates into numbers."
        )
    times = index.to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(times).all():
        raise InputError(
            f"The time in row {np.argmin(np.isfinite(times))} of {place} is not a number. Drop it."
        )
    return times


def _numbers(table: pd.DataFrame, label: Any, place: str) -> np.ndarray:
    cells = table[label]
    if cells.ndim > 1:
        raise InputError(f"Several columns of {place} are named {label!r}. Put repeats in rows of their own.")
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) & cells.notna().to_numpy()
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"The column {label!r} of {place} holds {cells.tolist()[row]!r} at time {table.index[row]}. "
            "Give a finite number, or NaN for a missing one."
        )
    return values
