"""The eigenvalues of equilibria: those within the face, and the invasion rates of absent species."""

from typing import NamedTuple

import numpy as np

from .._engines.model_batch import TRACE
from .chart import Chart
from .corrector import eigenvalues


class Spectrum(NamedTuple):
    """For each row: the face's eigenvalues by falling real part, then the invasion rates."""

    values: np.ndarray
    noise: np.ndarray

    def stable(self) -> np.ndarray:
        return np.asarray((self.values.real < -self.noise).all(axis=1))


def spectrum(chart: Chart, x: np.ndarray, undefined: np.ndarray | None = None) -> Spectrum:
    """The spectrum at each equilibrium, with NaN for the `undefined` invasion rates."""
    rates = chart.rates(x)
    matrix = rates.jacobian[:, :, : chart.size]
    own = eigenvalues(matrix)
    noise = 1e-10 * np.abs(own) + 1e-14 * np.abs(matrix).max(axis=(1, 2), initial=0)[:, None]
    invasion_noise = 1e-12 * np.abs(np.nan_to_num(rates.invasion_jacobian, posinf=0, neginf=0)).sum(axis=2)
    # A rate that is a multiple of a species' trace amount is 0.
    invasion = np.where(np.abs(rates.invasion) < TRACE**0.6, 0, rates.invasion)
    if undefined is not None:
        invasion[:, undefined] = np.nan
    return Spectrum(np.hstack([own, invasion]), np.hstack([noise, invasion_noise]))


def undefined_invasions(chart: Chart, x: np.ndarray) -> np.ndarray:
    """Which invasion rates depend on the ratios between absent species, as under ratio dependence."""
    count = len(chart.absent)
    if count < 2:
        return np.zeros(count, bool)
    places = chart.floored(chart.decode(np.tile(x, (count, 1)))[0])
    places[np.arange(count), chart.absent] = 1e10 * TRACE
    rates = chart.field.growth(places)[:, chart.absent, 0]
    return ~(np.ptp(rates, axis=0) <= 1e-6 * np.abs(rates).max(axis=0) + TRACE**0.3)
