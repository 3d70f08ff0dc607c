"""The spread of an uncertain value: a pair (lo, hi), or a distribution with a quantile function."""

from typing import Any

import numpy as np

from .._core.checks import interval
from .._core.errors import InputError


def checked_spread(name: str, given: Any) -> Any:
    """A pair of floats, or the distribution as it is."""
    if not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        return interval(f"The range of {name!r}", given)
    try:
        median = np.asarray((getattr(given, "ppf", None) or given.icdf)(0.5), float)
    except (TypeError, ValueError):
        median = np.array(np.nan)
    if median.ndim or not np.isfinite(median):
        raise InputError(
            f"The distribution of {name!r} has no median. Give that of one number, with valid arguments, "
            "as in scipy.stats.lognorm(0.2, scale=3)."
        )
    return given


def quantiles(spread: Any, levels: np.ndarray) -> np.ndarray:
    """The values below which these shares of a `checked_spread` lie."""
    if isinstance(spread, tuple):
        return spread[0] + (spread[1] - spread[0]) * levels
    return np.asarray((getattr(spread, "ppf", None) or spread.icdf)(levels), float)
