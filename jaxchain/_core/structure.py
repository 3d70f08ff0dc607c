"""What kind of variables a model has, found from its function alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._graph.graph import Graph, Level, Node, Unsupported, ancestry, evaluate, rewrite
from .._graph.tracing import inputs_like, nodes_of, trace

if TYPE_CHECKING:
    from .definition import Definition

_PROBES = 64


@dataclasses.dataclass(frozen=True)
class Structure:
    """Facts about a model that hold for all parameter values.

    Attributes:
        log: For each variable, whether its rate vanishes with it, so that it is integrated as ln u.
        signed: For each variable, whether it can go negative.
        autonomous: Whether the function ignores t, and there are no pulses.
        finite_when_absent: Whether an absent species' own rate can be evaluated at exactly 0.
    """

    log: tuple[bool, ...]
    signed: tuple[bool, ...]
    autonomous: bool
    finite_when_absent: bool


def find_structure(definition: Definition) -> Structure:
    count = len(definition.species)
    example = (np.float64(0), np.ones(count), {name: spec.value for name, spec in definition.params.items()})
    graph = Graph()
    try:
        inputs = inputs_like(graph, Level.ROW, example)
        rates: list[Node] | None = nodes_of(trace(graph, definition.evaluate, *inputs))
    except Unsupported:
        rates = None
    if rates is None:
        jaxpr = jax.make_jaxpr(definition.evaluate)(*example).jaxpr
        used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        autonomous = not any(atom is jaxpr.invars[0] for atom in used)
        probe = _probe_with_jax(definition)
    else:
        autonomous = nodes_of(inputs[0])[0] not in ancestry(rates)
        probe = _probe_with_graph(nodes_of(inputs), rates)

    autonomous = autonomous and not definition.pulses
    t, u, params = _random_inputs(definition)

    def own_rates(abundance: float) -> np.ndarray:
        """Each variable's rate while it is held at `abundance`, as (variable, probe)."""
        held = np.where(np.eye(count, dtype=bool)[:, None, :], abundance, u).reshape(-1, count)
        repeated = jax.tree.map(lambda values: np.concatenate([values] * count), (t, params))
        return np.einsum("ipi->ip", probe(repeated[0], held, repeated[1]).reshape(count, _PROBES, count))

    at_zero = own_rates(0.0)
    finite = bool(np.isfinite(at_zero).all())
    if definition.per_capita:
        finite = finite and bool(np.isfinite(probe(t, np.zeros_like(u), params)).all())
        return Structure((True,) * count, (False,) * count, autonomous, finite)
    if not finite:  # x ln x, say, is NaN at 0 and tends to 0
        near_zero = own_rates(1e-200)
        at_zero = np.where(np.isnan(at_zero), np.where(np.abs(near_zero) < 1e-90, 0, near_zero), at_zero)
    log = ~(np.abs(at_zero) > 0).any(axis=1) & (at_zero == 0).any(axis=1)
    if rates is not None:
        time, *abundances = nodes_of(inputs[:2])
        log &= [not (log[i] and _may_switch_on(rates[i], abundances[i], time)) for i in range(count)]
    # Once one variable is negative, no other one is held above 0 by the signs that were probed.
    signed = ~log & bool((at_zero[:, : _PROBES // 2] < 0).any())
    return Structure(tuple(log.tolist()), tuple(signed.tolist()), autonomous, finite)


def _may_switch_on(rate: Node, abundance: Node, time: Node) -> bool:
    """Whether the rate at 0 holds a term that probes could miss, such as stocking on a single day."""
    (rest,) = rewrite([rate], lambda node, _: node.graph.constant(0) if node is abundance else None)
    return any(node is time or node.op == "select" for node in ancestry([rest]))


def _random_inputs(definition: Definition) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Times, abundances and parameters to probe with. No parameter is left at 0, where a term could hide."""
    rng = np.random.default_rng(0)
    scale = np.abs(definition.initial)
    u = np.where(scale > 0, scale, 1) * 10 ** rng.uniform(-3, 3, (_PROBES, len(scale)))
    t = 10 ** rng.uniform(-2, 4, _PROBES)
    if definition.jumps:
        edges = np.array([definition.jumps[0] - 1, *definition.jumps, definition.jumps[-1] + 1])
        t[::2] = np.resize((edges[1:] + edges[:-1]) / 2, _PROBES // 2)
    params = {}
    for name, spec in definition.params.items():
        shape = (_PROBES, *np.shape(spec.value))
        factor = np.exp(rng.normal(size=shape))
        # The first half stay at their defaults: only they decide whether a variable goes negative.
        factor[: _PROBES // 2] = 1
        lo, hi = spec.bounds
        away_from_zero = rng.uniform(0.05, 0.95, shape) * (min(hi, 1) if hi > 0 else max(lo, -1))
        params[name] = np.clip(np.where(spec.value == 0, away_from_zero, spec.value * factor), lo, hi)
    return t, u, params


def _probe_with_graph(inputs: list[Node], rates: list[Node]) -> Callable[..., np.ndarray]:
    def probe(t: np.ndarray, *rest: Any) -> np.ndarray:
        columns = np.hstack([leaf.reshape(len(t), -1) for leaf in jax.tree.leaves((t, *rest))]).T
        values = evaluate(rates, dict(zip(inputs, columns, strict=True)))
        return np.stack([np.broadcast_to(value, t.shape) for value in values], axis=1)

    return probe


def _probe_with_jax(definition: Definition) -> Callable[..., np.ndarray]:
    batched = jax.jit(jax.vmap(definition.evaluate))

    def probe(*inputs: Any) -> np.ndarray:
        with jax.ensure_compile_time_eval():  # the first use of a model may be inside jax.jit
            return np.asarray(batched(*inputs))

    return probe
