"""A fit to series: its curves with their band, its residuals, and profiles of its likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, MaxNLocator

from .._core.checks import species_index
from .._core.errors import InputError, unknown_name
from .._fitting.series.drawn import curves_and_band, experiment_of
from ._style import GREY, INK, PALE, PALETTE, get_axes, plain, side_legend, species_colour, species_line

if TYPE_CHECKING:
    import pandas as pd

    from .._fitting.inference.profile import Profile
    from .._fitting.series.result import SeriesFit

_MARKERS = "os^Dv"
_RESIDUALS = {
    "log": "ln(observed / fitted)",
    "poisson": "deviance residual",
    "negative_binomial": "deviance residual",
}


def fit(
    result: SeriesFit,
    *,
    species: str | Sequence[str] | None = None,
    experiment: Any = None,
    band: str | None = "confidence",
    level: float = 0.95,
    t1: float | None = None,
    log: bool | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observations that were used, the fitted curves, and a band from the bootstrap.

    Args:
        result: A result of `jaxchain.fit`.
        species: The species or observed series to draw. By default, those that were observed.
        experiment: The experiment's name. By default, the first.
        band: "confidence" for the uncertainty of the curves, "prediction" for that of a new observation,
            or None.
        level: The band's level.
        t1: Where the curves end. By default, at the last observation.
        log: Use a logarithmic axis of abundance. By default, if the series differ tenfold in size.
        seed: The seed of the bootstrap.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if band not in ("confidence", "prediction", None):
        raise unknown_name("band", band, ("confidence", "prediction"))
    points, numbers = _selected(result, species, experiment)
    curves, limits = curves_and_band(result, experiment_of(result, experiment), t1, band, level, seed)
    ts = curves.index.to_numpy()

    ax, handles = get_axes(ax), []
    for name, number in numbers.items():
        seen, colour = points[points["series"] == name], species_colour(number)
        if limits is not None and name in limits["lo"]:
            ax.fill_between(ts, limits["lo"][name], limits["hi"][name], color=colour, alpha=0.2, linewidth=0)
        handles += ax.plot(ts, curves[name].to_numpy(), label=plain(name), **species_line(number))
        ax.plot(seen["time"], seen["observed"], **_dots(number, len(seen)))
    if limits is not None:
        handles.append(Patch(color=PALE, label=f"{100 * level:g}% {band}"))
    sizes = curves[list(numbers)].median()
    if (points["observed"] > 0).all() and 0 < 10 * sizes.min() < sizes.max() if log is None else log:
        ax.set_yscale("log", nonpositive="clip")
    _label(ax, result, "abundance")
    side_legend(ax, handles)
    return ax


def residuals(
    result: SeriesFit,
    *,
    species: str | Sequence[str] | None = None,
    experiment: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the residuals against time. Long runs on one side of 0 show that the model misses something.

    Args:
        result: A result of `jaxchain.fit`.
        species: The observed series to draw. By default, all.
        experiment: The experiment's name. By default, the first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    points, numbers = _selected(result, species, experiment)
    ax = get_axes(ax, size=(6.8, 3.2))
    ax.axhline(0, color=GREY, linewidth=0.8)
    # Under the normal loss, each series has its own units.
    scaled = result.settings["loss"] == "normal" and all(0 < s < np.inf for s in result.noise.values())
    for name, number in numbers.items():
        if len(seen := points[points["series"] == name]):
            values = seen["residual"] / (result.noise[name] if scaled else 1)
            ax.plot(seen["time"], values, linewidth=0.6, alpha=0.5, color=species_colour(number))
            ax.plot(seen["time"], values, label=plain(name), **_dots(number, len(seen)))
    label = "residual / sigma" if scaled else _RESIDUALS.get(result.settings["loss"], "observed - fitted")
    _label(ax, result, label)
    side_legend(ax)
    return ax


def profile(result: Profile | SeriesFit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a profile likelihood. Its interval is where it stays below the dashed line.

    Args:
        result: A result of `Fit.profile`, or a fit.
        name: With a fit, the free value to profile.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    shown: Any = result.profile(name) if name is not None and hasattr(result, "profile") else result
    if not hasattr(shown, "statistic"):
        raise InputError("plot.profile needs the result of fit.profile(name), or a fit and a name.")
    ax, values = get_axes(ax, size=(4.8, 3.6)), shown.values
    ax.plot(values, shown.statistic, ".-", color=PALETTE[0])
    ax.axhline(shown.threshold, color=GREY, linestyle="--", linewidth=1)
    ax.plot(shown.estimate, 0, "o", color=INK, clip_on=False)
    ax.axvspan(
        *np.where(shown.closed, shown.interval, values[[0, -1]]), color=PALE, alpha=0.6, linewidth=0, zorder=0
    )
    if 0 < 20 * values[0] < values[-1]:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
    lo, hi = (
        f"{end:.3g}" + " (not limited)" * (not shut)
        for end, shut in zip(shown.interval, shown.closed, strict=True)
    )
    ax.set_title(f"{100 * shown.level:g}% interval: {lo} to {hi}", fontsize="medium")
    ax.set(xlabel=plain(shown.name), ylabel="likelihood-ratio statistic")
    ax.set_ylim(min(0, shown.statistic.min()) - 0.05 * shown.threshold, 1.6 * shown.threshold)
    return ax


def _selected(result: Any, species: Any, experiment: Any) -> tuple[pd.DataFrame, dict[str, int]]:
    """One experiment's residuals, and the series to draw, each with the number of its colour."""
    if not hasattr(result, "residuals"):
        raise InputError(f"This plot needs a result of jaxchain.fit, not a {type(result).__name__}.")
    drawn = experiment_of(result, experiment)
    points = result.residuals[result.residuals["experiment"] == drawn.title]
    observed = [name for name in drawn.curve_names if (points["series"] == name).any()]
    names = observed if species is None else [species] if isinstance(species, str) else list(species)
    for name in names:
        species_index(name, drawn.curve_names)
    return points[points["series"].isin(names)], {name: drawn.curve_names.index(name) for name in names}


def _label(ax: Axes, result: SeriesFit, quantity: str) -> None:
    ax.set(xlabel=plain(experiment_of(result, None).time_name), ylabel=quantity, xmargin=0.02)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))  # no half years
    ax.ticklabel_format(axis="x", useOffset=False)


def _dots(number: int, count: int) -> dict[str, Any]:
    marker, size = _MARKERS[number % len(_MARKERS)], 4.5 if count < 100 else 2.5
    return {"marker": marker, "markersize": size, "linestyle": "none", "color": species_colour(number)}
