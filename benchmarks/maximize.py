"""`maximize` on a chain of three species, in CPU seconds.

Run: python benchmarks/maximize.py. A cold start is a new process that imports and compiles, with no cache.
"""

import os
import subprocess
import sys
import time
from typing import Any

CASES: dict[str, dict[str, Any]] = {
    "The effort, at a stable equilibrium": {"free": {"E": (0, 0.01)}},
    "The effort and the fear": {"free": {"E": (0, 0.01), "k": (0, 10)}},
    "The effort in 40 pieces, to t = 200": {"free": {"E": (0, 0.02)}, "t1": 200, "pieces": 40},
}


def chain(t: Any, u: Any, p: Any) -> Any:
    x, y, z = u
    f, g = 5 * x / (1 + 3 * x), 0.1 * y / (1 + 2 * y)
    return x * (1 - x) / (1 + p.k * y) - f * y, f * y - g * z - 0.4 * y, g * z - (0.01 + p.E) * z


def catch(t: Any, u: Any, p: Any) -> Any:
    return p.E * u[2]


def run(title: str) -> None:
    import jaxchain as jc

    model = jc.model(species={"x": 0.8, "y": 0.2, "z": 8.0}, params={"k": 3.0, "E": 0.0})(chain)
    best, cold = jc.maximize(model, catch, **CASES[title]), time.process_time()
    jc.maximize(model, catch, **CASES[title])
    print(f"| {title} | {best.value:.6g} | {cold:.1f} | {time.process_time() - cold:.1f} |")


def main() -> None:
    print("| Free | Maximum | Cold (s) | Warm (s) |\n| --- | --- | --- | --- |", flush=True)
    plain = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    for title in CASES:
        subprocess.run([sys.executable, __file__, title], check=True, env=plain | {"JAXCHAIN_CACHE": "off"})


if __name__ == "__main__":
    run(sys.argv[1]) if len(sys.argv) > 1 else main()
