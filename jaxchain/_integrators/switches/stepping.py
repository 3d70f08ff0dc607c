"""What the step loop asks of a model's switches, for one row of a problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core.status import Status
from ..dense_output import Segment
from ..problem import Context, Problem
from . import modes
from .held import Switches, switches_of
from .in_state import Cut, first_crossing
from .modes import Switching

# Steps that are spent on switches have a budget of their own, so that they never pass for stiffness: so many
# over the whole run, and so many ahead of an even pace.
_BUDGET, _HEAD_START = 1e7, 3e4


def holding(context: Context, switching: Switching | None) -> Context:
    """With a model whose rates are smooth, since its switches stay as they are."""
    if switching is None or (switches := switches_of(context.model)) is None:
        return context
    return context._replace(model=switches.holding(context.model, switching.modes))


class Switchboard(NamedTuple):
    switches: Switches
    problem: Problem
    context: Context

    @classmethod
    def of(cls, problem: Problem, context: Context) -> "Switchboard | None":
        switches = switches_of(context.model)
        return None if switches is None else cls(switches, problem, context)

    def _at(self, y: jax.Array) -> Context:
        return self.context._replace(model=self.problem.model_at(y, self.context))

    def _coordinates(self, y: Any) -> Any:
        return y[: len(self.context.model.species)]

    def _horizon(self, t: jax.Array) -> jax.Array:
        return jnp.asarray(self.problem.horizon(self.context), t.dtype)

    def start(self, t: jax.Array, y: jax.Array) -> Switching:
        return modes.first_modes(self.switches, t, self._coordinates(y), self._at(y), self._horizon(t))

    def cut(self, switching: Switching, segment: Segment, h: jax.Array) -> Cut | None:
        """Where a step that was tried has to end. None if no switch depends on the state."""
        if not self.switches.on_state.any():
            return None
        parts, held, h, y = jax.lax.stop_gradient(
            (vars(self._coordinates(segment)), switching.modes, h, segment.y0)
        )
        path, context = Segment(**parts), self._at(y)
        context = context._replace(model=jax.lax.stop_gradient(context.model))
        watched, elapsed = ~modes.sliding_on(self.switches, held), path.t1 - self.problem.begin(context).t
        return first_crossing(self.switches, held[0], watched, path, h, elapsed, context)

    def cross(
        self, switching: Switching, segment: Segment, cut: Cut | None, h: Any, y: jax.Array
    ) -> tuple[jax.Array, jax.Array, Switching]:
        """Cross whatever an accepted step has ended on: the new y, whether its slope is stale, and the modes.

        `y` is `segment.y1` after the scheduled pulses and the problem's own changes.
        """
        v, t = self._coordinates(y), jax.lax.stop_gradient(segment.t1)
        now, before = self._at(y), self._at(segment.y1)
        pairs = zip(now.model._params.values(), before.model._params.values(), strict=True)
        reset = jnp.array([jnp.any(a != b) for a, b in pairs if a is not b], bool).any()
        met = jnp.asarray(False) if cut is None else cut.met
        moved = reset if cut is None else reset | jnp.any(v != self._coordinates(segment.y1))
        outcome = modes.after_step(
            self.switches, switching, t, h, v, met, moved, reset, now, self._horizon(t)
        )
        crossed = self.problem.cross(outcome.crossing, y, holding(self.context, switching))
        y = jnp.where(outcome.happened, crossed, y)
        if outcome.correction is not None:
            y = jnp.concatenate([self._coordinates(y) + outcome.correction, y[len(v) :]])
        return y, outcome.restart | outcome.happened, outcome.switching

    def status(self, switching: Switching, t: jax.Array, memory: Any, head_start: Any) -> jax.Array:
        """0, unless the switches end the row."""
        began = self.problem.begin(self.context).t
        allowed = jnp.maximum(head_start, _HEAD_START) + (t - began) * (_BUDGET / (self._horizon(t) - began))
        endless = switching.chatters | (switching.effort > allowed)
        barred = switching.slides & (endless | ~jnp.asarray(self.problem.may_slide(memory)))
        return jnp.where(barred, Status.SLIDING.value, jnp.where(endless, Status.CHATTERING.value, 0))
