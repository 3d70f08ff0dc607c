"""Judge an optimum: what it determines, and what the user must be told."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import warn
from ..._core.values import frozen
from .losses import Normal, Poisson
from .optimum import Ending, Optimum
from .result import SeriesFit
from .shooting import LOG_OF_NOTHING
from .uncertainty import Estimate, estimate_at

_CRAWLING = "Stopped in a long valley, where the loss falls by too little to matter."


def assess(optimum: Optimum, settings: Mapping[str, Any]) -> SeriesFit:
    """The result. What could make its estimates wrong is also given as a warning."""
    estimate, ends = estimate_at(optimum.objective, optimum.z), optimum.ends
    study, loss = optimum.objective.study, optimum.objective.loss
    free, seen, values = study.free, study.observations, frozen(estimate.values)
    residuals, names = _residuals(estimate), np.array(free.names)
    at_bound, undetermined = (
        tuple(names[estimate.at_bound() != 0].tolist()),
        tuple(names[estimate.errors > 1].tolist()),
    )
    failure, cautions = _failure(optimum, estimate), list(_cautions(optimum, settings))
    if failure or cautions:
        warn(" ".join(filter(None, [failure, *cautions])))
    notes = [
        *cautions,
        *([f"At a bound: {', '.join(at_bound)}."] if at_bound else []),
        *([f"Not determined by the data: {', '.join(undetermined)}."] if undetermined else []),
        *_data_notes(estimate),
        *_noise_notes(estimate, residuals),
        *_rival_notes(optimum, estimate),
    ]
    models = {
        name: each.with_values(values) for name, each in zip(seen.experiments, study.experiments, strict=True)
    }
    noise = loss.noise * (math.sqrt(estimate.dispersion[0]) if isinstance(loss, Normal) else 1)
    log_likelihood = loss.log_likelihood(estimate.eta, seen.values)

    def by_name(array: np.ndarray) -> dict[str, float]:
        return dict(zip(free.names, array.tolist(), strict=True))

    return SeriesFit(
        model=models[seen.experiments[0]],
        estimates=by_name(values),
        bounds=dict(zip(free.names, zip(free.lower.tolist(), free.upper.tolist(), strict=True), strict=True)),
        stderr=by_name(estimate.errors * free.slopes(values)),
        loss=loss.total(estimate.eta, seen.values),
        success=not failure,
        message=failure or ("Converged." if optimum.ending is Ending.CONVERGED else _CRAWLING),
        settings={**settings, "stiff": optimum.objective.effort.stiff},
        models=models,
        t0=float(seen.times[0][0]),
        residuals=residuals,
        left_out={"missing": 0, "zero": 0, "negative": 0, **seen.left_out},
        noise={seen.series[i]: float(noise[i]) for i in np.unique(seen.column) if loss.noise_name},
        correlation=pd.DataFrame(estimate.correlation, index=list(free.names), columns=list(free.names)),
        at_bound=at_bound,
        undetermined=undetermined,
        log_likelihood=log_likelihood,
        aic=2 * (len(free) + loss.estimated - log_likelihood),
        starts=ends.count,
        starts_at_best=ends.starts_among(ends.agreeing),
        starts_failed=ends.count - ends.starts_among(np.isfinite(ends.descent.loss)),
        alias=by_name(free.to_values(optimum.alias.z)) if optimum.alias else None,
        notes=tuple(notes),
        _estimate=estimate,
    )


def _residuals(estimate: Estimate) -> pd.DataFrame:
    seen, loss = estimate.objective.study.observations, estimate.objective.loss
    return pd.DataFrame(
        {
            "experiment": np.array(seen.experiments)[seen.experiment],
            "time": seen.time,
            "series": np.array(seen.series)[seen.column],
            "observed": seen.values,
            "predicted": loss.unlink(estimate.eta),
            "residual": loss.residuals(estimate.eta, seen.values),
        }
    )


def _failure(optimum: Optimum, estimate: Estimate) -> str:
    seen = optimum.objective.study.observations
    if (
        optimum.objective.loss.logarithmic
        and (lost := (estimate.eta == LOG_OF_NOTHING) & (seen.values > 0)).any()
    ):
        i = int(np.argmax(lost))
        return (
            f"The model gives 0 or less for {seen.series[seen.column[i]]} at time {seen.time[i]:g}, where "
            f'{seen.values[i]:g} was observed. Free its initial abundance, or use loss="normal".'
        )
    if optimum.ending is Ending.UNFINISHED:
        return (
            "The fit did not converge: the loss was still falling, or falls towards values that cannot be "
            "integrated. Narrow the bounds, or fix some values."
        )
    return ""


def _cautions(optimum: Optimum, settings: Mapping[str, Any]) -> Iterator[str]:
    study, ends, alias = optimum.objective.study, optimum.ends, optimum.alias
    if len(study.observations) <= len(study.free):
        yield f"{len(study.observations)} observed values are too few to judge a fit of {len(study.free)}."
    if alias and alias.factor:
        yield (
            f"Rates {alias.factor:.3g} times as fast fit exactly as well: an alias, with one more cycle "
            "between samples. This is the slow solution. Tighter bounds on the rates rule out the alias."
        )
    elif alias:
        yield (
            "Much faster rates fit as well or better, by cycling between the samples: probably an alias. "
            "This is the best slow solution. Tighter bounds on the rates rule out the alias."
        )
    if optimum.fast:
        yield (
            "The fitted model cycles faster than the data were sampled, so it may be an alias. "
            "Check the bounds on the rates."
        )
    searched = settings["starts"] == "auto" and settings["optimizer"] == "levenberg_marquardt"
    if searched and (agreeing := ends.starts_among(ends.agreeing)) < 3:
        yield (
            f"Only {agreeing} of {ends.count} starts reached the best loss, so a better fit may exist. "
            "Ask for more starts, or narrow the bounds."
        )


def _data_notes(estimate: Estimate) -> Iterator[str]:
    study, seen = estimate.objective.study, estimate.objective.study.observations
    if counts := [f"{count} {kind}" for kind, count in seen.left_out.items() if count]:
        yield f"Values left out: {', '.join(counts)}."
    if seen.unused:
        yield f"Columns not used: {', '.join(seen.unused)}."
    used = {seen.sources[column] for column in np.unique(seen.column)}
    unseen = [name for i, name in enumerate(study.model.species) if i not in used]
    if unseen and not any(map(callable, used)):
        yield f"Not observed: {', '.join(unseen)}."


def _noise_notes(estimate: Estimate, residuals: pd.DataFrame) -> Iterator[str]:
    """Signs that the noise is not what the standard errors assume."""
    loss, y = estimate.objective.loss, estimate.objective.study.observations.values
    if abs(estimate.deviance) <= 100 * estimate.objective.resolution:
        return
    groups = residuals.groupby(["experiment", "series"])["residual"]
    scaled = residuals["residual"] / groups.transform(lambda r: np.sqrt((r**2).mean()))
    following = scaled.groupby([residuals["experiment"], residuals["series"]]).shift()
    if (lag := float((scaled * following).sum()) / len(y)) > max(0.3, 2 / math.sqrt(len(y))):
        yield (
            f"Successive residuals are correlated ({lag:.2f}): the model misses something, "
            "and the standard errors are too small."
        )
    if not loss.estimated and math.isinf(estimate.freedom) and (spare := len(y) - len(estimate.z)) > 0:
        slope, curvature = loss.slopes(estimate.eta, y)
        excess = float(np.sum(slope**2 / np.maximum(curvature, np.finfo(float).tiny ** 0.5))) / spare
        if excess > 1 + max(0.3, 3 * math.sqrt(2 / spare)):
            remedy = 'Use loss="negative_binomial".' if isinstance(loss, Poisson) else "Leave out sigma."
            yield (
                f"The variance is {excess:.3g} times what the loss assumes, "
                f"so the standard errors are too small. {remedy}"
            )


def _rival_notes(optimum: Optimum, estimate: Estimate) -> Iterator[str]:
    ends, free = optimum.ends, optimum.objective.study.free
    loss = ends.ranked_loss
    # The search weighed the series before their noise was known, so judge by the share of its own loss.
    margin = 4 * abs(loss.min()) / max(len(estimate.eta) - len(free), 1) + ends.resolution
    rivals = ends.descent.z[ends.descent.converged & (loss <= loss.min() + margin)]
    apart = (np.abs(rivals - estimate.z) > 4 * estimate.errors + 0.1).any(axis=0) & (estimate.errors <= 1)
    if apart.any():
        names = ", ".join(np.array(free.names)[apart])
        yield f"Other starts fit about as well with quite different values of {names}."
