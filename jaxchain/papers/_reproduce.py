"""Check a paper's claims, and write its figures and tables."""

import importlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.checks import whole_number
from .._core.errors import InputError, unknown_name
from .._core.files import (
    FIGURE_FORMATS,
    PathLike,
    check_output,
    csv_text,
    json_text,
    write_failure,
    write_text,
)
from .._core.model import Model
from ._results import Claim, Reproduction, comparison_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._paper import Paper

# Each has a module here with its `PAPER`.
MODELS = ("supplementary_food", "allee_refuge", "lion_leopard_hare", "holling_tanner", "crowley_martin")


def reproduce(
    model: str | Model = "all",
    *,
    out: PathLike | None = None,
    format: str = "png",
    seed: int = 0,
    progress: bool = True,
) -> Reproduction:
    """Check each claim of a paper against its own equations, and redraw its figures and tables.

    Args:
        model: One of the five built-in models that come from a recent paper, its id, or "all".
        out: A folder for `claims.json` and, in a folder for each model, the figures and tables. It is made
            if its parent exists. Without it nothing is drawn or written.
        format: That of the figures: "png", "pdf" or "svg".
        seed: The seed of the random parameters and initial states on which theorems are tried.
        progress: Whether to name each paper on standard error as its turn comes.

    Returns:
        A result with `claims` and `files`. `result["LL4"]` is one `Claim`.
    """
    chosen = MODELS if isinstance(model, str) and model == "all" else (_name(model, "all"),)
    seed = whole_number("seed", seed, least=0)
    if f".{format}" not in FIGURE_FORMATS:
        raise unknown_name("figure format", format, [ending[1:] for ending in FIGURE_FORMATS])
    folder = None if out is None else _folder(out)
    folders = {} if folder is None else {name: _folder(folder / name) for name in chosen}
    claims: list[Claim] = []
    files: list[Path] = []
    for place, name in enumerate(chosen, 1):
        if progress:
            print(f"Reproducing {name} ({place} of {len(chosen)})", file=sys.stderr, flush=True)
        paper = paper_of(name)
        checked = paper.check(seed)
        claims += checked
        if folders:
            files += _write_tables(paper, checked, folders[name])
            files += _write_figures(paper, folders[name], format)
    if folder is None:
        return Reproduction(tuple(claims), (), seed)
    result = Reproduction(tuple(claims), (*files, folder / "claims.json"), seed)
    write_text(result.files[-1], json_text(result.to_dict()))
    return result


def figure(model: str | Model, number: int) -> "Figure":
    """Redraw one figure of a paper.

    Args:
        model: One of the five built-in models that come from a recent paper, or its id.
        number: The figure's number in the paper.

    Returns:
        A matplotlib figure that belongs to no window. Save it with its `savefig`.
    """
    name, number = _name(model), whole_number("number", number)
    figures = paper_of(name).figures
    if number not in figures:
        raise InputError(f"The paper of {name} has Figures 1 to {len(figures)}, and no Figure {number}.")
    return figures[number]()


def paper_of(name: str) -> "Paper":
    return importlib.import_module(f"._{name}", __package__).PAPER


def _name(model: Any, *others: str) -> str:
    name = model.name if isinstance(model, Model) else model
    if not isinstance(name, str):
        raise InputError(f"Expected a built-in model or its id, not {model!r:.60}.")
    if name not in MODELS:
        raise unknown_name("model with a paper to reproduce", name, (*MODELS, *others))
    if isinstance(model, Model) and model is not paper_of(name).model:
        raise InputError(f"A paper is reproduced with its own values, not a changed model's. Pass {name!r}.")
    return name


def _folder(path: PathLike) -> Path:
    folder = check_output(path, folder=True)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise write_failure(folder, error) from error
    return folder


def _write_figures(paper: "Paper", folder: Path, format: str) -> Iterator[Path]:
    from ..plot._style import save_figure

    for number, draw in paper.figures.items():
        path = folder / f"figure{number}.{format}"
        save_figure(draw(), path)
        yield path


def _write_tables(paper: "Paper", claims: Sequence[Claim], folder: Path) -> Iterator[Path]:
    tables = {f"table{n}": _parameter_rows(paper, id) for n, id in paper.tables.items()}
    tables |= {"equilibria": _equilibrium_rows(paper), "claims": _claim_rows(claims)}
    for name, rows in tables.items():
        path = folder / f"{name}.csv"
        write_text(path, csv_text(rows))
        yield path


def _parameter_rows(paper: "Paper", scenario: str | None) -> Iterable[Sequence[Any]]:
    info = paper.model.param_info
    columns = [["parameter", *info], ["meaning", *(param.doc for param in info.values())]]
    if scenario is not None:
        values = paper.model.scenario(scenario).params.values()
        columns.append(["recovered value" if paper.recovered else "value", *values])
    return zip(*columns, strict=True)


def _equilibrium_rows(paper: "Paper") -> Iterator[Sequence[Any]]:
    from .._equilibria.find import equilibria

    parts = [f"eigenvalue{i}_{part}" for i in (1, 2, 3) for part in ("real", "imag")]
    yield "scenario", *paper.model.species, "kind", "shape", *parts
    for id in paper.scenarios:
        for point in equilibria(paper.model.scenario(id)):
            values = [part for value in point.eigenvalues for part in (value.real, value.imag)]
            yield id, *point.state, point.kind, point.shape, *values


def _claim_rows(claims: Sequence[Claim]) -> Iterator[Sequence[Any]]:
    yield "id", "claim", "verdict", "quantity", "published", "computed", "agrees", "evidence"
    for claim in claims:
        for row in comparison_rows(claim):
            yield claim.id, claim.claim, claim.verdict, *row, claim.evidence
