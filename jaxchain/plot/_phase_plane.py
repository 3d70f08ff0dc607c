"""The whole flow of a model of two species."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from .._attractors.planar import Cycle, Flow
from .._core.checks import interval, require_concrete, species_index
from .._core.errors import InputError
from .._core.model import Model, initial_state, require_autonomous
from .._core.noise import without_noise
from .._equilibria.find import equilibria
from .._equilibria.result import Equilibrium
from ._flow import MARKERS, draw_nullclines, point_the_way
from ._style import INK, PALETTE, get_axes, side_legend, symbol
from ._trajectories import species_indices

_ARROWS, _ARROW_COLOUR = 20, "#B5B5B5"
_MARGIN, _BESIDE = 0.15, 0.01  # shares of the picture
_MOST_NAMED = 12  # of more equilibria, the legend gives the kinds alone
_LINES: dict[str, dict[str, Any]] = {
    "stable manifold": {"color": PALETTE[2], "linewidth": 1.7},
    "unstable manifold": {"color": PALETTE[3], "linewidth": 0.9},
    "stable cycle": {"color": "black", "linewidth": 2.4, "zorder": 3},
    "unstable cycle": {"color": "black", "linewidth": 1.8, "linestyle": (0, (1, 1.3)), "zorder": 3},
    "neutral cycle": {"color": "#555555", "linewidth": 0.9},
}


def phase_plane(
    model: Model,
    *,
    species: Sequence[str] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the vector field, nullclines, equilibria, separatrices and cycles of a model of two species.

    The stable manifolds of the saddles part the basins of attraction. So do the unstable cycles.

    Args:
        model: A model of two species that does not depend on t.
        species: Both species, in the order of the axes.
        limits: `(lo, hi)` for either species' axis. By default the picture holds all equilibria and cycles.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes. The equilibria are numbered from 0, in the order of `jaxchain.equilibria`.
    """
    require_autonomous(model, "A phase plane")
    require_concrete(model, "phase_plane", "simulate")
    if len(model.species) != 2:
        raise InputError(
            f"A phase plane needs a model of two species, but {model.name!r} has {len(model.species)}. "
            "Draw its trajectories with phase_portrait or time_series."
        )
    shown, model = species_indices(model.species, species), without_noise(model)
    if sorted(shown) != [0, 1]:
        raise InputError(f"species sets the order of the axes, so it names both: {', '.join(model.species)}.")
    if not isinstance(limits, Mapping | None):
        raise InputError(f'limits takes a range by species, such as {{"{model.species[0]}": (0, 5)}}.')
    fixed = {
        species_index(name, model.species): interval(f"The limits of {name!r}", pair)
        for name, pair in (limits or {}).items()
    }
    ax = get_axes(ax, size=(8.2, 5.0))
    signed = np.array(model._definition.structure.signed)
    points = list(equilibria(model, negative=bool(signed.any())))
    points = [point for point in points if np.all((point.state >= 0) | signed)]
    box, cycles, branches = _skeleton(model, points, fixed)

    ax.set(xlabel=symbol(model.species[shown[0]]), ylabel=symbol(model.species[shown[1]]))
    ax.set(xlim=box[shown[0]], ylim=box[shown[1]])
    _draw_field(ax, model, shown, box)
    draw_nullclines(ax, model, shown)
    lines = [("stable manifold" if inward else "unstable manifold", states) for inward, states in branches]
    lines += [(f"{cycle.kind} cycle", cycle.states) for cycle in cycles]
    for label, style in _LINES.items():
        paths = [states for kind, states in lines if kind == label and _in_view(states, box).sum() > 1]
        for number, states in enumerate(paths):
            ax.plot(*states[:, shown].T, label=None if number else label, **style)
            point_the_way(
                ax,
                states[:, shown],
                style["color"],
                size=10 + 3 * style["linewidth"],
                from_end=label == "stable manifold",
            )
    _draw_equilibria(ax, points, shown, box)
    side_legend(ax)
    return ax


