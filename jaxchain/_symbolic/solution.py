"""From a chain of eliminations to the formulas of one equilibrium, and the conditions for it to exist."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from .algebra import Algebra, size
from .conditions import Conditions, inequality
from .elimination import Step, value_of


@dataclasses.dataclass(frozen=True)
class Working:
    """An equilibrium as an author writes it, with each species' symbol for its value there.

    Attributes:
        values: Formulas for the species, each in terms of those before it. A root of `zeros` has None.
        zeros: What is 0 there.
        exists, stable: Inequalities, of which there may be none. None stands for never.
        factors: Those of the characteristic polynomial.
        names: What the abbreviations in them stand for.
    """

    values: Mapping[Any, Any] = dataclasses.field(default_factory=dict)
    zeros: tuple[Any, ...] = ()
    exists: tuple[Any, ...] | None = ()
    factors: tuple[Any, ...] = ()
    stable: tuple[Any, ...] | None = ()
    names: Mapping[Any, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Solution:
    """An equilibrium in the making. `changes` lead to its smooth piece, and `facts` are positive there."""

    working: Working
    closed: dict[Any, Any] | None  # each species in terms of the parameters and the root
    equations: tuple[Any, ...] = ()
    rational: dict[Any, Any] = dataclasses.field(default_factory=dict)
    changes: Sequence[tuple[Any, Any]] = ()
    facts: Sequence[Any] = ()
    root: Any = None
    lacks: str = ""

    def fields(self) -> dict[str, Any]:
        working, closed = self.working, self.closed or {}

        def spelled(formula: Any) -> Any:
            return formula.xreplace(working.names).xreplace(working.names).xreplace(closed)

        def all_of(conditions: Sequence[Any] | None) -> Any:
            if conditions is None:
                return sympy.false
            return sympy.And(*(c.func(spelled(c.lhs), spelled(c.rhs), evaluate=False) for c in conditions))

        found = {"_working": working, "state": self.closed, "equations": self.equations, "lacks": self.lacks}
        if self.closed is not None:
            found["exists"] = all_of(working.exists)
        if self.root is not None:
            found |= {"root": self.root, "polynomial": spelled(working.zeros[0])}
        if working.factors:
            polynomial = sympy.Mul(*map(spelled, working.factors))
            found |= {"characteristic_polynomial": polynomial, "stable_if": all_of(working.stable)}
        return found


def solution_of(
    algebra: Algebra,
    present: Sequence[Any],
    absent: Sequence[Any],
    chain: Sequence[Step],
    sides: Mapping[Any, int],
    needs: Sequence[Any],
) -> Solution | None:
    """One chain, with a side for each square root, on a piece that `needs` bound. None if it never exists."""
    rational = {step.unknown: value_of(algebra, step) for step in chain if len(step.coefficients) == 2}
    conditions = Conditions(algebra, rational, present)
    values, closed, zeros, root = {}, dict.fromkeys(absent, sympy.S.Zero), [], None
    for need in (need for step in chain for need in step.needs if not need.has(*present)):
        conditions.require(need)
    for step in reversed(chain):
        unknown = step.unknown
        if unknown not in present:
            continue
        if unknown in rational:
            value = [rational[unknown], *conditions.forms(rational[unknown])][-1]
            values[unknown] = value if size(value) <= size(rational[unknown]) + 8 else rational[unknown]
            if unknown.is_positive:
                conditions.require(rational[unknown], unknown)
        elif unknown in sides:
            value = values[unknown] = _quadratic_root(algebra, step, sides[unknown], conditions)
        else:
            value, values[unknown] = sympy.Symbol(f"{unknown.name}_star", real=True), None
            lead = -1 if algebra.sign(step.coefficients[-1], conditions.facts) < 0 else 1
            parts = [algebra.formula(lead * part) for part in step.coefficients]
            root, zeros = value, [sympy.Add(*(part * unknown**k for k, part in enumerate(parts)))]
            if unknown.is_positive:
                conditions.add(unknown)
        closed[unknown] = value.xreplace(closed)
    for need in (*(need for step in chain for need in step.needs), *needs):
        conditions.require(need)
    if (positive := conditions.result()) is None:
        return None
    free = [symbol.name for symbol in present if symbol not in closed]
    lacks = f"These states form a continuum, which leaves {' and '.join(free)} free." if free else ""
    working = Working(values, tuple(zeros), tuple(map(inequality, positive)))
    return Solution(working, closed, rational=rational, facts=conditions.facts, root=root, lacks=lacks)


def _quadratic_root(algebra: Algebra, step: Step, side: int, conditions: Conditions) -> Any:
    """(-b + side sqrt(b^2 - 4 a c))/(2 a). That it is real and positive is added to the conditions."""
    signs = [algebra.sign(part, conditions.facts) if part else 0 for part in step.coefficients]
    lead = signs[2] or signs[1] or 1
    c, b, a = (algebra.formula(lead * part) for part in step.coefficients)
    below, middle, above = (lead * sign for sign in signs)
    unknown = step.unknown
    if b == 0:
        square = algebra.tidy(-c / a)
        conditions.require(square)
        conditions.impossible |= bool(unknown.is_positive) and side < 0
        return side * sympy.sqrt(square)
    discriminant = algebra.shorter(b**2 - 4 * a * c)
    if unknown.is_positive and above > 0 and (middle > 0 or below < 0):
        # One root at most is positive, and it is if the product of the two is negative.
        conditions.impossible |= side < 0
        conditions.require(-c)
    else:
        conditions.require(discriminant)
        if unknown.is_positive and not (above > 0 and below > 0):
            conditions.add(unknown)
        elif unknown.is_positive:
            conditions.require(-b)
    return (algebra.tidy(-b) + side * sympy.sqrt(discriminant)) / (2 * a)
