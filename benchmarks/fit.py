"""The time of a fit to the lynx and hare series, against scipy's least_squares over solve_ivp.

    python benchmarks/fit.py [--starts 128]

Both get the same starts and bounds, one core and a solver tolerance of 1e-8, and are timed warm, in CPU
seconds. scipy's time is also given at the looser tolerances with which jaxchain searches. jaxchain's time is
that of the whole call, with its polish, standard errors and search for aliases.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxchain as jc

DATA = jc.example_series("lynx_hare").set_axis(["x", "y"], axis=1)
BOUNDS = {
    "alpha": (1e-3, 5),
    "beta": (3e-5, 10),
    "gamma": (1e-3, 5),
    "delta": (3e-5, 10),
    "x": (0.15, 6000),
    "y": (0.02, 800),
}
START_RANGES = [(0.1, 3), (0.003, 0.1), (0.1, 3), (0.003, 0.1), (15, 60), (2, 8)]


def scipy_loss(start: np.ndarray, rtol: float, ftol: float) -> float:
    """In logarithms throughout, with exact sensitivities: faster than finite differences, and surer."""
    times, observed = DATA.index.to_numpy(), np.log(DATA.to_numpy().T)
    solved: dict[bytes, np.ndarray] = {}

    def solve(z: np.ndarray) -> np.ndarray:
        alpha, beta, gamma, delta = np.exp(z[:4])

        def rates(t: float, v: np.ndarray) -> np.ndarray:
            eaten, born = beta * np.exp(v[7]), delta * np.exp(v[0])
            change = np.concatenate([-eaten * v[7:], born * v[:7]])
            change[0], change[7] = alpha - eaten, born - gamma
            change[[1, 2, 10, 11]] += alpha, -eaten, -gamma, born
            return change

        if z.tobytes() not in solved:
            first = np.column_stack([z[4:], np.eye(2, 6, 4)]).ravel()
            run = solve_ivp(rates, times[[0, -1]], first, "DOP853", times, rtol=rtol, atol=rtol)
            states = run.y if run.success else np.full((14, len(times)), np.nan)
            solved[z.tobytes()] = states.reshape(2, 7, -1).transpose(0, 2, 1).reshape(-1, 7)
        return solved[z.tobytes()]

    result = least_squares(
        lambda z: solve(z)[:, 0] - observed.ravel(),
        np.log(start),
        lambda z: solve(z)[:, 1:],
        np.log(list(BOUNDS.values())).T,
        ftol=ftol,
        max_nfev=200,
    )
    return 2 * result.cost


def timed(function: Any) -> tuple[float, Any]:
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def cold_command() -> tuple[float, float]:
    """The wall and CPU seconds of `jaxchain fit` in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        DATA.to_csv(file := Path(folder, "pelts.csv"))
        free = [f"--free={name}={lo}:{hi}" for name, (lo, hi) in BOUNDS.items()]
        before, began = os.times(), time.perf_counter()
        command = [sys.executable, "-m", "jaxchain", "fit", "lotka_volterra", str(file), *free]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--starts", type=int, default=128)
    count = parser.parse_args().starts
    warnings.simplefilter("ignore", RuntimeWarning)  # scipy's wild trial steps overflow
    starts = np.exp(np.random.default_rng(0).uniform(*np.log(START_RANGES).T, (count, len(BOUNDS))))

    def ours() -> Any:
        return jc.fit(jc.models.lotka_volterra, DATA, BOUNDS, starts=dict(zip(BOUNDS, starts.T, strict=True)))

    first, _ = timed(ours)
    seconds, fit = min((timed(ours) for _ in range(3)), key=lambda pair: pair[0])
    print(
        "| tool | ms a start | times jaxchain's | best loss | starts that reach it |\n" + "| --- " * 5 + "|"
    )
    print(
        f"| jaxchain | {1e3 * seconds / count:.3g} | 1 | {fit.loss:.6f} | {fit.starts_at_best} of {count} |"
    )
    for rtol, ftol in ((1e-8, 1e-8), (1e-5, 1e-5)):
        theirs, losses = timed(lambda r=rtol, f=ftol: np.array([scipy_loss(start, r, f) for start in starts]))
        times = f"{1e3 * theirs / count:.3g} | {theirs / seconds:.0f}"
        reached = np.sum(losses <= 1.001 * losses.min())
        print(
            f"| scipy, tolerances {rtol:g} | {times} | {losses.min():.6f} | {reached} of {count} |",
            flush=True,
        )
    wall, cpu = cold_command()
    print(f"\njaxchain's first call takes {first - seconds:.1f} s more, to compile.")
    print(f"`jaxchain fit` from a cold start takes {wall:.1f} s ({cpu:.1f} CPU seconds).")


if __name__ == "__main__":
    main()
