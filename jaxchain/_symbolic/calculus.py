"""Derivatives, values on a face, and the smooth pieces of rates with corners."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import sympy

from .algebra import Algebra, is_defined

_CORNERS = (sympy.Min, sympy.Max, sympy.Abs, sympy.sign, sympy.Rel)


def terms_of(rate: Any, own: Any) -> list[Any]:
    """The terms of a rate, with `own` taken into the bracket if the rate is `own` times a sum."""
    per_capita = rate / own
    if rate.is_Mul and per_capita.is_Add:
        return [own * term for term in per_capita.args]
    return list(sympy.Add.make_args(rate))


def slope(formula: Any, by: Any) -> Any:
    """The derivative between the jumps."""
    found = formula.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b)).diff(by)
    steps = found.atoms(sympy.DiracDelta, sympy.Subs, sympy.Derivative)
    return found.xreplace(dict.fromkeys(steps, sympy.S.Zero))


def derivative(algebra: Algebra, terms: Iterable[Any], by: Any) -> Any:
    """Term by term, so that a x/(1 + b x) gives a/(1 + b x)^2 and the sum stays a sum."""
    return sympy.Add(*(algebra.shorter(slope(term, by)) for term in terms if term.has(by)))


def _put(formula: Any, values: Mapping[Any, Any]) -> Any:
    try:
        return formula.xreplace(values)
    except (TypeError, ValueError):  # a comparison with 1/0
        return sympy.nan


def without(algebra: Algebra, formula: Any, absent: Sequence[Any]) -> Any:
    """The value as the `absent` symbols fall to 0, one after another. It is NaN if there is none."""
    if is_defined(direct := _put(formula, dict.fromkeys(absent, sympy.S.Zero))):
        return direct
    for symbol in absent:
        value = _put(formula, {symbol: sympy.S.Zero})
        if not is_defined(value):
            value = _put(algebra.shorter(formula), {symbol: sympy.S.Zero})
        if not is_defined(value):
            try:
                value = sympy.limit(formula, symbol, 0)
            except Exception:  # it depends on a parameter, or SymPy cannot tell
                return sympy.nan
        formula = value
    return formula if is_defined(formula) else sympy.nan


def slope_from_zero(algebra: Algebra, rate: Any, by: Any, absent: Sequence[Any]) -> Any:
    """The derivative of an absent variable's rate by an absent variable: the limit of their ratio."""
    along = without(algebra, rate, [symbol for symbol in absent if symbol != by])
    along -= without(algebra, along, [by])
    by_terms = sympy.Add(*(_put(term / by, {by: sympy.S.Zero}) for term in terms_of(along, by)))
    return by_terms if is_defined(by_terms) else without(algebra, along / by, [by])


def pieces(
    formulas: Sequence[Any], unknowns: Sequence[Any]
) -> Iterator[tuple[list[tuple[Any, Any]], list[Any]]]:
    """For each smooth piece: the replacements that lead to it, in order, and what is positive on it."""
    corners = {c for formula in formulas for c in formula.atoms(*_CORNERS) if c.has(*unknowns)}
    if not corners:
        yield [], []
        return
    corner = min(corners, key=lambda c: (len(c.atoms(*_CORNERS)), sympy.default_sort_key(c)))
    for value, needs in _sides(corner):
        smoother = [formula.xreplace({corner: value}) for formula in formulas]
        for changes, more in pieces(smoother, unknowns):
            yield [(corner, value), *changes], [*needs, *more]


def _sides(corner: Any) -> list[tuple[Any, list[Any]]]:
    inner = corner.args[0]
    if corner.func in (sympy.Min, sympy.Max):
        side = 1 if corner.func is sympy.Max else -1
        return [(one, [side * (one - other) for other in corner.args if other != one]) for one in corner.args]
    if corner.func in (sympy.Abs, sympy.sign):
        return [
            (side * (inner if corner.func is sympy.Abs else sympy.S.One), [side * inner]) for side in (1, -1)
        ]
    if corner.func in (sympy.Eq, sympy.Ne):
        return [(sympy.S(corner.func is sympy.Ne), [])]
    return [(sympy.true, [corner.gts - corner.lts]), (sympy.false, [corner.lts - corner.gts])]


def jacobian(rates: Sequence[Any], species: Sequence[Any], algebra: tuple[Any, Any]) -> Iterator[Any]:
    """A job for the worker: the matrix as it comes, and then simplified. `algebra` makes an `Algebra`."""
    yield sympy.ImmutableMatrix([[slope(rate, by) for by in species] for rate in rates])
    rows = []
    for rate, own in zip(rates, species, strict=True):
        terms, tools = terms_of(rate, own), Algebra(*algebra)
        rows.append([derivative(tools, terms, by) for by in species])
    yield sympy.ImmutableMatrix(rows)


def weights(rates: Sequence[Any], species: Sequence[Any], algebra: tuple[Any, Any]) -> Iterator[list[Any]]:
    """Those, the first being 1, with which the rates add up to 0. A few states are enough to find them."""
    states = [
        {symbol: sympy.Integer(sympy.prime(1 + i + k * (i + 3))) for i, symbol in enumerate(species)}
        for k in range(len(rates) - 1)
    ]
    table, tools = (
        sympy.Matrix([[rate.xreplace(state) for rate in rates] for state in states]),
        Algebra(*algebra),
    )
    found = table[:, 1:].LUsolve(-table[:, 0], iszerofunc=lambda entry: tools.tidy(entry) == 0)
    yield [sympy.S.One, *map(tools.tidy, found)]
