"""Bifurcation diagrams in one parameter, and curves of bifurcations in two."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._continuation.curves.results import Curves
from .._continuation.results import Branch, Diagram
from .._core.checks import species_index
from .._core.errors import InputError
from ._style import GREY, INK, PALETTE, get_axes, legend_below, plain, side_legend

# The label and the marker of each kind of point.
_MARKS = {
    "transcritical": ("TC", "s"),
    "pitchfork": ("PF", "p"),
    "fold": ("F", "^"),
    "hopf": ("H", "o"),
    "branch_point": ("BP", "P"),
    "nonsmooth": ("NS", "X"),
    "period_doubling": ("PD", "D"),
    "cycle_fold": ("CF", "v"),
    "torus": ("TR", "*"),
    "cycle_transcritical": ("CTC", "h"),
    "cycle_branch_point": ("CBP", "d"),
    "homoclinic": ("HOM", "<"),
    "heteroclinic": ("HET", ">"),
    "cusp": ("CP", "^"),
    "bogdanov_takens": ("BT", "s"),
    "generalised_hopf": ("GH", "o"),
    "zero_hopf": ("ZH", "D"),
    "double_hopf": ("HH", "*"),
    "fold_transcritical": ("FT", "v"),
    "double_transcritical": ("TT", "P"),
}
_CURVE_COLOURS = {"transcritical": INK, "fold": PALETTE[0], "hopf": PALETTE[4], "pitchfork": PALETTE[2]}
_CYCLE_COLOURS = (PALETTE[0], PALETTE[2], PALETTE[3], PALETTE[1])
_LABEL: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": 8,
    "zorder": 7,
    "path_effects": [withStroke(linewidth=2.5, foreground="white")],
}
# Keeps a curve visible on a region of its own colour.
_CASING = [withStroke(linewidth=3.2, foreground="white")]
# Where a label may stand, in points from its marker, in the order in which they are tried.
_OFFSETS = ((0, 9), (0, -10), (14, 5), (-14, 5), (14, -7), (-14, -7))


def bifurcations(diagram: Diagram, species: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one species against the parameter: solid where stable, and cycles as their minimum and maximum.

    Args:
        diagram: The result of `jaxchain.bifurcations`.
        species: The species to show; by default the one that `ax` shows, or else the first.
        ax: The axes to draw on. They may hold an orbit diagram already.

    Returns:
        The axes. A filled marker is a bifurcation of an attractor, and an open one is not.
    """
    if not isinstance(diagram, Diagram):
        raise InputError(f"Expected the result of jaxchain.bifurcations, not {type(diagram).__name__}.")
    names = diagram.model.species
    if species is not None:
        species_index(species, names)
    ax = get_axes(ax)
    shown = [name for name in names if ax.get_ylabel() in (plain(name), plain(f"local maxima of {name}"))]
    column = names.index(species or (*shown, *names)[0])
    if not ax.has_data():
        ax.set_xscale(_scale(*diagram.range))
        ax.set_xlim(diagram.range)
    colours = {}
    for branch in diagram.branches:
        colour, label = _look(branch)
        colours[label] = colour
        for heights in (branch.minimum, branch.maximum) if branch.kind == "cycle" else (branch.states,):
            _draw(ax, branch.values, heights[:, column], branch.stable, color=colour)
    _leave_out_asymptotes(ax, diagram.branches, column)
    ax.set(xlabel=plain(diagram.name), ylabel=plain(names[column]))
    spots = [(p.value, (p.state if p.maximum is None else p.maximum)[column]) for p in diagram.points]
    _legend(ax, colours, ("stable", "unstable"), diagram.points)
    _mark(ax, diagram.points, spots, [point.others_stable for point in diagram.points])
    return ax


def stacked_diagram(diagram: Diagram, species: Sequence[str], figure: Figure) -> list[Axes]:
    """A panel for each species over one axis of the parameter, with one legend below them all."""
    axes = list(figure.subplots(len(species), sharex=True, squeeze=False)[:, 0])
    for ax, name in zip(axes, species, strict=True):
        ax.set_ymargin(0.12)  # room for the labels of the points
        bifurcations(diagram, name, ax=ax).label_outer()
    figure.align_ylabels(axes)
    legend_below(axes)
    return axes


