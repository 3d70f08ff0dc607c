"""The sets of variables at whose joint 0 a ratio is 0/0, as in x y / (x + y)."""

from collections.abc import Callable

import numpy as np

from ..._graph.graph import Node
from .probe import AT_DEFAULTS, Points, Probe

# Nearly 0 and not quite, so that a guard such as where(n > 0, n, 1) hides nothing.
_NEARLY_ZERO, _VANISHED = 1e-100, 1e-20


def _least(holds: Callable[[np.ndarray], np.ndarray], zero: np.ndarray) -> list[np.ndarray]:
    """The least parts of `zero` for which something still `holds`. It takes rows of flags."""
    each = np.eye(len(zero), dtype=bool)[zero]
    if (alone := holds(each)).any():
        return list(each[alone])
    needed = each[~holds(zero & ~each)].any(axis=0)
    return [needed if holds(needed[None])[0] else zero]


def find_singular(probe: Probe) -> tuple[tuple[int, ...], ...]:
    if probe.nodes is not None:
        found = _from_ratios(probe, [node for node in probe.nodes if node.op == "div"])
    else:

        def undefined(zero: np.ndarray) -> np.ndarray:
            return np.isnan(probe.held(zero)[0][:, :AT_DEFAULTS]).any(axis=2).all(axis=1)

        everything = np.ones(probe.count, bool)
        found = _least(undefined, everything) if undefined(everything[None])[0] else []
    # A ratio in one variable alone, such as (1 - exp(-x)) / x, has a limit.
    sets = {frozenset(np.flatnonzero(zero).tolist()) for zero in found if zero.sum() > 1}
    return tuple(sorted(tuple(sorted(each)) for each in sets if not any(other < each for other in sets)))


def _from_ratios(probe: Probe, ratios: list[Node]) -> list[np.ndarray]:
    t, u, params = probe.points
    points = Points(t[:8], u[:8], {name: values[:8] for name, values in params.items()})

    def vanish(nodes: list[Node], zero: np.ndarray) -> np.ndarray:
        states = np.where(np.vstack([np.zeros(probe.count, bool), zero])[:, None], _NEARLY_ZERO, points.u)
        sizes = np.abs(probe.values(nodes, points, states)[0])
        # A power as low as 0.2 still takes it far below its usual size.
        return (sizes[1:] <= _VANISHED * sizes[:1].max(axis=1, keepdims=True)).all(axis=1) & sizes[0].any(
            axis=0
        )

    def zeros_of(node: Node) -> list[np.ndarray]:
        read = probe.flags(node)
        if not read.any() or not vanish([node], read[None])[0, 0]:
            return []
        return _least(lambda zero: vanish([node], zero)[:, 0], read)

    ratios = [ratio for ratio in ratios if probe.sources[ratio.args[1]]]
    below = list(dict.fromkeys(ratio.args[1] for ratio in ratios))
    if not below:
        return []
    at_origin = vanish(below, np.ones((1, probe.count), bool))[0]
    poles = {node: zeros_of(node) for node, vanishes in zip(below, at_origin, strict=True) if vanishes}
    found = []
    for above, under in (ratio.args for ratio in ratios):
        for pole in poles.get(under, ()):
            if pole.sum() > 1 or vanish([above], pole[None])[0, 0]:
                found.append(pole)
            else:
                found += [pole | zero for zero in zeros_of(above)]
    return found
