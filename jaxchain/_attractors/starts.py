"""Where to start runs that should find all that a model can do.

Every start has the totals of the model's own initial state, and lies on its side of every pole of the rates.
Any other would belong to another system, or to states that this one never reaches.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .._core.coordinates import as_abundances, as_coordinates
from .._core.definition import Definition
from .._core.structure.probe import Points, Probe
from .._engines.model_batch import ModelBatch, kronecker_steps
from .._equilibria.result import Equilibrium
from .._graph.graph import Node
from .local import linearise
from .roles import Roles, roles_of, row_weights
from .window import initial_coordinates

# Up to this many populations every face is visited; beyond, those that hold an equilibrium.
ALL_FACES = 8
# As shares of the usual abundance: the range of the drawn starts, and that of a few which go further.
_DRAWN, _SPREAD, _HUGE, _TINY = (1e-3, 3.0), (1e-2, 3.0), 30.0, 1e-3
_SPREAD_STARTS = 6
RARE = 1e-6  # an invader's share of its usual abundance
_ALL_BUT_GONE = 1e-70  # the share at which even a weak drain outpaces any growth
_BESIDE = 0.002  # how far from a point a run starts, as a share of each abundance
_ON_LEVEL, _MOST_SCALINGS = (
    1e-10,
    2000,
)  # totals that overlap are met only by scaling each in turn, many times
_DRAWS = 8  # times as many starts are drawn as are needed, since some may lie beyond a pole


@dataclasses.dataclass(frozen=True)
class Region:
    """The states that are usual for one model. Its methods give starts, one a row."""

    rows: ModelBatch
    initial: np.ndarray
    usual: np.ndarray
    negative: np.ndarray  # the variables that are known to take negative values

    @classmethod
    def around(cls, rows: ModelBatch, points: Sequence[Equilibrium]) -> "Region":
        """Each variable's usual abundance is its largest magnitude at the start or at an equilibrium."""
        initial, roles = as_abundances(rows.model, initial_coordinates(rows))[0], roles_of(rows.model)
        declared = np.isin(rows.model.species, rows.model._definition.signed)
        region = cls(rows, initial, _sizes(initial[None]), declared)
        states = np.vstack([initial, region.states_of(region.inside(points))])
        return cls(rows, initial, _sizes(states), declared | (roles.signed & (states < 0).any(axis=0)))

    @property
    def roles(self) -> Roles:
        return roles_of(self.rows.model)

    def states_of(self, points: Sequence[Equilibrium]) -> np.ndarray:
        return np.where(self.roles.counter, self.initial, self._table([point.state for point in points]))

    def inside(self, points: Sequence[Equilibrium]) -> list[Equilibrium]:
        """Those that runs from this region could approach."""
        states = self.states_of(points)
        return list(
            itertools.compress(
                points, self._before_poles(states) & ((states >= 0) | self.roles.signed).all(axis=1)
            )
        )

    def drawn(self, count: int, seed: int) -> np.ndarray:
        """Evenly over the logarithms; or, for a variable with a sign, either side of 0."""
        shift = np.random.default_rng(seed).random(len(self.usual))
        for draws in (count, _DRAWS * count):
            cube = (shift + np.outer(np.arange(draws), kronecker_steps(len(self.usual)))) % 1
            shares = np.where(self.negative, _DRAWN[1] * (2 * cube - 1), _between(_DRAWN, cube))
            if len(starts := self.admitted(self.usual * shares)) >= count:
                break
        return starts[:count]

    def spread(self, face: np.ndarray | bool = True) -> np.ndarray:
        """A few starts, from far below the usual abundances to far above them."""
        return self.admitted(self._spread * face)

    @functools.cached_property
    def _spread(self) -> np.ndarray:
        cube = np.outer(np.arange(1, _SPREAD_STARTS + 1), kronecker_steps(len(self.usual))) % 1
        extremes = [_between((0.7 * size, size), cube[:1]) for size in (_HUGE, _TINY)]
        return np.vstack(
            [self.usual * np.vstack([_between(_SPREAD, cube), *extremes]), self._filled(self.initial)]
        )

    def on_faces(self, points: Sequence[Equilibrium]) -> np.ndarray:
        """On each face of the boundary: spread over it, and beside each of its equilibria."""
        roles, states = self.roles, self.states_of(points)
        if len(roles.populations) <= ALL_FACES:
            absent = np.array(list(itertools.product([False, True], repeat=len(roles.populations))), bool)
        else:
            absent = np.unique(roles.wholly(states == 0), axis=0)
        zero = absent @ roles.members
        faces = ~zero[(roles.wholly(zero) == absent).all(axis=1) & absent.any(axis=1)]
        spread = (faces[:, None] * self._spread).reshape(-1, len(self.usual))
        beside = _aside(states[roles.wholly(states == 0).any(axis=1)], 1)
        return np.unique(self.admitted(np.vstack([spread, beside])), axis=0)

    def beside(self, states: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """On two opposite sides of each state, with a trace of every absent species."""
        inside = self._filled(self._table(states))
        return np.unique(self.admitted(np.vstack([_aside(inside, 1), _aside(inside, -1)])), axis=0)

    def nearly_drained(self, drains: Sequence[int]) -> np.ndarray:
        """With each drain in turn all but gone, and the others at some of their usual abundances."""
        alone = np.eye(len(self.usual), dtype=bool)[list(drains)]
        return self.admitted(self._table(np.where(alone[:, None], _ALL_BUT_GONE * self.usual, self._spread)))

    def admitted(self, starts: np.ndarray) -> np.ndarray:
        """The starts, moved to the level of the totals, less those that cannot be or lie out of bounds."""
        starts = self._on_level(np.where(self.roles.counter, self.initial, starts))
        starts = starts[self._before_poles(starts)]
        if not len(starts):
            return starts
        rows, zero, v = self.rows, np.zeros(len(starts)), as_coordinates(self.rows.model, starts)
        local = linearise(rows, zero.astype(int), t=zero, v=v, positive=v > np.inf, size=np.ones_like(v))
        return starts[~(np.isnan(local.rates) & (starts != 0)).any(axis=1)]

    def _table(self, states: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        return np.reshape(states, (-1, len(self.usual)))

    def _filled(self, states: np.ndarray) -> np.ndarray:
        return np.where(states == 0, RARE * self.usual, states)

    def _on_level(self, starts: np.ndarray) -> np.ndarray:
        """Scale each total's positive terms by s and its negative ones by 1/s, so that no sign changes."""
        weights = row_weights(self.rows)[0]
        levels, met = weights @ self.initial, np.ones(len(starts), bool)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SCALINGS * bool(len(weights))):
                for row, level in zip(weights, levels, strict=True):
                    terms = row * starts
                    up, down = (np.maximum(sign * terms, 0).sum(axis=1, keepdims=True) for sign in (1, -1))
                    root = np.sqrt(level**2 + 4 * up * down)
                    factor = (level + root) / (2 * up) if level >= 0 else 2 * down / (root - level)
                    starts = np.where(
                        terms > 0, starts * factor, np.where(terms < 0, starts / factor, starts)
                    )
                miss = np.abs(starts @ weights.T - levels) - _ON_LEVEL * (np.abs(starts) @ np.abs(weights.T))
                if (met := (miss <= 0).all(axis=1))[np.isfinite(starts).all(axis=1)].all():
                    break
        return starts[met]

    def _before_poles(self, states: np.ndarray) -> np.ndarray:
        """Whether no denominator of the rates has another sign than at the initial state."""
        model = self.rows.model
        probe, denominators = _denominators(model._definition)
        if not denominators:
            return np.ones(len(states), bool)
        u = np.vstack([self._filled(self.initial), states])[:, None]
        point = Points(
            np.zeros(1), u[0], {name: np.asarray(value)[None] for name, value in model._params.items()}
        )
        own, *signs = np.sign(probe.values(denominators, point, u)[0][:, 0])
        return ~(np.reshape(signs, (len(states), len(own))) * own < 0).any(axis=1)


@functools.lru_cache(maxsize=64)
def _denominators(definition: Definition) -> tuple[Probe, list[Node]]:
    probe = Probe(definition)
    below = dict.fromkeys(node.args[1] for node in probe.nodes or () if node.op == "div")
    return probe, [node for node in below if probe.sources[node]]


def _sizes(states: np.ndarray) -> np.ndarray:
    sizes = np.abs(states).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def _between(ends: tuple[float, float], share: np.ndarray) -> np.ndarray:
    return ends[0] * (ends[1] / ends[0]) ** share


def _aside(states: np.ndarray, side: int) -> np.ndarray:
    count = states.shape[1]
    return states * (1 + side * _BESIDE * (-1) ** np.arange(count) * kronecker_steps(count))
