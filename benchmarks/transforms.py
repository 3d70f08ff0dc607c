"""`simulate` under jit, vmap and grad, beside `sweep`, diffrax and heyoka, at matched accuracy.

    pip install --only-binary :all: heyoka
    python benchmarks/transforms.py [--only final times gradient network start]

Each line has a process of its own, held to one core, and times are CPU times. jaxchain runs with its default
arguments. A peer runs at several tolerances, and its time at jaxchain's error is interpolated between them.
"""

import argparse
import functools
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sweep import describe_machine, in_new_process
from sweep_problems import PROBLEMS
from sweep_tools import jaxchain_model

PROBLEM = PROBLEMS["allee_refuge"]
Lines = dict[str, str]


def cpu_time(run: Callable[[], Any]) -> tuple[np.ndarray, float]:
    began = time.process_time()
    return np.asarray(run()), time.process_time() - began


def warm(run: Callable[[], Any], repeats: int = 3) -> tuple[np.ndarray, float]:
    """The result, and the best time after the first call."""
    return np.asarray(run()), min(cpu_time(run)[1] for _ in range(repeats))


def error_of(found: np.ndarray, exact: np.ndarray) -> float:
    """The 99th percentile over rows of the largest absolute error."""
    count = min(len(found), len(exact))
    return float(np.quantile(np.abs(found[:count] - exact[:count]).reshape(count, -1).max(axis=1), 0.99))


def at_error(error: float, curves: Iterable[Iterable[tuple[float, float]]]) -> float:
    """The least time of any curve of (error, time). Past its loosest point, a curve stays level."""
    points = [np.log(sorted(curve)).T for curve in curves]
    return math.exp(min(np.interp(math.log(error), errors, times, left=np.inf) for errors, times in points))


def simulation(**options: Any) -> Callable[[Any], Any]:
    import jaxchain as jc

    model = jaxchain_model("allee_refuge", plain=True)
    return lambda row: jc.simulate(
        model.with_params(**dict(zip(PROBLEM.ranges, row, strict=True))), 200.0, **options
    )


def final() -> Lines:
    import jax

    import jaxchain as jc

    rows, model, run = PROBLEM.rows(131_072), jaxchain_model("allee_refuge", plain=True), simulation()
    over, batched = (
        dict(zip(PROBLEM.ranges, rows.T, strict=True)),
        jax.jit(jax.vmap(lambda row: run(row).final)),
    )
    cases = (lambda: batched(rows), lambda: jc.sweep(model, over, 200.0, threads=1, progress=False)["final"])
    (own, swept), times = zip(*(warm(case, 5) for case in cases), strict=True)
    np.testing.assert_allclose(own, swept, atol=1e-7)  # they take the same steps
    return {"`jit(vmap(simulate))`, final state, time over `sweep`'s": f"{times[0] / times[1]:.2f}"}


def times() -> Lines:
    import diffrax
    import jax
    import jax.numpy as jnp

    def own(count: int, **options: Any) -> tuple[np.ndarray, float]:
        run, rows = simulation(**options), PROBLEM.rows(count)
        batched = jax.jit(jax.vmap(lambda row: run(row).states))
        states, seconds = warm(lambda: batched(rows))
        return states, seconds / count

    exact, rows = own(256, rtol=1e-13)[0], PROBLEM.rows(256)

    def peer(solver: Any) -> list[tuple[float, float]]:
        def solve(p: jax.Array, tolerance: float) -> jax.Array:
            term = diffrax.ODETerm(lambda t, v, p: jnp.stack(PROBLEM.per_capita(list(jnp.exp(v)), list(p))))
            solution = diffrax.diffeqsolve(
                *(term, solver, 0.0, 200.0, None, jnp.log(jnp.array(PROBLEM.initial)), p),
                saveat=diffrax.SaveAt(ts=np.linspace(0, 200, 1001)),
                stepsize_controller=diffrax.PIDController(rtol=0, atol=tolerance),
            )
            return jnp.exp(solution.ys)

        batched = jax.jit(jax.vmap(solve, (0, None)))
        runs = [warm(lambda each=each: batched(rows, each), 1) for each in (1e-6, 1e-7, 1e-8)]
        return [(error_of(states, exact), seconds / len(rows)) for states, seconds in runs]

    curves, lines = [peer(diffrax.Tsit5()), peer(diffrax.Dopri8())], {}
    for engine in ("auto", "xla"):
        states, seconds = own(2048, engine=engine)
        ratio = at_error(error_of(states, exact), curves) / seconds
        label = f'With 1,001 times and `engine="{engine}"`, against a vmap of diffrax with `SaveAt`'
        lines[label] = f"{ratio:.1f}x ({1e6 * seconds:.0f} µs a row)"
    return lines


def heyoka_gradient(tolerance: float, batch: int) -> Callable[[np.ndarray], np.ndarray]:
    import heyoka as hy

    logs = hy.make_vars("x", "y", "z")
    rates = PROBLEM.per_capita([hy.exp(v) for v in logs], [hy.par[i] for i in range(4)])
    system = hy.var_ode_sys(list(zip(logs, rates, strict=True)), hy.var_args.params)
    first = np.log(PROBLEM.initial)[:, None].repeat(batch, axis=1)
    solver = hy.taylor_adaptive_batch(system, first, tol=tolerance, fast_math=True, compact_mode=False)
    state, parameters, start = solver.state, solver.pars, solver.state.copy()

    def run(rows: np.ndarray) -> np.ndarray:
        blocks, found = rows.reshape(-1, batch, 4).swapaxes(1, 2).copy(), []
        for block in blocks:
            state[:], parameters[:] = start, block
            solver.set_time(0.0)
            solver.propagate_until(200.0)
            found.append(state.copy())
        ends = np.array(found).swapaxes(1, 2).reshape(len(rows), -1)
        return np.exp(ends[:, 2:3]) * ends[:, -4:]

    return run


