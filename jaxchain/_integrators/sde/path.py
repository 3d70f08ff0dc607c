"""The row program behind `simulate`, `sweep` and `extinction_risk` for a model with noise.

Each step's length is chosen from the state before its noise is drawn, so no path is ever rejected, which
would bias the ensemble. A time to record that falls inside a step is filled in from a Brownian bridge, so
asking for it does not change the path.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.checks import is_traced, positive_number, whole_number
from ..._core.coordinates import from_coordinates
from ..._core.errors import InputError
from ..._core.model import Model, initial_state
from ..._core.noise import strength_names
from ..._core.status import Status
from ..._core.values import assign
from ..._engines.program import Program, Record, choose
from .. import discontinuities, extinction, moments, output_extremes, reductions
from ..adaptive import Shared, overflowed, too_slow
from ..path import Plan
from .bridge import Bridge
from .diffusion import Diffusion, InvadableDiffusion
from .randomness import fold, path_key, stream

# A step is at most this share of the fastest time scale: by default, and where the user has chosen `dt`.
_FINE, _STABLE = 0.05, 1.0
_FEWEST_STEPS = 128


class SdeSettings(NamedTuple):
    """The shared data of a noisy run. A row's own data is `(row number, replicate)`."""

    plan: Plan
    seed: Any
    dt: Any  # the longest step
    resolution: Any
    threshold: Any = (
        None  # in coordinates: keep the first time that each variable falls to it; -inf for never
    )


def sde_settings(plan: Plan, seed: Any, dt: float | None, threshold: Any = None) -> SdeSettings:
    if dt is None:
        return SdeSettings(plan, seed, (plan.t1 - plan.t0) / _FEWEST_STEPS, _FINE, threshold)
    return SdeSettings(plan, seed, positive_number("dt", dt), _STABLE, threshold)


def checked_seed(seed: Any) -> Any:
    if isinstance(seed, jax.Array | np.ndarray):
        if seed.shape or not jnp.issubdtype(seed.dtype, jnp.integer):
            raise InputError("seed must be one whole number, such as 0, and not a JAX key or a float array.")
        if is_traced(seed):
            return seed
        seed = seed.item()
    number = whole_number("seed", seed, least=0)
    if number >= 2**63:
        raise InputError(f"seed must be below 2^63, not {number}.")
    return number


def is_quiet(model: Model, values: Mapping[str, Any]) -> Any:
    """For each row, whether all its noise has strength 0. The deterministic solver then serves it."""
    assert model._definition.noise is not None
    strengths = [values.get(name, model._params[name]) for name in strength_names(model._definition.noise)]
    return sum(np.abs(strength) for strength in strengths) == 0


class Passage(NamedTuple):
    """For each variable, the piece of path in which it first fell to its threshold."""

    t: jax.Array  # infinite until then
    length: jax.Array
    start: jax.Array
    end: jax.Array


class SdeState(NamedTuple):
    t: jax.Array
    v: jax.Array
    step_end: jax.Array  # later than t while a step that is already drawn is being filled in
    v_end: jax.Array
    steps: jax.Array
    last_break: jax.Array
    break_numbers: tuple[jax.Array, ...]
    saved: jax.Array
    due: jax.Array
    kept: dict[str, Any]
    finished: jax.Array
    stalled: jax.Array  # the steps have become too short to move t


