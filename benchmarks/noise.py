"""A noisy ensemble beside diffrax and numba at matched weak error, and the cost of seasons in a sweep.

    pip install numba
    python benchmarks/noise.py

The model is `rosenzweig_macarthur` on its way to a cycle, with noise on both species. The weak error is the
larger relative error of the two mean abundances at the end. Each tool's steps are halved until it meets the
targets, and its time there is interpolated. Times are CPU times on one core.
"""

import functools
import math
import os
import time
from collections.abc import Callable
from typing import Any

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxchain as jc
from jaxchain._integrators.integrate import Integration
from jaxchain._integrators.path import Path, Plan

T1, NOISE, START = 20.0, 0.02, (1.0, 0.5)
TARGETS = (1e-2, 5e-3)
PATHS, BLOCK = 131_072, 256
MODEL = jc.models.rosenzweig_macarthur.scenario("cycle")

Run = Callable[[int, int], np.ndarray]  # from counts of steps and paths to the final abundances


def per_capita(x: Any, y: Any) -> tuple[Any, Any]:
    attack = 1 / (1 + x)
    return 1 - 0.25 * x - attack * y, 0.5 * x * attack - 0.25


compiled = functools.partial(numba.njit, fastmath=True, error_model="numpy")
rates = compiled(per_capita, inline="always")


@compiled
def euler_in_abundances(x: float, y: float, h: float, kick_x: float, kick_y: float) -> tuple[float, float]:
    f, g = rates(x, y)
    return x * (1 + h * f + kick_x), y * (1 + h * g + kick_y)


@compiled
def euler_in_logs(x: float, y: float, h: float, kick_x: float, kick_y: float) -> tuple[float, float]:
    f, g = rates(x, y)
    return x * math.exp(h * (f - NOISE**2 / 2) + kick_x), y * math.exp(h * (g - NOISE**2 / 2) + kick_y)


@compiled
def heun(x: float, y: float, h: float, kick_x: float, kick_y: float) -> tuple[float, float]:
    ahead_x, ahead_y = euler_in_logs(x, y, h, kick_x, kick_y)
    (f0, g0), (f1, g1) = rates(x, y), rates(ahead_x, ahead_y)
    f, g = (f0 + f1 - NOISE**2) / 2, (g0 + g1 - NOISE**2) / 2
    return x * math.exp(h * f + kick_x), y * math.exp(h * g + kick_y)


def numba_loop(step: Any, mirrored: bool = False) -> Run:
    """Paths advance in blocks, so that the update is vectorised. `mirrored` pairs each with its opposite."""

    @compiled
    def loop(steps: int, paths: int, rng: Any) -> np.ndarray:
        h, finals, kicks = T1 / steps, np.empty((2, paths)), np.empty(2 * BLOCK)
        size = NOISE * math.sqrt(h)
        for first in range(0, paths, BLOCK):
            x, y = np.full(BLOCK, START[0]), np.full(BLOCK, START[1])
            for _ in range(steps):
                for i in range(2 * BLOCK):
                    kicks[i] = -kicks[i - 1] if mirrored and i % 2 else size * rng.standard_normal()
                for i in range(BLOCK):
                    x[i], y[i] = step(x[i], y[i], h, kicks[i], kicks[BLOCK + i])
            finals[0, first : first + BLOCK], finals[1, first : first + BLOCK] = x, y
        return finals.T

    return lambda steps, paths: loop(steps, paths, np.random.Generator(np.random.SFC64(steps)))


