"""The first cycle of a branch, from a bifurcation at which it meets another."""

import numpy as np

from ..atlas import Atlas
from ..chart import SPAN, Chart
from ..normal_form import hopf_form
from .collocation import Collocation
from .cycle import Cycle
from .ending import sinking
from .mesh import Mesh

# A rare group takes on its own structure of stages or patches within so many turns of a cycle.
_TURNS_TO_SETTLE = 8


def from_hopf(chart: Chart, x: np.ndarray) -> Cycle | None:
    mesh, form = Mesh.uniform(), hopf_form(chart, x[None])
    wave = (form.vector[0] * np.exp(2j * np.pi * mesh.times[..., None])).real
    system = Collocation(chart, mesh, x[:-1])
    centre = system.pack(np.broadcast_to(x[:-1], wave.shape), np.log(2 * np.pi / form.omega[0]), x[-1])
    return _branch_off(system, centre, wave)


def from_doubling(cycle: Cycle) -> Cycle | None:
    if (flip := cycle.system.flip(cycle.node)) is None:
        return None
    system = Collocation(cycle.system.chart, cycle.system.mesh.twice(), cycle.values)
    log_period, parameter = cycle.node.x[-2:]
    twice = system.pack(np.concatenate([cycle.values] * 2), log_period + np.log(2), parameter)
    return _branch_off(system, twice, np.concatenate([flip, -flip]))


def _branch_off(system: Collocation, x: np.ndarray, shape: np.ndarray) -> Cycle | None:
    """The cycle a short way from `x` in the direction `shape`: short enough to skip nothing."""
    direction = system.pack(shape / np.abs(shape).max(), 0, 0)
    direction /= system.norm(direction)
    found = None
    for distance in (1e-2, 2e-3, 4e-4, 8e-5, 1e-5):
        guess = x + distance * direction
        node = system.correct(guess, system.weights * direction)
        if node is not None and 0 < node.x[-1] < SPAN:
            found = Cycle(system, node)
            if system.norm(node.x - guess) < 0.2 * distance:
                break
    return found and found.resolved()


def invaded_chart(atlas: Atlas, cycle: Cycle, invader: int) -> Chart:
    chart = cycle.system.chart
    return atlas.invaded(cycle.outline[2], chart.absent[chart.group_of(invader)[1]])


def _rare_course(cycle: Cycle, new: np.ndarray) -> np.ndarray:
    """The logarithms of some absent variables round the cycle, as they neither grow nor decline in a turn."""
    system, matrices = cycle.system, cycle.node.extra.rates.invasion[:, new[:, None], new]
    if len(new) == 1:
        return cycle.period * system.mesh.integral(matrices.reshape(*system.mesh.times.shape, 1)).reshape(
            -1, 1
        )
    responses, vector = system.propagators(cycle.node.x, matrices), np.ones(len(new))
    for _ in range(_TURNS_TO_SETTLE):
        logs, log_size = [], 0.0
        for response in responses:
            values = np.abs(response @ vector).reshape(-1, len(new)) + 1e-300
            logs.append(np.log(values) + log_size)
            vector, log_size = values[-1] / values[-1].max(), log_size + np.log(values[-1].max())
    return np.concatenate(logs)


def from_invasion(cycle: Cycle, chart: Chart) -> Cycle | None:
    """The cycle on the larger face of `chart`, with a little of the invader."""
    old, mesh = cycle.system.chart, cycle.system.mesh
    new = np.flatnonzero(np.isin(old.absent, chart.present))
    columns = np.searchsorted(chart.present, old.absent[new])
    points = chart.taken_from(old, cycle.system.points(cycle.node.x))
    shape = _rare_course(cycle, new)
    shape, peak = shape - shape.max(), shape.max(axis=1).argmax()
    # The invader's unit of abundance is found by trying them all at its peak.
    levels = np.arange(-140, 140)
    trials = np.repeat(points[peak, None], len(levels), axis=0)
    trials[:, columns] = shape[peak] + levels[:, None]
    rates = chart.rates(trials).value
    felt = ~(cycle.period * np.abs(rates - rates[0]).max(axis=1) < 1e-2)
    if felt[0] or not felt.any():
        return None
    for level in levels[felt.argmax()] - np.array([1, 4, 7]):
        points[:, columns] = shape + level
        system = Collocation(chart, mesh, points[:, :-1])
        guess = system.pack(points[:, :-1], *cycle.node.x[-2:])
        normal = system.pack(mesh.weights * np.isin(np.arange(chart.size), columns), 0, 0)
        node = system.correct(guess, normal)
        if node is not None and 0 < node.x[-1] < SPAN and abs(node.x[-1] - guess[-1]) < 1e-2:
            return Cycle(system, node).resolved()
    return None


def halved(cycle: Cycle) -> Cycle | None:
    """The cycle of one turn, from one of two turns that are nearly alike."""
    old = cycle.system.mesh
    mesh = Mesh(np.append(2 * old.edges[old.edges < 0.5 - old.widths.min() / 2], 1))
    values = np.mean([old.interpolate(cycle.values, (mesh.times + turn) / 2) for turn in (0, 1)], axis=0)
    return cycle_near(cycle.system.chart, mesh, values, cycle.period / 2, cycle.node.x[-1])


def without_vanishing(atlas: Atlas, cycle: Cycle) -> Cycle | None:
    """The cycle on the smaller face, from one on which some species have all but vanished."""
    old, staying = cycle.system.chart, ~sinking(cycle)
    chart = atlas.chart(np.isin(np.arange(old.count), old.present[staying]))
    if chart.size < 2 or not atlas.wants(chart):
        return None
    values = chart.taken_from(old, cycle.system.points(cycle.node.x))[:, :-1]
    mesh = cycle.system.mesh
    return cycle_near(chart, mesh, values.reshape(*mesh.times.shape, -1), cycle.period, cycle.node.x[-1])


def cycle_near(chart: Chart, mesh: Mesh, values: np.ndarray, period: float, parameter: float) -> Cycle | None:
    """The cycle next to a guess, at the same parameter. Its tangent points to higher values."""
    system = Collocation(chart, mesh, values)
    node = system.correct(system.pack(values, np.log(period), parameter), system.pack(0 * values, 0, 1))
    return node and Cycle(system, node).resolved()
