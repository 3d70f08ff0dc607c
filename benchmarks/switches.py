"""What switches cost: `python benchmarks/switches.py`. Times are CPU seconds of one run, after compiling."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxchain as jc

YEARS, END, LIMIT, ROWS = 200, 200.0, 1.5, 4096
EFFORTS = np.linspace(0.01, 0.1, ROWS)
CHECKED = np.arange(0, ROWS, ROWS // 8)


def timed(run: Any) -> Any:
    run()
    start = time.process_time()
    return run(), time.process_time() - start


def swept(model: Any, rows: Any, t1: Any, **options: Any) -> Any:
    return jc.sweep(model, {"e": rows}, t1, engine="simd", progress=False, **options)["final"].values


def community(effort: Any) -> Any:
    def rates(t: Any, u: Any, p: Any) -> Any:
        x, y = u
        return 1 - x / 4 - y / (1 + x) - effort(t, x, p), x / (1 + x) - 0.5

    return jc.model(species={"x": 3.0, "y": 1.0}, params={"e": 0.03}, per_capita=True)(rates)


def season() -> None:
    def effort(t: Any, x: Any, p: Any) -> Any:
        return jnp.where(t % 1 > 11 / 12, 12 * p.e, 0)

    # Inside a loop the switch is not held, so this run rests on `jumps` alone.
    hidden = community(lambda t, x, p: jax.lax.fori_loop(0, 1, lambda *_: effort(t, x, p), 0.0))
    found, jumps = community(effort), (np.arange(YEARS)[:, None] + [11 / 12, 1]).ravel()
    ours, time_found = timed(lambda: swept(found, EFFORTS, YEARS))
    given, time_given = timed(lambda: swept(hidden, EFFORTS, YEARS, jumps=jumps))
    print(
        f"A yearly season: {time_found / time_given:.2f} times as long as with jumps=; "
        f"the results differ by {np.abs(ours / given - 1).max():.0e}"
    )


def by_scipy(efforts: Any, tolerance: Any) -> Any:
    def rates(t: Any, v: Any, effort: Any) -> Any:
        x, y = np.exp(v)
        return 1 - x / 4 - y / (1 + x) - effort, x / (1 + x) - 0.5

    def crossing(t: Any, v: Any, effort: Any) -> Any:
        return v[0] - np.log(LIMIT)

    def one(effort: Any) -> Any:
        t, v, above = 0.0, np.log([3.0, 1.0]), True
        while t < END:
            crossing.terminal, crossing.direction = True, -1 if above else 1
            options = {"events": crossing, "args": (effort * above,), "rtol": tolerance, "atol": tolerance}
            piece = solve_ivp(rates, (t, END), v, "DOP853", **options)
            t, v, above = piece.t[-1], piece.y[:, -1], not above
        return np.exp(v)

    return np.array([one(effort) for effort in efforts])


def by_heyoka(tolerance: Any, batch: Any) -> Any:
    import heyoka as hy

    v, w = hy.make_vars("v", "w")
    x, y = hy.exp(v), hy.exp(w)
    system = [(v, 1 - x / 4 - y / (1 + x) - hy.par[0] * hy.par[1]), (w, x / (1 + x) - 0.5)]

    def flip(solver: Any, direction: Any, lane: Any) -> Any:
        solver.pars[1, lane] = direction > 0
        return True

    start = np.log([[3.0] * batch, [1.0] * batch])
    event = hy.t_event_batch(v - np.log(LIMIT), callback=flip)
    solver = hy.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True, t_events=[event])

    def run(efforts: Any) -> Any:
        finals = []
        for part in efforts.reshape(-1, batch):
            solver.set_time(0.0)
            solver.reset_cooldowns()
            solver.state[:], solver.pars[0], solver.pars[1] = start, part, 1
            solver.propagate_until(END)
            finals.append(np.exp(solver.state.T))
        return np.concatenate(finals)

    return run


def threshold() -> None:
    model = community(lambda t, x, p: jnp.where(x > LIMIT, p.e, 0))
    exact = by_scipy(EFFORTS[CHECKED], 1e-12)

    def report(name: Any, run: Any, rows: Any) -> None:
        """Time it on `rows`, and measure its error on the checked ones."""
        _, seconds = timed(lambda: run(rows))
        error = np.abs(run(np.resize(EFFORTS[CHECKED], min(len(rows), 16)))[: len(exact)] / exact - 1).max()
        print(f"{name:28} {1e6 * seconds / len(rows):9.1f} microseconds a row, error {error:.1e}", flush=True)

    for rtol in (1e-6, 1e-8):
        report(f"jaxchain, {rtol:g}", lambda rows, rtol=rtol: swept(model, rows, END, rtol=rtol), EFFORTS)
    for tolerance in (1e-5, 1e-7):
        for batch in (4, 8):
            report(f"heyoka, {tolerance:g}, batch {batch}", by_heyoka(tolerance, batch), EFFORTS[:512])
    report("scipy, 1e-7", lambda rows: by_scipy(rows, 1e-7), EFFORTS[CHECKED])


if __name__ == "__main__":
    season()
    threshold()
