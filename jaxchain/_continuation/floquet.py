"""The Floquet multipliers of a cycle, and the test functions made of them."""

from typing import NamedTuple

import numpy as np

from .algebraic import eigenvalues
from .collocation import Collocation
from .mesh import STAGES
from .stepping import Node

# Multipliers are kept between exp(-this) and exp(this), so that products of two stay finite.
_LARGEST_LOG = 300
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


def floquet(system: Collocation, node: Node) -> Floquet:
    (rates, response), size, period = node.extra, system.chart.size, np.exp(node.x[-2])
    weights = period * system.mesh.weights.ravel()
    # Each interval's map is taken across the flow only, which removes the trivial multiplier exactly.
    across = _complements(rates.value[STAGES - 1 :: STAGES])
    product, log_scale = _product(
        across.mT @ response[:, -size:] @ np.concatenate([across[-1:], across[:-1]])
    )
    values = eigenvalues(product[None])[0]
    values = values[np.argsort(-np.abs(values), kind="stable")]
    logs, units = np.log(np.abs(values) + 1e-300) + log_scale, np.where(values == 0, 1, np.sign(values))
    # Rounding and stiffness spoil the smallest ones, but Liouville's formula gives the product of all.
    missing = weights @ np.einsum("pii->p", rates.jacobian[:, :, :size]) - logs.sum()
    if values[-1].imag:
        logs[-2:] += missing / 2
    else:
        logs[-1] += missing
        units[-1] = np.sign(np.prod(units[:-1]).real)
    return Floquet(units * np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)), weights @ rates.invasion)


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
