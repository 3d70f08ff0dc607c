"""Maps of stability and of Lyapunov exponents against their peers, on one core.

    python benchmarks/maps.py

Times are CPU times. The loop over scipy runs a seeded share of the same rows.
"""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import lyapunov
import numpy as np
from scipy.optimize import fsolve

import jaxchain as jc

SIDE = 256
PEER_ROWS = 200
PEER_STARTS = 8
FACES = [list(face) for size in (1, 2, 3) for face in itertools.combinations(range(3), size)]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def per_capita(u: Any, p: dict[str, float]) -> np.ndarray:
    x, y, z = u
    attack = p["a1"] * (1 - p["m"]) / (1 + p["b1"] * (1 - p["m"]) * x)
    top_attack = p["a2"] / (1 + p["b2"] * y)
    return np.array(
        [
            (1 - x) * x / (x + p["theta"]) - attack * y,
            attack * x + (1 - p["rho"]) * p["A"] - top_attack * z - p["d1"],
            top_attack * y + p["rho"] * p["A"] - p["d2"],
        ]
    )


def on_face(values: np.ndarray, face: list[int]) -> np.ndarray:
    u = np.zeros(3)
    u[face] = values
    return u


def scipy_row(p: dict[str, float], starts: np.ndarray) -> tuple[int, int]:
    """How many equilibria, and how many stable ones, by fsolve on each face and by eigvals."""
    roots = [np.zeros(3)]
    for face, start in itertools.product(FACES, starts):
        solved, _, flag, _ = fsolve(
            lambda values, face=face: per_capita(on_face(values, face).tolist(), p)[face],
            start[face],
            full_output=True,
        )
        u = on_face(solved, face)
        is_root = flag == 1 and (solved > 1e-8).all() and np.abs(per_capita(u, p)[face]).max() < 1e-8
        if is_root and not any(np.allclose(u, root, rtol=1e-5) for root in roots):
            roots.append(u)
    stable = 0
    for root in roots:
        jacobian = np.array([(u * per_capita(u, p)).imag * 1e200 for u in root + 1e-200j * np.eye(3)]).T
        stable += np.linalg.eigvals(jacobian).real.max() < 0
    return len(roots), stable


def stability() -> None:
    model, rng = jc.models.allee_refuge, np.random.default_rng(0)
    m, d2 = np.linspace(0, 0.7, SIDE), np.linspace(0.02, 0.2, SIDE)

    def run() -> Any:
        return jc.stability_map(model, jc.grid(m=m, d2=d2), threads=1, progress=False)

    cold, result = timed(run)
    ours = min(timed(run)[0] for _ in range(3)) / SIDE**2

    cells, starts = rng.integers(SIDE, size=(PEER_ROWS, 2)), 10 ** rng.uniform(-2, 0.5, (PEER_STARTS, 3))
    fixed = {name: float(value) for name, value in model.params.items()}
    rows = [fixed | {"m": float(m[i]), "d2": float(d2[j])} for i, j in cells]
    with warnings.catch_warnings(action="ignore"):
        total, counts = timed(lambda: [scipy_row(p, starts) for p in rows])
    peer = total / PEER_ROWS
    expected = np.stack(
        [result[name].values[tuple(cells.T)] for name in ("n_equilibria", "n_stable")], axis=1
    )
    agree = (expected == counts).all(axis=1).sum()

    print(f"Equilibria and stability on {SIDE**2:,} rows of allee_refuge (first call {cold:.1f} s)\n")
    print("| Tool | Microseconds a row | Times as long | Rows with the same counts |")
    print("| --- | --- | --- | --- |")
    print(f"| jaxchain.stability_map | {1e6 * ours:.1f} | 1 | |")
    tool = f"fsolve, {PEER_STARTS} starts a face"
    print(f"| {tool} | {1e6 * peer:,.0f} | {peer / ours:,.0f} | {agree} of {PEER_ROWS} |")


def chains() -> None:
    print(
        "\n| jaxchain.equilibria on a chain | Equilibria | Index check | First call (s) | Later calls (ms) |"
    )
    print("| --- | --- | --- | --- | --- |")
    for levels in (3, 10):
        chain = jc.models.food_chain(levels)
        cold, found = timed(lambda chain=chain: jc.equilibria(chain))
        warm = min(timed(lambda chain=chain: jc.equilibria(chain))[0] for _ in range(5))
        print(f"| {levels} levels | {len(found)} | {found.index_check} | {cold:.1f} | {1e3 * warm:.1f} |")


def main() -> None:
    stability()
    chains()
    print()
    lyapunov.main()


if __name__ == "__main__":
    main()
