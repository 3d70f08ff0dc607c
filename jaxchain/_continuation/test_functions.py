"""Where test functions change sign along a path.

A test function is smooth along a branch and has a simple zero at one kind of bifurcation (Kuznetsov, Elements
of Applied Bifurcation Theory, 3rd edition, section 10.2).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arclength import Solution, locate
from .paths import AlgebraicPath

# Maps a stack of nodes to test functions in columns, and the size below which rounding sets their sign.
Tests = Callable[[Solution], tuple[np.ndarray, np.ndarray]]


class Bracket(NamedTuple):
    segment: int
    column: int


@dataclasses.dataclass
class Scan:
    """The test functions along a path, which gets more nodes wherever one of them nearly touches 0."""

    path: AlgebraicPath
    tests: Tests

    def __post_init__(self) -> None:
        self.values, self.rounding_error = self.tests(self.path.nodes)
        for _ in range(10):
            pieces = np.where(self._near_misses(), 4, 1)
            self.path.subdivide(pieces)
            if len(self.path.nodes.x) == len(self.values):
                break
            self.values, self.rounding_error = self.tests(self.path.nodes)

    def _signs(self) -> np.ndarray:
        return np.where(np.abs(self.values) > self.rounding_error, np.sign(self.values), 0)

    def _near_misses(self) -> np.ndarray:
        """The segments beside a dip that could hide two roots."""
        signs, sizes = self._signs(), np.abs(self.values)
        same = (signs[:-2] * signs[1:-1] > 0) & (signs[2:] * signs[1:-1] > 0)
        lower, higher = np.minimum(sizes[:-2], sizes[2:]), np.maximum(sizes[:-2], sizes[2:])
        dips = (same & (sizes[1:-1] <= lower) & (higher > 1.5 * sizes[1:-1])).any(axis=1)
        return np.append(dips, False) | np.insert(dips, 0, False)

    def brackets(self) -> list[Bracket]:
        found = []
        for column, signs in enumerate(self._signs().T):
            clear = np.flatnonzero(signs)
            for k in np.flatnonzero(np.diff(signs[clear])):
                stretch = self.values[clear[k] + 1 : clear[k + 1] + 1, column]
                found.append(Bracket(int(clear[k] + np.argmax(stretch * signs[clear[k]] <= 0)), column))
        return found

    def change(self, bracket: Bracket) -> Solution | None:
        """Where the sign changes in a bracket, be it by a root, a pole or a jump."""
        segment, column = bracket
        ends = self.values[segment : segment + 2, column]
        if not np.isfinite(ends).all():
            return None
        a, b = self.path.node(segment), self.path.node(segment + 1)
        return locate(self.path.system, a, b, lambda node: self._value(node, column), ends.tolist())

    def root(self, bracket: Bracket) -> Solution | None:
        """`change`, if the test function is 0 there."""
        (segment, column), node = bracket, self.change(bracket)
        allowed = (
            1e-3 * np.abs(self.values[segment : segment + 2, column]).max()
            + self.rounding_error[segment, column]
        )
        return node if node is not None and abs(self._value(node, column)) <= allowed else None

    def _value(self, node: Solution, column: int) -> float:
        return self.tests(Solution(node.x[None], node.tangent[None]))[0][0, column]
