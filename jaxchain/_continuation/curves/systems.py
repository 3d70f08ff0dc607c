"""The equations that define a curve of bifurcations in two parameters.

Each adds one condition to those of an equilibrium: a zero eigenvalue, a pair of eigenvalues that sums to 0,
or a zero invasion rate (Kuznetsov, Elements of Applied Bifurcation Theory, 3rd edition, section 10.3).
"""

import abc

import numpy as np

from ..._equilibria.eigenvalues import eigenvalues
from ..chart import Chart, Rates
from ..corrector import Algebraic, with_gradient


class Invasions(Algebraic):
    """Equilibria at which an absent species neither grows nor declines."""

    def __init__(self, chart: Chart, invader: int) -> None:
        super().__init__(chart)
        self._row = np.flatnonzero(chart.absent == invader)

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates = self.chart.rates(x)
        return (
            np.hstack([rates.value, rates.invasion[:, self._row, self._row]]),
            np.hstack([rates.jacobian, rates.invasion_jacobian[:, self._row]]),
        )


class _Conditioned(Algebraic):
    """Equilibria at which a function of the Jacobian is 0."""

    # The tangent rests on differences, which lose digits as a species vanishes.
    settled = 1e-5

    @abc.abstractmethod
    def condition(self, rates: Rates) -> np.ndarray: ...

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exact = []

        def condition(points: np.ndarray) -> np.ndarray:
            rates = self.chart.rates(points)
            exact.extend([rates.value[: len(x)], rates.jacobian[: len(x)]])
            return self.condition(rates)

        value, gradient = with_gradient(condition, x)
        size = np.abs(gradient).max(axis=1, keepdims=True)
        return np.hstack([exact[0], value[:, None] / size]), np.hstack([exact[1], (gradient / size)[:, None]])


class Folds(_Conditioned):
    def condition(self, rates: Rates) -> np.ndarray:
        return np.linalg.det(self.chart.within(rates))


class GroupInvasions(_Conditioned):
    """Equilibria at which an absent group's block of the Jacobian is singular."""

    def __init__(self, chart: Chart, invader: int) -> None:
        super().__init__(chart)
        _, self._block = chart.group_of(invader)

    def condition(self, rates: Rates) -> np.ndarray:
        return np.linalg.det(rates.invasion[:, self._block, self._block])


class Hopfs(_Conditioned):
    """Two eigenvalues sum to 0. Past a Bogdanov-Takens point they are real, and the curve ends there."""

    def __init__(self, chart: Chart, near: np.ndarray) -> None:
        super().__init__(chart)
        self._unit = abs(self._omega_squared(near[None])[0])

    def condition(self, rates: Rates) -> np.ndarray:
        return _opposite_values(self.chart.within(rates)).sum(axis=1).real

    def _omega_squared(self, x: np.ndarray) -> np.ndarray:
        return _opposite_values(self.chart.within(self.chart.rates(x))).prod(axis=1).real

    def limits(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([super().limits(x), self._omega_squared(x)[:, None] / self._unit])


def opposite_pair(values: np.ndarray) -> np.ndarray:
    """For each row, the columns of the two eigenvalues that come closest to cancelling."""
    pairs = np.argwhere(np.tri(values.shape[1], k=-1))
    sizes = np.abs(values)
    scale = sizes[:, pairs].sum(axis=2) + 1e-5 * sizes.max(axis=1, keepdims=True)
    return pairs[(np.abs(values[:, pairs].sum(axis=2)) / scale).argmin(axis=1)]


def _opposite_values(matrices: np.ndarray) -> np.ndarray:
    values = eigenvalues(matrices)
    return np.take_along_axis(values, opposite_pair(values), axis=1)