def _skeleton(
    model: Model, points: Sequence[Equilibrium], fixed: Mapping[int, tuple[float, float]]
) -> tuple[np.ndarray, list[Cycle], list[tuple[bool, np.ndarray]]]:
    """The picture's limits as (species, end), the cycles, and the separatrices."""
    start = np.asarray(initial_state(model))
    states = [start, *(point.state for point in points)]
    size = _size(states)
    for index, pair in fixed.items():
        size[index] = max(size[index], *np.abs(pair))
    # Orbits from the start, and from beside each equilibrium, show how large the flow's features are.
    flow, saddles = Flow(model, size), [point for point in points if point.kind == "saddle"]
    beside = [
        (point.state + _BESIDE * size, -1 if point.stable else 1) for point in points if point not in saddles
    ]
    beside += [(state, way) for saddle in saddles for state, way in flow.exits(saddle) if way > 0]
    states += [flow.extent(state, way) for state, way in [(start, 1), *beside]]
    flow.size = np.maximum(size, _size(states))
    branches = [branch for saddle in saddles for branch in flow.separatrices(saddle)]
    cycles = flow.cycles(points)
    seen = np.vstack([*states, *(cycle.states for cycle in cycles)])
    signed = np.array(model._definition.structure.signed)
    low, high = np.where(signed, np.nanmin(seen, axis=0), 0), np.nanmax(seen, axis=0)
    span = np.where(high > low, high - low, size)
    box = np.column_stack([low - np.where(signed, _MARGIN, 0.03) * span, low + (1 + _MARGIN) * span])
    for index, pair in fixed.items():
        box[index] = pair
    return box, cycles, branches


def _size(states: Sequence[np.ndarray]) -> np.ndarray:
    size = np.nanmax(np.abs(np.vstack(states)), axis=0)
    return np.where(size > 0, size, size.max() or 1.0)


def _in_view(states: np.ndarray, box: np.ndarray) -> Any:
    return ((box[:, 0] <= states) & (states <= box[:, 1])).all(axis=-1)


def _draw_field(ax: Axes, model: Model, shown: list[int], box: np.ndarray) -> None:
    """Arrows of one length on the page, which give the direction alone."""
    low = np.where(model._definition.structure.signed, box[:, 0], np.maximum(box[:, 0], 0))
    ticks = low + (box[:, 1] - low) * (np.arange(_ARROWS)[:, None] + 0.5) / _ARROWS
    states = np.stack(np.meshgrid(*ticks.T), axis=-1).reshape(-1, 2)
    rates = np.asarray(_rates_at(model, states))
    speed = np.hypot(*(rates / np.ptp(box, axis=1)).T)
    moving = np.isfinite(speed) & (speed > 0)
    arrows = rates[moving] / speed[moving, None] * (0.6 / _ARROWS)
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid", "width": 0.0028}
    ax.quiver(*states[moving][:, shown].T, *arrows[:, shown].T, color=_ARROW_COLOUR, zorder=1, **style)


def _draw_equilibria(ax: Axes, points: Sequence[Equilibrium], shown: list[int], box: np.ndarray) -> None:
    visible = [(number, point) for number, point in enumerate(points) if _in_view(point.state, box)]
    kinds: collections.Counter[str] = collections.Counter()
    taken: list[np.ndarray] = []
    for number, point in visible:
        name, place = f"$E_{{{number}}}$", point.state[shown]
        label: str | None = f"{name} ({_rounded(place[0])}, {_rounded(place[1])}): {point._description()}"
        if len(visible) > _MOST_NAMED:
            label = None if kinds[point.kind] else str(point.kind)
        kinds[point.kind] += 1
        ax.plot(
            *place, linestyle="", color=INK, ms=8, zorder=5, clip_on=False, label=label, **MARKERS[point.kind]
        )
        # A name stands to the right of its point, or to the left if another is there already.
        spot = place / np.ptp(box, axis=1)[shown]
        crowded = any(np.all(np.abs(spot - other) < 0.05) for other in taken)
        taken.append(spot)
        halo = [withStroke(linewidth=3, foreground="white")]
        offset, side = ((-6, 6), "right") if crowded else ((6, 6), "left")
        ax.annotate(
            name, tuple(place), offset, textcoords="offset points", ha=side, zorder=6, path_effects=halo
        )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}') + 0:g}"


@jax.jit
def _rates_at(model: Model, states: np.ndarray) -> jax.Array:
    return jax.vmap(model.rhs)(states)
