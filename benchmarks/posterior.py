"""Effective samples a second on the lynx and hare posterior, against numpyro over plain diffrax.

    python benchmarks/posterior.py [--peer-draws 1000]

Each tool runs in a new process on one core, with the same priors and a solver tolerance of 1e-6, and starts
at the best fit with a dense mass matrix. The rate is the least effective size of any value, over the CPU
seconds of a warm run with its warm-up. The priors are those of B. Carpenter's Stan case study (2018).
"""

import argparse
import os
import subprocess
import sys
import time
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

import jaxchain as jc
from jaxchain._fitting.inference.convergence import effective_size

DATA = jc.example_series("lynx_hare").set_axis(["x", "y"], axis=1)
RATES = ("alpha", "beta", "gamma", "delta")
BEST = {
    "alpha": 0.54,
    "beta": 0.027,
    "gamma": 0.8,
    "delta": 0.024,
    "x": 34.6,
    "y": 5.8,
    "sigma_x": 0.25,
    "sigma_y": 0.25,
}


def priors() -> dict[str, Any]:
    means, widths = (1.0, 0.05, 1.0, 0.05), (0.5, 0.05, 0.5, 0.05)
    found = {
        name: dist.TruncatedNormal(m, s, low=0.0) for name, m, s in zip(RATES, means, widths, strict=True)
    }
    found |= dict.fromkeys("xy", dist.LogNormal(np.log(10), 1.0))
    return found | dict.fromkeys(["sigma_x", "sigma_y"], dist.LogNormal(-1.0, 1.0))


def report(tool: str, samples: Any, seconds: float, cold: float) -> None:
    draws = {name: np.asarray(samples[name]) for name in BEST}
    least, alpha = min(map(effective_size, draws.values())), draws["alpha"]
    cells = f"{alpha.size} | {least:.0f} | {seconds:.2f} | {least / seconds:.0f} | {cold:.1f}"
    print(f"| {tool} | {cells} | {alpha.mean():.3f} +- {alpha.std():.3f} |", flush=True)


def ours(_: int) -> None:
    fit = jc.fit(jc.models.lotka_volterra, DATA, RATES, priors=priors(), progress=False)
    fit.posterior(progress=False)
    cold = time.process_time()
    posterior = fit.posterior(seed=1, progress=False)
    report("fit.posterior()", posterior.samples, time.process_time() - cold, cold)


def peer(draws: int) -> None:
    import diffrax

    times, beliefs = DATA.index.to_numpy() - 1900, priors()

    def rates(t: Any, v: Any, p: Any) -> Any:
        return jnp.stack([p["alpha"] - p["beta"] * jnp.exp(v[1]), p["delta"] * jnp.exp(v[0]) - p["gamma"]])

    def model() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in beliefs.items()}
        run = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, times[-1], None),
            jnp.log(jnp.stack([p["x"], p["y"]])),
            p,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,
        )
        noise = jnp.stack([p["sigma_x"], p["sigma_y"]])
        numpyro.sample("pelts", dist.LogNormal(run.ys, noise), obs=DATA.to_numpy())

    kernel = numpyro.infer.NUTS(
        model, dense_mass=True, init_strategy=numpyro.infer.init_to_value(values=BEST)
    )
    warmup = draws // 2  # the same share as ours
    first = kernel.init(jax.random.PRNGKey(0), warmup, model_args=(), model_kwargs={})

    def chain(state: Any) -> Any:
        return jax.lax.scan(
            lambda s, _: (new := kernel.sample(s, (), {}), new.z), state, length=warmup + draws
        )[1]

    compiled = jax.jit(chain).lower(first).compile()
    began = time.process_time()
    logs = jax.block_until_ready(compiled(first))
    seconds = time.process_time() - began
    report(
        "numpyro over diffrax",
        {name: np.exp(z[None, warmup:]) for name, z in logs.items()},
        seconds,
        began + seconds,
    )


def main() -> None:
    tools = {"ours": ours, "peer": peer}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=list(tools))
    parser.add_argument("--peer-draws", type=int, default=1000)
    arguments = parser.parse_args()
    if arguments.only:
        tools[arguments.only](arguments.peer_draws)
        return
    print(
        "| tool | draws | effective size | warm s | effective a second | cold s | alpha |\n"
        + "| --- " * 7
        + "|",
        flush=True,
    )
    for name in tools:
        subprocess.run([sys.executable, *sys.argv, "--only", name], check=True)


if __name__ == "__main__":
    main()
