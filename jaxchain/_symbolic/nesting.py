"""A short way to write a polynomial, with brackets."""

import collections
import itertools
import math
from collections.abc import Container, Iterable, Sequence
from typing import Any

import sympy

from .polynomials import Poly, value_at, variables

_MOST_PAIRED = 80  # terms among which all pairs are compared


def nested(poly: Poly, meanings: Sequence[Any], typical: Sequence[float]) -> Any:
    """An expression with few symbols, such as a (1 - m) - d (1 + b (1 - m)).

    It takes out the commonest divisor again and again, by the weak division of logic synthesis. A divisor
    is one generator, or two terms that recur with the same ratio. Each
    bracket is positive at the `typical` values.
    """
    used = list(variables(poly))
    terms = {tuple(powers[i] for i in used): int(number) for powers, number in poly.items()}
    return _nest(terms, [meanings[i] for i in used], [typical[i] for i in used])


_Terms = dict[tuple[int, ...], int]


def _nest(terms: _Terms, symbols: list[Any], typical: list[float]) -> Any:
    if not terms:
        return sympy.S.Zero
    number, shared, terms = _primitive(terms)
    if len(terms) > 1 and value_at(terms, typical) < 0:
        number, terms = -number, {powers: -own for powers, own in terms.items()}
    outside = [number, *(symbol**power for symbol, power in zip(symbols, shared, strict=True))]
    if len(terms) == 1:
        return sympy.Mul(*outside)
    if (root := _square_root(terms)) is not None:
        return sympy.Mul(
            *outside, terms[max(terms)] // abs(terms[max(terms)]), _nest(root, symbols, typical) ** 2
        )
    counts = [sum(powers[i] > 0 for powers in terms) for i in range(len(symbols))]
    i = counts.index(max(counts))
    pair, saved = _commonest_pair(terms) if len(terms) <= _MOST_PAIRED else ({}, 0)
    if saved >= max(counts[i] - 1, 1) and len(quotient := _weak_quotient(terms, pair)) == 1:
        covered = {_times(powers, min(quotient)) for powers in pair}
        taken = _nest({powers: terms[powers] for powers in covered}, symbols, typical)
    elif saved >= max(counts[i] - 1, 1):
        quotient = _primitive(quotient)[2]
        divisor = _weak_quotient(terms, quotient)
        covered = {_times(a, b) for a in quotient for b in divisor}
        sides = [-1 if value_at(part, typical) < 0 else 1 for part in (quotient, divisor)]
        parts = [
            side * _nest(part, symbols, typical)
            for side, part in zip(sides, (quotient, divisor), strict=True)
        ]
        taken = sympy.Mul(*sides, *parts)
    else:
        covered = {powers for powers in terms if powers[i]} if counts[i] > 1 else {max(terms)}
        taken = _nest({powers: terms[powers] for powers in covered}, symbols, typical)
    left = _nest({powers: own for powers, own in terms.items() if powers not in covered}, symbols, typical)
    return sympy.Mul(*outside, taken + left)


def scaled(factors: Iterable[Any], positive: Container[Any] = ()) -> Any:
    """A product, with a minus sign moved into a difference that is not known to be `positive`."""
    number, rest = sympy.Mul(*factors).as_coeff_Mul()
    parts = list(sympy.Mul.make_args(rest))
    differences = [part for part in parts if part.is_Add and any(t.as_coeff_Mul()[0] < 0 for t in part.args)]
    differences = [part for part in differences if part not in positive]
    if number < 0 and differences:
        longest = max(differences, key=lambda part: len(part.free_symbols))
        parts[parts.index(longest)], number = -longest, -number
    return sympy.Mul(number, *parts)


def _times(first: tuple[int, ...], second: tuple[int, ...], sign: int = 1) -> tuple[int, ...]:
    return tuple(a + sign * b for a, b in zip(first, second, strict=True))


def _primitive(terms: _Terms) -> tuple[int, tuple[int, ...], _Terms]:
    """The common number and powers, and the rest, whose simplest term is positive."""
    shared = tuple(map(min, zip(*terms, strict=True)))
    simplest = min(terms, key=lambda powers: (sum(powers), powers))
    number = math.gcd(*terms.values()) * (1 if terms[simplest] > 0 else -1)
    return number, shared, {_times(powers, shared, -1): own // number for powers, own in terms.items()}


def _commonest_pair(terms: _Terms) -> tuple[_Terms, int]:
    """The two-term divisor that saves the most symbols, and how many."""
    seen: dict[Any, list[int]] = collections.defaultdict(list)
    for pair in itertools.combinations(sorted(terms.items()), 2):
        _, shared, rest = _primitive(dict(pair))
        seen[tuple(rest.items())].append(sum(shared))
    savings = {
        pair: sum(sizes) + (len(sizes) - 1) * sum(sum(powers) for powers, _ in pair)
        for pair, sizes in seen.items()
    }
    best = max(savings, key=savings.__getitem__)
    return dict(best), savings[best]


def _square_root(terms: _Terms) -> _Terms | None:
    """a + b, if the terms are those of its square, or minus its square."""
    if len(terms) != 3:
        return None
    (low, a), (middle, b), (high, c) = sorted(terms.items())
    if b * b != 4 * a * c or _times(low, high) != _times(middle, middle):
        return None
    halves = [tuple(power // 2 for power in powers) for powers in (low, high)]
    return {halves[0]: math.isqrt(abs(a)), halves[1]: math.isqrt(abs(c)) * (1 if a * b > 0 else -1)}


def _weak_quotient(terms: _Terms, divisor: _Terms) -> _Terms:
    """The terms whose products with the divisor all stand in `terms`, none of them twice."""
    (first, lead), quotient, left = min(divisor.items()), {}, dict(terms)
    for powers, number in sorted(terms.items()):
        ratio = _times(powers, first, -1)
        wanted = {_times(ratio, each): number // lead * own for each, own in divisor.items()}
        if min(ratio, default=0) >= 0 and all(left.get(each) == own for each, own in wanted.items()):
            quotient[ratio] = number // lead
            for each in wanted:
                del left[each]
    return quotient
