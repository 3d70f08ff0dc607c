"""What all figures share: colours, safe text, axes, legends and saving. Nothing here changes rcParams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._core.errors import InputError
from .._core.files import FIGURE_FORMATS, PathLike, atomic_path, check_output
from .._core.notation import as_formula

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
INK = "#222222"
GREY = "#8A8A8A"
PALE = "#DDDDDD"
COLOUR_MAP = "viridis"

_DASHES = ("-", "--", ":", "-.")


def species_colour(index: int) -> str:
    """The colour of the model's species number `index`, the same in every figure."""
    return PALETTE[index % len(PALETTE)]


def species_line(index: int) -> dict[str, Any]:
    """The colour of a species, and a dash pattern that tells it from others once the colours repeat."""
    return {"color": species_colour(index), "linestyle": _DASHES[index // len(PALETTE) % len(_DASHES)]}


def plain(text: object) -> str:
    """Users' text as matplotlib must get it to show it unchanged. For a name, use `symbol`."""
    escaped = str(text).replace("$", r"\$")
    # A legend drops a label that starts with an underscore, but not after a space of no width.
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def symbol(name: object) -> str:
    """A species', parameter's or output's name: `alpha_1` as mathematics, and any other text as text."""
    formula = as_formula(str(name))
    return plain(name) if formula is None else f"${formula}$"


def get_axes(ax: Any, *, three_d: bool = False, size: tuple[float, float] = (6.8, 4.4)) -> Any:
    """`ax`, or the axes of a new pyplot figure of `size` inches if it is None."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained").add_subplot(
            projection="3d" if three_d else None
        )
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {ax!r:.60}.")
    if three_d != (ax.name == "3d"):
        wanted = 'made with projection="3d"' if three_d else "with two dimensions"
        raise InputError(f"This plot needs axes {wanted}.")
    return ax


def is_drawn(line: Line2D) -> bool:
    """Whether a line has a point to show. On a logarithmic axis, 0 is none."""
    if hasattr(line, "get_data_3d"):
        return bool(np.isfinite(line.get_data_3d()).all(axis=0).any())
    points = np.asarray(line.get_xydata(), float)
    seen = np.isfinite(points).all(axis=1)
    if line.axes is not None and line.get_transform() is line.axes.transData:
        for values, scale in zip(points.T, (line.axes.get_xscale(), line.axes.get_yscale()), strict=True):
            seen &= (values > 0) | (scale != "log")
    return bool(seen.any())


def side_legend(ax: Axes, handles: Sequence[Artist] | None = None, *, title: str | None = None) -> None:
    """A legend to the right of the axes, where it hides nothing; by default, of all that has a label."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    own = set(ax.lines)
    handles = [h for h in handles if not isinstance(h, Line2D) or h not in own or is_drawn(h)]
    if handles:
        ax.legend(
            handles=handles,
            title=title,
            loc="upper left",
            bbox_to_anchor=(1.15 if ax.name == "3d" else 1.02, 1),
            borderaxespad=0,
            frameon=False,
            alignment="left",
            ncols=1 + (len(handles) - 1) // 18,
        )


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure as PNG, PDF or SVG, by the ending of `path`: whole, or not at all."""
    target = check_output(path, FIGURE_FORMATS)
    with atomic_path(target) as draft:
        figure.savefig(draft, format=target.suffix[1:].lower(), dpi=200, bbox_inches="tight", pad_inches=0.15)


def legend_below(axes: Sequence[Any]) -> Figure:
    """Replace the panels' legends, which are alike, by one under them, where long labels have room."""
    figure, legends = axes[0].figure, [ax.get_legend() for ax in axes if ax.get_legend() is not None]
    if legends:
        labels, title = (
            [text.get_text() for text in legends[0].get_texts()],
            legends[0].get_title().get_text(),
        )
        columns = int(np.clip(80 // (max(map(len, labels)) + 6), 1, 5))
        figure.set_figheight(figure.get_figheight() + 0.22 * np.ceil(len(labels) / columns))
        place = {"loc": "outside lower center", "ncols": columns, "frameon": False, "fontsize": "small"}
        figure.legend(legends[0].legend_handles, labels, title=title or None, **place)
    for legend in legends:
        legend.remove()
    return figure
