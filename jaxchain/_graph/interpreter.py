"""Run a jaxpr with a table of rules in place of some of its primitives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

# A rule takes an equation and its operands, and gives the list of its results.
Rule = Callable[..., Sequence[Any]]

PLAIN_CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat2"})
CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})


def bind(equation: Any, *operands: Any) -> list[Any]:
    """What JAX itself does. A call with a custom derivative keeps it."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def body_of(equation: Any) -> Any:
    """The jaxpr that a call runs."""
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]


def name_of(equation: Any) -> str:
    """The name of the function that a call runs."""
    if "name" in equation.params:
        return str(equation.params["name"])
    body = body_of(equation)
    return str(getattr(body, "jaxpr", body).debug_info.func_name)


def interpret(
    closed: Any,
    args: Sequence[Any],
    rules: Mapping[str, Rule],
    *,
    default: Rule = bind,
    lift: Callable[[Any], Any] = lambda constant: constant,
    enter: frozenset[str] = PLAIN_CALLS,
) -> list[Any]:
    """The outputs of a jaxpr.

    Args:
        closed: The jaxpr.
        args: Its inputs. They may be of any type that the rules understand.
        rules: A rule for each primitive that gets one, by name.
        default: The rule for all others.
        lift: Turns a constant of the jaxpr into that type.
        enter: The calls whose bodies are interpreted too, unless they have a rule.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, args, strict=True))
    known |= zip(jaxpr.constvars, map(lift, getattr(closed, "consts", ())), strict=True)

    def read(atom: Any) -> Any:
        aval = atom.aval
        return lift(np.asarray(atom.val, aval.dtype)) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        results: Sequence[Any]
        if name in enter and name not in rules:
            results = interpret(body_of(equation), operands, rules, default=default, lift=lift, enter=enter)
        else:
            results = rules.get(name, default)(equation, *operands)
        known |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]
