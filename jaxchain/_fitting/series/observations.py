"""A user's tables of series, matched to a model and checked."""

import collections
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.model import Model
from ..inference.columns import absent_variables, error_columns, match_columns, usable
from ..inference.study import Observations
from .tables import check_index, place_of, split_experiments, times_of

MOST_TIMES = 100_000


class Matched(NamedTuple):
    """The observations, and for each experiment the values that its table fixes."""

    observations: Observations
    absent: dict[str, list[str]]  # the variables that were counted as 0 throughout
    conditions: dict[str, dict[str, float]]  # from columns that are named like parameters


def match_observations(
    model: Model,
    data: Any,
    columns: Mapping[str, Any] | None,
    observe: Mapping[str, Callable[..., Any]],
    t0: float | None,
    *,
    by: Any,
    sigma: Any,
    detection_limit: Any,
    positive: bool,
    present: Mapping[str, Mapping[str, Any]],
    freed: tuple[str, ...],
) -> Matched:
    """With `positive`, keep values above 0.

    A variable is not absent if `present` sets it above 0, or if it is `freed` in a lone experiment.
    """
    tables, error_tables, conditions = split_experiments(model, data, by, sigma)
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.columns))
    labels = [label for label in labels if label not in error_columns(sigma).values()]
    matched = match_columns(model, labels, columns, observe)
    unused = [label for label in labels if label not in matched.labels]
    limits = matched.limits(detection_limit, logarithmic=positive)
    left_out: collections.Counter[str] = collections.Counter()
    all_times, parts, absent = [], [], {}
    for number, (name, table) in enumerate(tables.items()):
        place = place_of(name)
        check_index(table, place, [label for label in table.columns if label in unused], split=by is not None)
        index, grid = times_of(table, place), matched.grid(table, place)
        start = index.min() if t0 is None else t0
        if start > index.min():
            raise InputError(f"t0 ({start:g}) comes after the first time in {place}. Drop the earlier rows.")
        left_out["missing"] += int(np.isnan(grid[:, [c in table.columns for c in matched.labels]]).sum())
        gone = absent_variables(model, matched.by_species(grid, len(model.species)))
        gone &= [not np.any(present.get(name, {}).get(species, 0)) for species in model.species]
        gone &= [len(tables) > 1 or species not in freed for species in model.species]
        absent[name] = [species for species, flag in zip(model.species, gone, strict=True) if flag]
        # The zeros of an absent species are no measurements, and would shrink the estimate of the noise.
        grid[:, [isinstance(source, int) and gone[source] for source in matched.sources]] = np.nan
        kept, order = usable(grid, limits, left_out, positive=positive), np.argsort(index, kind="stable")
        errors = matched.errors(error_tables[name], kept, place) if error_tables else grid
        row, series = np.nonzero(kept[order])
        times = np.union1d(start, index[order[row]])
        if len(times) < 2:
            cause = " A log loss leaves out zeros and negative values; choose another loss." * positive
            raise InputError(f"There is no usable value after the first time in {place}.{cause}")
        if len(times) > MOST_TIMES:
            raise InputError(f"fit takes up to {MOST_TIMES:,} times, and {place} has more. Thin them.")
        all_times.append(times)
        slot, cells = np.searchsorted(times, index[order[row]]), (order[row], series)
        parts.append((np.full(len(row), number), slot, series, grid[cells], errors[cells]))
    experiment, slot, series, values, errors = map(np.concatenate, zip(*parts, strict=True))
    observations = Observations(
        matched.series,
        matched.sources,
        tuple(tables),
        tuple(all_times),
        experiment,
        slot,
        series,
        values,
        errors if error_tables else None,
        None if detection_limit is None else limits[series],
        left_out=dict(left_out),
        unused=tuple(map(str, unused)),
        time_name=str(next(iter(tables.values())).index.name or "time"),
        notes=_notes(absent, conditions),
    )
    return Matched(observations, absent, conditions)


def _notes(absent: Mapping[str, list[str]], conditions: Mapping[str, Mapping[str, float]]) -> tuple[str, ...]:
    lacking = [", ".join(names) + f" in {title}" * bool(title) for title, names in absent.items() if names]
    set_by_columns = dict.fromkeys(name for values in conditions.values() for name in values)
    return (
        *([f"Counted as 0 throughout, and so absent: {'; '.join(lacking)}."] if lacking else []),
        *([f"Set in each experiment by its column: {', '.join(set_by_columns)}."] if set_by_columns else []),
    )


def warn_of_uncounted(observations: Observations, species: tuple[str, ...], labels: tuple[str, ...]) -> None:
    """A monoculture that has no column for the other species would be given some of it."""
    for column, source in enumerate(observations.sources):
        counted = set(observations.experiment[observations.column == column].tolist())
        for number, title in enumerate(observations.experiments):
            if (
                isinstance(source, int)
                and counted
                and number not in counted
                and f"{species[source]}@{title}" in labels
            ):
                warn(
                    f"{species[source]!r} was not counted in experiment {title!r}, so its abundance there "
                    "is inferred. If it was absent, give it a column of 0; if not, name it in free."
                )
                return
