"""Fit a predator and prey model to the Hudson's Bay pelt records, with no first guess."""

import sys

import matplotlib.pyplot as plt

import jaxchain as jc

quick = "--quick" in sys.argv


@jc.model(species={"hare": 1.0, "lynx": 1.0}, params={"alpha": 1.0, "beta": 1.0, "gamma": 1.0, "delta": 1.0})
def lynx_hare(t, u, p):
    hare, lynx = u
    return hare * (p.alpha - p.beta * lynx), lynx * (p.delta * hare - p.gamma)


pelts = jc.example_series("lynx_hare")
fit = jc.fit(lynx_hare, pelts, dict.fromkeys(lynx_hare.params, (1e-4, 5)), starts=24 if quick else "auto")
profile = fit.profile("alpha")
print(fit, profile, fit.predict([1921, 1922, 1923]), sep="\n\n")

figure, axes = plt.subplot_mosaic("AA;BC", figsize=(10, 7), layout="constrained")
jc.plot.fit(fit, band="prediction", t1=1925, ax=axes["A"])
jc.plot.residuals(fit, ax=axes["B"])
jc.plot.profile(profile, ax=axes["C"])
figure.savefig("fit_lynx_hare.png", dpi=150)
