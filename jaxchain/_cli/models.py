"""`jaxchain models`: the built-in models, or one model in full."""

import textwrap
from typing import Annotated, Any

import typer

from .._core.model import Model
from .._core.tables import Table
from .loading import load_model
from .options import Force, Json, Noise, Scenario, Settings
from .output import print_json


def command(
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in id or file.py:name, to show in full.")
    ] = None,
    scenario: Scenario = None,
    settings: Settings = None,
    force: Force = None,
    noise: Noise = None,
    as_json: Json = False,
) -> None:
    """List the built-in models, or describe one model."""
    if model is not None:
        chosen = load_model(model, scenario, settings, force, noise)
        return print_json(_description(chosen)) if as_json else print(_text(chosen))
    if scenario or settings or force or noise:
        raise typer.BadParameter("--scenario, --set, --force and --noise need a MODEL.")
    from ..models._catalogue import BUILT_IN

    if as_json:
        return print_json([_description(each) for each in BUILT_IN.values()])
    rows = [(name, each.species, each.doc.partition("\n")[0]) for name, each in BUILT_IN.items()]
    hint = "`jaxchain models ID` shows a model's equations, parameters and scenarios."
    print(Table("", ("id", "species", "description"), rows).text(), hint, sep="\n\n")


def _description(model: Model) -> dict[str, Any]:
    return {
        "id": model.name,
        "doc": model.doc,
        "citation": model.citation,
        "species": model.species,
        "initial": model.initial,
        "params": {
            name: {"value": model._params[name], "bounds": info.bounds, "doc": info.doc}
            for name, info in model.param_info.items()
        },
        "scenarios": model.scenarios,
    }


def _text(model: Model) -> str:
    scenarios = model.scenarios and f"Scenarios: {', '.join(model.scenarios)}"
    source = model.citation and f"Source: {model.citation}"
    notes = (textwrap.fill(line, 100, subsequent_indent="  ") for line in (scenarios, source) if line)
    return "\n\n".join(part for part in (model.doc, repr(model), *notes) if part)
