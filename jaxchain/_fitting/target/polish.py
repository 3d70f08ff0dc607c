"""The polish of a fit to a target: meet the equations to rounding, then slide along them."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, least_squares, minimize

from .equations import Expansion, Goal, Space

# Aim a little past the margin, so that the last correction does not lose it.
_SPARE = 1.001
_RANK = 1e-8
_NOT_FINITE = 1e6


class Polisher:
    """Moves the `movable` entries of z, on the face of one goal."""

    def __init__(self, space: Space, goal: Goal, movable: np.ndarray) -> None:
        self.space, self.goal, self.movable = space, goal, movable
        self.lower, self.upper = space.lower[movable], space.upper[movable]

    def expand(self, z: np.ndarray) -> Expansion:
        return self.space.expand(z, self.goal.present)

    def _placed(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        moved = z.copy()
        moved[self.movable] = np.clip(x, self.lower, self.upper)
        return moved

    def _rates(self, z: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here = self.expand(z)
        if not here.finite:
            return np.full(len(sizes), _NOT_FINITE), np.zeros((len(sizes), self.movable.sum()))
        return here.rates / sizes, here.rate_slopes[:, self.movable] / sizes[:, None]

    def _excess(self, z: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """How far each eigenvalue lies beyond the margin, and the derivatives of that."""
        parts, slopes = self.expand(z).real_parts()
        excess = np.nan_to_num((parts + _SPARE * margin) / self.goal.rate_scale, nan=_NOT_FINITE)
        return excess, slopes[:, self.movable] / self.goal.rate_scale

    def satisfy(self, z: np.ndarray) -> np.ndarray:
        """A point near `z` that is at rest and stable if there is one, and else the least bad."""
        sizes, margin = self.expand(z).rate_sizes, self.goal.margin
        settled = self.settle(z)
        if self.expand(settled).at_rest and (margin is None or self._excess(settled, margin)[0][0] <= 0):
            return settled

        def residuals(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates, slopes = self._rates(self._placed(z, x), sizes)
            if margin is None:
                return rates, slopes
            excess, excess_slopes = self._excess(self._placed(z, x), margin)
            return np.append(rates, excess.clip(0)), np.vstack(
                [slopes, (excess > 0)[:, None] * excess_slopes]
            )

        # In terms of the move from z, so that the first step is of order 1 in any units.
        origin = z[self.movable] - 1
        with np.errstate(all="ignore"):
            result = least_squares(
                lambda move: residuals(origin + move)[0],
                np.ones(len(origin)).clip(self.lower - origin, self.upper - origin),
                lambda move: residuals(origin + move)[1],
                bounds=(self.lower - origin, self.upper - origin),
                gtol=1e-14,
                ftol=1e-6,
                max_nfev=80,
            )
        return self.settle(self._placed(z, origin + result.x))

    def settle(self, z: np.ndarray) -> np.ndarray:
        """Bring the rates to 0 by the shortest Newton steps; or return `z` if that does not work."""
        point, was_at_rest = z, False
        for _ in range(12):
            here = self.expand(point)
            if here.at_rest and (was_at_rest or not here.rates.any()):
                return point
            was_at_rest = here.at_rest
            (rates, slopes), x = self._rates(point, here.rate_sizes), point[self.movable]
            step = np.linalg.lstsq(slopes, -rates, rcond=1e-3 * _RANK)[0]
            blocked = (x + step < self.lower) | (x + step > self.upper)
            if blocked.any():
                to_bound = np.where(blocked, np.clip(x + step, self.lower, self.upper) - x, 0)
                step = (
                    to_bound + np.linalg.lstsq(slopes * ~blocked, -rates - slopes @ to_bound, rcond=_RANK)[0]
                )
            point = self._placed(point, x + step / max(1, np.abs(step).max()))
        return z

    def approach(
        self, z: np.ndarray, anchor: np.ndarray, counted: np.ndarray, margin: float | None
    ) -> np.ndarray:
        """Stay at rest and within the margin, and bring the `counted` entries nearest to `anchor`."""
        sizes = self.expand(z).rate_sizes
        # The solver needs independent equations.
        left, singular, _ = np.linalg.svd(self._rates(z, sizes)[1], full_matrices=False)
        basis = left[:, singular > _RANK].T
        if len(basis) == self.movable.sum():
            return z

        def distance(x: np.ndarray) -> tuple[float, np.ndarray]:
            gap = ((self._placed(z, x) - anchor) * counted)[self.movable]
            return 0.5 * float(gap @ gap), gap

        def constraint(
            kind: str, mix: np.ndarray, function: Callable[..., tuple[np.ndarray, ...]], by: object
        ) -> dict:
            return {
                "type": kind,
                "fun": lambda x: mix @ function(self._placed(z, x), by)[0],
                "jac": lambda x: mix @ function(self._placed(z, x), by)[1],
            }

        constraints = [constraint("eq", basis, self._rates, sizes)] if len(basis) else []
        if margin is not None:
            constraints.append(constraint("ineq", -np.eye(len(sizes)), self._excess, margin))
        result = minimize(
            distance,
            z[self.movable],
            jac=True,
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints=constraints,
            options={"ftol": 1e-14, "maxiter": 80},
        )
        if not np.isfinite(result.x).all():
            return z
        point = self.settle(self._placed(z, result.x))
        here = self.expand(point)
        stable = margin is None or here.real_parts()[0][0] <= -margin
        nearer = distance(point[self.movable])[0] <= distance(z[self.movable])[0]
        return point if here.at_rest and stable and nearer else z

    def free_directions(self, z: np.ndarray) -> int:
        """The dimension of the set of parameters that give the same target."""
        slopes = self._rates(z, self.expand(z).rate_sizes)[1]
        by_abundance = slopes[:, self.space.count :]
        absorbed = np.linalg.matrix_rank(by_abundance, _RANK) if by_abundance.size else 0
        return int(self.space.count - np.linalg.matrix_rank(slopes, _RANK) + absorbed)
