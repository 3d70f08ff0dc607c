"""The row program behind `simulate`, `sweep` and `extinction_risk` for a model with noise.

Each step's length is chosen from the state before its noise is drawn, so no path is ever rejected, which
would bias the ensemble. A time to record that falls inside a step is filled in from a Brownian bridge, so
asking for it does not change the path.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import is_traced, positive_number, whole_number
from .._core.coordinates import ABSENT, from_coordinates, log_mask, to_coordinates
from .._core.errors import InputError
from .._core.model import Model, assign, initial_state
from .._core.noise import strength_names
from .._core.status import Status
from .._engines import breaks
from .._engines.adaptive import Shared, choose, overflowed, too_slow
from .._engines.diffusion import Diffusion
from .._engines.program import Program, Record
from .._engines.randomness import fold, path_key
from .path import Plan

# A step is at most this share of the fastest time scale: by default, and where the user has chosen `dt`.
_FINE, _STABLE = 0.05, 1.0
_FEWEST_STEPS, _FEWEST_STEPS_A_SEASON = 128, 32


class Chance(NamedTuple):
    """The shared data of a noisy run. A row's own data is `(row number, replicate)`."""

    plan: Plan
    seed: Any
    dt: Any  # the longest step
    resolution: Any
    threshold: Any = None  # in coordinates: keep the first time that each variable falls below it


def chance_of(plan: Plan, seed: Any, dt: float | None, threshold: Any = None) -> Chance:
    if dt is None:
        return Chance(plan, seed, (plan.t1 - plan.t0) / _FEWEST_STEPS, _FINE, threshold)
    return Chance(plan, seed, positive_number("dt", dt), _STABLE, threshold)


def checked_seed(seed: Any) -> Any:
    if is_traced(seed):
        return seed
    number = whole_number(
        "seed", seed.item() if hasattr(seed, "item") and np.size(seed) == 1 else seed, least=0
    )
    if number >= 2**63:
        raise InputError(f"seed must be below 2^63, not {number}.")
    return number


def is_quiet(model: Model, values: Mapping[str, Any]) -> Any:
    """For each row, whether all its noise has strength 0. The deterministic solver then serves it."""
    assert model._definition.noise is not None
    strengths = [values.get(name, model.params[name]) for name in strength_names(model._definition.noise)]
    return sum(np.abs(strength) for strength in strengths) == 0


class State(NamedTuple):
    t: jax.Array
    v: jax.Array
    step_end: jax.Array  # later than t while a step that is already drawn is being filled in
    v_end: jax.Array
    steps: jax.Array
    last_break: jax.Array
    break_numbers: tuple[jax.Array, ...]
    saved: jax.Array
    due: jax.Array
    kept: dict[str, jax.Array]
    finished: jax.Array


