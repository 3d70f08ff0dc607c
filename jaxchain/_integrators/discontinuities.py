"""The times at which a model jumps or is pulsed, which no step may cross."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import from_coordinates, is_present, log_mask, to_coordinates
from .._core.model import Model
from .._core.pulses import Pulse


def padded_times(times: Any) -> np.ndarray:
    """Times followed by infinity, up to a power of two, so that another count rarely compiles anew."""
    return np.concatenate([times, np.full(max(8, 1 << len(times).bit_length()) - len(times), np.inf)])


def jump_table(model: Model, jumps: Any = ()) -> np.ndarray | None:
    """The model's own jumps with those of a call; None if there are none."""
    times = np.union1d(model._definition.jumps, jumps)
    return padded_times(times) if len(times) else None


def margin(t: Any) -> jax.Array:
    """Times this close count as one: 3 * 0.1 and 0.3, say."""
    limits = jnp.finfo(jnp.result_type(t))
    return 4 * limits.eps * jnp.minimum(jnp.abs(t), limits.max) + limits.tiny


class Schedule(NamedTuple):
    """A series of break times, each known by its number."""

    time: Callable[[jax.Array], jax.Array]
    first_after: Callable[[jax.Array], jax.Array]
    pulse: Pulse | None


def _listed(table: Any, pulse: Pulse | None) -> Schedule:
    table = jnp.asarray(table)
    return Schedule(
        lambda number: table[number],
        lambda t: jnp.searchsorted(table, t + margin(t), side="right", method="scan_unrolled").astype(int),
        pulse,
    )


def _periodic(pulse: Pulse) -> Schedule:
    def time(number: jax.Array) -> jax.Array:
        return pulse.start + number * pulse.every

    def first_after(t: jax.Array) -> jax.Array:
        nearest = jnp.maximum(jnp.round((t - pulse.start) / pulse.every), 0).astype(int)
        return nearest + (time(nearest) <= t + margin(t))

    return Schedule(time, first_after, pulse)


def schedules(model: Model, jumps: Any) -> list[Schedule]:
    pulses = [pulse for pulse in model._definition.pulses if pulse.when is None]
    made = [
        _periodic(pulse) if pulse.every else _listed(padded_times(pulse.times), pulse) for pulse in pulses
    ]
    return made if jumps is None else [*made, _listed(jumps, None)]


def next_break(series: Sequence[Schedule], numbers: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.minimum, [s.time(number) for s, number in zip(series, numbers, strict=True)])


def keep_inside(
    series: Sequence[Schedule], numbers: Sequence[jax.Array], last_break: jax.Array, end: Any
) -> Callable[[Any], Any]:
    """A function that moves a time just off the breaks around it, where `t < 10` and `t <= 10` differ."""
    if not series:
        return lambda t: t
    ahead = jnp.minimum(next_break(series, numbers), end)
    return lambda t: jnp.minimum(jnp.maximum(t, last_break + margin(last_break)), ahead - margin(ahead))


def cross(
    series: Sequence[Schedule],
    numbers: Sequence[jax.Array],
    t: jax.Array,
    y: jax.Array,
    apply: Callable[..., Any],
) -> tuple[jax.Array, tuple[jax.Array, ...], jax.Array]:
    """Pass the breaks that are due at `t`: the new y, the new numbers, and whether there was one.

    `apply(kick, y)` gives y after a pulse.
    """
    broke, following = jnp.asarray(False), []
    for schedule, number in zip(series, numbers, strict=True):
        due = schedule.time(number) <= t + margin(t)
        if schedule.pulse is not None:
            y = jnp.where(due, apply(functools.partial(apply_pulse, schedule.pulse, t), y), y)
        broke |= due
        following.append(number + due)
    return y, tuple(following), broke


def apply_pulse(
    pulse: Pulse, t: jax.Array, model: Model, v: jax.Array, *, in_abundances: bool = False
) -> jax.Array:
    """The model's coordinates after a pulse; or, `in_abundances`, its abundances from those before."""
    if in_abundances:
        return _after_pulse(pulse, t, model, v)
    before, tiny = from_coordinates(model, v), float(jnp.finfo(v.dtype).tiny)
    u = _after_pulse(pulse, t, model, before)
    # A species too rare for its abundance to be a float lives on in its logarithm. What the pulse does to a
    # trace of it says by what factor it changes.
    rare = log_mask(model) & is_present(v) & (v < 0.9 * np.log(tiny)) & (u < tiny**0.8)
    trace = tiny**0.5
    factor = _after_pulse(pulse, t, model, jnp.where(rare, trace, before)) * (1 / trace)
    return jnp.where(rare & (factor != 0), v, 0) + to_coordinates(model, jnp.where(rare, factor, u))


def _after_pulse(pulse: Pulse, t: jax.Array, model: Model, u: jax.Array) -> jax.Array:
    harvest, stock, parts = dict(pulse.harvest), dict(pulse.stock), []
    for species, abundance in zip(model.species, u, strict=True):
        share = 1 - model._params[harvest[species]] if species in harvest else 1
        parts.append(abundance * share + (model._params[stock[species]] if species in stock else 0))
    u = jnp.stack(parts).astype(u.dtype)
    if pulse.change is None:
        return u
    return model._definition.trace_of(pulse.change)(t, u, model._params)
