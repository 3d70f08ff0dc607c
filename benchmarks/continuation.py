"""Bifurcation diagrams of the Hastings-Powell chain, beside AUTO-07p on the same branches.

Run: python benchmarks/continuation.py. AUTO needs Debian's auto-07p and gfortran, or AUTO_DIR; without
them only jaxchain is timed. All times are CPU seconds on one core.

AUTO gets its best case: the compiled program is run directly, with an exact Jacobian, a starting point on
each branch and tuned constants. jaxchain gets the model and the range. A cold start is a new process that
imports and compiles; for AUTO, compiling and linking the model and then running it.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxchain as jc

AUTO = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"))
FORTRAN = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer ndim, icp(*), ijac
  double precision u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *), p, q, eat, top
  p = 1 / (1 + par(1) * u(1))
  q = 1 / (1 + 2 * u(2))
  eat = 5 * u(1) * p
  top = 0.1d0 * u(2) * q
  f = [u(1) * (1 - u(1)) - eat * u(2), (eat - 0.4d0) * u(2) - top * u(3), (top - 0.01d0) * u(3)]
  if (ijac == 0) return
  dfdu(1, :) = [1 - 2 * u(1) - 5 * p * p * u(2), -eat, 0d0]
  dfdu(2, :) = [5 * p * p * u(2), eat - 0.4d0 - 0.1d0 * q * q * u(3), -top]
  dfdu(3, :) = [0d0, 0.1d0 * q * q * u(3), top - 0.01d0]
  if (ijac == 2) dfdp(:, 1) = [1d0, -1d0, 0d0] * eat * u(1) * p * u(2)
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("stpnt", "bcnd", "icnd", "fopt", "pvls"))
COMMON = "NDIM=3, JAC=1, IID=0, NPR=9999, NMX=2000, MXBF=0, ILP=1, ISP=2, ITNW=8"
TOLERANCES = "EPSL=1e-7, EPSU=1e-7, EPSS=1e-5, DSMIN=1e-6"
KINDS = {"HB": "hopf", "PD": "period_doubling", "LP": "cycle_fold"}


class Case(NamedTuple):
    title: str
    ends: tuple[float, float]
    options: dict[str, Any]
    intervals: tuple[int, ...]  # AUTO's mesh for the cycle, the doubled cycle and so on


CASES = [
    Case("Equilibria on all four faces", (1, 6.2), {"cycles": False}, ()),
    Case("Cycles to the second doubling", (2, 2.385), {"doublings": 1, "faces": ["x+y+z"]}, (10, 20)),
    Case("The first cycle, through its folds", (2, 6.2), {"doublings": 0, "faces": ["x+y+z"]}, (30,)),
]


def run_jaxchain(case: Case) -> list[tuple[str, float]]:
    diagram = jc.bifurcations(jc.models.hastings_powell.scenario("b1_3"), "b1", case.ends, **case.options)
    return [(point.kind, point.value) for point in diagram.points]


def starting_points(b1: float) -> list[tuple[float, ...]]:
    """The four equilibria, in closed form."""
    prey = 0.4 / (5 - 0.4 * b1)
    x = max(np.roots([-b1, b1 - 1, 1 - 5 / 8]))
    pair = (prey, (1 - prey) * (1 + b1 * prey) / 5, 0)
    return [(0, 0, 0), (1, 0, 0), pair, (x, 1 / 8, 12.5 * (5 * x / (1 + b1 * x) - 0.4))]


def build_auto(folder: Path) -> None:
    (folder / "chain.f90").write_text(FORTRAN)
    objects = sorted(map(str, (AUTO / "lib").glob("*.o")))
    subprocess.run(
        ["gfortran", "-O2", "-fopenmp", "chain.f90", *objects, "-o", "chain"], cwd=folder, check=True
    )


def run_auto(case: Case, folder: Path) -> list[tuple[str, float]]:
    points = []

    def run(constants: str, wanted: str) -> str:
        """Follow one branch, and return the label of its first point of the wanted type."""
        (folder / "fort.2").write_text(
            f"{COMMON}\n{TOLERANCES}\nRL0={case.ends[0]}, RL1={case.ends[1]}\n{constants}\n"
        )
        output = subprocess.run(["./chain"], cwd=folder, check=True, capture_output=True, text=True).stdout
        (folder / "fort.8").replace(folder / "fort.3")
        rows = [
            row for row in map(str.split, output.splitlines()) if len(row) > 4 and row[2] in (*KINDS, "MX")
        ]
        if any(row[2] == "MX" for row in rows):
            raise RuntimeError(f"AUTO did not converge:\n{output}")
        # The screen shows six digits, and the file of the branch has them all.
        table = [row for row in map(str.split, (folder / "fort.7").read_text().splitlines()) if row[0] != "0"]
        values = {row[3]: float(row[4]) for row in table}
        points.extend((KINDS[row[2]], values[row[3]]) for row in rows)
        return next((row[3] for row in rows if row[2] == wanted), "")

    for state in starting_points(case.ends[0])[-1 if case.intervals else 0 :]:
        start = ", ".join(f"{i + 1}: {float(value)!r}" for i, value in enumerate(state))
        label = run(
            f"IPS=1, IRS=0, ICP=[1], DS=0.05, DSMAX=0.3\nPAR={{1: {case.ends[0]}}}\nU={{{start}}}", "HB"
        )
    for depth, count in enumerate(case.intervals):
        mesh = f"NTST={count}, NCOL=4, ISW={-1 if depth else 1}, SP=['BP0']"
        label = run(f"IPS=2, IRS={label}, ICP=[1, 11], THL={{11: 0}}, DS=0.01, DSMAX=0.1, {mesh}", "PD")
    return points


def cpu_time(job: Callable[[], Any]) -> float:
    def now() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = now()
    job()
    return now() - start


def compare(case: Case, folder: Path | None) -> list[str]:
    command = [sys.executable, __file__, str(CASES.index(case))]
    cold = cpu_time(lambda: subprocess.run(command, check=True))
    ours = run_jaxchain(case)
    warm = min(cpu_time(lambda: run_jaxchain(case)) for _ in range(7))
    if folder is None:
        return [f"{cold:.2f}", "", f"{warm:.3f}", "", "", str(len(ours)), ""]
    build = cpu_time(lambda: build_auto(folder))
    theirs = run_auto(case, folder)
    auto = min(cpu_time(lambda: run_auto(case, folder)) for _ in range(7))
    gap = max(min(abs(v / value - 1) for k, v in ours if k == kind) for kind, value in theirs)
    times = [f"{cold:.2f}", f"{build + auto:.2f}", f"{warm:.3f}", f"{auto:.3f}", f"{warm / auto:.2f}"]
    return [*times, f"{len(ours)} / {len(theirs)}", f"{gap:.0e}"]


def main() -> None:
    has_auto = (AUTO / "lib").is_dir() and shutil.which("gfortran")
    print("| Branches | cold | AUTO cold | warm | AUTO warm | warm / AUTO | points / AUTO's | largest gap |")
    print("| --- " * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            print(f"| {case.title} | {' | '.join(compare(case, Path(folder) if has_auto else None))} |")


if __name__ == "__main__":
    run_jaxchain(CASES[int(sys.argv[1])]) if len(sys.argv) > 1 else main()
