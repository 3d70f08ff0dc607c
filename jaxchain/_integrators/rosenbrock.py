"""The method for stiff rows: linearly implicit, so that both engines run it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engines.linear import solve
from .methods import Attempt, Field

# The coefficients of RODAS (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4).
_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_BEND = (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662)
_SKEW = (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872)
# A larger system is left to LAPACK, and so to XLA.
_MOST_UNROLLED = 18


@dataclasses.dataclass(frozen=True)
class Rosenbrock:
    """A fourth-order step with no Newton iteration, so that none can fail where hardly anything moves."""

    order: int = 4
    exp_error: float = 0.0

    def attempt(self, field: Field, t: Any, h: Any, y: jax.Array, slope: jax.Array, *_: Any) -> Attempt:
        drift, jacobian = jax.jacfwd(field, argnums=(0, 1))(t, y)
        identity = np.eye(len(y), dtype=y.dtype)
        invert = solve if len(y) <= _MOST_UNROLLED else jnp.linalg.solve
        inverse = invert(identity / _GAMMA - h * jacobian, identity)
        stages: list[jax.Array] = []

        def blend(weights: tuple[float, ...]) -> jax.Array:
            return sum((w * stage for w, stage in zip(weights, stages, strict=False)), jnp.zeros_like(y))

        for time, share, point, coupling in zip(_TIMES, _DRIFTS, _POINTS, _COUPLINGS, strict=True):
            rates = field(t + time * h, y + blend(point)) if stages else slope
            stages.append(inverse @ (h * (rates + share * h * drift) + blend(coupling)))
        rise, bend, skew = blend((*_FIFTH, 1.0, 1.0)), blend(_BEND), blend(_SKEW)
        powers = (rise + bend, skew - bend, -skew, jnp.zeros_like(y))
        return Attempt(y + rise, field(t + h, y + rise), stages[-1], powers)
