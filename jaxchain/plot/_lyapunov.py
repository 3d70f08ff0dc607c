"""Lyapunov exponents along a swept value."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import whole_number
from .._core.errors import InputError
from ._heat_map import heat_map
from ._plane import Plane, swept_names
from ._style import GREY, INK, PALETTE, get_axes, side_legend

if TYPE_CHECKING:
    import xarray as xr

_COLOURS = (INK, *PALETTE[:-1])
_DASHES = ("-", "--", ":", "-.")
_MOST_MARKED = 30


def lyapunov(result: xr.Dataset, *, count: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw the exponents against the swept value, with a line at 0 and bands of two standard errors.

    On axes that share their x with an orbit diagram, it shows which of its bands are chaos. Over two swept
    values, it is a heat map of the largest exponent.

    Args:
        result: The Dataset of `jaxchain.lyapunov`, over one or two values.
        count: How many of the largest exponents to draw. By default, all.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if "exponents" not in getattr(result, "data_vars", ()):
        found = getattr(result, "attrs", {}).get("analysis") or type(result).__name__
        raise InputError(f"Expected the Dataset of jaxchain.lyapunov, not {found}.")
    if not swept_names(result):
        raise InputError('There is no swept value to draw along. Give lyapunov one, as in {"K": values}.')
    plane = Plane(result)
    if len(plane.names) == 2:
        return heat_map(result, "exponents", ax=ax)
    spectrum = result if "exponent" in result.dims else result.expand_dims("exponent")
    shown = range(spectrum.sizes["exponent"])[: None if count is None else whole_number("count", count)]
    swept = np.asarray(result[plane.names[0]])
    order = np.argsort(swept)
    ax = get_axes(ax, size=(6.8, 3.2))
    ax.axhline(0, color=GREY, linewidth=0.8)
    for index in shown:
        one, colour = spectrum.isel(exponent=index), _COLOURS[index % len(_COLOURS)]
        values = plane.values(one["exponents"])[order]
        rank = index + 1 if "exponent" in result.dims else ""
        ax.plot(
            swept[order],
            values,
            color=colour,
            linestyle=_DASHES[index % len(_DASHES)],
            linewidth=1.1,
            marker="." if len(swept) <= _MOST_MARKED else "",
            label=f"$\\lambda_{{{rank}}}$" if rank else None,
        )
        if "stderr" in one:
            reach = 2 * plane.values(one["stderr"])[order]
            ax.fill_between(
                swept[order], values - reach, values + reach, color=colour, alpha=0.2, linewidth=0
            )
    plane.label_curves(ax)
    ax.set_ylabel("Lyapunov exponent")
    side_legend(ax)
    return ax
