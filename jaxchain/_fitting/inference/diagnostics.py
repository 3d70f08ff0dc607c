"""Judge an optimum: what it determines, and what the user must be told."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import warn
from ..._core.values import frozen
from .losses import Poisson
from .normal import Normal
from .objective import listed
from .optimum import Ending, Optimum
from .study import LOG_OF_NOTHING
from .uncertainty import Estimate, estimate_at

_KEPT_MINIMA = 64
_FEW_AGREE = 3
_MESSAGES = {
    Ending.CONVERGED: "Converged.",
    Ending.CRAWLING: "Stopped in a long valley, where the loss falls by too little to matter.",
}
_FAILURES = {
    Ending.UNFINISHED: "The fit did not converge: the loss was still falling. Narrow the bounds, "
    "or fix some values.",
    Ending.BLOCKED: "The fit did not converge: failed runs blocked its search, since the loss "
    "falls towards values "
    "for which the model cannot be solved. Narrow the bounds, or fix some values.",
    Ending.OUT_OF_TIME: "The fit is unfinished: it reached its time limit, and these are the best "
    "values so far. "
    "To go on from them, pass starts=fit.estimates.",
    Ending.INTERRUPTED: "The fit is unfinished: it was interrupted, and these are the best values so far. "
    "To go on from them, pass starts=fit.estimates.",
}


def assess(optimum: Optimum, loss_name: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `DataFit`, but for its model. What could make its estimates wrong is also a warning."""
    objective, ends = optimum.objective, optimum.ends
    minima = np.argsort(ends.ranked_loss)[: min(_KEPT_MINIMA, np.isfinite(ends.ranked_loss).sum())]
    estimate = estimate_at(objective, optimum.z, ends.descent.z[minima[ends.descent.converged[minima]]])
    loss, free, seen = objective.loss, objective.study.free, objective.study.observations
    values, residuals, names = frozen(estimate.values), _residuals(estimate), np.array(free.names)
    at_bound = tuple(names[estimate.at_bound() != 0].tolist()) if optimum.finished else ()
    undetermined = tuple(names[estimate.errors > 1].tolist())
    failure, cautions = _failure(optimum, estimate), list(_cautions(optimum, settings))
    if failure or cautions:
        warn(" ".join(filter(None, [failure, *cautions])))
    notes = [
        *cautions,
        *([f"At a bound: {listed(at_bound)}."] if at_bound else []),
        *([f"Not determined by the data: {listed(undetermined)}."] if undetermined else []),
        *(["These values are the posterior's mode.", *objective.prior_notes()] if objective.priors else []),
        *_data_notes(estimate),
        *_noise_notes(estimate, residuals),
        *_rival_notes(optimum, estimate),
    ]
    # Under priors the noise is reported at its mode, as the values are.
    noise = loss.noise * (
        math.sqrt(estimate.dispersion[0]) if isinstance(loss, Normal) and not objective.priors else 1
    )
    log_likelihood = loss.log_likelihood(estimate.eta, seen.values)
    return {
        "estimates": dict(zip(free.names, values.tolist(), strict=True)),
        "bounds": dict(
            zip(free.names, zip(free.lower.tolist(), free.upper.tolist(), strict=True), strict=True)
        ),
        "stderr": dict(zip(free.names, (estimate.errors * free.slopes(values)).tolist(), strict=True)),
        "loss": loss.total(estimate.eta, seen.values),
        "success": not failure,
        "message": failure or _MESSAGES[optimum.ending],
        "settings": {
            "loss": loss_name if isinstance(loss_name, str) else getattr(loss_name, "__name__", "own"),
            "sigma": getattr(loss, "sigma", None),
            "engine": objective.choice.engine,
            "engine_reason": objective.choice.reason,
            **settings,
        },
        "residuals": residuals,
        "left_out": {"missing": 0, "zero": 0, "negative": 0, **seen.left_out},
        "noise": {seen.series[i]: float(noise[i]) for i in np.unique(seen.column) if loss.noise_name},
        "correlation": pd.DataFrame(estimate.correlation, index=list(free.names), columns=list(free.names)),
        "at_bound": at_bound,
        "undetermined": undetermined,
        "log_likelihood": log_likelihood,
        "aic": 2 * (len(free) + loss.estimated - log_likelihood),
        "starts": ends.count,
        "starts_at_best": ends.starts_among(ends.agreeing),
        "starts_failed": _failed(optimum),
        "finished": optimum.finished,
        "notes": tuple(notes),
        "_estimate": estimate,
    }


