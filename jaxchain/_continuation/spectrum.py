"""The eigenvalues of equilibria: those within the face, and the invasion rates of absent species."""

from typing import NamedTuple

import numpy as np

from .._core.coordinates import TRACE
from .._equilibria.eigenvalues import bounded_eigenvalues
from .._equilibria.hurwitz import sure_sign
from .._equilibria.stability import is_stable, known_to
from .chart import Chart

# The share of its size to which a row of the Jacobian is known at a corrected point.
_PRECISION = 1e-12
# A pair whose real part is below this share of its frequency is a centre, and no Hopf point is sought on it.
_NEUTRAL = 1e-10


class Spectrum(NamedTuple):
    """For each row: the face's eigenvalues by falling real part, then the invasion rates."""

    values: np.ndarray
    rounding_error: np.ndarray

    def decaying(self) -> np.ndarray:
        return sure_sign(self.values.real, self.rounding_error) < 0


def are_stable(chart: Chart, x: np.ndarray, values: Spectrum) -> np.ndarray:
    """Which of the equilibria, with that spectrum, are stable within their face and against invasion."""
    within = is_stable(known_to(chart.rates(x).jacobian[:, :, : chart.size], _PRECISION))
    return within & values.decaying()[:, chart.size :].all(axis=1)


def spectrum(chart: Chart, x: np.ndarray, undefined: np.ndarray | None = None) -> Spectrum:
    """The spectrum at each equilibrium, with NaN for the `undefined` invasion rates."""
    rates = chart.rates(x)
    own, rounding_error = bounded_eigenvalues(*known_to(rates.jacobian[:, :, : chart.size], _PRECISION / 100))
    rounding_error += _NEUTRAL * np.abs(own)
    invasion_error = _PRECISION * np.abs(np.nan_to_num(rates.invasion_jacobian, posinf=0, neginf=0)).sum(
        axis=2
    )
    # A rate that is a multiple of a species' trace amount is 0.
    invasion = np.where(np.abs(rates.invasion) < TRACE**0.6, 0, rates.invasion)
    if undefined is not None:
        invasion[:, undefined] = np.nan
    return Spectrum(np.hstack([own, invasion]), np.hstack([rounding_error, invasion_error]))


def undefined_invasions(chart: Chart, x: np.ndarray) -> np.ndarray:
    """Which invasion rates depend on the ratios between absent species, as under ratio dependence."""
    count = len(chart.absent)
    if count < 2:
        return np.zeros(count, bool)
    places = chart.floored(chart.decode(np.tile(x, (count, 1)))[0])
    places[np.arange(count), chart.absent] = 1e10 * TRACE
    rates = chart.field.growth(places)[:, chart.absent, 0]
    return ~(np.ptp(rates, axis=0) <= 1e-6 * np.abs(rates).max(axis=0) + TRACE**0.3)
