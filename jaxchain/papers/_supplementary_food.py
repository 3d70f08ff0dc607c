"""Resmawan, Handayani, Rosydah and Qur'ani (2025): a chain whose apex predator is given extra food."""

import functools
from typing import Any

import numpy as np

from ..models import supplementary_food as MODEL
from ._facts import (
    describe,
    diagram,
    equilibrium_of,
    invasion_threshold,
    limit,
    number,
    spectrum,
    state_and_stability,
)
from ._figures import portraits_and_series
from ._paper import Finding, Paper
from ._published import ALWAYS, EXACT, Printed, Within, tally
from ._trials import BY_RUNS, SIGN_IS_NOT_TESTED, Trials, parameters

_STATES = {
    1: Printed("0", "0", "0"),
    2: Printed("0.60", "0", "0"),
    3: Printed("0", "0", "2.50"),
    4: Printed("0.18", "0", "0.69"),
    5: Printed("0.57", "0.03", "0"),
    6: Printed("0.32", "0.06", "0.32"),
}
_KAPPAS = "kappa1 = kappa2 = 0.2"
_RECOVERED = {4: _KAPPAS, 5: _KAPPAS, 6: f"{_KAPPAS} and A = 0.3"}
_MORE_STARTS = ({"x": 0.9, "y1": 0.1, "y2": 0.6}, {"x": 0.2, "y1": 0.6, "y2": 0.9})

PAPER = Paper(
    MODEL,
    scenarios=(*(f"fig{n}" for n in _STATES), *(f"fig{n}_recovered" for n in _RECOVERED)),
    tables={1: "fig1"},
)


def _shorthand(p: Any) -> tuple[Any, Any, Any]:
    """The net growth of the prey and of the apex predator when alone and rare, and the share of hunting."""
    return 1 - p.delta1, p.sigma * p.A - p.delta3, 1 - p.A


def _approach(figure: int, _: Trials) -> Finding:
    stated = limit(MODEL.scenario(f"fig{figure}"))
    if figure not in _RECOVERED:
        return Finding(state_and_stability(stated), spectrum(stated))
    model = MODEL.scenario(f"fig{figure}_recovered")
    recovered = limit(model)
    evidence = (
        f"The stated values lead to {describe(stated)}. "
        f"With {_RECOVERED[figure]}, inferred from the printed state, the run ends at {describe(recovered)}."
    )
    if figure > 4:
        evidence = f"The paper does not restate A, so we take that of Figure 4. {evidence}"
    if recovered is not None and recovered.present == MODEL.species:
        lost = invasion_threshold(diagram(model, "A", model.params["A"], 0.99), "y1")
        evidence += f" With those kappas, y1 is lost as A passes {number(lost)}."
    return Finding(state_and_stability(stated), evidence, state_and_stability(recovered))


def _draw(figure: int) -> Any:
    models = {"Stated values": MODEL.scenario(f"fig{figure}")}
    if figure in _RECOVERED:
        models[f"Recovered values: {_RECOVERED[figure]}"] = MODEL.scenario(f"fig{figure}_recovered")
    title = f"Figure {figure}: the approach to E{figure}, from initial states of our choice"
    return portraits_and_series(title, models, _MORE_STARTS, _STATES[figure])


for _figure, _state in _STATES.items():
    PAPER.figures[_figure] = functools.partial(_draw, _figure)
    PAPER.states(
        f"SF{_figure}",
        f"Figure {_figure}: solutions approach the stable state E{_figure} = ({', '.join(_state.numbers)}).",
        {"state reached": _state, "stable": True},
    )(functools.partial(_approach, _figure))


@PAPER.states(
    "SF7",
    "Theorems 1 and 2: a solution exists, is unique and never turns negative.",
    {"runs stay finite and non-negative": ALWAYS},
)
def _existence(trials: Trials) -> Finding:
    return Finding(
        [trials.runs.stay_non_negative()],
        f"{SIGN_IS_NOT_TESTED} So does uniqueness, since the rates are polynomials.",
    )