def bifurcation_curves(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the curves in their plane: solid where an attractor changes, and dashed elsewhere.

    Args:
        curves: The result of `jaxchain.bifurcation_curves`.
        ax: The axes to draw on. They may hold a regime map of the same two parameters, in either order.

    Returns:
        The axes.
    """
    if not isinstance(curves, Curves):
        raise InputError(f"Expected the result of jaxchain.bifurcation_curves, not {type(curves).__name__}.")
    ax = get_axes(ax)
    labels = [plain(name) for name in curves.ranges]
    order = [1, 0] if [ax.get_ylabel(), ax.get_xlabel()] == labels else [0, 1]
    over_map = ax.has_data()
    if not over_map:
        box = np.array(list(curves.ranges.values()))[order]
        ax.set(
            xscale=_scale(*box[0]), yscale=_scale(*box[1]), xlabel=labels[order[0]], ylabel=labels[order[1]]
        )
        ax.set(xlim=box[0], ylim=box[1])
    colours = {}
    for curve in curves.curves:
        colours[_title(curve.kind)] = colour = _CURVE_COLOURS[curve.kind]
        x, y = curve.values[:, order].T
        _draw(ax, x, y, curve.others_stable, color=colour, path_effects=_CASING if over_map else [])
    _legend(ax, colours, ("of an attractor", "of an unstable state"), curves.points)
    _mark(ax, curves.points, [point.values[order] for point in curves.points], [True] * len(curves.points))
    return ax


def _scale(lo: float, hi: float) -> Literal["log", "linear"]:
    return "log" if 0 < lo < 1e-4 * hi else "linear"


def _title(kind: str) -> str:
    return kind.replace("_", " ").replace("hopf", "Hopf").replace("bogdanov takens", "Bogdanov-Takens")


def _look(branch: Branch) -> tuple[str, str]:
    if branch.kind == "equilibrium":
        return INK, "equilibrium"
    label = f"cycle of {2**branch.doublings} turns" if branch.doublings else "cycle (min and max)"
    return _CYCLE_COLOURS[branch.doublings % len(_CYCLE_COLOURS)], label


def _stretches(stable: np.ndarray) -> Iterator[tuple[slice, bool]]:
    """Runs of segments that are alike. A bifurcation is never stable, so a segment is if either end is."""
    solid = stable[1:] | stable[:-1]
    starts = np.flatnonzero(np.diff(solid, prepend=~solid[:1]))
    for start, stop in zip(starts, np.append(starts, len(solid))[1:], strict=True):
        yield slice(start, stop + 1), bool(solid[start])


def _line(solid: bool) -> dict[str, Any]:
    return {"linewidth": 1.8, "zorder": 4} if solid else {"linewidth": 0.9, "linestyle": "--", "zorder": 3}


def _draw(ax: Axes, x: np.ndarray, y: np.ndarray, stable: np.ndarray, **look: Any) -> None:
    for rows, solid in _stretches(stable):
        ax.plot(x[rows], y[rows], **look, **_line(solid))


def _leave_out_asymptotes(ax: Axes, branches: Sequence[Branch], column: int) -> None:
    """A branch that runs to infinity, at one value of the parameter, must not flatten all the others."""
    tops: list[float] = []
    bottoms: list[float] = []
    for branch in branches:
        lowest, highest = branch.values.min(), branch.values.max()
        inner = np.minimum(branch.values - lowest, highest - branch.values) >= 0.05 * (highest - lowest)
        for heights, sizes in ((branch.maximum[:, column], tops), (-branch.minimum[:, column], bottoms)):
            usual = np.abs(heights[inner]).max(initial=0)
            sizes.append(usual if heights.max() > 10 * usual > 0 else heights.max())
    if branches and ax.dataLim.height > 5 * (span := max(tops) + max(bottoms)) > 0:
        ax.set_ylim(-max(bottoms) - 0.05 * span, max(tops) + 0.05 * span)


def _marker(kind: str, filled: bool) -> dict[str, Any]:
    colours = {"markeredgecolor": INK, "markerfacecolor": PALETTE[1] if filled else "white"}
    return {"marker": _MARKS[kind][1], "markersize": 6, "markeredgewidth": 0.8, "linestyle": "", **colours}


def _mark(ax: Axes, points: Sequence[Any], spots: Sequence[Any], filled: Sequence[bool]) -> None:
    """Mark every point, and label those that have room, those of attractors first."""
    if not points:
        return
    ax.autoscale_view()
    # In points. The legend will take about a quarter of the width.
    positions = ax.transData.transform(np.array(spots)) * 72 / ax.figure.dpi * [0.75, 1]
    close = np.linalg.norm(positions[:, None] - positions, axis=2) < 8
    taken = list(positions)
    for index in np.argsort(np.logical_not(filled), kind="stable"):
        look = _marker(points[index].kind, filled[index])
        if close[index].sum() > 2:
            look |= {"markersize": 3.2, "markeredgewidth": 0.4}
        ax.plot(*spots[index], zorder=6 if filled[index] else 5, **look)
        if close[index].sum() > 2:  # a label could belong to any of them
            continue
        for offset in _OFFSETS:
            if (np.abs(np.array(taken) - positions[index] - offset) >= (13, 8)).any(axis=1).all():
                taken.append(positions[index] + offset)
                label = _MARKS[points[index].kind][0]
                ax.annotate(label, spots[index], offset, textcoords="offset points", **_LABEL)
                break


def _legend(ax: Axes, colours: dict[str, str], styles: tuple[str, str], points: Sequence[Any]) -> None:
    """A legend that keeps the entries of a map that is on the axes already."""
    handles: list[Any] = []
    if (earlier := ax.get_legend()) is not None:
        for handle, text in zip(earlier.legend_handles, earlier.get_texts(), strict=True):
            if handle is not None:
                handle.set_label(text.get_text())
                handles.append(handle)
    handles += [Line2D([], [], color=colour, label=label, **_line(True)) for label, colour in colours.items()]
    handles += [Line2D([], [], color=GREY, label=label, **_line(label == styles[0])) for label in styles]
    kinds = [kind for kind in _MARKS if any(point.kind == kind for point in points)]
    handles += [Line2D([], [], label=f"{_MARKS[k][0]}: {_title(k)}", **_marker(k, True)) for k in kinds]
    side_legend(ax, handles)
