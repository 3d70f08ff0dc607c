"""Large and stiff fits, against scipy's least_squares over solve_ivp from the same starts.

    python benchmarks/fit_large.py [FOLDER] [--only gut|stiff|target] [--scipy-seconds 60]

FOLDER holds stein_gut.csv; without it, the gut community is left out. Each problem runs in a new process on
one core, and jaxchain's time includes compiling. scipy gets jaxchain's starts in their order, with
differences for its Jacobian, until its time is up.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import fit_problems as problems
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxchain as jc
from jaxchain._fitting.inference.multistart import Multistart

FAILED = 1e3  # the residual of a run that blew up


def by_jaxchain(name: str, *arguments: Any, **options: Any) -> tuple[Any, np.ndarray]:
    """The fit, and the values of its first starts."""
    with mock.patch.object(Multistart, "run", autospec=True, side_effect=Multistart.run) as spy:
        fit = jc.fit(*arguments, progress=False, **options)
    report(name, "jaxchain", time.process_time(), f"{fit.loss:.2f}", f"{fit.starts} starts. {fit.message}")
    search, z = spy.call_args_list[0].args
    return fit, search.objective.study.free.to_values(z)


def by_scipy(
    name: str, residuals: Callable[..., Any], starts: np.ndarray, bounds: Any, seconds: float
) -> None:
    began, best, tried = time.process_time(), np.inf, 0

    def watched(x: np.ndarray) -> np.ndarray:
        nonlocal best
        if time.process_time() - began > seconds:
            raise TimeoutError
        misses = np.nan_to_num(residuals(x), nan=FAILED, posinf=FAILED, neginf=FAILED)
        best = min(best, misses @ misses)
        return misses

    try:
        for start in starts:
            tried += 1
            least_squares(watched, np.clip(start, *bounds), bounds=bounds, diff_step=1e-5, ftol=1e-5)
    except TimeoutError:
        pass
    report(name, "scipy", time.process_time() - began, f"{best:.2f}", f"{tried} starts", memory=False)


def report(name: str, tool: str, seconds: float, loss: str, remark: str, memory: bool = True) -> None:
    peak = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}" if memory else ""
    print(f"| {name} | {tool} | {seconds:.1f} | {peak} | {loss} | {remark} |", flush=True)


def gut(folder: Path, seconds: float) -> None:
    model, table = problems.gut_community(folder)
    _, starts = by_jaxchain("gut", model, table, ["r", "A"], by="ID")
    mice = [own.drop(columns="ID") for _, own in table.groupby("ID")]

    def residuals(x: np.ndarray) -> np.ndarray:
        r, matrix, parts = x[:8], x[8:72].reshape(8, 8), []
        for own, first in zip(mice, x[72:].reshape(3, 8), strict=True):
            settings = {"t_eval": own.index, "rtol": 1e-6, "atol": 1e-6}
            run = solve_ivp(lambda t, v: r + matrix @ np.exp(v), own.index[[0, -1]], first, **settings)
            seen = own.to_numpy() > 0
            parts.append((run.y.T if run.success else np.nan * seen)[seen] - np.log(own.to_numpy()[seen]))
        return np.concatenate(parts)

    starts[:, 72:] = np.log(starts[:, 72:])
    by_scipy("gut", residuals, starts, (-np.inf, np.inf), seconds)


def stiff(_: Path | None, seconds: float) -> None:
    data, free = problems.pathway_data(), dict.fromkeys(problems.PATHWAY, (1e-5, 1e5))
    options = {"observe": problems.SHARES, "loss": "normal", "sigma": "shared", "fit_initial": False}
    _, starts = by_jaxchain("stiff", problems.pathway, data, free, **options)

    def residuals(x: np.ndarray) -> np.ndarray:
        return (problems.pathway_shares(np.exp(x)) - data.to_numpy()).ravel()

    by_scipy("stiff", residuals, np.log(starts), tuple(np.log([1e-5, 1e5])), seconds)


def target(*_: Any) -> None:
    rng = np.random.default_rng(0)
    matrix = 0.1 * rng.standard_normal((20, 20)) - np.eye(20)
    web, wanted = jc.models.generalized_lotka_volterra(np.ones(20), matrix), rng.uniform(0.5, 2, 20)
    fit = jc.fit_equilibrium(web, dict(zip(web.species, wanted, strict=True)), ["r"])
    error = np.abs(fit.params["r"] + matrix @ wanted).max()
    report("20-species target", "jaxchain", time.process_time(), "", f"off by {error:.1g}. {fit.message}")


def main() -> None:
    runs = {"gut": gut, "stiff": stiff, "target": target}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", choices=list(runs))
    parser.add_argument("--scipy-seconds", type=float, default=60)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.only:
        runs[arguments.only](arguments.folder, arguments.scipy_seconds)  # type: ignore[operator]
        return
    print("| problem | tool | CPU seconds | peak GB | loss | |\n" + "| --- " * 6 + "|", flush=True)
    for name in list(runs)[arguments.folder is None :]:
        subprocess.run([sys.executable, *sys.argv, "--only", name], check=True)


if __name__ == "__main__":
    main()
