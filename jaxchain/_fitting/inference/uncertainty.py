"""How well the data determine the fitted values, judged from the loss near its minimum.

The covariance of the estimates is the inverse of the Fisher information J'WJ, times the dispersion (Seber and
Wild, Nonlinear Regression, 1989, chapter 2). Priors add their own curvature to that information, which makes
it Laplace's approximation to the posterior.
"""

import dataclasses
import math

import numpy as np

from ..._core.checks import confidence_level
from .custom_loss import CustomLoss
from .objective import Objective

# A bound of 0 or infinity is never reached, so try a value this many factors of e nearer to it.
_TOWARDS_BOUND = 8.0


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The minimum `z` of an objective, and its surroundings.

    Attributes:
        deviance: The objective at `z`.
        eta: The prediction of each observed value.
        covariance: Of the coordinates. It means nothing for those that are unidentifiable.
        unidentifiable: The coordinates that can change, alone or with others, without changing any
            prediction.
        dispersion: For each coordinate, the rise in the profile of the deviance at one standard error.
        freedom: The degrees of freedom of the noise's estimate; infinite if the noise is known.
        others: The coordinates of the best few minima that the search met.
    """

    objective: Objective
    z: np.ndarray
    deviance: float
    eta: np.ndarray
    covariance: np.ndarray
    unidentifiable: np.ndarray
    dispersion: np.ndarray
    freedom: float
    others: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.objective.study.free.to_values(self.z)

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of the coordinates."""
        return np.where(self.unidentifiable, np.inf, np.sqrt(np.abs(np.diag(self.covariance))))

    @property
    def correlation(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            errors = np.where(self.unidentifiable, np.nan, self.errors)
            return np.clip(self.covariance / np.outer(errors, errors), -1, 1)

    def quantile(self, level: float) -> float:
        """How many standard errors an interval of this level reaches to each side."""
        from scipy.special import ndtri, stdtrit

        share = (1 + confidence_level(level)) / 2
        return float(ndtri(share) if math.isinf(self.freedom) else stdtrit(max(self.freedom, 1), share))

    def at_bound(self) -> np.ndarray:
        """-1 for a value at its lower bound, 1 for one at its upper bound, and 0 for the rest."""
        objective, free = self.objective, self.objective.study.free
        (lower, upper), sides = free.box, np.zeros(len(free), int)
        here, slack = objective.evaluate(self.z[None]), 1e-6 * abs(self.deviance) + objective.resolution
        no_worse = np.stack([self.z <= lower, self.z >= upper])
        if (weak := np.diag(here.hessian[0]) <= 1e3 * slack).any():
            moves = _TOWARDS_BOUND * np.multiply.outer([-1, 1], np.eye(len(free))[weak])
            effort = objective.effort._replace(max_steps=10 * here.steps[0] + 1000)
            points = np.clip(self.z + moves, lower, upper).reshape(-1, len(free))
            losses = objective.replace(effort=effort).evaluate(points).loss
            no_worse[:, weak] |= losses.reshape(2, -1) <= self.deviance + slack
        # Along a value that changes nothing, there is no bound to speak of.
        pressed = no_worse & (~no_worse[::-1] | ~self.unidentifiable)
        sides[pressed[0]], sides[pressed[1]] = -1, 1
        sides[pressed.all(axis=0)] = np.where(self.z - lower < upper - self.z, -1, 1)[pressed.all(axis=0)]
        return sides


def estimate_at(objective: Objective, z: np.ndarray, others: np.ndarray) -> Estimate:
    loss, y = objective.loss, objective.study.observations.values
    prediction, count = objective.predict(z[None]), loss.informative(y)
    eta, jacobian, spare = prediction.eta[0], prediction.jacobian[0], count - len(z)
    deviance, (slope, curvature) = float(loss.terms(eta, y).sum()), loss.slopes(eta, y)
    design = np.sqrt(curvature)[:, None] * jacobian
    if objective.priors.on_values:
        penalty, _, stiffness = objective.priors.penalty(objective.study.free, z[None])
        deviance, design = deviance + float(penalty[0]), np.vstack([design, np.diag(np.sqrt(stiffness[0]))])
        spare += int(objective.priors.covers(len(z)).sum())
    inverse, unidentifiable = _inverse(design, max(1e-7, 10 * objective.effort.rtol))
    if (coupling := loss.coupling(eta, y)) is not None:
        inverse = _with_unknown_noise(
            inverse, jacobian, *coupling, [np.isin(loss.column, g) for g in loss.groups]
        )
    dispersion = np.full(len(z), loss.dispersion(deviance, count, spare))
    with np.errstate(all="ignore"):
        covariance = dispersion[0] * inverse
        if isinstance(loss, CustomLoss):
            # It need not be a likelihood, so the spread of its slopes has to tell the noise.
            true = loss.curvature(eta, y)
            flatter = true.sum() / curvature.sum()
            if (true >= 0).all():
                inverse, flatter = _inverse(np.sqrt(true)[:, None] * jacobian, 1e-7)[0], 1.0
            pulls = (slope[:, None] * jacobian) @ inverse / flatter
            covariance = pulls.T @ pulls * np.divide(len(y), max(spare, 0))
            dispersion = np.diag(covariance) / np.diag(inverse) * flatter
    unidentifiable |= ~np.isfinite(dispersion) | (dispersion < 0)
    known = not loss.estimated and not isinstance(loss, CustomLoss)
    return Estimate(
        objective,
        z,
        deviance,
        eta,
        covariance,
        unidentifiable,
        dispersion,
        math.inf if known else spare,
        others,
    )


def _with_unknown_noise(
    inverse: np.ndarray, jacobian: np.ndarray, mixed: np.ndarray, own: np.ndarray, groups: list[np.ndarray]
) -> np.ndarray:
    """The values' block of the inverse information, once the noise is among the unknowns."""
    across = jacobian.T @ (mixed * groups).T
    moves = inverse @ across
    rest = np.diag((own * groups).sum(axis=1)) - across.T @ moves
    usable = np.isfinite(rest).all() and (np.linalg.eigvalsh(rest) > 0).all()
    return inverse + moves @ np.linalg.solve(rest, moves.T) if usable else inverse


def _inverse(design: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse of design' design, and which columns have a part in its null space."""
    sizes = np.linalg.norm(design, axis=0)
    sizes = np.where(sizes > 1e-140, sizes, np.inf)
    padded = np.vstack([design / sizes, np.zeros((max(0, len(sizes) - len(design)), len(sizes)))])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    solid = singular > accuracy * singular[0]
    root = directions[solid] / singular[solid, None] / sizes
    return root.T @ root, np.linalg.norm(directions[~solid], axis=0) > 1e-3
