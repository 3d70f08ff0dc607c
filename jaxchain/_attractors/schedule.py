"""The trajectories that are still undecided: what is known of each, and how to watch it next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._core.coordinates import ABSENT
from .._core.status import Status
from .._engines.model_batch import Rows
from .._integrators.integrate import take
from .equilibrium_test import eigenvalues, linearise, linearise_view
from .forcing_period import Clock
from .outcome import Outcome
from .poincare import Stretch
from .recurrence import declining
from .variational import Frame
from .window import VANISHED, View, as_abundances, usual_sizes

_FIRST_STEPS = 256
_LONGER = 100  # a stretch lasts at most this many times as long as all before it
_IMPLICIT_COST = 4  # what an implicit step counts for, in the budget
# Past this many of its fastest time scale, a stiff row's slow rates are lost in rounding.
_WIDEST_TIME_SCALES = 1e13


class Runs(NamedTuple):
    """Arrays with an entry for each trajectory."""

    owner: np.ndarray  # its row of values
    place: np.ndarray  # in the outcome
    stretch: Stretch
    locked: np.ndarray
    stiff: np.ndarray
    positive: np.ndarray
    first: np.ndarray  # each variable's magnitude at the start
    largest: np.ndarray  # and its largest so far
    deepest: np.ndarray  # ln of the deepest trough from which a species came back
    deepenings: np.ndarray  # how often that was far outdone of late

    @property
    def step_cost(self) -> np.ndarray:
        return np.where(self.stiff, _IMPLICIT_COST, 1)

    @property
    def sinking(self) -> np.ndarray:
        return (self.deepenings >= 3) & (self.deepest > 200)


def first_stretch(
    t: np.ndarray, v: np.ndarray, span: np.ndarray, frame: Frame, period: np.ndarray
) -> Stretch:
    """It has no level to cross yet, since the range is not known."""
    one, marker = np.ones(len(v)), np.zeros(len(v), int)
    return Stretch(t, v, span, _FIRST_STEPS * one, frame, one, period, marker, np.inf * one)


def begin(rows: Rows, owner: np.ndarray, t: np.ndarray, v: np.ndarray, clock: Clock) -> Runs:
    magnitude = np.abs(as_abundances(rows, v))
    size, positive = usual_sizes(rows, magnitude), rows.log | (~rows.signed & (v >= 0))
    local = linearise(rows, owner, t=t, v=v, positive=positive & rows.log, size=size)
    pace = np.abs(np.hstack([local.rates, np.diagonal(local.jacobian, axis1=1, axis2=2)])).max(axis=1)
    span = np.where((pace > 0) & (pace < np.inf), _LONGER / pace, 1) + 1e-6 * np.abs(t)
    frame = Frame(size, rows.log & (v < ABSENT / 2))
    zero = np.zeros(len(v))
    return Runs(
        owner=owner,
        place=np.arange(len(v)),
        stretch=first_stretch(t, v, np.where(clock.period > 0, 10 * clock.period, span), frame, clock.period),
        locked=clock.locked,
        stiff=zero > 0,
        positive=positive,
        first=np.where(rows.log, magnitude, size),
        largest=magnitude,
        deepest=zero,
        deepenings=zero,
    )


def escaped(rows: Rows, runs: Runs, results: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which grew without bound in this stretch. Other singularities stop the solver with no growth."""
    at_start = np.abs(as_abundances(rows, runs.stretch.v))
    soaring = (at_start > 1e4 * runs.first) & (at_start > 0.99 * runs.largest)
    return results["escaped"] | (
        (results["status"] == Status.BLOWN_UP) & (results["grown"] | soaring).any(axis=1)
    )


def stuck(view: View, earlier_time: np.ndarray) -> np.ndarray:
    """Which rows spent a stretch on steps too short to move anything, since any longer one meets NaN."""
    motion = np.where(view.log, np.abs(view.gain) + np.where(view.absent, 0, view.width), view.width)
    return (view.elapsed < 1e-9 * earlier_time) & (motion < 1e-9).all(axis=1)


