"""Find where a step first crosses a switch that depends on the state.

The gaps are sampled along the step's quartic, and a quartic through the samples shows crossings and dips
between them (Shampine, Gladwell and Brankin, ACM Transactions on Mathematical Software 17, 1991). Near its
ends the step's quartic is as exact as the step, so a step is cut only there. Any other is tried again, to end
just past the crossing, and so the method keeps its order.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.coordinates import from_coordinates
from ..._graph.hints import rough_power
from ..dense_output import Segment
from ..discontinuities import margin
from ..methods import weighted
from ..problem import Context, state_scale
from .held import Switches

_SAMPLES = np.linspace(0, 1, 5)
_TO_POWERS = np.linalg.inv(np.vander(_SAMPLES[1:], 5, increasing=True)[:, 1:])
_PAST = 1e-3  # a step ends this share of the tolerance past the switch
_NEAR_MISS = 0.02  # of a gap's range in a step. So close a dip may be a crossing that the quartics hide.
_BRIEF = 1e-11  # of the time so far. So short a step is not shortened again, whatever its gaps do.


class Cut(NamedTuple):
    fraction: jax.Array  # of the step, at which it ends
    met: jax.Array  # which switches it has crossed there
    retry: jax.Array  # if below 1, the step will not do, and this fraction of it is to be tried


def first_crossing(
    switches: Switches, held: jax.Array, watched: Any, path: Segment, h: Any, elapsed: Any, context: Context
) -> Cut:
    """`path` is a step of length `h` in the model's coordinates. Only the `watched` switches count."""
    model, rtol, entries = context.model, context.rtol, np.flatnonzero(switches.on_state)

    def gaps_at(fraction: Any, v: jax.Array) -> jax.Array:
        t = context.direction * (path.t0 + fraction * h)
        return switches.gaps(t, from_coordinates(model, v), model._params, held)[entries]

    # One that rounding has left on the wrong side counts only if it goes further.
    first = gaps_at(0.0, path.y0)
    level, watched = jnp.where(first < 0, first, 0), watched[entries]

    def gaps(fraction: Any, v: Any = None) -> jax.Array:
        return jnp.where(watched, gaps_at(fraction, path.at(fraction) if v is None else v) - level, 1)

    samples = [jnp.where(watched, first - level, 1), *map(gaps, _SAMPLES[1:-1].tolist()), gaps(1.0, path.y1)]
    powers = tuple(weighted(_TO_POWERS, [sample - samples[0] for sample in samples[1:]]))
    curve = dataclasses.replace(path, y0=samples[0], y1=samples[-1], powers=powers)
    dip = curve.turning_points[0]
    bottom = curve.at(dip)
    past = jnp.full_like(dip, jnp.inf)
    for fraction, sample in zip(_SAMPLES[:0:-1].tolist(), samples[:0:-1], strict=True):
        past = jnp.where(sample < 0, fraction, past)
    roots = jnp.where(past <= 1, _root(curve, jnp.minimum(past, 1)), jnp.inf)
    root = roots.min()
    crosses, own = root <= 1, roots <= root
    own &= jnp.cumsum(own) == 1
    root, before = jnp.minimum(root, 1), jnp.minimum(jnp.where(own, past, 1).min(), 1)

    per_gap = 1 / jnp.where(own, curve.derivative(root), 0).sum()
    for _ in range(2):
        change = jnp.where(own, gaps(root), 0).sum() * per_gap
        root = jnp.where(jnp.abs(change) < 1, jnp.clip(root - change, 0, before), root)
    motion = (sum(jnp.abs(power) for power in path.powers) / state_scale(context, path.y0, path.y1)).max()
    motion = jnp.maximum(motion, 1.0 if switches.mixed else 0.0)
    brief = h <= _BRIEF * elapsed + 64 * margin(path.t1)
    slight = brief | (motion <= _PAST * rtol)
    beyond = jnp.maximum(_PAST * rtol, 32 * jnp.finfo(root.dtype).eps) / motion + jnp.abs(change) / 8
    if switches.mixed:
        beyond += margin(path.t1) / h
    fraction = jnp.where(crosses, jnp.where(slight | ~(root + beyond < before), before, root + beyond), 1)
    met = (gaps(fraction) < 0) & crosses
    met |= own & crosses & (fraction == before)

    # The quartic's error falls as the square of the distance from an end.
    edge = 0.25 * rough_power(rtol, 0.25)
    found = met.any() & (jnp.abs(change) * motion <= rtol)
    exact = (fraction < edge) | (fraction > 1 - edge) | (motion <= rtol)
    aim = jnp.where(found, root * (1 + edge / 2), jnp.clip(root * (1 + edge / 2), 0.1, 0.7))
    retry = jnp.where(crosses & ~(found & exact), jnp.minimum(aim, 1 - edge / 4), 1)

    spread = functools.reduce(jnp.maximum, samples) - functools.reduce(jnp.minimum, samples)
    lower = bottom < jnp.minimum(samples[0], samples[-1])
    close = lower & (bottom < _NEAR_MISS * spread) & (dip > edge) & (dip < fraction - edge) & (motion > rtol)
    retry = jnp.minimum(retry, jnp.where(close, dip, 1).min())
    if switches.mixed:  # the error control does not see a threshold that moves quickly
        wiggles = jnp.abs(powers[3]) * (24 / 256) > 0.5 * jnp.abs(bottom) + 0.1 * spread
        retry = jnp.minimum(retry, jnp.where(wiggles.any(), 0.4, 1))
    everywhere = jnp.zeros(switches.count, bool).at[entries].set(met)
    return Cut(fraction, everywhere, jnp.where(slight, 1, retry))


def _root(curve: Segment, past: jax.Array) -> jax.Array:
    """Where each quartic falls through 0, between the sample at `past` and the one before it."""
    lo, hi = past - _SAMPLES[1], past
    root = (lo + hi) / 2
    for _ in range(3):
        value, slope = curve.at(root), curve.derivative(root)
        lo, hi = jnp.where(value < 0, lo, root), jnp.where(value < 0, root, hi)
        root = jnp.where(slope < 0, jnp.clip(root - value / slope, lo, hi), (lo + hi) / 2)
    return root
