"""The kinds of figure that the papers share. They use no pyplot, so they open no window and leak nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._core.model import Model
from .._equilibria.find import equilibria
from ..plot._phase_portrait import phase_portrait
from ..plot._style import GREY, INK, side_legend, species_colour
from ..plot._time_series import time_series
from ._facts import END, run
from ._published import Printed

_PUBLISHED = "published state"


def canvas(title: str, width: float = 7.4, height: float = 4.4) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def subtitle(ax: Axes, text: str) -> None:
    ax.set_title(text, fontsize="medium")


def draw_series(ax: Axes, model: Model, t1: float = END, published: Printed | None = None) -> None:
    """Abundances against time, and the state that the paper reports as dotted lines."""
    time_series(run(model, t1), ax=ax)
    if published is not None:
        handles = ax.get_legend_handles_labels()[0]
        for index, level in enumerate(published.plain()):
            ax.axhline(level, color=species_colour(index), linestyle=":", linewidth=1.2)
        side_legend(ax, [*handles, Line2D([], [], color=GREY, linestyle=":", label=_PUBLISHED)])


def draw_logarithms(ax: Axes, model: Model, t1: float) -> None:
    """Powers of ten, which also show abundances too small for a floating-point number."""
    trajectory = run(model, t1)
    for index, logs in enumerate(np.asarray(trajectory.log_states).T):
        ax.plot(trajectory.ts, logs / np.log(10), color=species_colour(index), label=model.species[index])
    ax.set(xlabel="time", ylabel="log10 of abundance", xmargin=0)
    ax.locator_params(axis="x", nbins=5)
    side_legend(ax)


def draw_portrait(
    ax: Any,
    starts: Sequence[Model],
    t1: float = END,
    published: Printed | None = None,
    species: Sequence[str] | None = None,
) -> None:
    """Runs of one model from several initial states, with its stable equilibria."""
    runs = [run(model, t1) for model in starts]
    phase_portrait(runs, species=species, equilibria=equilibria(starts[0]).stable, ax=ax)
    if ax.name == "3d":
        ax.yaxis.labelpad = ax.zaxis.labelpad = 8
    if published is not None:
        ax.plot(*published.plain(), "x", color=INK, markersize=12, label=_PUBLISHED)
        side_legend(ax)


def series(title: str, model: Model, published: Printed | None = None) -> Figure:
    figure = canvas(title)
    draw_series(figure.add_subplot(), model, published=published)
    return figure


def series_and_long_run(title: str, model: Model, t1: float, published: Printed | None = None) -> Figure:
    """For a run whose first part misleads."""
    figure = canvas(title, 12)
    short, long = figure.subplots(1, 2)
    draw_series(short, model, published=published)
    subtitle(short, "The start of the run")
    draw_logarithms(long, model, t1)
    subtitle(long, "A longer run (not in the paper)")
    return figure


def portrait(title: str, model: Model, published: Printed | None = None) -> Figure:
    figure = canvas(title, 8.6, 5)
    draw_portrait(figure.add_subplot(projection="3d"), [model], published=published)
    return figure


def portraits_and_series(
    title: str, models: Mapping[str, Model], starts: Sequence[Mapping[str, float]], published: Printed
) -> Figure:
    """A row for each model, under its own heading. The portrait adds runs from the other `starts`."""
    figure = canvas(title, 12.5, 0.3 + 4.4 * len(models))
    grid = figure.add_gridspec(len(models), 2)
    for row, (heading, model) in enumerate(models.items()):
        left, right = figure.add_subplot(grid[row, 0], projection="3d"), figure.add_subplot(grid[row, 1])
        draw_portrait(left, [model, *(model.with_initial(**start) for start in starts)], published=published)
        draw_series(right, model, published=published)
        for ax in (left, right):
            subtitle(ax, heading)
    return figure
