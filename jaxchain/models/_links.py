"""The feeding links of a food chain: a named functional response, or the user's own."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .. import responses
from .._core import clearance_rates
from .._core.errors import InputError, unknown_name

Response = str | Callable[..., Any]

_NAMED = ("holling1", "holling2", "holling3", "holling4", "beddington_deangelis", "crowley_martin")


@dataclasses.dataclass(frozen=True)
class Link:
    """How one level eats the level below."""

    name: str
    intake: Callable[..., Any]
    # Intake divided by the prey. Only the named responses are known in this form.
    clearance: Callable[..., Any] | None
    needs_predator: bool
    # The response's own parameters, each with the default in its signature, or None.
    params: Mapping[str, Any]

    def arguments(self, level: int, predator: Any, p: Any) -> dict[str, Any]:
        """What follows the prey in a call of the response."""
        values = {name: p[f"{name}{level}"] for name in self.params}
        return values | {"predator": predator} if self.needs_predator else values


def as_link(response: Response) -> Link:
    if isinstance(response, str):
        if response not in _NAMED:
            raise unknown_name("response", response, _NAMED)
        response = getattr(responses, response)
    if not callable(response):
        raise InputError(
            f"A response must be a function or one of {', '.join(_NAMED)}, not {response!r:.60}."
        )
    name = str(getattr(response, "__name__", "response"))
    arguments = list(inspect.signature(response).parameters.values())
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    if not arguments or arguments[0].name == "predator" or any(a.kind not in by_name for a in arguments[1:]):
        raise InputError(
            f"The response {name!r} must take the prey first and then named arguments, "
            "such as def ivlev(prey, most=1.0, appetite=0.5)."
        )
    params = {a.name: None if a.default is a.empty else a.default for a in arguments[1:]}
    is_named = name in _NAMED and response is getattr(responses, name)
    return Link(
        name=name,
        intake=response,
        clearance=getattr(clearance_rates, name) if is_named else None,
        needs_predator="predator" in params,
        params={key: default for key, default in params.items() if key != "predator"},
    )
