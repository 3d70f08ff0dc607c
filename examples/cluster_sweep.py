"""Spread a sweep over dask workers, which write to a store that resumes after any interruption.

Needs the `dask` extra. For a real cluster, replace LocalCluster with, say, dask_jobqueue.SLURMCluster. For
GPUs, install the `cuda` extra and leave out `client=`: the same call then uses all of them.
"""

import sys

from dask.distributed import Client, LocalCluster

import jaxchain as jc

if __name__ == "__main__":  # workers import this file
    rows = 2_000 if "--quick" in sys.argv else 10_000_000
    over = jc.sample(rows, a1=(1.5, 5), m=(0, 0.6), theta=(0.01, 0.8), A=(0, 0.1))

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        result = jc.sweep(jc.models.allee_refuge, over, 200, client=client, out="run.zarr")

    share = (result["final"].sel(species="z") > 1e-3).mean()
    print(f"The top predator ends above 0.001 in {share:.1%} of {rows:,} food chains.")
