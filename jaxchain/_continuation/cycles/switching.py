"""The first cycle of a branch, from a bifurcation at which it meets another."""

import numpy as np

from ..chart import SPAN, Atlas, Chart
from ..normal_form import hopf_form
from .collocation import Collocation
from .cycle import Cycle
from .ending import sinking
from .mesh import Mesh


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


def invaded_chart(atlas: Atlas, chart: Chart, invader: int) -> Chart:
    return atlas.chart(np.isin(np.arange(chart.count), [*chart.present, invader]))


def from_invasion(cycle: Cycle, chart: Chart, invader: int) -> Cycle | None:
    """The cycle on the larger face of `chart`, with a little of the invader."""
    old, mesh = cycle.system.chart, cycle.system.mesh
    column = int(np.searchsorted(chart.present, invader))
    points = chart.taken_from(old, cycle.system.points(cycle.node.x))
    rate = cycle.node.extra.rates.invasion[:, np.searchsorted(old.absent, invader)]
    shape = cycle.period * mesh.integral(rate.reshape(*mesh.times.shape, 1)).ravel()
    # The invader's unit of abundance is found by trying them all at its peak.
    trials = np.repeat(points[shape.argmax(), None], 280, axis=0)
    trials[:, column] = np.arange(-140, 140)
    rates = chart.rates(trials).value
    felt = ~(cycle.period * np.abs(rates - rates[0]).max(axis=1) < 1e-2)
    if felt[0] or not felt.any():
        return None
    for level in trials[felt.argmax(), column] - np.array([1, 4, 7]):
        points[:, column] = shape - shape.max() + level
        system = Collocation(chart, mesh, points[:, :-1])
        guess = system.pack(points[:, :-1], *cycle.node.x[-2:])
        normal = system.pack(mesh.weights * (np.arange(chart.size) == column), 0, 0)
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
