"""Ensembles as fans, the risk of extinction, and early-warning indicators."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._core.checks import finite_array, whole_number
from .._core.errors import InputError, unknown_name
from ._heat_map import heat_map
from ._plane import Plane, is_logarithmic, one_quantity, swept_names
from ._style import GREY, INK, get_axes, side_legend, species_colour, species_line, symbol
from ._trajectories import as_names, species_indices

if TYPE_CHECKING:
    import xarray as xr

_SHADE = 0.18
_INDICATORS = {
    "variance": "variance",
    "autocorrelation": "autocorrelation",
    "recovery_rate": "recovery rate",
    "state": "abundance",
}


def ensemble(
    result: xr.Dataset,
    *,
    species: str | Sequence[str] | None = None,
    levels: Sequence[float] = (0.5, 0.9),
    paths: int = 0,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median of many noisy paths, inside bands that hold given shares of them at each time.

    Args:
        result: One row of a `jaxchain.sweep` with `replicates` and a trajectory.
        species: The species or outputs to draw. By default, all species.
        levels: The share of the paths that each band holds.
        paths: How many single paths to draw as well.
        log: Use a logarithmic axis of abundance.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not _has(result, "trajectory") or not {"replicate", "time"} <= set(result["trajectory"].dims):
        raise InputError('A fan needs a result of jaxchain.sweep with replicates= and keep="trajectory".')
    shares, paths = np.sort(finite_array("levels", levels), axis=None), whole_number("paths", paths, least=0)
    if np.any((shares <= 0) | (shares > 1)):
        raise InputError(f"levels are shares of the paths, such as (0.5, 0.9), not {levels!r}.")
    states, ts = _by_species(result["trajectory"], "replicate", "time"), result["time"].values
    good, names = ~np.isnan(states).any(axis=(1, 2)), list(_chosen(result, None).values())
    chosen = {name: one_quantity(result, "trajectory", name) for name in as_names(species or names)}
    ax = get_axes(ax)
    for name, (data, index) in chosen.items() if good.any() else ():
        values, colour = _by_species(data, "replicate", "time")[good, :, 0], species_colour(index)
        for share in shares:
            band = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            ax.fill_between(ts, *band, color=colour, alpha=_SHADE, linewidth=0)
        ax.plot(ts, values[:paths].T, color=colour, linewidth=0.5, alpha=0.7)
        ax.plot(ts, np.median(values, axis=0), label=f"{symbol(name)} (median)", **species_line(index))
    if not good.all():
        ax.set_title(
            f"{(~good).sum():,} of {len(good):,} paths failed, and are left out", loc="right", size="medium"
        )
    if log:
        ax.set_yscale("log", nonpositive="clip")
    ax.set(xlabel="time", ylabel="abundance" if set(chosen) <= set(names) else "value", xmargin=0)
    bands = [
        Patch(
            color=INK,
            alpha=1 - (1 - _SHADE) ** (len(shares) - i),
            linewidth=0,
            label=f"{100 * share:g}% of paths",
        )
        for i, share in enumerate(shares if good.any() else ())
    ]
    side_legend(ax, [*ax.get_legend_handles_labels()[0], *bands])
    return ax


def extinction_risk(
    result: xr.Dataset, *, species: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the risk with its interval: through time, or along one swept value. Over two it is a heat map.

    Args:
        result: A result of `jaxchain.extinction_risk`. For one row's curve, select it with `isel`.
        species: The species to draw. By default all, or in a heat map the last.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not _has(result, "curve_lower"):
        raise InputError(f"This plot takes a result of jaxchain.extinction_risk, not {result!r:.60}.")
    settings, chosen = json.loads(result.attrs["settings"]), _chosen(result, species)
    varying = [name for name in swept_names(result) if result[name].size > 1]
    if len(varying) > 1:
        return heat_map(result, "probability", species=list(chosen.values())[-1], ax=ax)
    along = varying[0] if varying else "time"
    names = ("probability", "lower", "upper") if varying else ("curve", "curve_lower", "curve_upper")
    order = np.argsort(result[along].values)
    places = result[along].values[order]
    risk, lower, upper = (_by_species(result[name], *result[along].dims)[order] for name in names)
    ax = get_axes(ax)
    for index, name in chosen.items():
        colour = _model_index(result, name)
        ax.fill_between(
            places, lower[:, index], upper[:, index], color=species_colour(colour), alpha=0.25, linewidth=0
        )
        label = f"{symbol(name)} \N{LESS-THAN OR EQUAL TO} {settings['below'][name]:g}"
        ax.plot(
            places,
            risk[:, index],
            label=label,
            marker="." if len(places) < 30 else "",
            **species_line(colour),
        )
    if result["status"].any():
        failures = Plane(result).failures() if varying else "The row failed"
        ax.set_title(failures, loc="right", size="medium")
    if varying and is_logarithmic(places):
        ax.set_xscale("log")
    deadline = f"t = {settings['t1']:g}" if varying else "this time"
    ax.set(xlabel=symbol(along), ylabel=f"risk by {deadline}", ylim=(-0.02, 1.02))
    interval = Patch(color=INK, alpha=0.25, linewidth=0, label=f"{100 * settings['level']:g}% interval")
    side_legend(ax, [*ax.get_legend_handles_labels()[0], *[interval] * bool(np.isfinite(risk).any())])
    return ax


def early_warning(
    result: xr.Dataset,
    indicator: str = "variance",
    *,
    species: str | Sequence[str] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw one indicator: along the parameter up to the transition, or through time with its trend.

    Args:
        result: A result of `jaxchain.early_warning`.
        indicator: "variance", "autocorrelation", "recovery_rate" or "state".
        species: The species to draw. By default, all.
        log: Use a logarithmic axis for the indicator.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not _has(result, "recovery_rate"):
        raise InputError(f"This plot takes a result of jaxchain.early_warning, not {result!r:.60}.")
    if indicator not in _INDICATORS:
        raise unknown_name("indicator", indicator, _INDICATORS)
    along, chosen = str(result["recovery_rate"].dims[0]), _chosen(result, species)
    places, ax = result[along].values, get_axes(ax)
    marker = "." if len(places) < 30 else ""
    if indicator == "recovery_rate" and "transition" in result:  # a model's species share one
        ax.plot(places, result[indicator], color=INK, marker=marker)
        chosen = {}
    for index, name in chosen.items():
        label = symbol(name) + _trend_words(result, indicator, index)
        ax.plot(
            places,
            _by_species(result[indicator], along)[:, index],
            label=label,
            marker=marker,
            **species_line(index),
        )
        if indicator == "state" and "baseline" in result:
            ax.plot(places, _by_species(result["baseline"], along)[:, index], color=INK, linewidth=0.8)
    extras = [Line2D([], [], color=INK, linewidth=0.8, label="baseline")] * (
        indicator == "state" and "baseline" in result
    )
    if math.isfinite(end := float(result.get("transition", math.nan))):
        ax.axvline(end, color=GREY, linestyle="--", label=f"transition at {end:.4g}")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if np.ptp(places):
        ax.set_xlim(places.min() - 0.02 * np.ptp(places), places.max() + 0.02 * np.ptp(places))
    lag = f" at lag {json.loads(result.attrs['settings'])['lag']:.3g}" * (indicator == "autocorrelation")
    ax.set(xlabel=symbol(along), ylabel=_INDICATORS[indicator] + lag)
    side_legend(ax, [*ax.get_legend_handles_labels()[0], *extras])
    return ax


def _trend_words(result: xr.Dataset, indicator: str, index: int) -> str:
    if "trend" not in result or indicator not in result["indicator"]:
        return ""
    tau, chance = (_by_species(result[name].sel(indicator=indicator))[index] for name in ("trend", "p_value"))
    return f"\n\N{GREEK SMALL LETTER TAU} = {tau:.2f}" * math.isfinite(
        tau
    ) + f", p = {chance:.2g}" * math.isfinite(chance)


def _has(result: Any, variable: str) -> bool:
    return variable in getattr(result, "data_vars", ())


def _chosen(result: xr.Dataset, species: str | Sequence[str] | None) -> dict[int, str]:
    known = [str(name) for name in np.atleast_1d(result["species"])]
    return {index: known[index] for index in species_indices(known, species)}


def _model_index(result: xr.Dataset, name: str) -> int:
    """A species keeps its colour where a result holds only some."""
    return list(json.loads(result.attrs["initial"])).index(name)


def _by_species(variable: xr.DataArray, *dims: Any) -> np.ndarray:
    """The values along `dims` and then the species."""
    others = [dim for dim in variable.dims if dim not in (*dims, "species")]
    for dim in others:
        if variable.sizes[dim] != 1:
            raise InputError(
                f"The result also varies along {dim!r}. Select first, as in result.isel({dim}=0)."
            )
    single = variable.squeeze(others)
    return (
        (single if "species" in single.dims else single.expand_dims("species"))
        .transpose(*dims, "species")
        .values
    )
