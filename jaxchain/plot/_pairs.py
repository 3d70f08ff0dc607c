"""A posterior's draws, for each pair of values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._core.errors import InputError, unknown_name, warn
from ._style import PALETTE, symbol

if TYPE_CHECKING:
    from .._fitting.inference.posterior import Posterior

_MOST_VALUES = 12
_MOST_DOTS = 2000
_WIDE = 100  # a ratio of the greatest draw to the least that calls for a logarithmic axis


def pairs(result: Posterior, names: Sequence[str] | None = None, *, ax: Any = None) -> np.ndarray:
    """Draw each value's histogram, and below those the draws of each pair. Divergent draws are red crosses.

    Args:
        result: A result of `fit.posterior()`.
        names: Up to 12 values to show. By default, the first 12.
        ax: A square array of axes, with a row for each value. By default, those of a new figure.

    Returns:
        The array of axes.
    """
    if not hasattr(result, "statistics"):
        raise InputError(f"plot.pairs needs a result of fit.posterior(), not a {type(result).__name__}.")
    known = list(map(str, result.samples))
    if names is None and len(known) > _MOST_VALUES:
        warn(f"The first {_MOST_VALUES} of {len(known)} values are shown. Choose others with names=.")
    shown = known[:_MOST_VALUES] if names is None else [names] if isinstance(names, str) else list(names)
    for name in set(shown) - set(known):
        raise unknown_name("value", name, known)
    if not 1 <= (count := len(shown)) <= _MOST_VALUES:
        raise InputError(f"plot.pairs shows 1 to {_MOST_VALUES} values, not {count}.")
    if ax is None:
        import matplotlib.pyplot as plt

        side = 1.2 + 1.25 * max(count, 2)
        ax = plt.subplots(count, count, figsize=(side, side), squeeze=False, layout="constrained")[1]
    if (axes := np.atleast_2d(ax)).shape != (count, count):
        raise InputError(f"ax must be an array of {count} by {count} axes, not of shape {axes.shape}.")

    draws = [result.samples[name].to_numpy().ravel() for name in shown]
    divergent, stride = result.statistics["diverging"].to_numpy().ravel(), -(-len(draws[0]) // _MOST_DOTS)
    for (row, column), panel in np.ndenumerate(axes):
        x, y = draws[column], draws[row]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            edges = (np.geomspace if _is_wide(x) else np.linspace)(x.min(), x.max(), 31)
            panel.hist(x, edges, color=PALETTE[0])
            panel.set_yticks([])
        else:
            panel.plot(
                x[::stride], y[::stride], ".", color=PALETTE[0], markersize=2, alpha=0.3, rasterized=True
            )
            panel.plot(x[divergent], y[divergent], "x", color=PALETTE[4], markersize=4)
            _scale(panel, "y", y)
        _scale(panel, "x", x)
        panel.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=column == 0)
        panel.set_xlabel(symbol(shown[column]) if row == count - 1 else "")
        panel.set_ylabel(symbol(shown[row]) if column == 0 < row else "")
    return axes


def _is_wide(values: np.ndarray) -> bool:
    low, high = np.quantile(values, [0.025, 0.975])
    return bool(values.min() > 0 and high > _WIDE * low)


def _scale(panel: Any, which: str, values: np.ndarray) -> None:
    """The same limits in each panel of a value."""
    panel.set(
        **{
            f"{which}scale": "log" if _is_wide(values) else "linear",
            f"{which}lim": (values.min(), values.max()),
        }
    )
    if not _is_wide(values):
        getattr(panel, f"{which}axis").set_major_locator(MaxNLocator(3))
