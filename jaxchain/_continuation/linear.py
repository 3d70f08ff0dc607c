"""Stacks of small linear systems."""

import numpy as np


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(np.abs(matrix).max(axis=-1, keepdims=True), 1e-300)


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a stack of systems, by least squares if they are not square. A singular one gives NaN."""
    try:
        if matrices.shape[1] == matrices.shape[2]:
            return np.linalg.solve(matrices, sides)
        q, r = np.linalg.qr(matrices)
        return np.linalg.solve(r, q.mT @ sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full((1, matrices.shape[2], sides.shape[2]), np.nan, sides.dtype)
        return np.concatenate([solve_each(m[None], s[None]) for m, s in zip(matrices, sides, strict=True)])
