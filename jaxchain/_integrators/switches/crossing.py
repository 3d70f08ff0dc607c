"""What a switch or a triggered pulse does to a trajectory, and to its neighbours.

A neighbour meets the switch after a delay of -dg / g', where g is the gap. So it flows for that delay at the
rates before, takes any pulse, and flows back at the rates after. To first order that is the saltation matrix
(di Bernardo, Budd, Champneys and Kowalczyk, Piecewise-smooth Dynamical Systems, 2008, section 2.5).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..._core.coordinates import coordinate_rates, from_coordinates, is_absent, log_mask
from ..._core.model import Model
from ..._core.pulses import Pulse
from ..discontinuities import apply_pulse
from .held import MODES, Switches


@jax.custom_jvp
def _derivative_only(x: jax.Array) -> jax.Array:
    """0, with the derivative of x. A run that is not differentiated therefore never computes x."""
    return jnp.zeros_like(x)


_derivative_only.defjvp(lambda x, change: (_derivative_only(*x), change[0]))


@dataclasses.dataclass(frozen=True)
class Crossing:
    """One event. Each method's `model` holds the modes before it.

    Attributes:
        t: The model's time.
        met: A flag on the switch that sets the time. With none, the time is fixed.
        modes: Those after it.
        pulses: The triggered pulses in order, each with whether it fires.
    """

    switches: Switches
    t: jax.Array
    met: jax.Array
    modes: jax.Array
    pulses: tuple[tuple[Pulse, jax.Array], ...]

    def after(self, model: Model) -> Model:
        return self.switches.holding(model, self.modes)

    def gaps(self, model: Model, t: Any, u: jax.Array) -> jax.Array:
        params = model._params
        held = jax.lax.stop_gradient(params.pop(MODES))[0]
        return self.switches.gaps(t, u, params, held)

    def pulsed(self, t: Any, model: Model, v: jax.Array, *, in_abundances: bool = False) -> jax.Array:
        for pulse, fires in self.pulses:
            v = jnp.where(fires, apply_pulse(pulse, t, model, v, in_abundances=in_abundances), v)
        return v

    def _rates(self, model: Model, v: jax.Array) -> jax.Array:
        model, v = jax.lax.stop_gradient((model, v))
        return jnp.where(log_mask(model) & is_absent(v), 0, coordinate_rates(model, v, self.t))

    def _delay(self, model: Model, v: jax.Array, rates: jax.Array) -> jax.Array:
        """Only its derivative means anything."""

        def gap(model: Model, t: jax.Array, v: jax.Array) -> jax.Array:
            return jnp.where(self.met, self.gaps(model, t, from_coordinates(model, v)), 0).sum()

        fixed, at = jax.lax.stop_gradient((model, v))
        speed = jax.jvp(lambda t, v: gap(fixed, t, v), (self.t, at), (jnp.ones_like(self.t), rates))[1]
        return gap(model, self.t, v) * jnp.where(speed != 0, -1 / speed, 0)

    def __call__(self, model: Model, v: jax.Array) -> jax.Array:
        """The coordinates after it, with the right first derivatives."""
        before = self._rates(model, v)
        delay = self._delay(model, v, before)
        new = self.pulsed(self.t + _derivative_only(delay), model, v + _derivative_only(delay * before))
        return new - _derivative_only(delay * self._rates(self.after(model), new))

    def in_integral(
        self, model: Model, v: jax.Array, integrand: Callable[..., Any], moment: Any
    ) -> jax.Array:
        """0, with the derivative that it adds to the integral of `integrand(t, u)`.

        That may jump here too, so it is read a `moment` before and after.
        """
        before, new = self._rates(model, v), self.pulsed(self.t, model, v)
        earlier = integrand(self.t - moment, from_coordinates(model, v - moment * before))
        onward = new + moment * self._rates(self.after(model), new)
        later = integrand(self.t + moment, from_coordinates(model, onward))
        return _derivative_only(self._delay(model, v, before) * jax.lax.stop_gradient(earlier - later))
