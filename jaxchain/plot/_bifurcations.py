"""Bifurcation diagrams in one parameter, and curves of bifurcations in two."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal, Stroke, TickedStroke

from .._continuation.curves.results import Curve, Curves
from .._continuation.results import Branch, Diagram, Point
from .._core.errors import InputError
from .._core.outputs import quantity_index
from ._points import in_view, mark, title
from ._style import INK, PALETTE, get_axes, legend_below, plain, side_legend, symbol

# Lines differ in weight, lightness or beads as well as in hue, so that they stay apart in grey.
_CURVES: dict[str, dict[str, Any]] = {
    "transcritical": {"color": INK, "linewidth": 1.1},
    "fold": {"color": PALETTE[5], "linewidth": 2.8},
    "hopf": {"color": PALETTE[4], "linewidth": 1.9},
    "pitchfork": {"color": PALETTE[2], "linewidth": 1.5, "marker": "o", "markersize": 3, "markevery": 0.05},
}
_SUBCRITICAL = [Normal(), TickedStroke(spacing=6, angle=90, length=0.7, linewidth=0.9)]
_CYCLE_COLOURS = (PALETTE[0], PALETTE[2], PALETTE[3], PALETTE[1])
_BEADS = {"marker": "o", "markersize": 3, "markeredgewidth": 0, "markevery": 0.04}
_BOUNDARY_GREY = "#A6A6A6"
# Keeps a curve visible on a region of its own colour.
_CASING = 1.4
_SIZE = (8.2, 4.6)  # in inches, with a long legend at the side


def bifurcations(diagram: Diagram, species: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one species against the parameter: solid where stable, and cycles as their minimum and maximum.

    Args:
        diagram: The result of `jaxchain.bifurcations`.
        species: The species or output to show; by default the one that `ax` shows, or else the first.
        ax: The axes to draw on. They may hold an orbit diagram already.

    Returns:
        The axes. Branches that lack a species are pale. A filled marker is a bifurcation of an attractor,
        and an open one is not. Crowded points of one kind share a marker, whose label counts them.
    """
    if not isinstance(diagram, Diagram):
        raise InputError(f"Expected the result of jaxchain.bifurcations, not {type(diagram).__name__}.")
    model, living = diagram.model, _without_counters(diagram.model.species, diagram)
    if species is not None:
        quantity_index(species, model.species, model.outputs)
        if species not in (*living, *model.outputs):
            raise InputError(f"{species!r} only keeps count, and has no equilibrium. Plot one of the others.")
        if species in model.outputs and not all(species in branch.outputs for branch in diagram.branches):
            raise InputError(
                "An output depends on t, so the diagram holds none. Leave that one out of the model."
            )
    ax = get_axes(ax, size=_SIZE)
    spelt = {name: (plain(name), symbol(name)) for name in living}
    label = ax.get_ylabel()
    shown = [
        name
        for name in living
        if label in spelt[name] or label.endswith(tuple(f" of {s}" for s in spelt[name]))
    ]
    chosen = species or (*shown, *living)[0]
    bands = [_band(diagram, branch, chosen) for branch in diagram.branches]
    if not ax.has_data():
        ax.set_xscale(_scale(*diagram.range))
        ax.set_xlim(diagram.range)
        ax.set_ymargin(max(ax.margins()[1], 0.09))  # room for the labels of the points
    drawn: list[_Stretch] = []
    for branch, band in zip(diagram.branches, bands, strict=True):
        for heights in band.T[: 1 + (branch.kind == "cycle")]:
            spots = np.column_stack([branch.values, heights])
            drawn += _draw(ax, spots, _solid(branch.stable), *_look(branch, len(living)))
    _leave_out_asymptotes(ax, diagram.branches, bands)
    ax.set(xlabel=symbol(diagram.name), ylabel=symbol(chosen))
    ax.autoscale_view()
    points = diagram.points
    places = [(p.value, _band(diagram, p, chosen)[1]) for p in points]
    markers = mark(ax, [p.kind for p in points], places, [p.others_stable for p in points])
    _legend(ax, drawn, ("stable", "unstable"), markers)
    return ax


