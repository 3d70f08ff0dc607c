"""Abundances against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.errors import InputError, unknown_name
from ._style import INK, get_axes, is_drawn, side_legend, species_line, symbol
from ._trajectories import as_names, note_failures, runs_of, series_of

if TYPE_CHECKING:
    from .._simulation.trajectory import Trajectory


def time_series(
    trajectory: Trajectory | Sequence[Trajectory] | Mapping[Any, Trajectory],
    *,
    species: str | Sequence[str] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each species' abundance against time. Several runs are told apart by their dashes.

    Args:
        trajectory: A result of `jaxchain.simulate`, a list of them, or a dict of them by label.
        species: The species or outputs to draw. By default, all species.
        log: Use a logarithmic axis of abundance. It leaves out values of 0 and below.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    runs = runs_of(trajectory)
    abundances = list(dict.fromkeys(name for run in runs for name in run.trajectory.species))
    held = [[*run.trajectory.species, *getattr(run.trajectory, "outputs", ())] for run in runs]
    known = list(dict.fromkeys([*abundances, *(name for names in held for name in names)]))
    shown = abundances if species is None else list(dict.fromkeys(as_names(species)))
    if not shown:
        raise InputError("species is empty. Name at least one, or leave it out.")
    for name in shown:
        if name not in known:
            raise unknown_name("species" if known == abundances else "species or output", name, known)

    ax, labelled = get_axes(ax), any(run.label for run in runs)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    earlier = ax.get_legend_handles_labels()[0]
    keys: dict[str, Line2D] = {}
    run_keys: dict[int, Line2D] = {}
    for run, names in zip(runs, held, strict=True):
        ts = np.asarray(run.trajectory.ts)
        for name in (name for name in shown if name in names):
            own: dict[str, Any] = species_line(known.index(name))
            style = run.style if labelled and len(shown) == 1 else own | run.dashes if labelled else own
            if len(runs) > 1 and not labelled:
                style = style | {"linewidth": 0.7, "alpha": 0.7}
            label = run.label if labelled and len(shown) == 1 else symbol(name) if len(runs) == 1 else None
            values = series_of(run.trajectory, [name])[:, 0]
            (line,) = ax.plot(ts, values, marker="o" if len(ts) == 1 else "", label=label, **style)
            if not is_drawn(line):
                continue
            if labelled:
                look = style if len(shown) == 1 else {"color": INK, **run.dashes}
                run_keys[run.number] = Line2D([], [], label=run.label, **look)
            if not labelled or len(shown) > 1:
                keys[name] = Line2D([], [], label=symbol(name), **own)
    quantity = "abundance" if set(shown) <= set(abundances) else "value"
    alone = len(shown) == 1 and (labelled or quantity == "value")
    ax.set(xlabel="time", ylabel=symbol(shown[0]) if alone else quantity, xmargin=0)
    handles = [*earlier, *(keys[name] for name in shown if name in keys), *run_keys.values()]
    side_legend(ax, handles, title=f"{len(runs)} runs" if len(runs) > 1 and not labelled else None)
    note_failures(ax, runs)
    return ax
