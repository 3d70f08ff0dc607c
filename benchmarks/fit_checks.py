"""Does `fit` find the best known fits, and do its intervals cover the truth?

    python benchmarks/fit_checks.py [FOLDER] [--seeds 10] [--runs 200]

FOLDER holds the published series (see fit_problems.py). Without it, only the coverage is checked.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from fit_problems import PROBLEMS, Problem, load, predator_prey
from scipy.integrate import solve_ivp

import jaxchain as jc

TRUTH = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "N": 33.0, "P": 6.0}
_rates = jax.jit(lambda model, u: model.rhs(u))


def by_scipy(model: jc.Model, times: np.ndarray) -> np.ndarray:
    start, span = list(model.initial.values()), (times[0], times[-1])
    settings = {"method": "DOP853", "t_eval": times, "rtol": 1e-12, "atol": 0}
    return solve_ivp(lambda t, u: _rates(model, u), span, start, **settings).y.T


def reference_row(name: str, problem: Problem, seeds: int) -> str:
    fits = [jc.fit(problem.model, problem.data, problem.free, seed=seed) for seed in range(seeds)]
    losses = np.array([fit.loss for fit in fits])
    reached = sum(fit.success and fit.loss <= problem.loss * (1 + 1e-4) for fit in fits)
    best, observed = fits[np.argmin(losses)], problem.data.where(problem.data > 0).to_numpy()
    checked = np.nansum(np.log(by_scipy(best.model, problem.data.index.to_numpy()) / observed) ** 2)
    same = [fit for fit in fits if abs(fit.loss / problem.loss - 1) < 1e-4]
    gaps = [abs(fit.stderr[key] / error - 1) for fit in same for key, error in problem.stderr.items()]
    gap = f"{max(gaps):.2%}" if gaps else "another minimum"
    found = f"{losses.min():.6f} | {losses.max():.6f} | {checked:.6f}"
    return f"| {name} | {reached} of {seeds} | {problem.loss:.6f} | {found} | {gap} |"


def coverage_rows(loss: str, runs: int, kinds: tuple[str, ...]) -> list[str]:
    rng, times, truth = np.random.default_rng(0), np.arange(21.0), pd.Series(TRUTH)
    model = predator_prey.with_params(**truth[:4]).with_initial(**truth[4:])
    means, free = by_scipy(model, times), dict.fromkeys(model.params, (1e-4, 5))
    noisy: dict[str, Any] = {
        "log": lambda: means * np.exp(0.25 * rng.standard_normal(means.shape)),
        "normal": lambda: means + np.array([5, 2]) * rng.standard_normal(means.shape),
        "poisson": lambda: rng.poisson(means),
        "negative_binomial": lambda: rng.negative_binomial(10, 10 / (10 + means)),
    }
    covered: dict[str, list[pd.Series]] = {kind: [] for kind in kinds}
    for run in range(runs):
        data = pd.DataFrame(noisy[loss](), index=times, columns=["N", "P"])
        fit = jc.fit(predator_prey, data, free, loss=loss, starts=12, seed=run)
        for kind in kinds:
            limits = (
                fit.bootstrap(seed=run).intervals() if kind == "bootstrap" else fit.intervals(method=kind)
            )
            covered[kind].append((limits["lo"] <= truth) & (truth <= limits["hi"]))
    shares = {kind: pd.DataFrame(hits).mean() for kind, hits in covered.items()}
    return [
        f"| {loss} | {kind} | {' | '.join(f'{s:.1%}' for s in share)} |" for kind, share in shares.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--all-losses", action="store_true", help="check the coverage under each loss")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxchainWarning)
    if arguments.folder:
        print(
            "| problem | reached | best known | lowest | highest | lowest, by scipy | largest gap in stderr |"
        )
        print("| --- " * 7 + "|")
        for name in PROBLEMS:
            print(reference_row(name, load(name, arguments.folder), arguments.seeds), flush=True)
        print()
    if arguments.runs:
        print(f"| loss | 95% interval | {' | '.join(TRUTH)} |\n" + "| --- " * 8 + "|")
        for loss in ("log", "normal", "poisson", "negative_binomial")[: 4 if arguments.all_losses else 1]:
            print(
                *coverage_rows(loss, arguments.runs, ("wald", "profile", "bootstrap")), sep="\n", flush=True
            )


if __name__ == "__main__":
    main()
