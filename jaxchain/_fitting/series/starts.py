"""Where the descents of a fit start."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.checks import finite_array
from ..._core.coordinates import growth, log_mask
from ..._core.errors import InputError, unknown_name
from ..._core.free import Free
from ..._core.values import assign
from ..._engines.run import run_program
from .experiments import Study
from .marquardt import Evaluation, minimise

_STATES = 4
_DIFFERENCE = 1e-2
_TIE = 0.02  # to the first values, which settles what the effects leave open


@dataclasses.dataclass(frozen=True)
class _Effects:
    """For each name, the sum of squares of the relative rates' derivatives by its logarithm."""

    names: tuple[str, ...]

    def __call__(self, row: Any, model: Any) -> dict[str, Any]:
        values, u, size, t = row

        def rates(changes: jax.Array) -> jax.Array:
            changed = {name: values[i] * (1 + changes[i]) for i, name in enumerate(self.names)}
            return growth(assign(model, changed), u, t) / jnp.where(log_mask(model), 1, size)

        return {"effects": jnp.sum(jax.jacfwd(rates)(jnp.zeros_like(values)) ** 2, axis=0)}


def scaled_starts(study: Study, guesses: np.ndarray, engine: str) -> np.ndarray:
    """Each row of `guesses`, none of them 0, with its magnitudes balanced for a rate of its own.

    The rates run from one change in the whole span of the data to one between two observations.
    """
    free, species = study.free, study.model.species
    experiment = max(study.experiments, key=lambda each: (len(each.places), len(each.times)))
    names = tuple(name for name in experiment.places if name not in species)
    if not names:
        return guesses
    times, observed = experiment.times, np.abs(experiment.observed)
    moments = np.quantile(times, np.linspace(0.1, 0.9, _STATES))
    states = np.empty((_STATES, len(species)))
    hidden: dict[int, int] = {}  # for each unseen species whose start is free, its place
    for i, name in enumerate(species):
        if (seen := observed[:, i] > 0).any():
            states[:, i] = np.interp(moments, times[seen], observed[seen, i])
        else:
            states[:, i] = abs(experiment.model.initial[name])
            hidden |= {i: experiment.places[name]} if name in experiment.places else {}
    places = [*(experiment.places[name] for name in names), *hidden.values()]
    signs, first = np.sign(guesses[:, places]), np.log(np.abs(guesses[:, places]))
    rates = np.geomspace(2, max(len(times) - 1, 2), len(guesses)) / np.ptp(times)

    def evaluate(logs: np.ndarray, rows: np.ndarray) -> Evaluation:
        points = logs[:, None, :] + _DIFFERENCE * np.eye(len(places) + 1, len(places), -1)
        values = np.repeat(
            (signs[rows, None, :] * np.exp(points)).reshape(-1, 1, len(places)), _STATES, axis=1
        )
        u = np.tile(states, (len(values), 1, 1))
        u[..., list(hidden)] = np.abs(values[..., len(names) :])
        size = np.broadcast_to(np.where(u.max(axis=1) > 0, u.max(axis=1), np.inf)[:, None, :], u.shape)
        flat = [array.reshape(-1, array.shape[-1]) for array in (values[..., : len(names)], u, size)]
        inputs = (*flat, np.tile(moments, len(values)))
        effects = run_program(_Effects(names), inputs, experiment.model, engine=engine)["effects"]
        with np.errstate(all="ignore"):
            effects = effects.reshape(*points.shape[:2], _STATES, -1).mean(axis=2)
            misses = np.log(effects) / 2 - np.log(rates[rows])[:, None, None]
        # A parameter of a pulse or of the observation has no effect on any rate.
        misses = np.where(np.isfinite(misses).all(axis=1, keepdims=True), misses, 0)
        misses = np.concatenate([misses, _TIE * (points - first[rows, None, :])], axis=2)
        miss, slopes = misses[:, 0], (misses[:, 1:] - misses[:, :1]) / _DIFFERENCE
        gradient, hessian = np.einsum("rpm,rm->rp", slopes, miss), slopes @ slopes.transpose(0, 2, 1)
        return Evaluation((miss**2).sum(axis=1), gradient, hessian, np.zeros(len(rows)))

    ends = np.sort(np.abs([free.lower, free.upper]), axis=0)[:, places]
    ends[0, free.sign[places] == 0] = 0
    lower, upper = np.log(np.clip(ends, 1e-90, 1e90))
    balanced = guesses.copy()
    balanced[:, places] = signs * np.exp(
        minimise(evaluate, first, lower, upper, iterations=40, tolerance=1e-2, resolution=1e-2).z
    )
    return balanced


