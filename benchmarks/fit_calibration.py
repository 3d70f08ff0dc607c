"""Are the posterior and the intervals calibrated?

    python benchmarks/fit_calibration.py [--only posterior|steady|censored] [--runs 200]

posterior: simulation-based calibration (Talts and others, 2018). Values are drawn from the priors, and data
from the closed form. The rank of each true value among the posterior's draws must then be uniform. steady,
censored: the share of the runs in which a 95% interval holds the truth.

All runs have data of one shape, so each part compiles once.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

import jaxchain as jc

TIMES = np.linspace(0, 12, 19)
KEPT, THINNING, BINS = 49, 5, 10


@jc.model(species={"x": 1.0}, params={"r": jc.Param(1.0, (0, None)), "K": jc.Param(1.0, (0, None))})
def logistic(t: Any, u: Any, p: Any) -> Any:
    return p.r * u * (1 - u / p.K)


def logistic_data(truth: dict[str, float], sigma: float, rng: np.random.Generator) -> pd.DataFrame:
    exact = truth["K"] / (1 + (truth["K"] / truth["x"] - 1) * np.exp(-truth["r"] * TIMES))
    return pd.DataFrame({"x": exact * np.exp(sigma * rng.standard_normal(len(TIMES)))}, TIMES)


def posterior(runs: int) -> None:
    laws = {
        "r": stats.gamma(8, scale=0.1),
        "K": stats.lognorm(0.5, scale=50),
        "x": stats.uniform(0.5, 2),
        "sigma": stats.lognorm(0.4, scale=0.3),
    }
    priors = {
        "r": dist.Gamma(8.0, 10.0),
        "K": dist.LogNormal(np.log(50), 0.5),
        "x": dist.Uniform(0.5, 2.5),
        "sigma": dist.LogNormal(np.log(0.3), 0.4),
    }
    rng, ranks, divergent = np.random.default_rng(0), [], 0
    for run in range(runs):
        truth = {name: law.rvs(random_state=rng) for name, law in laws.items()}
        fit = jc.fit(logistic, logistic_data(truth, truth["sigma"], rng), ["r", "K"], priors=priors, starts=1)
        drawn = fit.posterior(KEPT * THINNING, 1, run, warmup=150)
        ranks.append(
            [int((drawn.samples[name][0, ::THINNING] < value).sum()) for name, value in truth.items()]
        )
        divergent += drawn.divergences
    print(f"| value | ranks in {BINS} bins | p of uniformity |\n" + "| --- " * 3 + "|")
    for name, column in zip(laws, np.array(ranks).T, strict=True):
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        print(f"| {name} | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |")
    print(f"{divergent} of {runs * KEPT * THINNING:,} draws were divergent.\n")


def coverage(
    title: str, runs: int, truth: dict[str, float], fit_once: Callable[[np.random.Generator], Any]
) -> None:
    rng, true = np.random.default_rng(0), pd.Series(truth)
    hits: dict[str, list[pd.Series]] = {"wald": [], "profile": []}
    for _ in range(runs):
        fit = fit_once(rng)
        for method, found in hits.items():
            limits = fit.intervals(method=method).loc[true.index]
            found.append((limits["lo"] <= true) & (true <= limits["hi"]))
    print(f"| {title} | {' | '.join(truth)} |\n" + "| --- " * (len(truth) + 1) + "|")
    for method, found in hits.items():
        print(
            f"| {method} | {' | '.join(f'{share:.1%}' for share in pd.DataFrame(found).mean())} |", flush=True
        )
    print()


def steady(runs: int) -> None:
    """Every community of three competitors, three times, with noise of 15%."""
    matrix = np.array([[-1.0, -0.3, 0.2], [-0.4, -2.0, -0.5], [0.3, -0.6, -1.5]])
    web = jc.models.generalized_lotka_volterra(np.ones(3), -np.eye(3))
    present = np.array(list(itertools.product([False, True], repeat=3))[1:] * 3)
    exact = np.zeros(present.shape)
    for state, here in zip(exact, present, strict=True):
        state[here] = np.linalg.solve(-matrix[np.ix_(here, here)], np.ones(here.sum()))

    def fit_once(rng: np.random.Generator) -> Any:
        table = pd.DataFrame(
            exact * np.exp(0.15 * rng.standard_normal(exact.shape)), columns=list(web.species)
        )
        return jc.fit_steady_states(web, table, ["A"], starts=1)

    coverage(
        "steady states", runs, {f"A[{i},{j}]": value for (i, j), value in np.ndenumerate(matrix)}, fit_once
    )


def censored(runs: int) -> None:
    """Logistic growth, with about a third of the values under the limit."""
    truth = {"r": 0.8, "K": 50.0, "x": 0.3}

    def fit_once(rng: np.random.Generator) -> Any:
        data = logistic_data(truth, 0.25, rng)
        return jc.fit(logistic, data.where(data >= 5, 0), ["r", "K"], detection_limit=5, starts=1)

    coverage("censored", runs, truth, fit_once)


def main() -> None:
    parts = {"posterior": posterior, "steady": steady, "censored": censored}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=list(parts), action="append")
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxchainWarning)
    for name in arguments.only or parts:
        parts[name](arguments.runs)


if __name__ == "__main__":
    main()