def gradient() -> Lines:
    os.environ["JAXCHAIN_CACHE"] = "off"
    import jax

    rows, run = PROBLEM.rows(16_384), simulation()
    batched = jax.jit(jax.vmap(jax.grad(lambda row: run(row).final[2])))
    first = cpu_time(lambda: batched(rows))[1]
    found, seconds = warm(lambda: batched(rows))
    few, curves = rows[:2048], []
    exact = heyoka_gradient(1e-13, 8)(few)
    for batch in (8, 16):
        peers = [heyoka_gradient(tolerance, batch) for tolerance in (1e-5, 1e-7, 1e-9)]
        runs = [warm(lambda peer=peer: peer(few)) for peer in peers]
        curves.append([(error_of(values, exact), took / len(few)) for values, took in runs])
    ratio = at_error(error_of(found, exact), curves) / (seconds / len(rows))
    return {
        "`jit(vmap(grad(...)))` by four parameters, against heyoka's variational equations": (
            f"{ratio:.1f}x ({1e6 * seconds / len(rows):.1f} µs a row)"
        ),
        "Its first call, with nothing cached": f"{first:.1f} s",
    }


def network() -> Lines:
    """A predator whose attack rate is a network of 2 x 75 x 1 units, fitted to 31 times from 32 starts."""
    import diffrax
    import jax
    import jax.numpy as jnp

    import jaxchain as jc

    rng, ts = np.random.default_rng(0), np.linspace(0, 30, 31)
    weights = {
        "in": rng.normal(0, 0.5, (75, 2)),
        "shift": rng.normal(size=75),
        "out": rng.normal(0, 0.05, 75),
    }
    starts = rng.uniform(0.5, 3, (32, 2))

    def per_capita(u: jax.Array, net: Any) -> jax.Array:
        attack = jax.nn.softplus(net["out"] @ jnp.tanh(net["in"] @ u + net["shift"]))
        return jnp.stack([1 - u[0] / 4 - attack * u[1], 0.5 * attack * u[0] - 0.25])

    model = jc.model(species={"x": 1.0, "y": 1.0}, params={"net": weights})(
        lambda t, u, p: u * per_capita(u, p.net)
    )

    def own(net: Any, u: jax.Array, _: Any) -> jax.Array:
        return jc.simulate(
            model.with_params(net=net).with_initial(x=u[0], y=u[1]), 30.0, ts=ts, adjoint="reverse"
        ).states

    def peer(solver: Any, net: Any, u: jax.Array, tolerance: Any) -> jax.Array:
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(lambda t, v, net: per_capita(jnp.exp(v), net)), solver, 0.0, 30.0),
            *(None, jnp.log(u), net),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol=0, atol=tolerance),
        )
        return jnp.exp(solution.ys)

    def gradient_of(solve: Any) -> Callable[[float], tuple[np.ndarray, float]]:
        def loss(net: Any, tolerance: Any) -> jax.Array:
            return jnp.mean((jax.vmap(solve, (None, 0, None))(net, starts, tolerance) - 1) ** 2)

        compiled = jax.jit(lambda *args: jnp.concatenate([*map(jnp.ravel, jax.grad(loss)(*args).values())]))
        return lambda tolerance: warm(lambda: compiled(weights, tolerance)[None], 5)

    found, seconds = gradient_of(own)(0.0)
    peers = [gradient_of(functools.partial(peer, solver)) for solver in (diffrax.Tsit5(), diffrax.Dopri8())]
    exact, tolerances = peers[0](1e-13)[0], 10.0 ** -np.arange(5, 12)
    curves = [[(error_of(values, exact), took) for values, took in map(each, tolerances)] for each in peers]
    ratio = at_error(error_of(found, exact), curves) / seconds
    return {"Reverse mode by a network of 300 weights, 32 starts, against diffrax": f"{ratio:.1f}x"}


def start() -> Lines:
    def seconds(*arguments: str) -> float:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    commands = {
        "": ("-c", "import jax.numpy as jnp; jnp.ones(3)"),
        "simulate": ("-m", "jaxchain", "simulate", "allee_refuge", "--t1", "200"),
        "analyze": ("-m", "jaxchain", "analyze", "allee_refuge"),
    }
    with tempfile.TemporaryDirectory() as os.environ["JAXCHAIN_CACHE"]:
        rounds = [[seconds(*command) for command in commands.values()] for _ in range(4)]
    bare, *others = np.min(rounds[1:], axis=0)
    return {
        f"`jaxchain {name}` a second time, over the time that JAX takes to start": f"{took / bare:.1f}"
        for name, took in zip(list(commands)[1:], others, strict=True)
    }


def main() -> None:
    lines = {line.__name__: line for line in (final, times, gradient, network, start)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=lines, default=list(lines))
    chosen = parser.parse_args().only
    print(in_new_process(describe_machine) + "\n\n| | measured |\n| --- | --- |")
    for name in chosen:
        for label, figure in in_new_process(lines[name]).items():
            print(f"| {label} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
