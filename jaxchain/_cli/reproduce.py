"""`jaxchain reproduce`: check the claims of the five papers, and redraw their figures and tables."""

from pathlib import Path
from typing import Annotated

import typer

from .._core.errors import InputError
from . import parsing
from .options import Json, Seed
from .output import note, print_json


def command(
    model: Annotated[
        str, typer.Argument(metavar="[MODEL|all]", help="The id of a built-in model from a recent paper.")
    ] = "all",
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write the figures, tables and claims here.")
    ] = None,
    format: Annotated[
        str | None,
        typer.Option("--format", metavar="FORMAT", help="Of the figures: png (default), pdf, svg."),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Check a paper's claims, and redraw its figures and tables."""
    if format is not None and out is None:
        raise InputError("--format is that of the figures, which are drawn only with --out DIR. Add it.")
    from ..papers._reproduce import reproduce

    result = reproduce(model, out=out, seed=seed, **parsing.given(format=format))
    if as_json:
        print_json([claim.to_dict() for claim in result])
    else:
        print(result)
    if out is not None:
        note(f"Wrote {len(result.files)} files in {out}")
