"""Whole branches of an algebraic system: traced in long steps, then filled in as one batch."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arclength import Solution, Stepper, between, leaves_range, locate
from .chart import SPAN
from .corrector import Algebraic, unit_rows
from .kinds import End

# A step this short hops over a corner of a model that is not smooth.
_HOP = 3e-6


@dataclasses.dataclass
class AlgebraicPath:
    """A stack of nodes in order along a branch, and why the branch ends before and after them."""

    system: Algebraic
    nodes: Solution
    ends: tuple[End, End]

    def node(self, index: int | slice | np.ndarray) -> Solution:
        return Solution(*(part[index] for part in self.nodes[:3]))

    def lengths(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self.nodes.x, axis=0), axis=1)

    def turns(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self.nodes.tangent, axis=0), axis=1)

    def corners(self) -> np.ndarray:
        """Which segments hop over a corner."""
        return (self.lengths() < 3 * _HOP) & (self.turns() > 0.5)

    def crossings(self) -> np.ndarray:
        """Which segments cross another branch."""
        return self.nodes.orientation[1:] * self.nodes.orientation[:-1] < 0

    def subdivide(self, pieces: np.ndarray) -> bool:
        """Cut each segment into so many pieces. False if the branch is not where its nodes suggest."""
        added = np.where(self.corners() | self.crossings(), 0, pieces - 1).astype(int)
        segment = np.repeat(np.arange(len(added)), added)
        if not segment.size:
            return True
        rank = np.arange(len(segment)) - (np.cumsum(added) - added)[segment] + 1
        a, b, length = self.node(segment), self.node(segment + 1), self.lengths()[segment, None]
        guesses = between(a, b, length, (rank / pieces[segment])[:, None])
        new, good = self.system.correct_many(guesses, (b.x - a.x) / length)
        good &= np.linalg.norm(new.x - guesses, axis=1) < 0.05 * length[:, 0]
        good &= new.orientation == a.orientation
        parts = zip(self.nodes[:3], new[:3], strict=True)
        self.nodes = Solution(*(np.insert(old, segment[good] + 1, part[good], axis=0) for old, part in parts))
        return bool(good.all())

    def covers(self, x: np.ndarray) -> np.ndarray:
        """Which of the solutions `x` (points of the chart) lie on this path."""
        width = self.system.chart.width
        starts, chords = self.nodes.x[:-1, :width], np.diff(self.nodes.x[:, :width], axis=0)
        squares = np.maximum((chords**2).sum(axis=1), 1e-300)
        offsets = x[:, None, :width] - starts
        shares = np.clip((offsets * chords).sum(axis=2) / squares, 0, 1)
        gaps = np.linalg.norm(offsets - shares[..., None] * chords, axis=2)
        nearest = gaps.argmin(axis=1)
        gap, share = (values[np.arange(len(x)), nearest] for values in (gaps, shares))
        covered = gap < 1e-7
        if (unsure := np.flatnonzero(~covered & (gap < 0.1 * np.sqrt(squares[nearest])))).size:
            segment, chord = nearest[unsure], chords[nearest[unsure]]
            a, b = self.node(segment), self.node(segment + 1)
            guesses = between(a, b, self.lengths()[segment, None], share[unsure, None])
            ahead = ((x[unsure, :width] - guesses[:, :width]) * chord).sum(axis=1) / squares[segment]
            normals = np.zeros_like(guesses)
            normals[:, :width] = chord
            found, _ = self.system.correct_many(guesses + ahead[:, None] * normals, normals)
            covered[unsure] = np.abs(found.x[:, :width] - x[unsure, :width]).max(axis=1) < 1e-6
        return covered

    def with_points(self, points: Sequence[Any], segments: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The nodes with more points put in order into their segments, and the row of each of those."""
        x, count, at = np.vstack([self.nodes.x, *points]), len(self.nodes.x), np.array(segments, int)
        shares = np.linalg.norm(x[count:] - x[at], axis=1) / self.lengths()[at]
        order = np.argsort(np.append(np.arange(count), at + np.minimum(shares, 0.999)), kind="stable")
        return x[order], np.argsort(order)[count:]

    def limit(self, side: int) -> np.ndarray:
        """The place that the path tends to at an end (0 or -1) where species vanish."""
        chart, node = self.system.chart, self.node(side)
        outward = node.tangent if side else -node.tangent
        falling = np.flatnonzero(chart.log & (outward[: chart.size] < -0.05))
        # All else is linear in the slowest of the vanishing abundances.
        place = chart.places((node.x - outward / outward[falling].max())[None])[0]
        place[chart.present[falling]] = 0
        return place


def trace(system: Algebraic, start: Solution, max_steps: int) -> AlgebraicPath | None:
    """The whole branch through `start`, in both directions; None if it has no length."""
    for caution in (1, 4, 16):
        nodes, last = _follow(system, start, max_steps, caution)
        first = last
        if last != End.CLOSED:
            back, first = _follow(system, _reversed(start), max_steps, caution)
            nodes = [*map(_reversed, back[:0:-1]), *nodes]
        if len(nodes) < 2:
            return None
        stack = Solution(*(np.array([node[i] for node in nodes]) for i in range(3)))
        # The long steps were corrected only roughly.
        fine, good = system.correct_many(stack.x, _holding_edges(system, stack))
        stack.x[good], stack.tangent[good] = fine.x[good], fine.tangent[good]
        path = AlgebraicPath(system, stack, (first, last))
        moves = np.abs(np.diff(stack.x[:, system.parameters], axis=0)).max(axis=1)
        pieces = np.max([moves / (SPAN / 160), path.turns() / 0.03, path.lengths() / 0.2], axis=0)
        if path.subdivide(np.maximum(np.ceil(pieces), 1)):
            break
    return path


