"""Sobol indices from a function's values on a pick-and-freeze design."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np


class Indices(NamedTuple):
    """Each has the axes (estimate, low end, high end), input, and then those of the output."""

    first_order: np.ndarray
    total: np.ndarray


def pick_and_freeze(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The blocks A, B, and for each input A with that one's column from B, as (block, sample, input)."""
    swapped = np.eye(a.shape[1], dtype=bool)[:, None, :]
    return np.concatenate([a[None], b[None], np.where(swapped, b, a)])


def estimate(values: np.ndarray, confidence: float) -> Indices:
    """Saltelli's estimator of first-order indices and Jansen's of total ones, from (block, sample, ...).

    Each index is a ratio of two means over the samples, so the delta method gives its interval.
    """
    a, b, *mixed = values - values[:2].mean(axis=(0, 1))
    spread = (a**2 + b**2) / 2
    variance = spread.mean(axis=0)
    variance = np.where(variance > 0, variance, np.nan)
    reach = NormalDist().inv_cdf((1 + confidence) / 2) / np.sqrt(len(a))

    def share(terms: np.ndarray) -> np.ndarray:
        index = terms.mean(axis=0) / variance
        half = reach * (terms - index * spread).std(axis=0, ddof=1) / variance
        return np.stack([index, index - half, index + half])

    return Indices(
        np.stack([share(b * (m - a)) for m in mixed], axis=1),
        np.stack([share((m - a) ** 2 / 2) for m in mixed], axis=1),
    )


def effective_samples(values: np.ndarray) -> np.ndarray:
    """About how many samples the variance of each output rests on. Few, if it has rare outliers."""
    spread = ((values[:2] - values[:2].mean(axis=(0, 1))) ** 2).sum(axis=0)
    squares = (spread**2).sum(axis=0)
    return spread.sum(axis=0) ** 2 / np.where(squares > 0, squares, np.nan)
