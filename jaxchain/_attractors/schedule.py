"""The trajectories that are still undecided: what is known of each, and how to watch it next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._core.coordinates import as_abundances, is_absent
from .._core.status import Status
from .._engines.model_batch import ModelBatch
from .._equilibria.eigenvalues import eigenvalues
from .._integrators.integrate import take
from .equilibrium_test import linearise, linearise_summary
from .forcing_period import ForcingPeriod
from .outcome import Outcome
from .poincare import Window
from .recurrence import declining
from .variational import Frame
from .window import VANISHED, Summary, usual_sizes

_FIRST_STEPS = 256
_LONGER = 100  # a window lasts at most this many times as long as all before it
_IMPLICIT_COST = 4  # what an implicit step counts for, in the budget
# Past this many of its fastest time scale, a stiff row's slow rates are lost in rounding.
_WIDEST_TIME_SCALES = 1e13


class Undecided(NamedTuple):
    """Arrays with an entry for each trajectory."""

    owner: np.ndarray  # its row of values
    place: np.ndarray  # in the outcome
    window: Window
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


def first_window(t: np.ndarray, v: np.ndarray, span: np.ndarray, frame: Frame, period: np.ndarray) -> Window:
    """It has no level to cross yet, since the range is not known."""
    one, marker = np.ones(len(v)), np.zeros(len(v), int)
    return Window(t, v, span, _FIRST_STEPS * one, frame, one, period, marker, np.inf * one)


def begin(
    rows: ModelBatch, owner: np.ndarray, t: np.ndarray, v: np.ndarray, clock: ForcingPeriod
) -> Undecided:
    magnitude = np.abs(as_abundances(rows.model, v))
    size, positive = usual_sizes(rows, magnitude), rows.log | (~rows.signed & (v >= 0))
    local = linearise(rows, owner, t=t, v=v, positive=positive & rows.log, size=size)
    rate_scale = np.abs(np.hstack([local.rates, np.diagonal(local.jacobian, axis1=1, axis2=2)])).max(axis=1)
    span = np.where((rate_scale > 0) & (rate_scale < np.inf), _LONGER / rate_scale, 1) + 1e-6 * np.abs(t)
    frame = Frame(size, rows.log & is_absent(v))
    zero = np.zeros(len(v))
    return Undecided(
        owner=owner,
        place=np.arange(len(v)),
        window=first_window(t, v, np.where(clock.period > 0, 10 * clock.period, span), frame, clock.period),
        locked=clock.locked,
        stiff=zero > 0,
        positive=positive,
        first=np.where(rows.log, magnitude, size),
        largest=magnitude,
        deepest=zero,
        deepenings=zero,
    )


def escaped(rows: ModelBatch, runs: Undecided, results: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which grew without bound in this window. Other singularities stop the solver with no growth."""
    at_start = np.abs(as_abundances(rows.model, runs.window.v))
    soaring = (at_start > 1e4 * runs.first) & (at_start > 0.99 * runs.largest)
    return results["escaped"] | (
        (results["status"] == Status.BLOWN_UP) & (results["grown"] | soaring).any(axis=1)
    )


def stuck(summary: Summary, earlier_time: np.ndarray) -> np.ndarray:
    """Which rows spent a window on steps too short to move anything, since any longer one meets NaN."""
    motion = np.where(
        summary.log, np.abs(summary.gain) + np.where(summary.absent, 0, summary.width), summary.width
    )
    return (summary.elapsed < 1e-9 * earlier_time) & (motion < 1e-9).all(axis=1)