def _failed(optimum: Optimum) -> int:
    ends = optimum.ends
    return ends.count - ends.starts_among(np.isfinite(ends.descent.loss)) if optimum.finished else 0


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
            **({} if seen.errors is None else {"sigma": seen.errors}),
            **({} if seen.limits is None else {"censored": seen.censored, "limit": seen.limits}),
        }
    )


def _failure(optimum: Optimum, estimate: Estimate) -> str:
    seen = optimum.objective.study.observations
    lost = (estimate.eta == LOG_OF_NOTHING) & (seen.values > 0) & ~seen.censored
    if optimum.objective.loss.logarithmic and optimum.finished and lost.any():
        i = int(np.argmax(lost))
        return (
            f"The model gives 0 or less for {seen.series[seen.column[i]]} at {seen.time_name} "
            f"{seen.time[i]:g}, "
            f'where {seen.values[i]:g} was observed. Free its initial abundance, or use loss="normal".'
        )
    return _FAILURES.get(optimum.ending, "")


def _cautions(optimum: Optimum, settings: Mapping[str, Any]) -> Iterator[str]:
    study, ends, alias = optimum.objective.study, optimum.ends, optimum.alias
    count, flat = (~study.observations.censored).sum(), ~optimum.objective.priors.covers(len(study.free))
    if count <= flat.sum():
        yield f"{count} observed values are too few to judge a fit of {len(study.free)}."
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
    agreeing, failed = ends.starts_among(ends.agreeing), _failed(optimum)
    searched = settings["starts"] == "auto" and settings.get("optimizer") != "optax" and optimum.finished
    if agreeing < _FEW_AGREE and failed > max(ends.count / 2, _FEW_AGREE):
        yield (
            f"Failed runs blocked the search: {failed} of {ends.count} starts could not be solved, "
            "so a better "
            "fit may exist. Narrow the bounds, or give starts of your own."
        )
    elif searched and agreeing < _FEW_AGREE:
        yield (
            f"Only {agreeing} of {ends.count} starts reached the best loss, so a better fit may exist. "
            "Ask for more starts, or narrow the bounds."
        )


def _data_notes(estimate: Estimate) -> Iterator[str]:
    study, seen = estimate.objective.study, estimate.objective.study.observations
    if counts := [f"{count} {kind}" for kind, count in seen.left_out.items() if count]:
        yield f"Values left out: {', '.join(counts)}."
    yield from seen.notes
    if seen.limits is not None:
        yield f"Under the detection limit, and so censored: {seen.censored.sum()} of {len(seen)} values."
    if seen.unused:
        yield f"Columns not used: {', '.join(seen.unused)}."
    used = {seen.sources[column] for column in np.unique(seen.column)}
    unseen = [name for i, name in enumerate(study.model.species) if i not in used]
    if unseen and all(isinstance(source, int) for source in used):
        yield f"Not observed: {', '.join(unseen)}."


def _noise_notes(estimate: Estimate, residuals: pd.DataFrame) -> Iterator[str]:
    """Signs that the noise is not what the standard errors assume."""
    loss, y = estimate.objective.loss, estimate.objective.study.observations.values
    if abs(estimate.deviance) <= 100 * estimate.objective.resolution:
        return
    groups = residuals.groupby(["experiment", "series"])["residual"]
    scaled = residuals["residual"] / groups.transform(lambda r: np.sqrt((r**2).mean()))
    following = scaled.groupby([residuals["experiment"], residuals["series"]]).shift()
    # The rows of a table of communities come in no order.
    in_time = estimate.objective.study.in_time
    if in_time and (lag := float((scaled * following).sum()) / len(y)) > max(0.3, 2 / math.sqrt(len(y))):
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
        elif isinstance(loss, Normal) and loss.logarithmic and excess < 0.1 and spare >= 10:
            yield (
                f"The variance is only {excess:.2g} times what sigma says. Under the log loss, "
                "sigma is that of "
                'the logarithm; for errors in units of abundance, use loss="normal".'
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
