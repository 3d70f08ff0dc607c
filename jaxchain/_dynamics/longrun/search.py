"""Follow trajectories in ever longer stretches, until each can be judged or its steps are spent.

Stretches are measured in steps, not in time, so that no time scale has to be known. Rows never affect each
other, so a result does not depend on how a batch is split.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import finite_number, is_traced, positive_number, tolerance, whole_number
from ..._core.coordinates import ABSENT
from ..._core.errors import InputError
from ..._core.model import Model, require_model, warn_if_noisy
from ..._core.status import Status
from ..._engines.integrate import Integration
from ..._engines.run import Choice, check_engine
from ..._equilibria.rows import Rows
from .clock import find_clock, last_break
from .linearised import Frame
from .outcome import UNBOUNDED, UNDECIDED, Outcome, blank_verdict
from .rest import eigenvalues, judge_rest, linearise, linearise_view
from .returns import declining, judge_returns, provisional
from .stiff import follow
from .view import VANISHED, View, as_abundances, initial_coordinates, put, take, usual_sizes
from .watch import SLOTS, Stretch, Watch

RTOL = 1e-8
MAX_STEPS = 1_000_000
CHUNK_ROWS = 2048
_LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-7, 1e-11
_FIRST_STEPS = 256
_MOST_STRETCHES = 80
_LONGER = 100  # a stretch lasts at most this many times as long as all before it
_IMPLICIT_COST = 4  # what an implicit step counts for, in the budget
# Past this many of its fastest time scale, a stiff row's slow rates are lost in rounding.
_WIDEST_TIME_SCALES = 1e13


class _Runs(NamedTuple):
    """The rows that are still undecided."""

    owner: np.ndarray
    place: np.ndarray  # in the outcome
    stretch: Stretch
    locked: np.ndarray
    positive: np.ndarray
    largest: np.ndarray  # the largest magnitude so far
    stiff: np.ndarray
    deepening: np.ndarray  # for how many stretches in a row the lowest low has sunk far


@dataclasses.dataclass(frozen=True)
class Search:
    """The settings of a search for attractors."""

    model: Model
    t0: float
    period: float | None
    rtol: float
    max_steps: int
    engine: str

    @classmethod
    def checked(
        cls, analysis: str, model: Model, t0: Any, period: Any, rtol: Any, max_steps: Any, engine: str
    ) -> "Search":
        check_model(model, analysis)
        definition = model._definition
        if np.isfinite(definition.span[1]):
            raise InputError(
                f"{model.name!r} is forced by a series that ends at t = {definition.span[1]:g}, so it has no "
                "long run. Force it with a periodic function, or use simulate, or lyapunov with t1=."
            )
        if period is not None and definition.structure.autonomous:
            raise InputError(f"period is that of a forcing, but {model.name!r} has none. Leave it out.")
        if not _TIGHTEST_RTOL <= tolerance(rtol) <= _LOOSEST_RTOL:
            raise InputError(
                f"{analysis} needs an rtol from {_TIGHTEST_RTOL:g} to {_LOOSEST_RTOL:g} to tell a cycle from a "
                f"slow transient, not {rtol:g}."
            )
        period = None if period is None else positive_number("period", period)
        steps = whole_number("max_steps", max_steps)
        return cls(model, finite_number("t0", t0), period, float(rtol), steps, check_engine(engine))

    @property
    def settings(self) -> dict[str, Any]:
        return {"t0": self.t0, "period": self.period, "rtol": self.rtol, "max_steps": self.max_steps}

    def rows(self, values: Mapping[str, np.ndarray], count: int) -> Rows:
        return Rows(self.model, values, count, self.engine)

    def choice(self, values: Mapping[str, np.ndarray]) -> Choice:
        """The engine for rows with these names. The arrays are empty."""
        none, v = np.zeros(0), np.zeros((0, len(self.model.species)))
        return self._integration().choice(values, _first_stretch(none, v, none, v, v > 0, none))

    def __call__(self, rows: Rows, starts: np.ndarray | None = None) -> Outcome:
        """The outcome of each row; or of one row from each of several `starts`, in coordinates."""
        with np.errstate(all="ignore"):  # failed rows and unused records hold NaN
            runs, outcome = self._begin(rows, starts)
            earlier = None
            for number in range(_MOST_STRETCHES):
                if not len(runs.owner):
                    break
                runs, earlier = self._advance(rows, runs, earlier, outcome, number)
        return outcome

    def _integration(self) -> Integration:
        # A stretch counts its own steps, so the integrator's limit is put out of reach.
        watch = Watch(forced=not self.model._definition.structure.autonomous)
        return Integration(
            watch, self.model, rtol=self.rtol, max_steps=10**18, engine=self.engine, slots=SLOTS
        )

    def _begin(self, rows: Rows, starts: np.ndarray | None) -> tuple[_Runs, Outcome]:
        v = initial_coordinates(rows) if starts is None else starts
        count = len(v)
        owner = np.arange(count) if starts is None else np.zeros(count, int)
        period, locked = take(find_clock(rows, self.t0, self.period), owner)
        largest, t = np.abs(as_abundances(rows, v)), np.full(count, self.t0)
        size, positive = usual_sizes(rows, largest), rows.log | (~rows.signed & (v >= 0))
        local = linearise(rows, owner, t=t, v=v, positive=positive & rows.log, size=size)
        pace = np.abs(np.hstack([local.rates, np.diagonal(local.jacobian, axis1=1, axis2=2)])).max(axis=1)
        span = np.where(period > 0, 10 * period, np.where((pace > 0) & (pace < np.inf), _LONGER / pace, 1))
        stretch = _first_stretch(t, v, span, size, rows.log & (v < ABSENT / 2), period)
        zero, no = np.zeros(count), np.zeros(count, bool)
        runs = _Runs(owner, np.arange(count), stretch, locked, positive, largest, no, zero)
        counters = (zero.copy(), zero.copy(), zero.copy())
        status = np.zeros(count, np.int8)
        return runs, Outcome(
            blank_verdict(*v.shape), status, *counters, size.copy(), period.copy(), no.copy(), no.copy()
        )

    def _advance(
        self, rows: Rows, runs: _Runs, earlier: View | None, outcome: Outcome, number: int
    ) -> tuple[_Runs, View]:
        """Watch one more stretch, and write what it shows into `outcome`."""
        results = follow(self._integration(), take(dict(rows.values), runs.owner), runs.stretch, runs.stiff)
        runs, view = _viewed(rows, runs, results)
        earlier = view if earlier is None else earlier
        verdict = provisional(view, earlier)
        status = results["status"]
        unbounded = results["escaped"] | ((status == Status.BLOWN_UP) & results["grown"].any(axis=1))
        good = (status == Status.OK) & ~unbounded
        ready = good & (runs.stretch.t0 >= last_break(self.model, self.t0)) if self._forced else good
        if len(some := np.flatnonzero(ready & (view.returns >= 3))):
            put(
                verdict,
                some,
                judge_returns(*take((view, earlier, results["records"], runs.locked), some), self.rtol),
            )
        if len(some := np.flatnonzero(ready & (view.period == 0))):
            near, rest = judge_rest(rows, runs.owner[some], take(view, some), self.rtol)
            put(verdict, some[near][rest.kind != UNDECIDED], take(rest, rest.kind != UNDECIDED))
        put(verdict, ~good, blank_verdict(*view.v[~good].shape))
        verdict.kind[unbounded] = UNBOUNDED

        depth, before = (np.where(verdict.lost | ~view.log, 0, v.width).max(axis=1) for v in (view, earlier))
        runs = runs._replace(deepening=np.where(depth > 1.3 * before, runs.deepening + 1, 0))
        elapsed = outcome.elapsed[runs.place] + view.elapsed
        steps = outcome.steps[runs.place] + np.maximum(results["steps"], results["taken"]) * np.where(
            runs.stiff, _IMPLICIT_COST, 1
        )
        step_time = view.elapsed / np.maximum(results["taken"], 1)
        sinking = (verdict.kind == UNDECIDED) & (runs.deepening >= 4) & (depth > 100)
        status = np.where(unbounded, Status.OK, status)
        put(
            outcome,
            runs.place,
            Outcome(verdict, status, elapsed, steps, step_time, view.size, view.period, sinking, runs.stiff),
        )

        going = good & (verdict.kind == UNDECIDED) & (steps < 0.9 * self.max_steps)
        runs, view, now = take((runs, view, take(outcome, runs.place)), going)
        following, going = self._following(rows, runs, view, now, number)
        return take((following, view), going)

    @property
    def _forced(self) -> bool:
        return not self.model._definition.structure.autonomous

    def _following(
        self, rows: Rows, runs: _Runs, view: View, now: Outcome, number: int
    ) -> tuple[_Runs, np.ndarray]:
        """The runs with their next stretch, and which are worth it."""
        # Stiffness is worth the implicit solver's compilation only once explicit steps have had their chance.
        doubtful = runs.stiff | (
            (now.steps > self.max_steps / 16) & (runs.stretch.steps > 1e4 * (view.returns + 1))
        )
        fastest = np.zeros(len(doubtful))
        if doubtful.any():
            local = linearise_view(rows, runs.owner[doubtful], take(view, doubtful), view.v[doubtful])
            fastest[doubtful] = np.abs(eigenvalues(local.jacobian)).max(axis=1)
        stiff = runs.stiff | ((fastest * now.step_time > 1) & ~now.sinking)
        cost = np.where(stiff, _IMPLICIT_COST, 1)
        steps = np.where(stiff == runs.stiff, np.minimum(2 * runs.stretch.steps, now.steps / cost), 0)

        apart = declining(view)
        marker, level = _section(view, number)
        stretch = Stretch(
            t0=view.t if self._forced else np.zeros_like(view.t),
            v=view.v,
            span=_LONGER * now.elapsed,
            steps=np.minimum(np.maximum(steps, _FIRST_STEPS), (self.max_steps - now.steps) / cost),
            frame=Frame(view.size, apart),
            detail=np.where(stiff, 1, np.maximum(view.amplitude(apart | view.gone), 1e-11 / self.rtol)),
            period=view.period,
            marker=marker,
            level=level,
        )
        hopeless = (fastest * now.elapsed > _WIDEST_TIME_SCALES) & (view.fall >= view.rise).all(axis=1)
        return runs._replace(stretch=stretch, stiff=stiff), ~hopeless


def check_model(model: Model, analysis: str) -> None:
    if is_traced(require_model(model)):
        raise InputError(f"{analysis} cannot run inside jax.jit, jax.grad or jax.vmap. Use simulate there.")
    warn_if_noisy(model, analysis)


def _first_stretch(
    t: np.ndarray, v: np.ndarray, span: np.ndarray, size: np.ndarray, absent: np.ndarray, period: np.ndarray
) -> Stretch:
    one, never = np.ones(len(v)), np.full(len(v), np.inf)
    return Stretch(
        t, v, span, _FIRST_STEPS * one, Frame(size, absent), one, period, np.zeros(len(v), int), never
    )


def _viewed(rows: Rows, runs: _Runs, results: Mapping[str, np.ndarray]) -> tuple[_Runs, View]:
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
    return runs._replace(positive=positive, largest=largest), view


def _section(view: View, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The widest of the variables that go both up and down, and a level near its middle."""
    reach = view.highest - view.lowest
    swing = np.where(view.gone | ~(reach > 0), 0, np.minimum(view.rise, view.fall) / reach)
    swing = np.where(view.width > 1e-3 * view.amplitude(view.gone | (swing < 0.5))[:, None], swing, 0)
    marker = np.where(swing >= 0.9 * swing.max(axis=1, keepdims=True), view.width, -1).argmax(axis=1)
    # The level moves from stretch to stretch, in case a loop of the orbit only grazes it.
    share = 0.4 + 0.2 * (0.618034 * number % 1)
    return marker, (view.lowest + share * reach)[np.arange(len(marker)), marker]
