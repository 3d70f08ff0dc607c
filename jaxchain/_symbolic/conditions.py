"""From quantities that must be positive to the fewest and shortest inequalities that say so."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from .algebra import Algebra, size
from .nesting import scaled
from .polynomials import Poly, TooLarge

READABLE = 30  # symbols in a formula that fits on a line
_WORTH_TIDYING = 250  # a longer one hardly ever becomes short, and finding that out takes seconds
_MOST_CASES = 4  # factors of unknown sign whose combinations are tried


class Conditions:
    """What must hold at one equilibrium.

    Args:
        algebra: Its symbols.
        values: Each unknown that has a rational formula, in terms of those after it.
        unknowns: The symbols of all species.
        facts: Polynomials that are known to be positive.
    """

    def __init__(
        self, algebra: Algebra, values: Mapping[Any, Any], unknowns: Sequence[Any], facts: Sequence[Poly] = ()
    ) -> None:
        self._algebra, self._values, self._unknowns = algebra, values, set(unknowns)
        self.facts = list(facts)
        self._own: dict[Any, Poly | None] = {}
        self.impossible = False

    def forms(self, quantity: Any) -> list[Any]:
        """The same quantity in one fraction, and again after each unknown has been put in."""
        found: list[Any] = []
        with contextlib.suppress(TooLarge, ZeroDivisionError):
            found += [self._algebra.tidy(quantity)] if size(quantity) <= _WORTH_TIDYING else []
            for unknown, value in self._values.items():
                if found and found[-1].has(unknown) and size(found[-1]) <= _WORTH_TIDYING:
                    found.append(self._algebra.tidy(found[-1].xreplace({unknown: value})))
        return found

    def shortest(self, quantity: Any) -> Any:
        """Its best form: a short one, above all in the parameters alone, and else in the species it had."""
        first, *others = self.forms(quantity) or [quantity]
        costs = {form: size(form) * (1.5 if form in others else 1) for form in (first, quantity, *others)}
        costs |= {form: size(form) / 1.5 for form in costs if not form.has(*self._unknowns)}
        return min(costs, key=costs.__getitem__)

    def require(self, quantity: Any, name: Any = None) -> None:
        """Ask that `quantity` is positive. If nothing simpler says so, the condition is on `name`."""
        options = [self._cases(form) for form in self.forms(quantity)]
        if None in options:
            self.impossible = True
            return
        if {} in options:
            return
        cases = [option for option in reversed(options) if option]
        self.facts += [fact for option in cases for fact in option.values() if fact is not None]
        # A name stands for a formula that the reader has seen, and so costs more than its one symbol.
        plain = quantity if name is None else name
        costs = [*map(self._cost, cases), max(size(plain), READABLE / 3)]
        self._own |= [*cases, {plain: None}][costs.index(min(costs))]

    def _cost(self, option: Mapping[Any, Poly | None]) -> float:
        """Its length. Plain inequalities in the parameters alone are worth three times as many symbols."""
        plain = all(poly is not None and not each.has(*self._unknowns) for each, poly in option.items())
        return sum(map(size, option)) / (3 if plain else 1)

    def add(self, formula: Any) -> None:
        """Ask that `formula` is positive, as it stands."""
        self._own[formula] = None

    def result(self) -> tuple[Any, ...] | None:
        """The formulas that must be positive, less those that follow from another. None if they never are."""
        kept = dict(self._own)
        for formula, poly in self._own.items():
            # A fact about a species may rest on that species being positive, and so on this very condition.
            others = [
                fact
                for other, fact in kept.items()
                if fact is not None and other != formula and not other.has(*self._unknowns)
            ]
            side = 0 if poly is None else self._algebra.sign(poly, others)
            self.impossible |= side < 0
            if side:
                del kept[formula]
        return None if self.impossible else tuple(kept)

    def _cases(self, form: Any) -> dict[Any, Poly | None] | None:
        """Formulas that are all positive exactly when `form` is, each with its polynomial if it is one."""
        algebra = self._algebra
        logs = [factor for factor in sympy.Mul.make_args(form) if factor.func is sympy.log]
        number, factors = algebra.ratio(form * sympy.Mul(*((log.args[0] - 1) / log for log in logs)))
        signs = {factor: algebra.sign(factor, self.facts) for factor, power in factors.items() if power % 2}
        unsure = [factor for factor, sign in signs.items() if not sign]
        side = (1 if number > 0 else -1) * math.prod(filter(None, signs.values()))
        if not number or not unsure:
            return {} if number and side > 0 else None
        if len(unsure) <= _MOST_CASES:
            ways = [
                [sign * factor for sign, factor in zip(pattern, unsure, strict=True)]
                for pattern in itertools.product((1, -1), repeat=len(unsure))
                if math.prod(pattern) == side
            ]
            ways = [
                w for w in ways if all(algebra.sign(a, [b]) >= 0 for a, b in itertools.permutations(w, 2))
            ]
            if len(ways) < 2:
                return {algebra.written(poly): poly for poly in ways[0]} if ways else None
        powers = [algebra.formula(factor) ** (1 if factors[factor] > 0 else -1) for factor in unsure]
        return {scaled([side, *powers]): None}


def inequality(positive: Any) -> Any:
    """`positive > 0`, with what is subtracted moved to the other side."""
    terms = [part for term in sympy.Add.make_args(positive) for part in _opened(term, positive)]
    lost = [-term for term in terms if term.as_coeff_Mul()[0] < 0]
    gained = [term for term in terms if not term.as_coeff_Mul()[0] < 0]
    if sympy.Add(*gained).is_number:
        return sympy.Lt(sympy.Add(*lost), sympy.Add(*gained), evaluate=False)
    return sympy.Gt(sympy.Add(*gained), sympy.Add(*lost), evaluate=False)


def _opened(term: Any, whole: Any) -> list[Any]:
    """h (a (e - d) - d) as two terms, so that each can go to its own side."""
    brackets = [factor for factor in sympy.Mul.make_args(term) if factor.is_Add]
    if (
        term == whole
        or len(brackets) != 1
        or len(brackets[0].args) > 3
        or len(brackets[0].atoms(sympy.Add)) < 2
    ):
        return [term]
    if not any(part.as_coeff_Mul()[0] < 0 for part in brackets[0].args):
        return [term]
    outside = [factor for factor in term.args if not factor.is_Add]
    return [sympy.Mul(*outside, part) for part in brackets[0].args]
