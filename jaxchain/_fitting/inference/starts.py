"""Where the descents of a fit start."""

import dataclasses
from typing import Any

import numpy as np

from ..._core.checks import finite_array
from ..._core.errors import InputError, unknown_name
from ..._core.free import Free
from .balance import Scene, balanced
from .matching import Regression

_CENTRES = 16
# Past this many parameters, a start with random signs and sizes is hardly ever any good.
MANY_FOR_CHANCE = 24
_MATCHED_SHARE, _PRIOR_SHARE = 0.2, 0.3
# A value that may change sign takes the scale that the data suggest, if its own is further off than this.
_WRONG_SCALE = 30


@dataclasses.dataclass(frozen=True, eq=False)
class Starts:
    """Draws starts about the `centres`, across the bounds, and about the model's `own` values.

    Attributes:
        own: The model's values, with the first observations as the initial abundances.
        centres: Rows of values that suit the data's scales.
        observed: Which values are initial abundances that were observed.
        regression: Gradient matching, if the model is linear in its free parameters.
        believed: Rows of values that were drawn from the priors, with NaN where there is none.
    """

    free: Free
    own: np.ndarray
    centres: np.ndarray
    observed: np.ndarray
    regression: Regression | None = None
    believed: np.ndarray | None = None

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
        if self.believed is not None:
            drawn = self.believed[rng.integers(len(self.believed), size=count)]
            values = np.where((rng.random((count, 1)) < _PRIOR_SHARE) & ~np.isnan(drawn), drawn, values)
        if (regression := self.regression) is not None:
            share = 1 if len(regression.places) > MANY_FOR_CHANCE else _MATCHED_SHARE
            matched = values[: int(np.ceil(share * count))]
            matched[:, regression.places] = regression.draw(len(matched), rng)
            matched[:] = _inside(free, np.where((free.sign * matched < 0), -0.1 * matched, matched))
        jitter = np.exp(rng.choice([0, 0.3, 1], (count, 1)) * rng.standard_normal(shape))
        return free.to_coordinates(np.where(self.observed, self.own * jitter, values))

    def _across_bounds(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        free, share = self.free, rng.random(shape)
        with np.errstate(all="ignore"):
            near, far = np.sort(np.abs([free.lower, free.upper]), axis=0)
            by_factor = free.sign * far * (np.where(near > 0, near / far, 1e-4)) ** share
            evenly = (free.sign == 0) | ((near == 0) & (rng.random(shape) < 0.5))
            return np.where(evenly, free.lower + share * (free.upper - free.lower), by_factor)


def make_starts(
    free: Free,
    own: np.ndarray,
    observed: np.ndarray,
    hidden: np.ndarray,
    scene: Scene,
    *,
    abundance: float,
    regression: Regression | None,
    engine: str,
    rng: np.random.Generator | None,
) -> Starts:
    """The starts. Their `free` has the scales that the data suggest for values that may change sign.

    Without `rng` no starts will be drawn, and the centres are the model's own values. `hidden` says which
    values are abundances that were not observed, and `abundance` is a typical one that was.
    """
    own = _inside(free, own)
    centres, typical = np.tile(np.where(own == 0, free.scale, own), (_CENTRES, 1)), free.scale.copy()
    if regression is not None and len(regression.places) > MANY_FOR_CHANCE:
        typical[regression.places] = regression.scale
        scale = np.where(typical > 0, typical, free.scale)
        return Starts(dataclasses.replace(free, scale=scale), own, centres, observed, regression)
    if rng is not None:
        # An unseen species may be counted in the model's units or in the data's.
        centres[::2, hidden] = abundance
        # A saturating term has a balance on each side of its bend, so come at it from both.
        far = np.exp(rng.choice([-12, 12], centres.shape) * (np.arange(_CENTRES) % 4 > 1)[:, None])
        centres = _inside(free, np.where(observed | hidden | (free.sign == 0), centres, centres * far))
        centres = balanced(scene, free, centres, engine)
        typical = np.median(np.abs(centres), axis=0)
    wrong = ~observed & (np.abs(np.log(typical / free.scale)) > np.log(_WRONG_SCALE))
    free = dataclasses.replace(free, scale=np.where(wrong, typical, free.scale))
    return Starts(free, own, centres, observed, regression)


def typical_size(values: np.ndarray) -> float:
    """The geometric mean of those that are numbers other than 0."""
    sizes = np.abs(values[np.nan_to_num(values) != 0])
    return float(np.exp(np.log(sizes).mean())) if sizes.size else 1.0


def _inside(free: Free, values: np.ndarray) -> np.ndarray:
    """Values within the bounds, and off a bound of 0, which a logarithm could never leave."""
    inside = np.clip(values, free.lower, free.upper)
    reach = np.maximum(np.abs(free.lower), np.abs(free.upper))
    return np.where(
        (inside == 0) & (free.sign != 0), free.sign * 0.1 * np.where(reach < np.inf, reach, 1), inside
    )


def given_starts(starts: Starts, owners: tuple[str, ...], table: Any) -> np.ndarray:
    """The coordinates of a user's table of starts. What it leaves out starts at its usual first value."""
    free = starts.free
    columns: dict[int, np.ndarray] = {}
    for name in table.keys():  # noqa: SIM118 (it need not be a dict)
        places = [i for i, pair in enumerate(zip(free.names, owners, strict=True)) if name in pair]
        if not places:
            raise unknown_name("free value", name, free.names)
        columns |= dict.fromkeys(places, np.atleast_1d(finite_array(f"The start of {name!r}", table[name])))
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
