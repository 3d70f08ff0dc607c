"""Whether chains have mixed, judged on the ranks of their halves, so that heavy tails do no harm.

These are the R-hat and the bulk effective size of Vehtari and others (Bayesian Analysis 16, 2021). Both take
draws as (chain, draw).
"""

import numpy as np
from scipy.special import ndtri


def _halves(x: np.ndarray) -> np.ndarray:
    """Each half as a chain of its own, with normal scores for the values."""
    from scipy.stats import rankdata

    half = x.shape[1] // 2
    split = np.concatenate([x[:, :half], x[:, -half:]])
    return ndtri((rankdata(split).reshape(split.shape) - 3 / 8) / (split.size + 1 / 4))


def r_hat(x: np.ndarray) -> float:
    """The greater of that for the chains' centres and that for their widths."""
    from numpyro.diagnostics import gelman_rubin

    with np.errstate(all="ignore"):
        return float(np.max([gelman_rubin(_halves(part)) for part in (x, np.abs(x - np.median(x)))]))


def effective_size(x: np.ndarray) -> float:
    from numpyro.diagnostics import effective_sample_size

    with np.errstate(all="ignore"):
        size = float(effective_sample_size(_halves(x)))
    # Draws that alternate about the mean can give an estimate that is huge, or past its pole and negative.
    most = x.size * float(np.log10(x.size))
    return most if size < 0 or size > most else size
