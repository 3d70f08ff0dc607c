"""Derivatives, values on a face, and the smooth pieces of rates with corners."""

import itertools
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
    # Of a corner such as min(x, c), only the side next to 0 counts.
    for changes, needs in pieces([along], [by]):
        if all(_positive_near_zero(need, by) for need in needs):
            along = changed(along, changes)
            break
    along -= without(algebra, along, [by])
    by_terms = sympy.Add(*(_put(term / by, {by: sympy.S.Zero}) for term in terms_of(along, by)))
    return by_terms if is_defined(by_terms) else without(algebra, along / by, [by])


def _positive_near_zero(formula: Any, symbol: Any) -> bool:
    try:
        return bool(formula.as_leading_term(symbol).is_positive)
    except Exception:  # SymPy cannot tell
        return False


def changed(formula: Any, changes: Sequence[tuple[Any, Any]]) -> Any:
    """A formula on one of its `pieces`."""
    for corner, value in changes:
        formula = formula.xreplace({corner: value})
    return formula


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
    """A job too: the weights, the first being 1, with which each flow between the rates cancels."""
    tools, flows = Algebra(*algebra), dict[Any, list[Any]]()
    for i, rate in enumerate(rates):
        for term in _flows(rate, species):
            number, shape = tools.tidy(term).as_independent(*species, as_Add=False)
            flows.setdefault(shape, [0] * len(rates))[i] += number
    table = sympy.Matrix(list(flows.values()))
    (found,) = table.nullspace(simplify=tools.tidy, iszerofunc=lambda entry: tools.tidy(entry) == 0)
    yield [tools.tidy(weight / found[0]) for weight in found]


def _flows(formula: Any, species: Sequence[Any]) -> list[Any]:
    """The terms of a formula, with each bracket that holds a species multiplied out."""
    if not formula.has(*species) or not (formula.is_Add or formula.is_Mul):
        return [formula]
    parts = [_flows(arg, species) for arg in formula.args]
    return list(
        itertools.chain(*parts) if formula.is_Add else itertools.starmap(sympy.Mul, itertools.product(*parts))
    )
