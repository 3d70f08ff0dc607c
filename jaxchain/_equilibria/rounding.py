"""How far rounding can move a computed rate, so that "is it zero?" needs no threshold with units.

Beside each value runs its magnitude: what it would be if no terms cancelled. The rounding error is a small
multiple of that times the machine epsilon.

This is a running error bound (Higham, Accuracy and Stability of Numerical Algorithms, 2nd edition, section
3.3).
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._core.coordinates import growth
from .._core.model import Model

ROUNDOFF = 2 * float(np.finfo(np.float64).eps)

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
# These only move or add their inputs, so they do the same to the magnitudes.
_ADDITIVE = {
    *("add", "add_any", "reduce_sum", "cumsum", "select_n", "concatenate", "stack", "unstack", "split"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "pad"),
    *("squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"),
}

# A value and its magnitude. What is no float stands for its own magnitude.
_Pair = tuple[Any, Any]


def growth_rounding_error(model: Model, u: jax.Array) -> jax.Array:
    """A bound on the rounding error of `growth(model, u)`, that of the inputs included."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves((model, u))]
    ((_, magnitude),) = _interpret(jax.make_jaxpr(growth)(model, u), [_exact(leaf) for leaf in leaves])
    return ROUNDOFF * magnitude


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _exact(value: Any) -> _Pair:
    return value, jax.lax.abs(value) if _is_float(value) else value


def _interpret(closed: Any, args: Sequence[_Pair]) -> list[_Pair]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, args, strict=True))
    known |= zip(jaxpr.constvars, map(_exact, getattr(closed, "consts", ())), strict=True)

    def read(atom: Any) -> _Pair:
        aval = atom.aval
        return _exact(np.asarray(atom.val, aval.dtype)) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, _apply(equation, [read(a) for a in equation.invars]), strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, args: Sequence[_Pair]) -> list[_Pair]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _interpret(params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], args)

    def bind(*operands: Any) -> list[Any]:
        results = equation.primitive.bind(*operands, **params)
        return list(results) if equation.primitive.multiple_results else [results]

    values, sizes = [value for value, _ in args], [size for _, size in args]
    results = bind(*values)
    if name in _ADDITIVE and all(map(_is_float, results)):
        return list(zip(results, bind(*sizes), strict=True))
    if not any(map(_is_float, results)) or not any(map(_is_float, values)):
        return [_exact(result) for result in results]
    if name in ("sub", "neg"):
        return [(results[0], sum(sizes[1:], sizes[0]))]
    if name in ("mul", "dot_general"):
        return [(results[0], bind(sizes[0], jnp.abs(values[1]))[0] + bind(jnp.abs(values[0]), sizes[1])[0])]
    if name == "div":
        return [(results[0], (sizes[0] + jnp.abs(results[0]) * sizes[1]) / jnp.abs(values[1]))]
    return _by_derivative(bind, args, results)


def _by_derivative(bind: Any, args: Sequence[_Pair], results: list[Any]) -> list[_Pair]:
    """The rule for any other primitive: each input's magnitude, times the result's derivative by it."""
    values = [value for value, _ in args]
    totals = [_exact(result)[1] for result in results]
    for i, (value, size) in enumerate(args):
        if not _is_float(value):
            continue
        try:
            _, moves = jax.jvp(lambda x, i=i: bind(*values[:i], x, *values[i + 1 :]), (value,), (size,))
        except (NotImplementedError, TypeError, ValueError):  # no derivative by this input, as by LU factors
            continue
        totals = [
            total + jnp.where(jnp.isfinite(move), jnp.abs(move), 0) if _is_float(total) else total
            for total, move in zip(totals, moves, strict=True)
        ]
    return list(zip(results, totals, strict=True))
