"""Choose a refuge, alternative food and a death rate so that a chain settles at given abundances."""

import argparse

import matplotlib.pyplot as plt

import jaxchain as jc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="simulate a shorter time")
t1 = 300 if parser.parse_args().quick else 1500

model = jc.models.allee_refuge.scenario("sim4_m0")  # with no refuge, the three species cycle
target = {"x": 0.85, "y": 0.2, "z": 0.08}
fit = jc.fit_equilibrium(model, target, ["m", "A", "d1", "d2"])
print(fit, jc.equilibria(fit.model), sep="\n\n")

figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 6), layout="constrained")
for ax, version, title in zip(axes, (model, fit.model), ("Before", "Fitted"), strict=True):
    jc.plot.time_series(jc.simulate(version, t1), ax=ax).set_title(title)
    ax.hlines(list(target.values()), 0, t1, colors="grey", linestyles=":")
figure.savefig("target_equilibrium.png", dpi=150)
