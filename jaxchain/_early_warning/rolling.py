"""Warning signs in a series: rolling variance and autocorrelation, and whether they rise.

A trend is measured by Kendall's tau, and compared with those of steady AR(1) series (Dakos and others, PLoS
ONE 7, e41010, 2012).
"""

import dataclasses
import json
import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
import scipy.stats
import xarray as xr

from .. import __version__
from .._batch.layout import FORMAT_VERSION
from .._core.checks import finite_array, positive_number, real_array, whole_number
from .._core.errors import InputError, unknown_name, warn
from .._simulation.trajectory import Trajectory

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
    if isinstance(given, Trajectory) and np.ndim(given.states) == 2:
        return pd.DataFrame(np.asarray(given.states), np.asarray(given.ts), list(given.species))
    if hasattr(given, "to_pandas") and getattr(given, "dims", None) in (("time",), ("time", "species")):
        return _as_table(given.to_pandas())
    if isinstance(given, list | np.ndarray) and real_array("The series", given).ndim == 1:
        return pd.DataFrame({"series": real_array("The series", given)})
    raise InputError(
        "early_warning takes a model, or a series: a DataFrame or Series with time as its index, a result of "
        f"simulate, or a flat array. It was given {given!r:.60}."
    )


DETRENDS = ("gaussian", "linear", "none")
_INDICATORS = ("variance", "autocorrelation")
_SHORTEST_WINDOW = 5


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """From values to indicators. Lengths count steps of time."""

    window: int
    lag: int
    detrend: str
    bandwidth: float

    def baseline(self, values: np.ndarray) -> np.ndarray:
        known, places = ~np.isnan(values), np.arange(len(values))
        mean = values[known].mean()
        if self.detrend == "none":
            return np.full(len(values), mean)
        if self.detrend == "linear":
            return np.polynomial.Polynomial.fit(places[known], values[known], 1)(places)
        # A local line, not a local mean, which would leave a trend at both ends.
        reach = min(math.ceil(5 * self.bandwidth), len(values))
        offsets = np.arange(-reach, reach + 1) / self.bandwidth

        def moment(data: np.ndarray, power: int) -> np.ndarray:
            return scipy.signal.convolve(data, offsets**power * np.exp(-(offsets**2) / 2), "same")

        w0, w1, w2 = (moment(known.astype(float), power) for power in range(3))
        y0, y1 = (moment(np.where(known, values - mean, 0), power) for power in range(2))
        w2 += 1e-9 * w0  # so that a lone value gets a level line
        return mean + (w2 * y0 - w1 * y1) / np.where(known, w0 * w2 - w1**2, np.nan)

    def indicators(self, residuals: np.ndarray) -> np.ndarray:
        """As (indicator, time), each at the end of its window. Half of a window may be missing."""
        series, pairs = pd.Series(residuals), self.window - self.lag
        variance = series.rolling(self.window, min_periods=max(3, self.window // 2)).var()
        correlation = series.rolling(pairs, min_periods=max(3, pairs // 3)).corr(series.shift(self.lag))
        found = np.stack([variance, correlation.where(np.isfinite(correlation) & (variance > 0))])
        found[:, : self.window - 1] = np.nan
        return found


def from_series(
    given: Any, lag: Any, window: Any, detrend: str, bandwidth: Any, surrogates: Any, seed: Any
) -> xr.Dataset:
    table, step = even_series(given)
    recipe = _checked_recipe(len(table), step, lag, window, detrend, bandwidth)
    surrogates, seed = whole_number("surrogates", surrogates, least=0), whole_number("seed", seed, least=0)
    columns = [_analyse(table[name].to_numpy(), recipe, surrogates, seed) for name in table]
    baseline, found, trends, chances = (np.stack(part, axis=-1) for part in zip(*columns, strict=True))
    if undecided := list(table.columns[np.isnan(trends).any(axis=0)]):
        warn(f"early_warning found no trend for {', '.join(undecided)}: too few values, or they do not vary.")

    through_time = {
        "state": table.to_numpy(),
        "baseline": baseline,
        **dict(zip(_INDICATORS, found, strict=True)),
    }
    through_time["recovery_rate"] = -np.log(np.where(found[1] > 0, found[1], np.nan)) / (recipe.lag * step)
    variables: dict[str, Any] = {name: (("time", "species"), array) for name, array in through_time.items()}
    variables |= {"trend": (("indicator", "species"), trends), "p_value": (("indicator", "species"), chances)}
    coords = {"time": table.index.to_numpy(), "indicator": list(_INDICATORS), "species": list(table.columns)}
    settings = dataclasses.asdict(recipe) | {"lag": recipe.lag * step, "surrogates": surrogates, "seed": seed}
    attrs = {"format_version": FORMAT_VERSION, "jaxchain_version": __version__, "analysis": "early_warning"}
    return xr.Dataset(variables, coords, attrs | {"settings": json.dumps(settings)})


def _checked_recipe(count: int, step: float, lag: Any, window: Any, detrend: str, bandwidth: Any) -> _Recipe:
    if detrend not in DETRENDS:
        raise unknown_name("way to detrend", detrend, DETRENDS)
    width = round(window * count) if positive_number("window", window) < 1 else whole_number("window", window)
    if not _SHORTEST_WINDOW <= width <= count - 2:
        raise InputError(
            f"The window holds {width} of the series' {count} steps of time, but must hold "
            f"{_SHORTEST_WINDOW} to {count - 2}. Give it as a number of steps, or as a share below 1."
        )
    steps = 1 if lag is None else positive_number("lag", lag) / step
    if abs(steps - round(steps)) > 0.05 or not 1 <= round(steps) <= width - 4:
        raise InputError(f"lag must be a multiple of the series' step, {step:g}, and well inside the window.")
    if bandwidth is not None and (detrend != "gaussian" or positive_number("bandwidth", bandwidth) < 1):
        raise InputError('bandwidth is for detrend="gaussian". It counts steps of time, and is at least 1.')
    return _Recipe(width, round(steps), detrend, width / 4 if bandwidth is None else float(bandwidth))


def _analyse(values: np.ndarray, recipe: _Recipe, surrogates: int, seed: int) -> tuple[np.ndarray, ...]:
    """One column's baseline, indicators, their trends, and the p-values of those."""
    unknown = np.full(len(_INDICATORS), np.nan)
    if np.count_nonzero(~np.isnan(values)) < 3:
        return values * np.nan, unknown[:, None] * values, unknown, unknown
    baseline = recipe.baseline(values)
    residuals = values - baseline
    if np.nanmax(np.abs(residuals)) <= 1e-7 * np.nanstd(values) + 1e-14 * np.nanmax(np.abs(values)):
        residuals *= 0  # they are rounding errors
    found = recipe.indicators(residuals)
    trends = _trends(found)
    if not surrogates or np.isnan(trends).any():
        return baseline, found, trends, unknown
    # Windows overlap, so the usual p-value of tau is far too small. Steady series are treated alike instead.
    memory, rng = np.nan_to_num(pd.Series(residuals).autocorr()), np.random.default_rng(seed)
    as_high = np.zeros(len(_INDICATORS))
    for _ in range(surrogates):
        steady = np.where(np.isnan(values), np.nan, _autoregression(memory, len(values), rng))
        as_high += ~(_trends(recipe.indicators(steady - recipe.baseline(steady))) < trends)
    return baseline, found, trends, (as_high + 1) / (surrogates + 1)


def _autoregression(memory: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """A stationary AR(1) series."""
    memory, shocks = np.clip(memory, -0.9999, 0.9999), rng.normal(size=count)
    shocks[0] /= np.sqrt(1 - memory**2)
    return scipy.signal.lfilter([1], [1, -memory], shocks)


def _trends(indicators: np.ndarray) -> np.ndarray:
    """Kendall's tau of each against time."""
    rows = [row[~np.isnan(row)] for row in indicators]
    return np.array(
        [
            scipy.stats.kendalltau(np.arange(len(r)), r, method="asymptotic")[0] if len(r) > 2 else np.nan
            for r in rows
        ]
    )