def plain_vmap(solver: diffrax.AbstractSolver, batch: int) -> Run:
    """Fixed steps in log coordinates, with the cheapest Brownian path and loop that diffrax has."""
    area = diffrax.SpaceTimeLevyArea if isinstance(solver, diffrax.ShARK) else diffrax.BrownianIncrement
    drift = diffrax.ODETerm(lambda t, v, _: jnp.stack(per_capita(*jnp.exp(v))) - NOISE**2 / 2)

    def solve(key: jax.Array, h: float) -> jax.Array:
        noise = diffrax.ControlTerm(
            lambda t, v, _: NOISE * jnp.eye(2), diffrax.UnsafeBrownianPath((2,), key, area)
        )
        options: Any = {"adjoint": diffrax.ForwardMode(), "throw": False, "max_steps": None}
        terms, start = diffrax.MultiTerm(drift, noise), jnp.log(jnp.array(START))
        return jnp.exp(diffrax.diffeqsolve(terms, solver, 0.0, T1, h, start, **options).ys[0])

    many = jax.jit(jax.vmap(solve, (0, None)))

    def run(steps: int, paths: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(steps), (max(1, paths // batch), batch))
        return np.concatenate([many(part, T1 / steps) for part in keys])

    return run


def jaxchain(engine: str) -> Run:
    noisy, options = (
        MODEL.with_noise(environmental=NOISE),
        {"engine": engine, "threads": 1, "progress": False},
    )
    return lambda steps, paths: (
        jc.sweep(noisy, None, T1, replicates=paths, dt=T1 / steps, seed=steps, **options)["final"].values
    )


def timed(function: Callable[[], Any], repeats: int) -> tuple[Any, float]:
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = function()
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def matched(run: Run, exact: np.ndarray) -> list[tuple[float, float]]:
    """The seconds and steps of a path at each target. One that the coarsest steps beat gets their time."""
    run(1, PATHS)
    ladder, steps = [], 20
    while not ladder or ladder[-1][0] > min(TARGETS):
        finals, seconds = timed(functools.partial(run, steps, PATHS), 1)
        if seconds < 0.3:
            seconds = min(seconds, timed(functools.partial(run, steps, PATHS), 3)[1])
        error = np.abs(finals.mean(axis=0) / exact - 1).max()
        ladder.append((error if np.isfinite(error) else 1e9, seconds / PATHS, steps))
        steps *= 2
    errors, *costs = np.log(sorted(ladder)).T
    return [
        tuple(math.exp(np.interp(math.log(target), errors, cost)) for cost in costs) for target in TARGETS
    ]


def print_ensemble() -> None:
    finals = numba_loop(heun, mirrored=True)(1000, PATHS // 4)
    exact = finals.mean(axis=0)
    spread = (finals.std(axis=0) / exact).max() / math.sqrt(PATHS)
    tools = {
        "jaxchain simd": jaxchain("simd"),
        "jaxchain diffrax": jaxchain("diffrax"),
        "plain vmap of diffrax ShARK": plain_vmap(diffrax.ShARK(), PATHS),
        "plain vmap of diffrax Heun": plain_vmap(diffrax.Heun(), PATHS),
        "the same, 2,048 paths at a time": plain_vmap(diffrax.Heun(), 2048),
        # In logarithms it costs more for the same error.
        "numba Euler-Maruyama": numba_loop(euler_in_abundances),
    }
    print(f"{PATHS:,} paths, so each error is known to about {spread:.0e}.")
    print("Microseconds a path (as a multiple of simd's; steps)\n")
    print(f"| tool | {' | '.join(f'weak error {target:g}' for target in TARGETS)} |\n" + "| --- " * 3 + "|")
    ours: list[tuple[float, float]] = []
    for tool, run in tools.items():
        costs = matched(run, exact)
        ours = ours or costs
        cells = [
            f"{1e6 * seconds:.2f} ({seconds / own:.1f}x; {steps:.0f})"
            for (seconds, steps), (own, _) in zip(costs, ours, strict=True)
        ]
        print(f"| {tool} | {' | '.join(cells)} |", flush=True)


def seconds_a_step(models: list[jc.Model], rtol: float) -> np.ndarray:
    """Through the integration behind `sweep`, which counts its steps. The models take turns."""
    plan, rows = Plan(0.0, 200.0, 0.0, None, None), {"x": np.linspace(0.5, 1, 4096)}
    runs = [
        functools.partial(Integration(Path(frozenset({"final"})), m, plan, rtol=rtol), rows) for m in models
    ]
    steps = [run()["steps"].sum() for run in runs]
    return np.min([[timed(run, 1)[1] for run in runs] for _ in range(15)], axis=0) / steps


def print_seasons() -> None:
    print("\nNanoseconds a step\n\n| model | rtol | unforced | seasonal | ratio |\n" + "| --- " * 5 + "|")
    for model in (MODEL, jc.models.hastings_powell, jc.models.allee_refuge):
        forced = model.with_forcing(**{next(iter(model.params)): jc.seasonal(0.3, 12)})
        for rtol in (1e-4, 1e-6):
            plain, seasonal = 1e9 * seconds_a_step([model, forced], rtol)
            print(f"| {model.name} | {rtol:g} | {plain:.1f} | {seasonal:.1f} | {seasonal / plain:.2f} |")


if __name__ == "__main__":
    print_ensemble()
    print_seasons()