def observe(rows: Rows, runs: Runs, results: Mapping[str, np.ndarray]) -> tuple[Runs, View]:
    """Take in the results of a stretch."""
    lowest, highest = results["lowest"], results["highest"]
    magnitude = np.maximum(*(np.abs(as_abundances(rows, v)) for v in (lowest, highest)))
    largest = np.maximum(runs.largest, magnitude)
    positive = runs.positive & (rows.log | (lowest > -VANISHED))
    view = View(
        **{name: results[name] for name in View._fields if name in results},
        t=results["t_reached"],
        elapsed=results["t_reached"] - runs.stretch.t0,
        apart=runs.stretch.frame.apart,
        period=runs.stretch.period,
        log=np.broadcast_to(rows.log, positive.shape),
        positive=positive,
        # A variable that settles at 0 keeps some of the size that it had.
        size=usual_sizes(rows, np.maximum(magnitude, 1e-3 * largest)),
    )
    trough = np.where(view.log & (view.rise > 20), np.log(largest) - lowest, 0).max(axis=1)
    deepenings = np.where(
        trough > 1.3 * runs.deepest, runs.deepenings + 1, np.maximum(runs.deepenings - 0.4, 0)
    )
    deepest = np.maximum(runs.deepest, trough)
    return runs._replace(positive=positive, largest=largest, deepest=deepest, deepenings=deepenings), view


def plan(
    rows: Rows, runs: Runs, view: View, so_far: Outcome, number: int, rtol: float, max_steps: int
) -> tuple[Runs, np.ndarray]:
    """The runs with the stretch that follows stretch `number`, and which of them are worth it."""
    # The implicit method has to be compiled, so explicit steps get their chance first.
    crawling = (so_far.steps > max_steps / 16) & (runs.stretch.steps > 1e4 * (view.returns + 1))
    fastest = np.zeros(len(crawling))
    if (asked := crawling | runs.stiff).any():
        local = linearise_view(rows, runs.owner[asked], take(view, asked), view.v[asked])
        fastest[asked] = np.abs(eigenvalues(local.jacobian)).max(axis=1)
    switches = ~runs.stiff & (fastest * so_far.step_time > 1) & ~runs.sinking
    runs = runs._replace(stiff=runs.stiff | switches)
    steps = np.where(switches, 0, np.minimum(2 * runs.stretch.steps, so_far.steps / runs.step_cost))

    apart = declining(view)
    marker, level = _section(view, number)
    stretch = Stretch(
        t0=restart_time(rows, view.t),
        v=view.v,
        span=_LONGER * so_far.elapsed,
        steps=np.minimum(np.maximum(steps, _FIRST_STEPS), (max_steps - so_far.steps) / runs.step_cost),
        frame=Frame(view.size, apart),
        detail=np.where(runs.stiff, 1, np.maximum(view.amplitude(apart | view.gone), 1e-11 / rtol)),
        period=view.period,
        marker=marker,
        level=level,
    )
    growing = (view.position(view.v) > view.position(view.lowest) + 0.5).any(axis=1)
    return runs._replace(stretch=stretch), growing | ~(fastest * so_far.elapsed > _WIDEST_TIME_SCALES)


def restart_time(rows: Rows, t: np.ndarray) -> np.ndarray:
    """Where time does not matter it starts anew, so that short steps are not lost in a large t."""
    return np.zeros_like(t) if rows.model._definition.structure.autonomous else t


def _section(view: View, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The widest of the variables that go both up and down, and a level near its middle."""
    reach = view.highest - view.lowest
    swing = np.where(view.gone | ~(reach > 0), 0, np.minimum(view.rise, view.fall) / reach)
    swing = np.where(view.width > 1e-3 * view.amplitude(view.gone | (swing < 0.5))[:, None], swing, 0)
    marker = np.where(swing >= 0.9 * swing.max(axis=1, keepdims=True), view.width, -1).argmax(axis=1)
    # The level moves from stretch to stretch, in case a loop of the orbit only grazes it.
    share = 0.4 + 0.2 * (0.618034 * number % 1)
    return marker, (view.lowest + share * reach)[np.arange(len(marker)), marker]
