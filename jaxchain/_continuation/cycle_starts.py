"""The first cycle of a branch: born at a Hopf point, doubled, or invaded by an absent species."""

import numpy as np

from .chart import SPAN, Atlas, Chart
from .collocation import Collocation
from .cycle import Cycle
from .mesh import Mesh
from .normal_form import hopf_form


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
    before = cycle.system.points(cycle.node.x)
    points = chart.encode(old.decode(before)[0])
    # Copied, because an abundance may be too small to come back from its exponential.
    points[:, np.setdiff1d(np.flatnonzero(chart.log), column)] = before[:, np.flatnonzero(old.log)]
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
