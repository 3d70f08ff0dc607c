"""Divya and Kavitha (2025): a chain with a Crowley-Martin link below a Holling type III link."""

from functools import partial
from typing import Any

import numpy as np

from .._equilibria.find import equilibria
from .._permanence.permanence import permanence
from ..models import crowley_martin as MODEL
from ._facts import (
    describe,
    diagram,
    equilibrium_of,
    fate,
    imbalance,
    invasion_threshold,
    limit,
    number,
    state_and_stability,
)
from ._figures import portrait, series
from ._paper import Finding, Paper
from ._published import ALWAYS, EXACT, Printed, tally
from ._trials import SIGN_IS_NOT_TESTED, Trials, parameters, passes_routh_hurwitz

PAPER = Paper(MODEL, ("fig1", "fig3", "fig5"), tables={}, spread=10)

_STATES = {
    1: Printed("0.9212", "0.3629", "0.6837"),
    3: Printed("0.8327", "0.6967", "1.777"),
    5: Printed("0.8415", "0.676", "1.322"),
}

for _first, _state in _STATES.items():
    for _figure, _draw in ((_first, series), (_first + 1, portrait)):
        _title = f"Figure {_figure}: the stated values, from an initial state of our choice"
        PAPER.figures[_figure] = partial(_draw, _title, MODEL.scenario(f"fig{_first}"), _state)


@PAPER.states(
    "CM1",
    "Solutions stay non-negative, and B = n1 + (b1/b4) n2 + (b1 b5/(b4 b7)) n3 ends below 2/min(1, d1, d2).",
    {"runs stay finite and non-negative": ALWAYS, "B ends below the bound": ALWAYS},
)
def _boundedness(trials: Trials) -> Finding:
    runs = trials.runs
    p, (n1, n2, n3) = runs.p, runs.final
    share = (n1 + p.b1 / p.b4 * (n2 + p.b5 / p.b7 * n3)) * np.minimum(1, np.minimum(p.d1, p.d2)) / 2
    return Finding(
        [runs.stay_non_negative(), tally(share <= 1)],
        f"B came to at most {share.max():.0%} of the bound. {SIGN_IS_NOT_TESTED}",
    )


@PAPER.states(
    "CM2",
    "E0 is a saddle. E1 is stable if b4/(1 + b2) < d1, and E2 by its trace, determinant and invasion rate.",
    {"E0 is a saddle": ALWAYS, "condition for E1": ALWAYS, "condition for E2": ALWAYS},
)
def _boundary_stability(trials: Trials) -> Finding:
    rates = np.linalg.eigvals(trials.on().jacobian).real
    prey, plane = trials.on("n1"), trials.on("n1", "n2")
    p, n2, block = plane.p, plane.state[1], plane.jacobian[:, :2, :2]
    settled = (np.trace(block, axis1=1, axis2=2) < 0) & (np.linalg.det(block) > 0)
    return Finding(
        [
            tally((rates.min(axis=1) < 0) & (rates.max(axis=1) > 0)),
            prey.stable_exactly_when(prey.p.b4 / (1 + prey.p.b2) < prey.p.d1),
            plane.stable_exactly_when(settled & (p.b7 * n2**2 / (1 + p.b6 * n2**2) < p.d2)),
        ],
        "The trace and determinant were taken from the exact Jacobian.",
    )


@PAPER.states(
    "CM3",
    "The n1 of E2 solves a cubic, and E2 needs b4 > b2 d1.",
    {"n1 solves the cubic": ALWAYS, "b4 > b2 d1 wherever E2 exists": ALWAYS},
)
def _without_top(trials: Trials) -> Finding:
    found = trials.on("n1", "n2")
    p, n1 = found.p, found.state[0]
    left = (1 + p.b2 * n1) * (p.b1 * p.d1 + p.b3 * p.b4 * n1 * (1 - n1))
    met = trials.p.b4 > trials.p.b2 * trials.p.d1
    exists = np.isin(np.flatnonzero(met), found.row)
    return Finding(
        [tally(np.isclose(left, p.b1 * p.b4 * n1, rtol=EXACT, atol=0)), tally(met[found.row])],
        "We read b2 n1 d1 in the cubic's linear coefficient as b1 b2 d1. "
        f"Where the condition held, E2 existed in {tally(exists)} parameter sets.",
    )


