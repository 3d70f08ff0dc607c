"""Attractor maps, basins and orbit diagrams."""

from __future__ import annotations

import itertools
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
from ._style import GREY, INK, PALE, PALETTE, get_axes, side_legend, symbol
from ._trajectories import species_indices

if TYPE_CHECKING:
    import xarray as xr

_LONG_CYCLE = 5  # locked cycles of this many periods or more share a colour
_DIGITS = (2, 3, 4, 6)
_SAME = 1e-5  # the relative error of an attractor's range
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
        The axes. The legend gives each basin's number, attractor and share of the starts shown. Attractors
        of one kind and community are told apart by the range of a species, or by their periods.
    """
    _require(result, "attractor_map")
    if "basin_kind" not in result:
        raise InputError(
            "Basins are labelled only in a map over initial abundances alone, but this one varies a "
            "parameter. Draw it with jaxchain.plot.attractor_map."
        )
    basin, species, labels = result["basin"].values, _species(result), {}
    alike: dict[str, list[int]] = {}
    for number in np.unique(basin[basin != NO_BASIN]).tolist():
        one = result.sel(basin_id=number)
        kind = KINDS[int(one["basin_kind"])]
        words = _kind_words(kind, int(np.nan_to_num(one["basin_multiple"])), exact=True)
        if kind != AttractorKind.UNBOUNDED:
            words += f", {_community(species, np.atleast_1d(one['basin_survivors']))}"
        alike.setdefault(words, []).append(number)
    for words, numbers in alike.items():
        for number, detail in zip(numbers, _differences(result.sel(basin_id=numbers)), strict=True):
            labels[number] = f"{number}: {words}{detail} ({np.mean(basin == number):.1%})"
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
    """Draw one species' maxima, and any minima, against the swept value. Rows that had not settled are grey.

    A sweep up and down is drawn with triangles that point the way it went.

    Args:
        result: The Dataset of `jaxchain.orbit_diagram`, over one value.
        species: The species or output to show. By default, the last.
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
    plane, known = Plane(result), _species(result)
    shown = known[species_indices(known, species)[-1]]
    if "species" in result.dims:
        result = result.sel(species=shown)
    kept = [name for name in ("samples", "maxima", "minima") if name in result]
    ways = result["direction"].values.tolist() if "direction" in result["kind"].dims else [None]
    swept, ax, handles, unsettled = result[names[0]].values, get_axes(ax), [], []
    for way, name in itertools.product(ways, kept):
        part = result if way is None else result.sel(direction=way)
        points = part[name].transpose(..., "point").values.reshape(len(swept), -1)
        visible = points > 0 if log else np.isfinite(points)
        undecided = (part["kind"].values == UNDECIDED).reshape(-1, 1)
        style, layer = _dots(way, name, len(swept)), []
        for where, colour in ((visible & undecided, GREY), (visible & ~undecided, style["color"])):
            dots = np.unique(np.column_stack([swept[np.nonzero(where)[0]], points[where]]), axis=0)
            layer += ax.plot(*dots.T, **style | {"color": colour})
        unsettled += [style] * bool(len(layer[0].get_xdata()))
        words = ", ".join([name] * (len(kept) > 1) + [f"swept {way}"] * bool(way))
        if words and len(layer[1].get_xdata()):
            handles.append(_key(words, style))
    if unsettled:
        handles.append(_key("undecided", unsettled[0] | {"color": GREY}))
    if (failed := plane.status != Status.OK).any():
        along_the_top = {"transform": ax.get_xaxis_transform(), "color": GREY, "linestyle": "", "marker": "x"}
        handles += ax.plot(
            swept[failed], np.full(failed.sum(), 0.97), label=plane.failures(), **along_the_top
        )
    if is_logarithmic(np.sort(swept)):
        ax.set_xscale("log")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel(symbol(names[0]))
    what = f"local {' and '.join(kept)} of {symbol(shown)}"
    ax.set_ylabel(f"{symbol(shown)} at multiples of the period" if "samples" in kept else what)
    side_legend(ax, handles)
    return ax


def _key(label: str, style: dict[str, Any]) -> Line2D:
    line = Line2D([], [], label=label, **style)
    line.set_markersize(5)
    return line


def _dots(way: str | None, name: str, rows: int) -> dict[str, Any]:
    """The way down is drawn smaller, on top of the way up, so that both show where they agree."""
    size, colours = float(np.clip(400 / rows, 0.7, 4)), (INK, PALETTE[5])
    style: dict[str, Any] = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "rasterized": True}
    if way == "up":
        size, colours, style["marker"] = 2 * size + 1, (PALETTE[1], PALETTE[5]), ">"
    elif way == "down":
        size, colours, style["marker"] = size + 0.5, (INK, PALETTE[0]), "<"
    return style | {"markersize": size, "color": colours[name == "minima"]}


def _require(result: xr.Dataset, analysis: str) -> None:
    found = getattr(result, "attrs", {}).get("analysis")
    if found != analysis:
        raise InputError(
            f"Expected the Dataset of jaxchain.{analysis}, not {found or type(result).__name__}."
        )


def _species(result: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(result["species"].values)]


def _differences(alike: xr.Dataset) -> list[str]:
    """For attractors of one kind and community, the fewest words that tell each from the others."""
    count = alike.sizes["basin_id"]
    if count == 1:
        return [""]
    low, high = (alike[f"basin_{end}"].values.reshape(count, -1) for end in ("minimum", "maximum"))
    size = np.maximum(np.abs(low), np.abs(high)).max(axis=0)
    spread = (np.ptp(low, axis=0) + np.ptp(high, axis=0)) / np.where(size > 0, size, 1)

    def ranges(i: int, digits: int) -> list[str]:
        ends = [(f"{a:.{digits}g}", f"{b:.{digits}g}") for a, b in zip(low[:, i], high[:, i], strict=True)]
        return [f", {_species(alike)[i]} {f'= {a}' if a == b else f'from {a} to {b}'}" for a, b in ends]

    for digits in _DIGITS:
        facts = [ranges(i, digits) for i in np.argsort(-spread, kind="stable") if spread[i] > _SAME]
        if np.ptp(periods := alike["basin_period"].values) > _SAME * periods[0]:
            facts.append([f", period {period:.{digits}g}" for period in periods])
        for parts in (*itertools.combinations(facts, 1), *itertools.combinations(facts, 2)):
            if len(set(details := list(map("".join, zip(*parts, strict=True))))) == count:
                return details
    return [f", variant {number}" for number in range(1, count + 1)]  # such as mirror images


def _community(species: Sequence[str], present: Sequence[bool] | np.ndarray) -> str:
    return "+".join(name for name, alive in zip(species, present, strict=True) if alive) or "none"


def _kind_words(kind: AttractorKind, multiple: int, exact: bool = False) -> str:
    if not multiple:
        return str(kind)
    more = " or more" if multiple >= _LONG_CYCLE and not exact else ""
    return f"cycle of {multiple}{more} period{'s' * (multiple > 1)}"
