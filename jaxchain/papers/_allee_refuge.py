"""Rohmatunnisa et al. (2023): a chain with an Allee effect, a prey refuge and alternative food."""

from functools import partial
from typing import Any

import numpy as np

from .._attractors.attractor import attractor
from .._equilibria.find import equilibria
from ..models import allee_refuge as MODEL
from ._facts import (
    abundance,
    coexistence_range,
    diagram,
    equilibrium_of,
    fate,
    invasion_threshold,
    limit,
    number,
    numbers,
    outcome_of,
    run,
    spectrum,
    state_and_stability,
    survivors,
)
from ._figures import series, series_and_long_run
from ._paper import Finding, Paper
from ._published import ALWAYS, EXACT, Printed, Throughout, Within, tally
from ._trials import BY_RUNS, Trials, parameters

PAPER = Paper(
    MODEL, tuple(id for id in MODEL.scenarios if id.startswith("sim")), tables={1: "sim1"}, spread=3
)

# Our readings of words that describe a plot whose axis runs from 0 to about 1.
_GONE, _NEAR_ZERO, _BACK = Within(hi=0.01), Within(hi=0.05), Within(lo=0.5)
_E1 = Printed("1", "0", "0")
_E2 = Printed("0.9493859841", "0.1246105157", "0")
_E3 = Printed("0.8226723464", "0.1906250000", "0.1369782311")
_STABLE_FOR = "range of {} with a stable E3"

PAPER.figures = {
    1: partial(series_and_long_run, "Figure 1: Simulation 1", MODEL.scenario("sim1"), 30_000),
    2: partial(series, "Figure 2: Simulation 2", MODEL.scenario("sim2"), _E1),
    3: partial(series, "Figure 3: Simulation 3", MODEL.scenario("sim3"), _E2),
    4: partial(series, "Figure 4: Simulation 4", MODEL.scenario("sim4"), _E3),
    5: partial(series, "Figure 5: Simulation 4 with m = 0.53", MODEL.scenario("sim4_m0.53")),
    6: partial(series, "Figure 6: Simulation 4 with theta = 0.77", MODEL.scenario("sim4_theta0.77")),
    7: partial(
        series_and_long_run, "Figure 7: Simulation 4 with A = 0.2", MODEL.scenario("sim4_A0.2"), 12_000
    ),
}


def _net_death_of_y(p: Any) -> Any:
    return p.d1 - (1 - p.rho) * p.A


@PAPER.states("AR1", "Simulation 1: all three populations tend to 0.", {"species that persist": "none"})
def _collapse(_: Trials) -> Finding:
    model = MODEL.scenario("sim1")
    longer = run(model, 2000)
    ts, x = np.asarray(longer.ts), np.asarray(longer.states)[:, 0]
    back = ts[(ts > 100) & (x > 0.5)]
    deepest = np.asarray(run(model, 30_000).log_states)[:, 1].min()
    return Finding(
        [survivors(model)],
        f"At t = 100 the state is {numbers(run(model, 100).final)}, which a plot cannot tell from 0. But x "
        f"is above 0.5 again at t = {number(next(iter(back.round()), None))}. The run ends on "
        f"{fate(model)}, on which ln y falls to about {deepest:.0f}.",
    )


@PAPER.states("AR2", "Theorem 2a: the origin E0 is unstable.", {"a rare prey grows away from E0": True})
def _origin(_: Trials) -> Finding:
    model = MODEL.scenario("sim1")
    starts = (1e-2, 1e-3, 1e-4)
    ends = [abundance(run(model.with_initial(x=x, y=0, z=0), 1000), "x", 1000) for x in starts]
    origin = equilibria(model)[0]
    return Finding(
        [min(ends) > max(starts)],
        f"In Simulation 1, x alone goes from {numbers(starts)} to {numbers(ends)}. E0 is {origin.kind}. "
        f"{spectrum(origin)} The paper takes (1 - rho) A - d1 to be positive, and it is "
        f"{number(-_net_death_of_y(parameters(model)))}; the growth is along the zero eigenvalue.",
    )


@PAPER.states(
    "AR3",
    "Theorem 2b and Simulation 2: E1 is stable for a1 < 2.003889362, and z peaks at 0.33 near t = 10.",
    {
        "state reached": _E1,
        "stable": True,
        "threshold of a1": Printed("2.003889362"),
        "peak of z": Printed("0.33"),
        "time of the peak": Within(8, 12),
    },
)
def _prey_alone(_: Trials) -> Finding:
    model = MODEL.scenario("sim2")
    end, path = limit(model), run(model)
    z = np.asarray(path.states)[:, 2]
    threshold = invasion_threshold(diagram(model, "a1", 1, 3), "y")
    return Finding(
        [*state_and_stability(end), threshold, z.max(), np.asarray(path.ts)[z.argmax()]],
        f"{spectrum(end)} Stability also needs d2 > rho A.",
    )


