"""Pseudo-arclength steps along the solutions of n equations in n + 1 unknowns.

From a solution x with unit tangent v, the next one solves F(y) = 0 and v . (y - x) = h. That system stays
regular at a fold (Keller, 1977; Allgower and Georg, Numerical Continuation Methods, 1990).
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from .chart import SPAN

# Newton's method stops after a correction this small, which leaves an error of about its square.
FINE = 1e-9


class Solution(NamedTuple):
    """A solution, with its unit tangent and the sign of the bordered determinant (0 if unknown)."""

    x: np.ndarray
    tangent: np.ndarray
    orientation: Any = 0.0
    extra: Any = None


class System(abc.ABC):
    """Equations to follow. Lengths and angles are measured with `weights`."""

    weights: Any = 1.0
    parameters: Sequence[int]
    shortest_step = 1e-7
    rough = 1e-5  # in place of FINE, for the steps along a branch

    @abc.abstractmethod
    def correct(self, guess: np.ndarray, normal: np.ndarray, tolerance: float = FINE) -> Solution | None:
        """The solution in the plane through `guess`, with its tangent on the side of `normal`."""

    def may_cross(self, a: Solution, b: Solution) -> bool:
        """Whether two solutions of opposite orientation lie on one branch, which crosses another."""
        return True

    def norm(self, vector: np.ndarray) -> float:
        return math.sqrt((self.weights * vector) @ vector)


class Stepper:
    """Takes steps as long as keep the tangent from turning by much more than `turn` radians."""

    def __init__(self, size: float, *, turn: float, parameter_step: float) -> None:
        self.size, self.turn, self.parameter_step = size, turn, parameter_step
        self.bend: np.ndarray | None = None

    def advance(self, system: System, node: Solution, longest: float) -> Solution | None:
        """The next node, or None if no step succeeds. A step that would leave the range ends on its edge."""
        speed = max(abs(node.tangent[i]) for i in system.parameters)
        size = min(self.size, longest, self.parameter_step / max(speed, 1e-300))
        growth, failures = 2.0, 0
        while size >= system.shortest_step:
            new = self._attempt(system, node, size)
            if new is not None:
                length = max(system.norm(new.x - node.x), 1e-300)
                turned = system.norm(new.tangent - node.tangent)
                # On an arc the chord lies midway between the tangents; after a jump it does not.
                skew = system.norm((new.x - node.x) / length - (new.tangent + node.tangent) / 2)
                smooth = turned < 2 * self.turn and (skew < self.turn / 2 or length < system.shortest_step)
                if smooth and (new.orientation * node.orientation >= 0 or system.may_cross(node, new)):
                    self.size = size * min(growth, self.turn / max(turned, 1e-300))
                    self.bend = (new.tangent - node.tangent) / length
                    return new
            size, growth, failures = size / 2.5, 1.2, failures + 1
            if failures == 3:
                # The node's own error, from a rough correction or a change of mesh, spoils short steps.
                exact = system.correct(node.x, system.weights * node.tangent, FINE / 1000)
                node = exact if exact is not None and _inside(system, exact.x) else node
                self.bend = None
        return None

    def _attempt(self, system: System, node: Solution, size: float) -> Solution | None:
        guess = node.x + size * node.tangent
        if self.bend is not None:
            guess += size**2 / 2 * self.bend
        tolerance = min(system.rough, max(1e-2 * size, 1e-13))
        if _inside(system, guess):
            new = system.correct(guess, system.weights * node.tangent, tolerance)
            if new is None or _inside(system, new.x):
                return new
            guess = new.x
        share, index, edge = min(
            ((edge - node.x[i]) / (guess[i] - node.x[i]), i, edge)
            for i in system.parameters
            if (edge := min(max(guess[i], 0), SPAN)) != guess[i]
        )
        normal = np.zeros_like(guess)
        normal[index] = 1 if edge else -1
        guess = node.x + share * (guess - node.x)
        guess[index] = edge
        new = system.correct(guess, normal, tolerance)
        if new is None or share <= 0:
            return None
        new.x[index] = edge
        return new if _inside(system, new.x) else None


def _inside(system: System, x: np.ndarray) -> bool:
    return all(0 <= x[i] <= SPAN for i in system.parameters)


def leaves_range(system: System, node: Solution, margin: float = 1e-12) -> bool:
    """Whether the node is within `margin` of an edge of the range, and heads out."""
    return any(
        (node.x[i] <= margin and node.tangent[i] < 0) or (node.x[i] >= SPAN - margin and node.tangent[i] > 0)
        for i in system.parameters
    )


def between(a: Solution, b: Solution, length: Any, share: Any) -> np.ndarray:
    """The cubic through two nodes (or two stacks of them), which lie `length` apart."""
    chord = b.x - a.x
    bulge = (1 - share) * (length * a.tangent - chord) - share * (length * b.tangent - chord)
    return a.x + share * (chord + (1 - share) * bulge)


class _Lost(Exception):
    """The corrector failed inside a step."""


def locate(
    system: System, a: Solution, b: Solution, test: Callable[[Solution], float], ends: Sequence[float]
) -> Solution | None:
    """The solution between two nodes at which `test` is 0. `ends` are its values there, of opposite sign.

    The root stays bracketed, so that it cannot be mistaken for another one nearby.
    """
    length, normal = system.norm(b.x - a.x), system.weights * (b.x - a.x)
    visited: dict[float, Solution | None] = {}

    def node_at(share: float) -> Solution | None:
        if share not in visited:
            visited[share] = system.correct(between(a, b, length, share), normal)
        return visited[share]

    def value(share: float) -> float:
        if share in (0, 1):
            return ends[int(share)]
        node = node_at(share)
        if node is None or not math.isfinite(result := test(node)):
            raise _Lost
        # Rounding hides the sign of anything smaller, and bisecting it would only waste time.
        return result if abs(result) > 1e-11 * min(map(abs, ends)) else 0.0

    try:
        return node_at(brentq(value, 0, 1, xtol=min(1e-13 / length, 1e-6), maxiter=60, disp=False))
    except _Lost:
        # Equations are singular at some roots. The last solution may be near enough: callers check.
        return next((node for node in reversed(visited.values()) if node is not None), None)
