"""Map a million food chains: how much of the top predator is left, and which community is stable."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxchain as jc

side = 30 if "--quick" in sys.argv else 1000
plane = jc.grid(a1=np.linspace(1.5, 5, side), m=np.linspace(0, 0.6, side))
model = jc.models.allee_refuge

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
jc.plot.heat_map(jc.sweep(model, plane, 200), species="z", ax=left)
jc.plot.regime_map(jc.stability_map(model, plane), ax=right)
figure.savefig("map.png", dpi=120)
