"""Roots of a model with corners, piece by piece.

Newton's method sees only the piece that it stands on, and under Liebig's law most pieces hold no root and
point to none. So each switch is held on one side, and the smooth model that results is searched. A root of
it counts if it is one of the true model too.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.definition import Definition, Param
from .._core.errors import warn
from .._core.extend import extended
from .._core.model import Model
from .._engines.model_batch import ModelBatch, as_flags, kronecker_steps
from .._graph.graph import Graph, Level, Node, Unsupported, ancestry, cancel, rewrite
from .._graph.interpreter import bind, body_of, interpret, name_of
from .._graph.tracing import inputs_like, nodes_of, trace
from .roots import Roots, Tasks, search_faces
from .scales import Scales
from .stability import evaluate

_SIDES = "side of each switch"
_FREE, _FIRST, _SECOND = 0, 1, 2
MOST_PIECES = 100_000  # on one face
_BLOCK = 1 << 16
_SAME_ROOT = 1e-8

# Takes a switch's own value and those of its two sides.
_Choose = Callable[[Any, Any, Any], Any]


def _held_rates(definition: Definition, choose: _Choose, t: Any, u: Any, params: Mapping[str, Any]) -> Any:
    switches = definition.structure.switches
    varying = {id(s.equation) for s in switches if s.on_state and s.kind not in ("interp", "%", "floor")}

    def extreme(name: str, a: Any, b: Any) -> Any:
        return choose(jnp.minimum(a, b) if name.endswith("min") else jnp.maximum(a, b), a, b)

    def rule(equation: Any, *args: Any) -> list[Any]:
        name, results = equation.primitive.name, bind(equation, *args)
        if name == "custom_jvp_call" and name_of(equation) == "relu":
            return interpret(body_of(equation), args, {}, default=rule)
        if id(equation) not in varying:
            return results
        if name in ("min", "max"):
            return [extreme(name, *args)]
        if name in ("reduce_min", "reduce_max"):
            axes = equation.params["axes"]
            terms = jnp.moveaxis(args[0], axes, range(len(axes))).reshape(-1, *results[0].shape)
            return [functools.reduce(functools.partial(extreme, name), terms)]
        if name == "clamp":
            return [extreme("min", extreme("max", args[1], args[0]), args[2])]
        if name == "abs":
            return [choose(results[0], args[0], -args[0])]
        return [choose(results[0], True, False)] if name in ("lt", "le", "gt", "ge") else results

    return interpret(*definition.trace.program(t, u, params), {}, default=rule)[0]


class _Chooser:
    """Hands out the entries of `first` and `free` in the order of the switches."""

    def __init__(self, first: Any = None, free: Any = None) -> None:
        self.first, self.free, self.count = first, free, 0

    def __call__(self, own: Any, a: Any, b: Any) -> Any:
        part, self.count = slice(self.count, self.count + own.size), self.count + own.size
        if self.first is None:
            return own
        first = self.first[part].reshape(own.shape)
        held = first if a is True else jnp.where(first, a, b)
        return held if self.free is None else jnp.where(self.free[part].reshape(own.shape), own, held)


@functools.lru_cache(maxsize=16)
def _held_graph(definition: Definition) -> tuple[list[Node], list[Node], list[Node]]:
    """The rates, the variables, and for each switch whether it is on its first side."""
    counter, graph = _Chooser(), Graph()
    jax.eval_shape(functools.partial(_held_rates, definition, counter), *definition.example)
    inputs = inputs_like(graph, Level.ROW, (np.zeros(counter.count, bool), *definition.example))
    rates = trace(graph, lambda first, *args: _held_rates(definition, _Chooser(first), *args), *inputs)
    return nodes_of(rates), nodes_of(inputs[2]), nodes_of(inputs[0])


@functools.lru_cache(maxsize=4096)
def _pieces(definition: Definition, face: int) -> np.ndarray:
    """The sides of the switches, for each piece of a face that could hold an isolated root."""
    (rates, state, sides), structure = _held_graph(definition), definition.structure
    present = np.flatnonzero(as_flags(face, len(state)))
    absent = set(state) - {state[i] for i in present}
    unsigned = {node for node, signed in zip(state, structure.signed, strict=True) if not signed}
    number = {node: k for k, node in enumerate(sides)}

    def on_face(node: Node, args: list[Node]) -> Node | None:
        if node.op == "select" and args[0] in number:  # a clamp at 0 has one side only
            for kept, other in (args[1:], args[:0:-1]):
                if kept in unsigned and other.equals(0):
                    return kept
        return node.graph.constant(0) if node in absent else None

    own = rewrite([rates[i] for i in present], on_face)
    if not definition.per_capita:
        own = [
            cancel(rate, state[i]) if structure.log[i] else rate for i, rate in zip(present, own, strict=True)
        ]
    nodes = ancestry(own)
    pieces = _all_sides(own, nodes, number)
    reads: dict[Node, Any] = {}
    for node in nodes:
        if node.op == "select" and node.args[0] in number:
            reads[node] = np.where(pieces[:, number[node.args[0]]] == _FIRST, *map(reads.get, node.args[1:]))
        else:
            bit = 1 << state.index(node) if node in state else 0
            reads[node] = functools.reduce(np.bitwise_or, [reads[arg] for arg in node.args], np.int64(bit))
    # A rate that reads nothing fixes nothing, and two that read the same one variable fix it twice.
    tied = {i for total in structure.totals for i in total.members}
    taken, possible = np.zeros(len(pieces), np.int64), pieces.any(axis=1)
    for bits in (reads[rate] for i, rate in zip(present, own, strict=True) if i not in tied):
        single = np.where(bits & (bits - 1), 0, bits)
        possible &= (bits != 0) & (taken & single == 0)
        taken |= single
    return pieces[possible]


def _all_sides(rates: list[Node], nodes: list[Node], number: Mapping[Node, int]) -> np.ndarray:
    """Every way to set the switches that matter, given how the others are set."""
    pieces = np.full((1, len(number)), _FREE, np.int8)
    while len(pieces) <= MOST_PIECES:
        reached: dict[Node, Any] = dict.fromkeys(rates, np.ones(len(pieces), bool))
        unset = np.full(len(pieces), -1)
        for node in nodes[::-1]:
            here = reached.pop(node)
            gates: list[Any] = [True] * len(node.args)
            if node in number:
                unset = np.where(here & (pieces[:, number[node]] == _FREE), number[node], unset)
            elif node.op == "select" and node.args[0] in number:
                gates[1:] = (pieces[:, number[node.args[0]]] == side for side in (_FIRST, _SECOND))
            for arg, gate in zip(node.args, gates, strict=True):
                reached[arg] = reached.get(arg, False) | (here & gate)
        if not len(split := np.flatnonzero(unset >= 0)):
            return pieces
        others = pieces[split]
        pieces[split, unset[split]], others[np.arange(len(split)), unset[split]] = _FIRST, _SECOND
        pieces = np.concatenate([pieces, others])
    raise Unsupported(f"has more than {MOST_PIECES:,} smooth pieces on one face")


def _held_model(model: Model, count: int) -> Model:
    plain = model._definition

    def rates(t: Any, u: Any, params: Mapping[str, Any]) -> Any:
        return _held_rates(plain, _Chooser(params[_SIDES] == _FIRST, params[_SIDES] == _FREE), t, u, params)

    held = extended(model, "held", {_SIDES: Param(np.zeros(count))})
    vars(held._definition).update(_rates=rates, structure=dataclasses.replace(plain.structure, switches=()))
    return held


def roots_by_piece(
    rows: ModelBatch, scales: Scales, tasks: Tasks, starts: int, negative: bool
) -> list[Roots]:
    """The isolated roots on each smooth piece of the given faces. A root at a corner comes more than once."""
    definition, found = rows.model._definition, []
    if not definition.structure.has_corners:
        return []
    for face in np.unique(tasks.face[tasks.face != 0]).tolist():
        try:
            pieces = _pieces(definition, face)
        except Unsupported as error:
            warn(
                f"The corners of {rows.model.name!r} cannot all be searched, because it {error}. "
                "An equilibrium may be missing: raise starts to look harder."
            )
            continue
        own = tasks.take(tasks.face == face)
        for first in range(0, len(own.owner) * len(pieces), _BLOCK):
            pairs = np.arange(first, min(first + _BLOCK, len(own.owner) * len(pieces)))
            part, sides = own.take(pairs // len(pieces)), pieces[pairs % len(pieces)].astype(float)
            values = {name: column[part.owner] for name, column in rows.values.items()} | {_SIDES: sides}
            batch = ModelBatch(_held_model(rows.model, sides.shape[1]), values, len(pairs), rows.engine)
            each = part._replace(owner=np.arange(len(pairs)))
            roots, _ = search_faces(batch, scales.take(part.owner), each, starts=starts, negative=negative)
            roots = roots._replace(owner=part.owner[roots.owner]).take(~roots.continuum)
            if len(roots.owner):
                (true,) = evaluate(rows, roots.owner, roots.state)
                rests = np.abs(true["growth"]) <= 4 * true["rounding_error"]
                found.append(roots.take((rests | ~as_flags(roots.face, len(rows.log))).all(axis=1)))
    return found


def distinct(roots: Roots, scales: Scales) -> Roots:
    """Each root once."""
    place = np.arcsinh(roots.state / scales.low[roots.owner]) @ kronecker_steps(roots.state.shape[1])
    roots = roots.take(np.lexsort((place, roots.face, roots.owner)))
    slack = _SAME_ROOT * np.abs(roots.state) + np.abs(roots.forward_error)
    again = (np.abs(np.diff(roots.state, axis=0)) <= slack[1:] + slack[:-1]).all(axis=1)
    again &= np.diff(roots.owner) == 0
    return roots.take(np.flatnonzero(np.append(True, ~again)[: len(roots.owner)]))
