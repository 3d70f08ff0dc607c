"""Colouring the plane of a batch's two swept values, with the rows that failed marked."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from .._core.errors import InputError, unknown_name
from .._core.outputs import quantity_index
from .._core.status import Status
from ._style import GREY, symbol
from ._trajectories import status_words

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 25_000_000
_HATCHING: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY, "hatch": "xxxx", "linewidth": 0}
_CROSS: dict[str, Any] = {"marker": "x", "color": "#D55E00", "linestyle": "", "markersize": 4}


def swept_names(result: xr.Dataset) -> list[str]:
    """The swept coordinates that still vary, after any selection by the user."""
    if "swept" not in getattr(result, "attrs", {}) or not hasattr(result, "data_vars"):
        raise InputError(f"Expected the Dataset of a sweep or a map, not {type(result).__name__}.")
    names = [name for name in json.loads(result.attrs["swept"]) if name in result.coords]
    return [name for name in names if result[name].size > 1] or [n for n in names if result[n].ndim][:2]


def variable_of(result: xr.Dataset, name: str) -> xr.DataArray:
    if name not in result.data_vars:
        raise unknown_name("variable in this result", name, map(str, result.data_vars))
    return result[name]


def outputs_of(result: xr.Dataset, variable: str) -> list[str]:
    """The outputs for which a result holds a `variable` of the species, as "average_catch" for "average"."""
    if variable not in result.data_vars or "species" not in result[variable].coords:
        return []
    names = [str(name) for name, data in result.data_vars.items() if "species" not in data.dims]
    return [name.removeprefix(f"{variable}_") for name in names if name.startswith(f"{variable}_")]


def one_quantity(result: xr.Dataset, variable: str, name: str) -> tuple[xr.DataArray, int]:
    """A variable for one species or output, and that one's number among them all."""
    data, outputs = variable_of(result, variable), outputs_of(result, variable)
    species = tuple(map(str, np.atleast_1d(data["species"])))
    index = quantity_index(name, species, tuple(outputs))
    if index >= len(species):
        return result[f"{variable}_{name}"].drop_vars("species", errors="ignore"), index
    return data.isel(species=index) if "species" in data.dims else data, index


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether sorted values are spaced by a constant factor, widely enough to need a logarithmic axis."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 5 * values[0]:
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def check_row_count(count: int) -> None:
    if not 0 < count <= _MOST_CELLS:
        raise InputError(
            f"A map shows from 1 to {_MOST_CELLS:,} rows, not {count:,}. Of a larger result, draw a part."
        )


class Plane:
    """A batch over one or two values: cells for a grid (a strip, over one value), or dots for loose rows."""

    def __init__(self, result: xr.Dataset) -> None:
        self.names = swept_names(result)
        if len(self.names) not in (1, 2):
            raise InputError(
                f"A map shows two swept values, but this result has {', '.join(self.names) or 'none'}."
                + (f" Select first, as in result.isel({self.names[-1]}=0)." if self.names else "")
            )
        self._result = result
        self._dims = list(dict.fromkeys(result[name].dims[0] for name in reversed(self.names)))
        self._cells = len(self._dims) == len(self.names)
        check_row_count(math.prod(result.sizes[dim] for dim in self._dims))
        status = result["status"]
        # A row counts as failed if any of its replicates did.
        self.status = self.values(status.max([dim for dim in status.dims if dim not in self._dims]))

    def values(self, variable: xr.DataArray) -> np.ndarray:
        """The variable, with one number for each cell or dot."""
        extra = [dim for dim in variable.dims if dim not in self._dims]
        for dim in extra:
            if variable.sizes[dim] != 1:
                raise InputError(
                    f"{variable.name!r} also varies along {dim!r}. Select first, as in result.isel({dim}=0)."
                )
        return np.asarray(variable.squeeze(extra).transpose(*self._dims))

    def paint(self, ax: Axes, values: np.ndarray, **colouring: Any) -> Any:
        """Colour the good rows by `values` (`cmap` and `norm` say how), and label the axes."""
        ax.set_xlabel(symbol(self.names[0]))
        if len(self.names) == 2:
            ax.set_ylabel(symbol(self.names[1]))
        else:
            ax.set_yticks([])
        good = self.status == Status.OK
        if self._cells:
            return self._mesh(ax, np.ma.masked_where(~good, values), **colouring)
        x, y = (np.asarray(self._result[name])[good] for name in self.names)
        area = float(np.clip(4e4 / good.size, 0.5, 36))
        return ax.scatter(x, y, c=values[good], s=area, linewidths=0, rasterized=True, **colouring)

    def failures(self) -> str:
        """A line for each cause of failure, with its count."""
        codes, counts = np.unique(self.status[self.status != Status.OK], return_counts=True)
        return "\n".join(
            f"{status_words(code)}: {count:,} row{'s' * (count != 1)}"
            for code, count in zip(codes.tolist(), counts.tolist(), strict=True)
        )

    def mark_failures(self, ax: Axes) -> list[Artist]:
        """Mark the rows that hold no result, and return the legend entry that explains the mark."""
        failed = self.status != Status.OK
        if not failed.any():
            return []
        label = self.failures()
        # Hatching cannot be seen in a few tiny cells.
        tiny = len(self.names) == 2 and max(failed.shape) > 80 and failed.mean() < 0.01
        if tiny or not self._cells:
            x, y = (self.values(self._result[n].broadcast_like(self._rows())) for n in self.names)
            ax.plot(x[failed], y[failed], rasterized=True, **_CROSS)
            return [Line2D([], [], label=label, **_CROSS)]
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        ax.add_patch(Rectangle((left, bottom), right - left, top - bottom, zorder=0.1, **_HATCHING))
        blank = np.ma.masked_where(failed, np.zeros(failed.shape))
        self._mesh(ax, blank, cmap=ListedColormap(["white"]), zorder=0.2)
        return [Patch(label=label, **_HATCHING)]

    def label_curves(self, ax: Axes) -> None:
        """For curves along one swept value: its axis, and crosses along the top for the rows that failed."""
        swept, failed = np.asarray(self._result[self.names[0]]), self.status != Status.OK
        if failed.any():
            top: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": GREY, "linestyle": ""}
            ax.plot(swept[failed], np.full(failed.sum(), 0.97), marker="x", label=self.failures(), **top)
        if is_logarithmic(np.sort(swept)):
            ax.set_xscale("log")
        ax.set_xlabel(symbol(self.names[0]))

    def _rows(self) -> xr.DataArray:
        status = self._result["status"]
        return status.isel({dim: 0 for dim in status.dims if dim not in self._dims}, drop=True)

    def _mesh(self, ax: Axes, values: np.ndarray, **colouring: Any) -> Any:
        cells, edges = np.ma.atleast_2d(values), [np.array([0.0, 1.0])] * 2
        for axis, (name, set_scale) in enumerate(
            zip(self.names, (ax.set_xscale, ax.set_yscale), strict=False)
        ):
            centres, order = np.unique(np.asarray(self._result[name]), return_index=True)
            cells = cells.take(order, axis=1 - axis)
            if is_logarithmic(centres):
                set_scale("log")
                edges[axis] = np.exp(_edges(np.log(centres)))
            else:
                edges[axis] = _edges(centres)
        return ax.pcolormesh(*edges, cells, rasterized=True, **colouring)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + (abs(centres[0]) or 1) * np.array([-0.05, 0.05])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
