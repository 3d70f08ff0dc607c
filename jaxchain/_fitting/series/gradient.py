"""Descent by optax on reverse-mode gradients, which cost little however many values are free."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._engines.program import choose
from ..._integrators.adaptive import Adaptive
from ..._integrators.adjoint import run_reversible
from ..inference.marquardt import Descent
from ..inference.objective import UNGUIDED, Guide
from ..inference.priors import log_densities
from ..inference.watch import report
from .shooting import Shooting

if TYPE_CHECKING:
    from .objective import SeriesObjective


def traced_loss(objective: SeriesObjective) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """The function from `(z, pull, counts of times)` to the loss and the solver's steps, in plain JAX."""
    study, seen, loss = objective.study, objective.study.observations, objective.loss
    problem = Shooting(frozenset(), raw=True, sources=seen.sources, logarithmic=loss.logarithmic)

    def value(z: jax.Array, nudging: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, parts = study.free.to_values(jnp.asarray(z)), []
        failed, steps = jnp.asarray(False), jnp.zeros(())
        for experiment, count in zip(study.experiments, counts, strict=True):
            integration = objective.integration(problem, experiment.model, experiment.timetable)
            slots, program = len(experiment.times), Adaptive(problem, integration.program.method)
            shared = integration.shared._replace(model=experiment.with_values(values))
            tape = int(objective.effort.max_steps) + 2 * slots + 2
            results = run_reversible(program, slots, tape, ({}, (nudging, count)), shared, False)
            parts.append(results["records"][seen.slot[experiment.part], seen.column[experiment.part]])
            failed, steps = failed | (results["status"] != 0), jnp.maximum(steps, results["steps"])
        counted = (seen.slot < counts[seen.experiment]) & ~failed
        eta = jnp.where(counted, jnp.concatenate(parts), loss.link(seen.values))
        total = jnp.where(counted, loss.terms(eta, seen.values, jnp), 0).sum()
        if objective.priors.on_values:
            total -= 2 * log_densities(objective.priors.on_values, values).sum() + objective.priors.offset
        return jnp.where(failed | jnp.isnan(total), jnp.inf, total), jax.lax.stop_gradient(steps)

    return value


class GradientDescent:
    """Stands in for `Objective.descend`. Each of its `iterations` is `updates` updates of the optimiser."""

    def __init__(self, objective: SeriesObjective, optimizer: Any, updates: int) -> None:
        self._objective, self._updates = objective, updates
        self._run = jax.jit(functools.partial(_run, objective, optax.with_extra_args_support(optimizer)))

    def __call__(
        self, z: np.ndarray, *, iterations: int, tolerance: float, guide: Guide = UNGUIDED
    ) -> Descent:
        pulls, reaches = (np.full(len(z), part, float) for part in guide)
        counts = self._objective.times_reached(reaches)
        updates = iterations * self._updates
        # Row by row: under vmap, each step would copy every row's tape. Ctrl-C is noticed between rows, too.
        ends = []
        for start, pull, reach, count in zip(z, pulls, reaches, counts, strict=True):
            ends.append(jax.device_get(self._run(start, pull, count, updates)))
            report(self._objective, ends[-1][0][None], ends[-1][1][None], Guide(pull, reach))
        best, loss, steps = map(np.array, zip(*ends, strict=True))
        return Descent(best, loss, np.zeros(len(z), bool), np.isinf(loss), steps, steps * updates)


def _run(
    objective: SeriesObjective, optimizer: Any, start: Any, nudging: Any, counts: Any, updates: Any
) -> Any:
    """The best point that `updates` updates meet, its loss, and the solver's steps there."""
    loss, (lower, upper) = traced_loss(objective), objective.study.free.box

    def value(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return loss(jnp.clip(z, lower, upper), nudging, counts)

    def update(loop: Any) -> Any:
        number, z, state, best = loop
        # Not through the clip, which would halve the gradient at a bound.
        (now, steps), gradient = jax.value_and_grad(loss, has_aux=True)(z, nudging, counts)
        usable = jnp.isfinite(now) & jnp.isfinite(gradient).all()
        best = choose(usable & (now < best[1]), (z, now, steps), best)
        change, advanced = optimizer.update(
            gradient, state, z, value=now, grad=gradient, value_fn=lambda z: value(z)[0]
        )
        moved = jnp.clip(z + change, lower, upper)
        # From a point that cannot be integrated, go halfway back to the best.
        z, state = choose(usable & jnp.isfinite(moved).all(), (moved, advanced), ((z + best[0]) / 2, state))
        return number + 1, z, state, best

    def unfinished(loop: Any) -> jax.Array:
        return (loop[0] == 0) | ((loop[0] < updates) & jnp.isfinite(loop[3][1]))

    return jax.lax.while_loop(unfinished, update, (0, start, optimizer.init(start), (start, jnp.inf, 0.0)))[3]