@dataclasses.dataclass(frozen=True)
class NoisyPath(Program):
    """It keeps what `Path` does, and "passage": when each variable first fell below its threshold."""

    keep: frozenset[str]
    windowed: bool = False  # whether a transient is left out
    raw: bool = False  # record the coordinates, not the abundances

    def start(self, row: Any, shared: Shared) -> State:
        model, plan = assign(shared.model, row[0]), shared.data.plan
        t, v = jnp.asarray(plan.t0, float), to_coordinates(model, initial_state(model))
        if plan.floor is not None:
            v = jnp.where(v < plan.floor, ABSENT, v)
        first = {"minimum": v, "maximum": v, "average": jnp.zeros_like(v)}
        if "passage" in self.keep:
            first["passage"] = jnp.where(v <= shared.data.threshold, t, jnp.inf)
        kept = {name: value for name, value in first.items() if name in self.keep}
        numbers = tuple(schedule.first_after(t) for schedule in breaks.schedules(model, shared.jumps))
        zero, no = jnp.zeros((), int), jnp.asarray(False)
        return State(t, v, t, v, zero, t, numbers, zero, no, kept, no)

    def step(self, state: State, row: Any, shared: Shared) -> tuple[State, jax.Array]:
        model, plan = assign(shared.model, row[0]), shared.data.plan
        diffusion, series = Diffusion(model), breaks.schedules(model, shared.jumps)
        key = fold(path_key(shared.data.seed, *row[1]), state.steps)
        inside = breaks.keep_inside(series, state.break_numbers, state.last_break, plan.t1)
        limit = jnp.minimum(plan.t1, breaks.next_break(series, state.break_numbers)) if series else plan.t1
        drawn = self._draw(state, diffusion, shared.data, limit, inside, key)

        stop = self._next_stop(state, plan)
        if stop is None:
            new = drawn._replace(t=drawn.step_end, v=drawn.v_end)
            piece = fold(key, 0xFFFF)
        else:
            new = choose(state.step_end > state.t, state, drawn)
            early = stop < new.step_end - 1024 * breaks.margin(new.step_end)
            t = jnp.where(early, jnp.maximum(stop, state.t), new.step_end)
            piece = fold(
                fold(path_key(shared.data.seed, *row[1]), new.steps - 1), jnp.where(early, _bits(t), 0xFFFF)
            )
            span = new.step_end - state.t
            between = diffusion.bridge(state.v, new.v_end, span, (t - state.t) / span, fold(piece, 0xFFFF))
            new = new._replace(t=t, v=jnp.where(early, between, new.v_end))

        lowest, highest = diffusion.extremes(state.v, new.v, new.t - state.t, piece)
        new = self._after_events(new, lowest, model, plan, series)
        new = new._replace(kept=self._reduce(state, new, lowest, highest, model, shared.data))
        finished = new.t >= plan.t1
        if plan.ts is not None:
            ts = jnp.asarray(plan.ts)
            due = ts[state.saved] <= new.t + 1024 * breaks.margin(new.t)
            new = new._replace(saved=state.saved + due, due=due)
            finished &= ts[new.saved] > plan.t1
        failed = too_slow(new.steps, new.t, plan.t0, plan.t1, shared) | overflowed(model, new.v)
        return new._replace(finished=finished), finished | failed | jnp.isnan(new.v).any()

    def _draw(
        self,
        state: State,
        diffusion: Diffusion,
        chance: Chance,
        limit: Any,
        inside: Callable[..., Any],
        key: Any,
    ) -> State:
        model = diffusion.model
        longest = chance.resolution / diffusion.pace(inside(state.t), state.v)
        for name in model._definition.period_params:
            longest = jnp.minimum(longest, model.params[name] / _FEWEST_STEPS_A_SEASON)
        # Only dt over a power of two, so that a small change of a parameter leaves the steps as they are.
        share = jnp.where(longest < chance.dt, jax.lax.stop_gradient(longest) / chance.dt, 1.0)
        h = chance.dt * jax.lax.bitcast_convert_type(_bits(share) & np.uint64(0x7FF << 52), jnp.float64)
        end = jnp.where(state.t + 1.001 * h >= limit, limit, state.t + h)
        v_end = diffusion.step(state.t, end - state.t, state.v, key, inside)
        return state._replace(
            step_end=end, v_end=jnp.where(end > state.t, v_end, state.v), steps=state.steps + 1
        )

    def _next_stop(self, state: State, plan: Plan) -> Any:
        stops = [] if plan.ts is None else [jnp.asarray(plan.ts)[state.saved]]
        stops += [jnp.where(state.t < plan.window, plan.window, jnp.inf)] if self.windowed else []
        return jnp.stack(stops).min() if stops else None

    def _after_events(
        self, state: State, lowest: jax.Array, model: Model, plan: Plan, series: list[breaks.Schedule]
    ) -> State:
        """Apply extinctions and pulses."""
        v, step_end = state.v, state.step_end
        if plan.floor is not None:
            dying = (lowest < plan.floor) & log_mask(model) & (v > ABSENT / 2)
            v, step_end = jnp.where(dying, ABSENT, v), jnp.where(dying.any(), state.t, step_end)
        v, numbers, broke = breaks.cross(
            series, state.break_numbers, state.t, v, lambda kick, v: kick(model, v)
        )
        last_break = jnp.where(broke, state.t, state.last_break)
        return state._replace(v=v, step_end=step_end, break_numbers=numbers, last_break=last_break)

    def _reduce(
        self, old: State, new: State, lowest: jax.Array, highest: jax.Array, model: Model, chance: Chance
    ) -> dict[str, jax.Array]:
        kept, counting = dict(old.kept), old.t >= chance.plan.window - 1024 * breaks.margin(old.t)
        lowest = jnp.minimum(lowest, new.v)
        if "minimum" in kept:
            kept["minimum"] = jnp.where(counting, jnp.minimum(kept["minimum"], lowest), new.v)
        if "maximum" in kept:
            kept["maximum"] = jnp.where(
                counting, jnp.maximum(kept["maximum"], jnp.maximum(highest, new.v)), new.v
            )
        if "average" in kept:
            before_pulse = jnp.where(new.t < new.step_end, new.v, new.v_end)
            mean = (from_coordinates(model, old.v) + from_coordinates(model, before_pulse)) / 2
            kept["average"] += jnp.where(counting, (new.t - old.t) * mean, 0)
        if "passage" in kept:
            passed = jnp.where(lowest <= chance.threshold, (old.t + new.t) / 2, jnp.inf)
            kept["passage"] = jnp.minimum(kept["passage"], passed)
        return kept

    def record(self, state: State, row: Any, shared: Shared) -> Record | None:
        if "trajectory" not in self.keep:
            return None
        return Record(
            state.due, state.saved - 1, state.v if self.raw else from_coordinates(shared.model, state.v)
        )

    def finish(self, state: State, row: Any, shared: Shared) -> dict[str, Any]:
        model, plan = shared.model, shared.data.plan
        status = jnp.where(state.finished, Status.OK.value, Status.MAX_STEPS.value)
        status = jnp.where(jnp.isnan(state.v).any(), Status.NOT_FINITE.value, status)
        racing = jnp.any(state.v - self.start(row, shared).v > 12) & ~state.finished
        status = jnp.where(overflowed(model, state.v) | racing, Status.BLOWN_UP.value, status).astype(
            jnp.int8
        )
        results = {"final": state.v, **state.kept}
        for name in results.keys() & {"final", "minimum", "maximum"}:
            results[name] = from_coordinates(model, results[name])
        if "average" in results:
            results["average"] /= plan.t1 - plan.window
        results = {name: jnp.where(status == 0, value, jnp.nan) for name, value in results.items()}
        return {**results, "status": status, "steps": state.steps.astype(float), "t_reached": state.t}


def _bits(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint64)
