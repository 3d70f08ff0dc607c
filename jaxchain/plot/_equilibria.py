"""Eigenvalues in the complex plane, and maps of stable communities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._batch.storage.flat import flag_words
from .._core.errors import InputError
from .._equilibria.regimes import regime_label
from .._equilibria.result import Equilibrium
from ._categories import category_map
from ._plane import check_row_count, variable_of
from ._style import GREY, PALE, get_axes, side_legend, species_colour, symbol

if TYPE_CHECKING:
    import xarray as xr

_MARKERS = "os^Dv<>p"
_NONE = "no stable equilibrium"  # stored as "none", which would read as extinction


def eigenvalues(equilibria: Equilibrium | Sequence[Equilibrium], *, ax: Axes | None = None) -> Axes:
    """Mark the eigenvalues of each equilibrium in the complex plane. Those of a stable one are filled.

    Args:
        equilibria: The result of `jaxchain.equilibria`, or some of its entries.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    points = [equilibria] if isinstance(equilibria, Equilibrium) else equilibria
    if not isinstance(points, Sequence) or not all(isinstance(point, Equilibrium) for point in points):
        raise InputError(f"Expected the result of jaxchain.equilibria, not {equilibria!r:.60}.")
    ax = get_axes(ax, size=(7.6, 4.4))
    ax.axhline(0, color=PALE, linewidth=1, zorder=0)
    ax.axvline(0, color=GREY, linewidth=1, zorder=0)
    for index, point in enumerate(points):
        values, colour = point.eigenvalues[np.isfinite(point.eigenvalues)], species_colour(index)
        ax.plot(
            values.real,
            values.imag,
            _MARKERS[index % len(_MARKERS)],
            color=colour,
            markerfacecolor=colour if point.stable else "none",
            markersize=8,
            markeredgewidth=1.4,
            label=f"{_label(point, points)}: {point.kind}",
        )
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.margins(0.08)
    side_legend(ax, title="equilibrium")
    return ax


def _label(point: Equilibrium, points: Sequence[Equilibrium]) -> str:
    """The community; and an abundance, if that alone does not tell it from the others."""
    community = "+".join(map(symbol, point.present)) or "extinct"
    alike = np.array([other.state for other in points if other.present == point.present])
    if len(alike) == 1 or not point.present:
        return community
    telling = np.argmax(np.ptp(alike, axis=0) / np.where(point.state == 0, 1, np.abs(alike).max(axis=0)))
    return f"{community} ({symbol(point.species[telling])} = {point.state[telling]:.3g})"


def regime_map(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Colour the plane of two swept values by the communities that are stable, and name them in a legend.

    Where one community has several stable states, the region has its own colour, and the legend counts them.

    Args:
        result: The Dataset of `jaxchain.stability_map`. Of more than two swept values, select first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    regime = variable_of(result, "regime")
    check_row_count(regime.size)
    codes, places = np.unique(regime.values, return_inverse=True)
    counts = np.nan_to_num(result["n_stable"].values if "n_stable" in result else 0).astype(int)
    base, names = counts.max() + 1, flag_words(regime.attrs)
    pairs = regime.copy(data=places.reshape(regime.shape) * base + counts)
    labels = {
        pair: _regime_words(int(codes[pair // base]), names, pair % base)
        for pair in np.unique(pairs).tolist()
    }
    return category_map(result, pairs, labels=labels, colours={_NONE: PALE}, title="stable", ax=ax)


def _regime_words(code: int, names: Mapping[int, str], n_stable: int) -> str:
    return regime_label(names.get(code, str(code)), n_stable) if code else _NONE
