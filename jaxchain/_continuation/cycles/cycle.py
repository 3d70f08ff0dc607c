"""One computed cycle, and what is measured on it.

Its Floquet multipliers are the eigenvalues of the monodromy matrix, which carries a disturbance once round
the cycle. One of them is 1, and the cycle is stable if the others lie inside the unit circle (Kuznetsov,
Elements of Applied Bifurcation Theory, 3rd edition, section 1.5).
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..._equilibria.eigenvalues import eigenvalues
from ..arclength import Solution
from ..chart import SPAN
from .collocation import Collocation
from .mesh import MOST_INTERVALS, STAGES, extremes

# Multipliers are kept between exp(-this) and exp(this), so that products of two stay finite.
_LARGEST_LOG = 300
# A multiplier this many times larger than 1, and than the next, would cost the others as many digits.
_DOMINANT = 1e4
# An eigenvalue below this share of the size of a product is its rounding error.
_ROUNDING = 1e-13
# The multipliers of the last Newton iterate are no more accurate than this.
NOISE = 1e-6


class Floquet(NamedTuple):
    """The multipliers within the face, without the trivial one, and each absent species' mean growth rate
    times the period, which is the logarithm of its multiplier."""

    multipliers: np.ndarray
    invasion: np.ndarray

    def everything(self) -> np.ndarray:
        """All multipliers but the trivial one, by falling modulus."""
        values = np.append(self.multipliers, np.exp(np.clip(self.invasion, -_LARGEST_LOG, _LARGEST_LOG)))
        return values[np.argsort(-np.abs(values), kind="stable")]

    def distance_to(self, target: float) -> float:
        """A signed distance, which changes sign as a real multiplier passes `target`."""
        return signed_smallest((self.multipliers - target) / (1 + np.abs(self.multipliers)))

    def torus(self) -> float:
        """Changes sign as the product of two multipliers passes 1."""
        products = np.array([a * b for i, a in enumerate(self.multipliers) for b in self.multipliers[:i]])
        return signed_smallest((products - 1) / (1 + np.abs(products)))

    def turning_pair(self) -> complex | None:
        """The complex multiplier that is nearest to the unit circle."""
        upper = self.multipliers[self.multipliers.imag > 0]
        return complex(upper[np.abs(np.abs(upper) - 1).argmin()]) if upper.size else None


def signed_smallest(factors: np.ndarray) -> float:
    """The size of the smallest factor, with the sign of their (real) product."""
    sign = -1 if np.count_nonzero(factors.real < 0) % 2 else 1  # complex factors come in pairs
    return sign * float(np.abs(factors).min(initial=1))


def floquet(system: Collocation, node: Solution) -> Floquet:
    (rates, response), size, period = node.extra, system.chart.size, np.exp(node.x[-2])
    weights = period * system.mesh.weights.ravel()
    # Each interval's map is taken across the flow only, which removes the trivial multiplier exactly.
    across = _complements(rates.value[STAGES - 1 :: STAGES])
    logs, units = _product_spectrum(across.mT @ response[:, -size:] @ np.roll(across, 1, axis=0))
    # Rounding and stiffness spoil the smallest ones, but Liouville's formula gives the product of all.
    total, lost = weights @ np.einsum("pii->p", rates.jacobian[:, :, :size]), np.isnan(logs)
    if lost.any():
        units[lost] = 1
    else:
        lost[-2 if units[-1].imag else -1 :] = True
    logs[lost] = (total - logs[~lost].sum()) / lost.sum()
    if not units[-1].imag:
        units[-1] = np.sign(np.prod(units[:-1]).real)
    return Floquet(units * np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)), weights @ rates.invasion)


def _product_spectrum(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the product of maps round a ring, by falling modulus: ln |value|, value / |value|.

    Rounding in the product hides all that are far below the largest, and their logarithms are NaN. So that
    none near 1 is among them, a large one is taken out of each map, along its eigenvector.
    """
    product, log_scale = _product(maps)
    values = eigenvalues(product[None])[0]
    values = values[np.argsort(-np.abs(values), kind="stable")]
    logs, units = np.log(np.abs(values) + 1e-300) + log_scale, np.sign(values)
    dominant = len(values) > 2 and logs[0] > max(logs[1], 0) + np.log(_DOMINANT)
    logs[np.abs(values) < _ROUNDING] = np.nan
    if dominant:
        roots, vectors = np.linalg.eig(product)
        directions = [vectors[:, np.abs(roots).argmax()].real]
        for matrix in maps[:-1]:
            image = matrix @ directions[-1]
            directions.append(image / np.abs(image).max())
        across = _complements(np.array(directions))
        logs[1:], units[1:] = _product_spectrum(np.roll(across, -1, axis=0).mT @ maps @ across)
    return logs, units


