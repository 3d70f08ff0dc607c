"""Enrich a noisy predator-prey system: warning signs rise, and then so does the risk of a crash."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxchain as jc

replicates = 200 if "--quick" in sys.argv else 4000

noisy = jc.models.rosenzweig_macarthur.with_noise(environmental={"x": 0.1, "y": 0.05}, correlation=0.3)
enrichment = {"K": np.linspace(1.5, 4.5, 25)}

paths = jc.sweep(noisy.with_params(K=2.5), None, 100, keep="trajectory", replicates=replicates)
risk = jc.extinction_risk(noisy, enrichment, 200, below={"x": 0.02, "y": 0.3}, replicates=replicates)
signs = jc.early_warning(noisy, enrichment)

print(risk["probability"].swap_dims(row="K").to_pandas().iloc[::4])
print(f"The equilibrium gives way to cycles at K = {float(signs['transition']):.3f}.")

figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
jc.plot.ensemble(paths, paths=1, ax=axes[0, 0]).set_title("Paths at K = 2.5")
jc.plot.early_warning(signs, log=True, ax=axes[0, 1]).set_title("Variance near the equilibrium")
jc.plot.extinction_risk(risk.isel(row=18), ax=axes[1, 0]).set_title("Risk at K = 3.75")
jc.plot.extinction_risk(risk, ax=axes[1, 1]).set_title("Risk against enrichment")
figure.savefig("extinction_risk.png", dpi=120)
