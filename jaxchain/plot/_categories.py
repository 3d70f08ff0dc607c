"""A map of categories over two swept values, with a legend that names them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from .._batch.storage.flat import flag_words
from .._core.status import Status
from ._plane import Plane, variable_of
from ._style import PALETTE, get_axes, side_legend, symbol

if TYPE_CHECKING:
    import xarray as xr

# After the palette's own colours come some of Paul Tol's, which are also safe for colour-blind readers.
_COLOURS = (*PALETTE[:6], "#F0E442", "#332288", "#882255", "#999933", "#117733", "#FFCCCC")
_OTHERS = "#444444"


def category_map(
    result: xr.Dataset,
    variable: str | xr.DataArray,
    *,
    labels: Mapping[int, str] | None = None,
    colours: Mapping[str, str] | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each row of a batch by its category. The legend names those that occur, and the failed rows.

    Args:
        result: A batch over two values (a grid or loose rows), or over one, which gives a strip.
        variable: Integer codes, or the name of the variable that holds them.
        labels: The name of each code. By default, from the variable's CF flag attributes.
        colours: Fixed colours, by label. The other categories get colours that these leave free.
        title: The legend's title.
        ax: The axes to draw on.
    """
    plane = Plane(result)
    codes = variable_of(result, variable) if isinstance(variable, str) else variable
    labels = flag_words(codes.attrs) if labels is None else labels
    values, good = plane.values(codes), plane.status == Status.OK
    found, places, counts = np.unique(values[good], return_inverse=True, return_counts=True)
    names = [labels.get(code, str(code)) for code in found.tolist()]
    chosen = _choose_colours(names, counts, colours or {})

    ax = get_axes(ax, size=(7.2, 4.6) if len(plane.names) == 2 else (7.2, 2.4))
    indices = np.zeros(values.shape, int)
    indices[good] = places
    palette = ListedColormap([*(c or _OTHERS for c in chosen), _OTHERS])
    plane.paint(ax, indices, cmap=palette, norm=Normalize(-0.5, palette.N - 0.5))
    handles = [
        Patch(facecolor=c, label=_with_symbols(name)) for name, c in zip(names, chosen, strict=True) if c
    ]
    if None in chosen:
        handles.append(Patch(facecolor=_OTHERS, label=f"{chosen.count(None)} rarer"))
    side_legend(ax, [*handles, *plane.mark_failures(ax)], title=title)
    return ax


def _with_symbols(label: str) -> str:
    """A label such as "cycle: N_1+N_2", in which only a whole word can be a symbol."""
    return "".join(map(symbol, re.split(r"([\s+|,:()])", label)))


def _choose_colours(names: list[str], counts: np.ndarray, fixed: Mapping[str, str]) -> list[str | None]:
    """A colour for each name; None for the rarest, once there are more than the eye can tell apart."""
    taken = {fixed[name] for name in names if name in fixed}
    free = [colour for colour in _COLOURS if colour not in taken]
    commonest = [index for index in np.argsort(-counts, kind="stable") if names[index] not in fixed]
    given = dict(zip(sorted(commonest[: len(free)]), free, strict=False))
    return [fixed.get(name, given.get(index)) for index, name in enumerate(names)]
