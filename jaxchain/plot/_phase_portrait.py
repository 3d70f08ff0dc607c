"""Trajectories in the space of two or three species, with equilibria and nullclines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib.axes import Axes

from .._core.coordinates import growth
from .._core.errors import InputError
from .._core.model import Model, require_autonomous
from ._style import INK, get_axes, side_legend, species_colour, symbol
from ._trajectories import note_failures, species_indices, states_of

if TYPE_CHECKING:
    from .._simulation.trajectory import Trajectory

_PATH = "#555555"
_MARKERS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": INK},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "saddle": {"marker": "o", "markerfacecolor": INK, "markerfacecoloralt": "white", "fillstyle": "left"},
    "non-hyperbolic": {"marker": "D", "markerfacecolor": "white"},
}
_NULLCLINE_GRID = 300


def phase_portrait(
    trajectory: Trajectory | Sequence[Trajectory],
    *,
    species: Sequence[str] | None = None,
    equilibria: Sequence[Any] | None = None,
    nullclines: Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one or several trajectories in the space of two or three species.

    Args:
        trajectory: A result of `jaxchain.simulate`, or a list of them.
        species: The two or three species on the axes. By default the first three, or the first two if
            `ax` is flat.
        equilibria: A result of `jaxchain.equilibria`, to be marked by stability.
        nullclines: A model of two species, whose curves of zero growth are drawn.
        ax: The axes to draw on; for three species, made with `projection="3d"`.

    Returns:
        The axes.
    """
    runs: list[Any] = list(trajectory) if isinstance(trajectory, list | tuple) else [trajectory]
    paths = [states_of(run) for run in runs]
    if len({tuple(run.species) for run in runs}) != 1:
        raise InputError("A phase portrait needs at least one trajectory, and the same species in all.")
    names = tuple(runs[0].species)
    if species is None:
        species = names[: 3 if ax is None or getattr(ax, "name", "") == "3d" else 2]
    shown = species_indices(names, species)
    if len(shown) not in (2, 3) or len(set(shown)) != len(shown):
        raise InputError("A phase portrait needs two or three different species. For one, use time_series.")
    if nullclines is not None:
        require_autonomous(nullclines, "A plot of nullclines")
        if len(names) != 2 or nullclines.species != names:
            raise InputError("Nullclines need a model of two species, the same as the trajectory's.")
    if any(np.shape(point.state) != (len(names),) for point in equilibria or ()):
        raise InputError(f"The equilibria must be those of the trajectory's species: {', '.join(names)}.")

    axes = get_axes(ax, three_d=len(shown) == 3, size=(8.6 if len(shown) == 3 else 7.0, 5.0))
    for number, path in enumerate(paths):
        hidden = "_" * (number > 0)
        axes.plot(*path[:, shown].T, color=_PATH, linewidth=0.9, label=f"{hidden}trajectory")
        axes.plot(*path[:1, shown].T, "s", color=_PATH, markersize=4, label=f"{hidden}start")
    for kind, style in _MARKERS.items():
        if states := [np.asarray(point.state)[shown] for point in equilibria or () if point.kind == kind]:
            axes.plot(*np.transpose(states), linestyle="", color=INK, ms=8, zorder=4, label=kind, **style)
    axes.set(**{f"{axis}label": symbol(names[index]) for axis, index in zip("xyz", shown, strict=False)})
    if len(shown) == 2:
        for path in paths:
            _point_the_way(axes, path[:, shown])
    else:
        axes.set_box_aspect(None, zoom=0.88)  # room for the label of the vertical axis
        axes.locator_params(nbins=5)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.labelpad = 8
    if nullclines is not None:
        _draw_nullclines(axes, nullclines, shown)
    side_legend(axes)
    note_failures(axes, runs)
    return axes


def _point_the_way(ax: Axes, path: np.ndarray) -> None:
    """An arrowhead a little way along the path, by its length on the page."""
    spans = np.abs([np.diff(ax.get_xlim())[0], np.diff(ax.get_ylim())[0]])
    travelled = np.nancumsum(np.hypot(*(np.diff(path, axis=0) / spans).T))
    if travelled.size and travelled[-1] > 0.05:
        at = int(np.searchsorted(travelled, min(0.25, travelled[-1] / 2)))
        head = {"arrowstyle": "-|>", "color": _PATH, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.9}
        ax.annotate("", tuple(path[at + 1]), tuple(path[at]), arrowprops=head)


def _draw_nullclines(ax: Axes, model: Model, shown: list[int]) -> None:
    structure, limits = model._definition.structure, (ax.get_xlim(), ax.get_ylim())
    ticks = [
        np.linspace(lo if structure.signed[index] else max(lo, 1e-6 * hi), hi, _NULLCLINE_GRID)
        for index, (lo, hi) in zip(shown, map(sorted, limits), strict=True)
    ]

    def rates_at(points: np.ndarray) -> np.ndarray:
        return np.asarray(_growth_at(model, points[:, np.argsort(shown)]))

    rates = rates_at(np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2))
    for index, draw_axis in zip(shown, (ax.axvline, ax.axhline), strict=True):
        style: dict[str, Any] = {"color": species_colour(index), "linestyle": "--", "zorder": 1.5}
        field = np.ma.masked_invalid(rates[:, index].reshape(_NULLCLINE_GRID, -1))
        curve = _zero_contour(ax, ticks, field)
        if len(curve):
            # A rate also changes sign across a pole, where it is large and not small.
            curve[np.abs(rates_at(curve)[:, index]) > 0.2 * np.ma.median(np.abs(field))] = np.nan
        ax.plot(*curve.T, label=f"{symbol(model.species[index])} nullcline", **style)
        if structure.log[index]:
            draw_axis(0, **style)
    ax.set(xlim=limits[0], ylim=limits[1])


def _zero_contour(ax: Axes, ticks: list[np.ndarray], field: np.ndarray) -> np.ndarray:
    """The points of the curves where `field` is 0, with a row of NaN after each curve."""
    if not field.min() < 0 < field.max():
        return np.empty((0, 2))
    contour = ax.contour(*ticks, field, levels=[0])
    contour.remove()
    return np.concatenate([part for piece in contour.allsegs[0] for part in (piece, np.full((1, 2), np.nan))])


@jax.jit
def _growth_at(model: Model, states: np.ndarray) -> jax.Array:
    return jax.vmap(lambda state: growth(model, state))(states)
