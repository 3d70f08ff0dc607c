"""`jaxchain analyze`: a model's equilibria, its attractor and whether it is permanent."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from .._core.checks import positive_number, whole_number
from .._core.errors import InputError, JaxchainError
from .._core.model import Model
from . import parsing
from .loading import load_model
from .options import Force, Json, MaxSteps, ModelName, Scenario, Settings
from .output import print_json


def command(
    model: ModelName,
    scenario: Scenario = None,
    settings: Settings = None,
    force: Force = None,
    period: Annotated[
        float | None,
        typer.Option("--period", metavar="TIME", help="The period of a forcing, if it is not found."),
    ] = None,
    max_steps: MaxSteps = None,
    as_json: Json = False,
) -> None:
    """Find the equilibria, where the model ends up, and whether it is permanent."""
    loaded = load_model(model, scenario, settings, force)
    # A bad option must not pass for a part that does not apply.
    if max_steps is not None:
        whole_number("--max-steps", max_steps)
    if period is not None and positive_number("--period", period) and loaded._definition.structure.autonomous:
        raise InputError(f"--period is that of a forcing, but {loaded.name!r} has none. Leave it out.")

    parts = analyses(loaded, **parsing.given(period=period, max_steps=max_steps))
    problems = {name: part for name, part in parts.items() if isinstance(part, JaxchainError)}
    if as_json:
        results = {name: None if name in problems else part.to_dict() for name, part in parts.items()}
        reasons = {name: str(problem) for name, problem in problems.items()}
        values = {"params": loaded.params, "initial": loaded.initial}
        print_json({"model": loaded.name, **values, **results, "left_out": reasons})
    else:
        print(
            *(
                f"{name.capitalize()} left out. {part}" if name in problems else part
                for name, part in parts.items()
            ),
            sep="\n\n",
        )
    if len(problems) == len(parts):
        raise InputError("No part of the analysis applies to this model. Try `jaxchain simulate`.")
    if failed := [name for name, problem in problems.items() if not isinstance(problem, InputError)]:
        raise JaxchainError(f"The search for the {' and the '.join(failed)} failed.")


def analyses(model: Model, **options: Any) -> dict[str, Any]:
    """Each part's result by name, or the error that says why there is none."""
    from .._dynamics.attractor import attractor
    from .._dynamics.permanence import permanence
    from .._equilibria.find import equilibria

    def attempt(analysis: Callable[..., Any], **options: Any) -> Any:
        try:
            return analysis(model, **options)
        except JaxchainError as problem:
            return problem

    return {
        "equilibria": attempt(equilibria),
        "attractor": attempt(attractor, **options),
        "permanence": attempt(permanence, **options),
    }
