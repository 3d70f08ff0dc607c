"""From a user's `loss` and `sigma` to a `Loss`."""

from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from ..._core.checks import positive_number
from ..._core.errors import InputError, unknown_name
from .custom_loss import CustomLoss, check_function
from .losses import Loss, NegativeBinomial, Poisson, root_mean_square
from .normal import LogNormal, Normal
from .priors import Priors, apply_priors, checked_priors
from .study import Observations, Study

AnyStudy = TypeVar("AnyStudy", bound=Study)

LOSSES = ("log", "normal", "poisson", "negative_binomial")
_FIRST_SIZE = 5.0
# Of a series' size. It is small, so that the data and not a prior decide where the search goes at first.
_FIRST_SIGMA = 0.1


def check_loss(loss: Any) -> None:
    if callable(loss):
        check_function(loss)
    elif not isinstance(loss, str) or loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)


def weigh(study: AnyStudy, loss: Any, sigma: Any, priors: Any) -> tuple[AnyStudy, Loss, Priors]:
    """The study with bounds that suit its priors, its loss, and those priors."""
    given, taken = checked_priors(priors), study.model._values
    about_noise = [name.removeprefix("noise_") for name in given if name not in taken]
    measure = _make_loss(loss, sigma, study.observations, about_noise, any_prior=bool(given))
    study, beliefs = apply_priors(study, given, measure.noise_names(study.observations.series, taken))
    return study, measure, beliefs


def _make_loss(
    loss: Any, sigma: Any, observations: Observations, priors: Collection[str], *, any_prior: bool
) -> Loss:
    """The loss that the user names, with a first guess at its noise. `priors` name the noises with one."""
    column, y, ones = observations.column, observations.values, np.ones(len(observations.series))
    if loss in ("log", "normal"):
        return _normal_loss(loss, sigma, observations, priors, any_prior)
    if sigma is not None or observations.limits is not None:
        name = "detection_limit" if sigma is None else "sigma"
        raise InputError(f'{name} belongs to the losses "log" and "normal". Leave it out.')
    if callable(loss):
        if any_prior:
            raise InputError("A loss of your own is no likelihood, so priors cannot be weighed against it.")
        return CustomLoss(column, ones, loss)
    if (wrong := (y < 0) | (y != np.round(y))).any():
        i = int(np.argmax(wrong))
        raise InputError(
            f"The {loss} loss is for counts, but {observations.series[column[i]]!r} is {y[i]:g} at "
            f'{observations.time_name} {observations.time[i]:g}. Give the raw counts, or use loss="log".'
        )
    return Poisson(column, ones) if loss == "poisson" else NegativeBinomial(column, _FIRST_SIZE * ones)


def _normal_loss(
    loss: str, sigma: Any, observations: Observations, priors: Collection[str], any_prior: bool
) -> Normal:
    kind, series, column = LogNormal if loss == "log" else Normal, observations.series, observations.column
    count, equal, censored = len(series), np.ones(len(column)), observations.limits is not None
    levels = (
        observations.values
        if observations.limits is None
        else np.maximum(observations.values, observations.limits)
    )
    size = np.ones(count) if loss == "log" else root_mean_square(levels, column, count)
    if observations.censored.all():
        raise InputError("Every value lies under its detection limit. Check the limit's units.")

    def made(noise: np.ndarray, how: str, absolute: bool = True, relative: np.ndarray = equal) -> Normal:
        return kind(column, noise, how, absolute, relative, observations.limits, size)

    if observations.errors is not None:
        noise = root_mean_square(observations.errors, column, count)
        return made(noise, "known", relative=observations.errors / noise[column])
    if sigma is None:
        each = any(f"sigma_{name}" in priors for name in series)
        sigma = "separate" if each or (loss == "normal" and "sigma" not in priors) else "shared"
    if isinstance(sigma, str):
        if sigma not in ("shared", "separate"):
            raise unknown_name("kind of sigma", sigma, ("shared", "separate"))
        if any_prior or censored:
            return made(_FIRST_SIGMA * (size if sigma == "separate" else np.full(count, size.max())), sigma)
        return made(size if sigma == "separate" else np.ones(count), sigma, absolute=False)
    given = dict(sigma.items()) if isinstance(sigma, Mapping) else dict.fromkeys(series, sigma)
    for name in given:
        if name not in series:
            raise unknown_name("observed series", name, series)
    if lacking := [name for name in series if name not in given]:
        raise InputError(f"sigma gives no value for {', '.join(lacking)}. Give one for each observed series.")
    return made(np.array([positive_number("sigma", given[name]) for name in series]), "known")
