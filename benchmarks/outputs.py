"""What an output adds to the cost of a sweep. Run it as `python benchmarks/outputs.py`."""

import time

import numpy as np

import jaxchain as jc

MODEL = jc.models.hastings_powell
WITH_OUTPUT = MODEL.with_outputs(intake=lambda t, u, p: p.a2 * u[1] * u[2] / (1 + p.b2 * u[1]))
CASES = [
    ("simd", "average", 8192),
    ("xla", "average", 1024),
    ("simd", "variance", 8192),
    ("simd", "maximum", 8192),
]


def cpu_seconds(model: jc.Model, engine: str, keep: str, rows: int) -> float:
    start = time.process_time()
    over = {"b1": np.linspace(2, 3.2, rows)}
    jc.sweep(model, over, 1000, keep=keep, transient=500, engine=engine, threads=1, progress=False)
    return time.process_time() - start


if __name__ == "__main__":
    print("Microseconds a row\n\n| engine | keep | plain | with an output | ratio |\n" + "| --- " * 5 + "|")
    for engine, keep, rows in CASES:
        # The models take turns, and the first turn compiles.
        turns = [[cpu_seconds(model, engine, keep, rows) for model in (MODEL, WITH_OUTPUT)] for _ in range(6)]
        plain, added = 1e6 * np.min(turns, axis=0) / rows
        print(f"| {engine} | {keep} | {plain:.1f} | {added:.1f} | {added / plain:.2f} |", flush=True)
