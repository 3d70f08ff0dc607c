"""Whole branches of an algebraic system: traced in long steps, then filled in as one batch."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arclength import Solution, Stepper, between, leaves_range, locate
from .chart import AT_EDGE, FARTHEST, SPAN
from .corrector import Algebraic
from .kinds import End
from .linear import unit_rows

# A step this short hops over a corner of a model that is not smooth.
_HOP = 3e-6
# A branch with more corners than this is taken to be stuck on one.
_MOST_HOPS = 20
# In radians: twice the most that a smooth step turns, so a hop that turns by more has passed a corner.
_CORNER = 0.5
# Past a stall the tangent points back, to within this cosine, where several branches cross.
_REVERSED = -0.9999
# The first step after a hop: long beside the hop, and short beside the next corner.
_AFTER_HOP = 1e-3
# If a branch is not where its long steps suggest, it is followed again with steps so many times shorter.
_CAUTIONS = (1, 4, 16)
# The long steps: the first, the longest, their turn in radians, and the most that the parameter moves.
_FIRST_STEP, _LONGEST_STEP, _TURN, _PARAMETER_STEP = 0.5, 2.0, 0.25, SPAN / 5
# The same once a branch is filled in: smooth in a plot, and fine enough to show a test function's dips.
_FINE_STEP, _FINE_TURN, _FINE_PARAMETER_STEP = 0.2, 0.03, SPAN / 160
# As shares of a step: how far the branch may lie from the cubic through its ends, and from its chord once
# filled in, and from the chord of a long step. An arc that turns by a strays from its chord by a / 8.
_OFF_CUBIC, _OFF_CHORD, _OFF_LONG_CHORD = 0.05, 0.1, 0.2
# Two solutions are one if they agree to this: ten times the worst that the corrector accepts.
_SAME = 1e-6
# A quantity that may not be negative is 0 to within this, and has crossed 0 below minus the second.
_AT_ZERO, _BELOW_ZERO = 1e-12, 1e-9
# Where no step succeeds, tolerances for having reached a face are so many times wider.
_STALL_SLACK = 1e3
# Species that vanish together fall at rates in simple ratios, so none has less of the unit tangent than this.
FALLING = 0.05
# What vanishes with them does so at the same rate, but by a factor of up to this more than the parameter.
_OTHERS_SLACK = 100.0
# A parameter's motion counts relative to its own size, down to this share of the chart's unit.
_SMALLEST_SIZE = 1e-4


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
        return (self.lengths() < 3 * _HOP) & (self.turns() > _CORNER)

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
        good &= np.linalg.norm(new.x - guesses, axis=1) < _OFF_CUBIC * length[:, 0]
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
        covered = gap < _SAME / 10
        if (unsure := np.flatnonzero(~covered & (gap < _OFF_CHORD * np.sqrt(squares[nearest])))).size:
            segment, chord = nearest[unsure], chords[nearest[unsure]]
            a, b = self.node(segment), self.node(segment + 1)
            guesses = between(a, b, self.lengths()[segment, None], share[unsure, None])
            ahead = ((x[unsure, :width] - guesses[:, :width]) * chord).sum(axis=1) / squares[segment]
            normals = np.zeros_like(guesses)
            normals[:, :width] = chord
            found, _ = self.system.correct_many(guesses + ahead[:, None] * normals, normals)
            covered[unsure] = np.abs(found.x[:, :width] - x[unsure, :width]).max(axis=1) < _SAME
        return covered

    def with_points(self, points: Sequence[Any], segments: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The nodes with more points put in order into their segments, and the row of each of those."""
        x, count, at = np.vstack([self.nodes.x, *points]), len(self.nodes.x), np.array(segments, int)
        shares = np.linalg.norm(x[count:] - x[at], axis=1) / self.lengths()[at]
        order = np.argsort(np.append(np.arange(count), at + np.minimum(shares, 1 - _SAME)), kind="stable")
        return x[order], np.argsort(order)[count:]

    def limit(self, side: int) -> np.ndarray:
        """The place that the path tends to at an end (0 or -1) where species vanish."""
        chart, node = self.system.chart, self.node(side)
        outward = node.tangent if side else -node.tangent
        falling = np.flatnonzero(chart.log & (outward[: chart.size] < -FALLING))
        # All else is linear in the slowest of the vanishing abundances.
        place = chart.places((node.x - outward / outward[falling].max())[None])[0]
        place[chart.present[falling]] = 0
        return place


