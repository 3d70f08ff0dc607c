"""Bounds on a function of one number over a whole interval.

Each operation maps bounds on its operands to bounds on its result (Moore, Kearfott and Cloud, Introduction to
Interval Analysis, 2009, chapter 5). Rounding is not directed.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._graph.interpreter import CUSTOM_CALLS, PLAIN_CALLS, bind, interpret


class Interval(NamedTuple):
    lo: Any
    hi: Any
    guessed: str | None = None  # an operation on the way that is known at its ends only


# These never fall as any real operand rises.
_RISING_NAMES = """
add add_any max min exp exp2 expm1 log log1p sqrt cbrt tanh sinh asinh atan asin atanh erf logistic clamp
reduce_sum reduce_max reduce_min cumsum convert_element_type broadcast_in_dim reshape squeeze expand_dims
transpose rev slice split stack unstack concatenate pad copy stop_gradient select_n gather dynamic_slice
dynamic_update_slice scatter scatter-add tile
"""
_RISING = frozenset(_RISING_NAMES.split())
# These have their extremes at the ends, or else at 0.
_AT_ENDS = frozenset(["sub", "neg", "mul", "div", "pow", "rsqrt", "acos", "erfc", "tan"])
_EVEN = frozenset(["integer_pow", "square", "abs", "cosh", "one_minus_square"])
_PEAKS = {"sin": math.pi / 2, "cos": 0.0}


def bounds(function: Callable[[Any], list[jax.Array]], lo: Any, hi: Any) -> list[Any]:
    """An `Interval` for each result of `function`, or its plain value if that is the same throughout."""
    closed = jax.make_jaxpr(function)(lo)
    return interpret(closed, [Interval(lo, hi)], {}, default=_rule, enter=PLAIN_CALLS | CUSTOM_CALLS)


def _rule(equation: Any, *args: Any) -> list[Any]:
    name, wide = equation.primitive.name, [arg for arg in args if isinstance(arg, Interval)]
    if not wide:
        return bind(equation, *args)
    guessed = next((arg.guessed for arg in wide if arg.guessed), None)
    ends: list[tuple[Any, ...]] = [arg[:2] if isinstance(arg, Interval) else (arg,) for arg in args]
    if name == "dot_general" and len(wide) == 1:
        (middle,) = bind(equation, *((end[0] + end[-1]) / 2 for end in ends))
        (radius,) = bind(equation, *((end[1] - end[0]) / 2 if end[1:] else abs(end[0]) for end in ends))
        return [Interval(middle - radius, middle + radius, guessed)]
    if name not in _RISING | _AT_ENDS | _EVEN and name not in _PEAKS:
        guessed = name
    if name in _EVEN:
        ends = [(*ends[0], jnp.clip(0, *ends[0]))]
    paired = name in _RISING or len(wide) > 3
    corners = [[end[i] for end in ends] for i in (0, -1)] if paired else itertools.product(*ends)
    results = []
    for values in zip(*(bind(equation, *corner) for corner in corners), strict=True):
        lo, hi = functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)
        if name in _PEAKS:
            hi = jnp.where(_holds(wide[0], _PEAKS[name], 2 * math.pi), 1, hi)
            lo = jnp.where(_holds(wide[0], _PEAKS[name] + math.pi, 2 * math.pi), -1, lo)
        elif (pole := _has_pole(equation, args[-1])) is not None:
            lo, hi = jnp.where(pole, -jnp.inf, lo), jnp.where(pole, jnp.inf, hi)
        results.append(Interval(lo, hi, guessed))
    return results


def _holds(x: Interval, point: float, period: float) -> jax.Array:
    """Whether it holds the point, or one a whole number of periods away."""
    return jnp.floor((x.hi - point) * (1 / period)) >= (x.lo - point) * (1 / period)


def _has_pole(equation: Any, last: Any) -> jax.Array | None:
    name = equation.primitive.name
    if name == "tan":
        return _holds(last, math.pi / 2, math.pi)
    if isinstance(last, Interval) and (name == "div" or (name == "integer_pow" and equation.params["y"] < 0)):
        return (last.lo <= 0) & (last.hi >= 0)
    return None