@PAPER.states(
    "AR4",
    "Simulation 3: solutions approach the stable state E2, whose y rises with A.",
    {"state reached": _E2, "stable": True, "y reached with A = 0.05": Printed("0.4414111228")},
)
def _without_top(_: Trials) -> Finding:
    end, richer = limit(MODEL.scenario("sim3")), limit(MODEL.scenario("sim3_A0.05"))
    return Finding([*state_and_stability(end), richer and richer.state[1]], spectrum(end))


@PAPER.states(
    "AR5", "Simulation 4: solutions approach the stable state E3.", {"state reached": _E3, "stable": True}
)
def _coexistence(_: Trials) -> Finding:
    end = limit(MODEL.scenario("sim4"))
    return Finding(state_and_stability(end), spectrum(end))


@PAPER.states("AR6", "Figure 5: with m = 0.53, z is gone by t = 80.", {"z at t = 80": _GONE})
def _large_refuge(_: Trials) -> Finding:
    model = MODEL.scenario("sim4_m0.53")
    return Finding([abundance(run(model), "z", 80)], f"The run ends at {fate(model)}.")


@PAPER.states(
    "AR7",
    "Coexistence is stable for m from 0 to 0.4, and z is lost above that.",
    {_STABLE_FOR.format("m"): Throughout(0, 0.4), "m at which z is lost": Printed("0.4")},
)
def _refuge(_: Trials) -> Finding:
    result = diagram(MODEL, "m", 0, 0.9)
    return Finding(
        [coexistence_range(result), invasion_threshold(result, "z")],
        f"With m = 0 the run ends on {fate(MODEL.scenario('sim4_m0'))}.",
    )


@PAPER.states(
    "AR8",
    "Coexistence is stable for theta up to 0.76. Figure 6: at 0.77 there is chaos, and z is gone by t = 200.",
    {
        _STABLE_FOR.format("theta"): Throughout(0.01, 0.76),  # from the least theta that the paper uses
        "outcome at theta = 0.77": "chaos",
        "z at t = 200": _GONE,
    },
)
def _allee_effect(_: Trials) -> Finding:
    model, result = MODEL.scenario("sim4_theta0.77"), diagram(MODEL, "theta", 0.01, 2)
    points = [f"{p.kind} at {number(p.value)}" for p in result.points if p.present == MODEL.species]
    return Finding(
        [coexistence_range(result), outcome_of(model), abundance(run(model), "z", 200)],
        f"At 0.77 the run ends at {fate(model)}. The bifurcations of E3 are: {', '.join(points)}.",
    )


@PAPER.states(
    "AR9",
    "Figure 7: with A = 0.2, x is near 0 at t = 10, y at 20 and z at 70; then x recovers.",
    {"x at t = 10": _NEAR_ZERO, "y at t = 20": _NEAR_ZERO, "z at t = 70": _NEAR_ZERO, "x at t = 100": _BACK},
)
def _much_food(_: Trials) -> Finding:
    model = MODEL.scenario("sim4_A0.2")
    path = run(model)
    return Finding(
        [abundance(path, *at) for at in (("x", 10), ("y", 20), ("z", 70), ("x", 100))],
        f"Much later the run settles on {fate(model)}.",
    )


@PAPER.states(
    "AR10", "The populations are in balance for A up to 0.1.", {_STABLE_FOR.format("A"): Throughout(0, 0.1)}
)
def _food(_: Trials) -> Finding:
    model = MODEL.with_params(A=0.1)
    outcome = attractor(model)
    return Finding(
        [coexistence_range(diagram(MODEL, "A", 0, 0.4))],
        f"We read balance as a stable equilibrium. With A = 0.1 the run ends on {fate(model)}, where x "
        f"stays between {outcome.minimum[0]:.2f} and {outcome.maximum[0]:.2f}.",
    )


@PAPER.states("AR11", "With d2 = 0.02 the system is unstable.", {"stable equilibria": 0})
def _low_mortality(_: Trials) -> Finding:
    model = MODEL.scenario("sim4_d2_0.02")
    return Finding([len(equilibria(model).stable)], f"The run ends on {fate(model)}.")


@PAPER.states(
    "AR12",
    "Coexistence is stable for d2 above 0.02, up to 0.1.",
    {_STABLE_FOR.format("d2"): Throughout(0.02, 0.1)},
)
def _mortality(_: Trials) -> Finding:
    result = diagram(MODEL, "d2", 0.01, 0.5)
    lost = invasion_threshold(result, "z")
    return Finding([coexistence_range(result)], f"Above d2 = {number(lost)}, z is lost.")


