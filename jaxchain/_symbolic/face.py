"""The algebra of one face, a set of present species. Each job yields ever fuller answers, as time allows."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy

from .algebra import Algebra, is_defined, size
from .calculus import changed, derivative, pieces, slope_from_zero, terms_of, without
from .conditions import Conditions, inequality
from .elimination import NoClosedForm, solve
from .polynomials import TooLarge
from .solution import Solution, Working, solution_of
from .stability import characteristic


@dataclasses.dataclass(frozen=True)
class System:
    """A model's equations without its counters. Each of `totals` is a conserved sum less its value."""

    species: tuple[Any, ...]
    rates: tuple[Any, ...]
    per_capita: tuple[bool, ...]  # whether the rate vanishes with its own variable
    places: tuple[int, ...]  # in the model's state
    totals: tuple[Any, ...]
    typical: Mapping[Any, float]
    ceilings: Mapping[Any, Any]
    eigenvalue: Any

    def algebra(self) -> Algebra:
        return Algebra(self.typical, self.ceilings)


def equilibria(system: System, present: Sequence[Any]) -> Iterator[list[dict[str, Any]]]:
    """The fields of each equilibrium at which just these species are not 0."""
    face = _Face(system, present)
    if not all(map(is_defined, face.equations)):
        yield []
        return
    try:
        solutions = [
            found
            for changes, needs in pieces(face.equations, present)
            for found in face.solutions(changes, needs)
        ]
    except (NoClosedForm, TooLarge, RecursionError) as error:
        why = "have no closed form that could be found" if isinstance(error, NoClosedForm) else "are too long"
        solutions = [face.implicit(f"The formulas for its state {why}.")]
    answers = [solution.fields() for solution in solutions]
    yield answers
    for i, solution in enumerate(solutions):
        face.add_stability(solution)
        answers[i] = solution.fields()
        yield answers


class _Face:
    def __init__(self, system: System, present: Sequence[Any]) -> None:
        self.system, self.present, self.algebra = system, list(present), system.algebra()
        self.absent = [symbol for symbol in system.species if symbol not in present]
        self.rates, self.terms = dict(zip(system.species, system.rates, strict=True)), {}
        self.scaled = [
            s for s, own in zip(system.species, system.per_capita, strict=True) if own and s in present
        ]
        for symbol, rate in self.rates.items():
            terms = terms_of(without(self.algebra, rate, self.absent), symbol)
            self.terms[symbol] = [term / symbol for term in terms] if symbol in self.scaled else terms
        # A total fixes one of its members, and makes that member's equation follow from the others.
        self.fixed: dict[Any, Any] = {}
        for total in system.totals:
            total = total.xreplace(self.fixed)
            held = [symbol for symbol in present if self.algebra.shorter(total.diff(symbol)) != 0]
            if held:
                member = max(held, key=lambda symbol: size(self.rates[symbol]))
                value = -total.xreplace({member: 0}) / total.diff(member)
                self.fixed = {s: v.xreplace({member: value}) for s, v in self.fixed.items()} | {member: value}
        equations = [sympy.Add(*terms) for symbol, terms in self.terms.items() if symbol not in self.fixed]
        equations += [without(self.algebra, total, self.absent) for total in system.totals]
        self.equations = tuple(equation for equation in equations if equation != 0)

    def implicit(self, lacks: str) -> Solution:
        return Solution(Working(zeros=self.equations), None, self.equations, lacks=lacks)

    def solutions(self, changes: Sequence[tuple[Any, Any]], needs: Sequence[Any]) -> Iterator[Solution]:
        algebra, equations = self.algebra, [changed(equation, changes) for equation in self.equations]
        poles = [f for each in equations for f, power in algebra.ratio(each)[1].items() if power < 0]
        for chain in solve(algebra, [algebra.numerator(each) for each in equations], self.present, poles):
            if sum(len(step.coefficients) > 3 for step in chain) > 1:
                raise NoClosedForm
            quadratics = [step for step in chain if len(step.coefficients) == 3]
            for number in range(2 ** len(quadratics)):
                sides = {step.unknown: 1 - 2 * (number >> i & 1) for i, step in enumerate(quadratics)}
                if (
                    solution := solution_of(algebra, self.present, self.absent, chain, sides, needs)
                ) is not None:
                    yield dataclasses.replace(solution, equations=self.equations, changes=changes)

    def add_stability(self, solution: Solution) -> None:
        system = self.system
        kept = [symbol for symbol in system.species if symbol not in self.fixed]
        matrix = sympy.Matrix([[self._entry(row, by, solution.changes) for by in kept] for row in kept])
        if not is_defined(matrix) or self._is_singular():
            solution.lacks = (
                f"{solution.lacks} The rates have no derivative there, or none for all parameters.".strip()
            )
            return
        conditions = Conditions(self.algebra, solution.rational, self.present, solution.facts)
        places = [system.places[system.species.index(symbol)] for symbol in kept]
        taken = [symbol.name for symbol in system.typical]
        factors, names = characteristic(matrix, places, system.eigenvalue, conditions, taken)
        positive = conditions.result()
        stable = None if positive is None else tuple(map(inequality, positive))
        solution.working = dataclasses.replace(
            solution.working, factors=tuple(factors), stable=stable, names=names
        )

    def _is_singular(self) -> bool:
        """Whether a sum of absent species divides, as in x/(x + y). Then no derivative exists."""
        zero = dict.fromkeys(self.absent, sympy.S.Zero)
        divisors = {
            p.base for rate in self.rates.values() for p in rate.atoms(sympy.Pow) if p.exp.is_negative
        }
        return any(divisor.is_Add and divisor.xreplace(zero) == 0 for divisor in divisors)

    def _entry(self, row: Any, by: Any, changes: Sequence[tuple[Any, Any]]) -> Any:
        """An entry of the Jacobian at an equilibrium, within the level of each total."""
        if row in self.absent:
            if by not in self.absent and self._stays_absent(row):
                return sympy.S.Zero
        elif by in self.absent and all(map(self._stays_absent, self.absent)):
            return sympy.S.Zero  # the matrix is block triangular, so this entry moves no eigenvalue
        if by in self.absent:
            direct = changed(slope_from_zero(self.algebra, self.rates[row], by, self.absent), changes)
        else:
            direct = self._slope(row, by, changes)
        return direct + sum(self._slope(row, s, changes) * value.diff(by) for s, value in self.fixed.items())

    def _stays_absent(self, symbol: Any) -> bool:
        return sympy.Add(*self.terms[symbol]) == 0

    def _slope(self, row: Any, by: Any, changes: Sequence[tuple[Any, Any]]) -> Any:
        # Where u' = u g rests, g is 0, so only u dg/dv is left.
        terms = [changed(term, changes) for term in self.terms[row]]
        return (row if row in self.scaled else 1) * derivative(self.algebra, terms, by)
