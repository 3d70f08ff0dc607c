"""A fit to data: its curves with their band, its residuals, and profiles of its likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, MaxNLocator

from .._core.checks import species_index
from .._core.errors import InputError, unknown_name
from .._fitting.series.drawn import curves_and_band, experiment_of
from ._style import GREY, INK, PALE, PALETTE, get_axes, side_legend, species_colour, species_line, symbol

if TYPE_CHECKING:
    import pandas as pd

    from .._fitting.inference.posterior import Posterior
    from .._fitting.inference.profile import Profile
    from .._fitting.series.result import SeriesFit
    from .._fitting.steady.fit import SteadyFit

_MARKERS = "os^DP"
_RESIDUALS = {
    "log": "ln(observed / fitted)",
    "poisson": "deviance residual",
    "negative_binomial": "deviance residual",
}


def fit(
    result: SeriesFit | SteadyFit | Posterior,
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
    """Draw the observations that were used, the fitted curves, and a band from the bootstrap or posterior.

    A value under its detection limit is an open triangle at that limit. For a fit to steady states, the
    observed abundances are drawn against the fitted ones, with open marks for unstable communities.

    Args:
        result: A result of `jaxchain.fit` or `jaxchain.fit_steady_states`, or its posterior.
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
    shown: Any = getattr(result, "_fit", result)
    points, numbers = _selected(shown, species, experiment)
    if "row" in points:
        return _at_rest(shown, points, numbers, log, get_axes(ax, size=(5.6, 4.4)))
    samples = None if shown is result else result
    curves, limits = curves_and_band(shown, experiment_of(shown, experiment), t1, band, level, seed, samples)
    ts = curves.index.to_numpy()

    ax, handles = get_axes(ax), []
    for name, number in numbers.items():
        seen, colour = points[points["series"] == name], species_colour(number)
        if limits is not None and name in limits["lo"]:
            ax.fill_between(ts, limits["lo"][name], limits["hi"][name], color=colour, alpha=0.2, linewidth=0)
        handles += ax.plot(ts, curves[name].to_numpy(), label=symbol(name), **species_line(number))
        _observations(ax, seen["time"], seen, number, shown.settings["loss"] == "log")
    if limits is not None:
        kind = "credible" if samples and band == "confidence" else band
        handles.append(Patch(color=PALE, label=f"{100 * level:g}% {kind}"))
    sizes = curves[list(numbers)].median()
    if (_levels(points) > 0).all() and 0 < 10 * sizes.min() < sizes.max() if log is None else log:
        ax.set_yscale("log", nonpositive="clip")
    _label(ax, shown, "abundance")
    side_legend(ax, handles)
    return ax


def _levels(points: pd.DataFrame) -> pd.Series:
    """The observations, with its limit for each that is censored."""
    return (
        points["observed"].mask(points["censored"], points["limit"])
        if "limit" in points
        else points["observed"]
    )


def _observations(
    ax: Axes, x: pd.Series, points: pd.DataFrame, number: int, logarithmic: bool, **style: Any
) -> Any:
    below = points["censored"] if "limit" in points else np.zeros(len(points), bool)
    dots, seen = _dots(number, len(points)) | style, points[~below]
    if "sigma" in points:
        y, sigma = seen["observed"], seen["sigma"]
        ends = (y * np.exp(-sigma), y * np.exp(sigma)) if logarithmic else (y - sigma, y + sigma)
        ax.vlines(x[~below], *ends, color=dots["color"], linewidth=0.8)
    if below.any():
        ax.plot(x[below], points["limit"][below], **dots)[0].set(marker="v", fillstyle="none")
    return ax.plot(x[~below], seen["observed"], **dots)[0]


def _at_rest(result: Any, points: pd.DataFrame, numbers: dict[str, int], log: bool | None, ax: Axes) -> Axes:
    handles, logarithmic, levels = [], result.settings["loss"] == "log", _levels(points)
    for name, number in numbers.items():
        seen = points[points["series"] == name]
        calm, restless = seen[seen["stable"]], seen[~seen["stable"]]
        handles.append(_observations(ax, calm["predicted"], calm, number, logarithmic))
        handles[-1].set_label(symbol(name))
        if len(restless):
            _observations(ax, restless["predicted"], restless, number, logarithmic, fillstyle="none")
    if not points["stable"].all():
        handles.append(
            Line2D([], [], color=GREY, marker="o", fillstyle="none", linestyle="none", label="unstable")
        )
    ends = [levels.min(), levels.max()]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
    if 0 < 30 * ends[0] < ends[1] if log is None else log:
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel="fitted equilibrium", ylabel="observed abundance")
    side_legend(ax, handles)
    return ax


def residuals(
    result: SeriesFit | SteadyFit,
    *,
    species: str | Sequence[str] | None = None,
    experiment: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the residuals against time. Long runs on one side of 0 show that the model misses something.

    Those of a fit to steady states are drawn against the fitted abundance.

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
            values = seen["residual"] / (seen.get("sigma", result.noise[name]) if scaled else 1)
            if "time" in seen:
                ax.plot(seen["time"], values, linewidth=0.6, alpha=0.5, color=species_colour(number))
            ax.plot(
                seen.get("time", seen["predicted"]), values, label=symbol(name), **_dots(number, len(seen))
            )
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
    ax.set(xlabel=symbol(shown.name), ylabel="likelihood-ratio statistic")
    ax.set_ylim(min(0, shown.statistic.min()) - 0.05 * shown.threshold, 1.6 * shown.threshold)
    return ax


def _selected(result: Any, species: Any, experiment: Any) -> tuple[pd.DataFrame, dict[str, int]]:
    """One experiment's residuals, and the series to draw, each with the number of its colour."""
    if not hasattr(result, "residuals"):
        raise InputError(f"This plot needs a result of jaxchain.fit, not a {type(result).__name__}.")
    if hasattr(result, "states"):
        points, known = result.residuals, tuple(result.states)
    else:
        drawn = experiment_of(result, experiment)
        points, known = result.residuals[result.residuals["experiment"] == drawn.title], drawn.curve_names
    observed = [name for name in known if (points["series"] == name).any()]
    names = observed if species is None else [species] if isinstance(species, str) else list(species)
    for name in names:
        species_index(name, known)
    return points[points["series"].isin(names)], {name: known.index(name) for name in names}


def _label(ax: Axes, result: Any, quantity: str) -> None:
    if hasattr(result, "states"):
        ax.set(xlabel="fitted equilibrium", ylabel=quantity)
        return
    ax.set(xlabel=symbol(experiment_of(result, None).time_name), ylabel=quantity, xmargin=0.02)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))  # no half years
    ax.ticklabel_format(axis="x", useOffset=False)


def _dots(number: int, count: int) -> dict[str, Any]:
    marker, size = _MARKERS[number % len(_MARKERS)], 4.5 if count < 100 else 2.5
    return {"marker": marker, "markersize": size, "linestyle": "none", "color": species_colour(number)}
