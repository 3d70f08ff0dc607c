"""Put a user's series on evenly spaced times, with NaN in its gaps."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import finite_array, real_array
from .._core.errors import InputError

_JITTER = 0.15  # of a step; months as decimal years are uneven by less
_MOST_SLOTS_A_TIME = 4
FEWEST_TIMES = 10


def even_series(given: Any) -> tuple[pd.DataFrame, float]:
    """The series with a row for every step of time, and that step."""
    table = _as_table(given)
    if not pd.api.types.is_numeric_dtype(table.index):
        raise InputError(
            "The series' index must hold its times as numbers. jaxchain.read_series converts dates."
        )
    times = finite_array("The time of the series", table.index)
    values = real_array("The series", table.to_numpy(na_value=np.nan))
    if np.isinf(values).any():
        raise InputError("The series holds an infinite value, perhaps the logarithm of 0. Make it NaN.")
    if len(times) < FEWEST_TIMES or not values.size:
        raise InputError(
            f"The series has {len(times)} times, but needs at least {FEWEST_TIMES}, and a column."
        )
    if table.columns.astype(str).has_duplicates:
        raise InputError("Two columns of the series have the same name. Rename one.")
    gaps = np.diff(times)
    if gaps.min() <= 0:
        raise InputError(
            f"The times must rise, but do not after {times[np.argmin(gaps)]:g}. Sort the series."
        )
    counts = gaps / gaps[gaps < 1.5 * gaps.min()].mean()
    places = np.concatenate([[0], np.cumsum(np.round(counts))])
    if np.abs(counts - np.round(counts)).max() > _JITTER or places[-1] >= _MOST_SLOTS_A_TIME * len(times):
        raise InputError(
            f"The times are uneven: they lie {gaps.min():g} to {gaps.max():g} apart. Gaps of whole steps are "
            "fine. Average the series in equal periods; interpolating it would invent autocorrelation."
        )
    filled = np.full((int(places[-1]) + 1, values.shape[1]), np.nan)
    filled[places.astype(int)] = values
    index = np.interp(np.arange(len(filled)), places, times)
    return pd.DataFrame(filled, index, table.columns.astype(str)), (times[-1] - times[0]) / places[-1]


def _as_table(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, pd.Series):
        return given.to_frame("series" if given.name is None else given.name)
    if all(hasattr(given, field) for field in ("ts", "states", "species")) and np.ndim(given.states) == 2:
        return pd.DataFrame(np.asarray(given.states), np.asarray(given.ts), list(given.species))
    if hasattr(given, "to_pandas") and getattr(given, "dims", None) in (("time",), ("time", "species")):
        return _as_table(given.to_pandas())
    if isinstance(given, list | np.ndarray) and real_array("The series", given).ndim == 1:
        return pd.DataFrame({"series": real_array("The series", given)})
    raise InputError(
        "early_warning takes a model, or a series: a DataFrame or Series with time as its index, a result of "
        f"simulate, or a flat array. It was given {given!r:.60}."
    )
