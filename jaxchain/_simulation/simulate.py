"""Simulate one model, as a function that JAX can compile, batch and differentiate."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._core.checks import finite_array, is_traced, tolerance, whole_number
from .._core.errors import InputError, unknown_name, warn
from .._core.model import Model, initial_state, require_model
from .._core.outputs import output_series
from .._core.status import Status
from .._integrators.adaptive import Shared
from .._integrators.discontinuities import jump_table
from .._integrators.integrate import MAX_STEPS, implicit_head_start
from .._integrators.methods import explicit_method, method_of
from .._integrators.path import Plan, checked_span, checked_times, extinction_floor
from .._integrators.rosenbrock import Rosenbrock
from .._integrators.sde.path import checked_seed, is_quiet, sde_settings
from .derivatives import Run, Solution, solve
from .trajectory import Trajectory, repeatable

_DEFAULT_TIMES = 1001
_REVERSE_STEPS = 8192
_outputs = jax.jit(output_series)


@repeatable
def simulate(
    model: Model,
    t1: ArrayLike,
    *,
    t0: ArrayLike = 0.0,
    ts: ArrayLike | Sequence[float] | None = None,
    rtol: float = 1e-6,
    solver: diffrax.AbstractSolver | None = None,
    jumps: ArrayLike | Sequence[float] = (),
    extinct_below: float | Mapping[str, float] | None = None,
    max_steps: int | None = None,
    adjoint: Literal["forward", "reverse"] = "forward",
    seed: ArrayLike = 0,
    dt: float | None = None,
) -> Trajectory:
    """Integrate a model from its initial abundances.

    `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd` all work through it, by the model's parameters and
    initial abundances. A failed run holds NaN, has a nonzero `status`, and adds nothing to a gradient.

    Args:
        model: The model.
        t1: The end of the run.
        t0: The start of the run.
        ts: The times to report, in rising order. By default 1,001, evenly spaced.
        rtol: The relative error allowed in each step.
        solver: Any diffrax solver for ODEs. By default an explicit one, and an implicit one if the model
            proves stiff. Under `jit` or `grad` both are compiled, so naming one shortens the first call.
        jumps: Times at which the model is discontinuous. No step crosses one.
        extinct_below: An abundance, or one for each species, below which a species is set to 0 for good.
        max_steps: The most steps to take: a million by default, and 8,192 in reverse mode, which stores each.
        adjoint: How derivatives are found. "forward" integrates one sensitivity for each value that is
            differentiated, within `rtol`. "reverse" costs the same for any number of them, so it suits
            hundreds; it serves `grad` and not `jacfwd`, and differentiates the steps as they were taken.
        seed: For a model with noise, which path to draw. It may be traced.
        dt: For a model with noise, the longest step. By default steps follow the model's fastest rate.

    >>> import jaxchain as jc
    >>> final = jc.simulate(jc.models.rosenzweig_macarthur, 500).final
    >>> [round(float(abundance), 3) for abundance in final]
    [1.0, 1.0]
    """
    require_model(model)
    rtol, floor = tolerance(rtol), extinction_floor(model, extinct_below)
    if adjoint not in ("forward", "reverse"):
        raise unknown_name("adjoint", adjoint, ("forward", "reverse"))
    default_steps = _REVERSE_STEPS if adjoint == "reverse" else MAX_STEPS
    max_steps = default_steps if max_steps is None else whole_number("max_steps", max_steps)
    times, t0, t1 = _times(model, t0, t1, ts)
    plan = Plan(t0, t1, t0, _joined(times, t1, np.inf), floor)
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if is_traced(leaf) else leaf, model)
    shared = Shared(
        model, plan, rtol, float(max_steps), implicit_head_start(max_steps), _jump_table(model, jumps)
    )
    noise = model._definition.noise
    if noise is None and dt is not None:
        raise InputError("dt is for a model with noise. Without it, rtol sets the steps.")
    if noise is not None and (solver is not None or adjoint == "reverse"):
        raise InputError("A model with noise has its own solver and adjoint. Leave out solver= and adjoint=.")
    if noise is not None and (is_traced(dict(model._params)) or not is_quiet(model, {})):
        shared = shared._replace(data=sde_settings(plan, checked_seed(seed), dt))
        run, method = Run((), extinction=floor is not None, patient=True), "ShARK"
    else:
        tape = max_steps + 2 * (len(times) + 1) if adjoint == "reverse" else 0
        run, method = _deterministic_run(solver, rtol, floor is not None, tape)

    # The implicit solver is slow to compile, so outside a transformation it waits until it is needed.
    # Inside jit, even a sum of constants is traced.
    if is_traced((shared, jnp.add(0.0, 0.0))):
        solution = _marked_if_invalid(solve(run, shared), model, plan)
    else:
        solution = solve(dataclasses.replace(run, methods=run.methods[:1]), shared)
        if len(run.methods) > 1 and solution.status == Status.MAX_STEPS.value:
            solution = solve(run, shared)
        if status := Status(int(solution.status)):
            warn(f"At t = {solution.t_reached:.6g}, the run {status.explanation}. Its states are NaN.")
    states, logs = solution.states, solution.log_states
    parts = (jnp.asarray(times), states[:-1], logs[:-1], states[-1], solution.status, solution.steps)
    settings: dict[str, Any] = {"rtol": rtol, "max_steps": max_steps}
    if noise is not None:
        settings |= {"dt": dt} if is_traced(seed) else {"dt": dt, "seed": checked_seed(seed)}
    outputs = _outputs(model, times, states[:-1], solution.status == 0) if model.outputs else ()
    return Trajectory(*parts, model.species, method, tuple(settings.items()), model.outputs, outputs)


def _joined(*parts: Any) -> Any:
    return (jnp if is_traced(parts) else np).hstack(parts)


def _times(model: Model, t0: Any, t1: Any, ts: Any) -> tuple[Any, Any, Any]:
    if is_traced((t0, t1)):
        t0, t1 = finite_array("t0", t0), finite_array("t1", t1)
    else:
        t0, t1 = checked_span(model, t0, t1)
    if ts is None:
        return (jnp if is_traced((t0, t1)) else np).linspace(t0, t1, _DEFAULT_TIMES), t0, t1
    return jnp.ravel(finite_array("ts", ts)) if is_traced((t0, t1, ts)) else checked_times(ts, t0, t1), t0, t1


def _jump_table(model: Model, jumps: Any) -> Any:
    if not is_traced(jumps):
        return jump_table(model, finite_array("jumps", jumps))
    return jnp.sort(_joined(np.array(model._definition.jumps), jnp.ravel(jnp.asarray(jumps, float)), np.inf))


def _deterministic_run(solver: Any, rtol: float, extinction: bool, tape: int) -> tuple[Run, str]:
    """The run, and a description of its method."""
    if solver is None:
        first = explicit_method(rtol, dense=extinction)
        methods = (first, Rosenbrock())
        name = f"{first.solver.__name__} (Rodas4 if stiff)"
        return Run(methods, extinction, patient=False, tape=tape), f"{name}, rtol = {rtol:g}"
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a diffrax solver, such as diffrax.Kvaerno5(), not {solver!r:.60}.")
    method = method_of(solver, dense=extinction, reversible=tape > 0)
    return Run((method,), extinction, patient=True, tape=tape), f"{type(solver).__name__}, rtol = {rtol:g}"


def _marked_if_invalid(solution: Solution, model: Model, plan: Plan) -> Solution:
    """Traced values cannot be refused with an error, so they get a status."""
    signed = np.array(model._definition.structure.signed)
    ordered = jnp.all(jnp.diff(_joined(plan.t0, plan.ts)) >= 0) & (plan.t0 < plan.t1)
    valid = ordered & jnp.all((initial_state(model) >= 0) | signed)
    return solution._replace(
        states=jnp.where(valid, solution.states, jnp.nan),
        log_states=jnp.where(valid, solution.log_states, jnp.nan),
        status=jnp.where(valid, solution.status, Status.INVALID_INPUT.value).astype(jnp.int8),
    )