def _interior(p: Any, sign: int = 1) -> tuple[Any, Any, Any]:
    """E3 by the paper's formula, which takes the + root."""
    n2, middle = np.sqrt(p.d2 / (p.b7 - p.b6 * p.d2)), (p.b2 - 1) / (2 * p.b2)
    n1 = middle + sign * np.sqrt(middle**2 + (1 - p.b1 * n2 / (1 + p.b3 * n2)) / p.b2)
    gain = p.b4 * n1 / ((1 + p.b2 * n1) * (1 + p.b3 * n2)) - p.d1
    return n1, n2, (1 + p.b6 * n2**2) / (p.b5 * n2) * gain


@PAPER.states(
    "CM4",
    "The larger root of a quadratic gives E3, which exists only if b3 > b1.",
    {
        "E3 exists in Figure 3, where b3 < b1": False,
        "b3 > b1 wherever E3 exists": ALWAYS,
        "E3 is the larger root": ALWAYS,
    },
)
def _interior_formula(trials: Trials) -> Finding:
    found = trials.on(*MODEL.species)
    p = found.p
    larger, smaller = (np.isclose(found.state[0], _interior(p, s)[0], rtol=EXACT, atol=0) for s in (1, -1))
    both = [describe(e) for e in equilibria(MODEL.scenario("two_interior")) if e.present == MODEL.species]
    return Finding(
        [
            equilibrium_of(MODEL.scenario("fig3"), *MODEL.species) is not None,
            tally(p.b3 > p.b1),
            tally(larger),
        ],
        f"One root or the other gave {tally(larger | smaller)} of them, with the formula's inner b4 read as "
        f"1 - b1 n2/(1 + b3 n2). Our scenario two_interior has {' and '.join(both)}.",
    )


def _printed_coefficients(p: Any, state: Any) -> tuple[Any, Any, Any]:
    n1, n2, n3 = state
    P = p.b1 * n2 / ((1 + p.b2 * n1) ** 2 * (1 + p.b3 * n2)) + 2 * n1 - 1
    Q = p.b4 * n1 / ((1 + p.b2 * n1) * (1 + p.b3 * n2) ** 2)
    R, G = 2 * p.b5 * n2 * n3 / (1 + p.b6 * n2**2) ** 2, p.b7 * n2**2 / (1 + p.b6 * n2**2)
    d1, d2 = p.d1, p.d2
    return (
        d1 + d2 + P - Q + R - G,
        Q * G - d1 * d2 + R * d2 - Q * d2 - G * d1 + P * (d1 + d2 + R - G) + Q - 2 * n1 * Q,
        P * (R * d2 - G * d1 - d1 * d2) + Q * G + Q * d2 - 2 * n1 * Q * d2,
    )


_FIGURE_3 = parameters(MODEL.scenario("fig3"))
_, _L2, _L3 = map(float, _printed_coefficients(_FIGURE_3, _interior(_FIGURE_3)))


@PAPER.states(
    "CM5",
    "The Routh-Hurwitz test, with the expanded coefficients L1, L2 and L3, decides whether E3 is stable.",
    {
        "L2 in Figure 3": _L2,
        "L3 in Figure 3": _L3,
        "test with the exact coefficients": ALWAYS,
        **{f"formula of L{n}": ALWAYS for n in (1, 2, 3)},
        "test with the printed coefficients": ALWAYS,
    },
)
def _interior_stability(trials: Trials) -> Finding:
    point, found = equilibrium_of(MODEL.scenario("fig3"), *MODEL.species), trials.on(*MODEL.species)
    printed = _printed_coefficients(found.p, found.state)
    return Finding(
        [
            point and point.polynomial[2],
            point and point.polynomial[3],
            found.routh_hurwitz(),
            *(
                tally(np.isclose(*pair, rtol=EXACT, atol=0))
                for pair in zip(printed, found.coefficients, strict=True)
            ),
            found.stable_exactly_when(passes_routh_hurwitz(*printed)),
        ],
        "The paper prints no value here: the published L2 and L3 are its expansions, evaluated at the E3 of "
        "Figure 3. The computed ones come from the Jacobian.",
    )