def trace(system: Algebraic, start: Solution, max_steps: int) -> AlgebraicPath | None:
    """The whole branch through `start`, in both directions; None if it has no length."""
    for caution in _CAUTIONS:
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
        needs = [moves / _FINE_PARAMETER_STEP, path.turns() / _FINE_TURN, path.lengths() / _FINE_STEP]
        if path.subdivide(np.maximum(np.ceil(np.max(needs, axis=0)), 1)):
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
    stepper = Stepper(
        _FIRST_STEP / caution, turn=_TURN / caution**0.5, parameter_step=_PARAMETER_STEP / caution
    )
    nodes, hops = [start], 0
    while not leaves_range(system, node := nodes[-1]):
        if len(nodes) > max_steps:
            return nodes, End.MAX_STEPS
        new = stepper.advance(system, node, _LONGEST_STEP / caution)
        if new is None:
            if leaves_range(system, node, margin=AT_EDGE):
                break
            hops += 1
            if hops > _MOST_HOPS or (new := _hop(system, node)) is None:
                return nodes, _far_end(system, nodes, slack=_STALL_SLACK) or _stall(system, node)
            stepper.size, stepper.bend = _AFTER_HOP, None
            # Rounding could move a node at the very corner to its other side.
            if len(nodes) > 1 and (before := system.correct(node.x - _HOP / 10 * node.tangent, node.tangent)):
                while len(nodes) > 1 and system.norm(nodes[-1].x - node.x) < _HOP / 5:
                    nodes.pop()
                nodes.append(before)
        if (system.limits(new.x[None]) < -_BELOW_ZERO).any():
            if (last := _last_allowed(system, node, new)) is not None:
                return [*nodes, *last], End.BOUNDARY
            stepper.size, stepper.bend = system.norm(new.x - node.x) / 4, None
            continue
        if len(nodes) > 3 and _passes(system, node, new, start):
            return [*nodes, start], End.CLOSED
        nodes.append(new)
        if end := _far_end(system, nodes):
            return nodes, end
    return nodes, End.RANGE


def _stall(system: Algebraic, node: Solution) -> End:
    return End.BOUNDARY if (system.limits(node.x[None]) < AT_EDGE).any() else End.STALLED


def _hop(system: Algebraic, node: Solution) -> Solution | None:
    """The first node past a corner, such as `minimum` makes. The branch keeps its orientation there."""
    beyond = node.x + _HOP / 3 * node.tangent
    jacobian = unit_rows(system.evaluate(beyond[None])[1][0])
    if not np.isfinite(jacobian).all() or not node.orientation:
        return None
    tangent = np.linalg.svd(jacobian)[2][-1]
    tangent *= node.orientation * np.linalg.slogdet(np.vstack([jacobian, tangent]))[0]
    if tangent @ node.tangent < _REVERSED:  # no corner, but a crossing of several branches
        tangent = node.tangent
    new = system.correct(node.x + _HOP * tangent, tangent)
    return new if new is not None and system.norm(new.x - node.x) < 3 * _HOP else None


def _last_allowed(system: Algebraic, inside: Solution, outside: Solution) -> list[Solution] | None:
    """The node at which the first of the system's limits reaches 0. None if the branch does not lead there.

    A step can leap a corner and a pole together: R / (k + R) is as large below -k as it is far above 0.
    """
    before, after = system.limits(np.stack([inside.x, outside.x]))
    if inside.orientation * outside.orientation < 0:
        return [outside]  # it leaves through a branch point, which takes this node's place later
    column = np.argmin(np.where(after < -_BELOW_ZERO, before / (before - after), np.inf))
    if before[column] <= _AT_ZERO:
        return []
    ends = (before[column], after[column])
    node = locate(system, inside, outside, lambda node: system.limits(node.x[None])[0, column], ends)
    if node is not None and abs(system.limits(node.x[None])[0, column]) < _SAME:
        return [node]
    return [] if system.norm(outside.x - inside.x) < AT_EDGE else None


def _passes(system: Algebraic, a: Solution, b: Solution, start: Solution) -> bool:
    """Whether the step from `a` to `b` returns to `start`."""
    chord, length = b.x - a.x, system.norm(b.x - a.x)
    share = (start.x - a.x) @ chord / length**2
    if not 0 < share <= 1 or system.norm(a.x + share * chord - start.x) > _OFF_LONG_CHORD * length:
        return False
    guess = between(a, b, length, share)
    node = system.correct(guess + (start.x - guess) @ chord / length**2 * chord, chord)
    return node is not None and system.norm(node.x - start.x) < _SAME and node.tangent @ start.tangent > 0


def _far_end(system: Algebraic, nodes: list[Solution], slack: float = 1.0) -> End | None:
    """Whether the branch runs off, to a face or to infinity, while the parameters no longer move."""
    chart, node = system.chart, nodes[-1]
    x, tangent = node.x[: chart.size], node.tangent[: chart.size]
    tolerance = system.settled * slack
    speed = np.abs(node.tangent[chart.parameters])
    if np.abs(x).max(initial=0) < FARTHEST and speed.max() > tolerance:
        return None
    falling = chart.log & (tangent < -FALLING)
    others_rest = np.abs(tangent[~falling]).max(initial=0) < _OTHERS_SLACK * tolerance
    if np.abs(x).max(initial=0) >= FARTHEST:
        return End.BOUNDARY if falling.any() else End.UNBOUNDED
    # In a range from 0 that is far too wide, a parameter can move by little of it and much of itself.
    places, slope = chart.decode(node.x[None])
    own_size = np.abs(places[0, chart.count :]) / slope[0, chart.size :]
    if (speed > tolerance * np.clip(own_size, _SMALLEST_SIZE, 1)).any():
        return None
    if falling.any() and others_rest:
        return End.BOUNDARY
    start = nodes[0].x[: chart.size]
    gained = np.where(chart.log, x - start, np.abs(x) - np.abs(start))
    slowing = len(nodes) > 1 and speed.max() <= np.abs(nodes[-2].tangent[chart.parameters]).max() + _AT_ZERO
    return End.UNBOUNDED if slowing and gained.max(initial=0) > -np.log(tolerance) else None