def _holding_edges(system: Algebraic, stack: Solution) -> np.ndarray:
    """Normals of planes in which to correct the nodes, such that none leaves an edge of the range."""
    normals = stack.tangent.copy()
    for i in system.parameters:
        on_edge = np.isin(stack.x[:, i], (0, SPAN))
        normals[on_edge] *= np.arange(normals.shape[1]) == i
    return normals


def _reversed(node: Solution) -> Solution:
    return Solution(node.x, -node.tangent, -node.orientation)


def _follow(system: Algebraic, start: Solution, max_steps: int, caution: float) -> tuple[list[Solution], End]:
    stepper = Stepper(0.5 / caution, turn=0.25 / caution**0.5, parameter_step=SPAN / 5 / caution)
    nodes, hops = [start], 0
    while not leaves_range(system, node := nodes[-1]):
        if len(nodes) > max_steps:
            return nodes, End.MAX_STEPS
        new = stepper.advance(system, node, 2.0 / caution)
        if new is None:
            if leaves_range(system, node, margin=1e-5):
                break
            hops += 1
            if hops > 20 or (new := _hop(system, node)) is None:
                return nodes, _far_end(system, nodes, slack=1e3) or _stall(system, node)
            stepper.size, stepper.bend = 1e-3, None
            # Rounding could move a node at the very corner to its other side.
            if len(nodes) > 1 and (before := system.correct(node.x - _HOP / 10 * node.tangent, node.tangent)):
                while len(nodes) > 1 and system.norm(nodes[-1].x - node.x) < _HOP / 5:
                    nodes.pop()
                nodes.append(before)
        if (system.limits(new.x[None]) < -1e-9).any():
            return [*nodes, *_last_allowed(system, node, new)], End.BOUNDARY
        if len(nodes) > 3 and _passes(system, node, new, start):
            return [*nodes, start], End.CLOSED
        nodes.append(new)
        if end := _far_end(system, nodes):
            return nodes, end
    return nodes, End.RANGE


def _stall(system: Algebraic, node: Solution) -> End:
    return End.BOUNDARY if (system.limits(node.x[None]) < 1e-5).any() else End.STALLED


def _hop(system: Algebraic, node: Solution) -> Solution | None:
    """The first node past a corner, such as `minimum` makes. The branch keeps its orientation there."""
    beyond = node.x + _HOP / 3 * node.tangent
    jacobian = unit_rows(system.evaluate(beyond[None])[1][0])
    if not np.isfinite(jacobian).all() or not node.orientation:
        return None
    tangent = np.linalg.svd(jacobian)[2][-1]
    tangent *= node.orientation * np.linalg.slogdet(np.vstack([jacobian, tangent]))[0]
    if tangent @ node.tangent < -0.9999:  # no corner, but a crossing of several branches
        tangent = node.tangent
    new = system.correct(node.x + _HOP * tangent, tangent)
    return new if new is not None and system.norm(new.x - node.x) < 3 * _HOP else None


def _last_allowed(system: Algebraic, inside: Solution, outside: Solution) -> list[Solution]:
    """The node at which the first of the system's limits reaches 0."""
    before, after = system.limits(np.stack([inside.x, outside.x]))
    if inside.orientation * outside.orientation < 0:
        return [outside]  # it leaves through a branch point, which takes this node's place later
    column = np.argmin(np.where(after < -1e-9, before / (before - after), np.inf))
    if before[column] <= 1e-12:
        return []
    ends = (before[column], after[column])
    node = locate(system, inside, outside, lambda node: system.limits(node.x[None])[0, column], ends)
    return [] if node is None else [node]


def _passes(system: Algebraic, a: Solution, b: Solution, start: Solution) -> bool:
    """Whether the step from `a` to `b` returns to `start`."""
    chord, length = b.x - a.x, system.norm(b.x - a.x)
    share = (start.x - a.x) @ chord / length**2
    if not 0 < share <= 1 or system.norm(a.x + share * chord - start.x) > 0.2 * length:
        return False
    guess = between(a, b, length, share)
    node = system.correct(guess + (start.x - guess) @ chord / length**2 * chord, chord)
    return node is not None and system.norm(node.x - start.x) < 1e-6 and node.tangent @ start.tangent > 0


def _far_end(system: Algebraic, nodes: list[Solution], slack: float = 1.0) -> End | None:
    """Whether the branch runs off, to a face or to infinity, while the parameters no longer move."""
    chart, node = system.chart, nodes[-1]
    x, tangent = node.x[: chart.size], node.tangent[: chart.size]
    tolerance = system.settled * slack
    speed = np.abs(node.tangent[chart.parameters])
    if np.abs(x).max(initial=0) < 200 and speed.max() > tolerance:
        return None
    falling = chart.log & (tangent < -0.05)
    others_rest = np.abs(tangent[~falling]).max(initial=0) < 100 * tolerance
    if np.abs(x).max(initial=0) >= 200:
        return End.BOUNDARY if falling.any() else End.UNBOUNDED
    # In a range from 0 that is far too wide, a parameter can move by little of it and much of itself.
    places, slope = chart.decode(node.x[None])
    own_size = np.abs(places[0, chart.count :]) / slope[0, chart.size :]
    if (speed > tolerance * np.clip(own_size, 1e-4, 1)).any():
        return None
    if falling.any() and others_rest:
        return End.BOUNDARY
    start = nodes[0].x[: chart.size]
    gained = np.where(chart.log, x - start, np.abs(x) - np.abs(start))
    slowing = len(nodes) > 1 and speed.max() <= np.abs(nodes[-2].tangent[chart.parameters]).max() + 1e-12
    return End.UNBOUNDED if slowing and gained.max(initial=0) > -np.log(tolerance) else None