_CENTRES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Starts:
    """Draws starts about the `centres`, across the bounds, and about the model's `own` values.

    Attributes:
        own: The model's values, with the first observations as the initial abundances.
        centres: Rows of values that suit the data's scales.
        observed: Which values are initial abundances that were observed.
    """

    free: Free
    own: np.ndarray
    centres: np.ndarray
    observed: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Coordinates, with rows first."""
        free, shape = self.free, (count, len(self.free))
        kind = rng.choice(3, (count, 1), p=(0.55, 0.3, 0.15))
        centre = np.where(kind == 2, self.own, self.centres[rng.integers(len(self.centres), size=count)])
        width = np.where(kind == 1, 2.5, rng.uniform(0.5, 1.5, (count, 1)))
        signs = np.where(free.sign == 0, rng.choice([1, -1], shape, p=(0.7, 0.3)), 1)
        values = signs * centre * np.exp(width * rng.standard_normal(shape))
        bounded = np.isfinite(free.upper - free.lower)
        outside = (values < free.lower) | (values > free.upper)
        values = np.where(bounded & ((kind == 1) | outside), self._across_bounds(shape, rng), values)
        jitter = np.exp(rng.choice([0, 0.3, 1], (count, 1)) * rng.standard_normal(shape))
        return free.to_coordinates(np.where(self.observed, self.own * jitter, values))

    def _across_bounds(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        free, share = self.free, rng.random(shape)
        with np.errstate(all="ignore"):
            near, far = np.sort(np.abs([free.lower, free.upper]), axis=0)
            by_factor = free.sign * far * (np.where(near > 0, near / far, 1e-4)) ** share
            evenly = (free.sign == 0) | ((near == 0) & (rng.random(shape) < 0.5))
            return np.where(evenly, free.lower + share * (free.upper - free.lower), by_factor)


def prepare_starts(study: Study, engine: str, rng: np.random.Generator | None) -> tuple[Study, Starts]:
    """The starts, and the study with the scales that they suggest for values that may change sign.

    Without `rng` no starts will be drawn, and the centres are the model's own values.
    """
    free, own, observed = study.free, study.own_values(), np.zeros(len(study.free), bool)
    scale, hidden = free.scale.copy(), observed.copy()
    for experiment in study.experiments:
        for name, series in zip(study.model.species, experiment.observed.T, strict=True):
            if (place := experiment.places.get(name)) is None:
                continue
            usable = series[series > 0] if free.sign[place] else series[~np.isnan(series)]
            hidden[place] = not usable.any()
            if usable.any():
                own[place], scale[place], observed[place] = usable[0], np.abs(usable).max(), True
    own = _inside(free, own)
    centres = np.tile(np.where(own == 0, scale, own), (_CENTRES, 1))
    if rng is not None:
        # An unseen species may be counted in the model's units or in the data's.
        seen = np.abs(study.observations.values[study.observations.values != 0])
        centres[::2, hidden] = np.exp(np.log(seen).mean()) if seen.size else 1.0
        # A saturating term has a balance on each side of its bend, so come at it from both.
        far = np.exp(rng.choice([-12, 12], centres.shape) * (np.arange(_CENTRES) % 4 > 1)[:, None])
        centres = _inside(free, np.where(observed | hidden | (free.sign == 0), centres, centres * far))
        centres = scaled_starts(study, centres, engine)
        typical = np.median(np.abs(centres), axis=0)
        scale = np.where(~observed & (np.abs(np.log(typical / scale)) > np.log(30)), typical, scale)
    free = dataclasses.replace(free, scale=scale)
    return dataclasses.replace(study, free=free), Starts(free, own, centres, observed)


def _inside(free: Free, values: np.ndarray) -> np.ndarray:
    """Values within the bounds, and off a bound of 0, which a logarithm could never leave."""
    inside = np.clip(values, free.lower, free.upper)
    reach = np.maximum(np.abs(free.lower), np.abs(free.upper))
    return np.where(
        (inside == 0) & (free.sign != 0), free.sign * 0.1 * np.where(reach < np.inf, reach, 1), inside
    )


def given_starts(starts: Starts, table: Any) -> np.ndarray:
    """The coordinates of a user's table of starts. What it leaves out starts at its usual first value."""
    free = starts.free
    columns = {}
    for name in table.keys():  # noqa: SIM118 (it need not be a dict)
        if name not in free.names:
            raise unknown_name("free value", name, free.names)
        columns[free.names.index(name)] = np.atleast_1d(finite_array(f"The start of {name!r}", table[name]))
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("starts must give one flat list of values for each name, all of the same length.")
    values = np.tile(starts.own, (*shape, 1))
    for place, column in columns.items():
        if (outside := (column < free.lower[place]) | (column > free.upper[place])).any():
            raise InputError(
                f"A start of {free.names[place]!r} is {column[outside][0]:g}, outside its bounds "
                f"({free.lower[place]:g}, {free.upper[place]:g}). Move it, or widen them."
            )
        values[:, place] = column
    return free.to_coordinates(_inside(free, values))