@dataclasses.dataclass(frozen=True)
class NoisyPath(Program):
    """It keeps what `Path` does, or else "passage": when each variable first fell to its threshold."""

    keep: frozenset[str]
    windowed: bool = False  # whether a transient is left out
    raw: bool = False  # for `simulate`: record the coordinates, report progress, and be ready for derivatives

    def _diffusion(self, row: Any, shared: Shared) -> Diffusion:
        return (InvadableDiffusion if self.raw else Diffusion)(assign(shared.model, row[0]))

    def start(self, row: Any, shared: Shared) -> SdeState:
        diffusion, plan = self._diffusion(row, shared), shared.data.plan
        t, v = jnp.asarray(plan.t0, float), diffusion.coordinates(initial_state(diffusion.model))
        v = extinction.without_the_rare(diffusion.model, v, plan.floor)
        kept: dict[str, Any] = {**reductions.first_extremes(self.keep, diffusion.model, t, v)}
        if not self.keep.isdisjoint(moments.MOMENTS):
            kept["integrals"] = moments.first_moments(self.keep, diffusion.model, t, v)
        if "passage" in self.keep:
            kept["passage"] = _sudden_passage(t, v, shared.data.threshold)
        numbers = tuple(
            series.first_after(t) for series in discontinuities.schedules(diffusion.model, shared.jumps)
        )
        zero, no = jnp.zeros((), int), jnp.asarray(False)
        return SdeState(t, v, t, v, zero, t, numbers, zero, no, kept, no, no)

    def step(self, state: SdeState, row: Any, shared: Shared) -> tuple[SdeState, jax.Array]:
        diffusion, settings, plan = self._diffusion(row, shared), shared.data, shared.data.plan
        series, path = (
            discontinuities.schedules(diffusion.model, shared.jumps),
            path_key(settings.seed, *row[1]),
        )
        drawn = _draw(state, diffusion, settings, series, fold(path, state.steps))
        reached, key = self._advance(state, drawn, diffusion, plan, path)
        lowest, highest = Bridge(diffusion, state.v, reached.v, reached.t - state.t).extremes(key)
        new = _after_events(reached, lowest, diffusion, plan, series)
        kept = _reduce(state, reached.v, new, lowest, highest, diffusion.model, settings)

        finished = new.t >= plan.t1
        if plan.ts is not None:
            ts = jnp.asarray(plan.ts)
            due = ts[state.saved] <= new.t + _slack(new.t)
            new = new._replace(saved=state.saved + due, due=due)
            finished &= ts[new.saved] > plan.t1
        if "passage" in kept:  # what follows the last passage is of no interest
            finished |= jnp.all((kept["passage"].t < jnp.inf) | (settings.threshold == -jnp.inf))
        failed = too_slow(new.steps, new.t, plan.t0, plan.t1, shared) | new.stalled
        failed |= overflowed(diffusion.model, new.v) | jnp.isnan(new.v).any()
        return new._replace(kept=kept, finished=finished), finished | failed

    def _advance(
        self, state: SdeState, drawn: SdeState, diffusion: Diffusion, plan: Plan, path: jax.Array
    ) -> tuple[SdeState, jax.Array]:
        """Move to the end of the step, or to the next time of interest inside it. The key is that piece's."""
        stops = [] if plan.ts is None else [jnp.asarray(plan.ts)[state.saved]]
        stops += [jnp.where(state.t < plan.window, plan.window, jnp.inf)] if self.windowed else []
        if not stops:
            return drawn._replace(t=drawn.step_end, v=drawn.v_end), fold(path, state.steps)
        new, stop = choose(state.step_end > state.t, state, drawn), jnp.stack(stops).min()
        early, key = stop < new.step_end - _slack(new.step_end), fold(path, new.steps - 1)
        t, span = jnp.where(early, jnp.maximum(stop, state.t), new.step_end), new.step_end - state.t
        key = jnp.where(early, fold(stream(key, "piece"), _bits(t)), key)
        between = Bridge(diffusion, state.v, new.v_end, span).at((t - state.t) / span, key)
        return new._replace(t=t, v=jnp.where(early, between, new.v_end)), key

    def record(self, state: SdeState, row: Any, shared: Shared) -> Record | None:
        if "trajectory" not in self.keep:
            return None
        model = assign(shared.model, row[0])
        values = state.v if self.raw else moments.quantities(model, state.t, from_coordinates(model, state.v))
        return Record(state.due, state.saved - 1, values)

    def finish(self, state: SdeState, row: Any, shared: Shared) -> dict[str, Any]:
        diffusion, settings = self._diffusion(row, shared), shared.data
        duration = settings.plan.t1 - settings.plan.window
        final = reductions.and_outputs(diffusion.model, state.t, state.v)
        results = reductions.reduced(diffusion.model, {"final": final, **state.kept})
        if "integrals" in state.kept:
            integrals, tally = state.kept["integrals"]
            results |= moments.moments(integrals, tally, duration)
        if "passage" in state.kept:
            t, length, start, end = state.kept["passage"]
            bridge, key = Bridge(diffusion, start, end, length), path_key(settings.seed, *row[1])
            results["passage"] = t + jnp.where(
                length > 0, length * bridge.passage(settings.threshold, key), 0
            )
        status = _status(state, diffusion)
        results = {name: jnp.where(status == 0, value, jnp.nan) for name, value in results.items()}
        progress = {"steps": state.steps.astype(float), "t_reached": state.t} if self.raw else {}
        return {**results, "status": status, **progress}