def _complements(vectors: np.ndarray) -> np.ndarray:
    """For each vector, an orthonormal basis of what is perpendicular to it, by Householder's reflection."""
    mirror = vectors / np.sqrt((vectors**2).sum(axis=1, keepdims=True))
    mirror[:, 0] += np.copysign(1, mirror[:, 0])
    outer = mirror[:, :, None] * mirror[:, None, 1:] / np.abs(mirror[:, :1, None])
    return np.eye(vectors.shape[1])[:, 1:] - outer


def _product(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """The product of the matrices, last first, as a matrix of size 1 and the logarithm of a factor."""
    log_scale = 0.0
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[1:even:2] @ matrices[:even:2], matrices[even:]])
        sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True) + 1e-300
        matrices, log_scale = matrices / sizes, log_scale + np.log(sizes).sum()
    return matrices[0], log_scale


# A cycle is computed again on a better mesh if an interval should be cut into more pieces than this.
_MOST_DEMAND = 1.6


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    system: Collocation
    node: Solution

    @property
    def values(self) -> np.ndarray:
        return self.system.values(self.node.x)

    @property
    def period(self) -> float:
        return float(np.exp(self.node.x[-2]))

    @functools.cached_property
    def value(self) -> float:
        """The parameter."""
        return float(self.system.chart.places(self.system.points(self.node.x)[:1])[0, -1])

    @functools.cached_property
    def floquet(self) -> Floquet:
        return floquet(self.system, self.node)

    @functools.cached_property
    def error_density(self) -> np.ndarray:
        return self.system.error_density(self.node)

    @functools.cached_property
    def outline(self) -> np.ndarray:
        """Three places: one on the cycle, the minimum of each variable, and the maximum."""
        points = np.full((3, self.system.chart.width), self.node.x[-1])
        points[0, :-1], points[1:, :-1] = self.values[-1, -1], extremes(self.values)
        return self.system.chart.places(points)

    @functools.cached_property
    def asymmetry(self) -> float:
        """How much the two halves of the cycle differ. It is 0 at a Hopf point, and where it was doubled."""
        return np.abs(self.odd_part).max()

    @functools.cached_property
    def odd_part(self) -> np.ndarray:
        """What changes sign in half a period."""
        mesh = self.system.mesh
        return (self.values - mesh.interpolate(self.values, (mesh.times + 0.5) % 1)) / 2

    @property
    def amplitude(self) -> float:
        return np.ptp(self.values, axis=(0, 1)).max() / 2

    @property
    def stable(self) -> bool:
        return bool((np.abs(self.floquet.everything()) < 1 - NOISE / 100).all())

    def resolved(self) -> "Cycle | None":
        """This cycle on a mesh that is fine enough, if there is one."""
        cycle = self
        for _ in range(6):
            if cycle.error_density.max() <= _MOST_DEMAND:
                return cycle
            if cycle.error_density.sum() > _MOST_DEMAND * MOST_INTERVALS:
                return None
            system, (x, tangent) = cycle.system.moved(
                cycle.system.mesh.adapted(cycle.error_density), *cycle.node[:2]
            )
            normal = system.weights * tangent
            if min(x[-1], SPAN - x[-1]) < 1e-12:  # it must stay on the edge of the range
                normal[:-1] = 0
            if (node := system.correct(x, normal, system.rough)) is None:
                return None
            cycle = Cycle(system, node)
        # A corner in the model keeps the demand up where it lies, but only a little of the cycle is there.
        return cycle