@PAPER.states(
    "CM6",
    "E3 is globally stable, with no further condition.",
    {"E3 is the only stable equilibrium": ALWAYS, "runs of two_interior end at E3": ALWAYS},
)
def _global_stability(trials: Trials) -> Finding:
    inner = trials.on(*MODEL.species)
    rivals = [found.row[found.stable] for found in (trials.on("n1"), trials.on("n1", "n2"))]
    sets = np.unique(inner.row)
    alone = np.isin(sets, inner.row[inner.stable]) & ~np.isin(sets, np.concatenate(rivals))
    model = MODEL.scenario("two_interior")
    stable = equilibria(model).stable
    states = np.array([point.state for point in stable])
    nearest = np.linalg.norm(trials.ends(model, 3000)[:, None] - states, axis=2).argmin(axis=1)
    return Finding(
        [tally(alone), tally((states[nearest] > 0).all(axis=1))],
        "The first count is over random parameter sets that have an E3, and the second over random initial "
        f"states. Our scenario two_interior has {' and '.join(map(describe, stable))}.",
    )


@PAPER.states(
    "CM7",
    "All three species persist for good if b4/(1 + b2) > d1 and n3 can invade E2.",
    {"permanent, in a case that meets both": True},
)
def _permanence(_: Trials) -> Finding:
    model = MODEL.scenario("not_permanent")
    p, result = parameters(model), permanence(model)
    gain = p.b4 / (1 + p.b2)
    rates = [point.invasion_rates["n3"] for point in equilibria(model) if point.present == ("n1", "n2")]
    applies = gain > p.d1 and min(rates, default=0) > 0
    return Finding(
        [result.permanent if applies else None],
        f"In our scenario not_permanent, b4/(1 + b2) = {gain:.3g} against d1 = {p.d1:g}, and n3 grows at "
        f"{min(rates, default=np.nan):.3g} at E2. The run ends on {fate(model)}. {result.reason}",
    )


def _stable_state(first: int) -> Finding:
    model = MODEL.scenario(f"fig{first}")
    end = limit(model)
    return Finding(
        state_and_stability(end),
        f"At the published state the per-capita rates are {imbalance(model, _STATES[first].plain())}; "
        f"at an equilibrium all are 0. The run ends at {describe(end)}.",
    )


@PAPER.states(
    "CM8",
    "Figures 1 and 2: solutions approach a stable state with all three species.",
    {"state reached": _STATES[1], "stable": True},
)
def _first_run(_: Trials) -> Finding:
    p, finding = parameters(MODEL.scenario("fig1")), _stable_state(1)
    more = f"E3 needs b7 > b6 d2, and these are {p.b7:g} and {p.b6 * p.d2:g}."
    return Finding(finding.values, f"{finding.evidence} {more}")


@PAPER.states(
    "CM9",
    "Figures 3 and 4: solutions approach a stable state with all three species.",
    {"state reached": _STATES[3], "stable": True},
)
def _second_run(_: Trials) -> Finding:
    return _stable_state(3)


@PAPER.states(
    "CM10",
    "Figures 5 and 6: solutions oscillate, and approach a stable state with all three species.",
    {"state reached": _STATES[5], "stable": True},
)
def _third_run(_: Trials) -> Finding:
    finding = _stable_state(5)
    gain = invasion_threshold(diagram(MODEL, "b4", 0.1, 2), "n3")
    death = invasion_threshold(diagram(MODEL, "d2", 0.01, 1), "n3")
    more = f"n3 can invade for b4 above {number(gain)}, or for d2 below {number(death)}."
    return Finding(finding.values, f"{finding.evidence} {more}")
