"""Eigenvalues of stacks of Jacobians, with bounds on their errors.

The QR algorithm finds an eigenvalue only to a share of the largest one. The slow modes of a stiff system are
the largest eigenvalues of the inverse, so they are taken from there. Their error is then that of first-order
perturbation theory, |y|' |dJ| |x| for left and right eigenvectors y and x with y'x = 1 (Wilkinson, The
Algebraic Eigenvalue Problem, 1965, chapter 2).
"""

import numpy as np

_QR_ERROR = 1e-13  # as a share of the largest eigenvalue: a few hundred roundings
_STIFF = 1e-8  # below this share of the largest, an eigenvalue has lost half of its digits
_SINGULAR = 1e12  # the condition number past which an inverse is mostly rounding, as with a conserved total


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """By falling real part; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(matrices[finite])
    return np.sort(values, axis=1)[:, ::-1]


def bounded_eigenvalues(
    matrix: np.ndarray, nearby: np.ndarray, rounding_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues by falling real part, and how far each real part could move.

    It could move as the matrix does to `nearby`, and by the `rounding_error` of the diagonal.
    """
    values = eigenvalues(matrix)
    moved = values if nearby is matrix else eigenvalues(nearby)
    values = np.where(np.isnan(moved), np.nan, values)
    largest = np.abs(values).max(axis=1, initial=0)[:, None]
    floor = _QR_ERROR * largest + rounding_error.min(axis=1, initial=np.inf)[:, None]
    error = np.abs(moved.real - values.real) + floor
    is_open = (np.abs(values.real) <= error) & (np.abs(values) < _STIFF * largest)
    for i in np.flatnonzero(is_open.any(axis=1)):
        change = np.abs(nearby[i] - matrix[i]) + np.diag(rounding_error[i])
        values[i], error[i] = _with_slow_modes(matrix[i], change, values[i], error[i])
    return values, error


def _with_slow_modes(
    matrix: np.ndarray, change: np.ndarray, values: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each eigenvalue from the matrix or from its inverse, whichever knows it better."""
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    if not rows.all():
        return values, error
    columns = np.abs(matrix / rows).max(axis=0, keepdims=True)
    if not columns.all() or not np.linalg.cond(matrix / rows / columns) < _SINGULAR:
        return values, error
    with np.errstate(all="ignore"):
        inverse = np.linalg.inv(matrix / rows / columns) / columns.T / rows.T
        inverted, right = np.linalg.eig(inverse)
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            return values, error
        slow = 1 / inverted
        # A step of inverse iteration gives the vectors' tiny components their own digits.
        left, right = slow[:, None] * (left @ inverse), inverse @ right * slow
        bound = np.einsum("ij,jk,ki->i", np.abs(left), change + _QR_ERROR * np.abs(matrix), np.abs(right))
        lost = _QR_ERROR * np.abs(inverted).max() * np.abs(slow)  # as a share of each
        bound = np.where(lost < 0.5, bound + 2 * lost * np.abs(slow), np.inf)
    # Both lists by size, so that the two versions of an eigenvalue meet.
    own, other = (np.lexsort((each.imag, np.abs(each))) for each in (values, slow))
    better = bound[other] < error[own]
    values, error = np.where(better, slow[other], values[own]), np.where(better, bound[other], error[own])
    order = np.argsort(values)[::-1]
    return values[order], error[order]
