"""One call that analyses a model, and writes what it finds as a web page."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.errors import unknown_name, warn
from .._core.files import FIGURE_FORMATS, PathLike, check_output, write_failure, write_text
from .._core.model import Model
from .._core.result import Result
from .._core.tables import Table
from .analyses import Part, Request, attempt, gather
from .contents import TITLES, part_tables
from .export import TABLE_FORMATS, table_text, tables_of

if TYPE_CHECKING:
    from .sections import Section

PAGE_FORMATS = (".html", ".htm")
LATEX_FORMATS = (".tex",)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report(Result):
    """The analyses of one model. It prints as their tables."""

    _request: Request
    _parts: Mapping[str, Part]
    _command: str = ""

    @property
    def model(self) -> Model:
        """The model, with its values."""
        return self._request.model

    @property
    def results(self) -> dict[str, Any]:
        """Each result by the name of its analysis, such as "equilibria" or "attractor"."""
        return {name: part.result for name, part in self._parts.items() if not part.reason}

    @property
    def left_out(self) -> dict[str, str]:
        """Why there is no result, for each analysis that failed or does not apply."""
        return {name: part.reason for name, part in self._parts.items() if part.reason}

    def _data(self) -> dict[str, Any]:
        """The model's values and each result but the trajectory. One that was left out is None."""
        data = {"model": self.model, "params": self.model._params, "initial": self.model.initial}
        results = {name: _as_data(part.result) for name, part in self._parts.items() if name != "trajectory"}
        notes = {name: part.notes for name, part in self._parts.items() if part.notes}
        return {**data, **results, "left_out": self.left_out, "notes": notes}

    def save(self, path: PathLike) -> None:
        """Write the page to a file whose name ends in ".html"."""
        from .page import page_text
        from .sections import with_formulas

        target = check_output(path, PAGE_FORMATS)
        sections = with_formulas(self._sections, self._algebra)
        write_text(target, page_text(self._request, self._parts, sections, self._command))

    def save_latex(self, path: PathLike) -> None:
        """Write the formulas and the tables as a section of a paper, to a file whose name ends in ".tex"."""
        from .paper import section_text
        from .sections import eigenvalue_tables

        target, algebra, tables = check_output(path, LATEX_FORMATS), self._algebra, self._tables()
        if algebra.reason:
            warn(f"The formulas are left out of {target}. {algebra.reason}")
        tables[1:1] = eigenvalue_tables(self._parts["equilibria"].result).values()
        write_text(target, section_text(self.model, algebra.reason or algebra.result, tables))

    @functools.cached_property
    def _algebra(self) -> Part:
        from .formulas import for_report

        return attempt(lambda: for_report(self.model))

    def export(self, folder: PathLike, *, format: str = "pdf") -> list[Path]:
        """Write each figure to a file of its own, and each table as CSV and as LaTeX.

        Args:
            folder: Where to write. It is made if need be, and files of the same names are replaced.
            format: Of the figures: "pdf", "svg" or "png".

        Returns:
            The files that were written.
        """
        from ..plot._style import save_figure
        from .figures import house_style

        target, written = check_folder(folder, format), []
        texts: dict[str, str] = {}
        try:
            target.mkdir(exist_ok=True)
        except OSError as error:
            raise write_failure(target, error) from error
        for section in self._sections:
            if section.drawing is not None:
                written.append(target / f"{section.name}.{format}")
                with house_style():
                    save_figure(section.drawing.figure, written[-1])
            for name, table in section.tables.items():
                texts |= {
                    name + suffix: table_text([table], suffix) for suffix in TABLE_FORMATS if table.rows
                }
        if (course := self._parts["trajectory"].result) is not None:
            texts["trajectory.csv"] = table_text(tables_of(course), ".csv")
        for name, text in texts.items():
            write_text(target / name, text)
        return [*written, *(target / name for name in texts)]

    @functools.cached_property
    def _sections(self) -> list[Section]:
        from .sections import sections

        found = sections(self.model, self._parts)
        for section in found:
            if section.problem and section.problem.failed and section.name not in self.left_out:
                warn(f"{section.title}: the figure could not be drawn. {section.problem.reason}")
        return found

    def _tables(self) -> list[Table]:
        tables = []
        for name, part in self._parts.items():
            if part.reason:
                tables.append(Table(f"{TITLES[name]} left out. {part.reason}"))
            else:
                tables += part_tables(name, part.result)
        if self.model._definition.noise is not None:
            tables.append(Table("These tables describe the model without its noise."))
        return tables


def _as_data(result: Any) -> Any:
    if hasattr(result, "data_vars"):
        from .._batch.storage.flat import as_dict

        return as_dict(result)
    return None if result is None else result.to_dict()


def check_folder(folder: PathLike, format: str) -> Path:
    if f".{format}" not in FIGURE_FORMATS:
        raise unknown_name("figure format", format, (suffix[1:] for suffix in FIGURE_FORMATS))
    return check_output(folder, folder=True)


def report(
    model: Model,
    out: PathLike | None = None,
    *,
    over: Any = None,
    t1: float | None = None,
    period: float | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Report:
    """Analyse a model, and write one self-contained web page on it.

    The page holds the equations, the parameters, the equilibria and their stability in numbers and in
    formulas, a time series, a phase portrait, the attractor, permanence and sensitivities, and the settings
    and versions needed to repeat it. An analysis that fails or does not apply gets a line that says why, and
    the rest still appears. A failure also warns.

    Args:
        model: Any model. Of one with noise, all but the trajectory describes the model without it.
        out: The page's file, ending in ".html". By default none is written.
        over: One range, as in `{"K": (0.5, 6)}`, adds a bifurcation diagram. Two add a regime map and the
            bifurcation curves; give a `grid` to choose the map's values. For a forced model or over initial
            abundances, attractors are mapped instead.
        t1: The end of the time series. By default it is chosen to show the approach to the attractor.
        period: The period of a forcing. By default it is found from the model.
        max_steps: The budget of each run for attractors and permanence.
        seed: For a model with noise, which path to draw.
        progress: Whether a map shows progress on standard error, once it has taken two seconds.

    Returns:
        A `Report`, with the `results` and what was `left_out`. Its `save` writes the page, and its `export`
        the figures and tables as files.
    """
    request = Request.checked(model, over, t1, period, max_steps, seed)
    if out is not None:
        check_output(out, PAGE_FORMATS)
    made = Report(request, gather(request, progress=progress))
    if out is not None:
        made.save(out)
    for name, part in made._parts.items():
        if part.failed:
            warn(f"{TITLES[name]} left out of the report. {part.reason}")
    return made
