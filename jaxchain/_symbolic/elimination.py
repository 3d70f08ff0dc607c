"""All solutions of a system of equations, each as a chain that gives one unknown after another.

This is triangular decomposition by pseudo-division, which splits at each factor and at each leading
coefficient that may vanish. Parameters are generic: a formula in them alone is never 0. An unknown that
occurs in one equation only is taken first, which gives the forms that authors write.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from .algebra import Algebra
from .polynomials import Poly, coefficients, product, replaced, variables


class NoClosedForm(Exception):
    """The equations hold an unknown in a way that cannot be undone, as x = exp(-x) does."""


@dataclasses.dataclass(frozen=True)
class Step:
    """`unknown`, a symbol or a kernel, is a root of the polynomial with these `coefficients`, lowest first.

    They hold only the unknowns of later steps. What is in `needs` must be positive.
    """

    unknown: Any
    coefficients: tuple[Poly, ...]
    needs: tuple[Any, ...] = ()


def solve(
    algebra: Algebra, equations: Sequence[Poly], unknowns: Sequence[Any], nonzero: Sequence[Poly] = ()
) -> Iterator[tuple[Step, ...]]:
    """The chains on which all `equations` are 0, and none of `nonzero`. An unknown in no step is free."""
    if not all(nonzero):
        return
    nonzero = list(dict.fromkeys(f for poly in nonzero for f in _may_vanish(algebra, poly, unknowns, ())))
    choices = [_may_vanish(algebra, poly, unknowns, nonzero) for poly in equations if poly]
    if not all(choices):
        return
    system = list(dict.fromkeys(product(algebra.ring.one, ((f, 1) for f in each)) for each in choices))
    if several := next((each for each in choices if len(each) > 1), None):
        for i, factor in enumerate(several):
            yield from solve(algebra, [*_without(system, factor), factor], unknowns, [*nonzero, *several[:i]])
        return
    if not system:
        yield ()
        return
    pivot, i = _pivot(algebra, system, unknowns)
    others, parts = [poly for poly in system if poly != pivot], coefficients(pivot, i)
    eliminate = _by_value if len(parts) == 2 else _by_division
    yield from eliminate(algebra, pivot, i, others, unknowns, [*nonzero, parts[-1]])
    if _may_vanish(algebra, parts[-1], unknowns, nonzero):
        rest = pivot - parts[-1] * algebra.ring.gens[i] ** (len(parts) - 1)
        yield from solve(algebra, [*others, parts[-1], rest], unknowns, nonzero)


def _without(system: list[Poly], factor: Poly) -> list[Poly]:
    return [poly for poly in system if poly.rem(factor)]


def _may_vanish(algebra: Algebra, poly: Poly, unknowns: Sequence[Any], nonzero: Sequence[Poly]) -> list[Poly]:
    return [
        factor
        for factor in algebra.split(poly)[1]
        if not algebra.symbols_of(factor).isdisjoint(unknowns)
        and factor not in nonzero
        and not algebra.sign(factor)
    ]


def _holders(algebra: Algebra, poly: Poly, unknown: Any) -> list[int]:
    """The generators of `poly` that hold an unknown: itself, and kernels."""
    return [i for i in variables(poly) if unknown in algebra.meanings[i].free_symbols]


def _pivot(algebra: Algebra, system: list[Poly], unknowns: Sequence[Any]) -> tuple[Poly, int]:
    """The equation and the generator to eliminate next."""
    options = []
    for place, unknown in enumerate(unknowns):
        holding = {poly: held for poly in system if (held := _holders(algebra, poly, unknown))}
        plain = all(algebra.meanings[i] == unknown for held in holding.values() for i in held)
        for poly, (i, *more) in holding.items():
            meaning, degree = algebra.meanings[i], poly.degree(i)
            if more or (meaning != unknown and (degree > 1 or _inverse(meaning, unknowns, 1) is None)):
                continue
            if degree > 1 and not (plain and degree == min(each.degree(i) for each in holding)):
                continue
            alone = len(algebra.symbols_of(poly).intersection(unknowns)) == 1
            lead = bool(_may_vanish(algebra, coefficients(poly, i)[-1], unknowns, ()))
            tier = 0 if len(holding) == 1 else 1 if alone and degree == 1 else 2
            options.append(((tier, meaning != unknown, degree, lead, len(poly), place), poly, i))
    if not options:
        raise NoClosedForm
    return min(options, key=lambda option: option[0])[1:]


def _by_value(
    algebra: Algebra, pivot: Poly, i: int, others: list[Poly], unknowns: Sequence[Any], nonzero: list[Poly]
) -> Iterator[tuple[Step, ...]]:
    step = Step(algebra.meanings[i], tuple(coefficients(pivot, i)))
    others = [substituted(algebra, poly, step) for poly in others]
    if step.unknown.is_positive:
        nonzero = [*nonzero, algebra.ring.gens[i]]
    nonzero = [substituted(algebra, poly, step) for poly in nonzero]
    if step.unknown not in unknowns:
        equation, needs = _inverse(step.unknown, unknowns, value_of(algebra, step))
        if equation.has(sympy.I, sympy.zoo):
            return
        step, others = dataclasses.replace(step, needs=needs), [*others, algebra.numerator(equation)]
    for chain in solve(algebra, others, [each for each in unknowns if each != step.unknown], nonzero):
        yield (step, *chain)


def _by_division(
    algebra: Algebra, pivot: Poly, i: int, others: list[Poly], unknowns: Sequence[Any], nonzero: list[Poly]
) -> Iterator[tuple[Step, ...]]:
    unknown, degree = algebra.meanings[i], pivot.degree(i)
    if any(poly.degree(i) > 0 for poly in others):
        yield from solve(
            algebra, [pivot, *(_remainder(poly, pivot, i) for poly in others)], unknowns, nonzero
        )
        return
    later = [poly for poly in nonzero if unknown not in algebra.symbols_of(poly)]
    for chain in solve(algebra, others, [each for each in unknowns if each != unknown], later):
        # With the later values put in, the polynomial may split, or lose its roots.
        closed, guards = pivot, nonzero
        for step in chain:
            if len(step.coefficients) == 2:
                closed, guards = (
                    substituted(algebra, closed, step),
                    [substituted(algebra, g, step) for g in guards],
                )
        if not closed or not all(guards):
            continue
        guards = [factor for poly in guards for factor in algebra.split(poly)[1]]
        if [factor.degree(i) for factor in _may_vanish(algebra, closed, [unknown], guards)] == [degree]:
            yield (Step(unknown, tuple(coefficients(pivot, i))), *chain)
        else:
            yield from ((*first, *chain) for first in solve(algebra, [closed], [unknown], guards))


def _remainder(poly: Poly, divisor: Poly, i: int) -> Poly:
    lead, degree = coefficients(divisor, i)[-1], divisor.degree(i)
    while poly and (excess := poly.degree(i) - degree) >= 0:
        top = coefficients(poly, i)[-1] * poly.ring.gens[i] ** excess
        poly = product(poly, [(lead, 1)]) - product(top, [(divisor, 1)])
    return poly


def value_of(algebra: Algebra, step: Step) -> Any:
    """What a linear step gives."""
    return algebra.formula(-step.coefficients[0], step.coefficients[1])


def substituted(algebra: Algebra, poly: Poly, step: Step) -> Poly:
    """The numerator of `poly` after a linear step."""
    i = algebra.meanings.index(step.unknown)
    if any(j != i and algebra.meanings[j].has(step.unknown) for j in variables(poly)):
        return algebra.numerator(algebra.formula(poly).xreplace({step.unknown: value_of(algebra, step)}))
    return replaced(poly, i, -step.coefficients[0], step.coefficients[1])


def _inverse(kernel: Any, unknowns: Sequence[Any], value: Any) -> Any:
    """kernel = value as an equation without the kernel, and what must be positive for it; or None."""
    value, inner = sympy.S(value), kernel.args[0]
    if kernel.func is sympy.exp:  # it is written as exp(-x), so this logarithm is the positive one
        return inner + sympy.log(1 / value), (value,)
    if kernel.func is sympy.log:
        return inner - sympy.exp(value), ()
    if kernel.func is sympy.tanh:
        return inner - sympy.atanh(value), (1 - value, 1 + value)
    if kernel.func is sympy.atan:
        return inner - sympy.tan(value), (sympy.pi / 2 - value, sympy.pi / 2 + value)
    if kernel.is_Pow and not kernel.exp.has(*unknowns):
        return inner - value ** (1 / kernel.exp), (value,)
    if kernel.is_Pow and not inner.has(*unknowns):
        return kernel.exp - sympy.log(value) / sympy.log(inner), (value,)
    return None
