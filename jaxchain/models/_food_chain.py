"""A food chain of any length."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from .._core.checks import finite_array, whole_number
from .._core.define import model
from .._core.definition import Param
from .._core.errors import InputError, unknown_name
from .._core.model import Model
from .._core.values import with_values
from ._bounds import FRACTION, POSITIVE
from ._links import Link, Response, as_link
from ._names import species_names

MAX_LEVELS = 100

# Each level lives this much slower than the one below. It is less than the efficiency, so that
# what a level gains covers what it loses to the next.
_PACE = 0.7

# name: (default at level 2, the power of the pace by which it scales, bounds, meaning)
_FEEDING = {
    "attack": (1.0, 1, POSITIVE, "attack rate of {predator} on {prey}"),
    "handling": (0.1, -1, POSITIVE, "time that {predator} takes to handle a unit of {prey}"),
    "inhibition": (0.01, 0, POSITIVE, "how much dense {prey} inhibits {predator}"),
    "interference": (0.1, 0, POSITIVE, "interference among {predator}"),
}
_LIVING = {
    "efficiency": (0.9, 0, FRACTION, "{predator} born per {prey} eaten"),
    "death": (0.02, 1, POSITIVE, "death rate of {predator}"),
    "crowding": (0.2, 1, POSITIVE, "self-limitation of {predator}"),
}

_DOC = """A chain of {levels} levels: logistic growth at the base, and each other level eating the one below.

    x_1' = r x_1 (1 - x_1/K) - f_2 x_2
    x_i' = x_i (efficiency_i f_i - death_i - crowding_i x_i) - f_(i+1) x_(i+1)

