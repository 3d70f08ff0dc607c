"""The characteristic polynomial of a Jacobian, block by block, and the conditions for its roots to decay.

They are those of Routh and Hurwitz, in the form of Lienard and Chipart: all coefficients of the polynomial
are positive, and so is every second Hurwitz determinant (Gantmacher, The Theory of Matrices, volume 2,
chapter 15).
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sympy

from .algebra import size
from .conditions import READABLE, Conditions


def fresh(candidates: Iterable[str], taken: Iterable[str]) -> Iterator[str]:
    """The stems that are none of the `taken` names, with or without a number."""
    stems = {re.sub(r"[\d_]*$|\[.*", "", name) for name in taken}
    longer = ("c" * length for length in itertools.count(2))
    return (stem for stem in itertools.chain(candidates, longer) if stem not in stems)


def characteristic(
    matrix: Any, places: Sequence[int], eigenvalue: Any, conditions: Conditions, taken: Sequence[str]
) -> tuple[list[Any], dict[Any, Any]]:
    """The factors of det(eigenvalue - matrix), and what the names in them stand for.

    The conditions for stability are added to `conditions`. `places` numbers the rows, for the entries' names.
    """
    factors, names, entries = [], {}, dict[Any, Any]()
    stems, entry = fresh("cabqw", taken), next(fresh("JMVW", taken))
    for members in sorted(map(sorted, matrix.strongly_connected_components()), key=lambda m: (len(m), m)):
        block = matrix.extract(members, members).applyfunc(conditions.shortest)
        order, labels = len(members), [places[i] + 1 for i in members]
        joint = "_" if max(labels) > 9 else ""
        named = block.copy()
        for i, j in itertools.product(range(order), repeat=2):
            if size(block[i, j]) > 3:
                named[i, j] = sympy.Symbol(f"{entry}_{labels[i]}{joint}{labels[j]}", real=True)
        meanings = {name: value for name, value in zip(named, block, strict=True) if name != value}
        outline = _coefficients(named)
        full = [each.xreplace(meanings) for each in outline]
        short = [conditions.shortest(each) for each in full]
        shown = list(short)
        if order == 1:
            factors.append(eigenvalue - block[0])
            conditions.require(-block[0])
            continue
        if order > 2 or max(map(size, short)) > READABLE:
            stem = next(stems)
            shown = [sympy.Symbol(f"{stem}_{k}", real=True) for k in range(1, order + 1)]
            for name, brief, own in zip(shown, outline, short, strict=True):
                names[name] = own if size(own) <= READABLE else brief
                entries |= {each: meanings[each] for each in meanings if names[name].has(each)}
        factors.append(eigenvalue**order + sum(c * eigenvalue ** (order - k) for k, c in enumerate(shown, 1)))
        for k in sorted({1, *range(order, 0, -2)}):
            conditions.require(short[k - 1], shown[k - 1])
        for k in range(3 - order % 2, order, 2):
            determinant = _hurwitz(order, k)
            conditions.require(determinant(short), determinant(shown))
    return factors, names | dict(sorted(entries.items(), key=lambda item: item[0].name))


def _coefficients(matrix: Any) -> list[Any]:
    """c1 to cn, as sums of principal minors."""
    order = matrix.rows
    return [
        (-1) ** k
        * sympy.Add(*(_determinant(matrix, rows, rows) for rows in itertools.combinations(range(order), k)))
        for k in range(1, order + 1)
    ]


def _determinant(matrix: Any, rows: Sequence[int], columns: Sequence[int]) -> Any:
    """By cofactors, which skips the many zeros of a food web and multiplies nothing out."""
    if not rows:
        return sympy.S.One
    return sympy.Add(
        *(
            (-1) ** k * matrix[rows[0], j] * _determinant(matrix, rows[1:], [*columns[:k], *columns[k + 1 :]])
            for k, j in enumerate(columns)
            if matrix[rows[0], j] != 0
        )
    )


def _hurwitz(order: int, k: int) -> Any:
    """The function that gives the Hurwitz determinant of size k from c1 to cn."""

    def determinant(coefficients: Sequence[Any]) -> Any:
        padded = [*[0] * order, 1, *coefficients, *[0] * order]
        matrix = sympy.Matrix(k, k, lambda row, column: padded[order + 2 * column - row + 1])
        return _determinant(matrix, range(k), range(k))

    return determinant
