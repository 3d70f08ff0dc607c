"""How far rounding can move a computed value, so that "is it zero?" needs no threshold with units.

Beside each value runs its magnitude: what it would be if no terms cancelled. The rounding error is a small
multiple of that times the machine epsilon.

This is a running error bound (Higham, Accuracy and Stability of Numerical Algorithms, 2nd edition, section
3.3).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .interpreter import CUSTOM_CALLS, PLAIN_CALLS, bind, interpret

# These only move or add their inputs, so they do the same to the magnitudes.
_ADDITIVE = {
    *("add", "add_any", "reduce_sum", "cumsum", "select_n", "concatenate", "stack", "unstack", "split"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "pad"),
    *("squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"),
}

# A value and its magnitude. What is no float stands for its own magnitude.
_Pair = tuple[Any, Any]


def magnitude(function: Callable[..., jax.Array], *args: Any) -> jax.Array:
    """The magnitude of `function(*args)`, in which the rounding of the arguments counts too."""
    leaves = [_exact(jnp.asarray(leaf)) for leaf in jax.tree.leaves(args)]
    ((_, size),) = _interpret(jax.make_jaxpr(function)(*args), leaves)
    return size


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _exact(value: Any) -> _Pair:
    return value, jax.lax.abs(value) if _is_float(value) else value


def _interpret(closed: Any, args: Sequence[_Pair]) -> list[_Pair]:
    calls = PLAIN_CALLS | CUSTOM_CALLS
    return interpret(closed, args, {"cond": _cond}, default=_apply, lift=_exact, enter=calls)


def _cond(equation: Any, index: _Pair, *args: _Pair) -> list[_Pair]:
    branches = [functools.partial(_interpret, branch) for branch in equation.params["branches"]]
    return jax.lax.switch(index[0], branches, args)


def _apply(equation: Any, *args: _Pair) -> list[_Pair]:
    name, run = equation.primitive.name, functools.partial(bind, equation)
    values, sizes = [value for value, _ in args], [size for _, size in args]
    results = run(*values)
    if name in _ADDITIVE and all(map(_is_float, results)):
        return list(zip(results, run(*sizes), strict=True))
    if not any(map(_is_float, results)) or not any(map(_is_float, values)):
        return [_exact(result) for result in results]
    if name in ("sub", "neg"):
        return [(results[0], sum(sizes[1:], sizes[0]))]
    if name in ("mul", "dot_general"):
        return [(results[0], run(sizes[0], jnp.abs(values[1]))[0] + run(jnp.abs(values[0]), sizes[1])[0])]
    if name == "div":
        return [(results[0], (sizes[0] + jnp.abs(results[0]) * sizes[1]) / jnp.abs(values[1]))]
    return _by_derivative(run, args, results)


def _by_derivative(run: Any, args: Sequence[_Pair], results: list[Any]) -> list[_Pair]:
    """The rule for any other primitive: each input's magnitude, times the result's derivative by it."""
    values = [value for value, _ in args]
    totals = [_exact(result)[1] for result in results]
    for i, (value, size) in enumerate(args):
        if not _is_float(value):
            continue
        try:
            _, moves = jax.jvp(lambda x, i=i: run(*values[:i], x, *values[i + 1 :]), (value,), (size,))
        except (NotImplementedError, TypeError, ValueError):  # no derivative by this input, as by LU factors
            continue
        totals = [
            total + jnp.where(jnp.isfinite(move), jnp.abs(move), 0) if _is_float(total) else total
            for total, move in zip(totals, moves, strict=True)
        ]
    return list(zip(results, totals, strict=True))
