"""What commands do with their results: print them, and draw them into a file."""

import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from .._core.files import FIGURE_FORMATS, check_output, json_text, write_text


def check_outputs(out: Path | None, formats: Collection[str], plot: Path | None = None) -> None:
    """Refuse --out and --plot before any work. `formats` are the endings that --out may have."""
    if out is not None:
        check_output(out, formats, folder=out.suffix.lower() == ".zarr")
    if plot is not None:
        check_output(plot, FIGURE_FORMATS)


def print_json(value: Any, *, indent: int | None = 2) -> None:
    sys.stdout.write(json_text(value, indent=indent))


def write_json(path: Path, record: dict[str, Any], result: Any) -> None:
    """Write what --json prints of a result, and beside it the whole result, for `jaxchain.load`."""
    from .._saving.save import loadable

    write_text(path, json_text(loadable(record, result)))


def note(message: str) -> None:
    """Tell the user something that is not a result."""
    print(message, file=sys.stderr)


def save_plot(path: Path, draw: Callable[[], Any]) -> None:
    """Write the figure of the axes (or the figure) that `draw` returns, with no window."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from ..plot._style import save_figure

    figure = draw().figure
    try:
        save_figure(figure, path)
    finally:
        plt.close(figure)
    note(f"Wrote {path}")
