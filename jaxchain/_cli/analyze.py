"""`jaxchain analyze`: a model's equilibria, attractor and permanence, as text or as a full report."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.checks import positive_number, whole_number
from .._core.errors import InputError, JaxchainError
from . import parsing
from .loading import load_model
from .options import Force, Json, MaxSteps, ModelName, Noise, Scenario, Seed, Settings
from .output import check_outputs, note, print_json


def command(
    model: ModelName,
    scenario: Scenario = None,
    settings: Settings = None,
    force: Force = None,
    noise: Noise = None,
    over: Annotated[
        list[str] | None,
        typer.Option(
            "--over", metavar="NAME=LO:HI[:COUNT]", help="Once for a bifurcation diagram, twice for a map."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Write the full report as one .html page.")
    ] = None,
    latex: Annotated[
        Path | None,
        typer.Option("--latex", metavar="FILE", help="Write the formulas and tables as a section in .tex."),
    ] = None,
    export: Annotated[
        Path | None, typer.Option("--export", metavar="DIR", help="Write its figures and tables as files.")
    ] = None,
    format: Annotated[
        str | None,
        typer.Option("--format", metavar="FORMAT", help="Of the exported figures: pdf (default), svg, png."),
    ] = None,
    t1: Annotated[
        float | None, typer.Option("--t1", metavar="TIME", help="The end of the report's time series.")
    ] = None,
    seed: Seed = 0,
    period: Annotated[
        float | None,
        typer.Option("--period", metavar="TIME", help="The period of a forcing, if it is not found."),
    ] = None,
    max_steps: MaxSteps = None,
    as_json: Json = False,
) -> None:
    """Find the equilibria, attractor and permanence, or write a full report."""
    from .._report.analyses import Request, gather
    from .._report.contents import TITLES
    from .._report.report import LATEX_FORMATS, PAGE_FORMATS, Report, check_folder

    brief, figures = out is None and export is None, "pdf" if format is None else format
    if format is not None and export is None:
        raise InputError("--format is that of the figures, which are written only with --export DIR. Add it.")
    if t1 is not None and brief:
        raise InputError("--t1 ends the time series, which is run only with --out or --export. Add one.")
    check_outputs(out, PAGE_FORMATS)
    check_outputs(latex, LATEX_FORMATS)
    if export is not None:
        check_folder(export, figures)
    ranges, loaded = _ranges(over), load_model(model, scenario, settings, force, noise)
    if max_steps is not None:
        whole_number("--max-steps", max_steps)
    if period is not None and positive_number("--period", period) and loaded._definition.structure.autonomous:
        raise InputError(f"--period is that of a forcing, but {loaded.name!r} has none. Leave it out.")

    request = Request.checked(loaded, ranges, t1, period, max_steps, seed)
    parts = gather(request, brief=brief)
    changes = {"scenario": scenario, "force": force, "noise": noise, "set": settings, "over": over}
    line = _command_line(
        model, changes | {"t1": t1, "seed": seed or None, "period": period, "max-steps": max_steps}
    )
    report = Report(request, parts, line)
    # Files first: a reader that closes the pipe early must not cost them.
    if out is not None:
        report.save(out)
        note(f"Wrote {out}")
    if latex is not None:
        report.save_latex(latex)
        note(f"Wrote {latex}")
    if export is not None:
        note(f"Wrote {len(report.export(export, format=figures))} files in {export}")
    if as_json:
        print_json(report.to_dict())
    else:
        print(report)
    if failed := [TITLES[name].lower() for name, part in parts.items() if part.failed]:
        raise JaxchainError(f"Part of the analysis failed: {', '.join(failed)}.")
    if not report.results and latex is None:
        raise InputError(
            "No part of the analysis applies to this model. Add --out report.html for its time series."
        )


def _ranges(items: list[str] | None) -> dict[str, Any] | None:
    """Each --over as its two ends, or as the values that it spells out."""
    texts = parsing.named("--over", items, "name=lo:hi or name=lo:hi:count")
    if len(texts) > 2:
        raise InputError("Give --over once for a diagram, or twice for a map of a plane.")
    found: dict[str, Any] = {}
    for name, text in texts.items():
        found |= (parsing.ranges if text.count(":") == 1 else parsing.axes)("--over", [f"{name}={text}"])
    return found or None


def _command_line(model: str, options: dict[str, Any]) -> str:
    words = ["jaxchain", "analyze", model]
    for name, given in parsing.given(**options).items():
        for value in given if isinstance(given, list) else [given]:
            words += [f"--{name}", str(value)]
    return shlex.join([*words, "--out", "report.html"])
