"""Rewrite a function so that it keeps its digits when a species is rare.

A value of the form 1 + d carries its d along, through exp, powers, roots and products. Then 1 - exp(-x)
becomes -expm1(-x), log(1 + x) becomes log1p(x), and 1 - (1 + x/k)^-k becomes -expm1(-k log1p(x/k)).
The ratios (k + x)/k and k/(k + x) are of that form too.

A product with an entry 0 of a constant array is 0, even where the other factor is 1/0. The simd engine drops
such terms, and this makes all others agree with it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..._graph.interpreter import bind, interpret

_MAY_BE_INFINITE = frozenset({"div", "log", "pow", "integer_pow", "sqrt", "rsqrt"})


class _Value(NamedTuple):
    array: Any
    is_one: bool = False
    excess: Callable[[], Any] | None = None  # gives the value less 1, without cancellation
    zeros: np.ndarray | None = None  # the entries that a constant makes 0
    finite: bool = True
    terms: tuple[Any, ...] = ()  # the two arrays of a sum


def _constant(array: Any) -> _Value:
    if isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return _Value(array)
    known = np.asarray(array)
    zeros = known == 0 if known.ndim and not known.all() else None
    return _Value(array, bool((known == 1).all()), None, zeros, bool(np.isfinite(known).all()))


@jax.jit
def power_less_one(excess: jax.Array, exponent: Any, power: jax.Array) -> jax.Array:
    """`power - 1`, where `power` is (1 + excess)^exponent. It is smooth, though it chooses a formula."""
    near = jnp.abs(excess) < 0.5
    return jnp.where(near, jnp.expm1(exponent * jnp.log1p(jnp.where(near, excess, 0))), power - 1)


@jax.jit
def product_less_one(first: jax.Array, second: jax.Array, product: jax.Array) -> jax.Array:
    """`product - 1`, where `product` is (1 + first)(1 + second)."""
    near = (jnp.abs(first) < 0.5) & (jnp.abs(second) < 0.5)
    return jnp.where(near, first + second + first * second, product - 1)


def _remainder(whole: _Value, part: _Value) -> Any:
    """What a sum holds besides `part`, or None if that is not one of its terms."""
    for term, rest in zip(whole.terms, whole.terms[::-1], strict=True):
        known = not any(isinstance(array, jax.core.Tracer) for array in (term, part.array))
        if term is part.array or (known and np.array_equal(term, part.array)):
            return rest
    return None


def _excess(equation: Any, args: tuple[_Value, ...], result: Any) -> Callable[[], Any] | None:
    name, first, last = equation.primitive.name, args[0], args[-1]
    left, right = first.excess, last.excess
    if name == "exp":
        return lambda: jnp.expm1(first.array)
    if name == "add" and (first.is_one or last.is_one):
        return lambda: (last if first.is_one else first).array
    if name == "sub" and first.is_one:
        return lambda: -last.array
    if name == "div" and first.is_one and right:
        return lambda: power_less_one(right(), -1, result)
    if name == "div" and (rest := _remainder(first, last)) is not None:
        return lambda: rest / last.array
    if name == "div" and (rest := _remainder(last, first)) is not None:
        return lambda: -rest / last.array
    if name == "mul" and left and right:
        return lambda: product_less_one(left(), right(), result)
    exponents = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": equation.params.get("y")}
    if left and (name in exponents or name == "pow"):
        return lambda: power_less_one(
            left(), jnp.asarray(exponents.get(name, last.array), result.dtype), result
        )
    return None


class _Rewriter:
    def __init__(self) -> None:
        self.changed = False

    def _exact(self, equation: Any, value: Any) -> list[_Value]:
        self.changed = True
        return [_Value(jnp.broadcast_to(value, equation.outvars[0].aval.shape), finite=False)]

    def other(self, equation: Any, *args: _Value) -> list[_Value]:
        results = bind(equation, *(arg.array for arg in args))
        finite = all(arg.finite for arg in args) and equation.primitive.name not in _MAY_BE_INFINITE
        if len(results) == 1 and args and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            terms = tuple(arg.array for arg in args) if equation.primitive.name == "add" else ()
            return [
                _Value(results[0], excess=_excess(equation, args, results[0]), finite=finite, terms=terms)
            ]
        return [_Value(result, finite=finite) for result in results]

    def sub(self, equation: Any, left: _Value, right: _Value) -> list[_Value]:
        if left.is_one and right.excess:
            return self._exact(equation, -right.excess())
        if right.is_one and left.excess:
            return self._exact(equation, left.excess())
        return self.other(equation, left, right)

    def log(self, equation: Any, value: _Value) -> list[_Value]:
        if value.excess is None:
            return self.other(equation, value)
        return self._exact(equation, logarithm_near_one(value.excess(), value.array))

    def moved(self, equation: Any, value: _Value) -> list[_Value]:
        """A change of type or shape."""
        (result,), zeros, params = bind(equation, value.array), value.zeros, equation.params
        if zeros is not None and "broadcast_dimensions" in params:
            sizes = dict(zip(params["broadcast_dimensions"], zeros.shape, strict=True))
            zeros = zeros.reshape([sizes.get(axis, 1) for axis in range(result.ndim)])
        elif zeros is not None and "permutation" in params:
            zeros = zeros.transpose(params["permutation"])
        return [_Value(result, value.is_one, None, zeros, value.finite)]

    def neg(self, equation: Any, value: _Value) -> list[_Value]:
        return [self.other(equation, value)[0]._replace(zeros=value.zeros)]

    def product(self, equation: Any, left: _Value, right: _Value) -> list[_Value]:
        divides, shape = equation.primitive.name == "div", equation.outvars[0].aval.shape
        masks = [arg.zeros for arg in (left, right)[: 2 - divides] if arg.zeros is not None]
        if not masks:
            return self.other(equation, left, right)
        zeros = np.any([np.broadcast_to(mask, shape) for mask in masks], axis=0)

        def harmless(arg: _Value, needed: bool) -> _Value:
            self.changed |= needed
            return _Value(jnp.where(zeros, int(divides), arg.array), finite=False) if needed else arg

        left = harmless(left, not divides and right.zeros is not None and not left.finite)
        right = harmless(right, divides or (left.zeros is not None and not right.finite))
        return [self.other(equation, left, right)[0]._replace(zeros=zeros)]


@jax.jit
def logarithm_near_one(excess: jax.Array, value: jax.Array) -> jax.Array:
    """ln `value`, where `value` is 1 + excess."""
    near = excess > -0.5
    return jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(value))


def rewritten(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function in a better form, or `closed` itself if there is nothing to better."""
    rewriter = _Rewriter()
    rules: dict[str, Any] = {"sub": rewriter.sub, "log": rewriter.log, "neg": rewriter.neg}
    rules |= dict.fromkeys(("mul", "div"), rewriter.product)
    rules |= dict.fromkeys(("convert_element_type", "broadcast_in_dim", "transpose"), rewriter.moved)

    def run(*args: Any) -> list[Any]:
        results = interpret(closed, [_Value(a) for a in args], rules, default=rewriter.other, lift=_constant)
        return [result.array for result in results]

    new = jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals))
    return new if rewriter.changed else closed