f_i is the intake of level i, and nothing eats the top level. From level 2 up, the responses are:
{responses}."""


def food_chain(
    levels: int = 3,
    *,
    response: Response | Sequence[Response] = "holling2",
    species: Sequence[str] | None = None,
    **values: ArrayLike,
) -> Model:
    """Build a chain with a logistic base, in which each other level eats the one below.

        x_1' = r x_1 (1 - x_1/K) - f_2 x_2
        x_i' = x_i (efficiency_i f_i - death_i - crowding_i x_i) - f_(i+1) x_(i+1)

    f_i is the functional response of level i. A consumer's parameters end in its level: `attack2`,
    `handling2`, `efficiency2`, `death2`, `crowding2`, `attack3` and so on. With a named response, up to 20
    levels coexist at the defaults. These include some crowding; `crowding=0` gives the textbook chain.
    Chains with the same levels, responses and species share their compiled code.

    Args:
        levels: The number of levels, from 2 to 100.
        response: The name of a response in `jaxchain.responses`, or a function `f(prey, ...)` that gives
            the prey eaten per predator; or a list with one for each link, from the bottom. An argument
            named `predator` receives the predator's abundance, and each other one becomes a parameter.
        species: The names, from the bottom. By default x1, x2, ...
        **values: Parameters and initial abundances by name. A name without its level, such as `attack`,
            sets every level that has it, to one value or to a list of them.

    >>> chain = food_chain(3, response="holling3", K=5.0, death=[0.1, 0.05], attack3=0.4)
    >>> chain.species, float(chain.params["death3"])
    (('x1', 'x2', 'x3'), 0.05)
    """
    count = whole_number("levels", levels, least=2)
    if count > MAX_LEVELS:
        raise InputError(f"A food chain can have at most {MAX_LEVELS} levels, not {count}.")
    given: Any = response if isinstance(response, list | tuple) else [response] * (count - 1)
    if len(given) != count - 1:
        raise InputError(f"{count} levels have {count - 1} links, but response lists {len(given)}.")
    links = [as_link(one) for one in given]
    functions = tuple(link.intake for link in links)
    build = _chain if all(isinstance(f, Hashable) for f in functions) else _chain.__wrapped__
    chain = build(functions, species_names(species, count))
    settings = _by_level(chain, links, values)
    for level, link in enumerate(links, start=2):
        for name, default in link.params.items():
            if default is None and name not in _FEEDING and f"{name}{level}" not in settings:
                raise InputError(
                    f"The response {link.name!r} has no default for {name!r}. "
                    f"Give it one, or pass {name}=... to food_chain."
                )
    return with_values(chain, settings)


def _by_level(chain: Model, links: Sequence[Link], values: Mapping[str, Any]) -> dict[str, Any]:
    """Spread each name without a level over its levels. A name with a level overrides it."""
    families: dict[str, list[str]] = {}
    for level, link in enumerate(links, start=2):
        for name in (*link.params, *_LIVING):
            families.setdefault(name, []).append(f"{name}{level}")
    single = {name: value for name, value in values.items() if name in (*chain.params, *chain.species)}
    spread: dict[str, Any] = {}
    for name in (name for name in values if name not in single):
        if name not in families:
            raise unknown_name("parameter or species", name, [*families, *chain.params, *chain.species])
        members, array = families[name], finite_array(name, values[name])
        if array.ndim and len(array) != len(members):
            raise InputError(f"{name} needs one value, or one for each of {', '.join(members)}.")
        spread |= {member: array[i] if array.ndim else array for i, member in enumerate(members)}
    return spread | single


def _consumer_params(link: Link, level: int, names: tuple[str, ...]) -> dict[str, Param]:
    prey, predator = names[level - 2], names[level - 1]
    if shared := link.params.keys() & _LIVING.keys():
        raise InputError(f"The chain has its own {min(shared)!r}. Rename that argument of {link.name!r}.")
    params = {}
    for name, default in {**link.params, **dict.fromkeys(_LIVING)}.items():
        # The 1.0 only holds the place: food_chain demands a value for such a parameter.
        unknown = (1.0, 0, (-math.inf, math.inf), name + " in the response of {predator}")
        value, power, bounds, meaning = (_FEEDING | _LIVING).get(name, unknown)
        if default is None:
            default = float(f"{value * _PACE ** (power * (level - 2)):.3g}")
        meaning = meaning.format(prey=prey, predator=predator)
        params[f"{name}{level}"] = default if isinstance(default, Param) else Param(default, bounds, meaning)
    return params


@functools.lru_cache(maxsize=128)
def _chain(functions: tuple[Response, ...], names: tuple[str, ...]) -> Model:
    links = [as_link(function) for function in functions]
    per_capita = all(link.clearance for link in links)
    params = {
        "r": Param(1.5, POSITIVE, f"growth rate of {names[0]}"),
        "K": Param(3.0, POSITIVE, f"carrying capacity of {names[0]}"),
    }
    for level, link in enumerate(links, start=2):
        params |= _consumer_params(link, level, names)

    def rates(t: Any, u: Any, p: Any) -> list[Any]:
        x = list(u)
        growth, eaten = [p.r - p.r / p.K * x[0]], []
        for level, link in enumerate(links, start=2):
            prey, predator = x[level - 2], x[level - 1]
            arguments = link.arguments(level, predator, p)
            if per_capita and link.clearance:
                risk = link.clearance(prey, **arguments)
                intake = risk * prey
                growth[-1] -= risk * predator
            else:
                intake = link.intake(prey, **arguments)
                eaten.append(intake * predator)
            losses = p[f"death{level}"] + p[f"crowding{level}"] * predator
            growth.append(p[f"efficiency{level}"] * intake - losses)
        if per_capita:
            return growth
        return [x_i * g - loss for x_i, g, loss in zip(x, growth, [*eaten, 0.0], strict=True)]

    rates.__doc__ = _DOC.format(levels=len(names), responses=", ".join(link.name for link in links))
    define = model(species=dict.fromkeys(names, 1.0), params=params, per_capita=per_capita, name="food_chain")
    return define(rates)
