"""Bifurcations of a predator whose prey defends itself in groups: in one parameter, then in two."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxchain as jc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="draw a coarse regime map")
size = 30 if parser.parse_args().quick else 300


@jc.model(species={"prey": 0.5, "predator": 0.5}, params={"capacity": 2.0, "death": 0.3})
def group_defence(t, u, p):
    prey, predator = u
    eaten = prey * predator / (1 + prey**2)
    return prey * (1 - prey / p.capacity) - eaten, eaten - p.death * predator


diagram = jc.bifurcations(group_defence, "capacity", (0.1, 5))
print(diagram, end="\n\n")

ranges = {"capacity": (0.1, 5), "death": (0.1, 0.6)}
plane = jc.bifurcation_curves(group_defence, ranges)
print(plane)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 8), layout="constrained")
jc.plot.bifurcations(diagram, "prey", ax=top)
grid = jc.grid(**{name: np.linspace(lo, hi, size) for name, (lo, hi) in ranges.items()})
jc.plot.regime_map(jc.stability_map(group_defence, grid), ax=bottom)
jc.plot.bifurcation_curves(plane, ax=bottom)
figure.savefig("bifurcation_diagram.png", dpi=150)