def _weighted_sum(p: Any, state: Any) -> Any:
    x, y1, y2 = state
    return x + y1 / p.alpha + (1 - p.A) * y2 / p.beta


def _printed_bound(p: Any) -> Any:
    return (1 + p.sigma - p.delta1) ** 2 / (4 * p.sigma)


@PAPER.states(
    "SF8",
    "Theorem 3: B = x + y1/alpha + (1 - A) y2/beta ends below (1 + sigma - delta1)^2/(4 sigma).",
    {
        "B at the end of Figure 3": Within(hi=_printed_bound(parameters(MODEL.scenario("fig3")))),
        "B ends below the bound": ALWAYS,
    },
)
def _boundedness(trials: Trials) -> Finding:
    model, runs = MODEL.scenario("fig3"), trials.runs
    end, p, (x, y1, y2) = limit(model), runs.p, runs.start
    below = _weighted_sum(p, runs.final) <= _printed_bound(p)
    u, s, _ = _shorthand(p)
    most_x = np.maximum(x, u)
    most_y1 = np.maximum(y1, (p.alpha * most_x - p.delta2) / p.kappa1)
    most_y2 = np.maximum(y2, (p.beta * most_x + p.theta * most_y1 + s) / p.kappa2)
    return Finding(
        [end and _weighted_sum(parameters(model), end.state), tally(below)],
        "The proof assumes eta beta > alpha theta and a particular sigma. With the first alone, the bound "
        f"held in {tally(below[p.eta * p.beta > p.alpha * p.theta])} runs. Solutions are bounded all the "
        f"same: {runs.stay_below(most_x, most_y1, most_y2)} runs kept below X = max(x(0), 1 - delta1), "
        "Y = max(y1(0), (alpha X - delta2)/kappa1) and "
        "max(y2(0), (beta X + theta Y + sigma A - delta3)/kappa2).",
    )


@PAPER.states(
    "SF9",
    "Closed forms give the equilibria E1 to E5.",
    {f"formula of E{n}": ALWAYS for n in range(1, 6)},
)
def _boundary_formulas(trials: Trials) -> Finding:
    p = trials.p
    u, s, c = _shorthand(p)
    below4, below5 = p.kappa2 + p.beta * c, p.alpha + p.kappa1
    formulas: list[dict[str, Any]] = [
        {},
        {"x": u},
        {"y2": s / p.kappa2},
        {"x": (p.kappa2 * u - c * s) / below4, "y2": (p.beta * u + s) / below4},
        {"x": (p.kappa1 * u + p.delta2) / below5, "y1": (p.alpha * u - p.delta2) / below5},
    ]
    return Finding(
        [trials.closed_form(**formula) for formula in formulas],
        "The paper also asks sigma A > delta3 for E4. That held for only "
        f"{tally(s[trials.on('x', 'y2').row] > 0)} parameter sets that have an E4.",
    )


def _interior(p: Any) -> dict[str, Any]:
    u, s, c = _shorthand(p)
    both, gain = p.alpha + p.kappa1, p.delta2 + p.kappa1 * u
    y2 = (both * s + p.beta * gain + p.theta * (p.alpha * u - p.delta2)) / (
        p.kappa2 * both + c * (p.theta * (p.alpha + p.eta) + p.beta * (p.kappa1 - p.eta))
    )
    x = (gain + (p.eta - p.kappa1) * c * y2) / both
    return {"x": x, "y1": u - x - c * y2, "y2": y2}


def _printed_y2(p: Any) -> Any:
    u, s, c = _shorthand(p)
    both, w = p.alpha + p.kappa1, p.kappa1 * p.beta + p.theta * p.alpha
    return (p.kappa1 * u * w - p.delta2 * w + both * (p.kappa1 * s - p.theta * p.delta2)) / (
        both * (p.theta * c * p.eta + p.kappa1 * p.kappa2) + (p.kappa1 - p.eta) * c * w
    )


