"""The standard sweep streamed to disk, on one and two dask workers, and in float32.

python benchmarks/scaling.py                                # under two minutes
python benchmarks/scaling.py --rows 100000000 --seconds 60  # full size; needs 6 GB of disk
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxchain as jc

RANGES = {"a1": (1.5, 5), "m": (0, 0.6), "theta": (0.01, 0.8), "A": (0, 0.1)}
MOST_IN_MEMORY = 20_000_000
PARTS = ("store", "cluster", "float32")


def standard_sweep(rows: int, **options: Any) -> Any:
    return jc.sweep(jc.models.allee_refuge, jc.sample(rows, **RANGES), 200, progress=False, **options)


def seconds_for(rows: int, folder: Path | None, **options: Any) -> float:
    """The wall time of one call, into a new store in `folder` or, with none, into memory."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        began = time.perf_counter()
        standard_sweep(rows, out=folder and Path(scratch, "run.zarr"), **options)
        return time.perf_counter() - began


def measure(rows: int, folder: Path | None) -> tuple[float, float]:
    """Warm seconds, and this process's peak memory in bytes."""
    seconds_for(10_000, folder)
    seconds = seconds_for(rows, folder)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def store(rows: int, folder: Path) -> None:
    print("| result | rows | seconds | microseconds a row | speed against memory | peak memory |")
    print("| --- | --- | --- | --- | --- | --- |")
    paces = []
    for name, count, place in (("in memory", min(rows, MOST_IN_MEMORY), None), ("on disk", rows, folder)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, peak = fresh.submit(measure, count, place).result()
        paces.append(seconds / count)
        figures = f"{seconds:.1f} | {1e6 * paces[-1]:.2f} | {paces[0] / paces[-1]:.0%} | {peak / 1e9:.2f} GB"
        print(f"| {name} | {count:,} | {figures} |", flush=True)


def cluster(seconds: float, folder: Path) -> None:
    from distributed import Client, LocalCluster

    standard_sweep(10_000)
    rows = int(seconds * 500_000 / seconds_for(500_000, None, threads=1))
    print("| one-thread workers | rows | seconds | speed against one |\n| --- | --- | --- | --- |")
    times = []
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 40}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    for count in (1, 2):
        with (
            LocalCluster(n_workers=count, scheduler_kwargs=scheduler, **local) as workers,
            Client(workers) as client,
        ):
            seconds_for(100_000, folder, client=client)  # each worker imports and compiles
            times.append(seconds_for(rows, folder, client=client))
        print(f"| {count} | {rows:,} | {times[-1]:.1f} | {times[0] / times[-1]:.2f}x |", flush=True)


def float32(rows: int = 4096) -> None:
    print("| rtol | dtype | median absolute error | p99 absolute error | failed rows |")
    print("| --- | --- | --- | --- | --- |")
    exact = standard_sweep(rows, rtol=1e-12)["final"].values
    for rtol in (1e-4, 1e-5, 1e-6):
        for dtype in ("float32", "float64"):
            error = np.abs(standard_sweep(rows, rtol=rtol, dtype=dtype)["final"].values - exact).max(axis=1)
            median, p99 = np.nanquantile(error, [0.5, 0.99])
            print(f"| {rtol:g} | {dtype} | {median:.1e} | {p99:.1e} | {np.isnan(error).sum()} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=20_000_000, help="rows to stream to disk")
    parser.add_argument("--seconds", type=float, default=15, help="how long the job takes one worker")
    parser.add_argument("--folder", type=Path, default=Path.cwd(), help="where to write, for the time being")
    parser.add_argument("--only", choices=PARTS, help="run one part")
    given = parser.parse_args()
    runs = (lambda: store(given.rows, given.folder), lambda: cluster(given.seconds, given.folder), float32)
    for name, run in zip(PARTS, runs, strict=True):
        if given.only in (None, name):
            run()
            print()


if __name__ == "__main__":
    main()
