"""Elasticities, Sobol indices and rank correlations: bars for each parameter, or curves through time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._core.errors import InputError
from ._style import (
    GREY,
    INK,
    PALE,
    PALETTE,
    get_axes,
    side_legend,
    species_colour,
    species_line,
    symbol,
)
from ._trajectories import species_indices

if TYPE_CHECKING:
    import xarray as xr

_MOST_BARS = 20
_FAINT = 0.35
_HUMP: dict[str, Any] = {"hatch": "//////", "linewidth": 0.8}


def sensitivity(
    result: xr.Dataset, *, species: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the largest elasticities: as bars for an equilibrium, and as curves for a trajectory.

    For an eigenvalue, the bars show how its real part changes per relative change of each parameter, so that
    a bar to the right always means less stability.

    Args:
        result: A result of `jaxchain.sensitivity`.
        species: The species or outputs to draw. By default all, or for a trajectory the first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require(result, "sensitivity", "elasticity")
    if "part" in result.dims:
        change = (result["derivative"].sel(part="real") * result["parameter_value"]).values[:, None]
        ax, order, places, height = _bar_frame(result, change, ax)
        ax.barh(places[0], change[order, 0], height, color=PALETTE[0])
        ax.set_xlabel("p d(Re λ)/dp of the leading eigenvalue (right is less stable)")
        return ax
    indices, names = _chosen(result, species)
    values = _by_parameter(result["elasticity"], indices)
    if "time" in result.dims:
        ax, _ = _curves(result, values[..., 0], ax)
        ax.set_ylabel(f"elasticity of {symbol(names[0])}")
        return ax
    ax, order, places, height = _bar_frame(result, values, ax)
    for column, index in enumerate(indices):
        ax.barh(places[column], values[order, column], height, color=species_colour(index))
    ax.set_xlabel("elasticity (% change for 1% more)")
    side_legend(ax, _species_patches(ax, indices, names, values, "No elasticity"))
    return ax


def sobol(result: xr.Dataset, *, species: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw Sobol indices with their intervals: as bars, or for a trajectory the total indices as curves.

    Args:
        result: A result of `jaxchain.sobol`.
        species: The species or outputs to draw. By default all, or for a trajectory the first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require(result, "sobol", "total")
    indices, names = _chosen(result, species)
    first, total = (
        np.stack([_by_parameter(result[kind + end], indices) for end in ("", "_low", "_high")])
        for kind in ("first_order", "total")
    )
    if "time" in result.dims:
        ax = _banded_curves(result, total[..., 0], ax)
        ax.set_ylabel(f"total Sobol index of {symbol(names[0])}")
        return ax
    ax, order, places, height = _bar_frame(result, total[0], ax)
    for column, index in enumerate(indices):
        for kind, alpha, shift, ink in ((total, _FAINT, 0.2, GREY), (first, 1, -0.2, INK)):
            estimate, low, high = kind[:, order, column]
            ax.barh(places[column], estimate, height, color=species_colour(index), alpha=alpha)
            ax.hlines(places[column] + shift * height, low, high, color=ink, linewidth=1)
    ax.set_xlabel("share of the variance")
    kinds = [Patch(color=INK, label="first order"), Patch(color=INK, alpha=_FAINT, label="total")]
    keys = _species_patches(ax, indices, names, total[0], "No index")
    side_legend(ax, keys and [*keys, *kinds])
    return ax


def prcc(result: xr.Dataset, *, species: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw partial rank correlations with their intervals: as bars, or for a trajectory as curves.

    A bar is hatched where the outcome has a hump or a dip along that parameter, which the bar understates.

    Args:
        result: A result of `jaxchain.prcc`.
        species: The species or outputs to draw. By default all, or for a trajectory the first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require(result, "prcc", "prcc")
    indices, names = _chosen(result, species)
    estimate, low, high, monotonic = (
        _by_parameter(result[name], indices) for name in ("prcc", "prcc_low", "prcc_high", "monotonic")
    )
    if "time" in result.dims:
        ax = _banded_curves(result, np.stack([estimate, low, high])[..., 0], ax)
        ax.set(ylabel=f"partial rank correlation with {symbol(names[0])}", ylim=(-1.05, 1.05))
        return ax
    ax, order, places, height = _bar_frame(result, estimate, ax)
    for column, index in enumerate(indices):
        bars = ax.barh(places[column], estimate[order, column], height, color=species_colour(index))
        for bar, steady in zip(bars, monotonic[order, column], strict=True):
            if not steady:
                bar.set(facecolor="white", edgecolor=species_colour(index), **_HUMP)
        ax.hlines(places[column], low[order, column], high[order, column], color=INK, linewidth=1)
    subject = f" with {symbol(names[0])}" * (len(names) == 1)
    ax.set(xlabel=f"partial rank correlation{subject}", xlim=(-1.05, 1.05))
    keys = _species_patches(ax, indices, names, estimate, "No coefficient")
    humps = [Patch(facecolor="white", edgecolor=INK, label="not monotonic", **_HUMP)]
    side_legend(ax, keys * (len(names) > 1) + humps * (not monotonic[order].all()))
    return ax


def _require(result: Any, analysis: str, variable: str) -> None:
    if variable not in getattr(result, "data_vars", ()) or "parameter" not in result.dims:
        raise InputError(f"This plot takes a result of jaxchain.{analysis}, not {result!r:.60}.")


def _chosen(result: xr.Dataset, species: str | Sequence[str] | None) -> tuple[list[int], list[str]]:
    known = [str(name) for name in np.atleast_1d(result["species"])]
    indices = list(species_indices(known, species))
    if "time" in result.dims and len(indices) > 1:
        if species is not None:
            raise InputError("Curves through time are drawn for one species. Name one.")
        indices = indices[:1]
    return indices, [known[index] for index in indices]


def _by_parameter(variable: xr.DataArray, indices: list[int]) -> np.ndarray:
    whole = variable if "species" in variable.dims else variable.expand_dims("species")
    return whole.transpose("parameter", ..., "species").values[..., indices]


def _largest(values: np.ndarray, most: int) -> np.ndarray:
    """The parameters with the largest values, in falling order."""
    return np.argsort(-np.nan_to_num(np.abs(values)).max(axis=1), kind="stable")[:most]


def _caption(shown: int, count: int) -> str:
    return "parameter" if shown == count else f"largest {shown} of {count}"


def _bar_frame(result: xr.Dataset, values: np.ndarray, ax: Any) -> tuple[Axes, np.ndarray, np.ndarray, float]:
    """Axes with a group of bars for each parameter: the order, each column's places, and a bar's height."""
    order, columns = _largest(values, _MOST_BARS), values.shape[1]
    ax = get_axes(ax, size=(6.8, min(9, max(2.8, 1.2 + len(order) * (0.16 + 0.09 * columns)))))
    groups, height = np.arange(len(order)), 0.75 / columns
    ax.set_yticks(groups, [symbol(name) for name in result["parameter"].values[order]])
    ax.set(ylim=(len(order) - 0.5, -0.5), ylabel=_caption(len(order), len(values)))
    for edge in groups[1:] - 0.5 if columns > 1 else ():
        ax.axhline(edge, color=PALE, linewidth=0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    return ax, order, groups + height * (np.arange(columns)[:, None] - (columns - 1) / 2), height


def _curves(result: xr.Dataset, values: np.ndarray, ax: Any) -> tuple[Axes, np.ndarray]:
    ax, order = get_axes(ax), _largest(values, len(PALETTE))
    ax.axhline(0, color=GREY, linewidth=0.8)
    for rank, index in enumerate(order):
        name = result["parameter"].values[index]
        label = "initial " * (name in np.atleast_1d(result["species"])) + symbol(name)
        marker = "o" if result.sizes["time"] == 1 else ""
        ax.plot(result["time"], values[index], marker=marker, label=label, **species_line(rank))
    ax.set(xlabel="time", xmargin=0)
    side_legend(ax, title=_caption(len(order), len(values)))
    return ax, order


def _banded_curves(result: xr.Dataset, values: np.ndarray, ax: Any) -> Axes:
    """From (estimate or either end of its interval, parameter, time)."""
    ax, order = _curves(result, values[0], ax)
    for rank, index in enumerate(order):
        ax.fill_between(
            result["time"], *values[1:, index], color=species_colour(rank), alpha=0.2, linewidth=0
        )
    return ax


def _species_patches(
    ax: Axes, indices: list[int], names: list[str], values: np.ndarray, lack: str
) -> list[Patch]:
    """A key for each species that has bars. The others are named above the axes."""
    empty = np.isnan(values).all(axis=0)
    if empty.any():
        ax.set_title(
            f"{lack} for {', '.join(map(symbol, np.array(names)[empty]))}", loc="right", size="medium"
        )
    keys = zip(indices, names, empty, strict=True)
    return [Patch(color=species_colour(index), label=symbol(name)) for index, name, gone in keys if not gone]
