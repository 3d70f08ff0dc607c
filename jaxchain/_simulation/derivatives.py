"""One trajectory as a JAX function, with its rules of differentiation."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._core.coordinates import coordinate_rates, from_coordinates, is_absent, is_present, log_mask
from .._core.errors import InputError
from .._core.values import assign, value_of
from .._integrators.adaptive import Adaptive, Shared
from .._integrators.adjoint import run_reversible, run_traced
from .._integrators.forward_sensitivity import TangentPath, abundance_tangent
from .._integrators.integrate import EXPLICIT_HEAD_START, retry_stiff
from .._integrators.methods import Method
from .._integrators.path import Path
from .._integrators.sde.path import NoisyPath


@dataclasses.dataclass(frozen=True)
class Run:
    """The static settings of a simulation.

    Attributes:
        methods: The solver, then perhaps an implicit one for when that runs out of steps. None for noise.
        patient: Whether the first solver gets all its steps, because no other will follow.
        tape: How many steps to store for reverse mode; 0 for forward sensitivities.
    """

    methods: tuple[Method, ...]
    extinction: bool
    patient: bool
    tape: int = 0


class Solution(NamedTuple):
    """At each of the plan's times, the last of which is t1."""

    states: jax.Array
    log_states: jax.Array
    status: jax.Array
    steps: jax.Array
    t_reached: jax.Array


def _integrate(run: Run, problem: Path, shared: Shared) -> dict[str, Any]:
    slots = len(shared.data.ts) - 1
    row: Any = ({}, ())

    def attempt(method: Method, settings: Shared, skip: Any) -> dict[str, Any]:
        if run.tape:
            return run_reversible(Adaptive(problem, method), slots, run.tape, row, settings, skip)
        return run_traced(Adaptive(problem, method), slots, row, settings, skip)

    head_start = shared.max_steps if run.patient else EXPLICIT_HEAD_START
    results = attempt(run.methods[0], shared._replace(head_start=head_start), False)
    if len(run.methods) == 1:
        return results
    return retry_stiff(results, shared, lambda settings, stiff: attempt(run.methods[1], settings, ~stiff))


def _solution(shared: Shared, v: jax.Array, results: dict[str, Any]) -> Solution:
    model, good, log = shared.model, results["status"] == 0, log_mask(shared.model)[None, :]
    v = jnp.where(good, v, 1)
    states = jax.vmap(from_coordinates, (None, 0))(model, v)
    logs = jnp.where(log, jnp.where(is_absent(v), -jnp.inf, v), jnp.log(jnp.where(v > 0, v, 1)))
    logs = jnp.where(log | (v > 0), logs, jnp.where(v == 0, -jnp.inf, jnp.nan))
    counters = jax.lax.stop_gradient((results["steps"].astype(int), results["t_reached"]))
    return Solution(
        jnp.where(good, states, jnp.nan), jnp.where(good, logs, jnp.nan), results["status"], *counters
    )


def _run_plain(run: Run, shared: Shared) -> dict[str, Any]:
    if run.methods:
        return _integrate(run, Path(frozenset(), run.extinction, raw=True), shared)
    program = NoisyPath(frozenset({"trajectory"}), raw=True)
    return run_traced(program, len(shared.data.plan.ts) - 1, ({}, (0, 0)), shared)


def _solve(run: Run, shared: Shared) -> Solution:
    results = _run_plain(run, shared)
    return _solution(shared, results["records"], results)


def _jacobian(run: Run, shared: Shared, names: list[str]) -> tuple[dict[str, Any], jax.Array, jax.Array]:
    """The results, the coordinates, and their derivatives by `names` as (time, direction, variable)."""
    values = {name: value_of(shared.model, name) for name in names}
    directions = tuple((name, i) for name, value in values.items() for i in range(jnp.size(value)))
    if run.methods and directions:
        problem = TangentPath(frozenset(), run.extinction, raw=True, directions=directions)
        results = _integrate(run, problem, shared)
        return results, *jax.vmap(problem.split)(results["records"])

    # The steps of a noisy path are short wherever it is, so they can be differentiated as they are.
    flat, unflatten = ravel_pytree(list(values.values()))

    def records(flat: jax.Array) -> tuple[jax.Array, dict[str, Any]]:
        model = assign(shared.model, dict(zip(names, unflatten(flat), strict=True)))
        results = _run_plain(run, shared._replace(model=model))
        return results["records"], results

    jacobian, results = jax.jacfwd(records, has_aux=True)(flat.astype(float))
    return results, results["records"], jacobian.swapaxes(1, 2)


def _solve_with_tangents(
    run: Run, primals: tuple[Shared], changes: tuple[Shared]
) -> tuple[Solution, Solution]:
    """Integrate the whole Jacobian. A product with it serves forward and reverse mode alike."""
    (shared,), (change,) = primals, changes
    model, times = shared.model, change.data if run.methods else change.data.plan
    if not run.methods and not isinstance(times.ts, SymbolicZero):
        raise InputError("A noisy path has no derivative by time.")
    if not isinstance(times.t0, SymbolicZero):
        raise InputError("simulate has no derivative by t0. Shift the model's time by a parameter instead.")
    nudged = {
        path[0].key: leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(change.model)
        if not isinstance(leaf, SymbolicZero)
    }
    # Times and tolerances only steer the steps; the derivative by the times is added below.
    fixed = jax.lax.stop_gradient(shared)._replace(model=model)
    results, v, jacobian = _jacobian(run, fixed, list(nudged))
    solution, good = _solution(shared, v, results), results["status"] == 0

    v = jnp.where(good, v, 1)
    tangent = jnp.zeros_like(v)
    if nudged:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in nudged.values()])
        tangent += jnp.einsum("tds,d->ts", jnp.where(good, jacobian, 0), flat)
    present = is_present(v) | ~log_mask(model)[None, :]
    if not isinstance(times.ts, SymbolicZero):
        rates = jax.vmap(coordinate_rates, (None, 0, 0))(model, v, shared.data.ts[:-1])
        tangent += jnp.where(good & present, rates, 0) * times.ts[:-1, None]
    of_states = jax.vmap(abundance_tangent, (None, 0, 0))(model, v, tangent)
    of_logs = jnp.where(present, tangent, 0) / jnp.where(log_mask(model)[None, :] | (v == 0), 1, v)
    # The where keeps a failed row's NaN out of a shared gradient.
    rest = [SymbolicZero(jax.typeof(leaf).to_tangent_aval()) for leaf in solution[2:]]
    return solution, Solution(jnp.where(good, of_states, 0), jnp.where(good, of_logs, 0), *rest)  # type: ignore[arg-type]


_solve_forward = jax.custom_jvp(_solve, nondiff_argnums=(0,))
_solve_forward.defjvp(_solve_with_tangents, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=0)
def solve(run: Run, shared: Shared) -> Solution:
    return (_solve if run.tape else _solve_forward)(run, shared)
