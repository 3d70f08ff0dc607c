"""Holding each conserved total at its level.

Where w . u is conserved, equilibria and cycles come in families with one member for each level L. So the
rates get the further term -k C+ r, where r = w . u - L and C+ is the pseudo-inverse of its gradient. Then
dr/dt = -k r: the level of the initial state attracts, and within it nothing has changed. The eigenvalue -k
that this adds is taken out again wherever a spectrum is read.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.linearisation import level_basis, total_weights
from .._core.values import value_of
from .field import Field

# Weights that agree to this at two values of the parameters do not depend on them. They are solved for.
_CONSTANT = 1e-10
# On a face, a total that differs by less than this from a sum of the others says nothing more.
_DEPENDENT = 1e-9


class Levels(NamedTuple):
    """For each row: the weights, the levels, and the derivatives of both by the parameters, last."""

    weights: np.ndarray
    values: np.ndarray
    weight_slopes: np.ndarray
    value_slopes: np.ndarray


class Totals:
    """The totals of a model, as its parameters vary. Those may be initial abundances."""

    def __init__(self, field: Field, states: np.ndarray) -> None:
        """`states` are some equilibria, whose rates of change set k."""
        model, self._field = field.model, field
        self.structure = model._definition.structure
        own = np.array([value_of(model, name) for name in field.names], float)
        self._varies = np.array(
            [[name == species for name in field.names] for species in model.species], float
        )
        self._initial = np.where(self._varies.any(axis=1), 0, list(model.initial.values()))
        if all(total.weights for total in self.structure.totals):
            self.usual, self._constant = np.asarray(total_weights(model)), True
        else:
            first, self.usual = field.weights(np.stack([own, 1.37 * own + 0.11 * (own == 0)]))[..., 0]
            self._constant = np.allclose(first, self.usual, rtol=_CONSTANT, atol=0)
        states = np.vstack([states, np.abs(list(model.initial.values()))])
        growth = field.growth(np.hstack([states, np.tile(own, (len(states), 1))]))
        slopes = np.einsum("rii->ri", growth[:, :, 1 : 1 + states.shape[1]])
        rates = np.abs(np.where(self.structure.log, growth[:, :, 0] + states * slopes, slopes)).max(axis=1)
        rates = rates[np.isfinite(rates) & (rates > 0)]
        self.pace = float(np.median(rates)) if rates.size else 1.0

    def independent(self, present: np.ndarray) -> np.ndarray:
        """The totals that fix something on a face."""
        weights = self.usual[:, present]
        if not weights.any():
            return np.empty(0, int)
        weights = weights / np.maximum(np.abs(weights).max(axis=0), 1e-300)
        sizes = np.maximum(np.abs(weights).max(axis=1), 1e-300)
        triangle, order = scipy.linalg.qr(weights.T / sizes, mode="r", pivoting=True)
        return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)])

    def at(self, values: np.ndarray) -> Levels:
        """`values` are the parameters, in rows."""
        if self._constant:
            weights = np.broadcast_to(self.usual, (len(values), *self.usual.shape))
            slopes = np.zeros((*weights.shape, values.shape[1]))
        else:
            distinct, which = np.unique(values, axis=0, return_inverse=True)  # a cycle has but one
            found = self._field.weights(distinct)[which.ravel()]
            weights, slopes = found[..., 0], found[..., 1:]
        initial = self._initial + values @ self._varies.T
        level_slopes = np.einsum("rtip,ri->rtp", slopes, initial) + weights @ self._varies
        return Levels(weights, np.einsum("rti,ri->rt", weights, initial), slopes, level_slopes)

    def within(self, normals: np.ndarray, present: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Jacobians on a face, restricted to the level whose `normals` are given."""
        whole = np.zeros((*normals.shape[:2], len(self.structure.species)))
        whole[:, :, present] = np.where(np.isfinite(normals), normals, 1)
        on_face = np.isin(np.arange(whole.shape[2]), present)
        kept, basis = level_basis(self.structure, whole, np.tile(on_face, (len(whole), 1)))
        columns = np.argsort(~kept[:, present], axis=1, kind="stable")[:, : len(present) - normals.shape[1]]
        product = matrices @ basis[:, present[:, None], present]
        return product[np.arange(len(whole))[:, None, None], columns[:, :, None], columns[:, None]]
