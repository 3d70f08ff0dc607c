"""Random parameter sets and initial states, on which a paper's theorems are tried."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from .._core.errors import JaxchainWarning
from .._core.model import Model
from .._core.status import Status
from .._core.values import assign, bounds_of, value_of
from .._equilibria.stability_map import stability_map
from .._simulation.sweep import sweep
from ._published import EXACT, Tally, tally

PARAMETER_SETS = 4096
RUNS = 16384
_END = 1000.0
_START_SPREAD = 10.0
_RTOL = 1e-8
# A run may touch a bound, and the solver's error must not count as crossing it.
_SLACK = 1 + 1000 * _RTOL
_KEEP = ("minimum", "maximum", "final")
# Relative distances from an equilibrium: at the start, and at the end of a run that has returned or left.
_NUDGE, _RETURNED, _LEFT = 1e-4, 1e-6, 0.1

SIGN_IS_NOT_TESTED = (
    "The runs test that no solution blows up. They are not an independent test of its sign, because the "
    "solver works in logarithms. The sign follows from the equations: each rate vanishes with its species."
)
BY_RUNS = (
    "The test and the eigenvalues come from one Jacobian, so their agreement is not an independent test. The "
    "runs use no Jacobian; a case in which they neither returned nor left is not counted."
)


def parameters(model: Model) -> SimpleNamespace:
    """A model's parameters as attributes, so that one formula serves it and a batch of random sets."""
    return SimpleNamespace(**model.params)


