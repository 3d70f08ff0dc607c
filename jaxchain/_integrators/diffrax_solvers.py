"""Try one step with any solver of diffrax."""

import dataclasses
from typing import Any

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from .methods import Attempt, ExplicitPair, Field, Method
from .tableaus import DOPRI8, TSIT5

# From four evenly spaced values of a quartic that is 0 at 0, to its coefficients.
_THROUGH_QUARTERS = np.linalg.inv(np.vander([0.25, 0.5, 0.75, 1], 5, increasing=True)[:, 1:])


@dataclasses.dataclass(frozen=True)
class Stepped:
    """Any diffrax solver for ODEs, through its own `step`. Only XLA runs it."""

    solver: Any
    dense: bool = False
    reversible: bool = False  # diffrax's loop over stages serves reverse mode or forward mode, not both
    exp_error: float = 0.0

    @property
    def order(self) -> float:
        return float(self._adaptive(1.0).error_order(diffrax.ODETerm(lambda t, y, args: y)))

    def _adaptive(self, rtol: Any) -> Any:
        solver = self.solver
        if isinstance(solver, diffrax.AbstractRungeKutta) and not self.reversible:
            solver = dataclasses.replace(solver, scan_kind="lax")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            newton = diffrax.VeryChord(rtol=rtol, atol=rtol, norm=optimistix.rms_norm)
            solver = equinox.tree_at(lambda s: s.root_finder, solver, newton)
        return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)

    def attempt(
        self, field: Field, t: Any, h: Any, y: jax.Array, slope: jax.Array, scale: jax.Array, rtol: Any
    ) -> Attempt:
        # The solver sees the change over a unit of time, in units of the tolerance's scale. Its Newton
        # iteration then depends neither on the user's units nor on how low a logarithm has sunk.
        term = diffrax.ODETerm(lambda s, z, _: h * field(t + s * h, y + scale * z) / scale)
        solver, parts = self._adaptive(rtol), 4 if self.dense else 1

        def part(z: jax.Array, start: jax.Array) -> tuple[jax.Array, Any]:
            span = (term, start, start + 1 / parts, z, None)
            z, error, _, _, result = solver.step(*span, solver.init(*span), False)
            return z, (z, jnp.where(result == diffrax.RESULTS.successful, jnp.abs(error), jnp.inf))

        _, (rises, errors) = jax.lax.scan(part, jnp.zeros_like(y), jnp.arange(parts, dtype=y.dtype) / parts)
        rises, error = scale * rises, scale * errors.max(axis=0)
        end = y + rises[-1]
        # A stiff component's slope is mostly error, so the curve goes through values alone. It is less
        # exact than they are, which the tenfold error makes up for.
        powers = _THROUGH_QUARTERS.astype(y.dtype) @ rises if self.dense else (rises[-1], *[0 * y] * 3)
        return Attempt(end, field(t + h, end), 10 * error if self.dense else error, tuple(powers))


def method_of(solver: diffrax.AbstractSolver, dense: bool, reversible: bool) -> Method:
    """The way to run a solver that the user named."""
    if type(solver) is diffrax.Tsit5:
        return ExplicitPair(TSIT5)
    if type(solver) is diffrax.Dopri8 and not dense:
        return ExplicitPair(DOPRI8)
    return Stepped(solver, dense, reversible)
