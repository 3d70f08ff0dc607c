"""Draws overview.png, the picture on the first page."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxchain as jc

chain = jc.models.hastings_powell
figure = plt.figure(figsize=(14, 4.2), layout="constrained")
left, middle, right = figure.subfigures(1, 3, width_ratios=(1.05, 1.3, 0.8))

plane = jc.grid(m=np.linspace(0, 0.7, 500), d2=np.linspace(0.02, 0.2, 500))
regimes = jc.plot.regime_map(jc.stability_map(jc.models.allee_refuge, plane), ax=left.subplots())
regimes.set_title("Who coexists, in 250,000 food chains")

maxima = jc.orbit_diagram(chain, {"b1": np.linspace(2, 3.2, 600)}, species="z")
route = jc.plot.orbit_diagram(maxima, ax=middle.subplots())
route.set_title("A route to chaos")

settled = jc.simulate(chain, 6000, ts=np.linspace(1000, 6000, 25_000))
cup = right.add_subplot(projection="3d")
cup.plot(*np.asarray(settled.states).T, linewidth=0.4, color="#0072B2")
cup.set(title="The attractor at b1 = 3", xlabel="x", ylabel="y", zlabel="z")
cup.locator_params(nbins=4)
cup.view_init(24, 50)
cup.set_box_aspect(None, zoom=0.9)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