@dataclasses.dataclass(frozen=True)
class Found:
    """The equilibria of many parameter sets. Each array has an entry for each equilibrium.

    Attributes:
        row: The number of its parameter set.
        state: As (species, equilibrium).
        stable: Whether every eigenvalue has a negative real part.
    """

    model: Model
    sets: Mapping[str, np.ndarray]
    row: np.ndarray
    state: np.ndarray
    stable: np.ndarray

    @property
    def p(self) -> SimpleNamespace:
        return SimpleNamespace(**{name: values[self.row] for name, values in self.sets.items()})

    @property
    def jacobian(self) -> np.ndarray:
        # Padding to a whole number of batches lets faces of any size share one compiled function.
        count = len(self.row)
        padded = np.resize(np.arange(count), (-(-count // PARAMETER_SETS), PARAMETER_SETS))
        batches = [
            _jacobians(self.model, {n: v[self.row[i]] for n, v in self.sets.items()}, self.state.T[i])
            for i in padded
        ]
        return np.reshape(batches, (-1, len(self.state), len(self.state)))[:count]

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """c1, c2 and c3 of the characteristic polynomial, from the Jacobian's entries."""
        matrix = self.jacobian
        trace = np.trace(matrix, axis1=1, axis2=2)
        return -trace, (trace**2 - np.trace(matrix @ matrix, axis1=1, axis2=2)) / 2, -np.linalg.det(matrix)

    def routh_hurwitz(self) -> Tally:
        """Does the Routh-Hurwitz test say the same as the eigenvalues?"""
        return self.stable_exactly_when(passes_routh_hurwitz(*self.coefficients))

    def routh_hurwitz_by_runs(self) -> Tally:
        return self.attracts_exactly_when(passes_routh_hurwitz(*self.coefficients))

    def stable_exactly_when(self, condition: np.ndarray) -> Tally:
        return tally(condition == self.stable)

    def attracts_exactly_when(self, condition: np.ndarray) -> Tally:
        """Nudge each species in turn. Do all runs return where `condition` holds, and one leave elsewhere?"""
        distance = self._distance_after_nudges
        decided = (distance < _RETURNED) | (distance > _LEFT)
        return tally((condition == (distance < _RETURNED))[decided])

    @functools.cached_property
    def _distance_after_nudges(self) -> np.ndarray:
        count = len(self.state)
        scale = np.where(self.state > 0, self.state, np.where(self.state > 0, self.state, np.inf).min(axis=0))
        starts = self.state[:, None] + _NUDGE * np.eye(count)[..., None] * scale[:, None]
        rows = {name: np.tile(values, count) for name, values in vars(self.p).items()}
        rows |= dict(zip(self.model.species, starts.reshape(count, -1), strict=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxchainWarning)  # a run that fails is NaN, and decides nothing
            runs = sweep(self.model, rows, _END, keep=_KEEP, rtol=_RTOL, progress=False)
        final = runs["final"].values.T.reshape(starts.shape)
        return (np.abs(final - self.state[:, None]) / scale[:, None]).max(axis=(0, 1))


def passes_routh_hurwitz(c1: Any, c2: Any, c3: Any) -> Any:
    return (c1 > 0) & (c3 > 0) & (c1 * c2 > c3)


@jax.jit
def _jacobians(model: Model, values: Mapping[str, Any], states: Any) -> jax.Array:
    return jax.vmap(lambda row, state: assign(model, row).jacobian(state))(values, states)


@dataclasses.dataclass(frozen=True)
class Runs:
    """Trajectories, each with its own parameters. States are (species, run), and NaN if a run failed."""

    p: SimpleNamespace
    start: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    final: np.ndarray

    def stay_non_negative(self) -> Tally:
        """A run that blew up holds NaN, and so is an exception too."""
        return tally((self.minimum >= 0).all(axis=0))

    def stay_below(self, *bounds: np.ndarray) -> Tally:
        return tally((self.maximum <= np.array(bounds) * _SLACK).all(axis=0))


class Trials:
    """The random cases of one model. Each batch is computed once, when a claim first needs it."""

    def __init__(self, model: Model, spread: float, seed: int) -> None:
        self._model, self._spread, self._seed = model, spread, seed

    @property
    def p(self) -> SimpleNamespace:
        """The parameter sets whose equilibria were found."""
        return SimpleNamespace(**self._equilibria.sets)

    def on(self, *present: str) -> Found:
        """The equilibria at which just these species are present."""
        found = self._equilibria
        chosen = ((found.state.T > 0) == np.isin(self._model.species, present)).all(axis=1)
        return dataclasses.replace(
            found, row=found.row[chosen], state=found.state[:, chosen], stable=found.stable[chosen]
        )

    def closed_form(self, **state: Any) -> Tally:
        """Is there an equilibrium of just these species where the formulas are positive, and only there?"""
        sets = len(next(iter(self._equilibria.sets.values())))
        formula = np.array([np.broadcast_to(state.get(name, 0.0), sets) for name in self._model.species])
        exists = (formula[np.isin(self._model.species, list(state))] > 0).all(axis=0)
        found = self.on(*state)
        right = np.bincount(found.row, minlength=sets) == exists
        right[found.row] &= np.isclose(found.state, formula[:, found.row], rtol=EXACT, atol=0).all(axis=0)
        return tally(right)

    @functools.cached_property
    def runs(self) -> Runs:
        """Runs with random parameters, from random initial states."""
        rng, species = np.random.default_rng([self._seed, 1]), self._model.species
        sets = self._draw(rng, list(self._model.params), self._spread, RUNS)
        starts = self._draw(rng, species, _START_SPREAD, RUNS)
        result = sweep(self._model, sets | starts, _END, keep=_KEEP, rtol=_RTOL, progress=False)
        start = np.array(list(starts.values()))
        return Runs(SimpleNamespace(**sets), start, *(result[name].values.T for name in _KEEP))

    def ends(self, model: Model, t1: float) -> np.ndarray:
        """Where one model is at `t1` from random initial states, as (run, species)."""
        starts = self._draw(np.random.default_rng([self._seed, 2]), model.species, _START_SPREAD, RUNS)
        return sweep(model, starts, t1, progress=False)["final"].values

    @functools.cached_property
    def _equilibria(self) -> Found:
        rng = np.random.default_rng([self._seed, 0])
        sets = self._draw(rng, list(self._model.params), self._spread, PARAMETER_SETS)
        result = stability_map(self._model, sets, keep="eigenvalues", progress=False)
        good = result["status"].values == Status.OK
        states, leading = result["equilibria"].values[good], result["leading_real"].values[good]
        row, place = np.nonzero(np.isfinite(states[..., 0]))
        sets = {name: values[good] for name, values in sets.items()}
        return Found(self._model, sets, row, states[row, place].T, leading[row, place] < 0)

    def _draw(
        self, rng: np.random.Generator, names: Sequence[str], spread: float, count: int
    ) -> dict[str, np.ndarray]:
        """Values spread evenly in the logarithm around the defaults, within their bounds."""
        drawn = {}
        for name in names:
            default = value_of(self._model, name)
            highest = min(default * spread, bounds_of(self._model, name)[1])
            drawn[name] = np.exp(rng.uniform(np.log(default / spread), np.log(highest), count))
        return drawn
