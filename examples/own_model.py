"""A model of your own, from its equations to its long-run outcome: plankton in a chemostat."""

import matplotlib.pyplot as plt

import jaxchain as jc


@jc.model(
    species={"nitrogen": 1.0, "algae": 0.5, "rotifers": 0.1},
    params={
        "supply": jc.Param(3.0, bounds=(0, None), doc="nitrogen in the inflow"),
        "dilution": jc.Param(0.5, bounds=(0, None), doc="share of the vessel replaced in a day"),
    },
)
def chemostat(t, u, p):
    nitrogen, algae, rotifers = u
    uptake = algae * jc.responses.holling2(nitrogen, attack=4.0, handling=0.5)
    grazing = rotifers * jc.responses.holling2(algae, attack=3.0, handling=0.5)
    return (
        p.dilution * (p.supply - nitrogen) - uptake,
        uptake - grazing - p.dilution * algae,
        0.6 * grazing - p.dilution * rotifers,
    )


print(jc.equilibria(chemostat), jc.attractor(chemostat), sep="\n\n")
jc.plot.time_series(jc.simulate(chemostat, 60))
plt.savefig("chemostat.png")