def _printed_conditions(p: Any) -> Any:
    u, s, c = _shorthand(p)
    both, v = p.alpha + p.kappa1, p.alpha * p.kappa2 - p.eta * c * p.beta
    conditions = [
        *(u > 0, p.kappa1 < p.eta, v > 0, s < 0),
        p.delta2 * p.kappa2 < v * _interior(p)["x"] - p.eta * c * s,
        s * both < p.beta * (p.delta2 + p.kappa1 * u),
        p.kappa2 * both > p.beta * (p.eta - p.kappa1) * c,
    ]
    return np.all(conditions, axis=0)


_FIGURE_6 = MODEL.scenario("fig6_recovered")
_LESS_FOOD = _FIGURE_6.with_params(sigma=0.3)


@PAPER.states(
    "SF10",
    "A closed form gives E6, which exists under the printed conditions.",
    {
        "y2 of E6 in Figure 6": float(_printed_y2(parameters(_FIGURE_6))),
        "E6 exists there with sigma = 0.3": bool(_printed_conditions(parameters(_LESS_FOOD))),
        "formula of y2": ALWAYS,
        "E6 exists under the conditions": ALWAYS,
    },
)
def _interior_formula(trials: Trials) -> Finding:
    point, found = equilibrium_of(_FIGURE_6, *MODEL.species), trials.on(*MODEL.species)
    return Finding(
        None,
        "The paper prints no value here: the published ones are its formula and conditions, evaluated at the "
        "recovered values of Figure 6. One sign in the numerator of y2 appears to be reversed. "
        f"The corrected form matched the solver in {trials.closed_form(**_interior(trials.p))} parameter "
        f"sets, and gives y2 = {number(_interior(parameters(_LESS_FOOD))['y2'])} at sigma = 0.3.",
        recovered=[
            point and point.state[2],
            equilibrium_of(_LESS_FOOD, *MODEL.species) is not None,
            tally(np.isclose(_printed_y2(found.p), found.state[2], rtol=EXACT, atol=0)),
            tally(np.isin(np.flatnonzero(_printed_conditions(trials.p)), found.row)),
        ],
    )


@PAPER.states(
    "SF11",
    "Theorems 4, 5, 7 and 8: E1, E2, E4 and E5 are stable when no absent species can invade.",
    {f"condition for E{n}": ALWAYS for n in (1, 2, 4, 5)},
)
def _boundary_stability(trials: Trials) -> Finding:
    tallies = []
    for present in ((), ("x",), ("x", "y2"), ("x", "y1")):
        found = trials.on(*present)
        p, (x, y1, y2) = found.p, found.state
        u, s, c = _shorthand(p)
        repelled = {
            "x": u < 0,
            "y1": p.alpha * x < c * p.eta * y2 + p.delta2,
            "y2": p.beta * x + p.theta * y1 + s < 0,
        }
        absent = [condition for name, condition in repelled.items() if name not in present]
        tallies.append(found.stable_exactly_when(np.all(absent, axis=0)))
    return Finding(tallies)


@PAPER.states(
    "SF12",
    "Theorem 6: with s = sigma A - delta3, E3 is stable if kappa2 is below both (1 - A) s/(1 - delta1) and "
    "eta (1 - A) s/delta2.",
    {"stable under the condition": ALWAYS},
)
def _apex_alone(trials: Trials) -> Finding:
    found = trials.on("y2")
    p = found.p
    u, s, c = _shorthand(p)
    first, second = p.kappa2 < c * s / u, p.kappa2 < p.eta * c * s / p.delta2
    return Finding(
        [tally(found.stable[first & second])],
        f"Where only the first bound held, E3 was stable in {tally(found.stable[first & ~second])} cases.",
    )


@PAPER.states(
    "SF13",
    "Theorem 9: the Routh-Hurwitz test decides whether E6 is stable.",
    {"test agrees with the eigenvalues": ALWAYS, "test agrees with runs from beside E6": ALWAYS},
)
def _interior_stability(trials: Trials) -> Finding:
    found = trials.on(*MODEL.species)
    return Finding([found.routh_hurwitz(), found.routh_hurwitz_by_runs()], BY_RUNS)
