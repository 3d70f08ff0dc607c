"""Sparse polynomials with whole coefficients: their arithmetic and their factors.

SymPy factors through dense polynomials, which is slow for a dozen parameters. But almost every polynomial of
a model is linear in one of them, and then its only other factors are those that its two coefficients share.
"""

import collections
import math
import random
from collections.abc import Iterable, Sequence
from typing import Any

import sympy

Poly = Any  # an element of a `sympy.ring`, which maps each tuple of exponents to its coefficient
Factors = dict[Poly, int]

# Nobody reads a formula with more terms, and giving up at a size, not at a time, keeps results repeatable.
_MOST_TERMS, _MOST_PRODUCTS = 600, 20_000


class TooLarge(Exception):
    """A polynomial has more terms than are worth working with."""


def product(start: Poly, factors: Iterable[tuple[Poly, int]]) -> Poly:
    for factor, power in factors:
        for _ in range(power):
            if len(start) * len(factor) > _MOST_PRODUCTS:
                raise TooLarge
            start = start * factor
    return start


def variables(poly: Poly) -> dict[int, int]:
    """The degree in each generator that occurs, by its position."""
    return {i: degree for i, degree in enumerate(map(max, zip(*poly, strict=True))) if degree}


def coefficients(poly: Poly, i: int) -> list[Poly]:
    """By rising power of the generator `i`."""
    parts: list[dict[Any, int]] = [{} for _ in range(max(poly.degree(i), 0) + 1)]
    for powers, number in poly.items():
        parts[powers[i]][(*powers[:i], 0, *powers[i + 1 :])] = number
    return [poly.ring.from_dict(part) for part in parts]


def replaced(poly: Poly, i: int, above: Poly, below: Poly) -> Poly:
    """`poly` with above/below for the generator `i`, times the power of `below` that clears the fractions."""
    parts = coefficients(poly, i)
    terms = (product(part, [(above, k), (below, len(parts) - 1 - k)]) for k, part in enumerate(parts) if part)
    return sum(terms, poly.ring.zero)


def value_at(poly: Poly, point: Sequence[Any]) -> Any:
    return sum(
        int(number) * math.prod(point[i] ** power for i, power in enumerate(powers) if power)
        for powers, number in poly.items()
    )


class Factorizer:
    """Irreducible factors, each with a positive leading coefficient. It remembers those that it has met."""

    def __init__(self, ring: Any) -> None:
        rng = random.Random(0)
        self._point = [rng.randrange(100, 10_000) for _ in ring.gens]
        self._irreducible: dict[Poly, int] = {}  # with its value at that point
        self._done: dict[Poly, tuple[int, Factors]] = {}

    def __call__(self, poly: Poly) -> tuple[int, Factors]:
        if poly not in self._done:
            self._done[poly] = self._split(poly)
        return self._done[poly]

    def _split(self, poly: Poly) -> tuple[int, Factors]:
        if len(poly) > _MOST_TERMS:
            raise TooLarge
        ring, shared = poly.ring, tuple(map(min, zip(*poly, strict=True)))
        number = math.gcd(*poly.values()) * (1 if poly.LC > 0 else -1)
        found = collections.Counter({ring.gens[i]: power for i, power in enumerate(shared) if power})
        rest = poly.quo_term((shared, ring.domain(number)))
        while len(rest) > 1:
            factor = self._known_factor(rest)
            if factor is None:
                i, degree = min(variables(rest).items(), key=lambda item: item[1])
                parts = coefficients(rest, i)
                self(min(filter(None, parts), key=len))  # a factor that lacks the generator divides each part
                factor = self._known_factor(rest) or self._new_factor(rest, degree, parts)
            found[factor] += 1
            rest = rest.exquo(factor)
        return int(number), dict(found)

    def _known_factor(self, poly: Poly) -> Poly | None:
        value = value_at(poly, self._point)
        divisors = (factor for factor, own in self._irreducible.items() if not own or value % own == 0)
        return next((factor for factor in divisors if not poly.rem(factor)), None)

    def _new_factor(self, poly: Poly, degree: int, parts: list[Poly]) -> Poly:
        # What does not split with numbers for the other generators does not split at all.
        numbers = [value_at(part, self._point) for part in reversed(parts)]
        if degree > 1 and not (numbers[0] and sympy.Poly(numbers, sympy.Dummy()).is_irreducible):
            poly = poly.ring.from_expr(sympy.factor_list(poly.as_expr())[1][0][0])
            poly = poly if poly.LC > 0 else -poly
        self._irreducible[poly] = value_at(poly, self._point)
        return poly
