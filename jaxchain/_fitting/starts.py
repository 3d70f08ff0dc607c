"""Where the descents of a fit start."""

import dataclasses
from typing import Any

import numpy as np

from .._core.checks import finite_array
from .._core.errors import InputError, unknown_name
from .balance import balanced_values
from .free import Free
from .study import Study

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
        centres = balanced_values(study, centres, engine)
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
