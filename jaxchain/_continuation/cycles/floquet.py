"""The Floquet multipliers of a cycle.

They are the eigenvalues of the monodromy matrix, which carries a disturbance once round the cycle. One
of them is 1, and the cycle is stable if the others lie inside the unit circle (Kuznetsov, Elements of Applied
Bifurcation Theory, 3rd edition, section 1.5).
"""

from typing import NamedTuple

import numpy as np

from ..._equilibria.eigenvalues import eigenvalues
from ..arclength import Solution
from .collocation import Collocation
from .mesh import STAGES

# Multipliers are kept between exp(-this) and exp(this), so that products of two stay finite.
_LARGEST_LOG = 300
# A multiplier this many times larger than 1, and than the next, would cost the others as many digits.
_DOMINANT = 1e4
# An eigenvalue below this share of the size of a product is its rounding error.
_ROUNDING = 1e-13
# The multipliers of the last Newton iterate are no more accurate than this.
NOISE = 1e-6


class Floquet(NamedTuple):
    """The multipliers within the face, without the trivial one, and the logarithms of those of each
    absent group. For a single species that is its mean growth rate times the period."""

    multipliers: np.ndarray
    invasion: np.ndarray

    def everything(self) -> np.ndarray:
        """All multipliers but the trivial one, by falling modulus."""
        values = np.append(self.multipliers, _snapped(np.exp(_clipped(self.invasion))))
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
    (rates, response), chart, period = node.extra, system.chart, np.exp(node.x[-2])
    weights = period * system.mesh.weights.ravel()
    # Each interval's map is taken across the flow only, which removes the trivial multiplier exactly; and
    # within the level of the totals, which removes theirs.
    ends = slice(STAGES - 1, None, STAGES)
    if rates.normals is None:
        across = _complements(rates.value[ends])
    else:
        spanned = np.concatenate([rates.normals[ends], rates.value[ends, None]], axis=1)
        across = np.linalg.qr(spanned.mT, mode="complete")[0][:, :, spanned.shape[1] :]
    maps = across.mT @ response[:, -chart.size :] @ np.roll(across, 1, axis=0)
    # The gradient of a total is stretched and restored in one turn, and so adds nothing to the trace's mean.
    own = np.exp(_clipped(_log_multipliers(maps, weights @ np.einsum("pii->p", rates.plain))))
    invasion = (weights @ rates.invasion.diagonal(0, 1, 2)).astype(complex)
    for block in chart.blocks.values():
        if (count := block.stop - block.start) > 1:
            maps = system.propagators(node.x, rates.invasion[:, block, block])[:, -count:]
            invasion[block] = _log_multipliers(maps, invasion[block].real.sum())
    return Floquet(_snapped(own), invasion)


def _clipped(logs: np.ndarray) -> np.ndarray:
    return np.clip(logs.real, -_LARGEST_LOG, _LARGEST_LOG) + 1j * logs.imag


def _snapped(values: np.ndarray) -> np.ndarray:
    """A negative number comes back from its logarithm with the rounding error of sin(pi)."""
    return np.where(np.abs(values.imag) < 1e-15 * np.abs(values), values.real, values)


def _log_multipliers(maps: np.ndarray, total: float) -> np.ndarray:
    """Those of the product of the maps, by falling modulus. `total` is the integral of the trace."""
    logs, units = _product_spectrum(maps)
    # Rounding and stiffness spoil the smallest ones, but Liouville's formula gives the product of all.
    if (lost := np.isnan(logs)).any():
        units[lost] = 1
    else:
        lost[-2 if units[-1].imag else -1 :] = True
    logs[lost] = (total - logs[~lost].sum()) / lost.sum()
    if not units[-1].imag:
        units[-1] = np.sign(np.prod(units[:-1]).real)
    return logs + 1j * np.angle(units)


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
