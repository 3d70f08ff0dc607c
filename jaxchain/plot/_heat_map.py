"""One variable of a batch, in colour over its two swept values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.patches import Patch

from .._core.errors import InputError
from .._core.status import Status
from ._categories import category_map
from ._equilibria import regime_map
from ._plane import Plane, one_quantity, outputs_of, variable_of
from ._style import COLOUR_MAP, GREY, get_axes, plain, symbol
from ._trajectories import as_names

if TYPE_CHECKING:
    import xarray as xr


def heat_map(
    result: xr.Dataset,
    variable: str | None = None,
    *,
    species: str | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Colour the plane of two swept values by one variable. Rows that failed are marked and counted.

    A grid is drawn as cells, and a sample or a table of rows as dots. Values of both signs get a
    diverging scale, with its middle at 0.

    Args:
        result: The Dataset of a sweep or a map. Of more than two swept values, select first with `isel`.
        variable: The variable to show, such as "final". By default, the result's first. Of replicates
            the mean is shown, and of Lyapunov exponents the largest.
        species: The species or output to show. By default, the last species.
        log: Use a logarithmic colour scale.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    plane = Plane(result)
    data, label = one_number_a_row(result, variable, species)
    if data.name == "regime":
        return regime_map(result, ax=ax)
    if "flag_meanings" in data.attrs:
        return category_map(result, data, title=label, ax=ax)
    values = plane.values(data).astype(float)
    good = plane.status == Status.OK
    shown = good & np.isfinite(values) & (values > 0 if log else True)

    ax = get_axes(ax, size=(6.2, 4.8) if len(plane.names) == 2 else (6.2, 2.4))
    painted = plane.paint(ax, np.where(shown, values, np.nan), **_scale(values[shown], log))
    if shown.any():
        bar = ax.figure.colorbar(painted, ax=ax, label=label)
        if isinstance(painted.norm, TwoSlopeNorm):
            lo, hi = painted.get_clim()
            bar.set_ticks([lo, lo / 2, 0, hi / 2, hi])
            bar.formatter = "{x:.2g}"  # type: ignore[assignment]
    handles = plane.mark_failures(ax)
    if (good & ~shown).any():
        handles.append(Patch(facecolor="white", edgecolor=GREY, label="0 or less" if log else "no value"))
    if handles:
        ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def one_number_a_row(
    result: xr.Dataset, variable: str | None, species: str | None
) -> tuple[xr.DataArray, str]:
    """A variable without its dimensions of species, replicates and exponents, and a label for the rest."""
    if variable is None:
        plain_ones = (n for n, data in result.data_vars.items() if n != "status" and "time" not in data.dims)
        variable = str(next(plain_ones, next((n for n in result.data_vars if n != "status"), "status")))
    data, label = variable_of(result, variable), plain(variable)
    if "species" in data.coords:
        name = as_names(np.atleast_1d(data["species"]).tolist() if species is None else species)[-1]
        data, label = one_quantity(result, variable, name)[0], f"{label} {symbol(name)}"
    elif species is not None:
        raise InputError(f"{variable!r} has no value for each species. Leave species out.")
    for kind in map(str, result.data_vars):
        for name in outputs_of(result, kind):
            if variable == f"{kind}_{name}" and result.attrs.get("analysis") == "sweep":
                label = f"{kind} {symbol(name)}"
    if variable == "exponents":
        ranks = [dim for dim in data.dims if dim not in result["status"].dims]
        if ranks:
            data, label = data.isel(dict.fromkeys(ranks, 0)), "largest Lyapunov exponent"
    if "replicate" in data.dims and "flag_meanings" not in data.attrs:
        data, label = data.mean("replicate", skipna=False), f"{label}, mean of {data.sizes['replicate']}"
    return data, label


def _scale(values: np.ndarray, log: bool) -> dict[str, Any]:
    lo, hi = (values.min(), values.max()) if values.size else (1, 2)
    if lo < 0 < hi:
        # The side with the smaller range is stretched, but not so far that rounding would look like signal.
        least = 0.05 * max(-lo, hi)
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0, min(lo, -least), max(hi, least))}
    return {"cmap": COLOUR_MAP, "norm": (LogNorm if log else Normalize)(lo, hi)}
