"""The modes of a row's switches, from one step to the next.

A step ends just past a switch, where the true modes are those of the far side. Switches that are met at once
are crossed in turn, each with its own jump in the derivatives, unless they read the same values and so are
most likely one switch that was written twice.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core.coordinates import from_coordinates, log_mask
from ..._core.model import Model
from ..._core.pulses import Pulse
from ..discontinuities import apply_pulse
from ..problem import Context
from .crossing import Crossing
from .held import Switches
from .in_time import Search, just_after, searched

_LONGEST_CHAIN = 3  # of pulses that trigger one another at one moment
_INSTANT = 1e-7  # of the longest wait so far. Events that are closer than this are a burst.
_LONGEST_BURST = 100  # besides one for each switch


class Switching(NamedTuple):
    """The part of a row's state that is about its switches."""

    modes: jax.Array  # see `Switches`
    search: Search | None
    effort: jax.Array  # the steps that were spent on switches
    last_event: jax.Array
    longest_wait: jax.Array
    burst: jax.Array
    fired: jax.Array  # for each trigger, whether it did at the last step

    @property
    def slides(self) -> Any:
        return len(self.modes) > 1 and jnp.any(self.modes[2] != 0)

    @property
    def chatters(self) -> jax.Array:
        return self.burst > _LONGEST_BURST + self.modes.shape[1]


class Outcome(NamedTuple):
    switching: Switching
    crossing: Crossing
    happened: jax.Array  # whether `crossing` applies
    restart: jax.Array
    correction: Any  # of the coordinates, which puts a sliding state back on its switch


def first_modes(switches: Switches, t: jax.Array, v: jax.Array, context: Context, horizon: Any) -> Switching:
    model, zero, blank = context.model, jnp.zeros_like(t), jnp.zeros(switches.count, v.dtype)
    held = switches.renewed(
        context.direction * just_after(t), from_coordinates(model, v), model._params, blank, blank == 0
    )
    search = None
    if not switches.on_state.all():
        search = searched(Search(t, 1e-2 * (horizon - t), zero), switches, held, context, horizon)
    modes = jnp.stack([held, held, blank] if switches.on_state.any() else [held])
    fired = jnp.zeros(len(switches.triggers), bool)
    return jax.lax.stop_gradient(Switching(modes, search, zero, t, zero, zero, fired))


def sliding_on(switches: Switches, modes: jax.Array) -> jax.Array:
    """The switch that the state slides on, and its copies."""
    if len(modes) == 1:
        return jnp.zeros(switches.count, bool)
    return (modes[0] != modes[1]) & _family_of(switches, modes[2] != 0)


def _family_of(switches: Switches, flag: jax.Array) -> jax.Array:
    return jnp.where(flag, switches.family + 1, 0).sum() == switches.family + 1


def after_step(
    switches: Switches,
    old: Switching,
    t: Any,
    h: Any,
    v: Any,
    met: Any,
    moved: Any,
    reset: Any,
    context: Context,
    end: Any,
) -> Outcome:
    """Take the modes past the end of a step of length `h`.

    Args:
        met: The switches in state that the step has crossed.
        moved: Whether something else, such as a scheduled pulse, has changed the coordinates to `v`.
        reset: Whether the parameters have changed, so that every mode is in doubt.
        end: The end of the run.
    """
    model, v = jax.lax.stop_gradient((context.model, v))
    params, on_state, held = model._params, switches.on_state, old.modes[0]
    now, u = context.direction * just_after(t), from_coordinates(model, v)
    gaps = switches.gaps(now, u, params, held)
    due = jnp.where(on_state, met & ~moved, (gaps < 0) & ~jnp.asarray(reset))
    due &= (just_after(t) < end) | switches.is_trigger  # the rates past the end may be undefined
    first = due & (jnp.cumsum(due) == 1)
    happened = due.any() | (moved & (just_after(t) < end))
    waiting = ((gaps < 0) & ~_family_of(switches, first)) | sliding_on(switches, old.modes)
    renew = happened & (~waiting | (moved & on_state) | reset)
    new = switches.renewed(now, u, params, held, renew)

    pulses: list[tuple[Pulse, jax.Array]] = []
    fired, previous = jnp.zeros_like(old.fired), held
    for _ in range(min(len(switches.triggers), _LONGEST_CHAIN)):
        fires = (new > previous)[switches.is_trigger] & ~fired
        for pulse, flag in zip(switches.triggers, fires, strict=True):
            v = jnp.where(flag, apply_pulse(pulse, context.direction * t, model, v), v)
            pulses.append((pulse, flag))
        u, fired, previous = from_coordinates(model, v), fired | fires, new
        new = switches.renewed(now, u, params, new, fires.any() & (on_state | ~waiting))

    modes, correction = new[None], None
    if on_state.any():
        stays = old.slides & ~moved & ~fired.any()
        near = jnp.where(stays, new, held)
        far = jnp.where(stays, switches.renewed(now, u, params, old.modes[1], renew), new)
        flag = jnp.where(stays, old.modes[2], jnp.where(first & on_state, context.direction, 0))
        rates, (away, back) = switches.sides(now, u, params, (near, far, flag))
        slides = (away < 0) & (back > 0) & ~fired.any()
        gap = jnp.where(flag != 0, switches.gaps(now, u, params, near), 0).sum()
        new = jnp.where(slides | (stays & (away >= 0)), near, far)
        if switches.triggers:  # a pulse that only turns its condition round leaves it ready to fire again
            stayed = jnp.abs(gap) <= 2 * jnp.abs(jnp.where(first, gaps, 0).sum())
            new = jnp.where(first & switches.is_trigger & (back > 0) & stayed & fired.any(), 0, new)
        modes = jnp.stack([new, jnp.where(slides, far, new), jnp.where(slides, flag, 0)])
        distance = jnp.where(slides, context.direction * gap / (away - back), 0)
        correction = back_onto(model, u, rates, slides) * distance

    restart = jnp.any(modes != old.modes) | fired.any()
    search = old.search
    if search is not None:
        anew = restart | due.any() | reset
        window = jnp.where(anew, jnp.maximum(search.window, 2 * h), search.window)
        search = Search(jnp.where(anew, t, jnp.maximum(search.clear, t)), window, search.nudge)
        search = searched(search, switches, modes[0], context, end)
    wait = t - old.last_event
    burst = jnp.where(wait <= _INSTANT * old.longest_wait, old.burst + 1, 0)
    counts = restart & jnp.any(due & on_state)
    switching = old._replace(
        modes=modes,
        search=search,
        last_event=jnp.where(counts, t, old.last_event),
        longest_wait=jnp.where(
            counts, jnp.maximum(old.longest_wait, jnp.minimum(wait, 100 * h)), old.longest_wait
        ),
        burst=jnp.where(counts, burst, old.burst),
        fired=fired,
    )
    switching, correction = jax.lax.stop_gradient((switching, correction))
    crossing = Crossing(switches, context.direction * t, first, switching.modes, tuple(pulses))
    return Outcome(switching, crossing, due.any() | fired.any(), restart, correction)


def back_onto(model: Model, u: jax.Array, sides: list[jax.Array], slides: Any) -> jax.Array:
    """The direction in which a sliding state is put back: the jump in the rates of its coordinates."""
    log, jump = log_mask(model), sides[1] - sides[0]
    jump = jump * jnp.where(log, 1, u) if model._definition.per_capita else jump / jnp.where(log, u, 1)
    return jnp.where(slides & ~(log & (u == 0)), jump, 0)