@PAPER.states(
    "AR13",
    "With rho = 0, z is lost, and with rho = 1, y. Coexistence is stable for rho from 0.1 to 0.5.",
    {
        "species that persist at rho = 0": "x, y",
        "y persists at rho = 1": False,
        _STABLE_FOR.format("rho"): Throughout(0.1, 0.5),
    },
)
def _share(_: Trials) -> Finding:
    none, whole = MODEL.scenario("sim4_rho0"), MODEL.scenario("sim4_rho1")
    left = attractor(whole)
    persists = None if left.kind == "undecided" else "y" in left.survivors
    return Finding(
        [survivors(none), persists, coexistence_range(diagram(MODEL, "rho", 0, 1))],
        f"With rho = 0 the run ends at {fate(none)}, and with rho = 1 on {fate(whole)}.",
    )


def _prey_of_e2(p: Any, sign: int) -> Any:
    """With `sign` = 1 as printed, and with -1 as the equations give it."""
    return _net_death_of_y(p) / ((1 - p.m) * (p.a1 + sign * p.d1 * p.b1 + p.b1 * (1 - p.rho) * p.A))


@PAPER.states(
    "AR14",
    "Theorem 1: formulas give E2 and E3, and E3 needs d1 < (1 - rho) A.",
    {
        "x of E2 in Simulation 3": _prey_of_e2(parameters(MODEL.scenario("sim3")), 1),
        "d1 < (1 - rho) A wherever E3 exists": ALWAYS,
    },
)
def _formulas(trials: Trials) -> Finding:
    point = equilibrium_of(MODEL.scenario("sim3"), "x", "y")
    plane, inner = trials.on("x", "y"), trials.on(*MODEL.species)
    p, (x, y, z) = inner.p, inner.state
    a, b, death = p.a1 * (1 - p.m), p.b1 * (1 - p.m), _net_death_of_y(p)
    cubic = np.isclose(x * (1 - x) * (1 + b * x), a * y * (x + p.theta), rtol=EXACT, atol=0)
    top = np.isclose(death + p.a2 * z / (1 + p.b2 * y), a * x / (1 + b * x), rtol=EXACT, atol=0)
    corrected = np.isclose(plane.state[0], _prey_of_e2(plane.p, -1), rtol=EXACT, atol=0)
    return Finding(
        [point and point.state[0], tally(death < 0)],
        f"With -d1 b1 for the printed +d1 b1, the x of E2 matched the solver in {tally(corrected)} cases. "
        "The printed cubic and z of E3 are not evaluated here. The forms that follow from the equations, "
        "with a = a1 (1 - m) and b = b1 (1 - m), are x (1 - x)(1 + b x) = a y (x + theta) and "
        f"a2 z/(1 + b2 y) = a x/(1 + b x) + (1 - rho) A - d1; they held in {tally(cubic & top)} cases.",
    )


_P2 = parameters(MODEL.scenario("sim2"))


@PAPER.states(
    "AR15",
    "E1 has the eigenvalue -(3 + theta)/(1 + theta)^2, and both E0 and E1 have -(rho A + d2).",
    {
        "eigenvalue of x at E1": -(3 + _P2.theta) / (1 + _P2.theta) ** 2,
        "eigenvalue of z at E0": -(_P2.rho * _P2.A + _P2.d2),
        "eigenvalue of z at E1": -(_P2.rho * _P2.A + _P2.d2),
    },
)
def _eigenvalues(trials: Trials) -> Finding:
    # Both Jacobians are triangular, so their diagonals tell which eigenvalue belongs to which species.
    origin, prey = (np.diag(point.jacobian) for point in equilibria(MODEL.scenario("sim2"))[:2])
    found = trials.on("x")
    p, diagonal = found.p, np.diagonal(found.jacobian, axis1=1, axis2=2)[:, ::2].T
    right = np.isclose(diagonal, [-1 / (1 + p.theta), p.rho * p.A - p.d2], rtol=EXACT, atol=0).all(axis=0)
    return Finding(
        [prey[0], origin[2], prey[2]],
        "The values are those of Simulation 2. The forms -1/(1 + theta) and rho A - d2 matched E1 in "
        f"{tally(right)} parameter sets.",
    )


@PAPER.states(
    "AR16",
    "Theorem 2c and d: the Routh-Hurwitz test decides whether E2 and E3 are stable.",
    {
        "test at E2": ALWAYS,
        "test at E3": ALWAYS,
        "test at E2, by runs": ALWAYS,
        "test at E3, by runs": ALWAYS,
    },
)
def _routh_hurwitz(trials: Trials) -> Finding:
    both = trials.on("x", "y"), trials.on(*MODEL.species)
    return Finding(
        [*(found.routh_hurwitz() for found in both), *(found.routh_hurwitz_by_runs() for found in both)],
        f"The test was applied to the exact Jacobian, and not to its printed entries. {BY_RUNS}",
    )