def stacked_diagram(diagram: Diagram, species: Sequence[str], figure: Figure) -> list[Axes]:
    """A panel for each species over one axis of the parameter, with one legend below them all."""
    species = _without_counters(species, diagram) or species
    axes = list(figure.subplots(len(species), sharex=True, squeeze=False)[:, 0])
    for ax, name in zip(axes, species, strict=True):
        ax.set_ymargin(0.12)  # room for the labels of the points
        bifurcations(diagram, name, ax=ax).label_outer()
    figure.align_ylabels(axes)
    legend_below(axes)
    return axes


def bifurcation_curves(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the curves in their plane: solid where an attractor changes, and dashed elsewhere.

    A Hopf curve has ticks where it is subcritical.

    Args:
        curves: The result of `jaxchain.bifurcation_curves`.
        ax: The axes to draw on. They may hold a regime map of the same two parameters, in either order.

    Returns:
        The axes.
    """
    if not isinstance(curves, Curves):
        raise InputError(f"Expected the result of jaxchain.bifurcation_curves, not {type(curves).__name__}.")
    ax = get_axes(ax, size=_SIZE)
    labels, turned = [symbol(name) for name in curves.ranges], [ax.get_ylabel(), ax.get_xlabel()]
    order = [1, 0] if turned in (labels, [plain(name) for name in curves.ranges]) else [0, 1]
    over_map = ax.has_data()
    if not over_map:
        box = np.array(list(curves.ranges.values()))[order]
        ax.set(
            xscale=_scale(*box[0]), yscale=_scale(*box[1]), xlabel=labels[order[0]], ylabel=labels[order[1]]
        )
        ax.set(xlim=box[0], ylim=box[1])
    drawn: list[_Stretch] = []
    any_subcritical = any(_subcritical(curve).any() for curve in curves.curves)
    for curve in curves.curves:
        solid = _solid(curve.others_stable)
        for rows, subcritical in _stretches(_subcritical(curve)):
            label, look = title(curve.kind), _CURVES[curve.kind]
            if curve.kind == "hopf" and any_subcritical:
                label += ", subcritical" if subcritical else ", supercritical"
            look = look | {"path_effects": _SUBCRITICAL if subcritical else [Normal()]}
            spots = curve.values[rows][:, order]
            drawn += _draw(ax, spots, solid[rows.start : rows.stop - 1], label, look, cased=over_map)
    points = curves.points
    markers = mark(ax, [p.kind for p in points], [p.values[order] for p in points], [True] * len(points))
    _legend(ax, drawn, ("of an attractor", "of an unstable state"), markers)
    return ax


def _band(diagram: Diagram, item: Branch | Point, name: str) -> np.ndarray:
    """The lowest and the highest of a species or an output, along the last axis."""
    if name not in diagram.model.species:
        return item.outputs[name]
    ends = (
        (item.state,) * 2
        if isinstance(item, Point) and item.maximum is None
        else (item.minimum, item.maximum)
    )
    return np.array(ends)[..., diagram.model.species.index(name)].T


def _without_counters(names: Sequence[str], diagram: Diagram) -> list[str]:
    model = diagram.model
    counts = dict(zip(model.species, model._definition.structure.counter, strict=True))
    return [name for name in names if not counts.get(name)]


def _subcritical(curve: Curve) -> np.ndarray:
    """For each segment, by the end at which l1 is defined, or else further from 0."""
    if curve.l1 is None:
        return np.zeros(len(curve.values) - 1, bool)
    l1 = np.nan_to_num(curve.l1)
    return l1[1:] + l1[:-1] > 0


def _scale(lo: float, hi: float) -> Literal["log", "linear"]:
    return "log" if 0 < lo < 1e-4 * hi else "linear"


class _Stretch(NamedTuple):
    label: str
    look: dict[str, Any]
    solid: bool
    spots: np.ndarray


def _look(branch: Branch, count: int) -> tuple[str, dict[str, Any]]:
    """`count` is the number of variables on a branch with every species."""
    whole = len(branch.present) == count
    if branch.kind == "equilibrium":
        if whole:
            return "equilibrium", {"color": INK, "linewidth": 2.0, "zorder": 4.5}
        return "boundary equilibrium", {"color": _BOUNDARY_GREY, "linewidth": 2.0}
    if not whole:
        return "boundary cycle", {"color": PALETTE[5], "linewidth": 1.5, **_BEADS}
    label = f"cycle of {2**branch.doublings} turns" if branch.doublings else "cycle (min and max)"
    colour = _CYCLE_COLOURS[branch.doublings % len(_CYCLE_COLOURS)]
    # Doubled cycles run close beside their parents, where more beads would only clutter.
    return label, {"color": colour} | (
        {"linewidth": 1.2} if branch.doublings else {"linewidth": 1.5, **_BEADS}
    )


def _solid(stable: np.ndarray) -> np.ndarray:
    """A bifurcation is never stable, so a segment is if either end is."""
    return stable[1:] | stable[:-1]


def _stretches(flags: np.ndarray) -> Iterator[tuple[slice, bool]]:
    """The rows of each run of segments that are alike."""
    starts = np.flatnonzero(np.diff(flags, prepend=~flags[:1]))
    for start, stop in zip(starts, np.append(starts, len(flags))[1:], strict=True):
        yield slice(start, stop + 1), bool(flags[start])


def _line(look: dict[str, Any], solid: bool) -> dict[str, Any]:
    if solid:
        return {"zorder": 4} | look
    return look | {"linewidth": 0.55 * look["linewidth"], "linestyle": "--", "zorder": 3, "markersize": 2.2}


def _draw(
    ax: Axes, spots: np.ndarray, solid: np.ndarray, label: str, look: dict[str, Any], cased: bool = False
) -> list[_Stretch]:
    drawn = []
    for rows, is_solid in _stretches(solid):
        line = _line(look, is_solid)
        if cased:
            casing = Stroke(linewidth=line["linewidth"] + _CASING, foreground="white")
            line["path_effects"] = [casing, *line["path_effects"]]
        ax.plot(*spots[rows].T, **line)
        drawn.append(_Stretch(label, look, is_solid, spots[rows]))
    return drawn


def _leave_out_asymptotes(ax: Axes, branches: Sequence[Branch], bands: Sequence[np.ndarray]) -> None:
    """A branch that runs to infinity, at one value of the parameter, must not flatten all the others."""
    tops: list[float] = []
    bottoms: list[float] = []
    for branch, band in zip(branches, map(np.nan_to_num, bands), strict=True):
        lowest, highest = branch.values.min(), branch.values.max()
        inner = np.minimum(branch.values - lowest, highest - branch.values) >= 0.05 * (highest - lowest)
        for heights, sizes in ((band[:, 1], tops), (-band[:, 0], bottoms)):
            usual = np.abs(heights[inner]).max(initial=0)
            sizes.append(usual if heights.max() > 10 * usual > 0 else heights.max())
    if branches and ax.dataLim.height > 5 * (span := max(tops) + max(bottoms)) > 0:
        ax.set_ylim(-max(bottoms) - 0.05 * span, max(tops) + 0.05 * span)


def _legend(ax: Axes, drawn: Sequence[_Stretch], styles: tuple[str, str], markers: list[Line2D]) -> None:
    """A legend of what is in view, which keeps the entries of a map that is on the axes already."""
    handles: list[Any] = []
    if (earlier := ax.get_legend()) is not None:
        for handle, text in zip(earlier.legend_handles, earlier.get_texts(), strict=True):
            if handle is not None:
                handle.set_label(text.get_text())
                handles.append(handle)
    drawn = [stretch for stretch in drawn if in_view(ax, stretch.spots).any()]
    for label in sorted({stretch.label for stretch in drawn}, key=_rank):
        own = [stretch for stretch in drawn if stretch.label == label]
        look = _line(own[0].look | {"markevery": None}, any(stretch.solid for stretch in own))
        handles.append(Line2D([], [], label=label, **look))
    for label, solid in zip(styles, (True, False), strict=True):
        if any(stretch.solid == solid for stretch in drawn):
            handles.append(Line2D([], [], label=label, **_line({"color": INK, "linewidth": 1.1}, solid)))
    side_legend(ax, list({handle.get_label(): handle for handle in (*handles, *markers)}.values()))


def _rank(label: str) -> tuple[Any, ...]:
    """Equilibria before cycles, and those by their turns."""
    return "cycle" in label, label.startswith("boundary"), "turns" in label, len(label), label
