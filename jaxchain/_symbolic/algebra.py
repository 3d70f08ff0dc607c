"""Formulas as products of irreducible polynomials: a form that cancels, shows signs, and is short to write.

Whatever is no ratio of polynomials, such as exp(-a x), counts as one more generator, called a kernel.
"""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import sympy

from .nesting import nested, scaled
from .polynomials import (
    Factorizer,
    Factors,
    Poly,
    TooLarge,
    coefficients,
    product,
    replaced,
    value_at,
    variables,
)

Ratio = tuple[Fraction, Factors]

_MOST_KERNELS = 24
_MOST_REASONED = 60  # terms of a polynomial whose sign is sought from that of another


@functools.lru_cache(maxsize=100_000)
def size(formula: Any) -> int:
    """How many symbols and numbers it takes to write."""
    return sum(map(size, formula.args)) if formula.args else int(formula != -1)


def is_defined(formula: Any) -> bool:
    return not formula.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.Limit, sympy.AccumBounds)


class Algebra:
    """The formulas in some symbols.

    Args:
        typical: A value for each symbol. A factor is written so that it is positive there, as 1 - m is.
        ceilings: An upper bound for some of the positive symbols.
    """

    def __init__(self, typical: Mapping[Any, float], ceilings: Mapping[Any, Any]) -> None:
        self.meanings = list(typical)
        self.ring = sympy.ring([f"g{i}" for i in range(len(typical) + _MOST_KERNELS)], sympy.ZZ)[0]
        self.split = Factorizer(self.ring)
        self._typical, self._values = dict(typical), list(typical.values())
        self._ceilings = {self.meanings.index(symbol): top for symbol, top in ceilings.items()}
        self._positive = {i for i, symbol in enumerate(self.meanings) if symbol.is_positive}
        self._ratios: dict[Any, Ratio] = {}
        self._written: dict[Poly, Any] = {}
        self._signs: dict[Any, int] = {}

    def ratio(self, formula: Any) -> Ratio:
        if formula not in self._ratios:
            self._ratios[formula] = self._convert(formula)
        return self._ratios[formula]

    def numerator(self, formula: Any) -> Poly:
        number, factors = self.ratio(formula)
        return product(self.ring(number.numerator), factors.items())

    def written(self, poly: Poly) -> Any:
        """An irreducible polynomial as a formula."""
        if poly not in self._written:
            self._written[poly] = nested(poly, self.meanings, self._values)
        return self._written[poly]

    def formula(self, above: Poly, below: Poly | None = None) -> Any:
        if not above:
            return sympy.S.Zero
        parts = [(self.split(above), 1), (self.split(self.ring.one if below is None else below), -1)]
        return self._formula(_product([((Fraction(n), factors), power) for (n, factors), power in parts]))

    def tidy(self, formula: Any) -> Any:
        """The same in one fraction, with common factors cancelled."""
        return self._formula(self.ratio(formula))

    def shorter(self, formula: Any) -> Any:
        try:
            return min(self.tidy(formula), formula, key=size)
        except (TooLarge, ZeroDivisionError):
            return formula

    def symbols_of(self, poly: Poly) -> set[Any]:
        return set().union(*(self.meanings[i].free_symbols for i in variables(poly)))

    def sign(self, poly: Poly, facts: Sequence[Poly] = ()) -> int:
        """1 or -1 if that follows from the symbols' signs and one of the positive `facts`. Else 0."""
        for fact in (None, *facts):
            if (poly, fact) not in self._signs:
                self._signs[poly, fact] = 0
                with contextlib.suppress(TooLarge):
                    self._signs[poly, fact] = (
                        self._plain_sign(poly) if fact is None else self._given(poly, fact)
                    )
            if self._signs[poly, fact]:
                return self._signs[poly, fact]
        return 0

    def _plain_sign(self, poly: Poly, slack: int = -1) -> int:
        """That of all its terms, once each symbol with a ceiling c is written as c s/(1 + s)."""
        for i in self._ceilings.keys() & variables(poly).keys() - {slack}:
            top, own = self._ceilings[i], self.ring.gens[i]
            poly = replaced(poly, i, top.p * own, top.q * (1 + own))
        free = [i for i in variables(poly) if i not in self._positive and i != slack]
        signs = {1 if number > 0 else -1 for number in poly.values()}
        squares = all(powers[i] % 2 == 0 for powers in poly for i in free)
        nonzero = any(not any(powers[i] for i in free) for powers in poly)
        return signs.pop() if len(signs) == 1 and squares and nonzero else 0

    def _given(self, poly: Poly, fact: Poly) -> int:
        """Solve fact = s for one generator, and see if the sign is plain for all s > 0."""
        if poly in (fact, -fact):
            return 1 if poly == fact else -1
        if max(len(poly), len(fact)) > _MOST_REASONED:
            return 0
        own = variables(poly)
        for i in (i for i, degree in variables(fact).items() if degree == 1 and i in own):
            rest, slope = coefficients(fact, i)
            if side := self.sign(slope):
                changed = replaced(poly, i, side * (self.ring.gens[i] - rest), side * slope)
                if found := self._plain_sign(changed, i):
                    return found
        return 0

    def _formula(self, ratio: Ratio) -> Any:
        number, parts = sympy.Rational(*ratio[0].as_integer_ratio()), []
        for factor, power in ratio[1].items():
            flip = self.sign(factor) or (-1 if value_at(factor, self._values) < 0 else 1)
            flip = flip if len(factor) > 1 else 1
            number *= flip ** abs(power)
            parts.append(self.written(flip * factor) ** power)
        formula = scaled(
            [number, *parts],
            [part for part, factor in zip(parts, ratio[1], strict=True) if self.sign(factor)],
        )
        self._ratios.setdefault(formula, ratio)
        return formula

    def _convert(self, formula: Any) -> Ratio:
        if formula.is_Rational:
            return Fraction(formula.p, formula.q), {}
        if not is_defined(formula) and formula.is_Atom:
            raise ZeroDivisionError
        if formula.is_Add:
            return self._sum([self.ratio(term) for term in formula.args])
        if formula.is_Mul:
            return _product([(self.ratio(factor), 1) for factor in formula.args])
        base, exponent = formula.as_base_exp()
        if exponent.is_Integer and exponent != 1 and base is not sympy.E:
            return _product([(self.ratio(base), int(exponent))])
        if exponent.is_Add:
            return _product([(self.ratio(base**term), 1) for term in exponent.args])
        # So x^(3/2), x^(-2 n) and exp(2 x) are powers of sqrt(x), x^n and exp(-x).
        number, _ = exponent.as_coeff_Mul(rational=True)
        side = -1 if base is sympy.E else 1
        power = side * number.p if abs(number.p) <= _MOST_KERNELS else side * sympy.sign(number.p)
        return Fraction(1), {self._generator(base ** (exponent / power)): int(power)}

    def _sum(self, terms: list[Ratio]) -> Ratio:
        terms = [term for term in terms if term[0]]
        every = dict.fromkeys(factor for _, factors in terms for factor in factors)
        common = {factor: min(factors.get(factor, 0) for _, factors in terms) for factor in every}
        below, total = math.lcm(*(number.denominator for number, _ in terms)), self.ring.zero
        for number, factors in terms:
            powers = [(factor, factors.get(factor, 0) - least) for factor, least in common.items()]
            total += product(self.ring(int(number * below)), powers)
        if not total:
            return Fraction(0), {}
        whole, factors = self.split(total)
        return _product([((Fraction(whole, below), factors), 1), ((Fraction(1), common), 1)])

    def _generator(self, formula: Any) -> Poly:
        if formula not in self.meanings:
            i = len(self.meanings)
            if i == self.ring.ngens:
                raise TooLarge
            value = 1.0
            with contextlib.suppress(TypeError, ValueError, OverflowError):
                value = float(formula.xreplace(self._typical))
            self.meanings.append(formula)
            self._values.append(value if abs(value) < 1e30 else 1.0)
            # A power with a broken exponent is positive wherever it is real.
            if formula.is_positive or (formula.is_Pow and not formula.exp.is_integer):
                self._positive.add(i)
            if formula.func is sympy.exp and formula.args[0].is_negative:
                self._ceilings[i] = sympy.S.One
        return self.ring.gens[self.meanings.index(formula)]


def _product(parts: Sequence[tuple[Ratio, int]]) -> Ratio:
    number, powers = Fraction(1), dict[Poly, int]()
    for (own, factors), power in parts:
        number *= own**power
        for factor, inner in factors.items():
            powers[factor] = powers.get(factor, 0) + inner * power
    return number, {factor: power for factor, power in powers.items() if power and number}
