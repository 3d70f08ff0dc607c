"""The figure that the command draws of a batch: curves over one swept value, heat maps over two."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._heat_map import heat_map, one_number_a_row
from ._plane import Plane, one_quantity
from ._style import INK, get_axes, side_legend, species_line, symbol

if TYPE_CHECKING:
    import xarray as xr


def sweep_figure(
    result: xr.Dataset, variables: Sequence[str], *, species: Sequence[str] | None = None, log: bool = False
) -> Figure:
    """Over one value, a panel of curves for each variable; over two, a heat map for each species too."""
    plane = Plane(result)
    shown: dict[int, str | None] = {-1: None}
    if "species" in result[variables[0]].dims:
        known = [str(name) for name in result["species"].values]
        shown = {one_quantity(result, variables[0], name)[1]: name for name in species or known}
    if len(plane.names) == 1:
        figure, panels = _panels(len(variables), 1, (6.8, 4.4 if len(variables) == 1 else 2.8))
        for ax, variable in zip(panels, variables, strict=True):
            _curves(ax, result, plane, variable, shown, log)
        return figure
    pairs = [(variable, name) for variable in variables for name in shown.values()]
    figure, panels = _panels(len(pairs), len(shown) if len(shown) <= 4 else 3, (4.6, 3.6))
    for ax, (variable, name) in zip(panels, pairs, strict=True):
        heat_map(result, variable, species=name, log=log, ax=ax)
    return figure


def _panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    if count == 1:
        ax = get_axes(None)
        return ax.figure, [ax]
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _curves(
    ax: Axes, result: xr.Dataset, plane: Plane, variable: str, shown: dict[int, str | None], log: bool
) -> None:
    swept = np.asarray(result[plane.names[0]])
    order = np.argsort(swept)
    for index, name in shown.items():
        data, label = one_number_a_row(result, variable, name)
        style = {"color": INK} if name is None else species_line(index) | {"label": symbol(name)}
        ax.plot(swept[order], plane.values(data)[order], marker="." if len(swept) <= 60 else "", **style)
    plane.label_curves(ax)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if name is not None and (only_species := max(shown) < result.sizes["species"]) | (len(shown) > 1):
        rest = label.removeprefix(f"{variable} {symbol(name)}")
        label = (
            f"{variable} {'of ' * (variable == 'variance')}{'abundance' if only_species else 'value'}{rest}"
        )
    ax.set_ylabel(label)
    side_legend(ax)
