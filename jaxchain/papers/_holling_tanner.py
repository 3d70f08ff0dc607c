"""Salsabila and Savitri (2024): zooplankton, anchovy and skipjack tuna, with additional food.

The paper's table of parameter values was not available, so every number rests on recovered values.
"""

from functools import partial
from typing import Any

import numpy as np

from .._continuation.diagram import bifurcations
from .._equilibria.find import equilibria
from ..models import holling_tanner as MODEL
from ..plot._bifurcations import stacked_diagram
from ._facts import diagram, equilibrium_of, invasion_threshold, kind_of, number, run, spectrum
from ._figures import canvas, portrait, series, series_and_long_run
from ._paper import Finding, Paper
from ._published import ALWAYS, EXACT, Printed, tally
from ._trials import BY_RUNS, Trials, parameters

PAPER = Paper(MODEL, ("fig1", "fig3", "fig5"), tables={1: None, 2: "fig1"}, recovered=True)

_SPIRAL = Printed("1.52433", "0.20589", "1.23328")
_NODE = Printed("9.998797031", "0.0001515567043", "0.7971213002")
_NO_ANCHOVY = Printed("10", "0", "0.7968")
_BETAS = (0.05, 6.0)
_LONG = 80_000


def _bifurcation_diagram() -> Any:
    result = bifurcations(MODEL, "beta", _BETAS, cycles=False, faces=["x+z", "x+y+z"])
    figure = canvas("Figure 7: the branches E5 and E6 (recovered values)", 8.4, 8)
    stacked_diagram(result, MODEL.species, figure)[0].set_xscale("linear")
    return figure


def _title(figure: int, scenario: str) -> str:
    return f"Figure {figure}: beta = {MODEL.scenario(scenario).params['beta']:.8g} (recovered values)"


PAPER.figures = {
    1: partial(portrait, _title(1, "fig1"), MODEL.scenario("fig1"), _SPIRAL),
    2: partial(series, _title(2, "fig1"), MODEL.scenario("fig1"), _SPIRAL),
    3: partial(portrait, _title(3, "fig3"), MODEL.scenario("fig3"), _NODE),
    4: partial(series_and_long_run, _title(4, "fig3"), MODEL.scenario("fig3"), _LONG, _NODE),
    5: partial(portrait, _title(5, "fig5"), MODEL.scenario("fig5"), _NO_ANCHOVY),
    6: partial(series, _title(6, "fig5"), MODEL.scenario("fig5"), _NO_ANCHOVY),
    7: _bifurcation_diagram,
}


@PAPER.states(
    "HT1",
    "Theorems 1 to 3: the states with no species (E1), with z alone (E2) and with x alone (E3) are unstable.",
    {f"E{n} is unstable": ALWAYS for n in (1, 2, 3)},
)
def _saddles(trials: Trials) -> Finding:
    return Finding([tally(~trials.on(*present).stable) for present in ((), ("z",), ("x",))])


@PAPER.states(
    "HT2",
    "Theorem 4: E4, the state without z, is stable under three conditions; one is that z cannot invade.",
    {"the conditions can be met": True},
)
def _without_tuna(trials: Trials) -> Finding:
    found, point = trials.on("x", "y"), equilibrium_of(MODEL, "x", "y")
    rate = None if point is None else point.invasion_rates["z"]
    invaded = found.jacobian[:, 2, 2] > 0
    return Finding(
        [bool(found.stable.any())],
        f"z invaded E4 in {tally(invaded)} parameter sets. Its rate is beta1 (rho + A/(n A + y)), a sum of "
        f"positive terms, and is {number(rate)} with the recovered values.",
    )


@PAPER.states("HT3", "E5 = (K, 0, A (1 - rho n)).", {"formula of E5": ALWAYS})
def _without_anchovy(trials: Trials) -> Finding:
    p = trials.p
    corrected = trials.closed_form(x=p.K, z=p.A * (1 + p.rho * p.n))
    return Finding(
        [trials.closed_form(x=p.K, z=p.A * (1 - p.rho * p.n))],
        f"With A (1 + rho n), as the paper has it for E2, the formula held in {corrected} cases.",
    )


def _threshold(p: Any) -> Any:
    return (p.alpha1 * p.K / (p.m + p.K) - p.mu) * (p.n * p.A + p.m) / (p.A * (1 + p.rho * p.n))


