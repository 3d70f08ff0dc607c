"""Trajectories in the space of two or three species, with equilibria and nullclines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.errors import InputError
from .._core.model import Model, require_autonomous
from .._core.status import Status
from ._flow import MARKERS, draw_nullclines, point_the_way
from ._style import INK, PALETTE, get_axes, is_drawn, side_legend, symbol
from ._trajectories import as_names, note_failures, runs_of, series_of

if TYPE_CHECKING:
    from .._simulation.trajectory import Trajectory

_PATH = "#555555"
# A line looks angular where a point lies this share of the picture from the middle of its neighbours.
_ANGULAR = 0.01
_POINTS_A_STEP, _MOST_POINTS = 8, 400_000


def phase_portrait(
    trajectory: Trajectory | Sequence[Trajectory] | Mapping[Any, Trajectory],
    *,
    species: Sequence[str] | None = None,
    equilibria: Sequence[Any] | None = None,
    nullclines: Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one or several trajectories in the space of two or three species.

    A run whose default 1,001 times are too few for a smooth line is repeated with more.

    Args:
        trajectory: A result of `jaxchain.simulate`, a list of them, or a dict of them by label.
        species: The two or three species or outputs on the axes. By default the first three species, or the
            first two if `ax` is flat.
        equilibria: A result of `jaxchain.equilibria`, to be marked by stability.
        nullclines: A model of two species, whose curves of zero growth are drawn.
        ax: The axes to draw on; for three species, made with `projection="3d"`.

    Returns:
        The axes.
    """
    runs = runs_of(trajectory)
    names = tuple(runs[0].trajectory.species)
    if species is None:
        species = names[: 3 if ax is None or getattr(ax, "name", "") == "3d" else 2]
    shown = as_names(species)
    paths = [series_of(run.trajectory, shown) for run in runs]
    if len(shown) not in (2, 3) or len(set(shown)) != len(shown):
        raise InputError("A phase portrait needs two or three different species. For one, use time_series.")
    if (equilibria or nullclines is not None) and not set(shown) <= set(names):
        raise InputError("Equilibria and nullclines are drawn on axes of species, not of outputs.")
    if nullclines is not None:
        require_autonomous(nullclines, "A plot of nullclines")
        if len(names) != 2 or nullclines.species != names:
            raise InputError("Nullclines need a model of two species, the same as the trajectory's.")
    if any(np.shape(point.state) != (len(names),) for point in equilibria or ()):
        raise InputError(f"The equilibria must be those of the trajectory's species: {', '.join(names)}.")
    columns = [names.index(name) for name in shown if name in names]

    axes = get_axes(ax, three_d=len(shown) == 3, size=(8.6 if len(shown) == 3 else 7.0, 5.0))
    paths = [_smooth(run.trajectory, shown, path, len(runs)) for run, path in zip(runs, paths, strict=True)]
    earlier, keys, colours = axes.get_legend_handles_labels()[0], {}, []
    for run, path in zip(runs, paths, strict=True):
        style = run.style if run.label else {"color": _PATH}
        if run.label and nullclines is not None:  # which have the first two colours
            style["color"] = PALETTE[(run.number + 2) % len(PALETTE)]
        label = run.label or ("trajectory" if len(runs) == 1 else "trajectories")
        (line,) = axes.plot(*path.T, linewidth=_width(path), label=None if label in keys else label, **style)
        axes.plot(*path[:1].T, "s", color=style["color"], markersize=4)
        colours.append(style["color"])
        if is_drawn(line):
            keys[label] = Line2D([], [], label=label, linewidth=1.2, **style)
    starts = [Line2D([], [], color=_PATH, marker="s", markersize=4, linestyle="", label="start")] * bool(keys)
    before = len(axes.get_legend_handles_labels()[0])
    for kind, marker in MARKERS.items():
        if states := [np.asarray(point.state)[columns] for point in equilibria or () if point.kind == kind]:
            axes.plot(*np.transpose(states), linestyle="", color=INK, ms=8, zorder=4, label=kind, **marker)
    axes.set(**{f"{axis}label": symbol(name) for axis, name in zip("xyz", shown, strict=False)})
    if len(shown) == 2:
        for path, colour in zip(paths, colours, strict=True):
            point_the_way(axes, path, colour)
    else:
        axes.set_box_aspect(None, zoom=0.88)  # room for the label of the vertical axis
        axes.locator_params(nbins=5)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.labelpad = 8
    if nullclines is not None:
        draw_nullclines(axes, nullclines, columns)
    side_legend(axes, [*earlier, *keys.values(), *starts, *axes.get_legend_handles_labels()[0][before:]])
    note_failures(axes, runs)
    return axes


def _on_page(path: np.ndarray) -> np.ndarray:
    """In units of its own extent, but not so magnified that the solver's errors would show."""
    if not len(path):
        return path
    extent = np.maximum(np.ptp(path, axis=0), 1e-3 * np.abs(path).max(axis=0))
    return path / np.where(extent > 0, extent, 1)


def _smooth(trajectory: Any, shown: Sequence[str], path: np.ndarray, runs: int) -> np.ndarray:
    again = getattr(trajectory, "_again", None)
    if again is None or not np.any(np.abs(np.diff(_on_page(path), 2, axis=0)) > 2 * _ANGULAR):
        return path
    # A power of two, so that similar runs share their compiled code.
    wanted = min(
        _POINTS_A_STEP * (int(trajectory.steps) + len(path)), max(_MOST_POINTS // runs, 2 * len(path))
    )
    finer = again(ts=np.linspace(float(trajectory.ts[0]), float(trajectory.ts[-1]), 1 << wanted.bit_length()))
    return series_of(finer, shown) if finer.status == Status.OK else path


def _width(path: np.ndarray) -> float:
    """Thinner for a path that winds many times, which would otherwise fill its outline."""
    length = np.nansum(np.linalg.norm(np.diff(_on_page(path), axis=0), axis=1))
    return float(np.clip(8 / np.sqrt(length + 1), 0.3, 1.1))
