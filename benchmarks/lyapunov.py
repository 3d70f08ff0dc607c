"""The largest Lyapunov exponent over a grid of `hastings_powell`, beside one plain vmap of diffrax.

    python benchmarks/lyapunov.py [--side 32] [--t1 2000]

Both follow the state and one tangent vector for the same time, in float64 on one core, and each takes the
loosest tolerance that reaches the same accuracy. That is judged against scipy on the rows that are not
chaotic, since on the others no two solvers follow the same path. Times are CPU times of a warm call.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
TARGET = 1e-6  # the largest error allowed in an exponent; that of the chaos here is 7e-3
CHECKED_ROWS = 6

Run = Callable[[dict[str, np.ndarray]], np.ndarray]


def first_tangent(model: Any) -> np.ndarray:
    """jaxchain's own, in ln u, since over a finite time the exponent depends on it."""
    from jaxchain._attractors.variational import generic_directions

    return generic_directions(1, len(model.species))[0]


def with_jaxchain(model: Any, t1: float, rtol: float, engine: str) -> Run:
    import jaxchain as jc

    options = {"count": 1, "t1": t1, "rtol": rtol, "engine": engine, "threads": 1, "progress": False}
    return lambda rows: jc.lyapunov(model, rows, **options)["exponents"].values[:, 0]


def field(model: Any) -> Callable[..., Any]:
    """The rates of ln u, of a unit tangent, and of the logarithm of its growth."""
    import jax
    import jax.numpy as jnp

    def rates(t: Any, y: Any, row: dict[str, Any]) -> Any:
        here, v, tangent = model.with_params(**row), y[:3], y[3:6]
        growth, change = jax.jvp(lambda v: here.rhs(jnp.exp(v)) / jnp.exp(v), (v,), (tangent,))
        stretch = tangent @ change / (tangent @ tangent)
        return jnp.concatenate([growth, change - stretch * tangent, stretch[None]])

    return rates


def start(model: Any) -> np.ndarray:
    return np.concatenate([np.log(list(model.initial.values())), first_tangent(model), [0]])


def with_plain_vmap(model: Any, t1: float, rtol: float) -> Run:
    import diffrax
    import jax

    def one(row: dict[str, Any]) -> Any:
        growth = diffrax.diffeqsolve(
            diffrax.ODETerm(field(model)),
            diffrax.Tsit5(),
            *(0.0, t1, None, start(model), row),
            saveat=diffrax.SaveAt(ts=np.array([0.1 * t1, t1])),
            stepsize_controller=diffrax.PIDController(rtol=0, atol=rtol),
            max_steps=10**6,
        ).ys[:, -1]
        return (growth[1] - growth[0]) / (0.9 * t1)

    batched = jax.jit(jax.vmap(one))
    return lambda rows: np.asarray(batched(rows))


def with_scipy(model: Any, t1: float, row: dict[str, float]) -> float:
    import jax
    from scipy.integrate import solve_ivp

    rates = jax.jit(lambda y: field(model)(0.0, y, row))
    options = {"t_eval": [0.1 * t1, t1], "rtol": 1e-11, "atol": 1e-11}
    growth = solve_ivp(lambda t, y: rates(y), (0, t1), start(model), "DOP853", **options).y[-1]
    return float(growth[1] - growth[0]) / (0.9 * t1)


def cpu_seconds(run: Run, rows: dict[str, np.ndarray]) -> float:
    """The best of the calls after the first, which compiles."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 2):
        began = time.process_time()
        run(rows)
        times.append(time.process_time() - began)
    return min(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=32, help="The grid has this many values of b1 and of d2.")
    parser.add_argument("--t1", type=float, default=2000, help="The length of each run.")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])
    import jaxchain as jc

    model, t1 = jc.models.hastings_powell, arguments.t1
    b1, d2 = np.meshgrid(np.linspace(2, 3.2, arguments.side), np.linspace(0.008, 0.012, arguments.side))
    rows = {"b1": b1.ravel(), "d2": d2.ravel()}
    checked = {"b1": np.linspace(2, 2.3, CHECKED_ROWS), "d2": np.full(CHECKED_ROWS, 0.01)}
    truth = [with_scipy(model, t1, {"b1": b1, "d2": d2}) for b1, d2 in zip(*checked.values(), strict=True)]

    tools: dict[str, Callable[[float], Run]] = {
        "plain vmap of diffrax": lambda rtol: with_plain_vmap(model, t1, rtol),
        "jaxchain, diffrax engine": lambda rtol: with_jaxchain(model, t1, rtol, "diffrax"),
        "jaxchain, simd engine": lambda rtol: with_jaxchain(model, t1, rtol, "simd"),
    }
    print(f"The largest exponent of {b1.size:,} rows of hastings_powell, to t = {t1:g}\n")
    print("| Tool | Tolerance | Largest error | Microseconds a row | Speed-up |")
    print("| --- " * 5 + "|")
    plain = None
    for name, make in tools.items():
        for rtol in TOLERANCES:
            run = make(rtol)
            if (error := np.abs(run(checked) - truth).max()) < TARGET:
                break
        seconds = cpu_seconds(run, rows) / b1.size
        plain = plain or seconds
        print(
            f"| {name} | {rtol:g} | {error:.1e} | {1e6 * seconds:,.0f} | {plain / seconds:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