@PAPER.states(
    "HT4",
    "Theorem 5: E5 is stable if beta is above a threshold and the eigenvalue of z is negative.",
    {"condition agrees with the eigenvalues": ALWAYS},
)
def _threshold_theorem(trials: Trials) -> Finding:
    found = trials.on("x", "z")
    p, own = found.p, found.jacobian[:, 2, 2]
    formula = np.isclose(own, -p.beta1 * (1 + p.rho * p.n) / p.n, rtol=EXACT, atol=0)
    return Finding(
        [found.stable_exactly_when((p.beta > _threshold(p)) & (own < 0))],
        "The threshold is (alpha1 K/(m + K) - mu)(n A + m)/(A (1 + rho n)). The eigenvalue of z was "
        f"-beta1 (1 + rho n)/n, which is negative, in {tally(formula)} cases.",
    )


@PAPER.states(
    "HT5",
    "Theorem 6: the Routh-Hurwitz test decides whether E6 is stable.",
    {"test agrees with the eigenvalues": ALWAYS, "test agrees with runs from beside E6": ALWAYS},
)
def _interior_stability(trials: Trials) -> Finding:
    found = trials.on(*MODEL.species)
    return Finding([found.routh_hurwitz(), found.routh_hurwitz_by_runs()], BY_RUNS)


@PAPER.states(
    "HT6",
    "Figures 1 and 2: with beta = 2.1014232 there are six equilibria, and E6 is a stable spiral.",
    {"equilibria": 6, "E6": _SPIRAL, "its kind": "stable focus"},
)
def _spiral(_: Trials) -> Finding:
    model = MODEL.scenario("fig1")
    point, path = equilibrium_of(model, *MODEL.species), run(model, 1000)
    late = np.asarray(path.states)[np.asarray(path.ts) > 950, 0]
    return Finding(
        None,
        f"{spectrum(point)} So near the Hopf point a run looks periodic: x still swings from "
        f"{late.min():.2f} to {late.max():.2f} at t = 1000.",
        recovered=[len(equilibria(model)), point and point.state, kind_of(point)],
    )


@PAPER.states(
    "HT7",
    "Figures 3 and 4: with beta = 3.197, E6 is a stable node.",
    {"E6": _NODE, "its kind": "stable node"},
)
def _node(_: Trials) -> Finding:
    model = MODEL.scenario("fig3")
    point, path = equilibrium_of(model, *MODEL.species), run(model, _LONG)
    evidence = (
        f"The run first drops to y = {np.asarray(run(model).states)[:, 1].min():.2g}, and looks like E5."
    )
    if point is not None:
        away = ~np.isclose(np.asarray(path.states), point.state, rtol=0.01, atol=0).all(axis=1)
        evidence += (
            f" It is more than 1% from E6 until about t = {np.asarray(path.ts)[away].max().round(-2):,.0f}."
        )
    return Finding(None, evidence, recovered=[point and point.state, kind_of(point)])


@PAPER.states(
    "HT8",
    "Figures 5 and 6: with beta = 5 there are five equilibria, and E5 is a stable node.",
    {"equilibria": 5, "E5": _NO_ANCHOVY, "its kind": "stable node"},
)
def _anchovy_lost(_: Trials) -> Finding:
    model = MODEL.scenario("fig5")
    point = equilibrium_of(model, "x", "z")
    return Finding(
        None, spectrum(point), recovered=[len(equilibria(model)), point and point.state, kind_of(point)]
    )


@PAPER.states(
    "HT9",
    "Figure 7: there is a Hopf point at beta = 2.1014232, and no stable equilibrium below it.",
    {"beta at the Hopf point": Printed("2.1014232"), "a stable equilibrium below it": False},
)
def _hopf(_: Trials) -> Finding:
    result = diagram(MODEL, "beta", *_BETAS)
    hopf = next((point for point in result.points if point.kind == "hopf"), None)
    if hopf is None:
        return Finding(None, "No Hopf point was found.")
    below = any(branch.stable[branch.values < hopf.value].any() for branch in result.branches)
    return Finding(
        None,
        f"The frequency there is {number(hopf.omega)}. The values were recovered to fit this point, so it "
        "is no independent test, and the frequency and the criticality are not the authors'.",
        recovered=[hopf.value, below],
    )


@PAPER.states(
    "HT10",
    "Figure 7: E5 and E6 exchange stability at beta = 3.197.",
    {"beta at the exchange": Printed("3.197")},
)
def _exchange(_: Trials) -> Finding:
    return Finding(
        None,
        f"The threshold of Theorem 5 is {_threshold(parameters(MODEL)):.7g}.",
        recovered=[invasion_threshold(diagram(MODEL, "beta", *_BETAS), "y")],
    )
