"""What the plots show of a fit: computed from its model, or, once it has been saved, kept with it."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, JaxchainError, warn
from .tables import known_title

if TYPE_CHECKING:
    from .result import SeriesFit

BANDS = ("confidence", "prediction")
_SAVED_LEVEL, _SAVED_SEED = 0.95, 0  # the defaults of `plot.fit`


@dataclasses.dataclass(frozen=True, eq=False)
class Drawn:
    """One experiment of a fit. Only a saved fit has `curves` and `bands`."""

    title: str
    time_name: str
    curve_names: tuple[str, ...]
    times: np.ndarray
    curves: pd.DataFrame | None = None
    bands: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)

    def plotted_times(self, t1: float | None = None) -> np.ndarray:
        end = self.times[-1] if t1 is None else t1
        return np.linspace(self.times[0], end, np.clip(4 * len(self.times), 400, 1900))


def experiments(fit: SeriesFit) -> tuple[Drawn, ...]:
    if fit._drawn:
        return fit._drawn
    study: Any = fit._estimate.objective.study
    return tuple(
        Drawn(title, study.observations.time_name, tuple(study.curve_names), np.asarray(each.times))
        for title, each in zip(study.observations.experiments, study.experiments, strict=True)
    )


def experiment_of(fit: SeriesFit, name: Any) -> Drawn:
    """The experiment of this name or number; the first, for None."""
    found = {each.title: each for each in experiments(fit)}
    return next(iter(found.values())) if name is None else found[known_title(name, tuple(found))]


def curves_and_band(
    fit: SeriesFit,
    drawn: Drawn,
    t1: float | None,
    band: str | None,
    level: float,
    seed: int,
    samples: Any = None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The band is that of `samples`, or else of a bootstrap."""
    band = band if samples or _has_a_band(fit) else None
    if drawn.curves is None:
        ts, which = drawn.plotted_times(t1), {"experiment": drawn.title}
        curves = fit.predict(ts, **which)
        if band is None:
            return curves, None
        samples = samples or fit.bootstrap(seed=seed)
        return curves, samples.band(ts, level, prediction=band == "prediction", **which)
    if (t1 is not None and t1 > drawn.times[-1]) or (band and (level, seed) != (_SAVED_LEVEL, _SAVED_SEED)):
        raise InputError(
            f"A saved fit holds its curves up to time {drawn.times[-1]:g}, and its {_SAVED_LEVEL:.0%} bands. "
            "Another t1, level or seed needs the model's function: fit again."
        )
    if band and band not in drawn.bands:
        warn(f"This fit was saved without its {band} band, which needs the model's function. Pass band=None.")
    limits = drawn.bands.get(band or "")
    return drawn.curves.loc[:t1], None if limits is None else limits.loc[:t1]


def saved_bootstrap(fit: SeriesFit) -> Any:
    """A band that cannot be had must not cost the fit. The plot says that it is missing."""
    with contextlib.suppress(JaxchainError):
        return fit.bootstrap(seed=_SAVED_SEED) if _has_a_band(fit) else None
    return None


def with_curves(fit: SeriesFit, samples: Any) -> tuple[Drawn, ...]:
    """Each experiment, with all that `plot.fit` would draw by default. The bands are those of `samples`."""
    kept = []
    for each in experiments(fit):
        ts, bands = each.plotted_times(), {}
        for kind in BANDS:
            with contextlib.suppress(JaxchainError):
                if samples is not None:
                    prediction = kind == "prediction"
                    bands[kind] = samples.band(ts, _SAVED_LEVEL, prediction=prediction, experiment=each.title)
        kept.append(dataclasses.replace(each, curves=fit.predict(ts, experiment=each.title), bands=bands))
    return tuple(kept)


def _has_a_band(fit: SeriesFit) -> bool:
    return fit.success and len(fit.residuals) > len(fit.estimates)
