"""Attractor maps, basins and orbit diagrams."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._attractors.basins import NO_BASIN
from .._attractors.outcome import KINDS, UNDECIDED, AttractorKind
from .._core.errors import InputError
from .._core.status import Status
from ._categories import category_map
from ._plane import Plane, is_logarithmic, swept_names
from ._style import GREY, INK, PALE, get_axes, plain, side_legend
from ._trajectories import species_indices

if TYPE_CHECKING:
    import xarray as xr

_LONG_CYCLE = 5  # locked cycles of this many periods or more share a colour
_FIXED_COLOURS = {"undecided": PALE, "chaos": "#882255", "unbounded": "#000000"}


def attractor_map(result: xr.Dataset, *, survivors: bool = True, ax: Axes | None = None) -> Axes:
    """Colour the plane of two swept values by the kind of attractor. Forced cycles go by their multiple.

    Args:
        result: The Dataset of `jaxchain.attractor_map`, over one or two values.
        survivors: Also tell apart who survives, where that differs between rows.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require(result, "attractor_map")
    kind, species = result["kind"], _species(result)
    multiple = np.nan_to_num(result["multiple"].values).clip(max=_LONG_CYCLE)
    alive = result["survivors"].transpose(*kind.dims, ...).values.reshape(kind.size, -1)
    settled = ~np.isin(kind.values.ravel(), [UNDECIDED, KINDS.index(AttractorKind.UNBOUNDED)])
    named = survivors and len(np.unique(alive[settled], axis=0)) > 1
    table = np.column_stack([kind.values.ravel(), multiple.ravel(), alive & settled[:, None] & named])
    classes, codes = np.unique(table.astype(np.int8), axis=0, return_inverse=True)
    labels = {}
    for code, (number, laps, *present) in enumerate(classes.tolist()):
        labels[code] = _kind_words(KINDS[number], laps)
        if named and KINDS[number] not in (AttractorKind.UNDECIDED, AttractorKind.UNBOUNDED):
            labels[code] += f": {_community(species, present)}"
    coded = kind.copy(data=codes.reshape(kind.shape))
    return category_map(result, coded, labels=labels, colours=_FIXED_COLOURS, title="attractor", ax=ax)


def basins(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Colour the plane of two initial abundances by the attractor that each start reaches.

    Args:
        result: The Dataset of `jaxchain.attractor_map` over one or two initial abundances.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes. The legend gives each basin's number, attractor and share of the starts shown.
    """
    _require(result, "attractor_map")
    if "basin_kind" not in result:
        raise InputError(
            "Basins are labelled only in a map over initial abundances alone, but this one varies a "
            "parameter. Draw it with jaxchain.plot.attractor_map."
        )
    basin, species, labels = result["basin"].values, _species(result), {}
    for number in np.unique(basin[basin != NO_BASIN]).tolist():
        one = result.sel(basin_id=number)
        kind = KINDS[int(one["basin_kind"])]
        words = _kind_words(kind, int(np.nan_to_num(one["basin_multiple"])), exact=True)
        if kind != AttractorKind.UNBOUNDED:
            words += f", {_community(species, np.atleast_1d(one['basin_survivors']))}"
        labels[number] = f"{number}: {words} ({np.mean(basin == number):.1%})"
    unlabelled = (basin == NO_BASIN) & (result["status"].values == Status.OK)
    labels[NO_BASIN] = (
        "undecided" if (result["kind"].values[unlabelled] == UNDECIDED).all() else "not labelled"
    )
    ax = category_map(result, "basin", labels=labels, colours={labels[NO_BASIN]: PALE}, title="basin", ax=ax)
    ax.set(xlabel=f"initial {ax.get_xlabel()}", ylabel=ax.get_ylabel() and f"initial {ax.get_ylabel()}")
    return ax


def orbit_diagram(
    result: xr.Dataset, *, species: str | None = None, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw one species' maxima against the swept value. Rows that had not settled are grey.

    Args:
        result: The Dataset of `jaxchain.orbit_diagram`, over one value.
        species: The species to show. By default, the last.
        log: Use a logarithmic axis for the abundance.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require(result, "orbit_diagram")
    if len(names := swept_names(result)) != 1:
        raise InputError(
            f"An orbit diagram shows one swept value, but this result has {', '.join(names) or 'none'}. "
            "Select first with isel."
        )
    plane, known, sampled = Plane(result), _species(result), "samples" in result
    shown = known[species_indices(known, species)[-1]]
    data = result["samples" if sampled else "maxima"]
    points = (data.sel(species=shown) if "species" in data.dims else data).transpose(..., "point").values
    points = points.reshape(len(plane.status), -1)
    swept = np.broadcast_to(result[names[0]].values[:, None], points.shape)

    ax, handles = get_axes(ax), []
    unsettled = (plane.values(result["kind"]) == UNDECIDED) & (plane.status == Status.OK)
    size = float(np.clip(400 / len(points), 0.7, 4))
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "rasterized": True}
    for rows, colour in ((unsettled, GREY), (~unsettled, INK)):
        ax.plot(swept[rows].ravel(), points[rows].ravel(), color=colour, markersize=size, **dots)
    if unsettled.any():
        handles.append(Line2D([], [], color=GREY, markersize=4, label="undecided", **dots))
    if (failed := plane.status != Status.OK).any():
        along_the_top = {"transform": ax.get_xaxis_transform(), "color": GREY, "linestyle": "", "marker": "x"}
        handles += ax.plot(
            swept[failed, 0], np.full(failed.sum(), 0.97), label=plane.failures(), **along_the_top
        )
    if is_logarithmic(np.sort(swept[:, 0])):
        ax.set_xscale("log")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel(plain(names[0]))
    ax.set_ylabel(plain(f"{shown} at multiples of the period" if sampled else f"local maxima of {shown}"))
    side_legend(ax, handles)
    return ax


def _require(result: xr.Dataset, analysis: str) -> None:
    found = getattr(result, "attrs", {}).get("analysis")
    if found != analysis:
        raise InputError(
            f"Expected the Dataset of jaxchain.{analysis}, not {found or type(result).__name__}."
        )


def _species(result: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(result["species"].values)]


def _community(species: Sequence[str], present: Sequence[bool] | np.ndarray) -> str:
    return "+".join(name for name, alive in zip(species, present, strict=True) if alive) or "none"


def _kind_words(kind: AttractorKind, multiple: int, exact: bool = False) -> str:
    if not multiple:
        return str(kind)
    more = " or more" if multiple >= _LONG_CYCLE and not exact else ""
    return f"cycle of {multiple}{more} period{'s' * (multiple > 1)}"