def observe(
    rows: ModelBatch, runs: Undecided, results: Mapping[str, np.ndarray]
) -> tuple[Undecided, Summary]:
    """Take in the results of a window."""
    lowest, highest = results["lowest"], results["highest"]
    magnitude = np.maximum(*(np.abs(as_abundances(rows.model, v)) for v in (lowest, highest)))
    largest = np.maximum(runs.largest, magnitude)
    positive = runs.positive & (rows.log | (lowest > -VANISHED))
    summary = Summary(
        **{name: results[name] for name in Summary._fields if name in results},
        t=results["t_reached"],
        elapsed=results["t_reached"] - runs.window.t0,
        apart=runs.window.frame.apart,
        period=runs.window.period,
        log=np.broadcast_to(rows.log, positive.shape),
        positive=positive,
        # A variable that settles at 0 keeps some of the size that it had.
        size=usual_sizes(rows, np.maximum(magnitude, 1e-3 * largest)),
    )
    trough = np.where(summary.log & (summary.rise > 20), np.log(largest) - lowest, 0).max(axis=1)
    deepenings = np.where(
        trough > 1.3 * runs.deepest, runs.deepenings + 1, np.maximum(runs.deepenings - 0.4, 0)
    )
    deepest = np.maximum(runs.deepest, trough)
    return runs._replace(positive=positive, largest=largest, deepest=deepest, deepenings=deepenings), summary


def plan(
    rows: ModelBatch,
    runs: Undecided,
    summary: Summary,
    so_far: Outcome,
    number: int,
    rtol: float,
    max_steps: int,
) -> tuple[Undecided, np.ndarray]:
    """The runs with the window that follows window `number`, and which of them are worth it."""
    # The implicit method has to be compiled, so explicit steps get their chance first.
    crawling = (so_far.steps > max_steps / 16) & (runs.window.steps > 1e4 * (summary.returns + 1))
    fastest = np.zeros(len(crawling))
    if (asked := crawling | runs.stiff).any():
        local = linearise_summary(rows, runs.owner[asked], take(summary, asked), summary.v[asked])
        fastest[asked] = np.abs(eigenvalues(local.jacobian)).max(axis=1)
    switches = ~runs.stiff & (fastest * so_far.step_time > 1) & ~runs.sinking
    runs = runs._replace(stiff=runs.stiff | switches)
    steps = np.where(switches, 0, np.minimum(2 * runs.window.steps, so_far.steps / runs.step_cost))

    apart = declining(summary)
    marker, level = _section(summary, number)
    window = Window(
        t0=restart_time(rows, summary.t),
        v=summary.v,
        span=_LONGER * so_far.elapsed,
        steps=np.minimum(np.maximum(steps, _FIRST_STEPS), (max_steps - so_far.steps) / runs.step_cost),
        frame=Frame(summary.size, apart),
        detail=np.where(runs.stiff, 1, np.maximum(summary.amplitude(apart | summary.gone), 1e-11 / rtol)),
        period=summary.period,
        marker=marker,
        level=level,
    )
    growing = (summary.position(summary.v) > summary.position(summary.lowest) + 0.5).any(axis=1)
    return runs._replace(window=window), growing | ~(fastest * so_far.elapsed > _WIDEST_TIME_SCALES)


def restart_time(rows: ModelBatch, t: np.ndarray) -> np.ndarray:
    """Where time does not matter it starts anew, so that short steps are not lost in a large t."""
    return np.zeros_like(t) if rows.model._definition.structure.autonomous else t


def _section(summary: Summary, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The widest of the variables that go both up and down, and a level near its middle."""
    reach = summary.highest - summary.lowest
    swing = np.where(summary.gone | ~(reach > 0), 0, np.minimum(summary.rise, summary.fall) / reach)
    swing = np.where(
        summary.width > 1e-3 * summary.amplitude(summary.gone | (swing < 0.5))[:, None], swing, 0
    )
    marker = np.where(swing >= 0.9 * swing.max(axis=1, keepdims=True), summary.width, -1).argmax(axis=1)
    # The level moves from window to window, in case a loop of the orbit only grazes it.
    share = 0.4 + 0.2 * (0.618034 * number % 1)
    return marker, (summary.lowest + share * reach)[np.arange(len(marker)), marker]