def _draw(
    state: SdeState,
    diffusion: Diffusion,
    settings: SdeSettings,
    series: list[discontinuities.Schedule],
    key: jax.Array,
) -> SdeState:
    """Choose the next step, and draw its end."""
    t1 = settings.plan.t1
    inside = discontinuities.keep_inside(series, state.break_numbers, state.last_break, t1)
    limit = jnp.minimum(t1, discontinuities.next_break(series, state.break_numbers)) if series else t1
    h = diffusion.step_length(state.t, state.v, settings.dt, settings.resolution, inside)
    end = jnp.where(state.t + 1.001 * h >= limit, limit, state.t + h)
    v_end = jnp.where(end > state.t, diffusion.step(state.t, end - state.t, state.v, key, inside), state.v)
    v_end = extinction.unless_drained(diffusion.model, state.v, v_end, settings.plan.floor)
    stalled = (end <= state.t) & (end < limit)
    return state._replace(step_end=end, v_end=v_end, steps=state.steps + 1, stalled=stalled)


def _after_events(
    state: SdeState,
    lowest: jax.Array,
    diffusion: Diffusion,
    plan: Plan,
    series: list[discontinuities.Schedule],
) -> SdeState:
    """Apply extinctions and pulses."""
    v, step_end = state.v, state.step_end
    if plan.floor is not None:
        lowest = extinction.lowest_with_noise(diffusion.model, v, lowest, plan.floor)
        dying = extinction.dying(diffusion.model, v, lowest, plan.floor)
        v, step_end = extinction.without(diffusion.model, dying, v), jnp.where(dying.any(), state.t, step_end)
    v, numbers, broke = discontinuities.cross(series, state.break_numbers, state.t, v, diffusion.pulsed)
    if plan.floor is not None:  # a pulse, too, can leave a species below its floor
        v = jnp.where(broke, extinction.without_the_rare(diffusion.model, v, plan.floor), v)
    last_break = jnp.where(broke, state.t, state.last_break)
    return state._replace(v=v, step_end=step_end, break_numbers=numbers, last_break=last_break)


def _reduce(
    old: SdeState,
    reached: jax.Array,
    new: SdeState,
    lowest: jax.Array,
    highest: jax.Array,
    model: Model,
    settings: SdeSettings,
) -> dict[str, Any]:
    """Update what is kept, for a piece that ended at `reached` before the events that gave `new`."""
    counting = old.t >= settings.plan.window - _slack(old.t)
    # Just inside the piece, since an output may jump at either end of it.
    inset = jnp.minimum(discontinuities.margin(new.t) + discontinuities.margin(old.t), (new.t - old.t) / 2)
    ts, ends = (old.t + inset, new.t - inset), (old.v, reached)
    low, high, now = lowest, highest, new.v
    if model.outputs and not old.kept.keys().isdisjoint(reductions.EXTREMES):
        outputs = output_extremes.within_bridge(model, ts, ends, output_extremes.Extremes(lowest, highest))
        low, high = jnp.concatenate([lowest, outputs.lowest]), jnp.concatenate([highest, outputs.highest])
        now = reductions.and_outputs(model, new.t, new.v)
    kept = reductions.with_piece(old.kept, counting, now, lambda: low, lambda: high)
    if "integrals" in kept:
        (integrals, tally), us = kept["integrals"], [from_coordinates(model, v) for v in ends]
        first, last = (moments.integrands(model, t, u, tally.centre) for t, u in zip(ts, us, strict=True))
        integrals += jnp.where(counting, (new.t - old.t) * ((first + last) / 2), 0)
        kept["integrals"] = moments.after_piece(
            integrals, tally, model, new.t, us[1], counting, settings.plan.window
        )
    if "passage" in kept:
        gradual, sudden = (
            Passage(old.t, new.t - old.t, old.v, reached),
            _sudden_passage(new.t, new.v, settings.threshold),
        )
        found = choose(lowest <= settings.threshold, gradual, sudden)
        kept["passage"] = choose(kept["passage"].t < jnp.inf, kept["passage"], found)
    return kept


def _sudden_passage(t: jax.Array, v: jax.Array, threshold: jax.Array) -> Passage:
    return Passage(jnp.where(v <= threshold, t, jnp.inf), jnp.zeros_like(v), v, v)


def _status(state: SdeState, diffusion: Diffusion) -> jax.Array:
    causes = {  # each overrules those before it
        Status.MAX_STEPS: ~state.finished,
        Status.NOT_FINITE: jnp.isnan(state.v).any(),
        Status.BLOWN_UP: state.stalled | overflowed(diffusion.model, state.v),
        Status.INVALID_INPUT: jnp.isnan(diffusion.mixing).any(),
    }
    status = jnp.asarray(Status.OK.value)
    for cause, found in causes.items():
        status = jnp.where(found, cause.value, status)
    return status.astype(jnp.int8)


def _slack(t: jax.Array) -> jax.Array:
    """A time of interest this close to the end of a step counts as that end, which rounding has moved."""
    return 64 * discontinuities.margin(t)


def _bits(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint64)
