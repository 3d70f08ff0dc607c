"""The CPU time of `jaxchain.symbolic` on each built-in model, with its compiling and its second process.

python benchmarks/formulas.py
"""

import psutil

import jaxchain as jc
from jaxchain.models._catalogue import BUILT_IN


def seconds() -> float:
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:2]) for process in (own, *own.children()))


if __name__ == "__main__":
    for name, model in BUILT_IN.items():
        start = seconds()
        points = jc.symbolic(model, time_limit=60, progress=False).equilibria
        whole = sum(not point.lacks for point in points)
        print(f"{name:22} {seconds() - start:4.1f} s, {whole} of {len(points)} equilibria in full")
