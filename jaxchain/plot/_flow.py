"""What phase portraits and phase planes share: arrowheads, marks of equilibria, and nullclines."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from .._core.coordinates import growth
from .._core.model import Model
from ._style import INK, species_colour, symbol

MARKERS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": INK},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "saddle": {"marker": "o", "markerfacecolor": INK, "markerfacecoloralt": "white", "fillstyle": "left"},
    "non-hyperbolic": {"marker": "D", "markerfacecolor": "white"},
}
_NULLCLINE_GRID = 300
_NULLCLINE_DASHES = ("--", "-.")  # so that the two differ in grey as well


def point_the_way(
    ax: Axes, path: np.ndarray, colour: Any, *, size: float = 12, from_end: bool = False
) -> None:
    """An arrowhead a little way along the part of a path that is in view, by its length on the page."""
    low, high = np.sort([ax.get_xlim(), ax.get_ylim()]).T
    inside = ((low <= path) & (path <= high)).all(axis=1)
    lengths = np.where(inside[1:] & inside[:-1], np.hypot(*(np.diff(path, axis=0) / (high - low)).T), 0)
    travelled = np.cumsum(lengths)
    if travelled.size and travelled[-1] > 0.05:
        way = min(0.25, travelled[-1] / 2)
        at = int(np.searchsorted(travelled, travelled[-1] - way if from_end else way))
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.9}
        ax.annotate("", tuple(path[at + 1]), tuple(path[at]), arrowprops=head | {"mutation_scale": size})


def draw_nullclines(ax: Axes, model: Model, shown: list[int]) -> None:
    structure, limits = model._definition.structure, (ax.get_xlim(), ax.get_ylim())
    ticks = [
        np.linspace(lo if structure.signed[index] else max(lo, 1e-6 * hi), hi, _NULLCLINE_GRID)
        for index, (lo, hi) in zip(shown, map(sorted, limits), strict=True)
    ]

    def rates_at(points: np.ndarray) -> np.ndarray:
        # Always as many, so that one compilation serves.
        padded = np.resize(points, (max(len(points), _NULLCLINE_GRID**2), 2))
        return np.asarray(_growth_at(model, padded[:, np.argsort(shown)]))[: len(points)]

    rates = rates_at(np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2))
    for index, draw_axis, limit in zip(shown, (ax.axvline, ax.axhline), limits, strict=True):
        style: dict[str, Any] = {"color": species_colour(index), "linestyle": _NULLCLINE_DASHES[index]}
        label: str | None = f"{symbol(model.species[index])} nullcline"
        field = np.ma.masked_invalid(rates[:, index].reshape(_NULLCLINE_GRID, -1))
        curve = _zero_contour(ax, ticks, field)
        if len(curve):
            # A rate also changes sign across a pole, where it is large and not small.
            curve[np.abs(rates_at(curve)[:, index]) > 0.2 * np.ma.median(np.abs(field))] = np.nan
        if np.isfinite(curve).any():
            ax.plot(*curve.T, label=label, zorder=1.5, **style)
            label = None
        if structure.log[index] and min(limit) <= 0:
            draw_axis(0, label=label, zorder=1.5, **style)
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
