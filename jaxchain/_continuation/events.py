"""Where test functions change sign along a path."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .paths import Path
from .stepping import Node, locate

# Maps a stack of nodes to test functions in columns, and the size below which rounding sets their sign.
Tests = Callable[[Node], tuple[np.ndarray, np.ndarray]]


class Bracket(NamedTuple):
    segment: int
    column: int


@dataclasses.dataclass
class Scan:
    """The test functions along a path, which gets more nodes wherever one of them nearly touches 0."""

    path: Path
    tests: Tests

    def __post_init__(self) -> None:
        self.values, self.noise = self.tests(self.path.nodes)
        for _ in range(10):
            pieces = np.where(self._near_misses(), 4, 1)
            self.path.subdivide(pieces)
            if len(self.path.nodes.x) == len(self.values):
                break
            self.values, self.noise = self.tests(self.path.nodes)

    def _signs(self) -> np.ndarray:
        return np.where(np.abs(self.values) > self.noise, np.sign(self.values), 0)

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

    def root(self, bracket: Bracket) -> Node | None:
        """The root in a bracket; None if the sign changes through a pole or a jump."""
        segment, column = bracket

        def test(node: Node) -> float:
            return self.tests(Node(node.x[None], node.tangent[None]))[0][0, column]

        ends = self.values[segment : segment + 2, column]
        if not np.isfinite(ends).all():
            return None
        node = locate(self.path.system, self.path.node(segment), self.path.node(segment + 1), test, ends)
        allowed = 1e-3 * np.abs(ends).max() + self.noise[segment, column]
        return node if node is not None and abs(test(node)) <= allowed else None
