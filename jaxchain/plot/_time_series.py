"""Abundances against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ._style import get_axes, side_legend, species_line, symbol
from ._trajectories import note_failures, species_indices, states_of

if TYPE_CHECKING:
    from .._simulation.trajectory import Trajectory


def time_series(
    trajectory: Trajectory,
    *,
    species: str | Sequence[str] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each species' abundance against time.

    Args:
        trajectory: A result of `jaxchain.simulate`.
        species: The species to draw. By default, all.
        log: Use a logarithmic axis of abundance. It leaves out values of 0 and below.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    states, ts = states_of(trajectory), np.asarray(trajectory.ts)
    indices = species_indices(trajectory.species, species)
    ax = get_axes(ax)
    for index in indices:
        style = species_line(index) | {"marker": "o" if len(ts) == 1 else ""}
        ax.plot(ts, states[:, index], label=symbol(trajectory.species[index]), **style)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="time", ylabel="abundance", xmargin=0)
    side_legend(ax)
    note_failures(ax, [trajectory])
    return ax
