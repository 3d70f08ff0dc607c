"""Bashir, Ayadi and Sulayman (2026): hares, leopards and lions, each with logistic growth."""

from typing import Any

import numpy as np

from .._equilibria.find import equilibria
from .._simulation.sweep import sweep
from ..models import lion_leopard_hare as MODEL
from ..plot._style import side_legend, species_colour
from ._facts import (
    describe,
    diagram,
    equilibrium_of,
    fate,
    invasion_threshold,
    limit,
    number,
    numbers,
    outcome_of,
    spectrum,
    survivors,
)
from ._figures import canvas, draw_portrait, draw_series
from ._paper import Finding, Paper
from ._published import ALWAYS, Within, tally
from ._trials import SIGN_IS_NOT_TESTED, Trials, parameters

# The wide spread lets death outweigh growth often enough to try E0.
PAPER = Paper(MODEL, ("baseline", "a1_0.04", "e1_0.3"), tables={1: "baseline"}, spread=8)

_END = 400.0
_RANGES = {"a1": (0.005, 0.04), "e1": (0.05, 0.30)}
_ANIMALS = {"x": "hares", "y": "leopards", "z": "lions"}
# A change below this share of the largest population does not show in a figure.
_VISIBLE = 1e-3


def _final_populations(name: str) -> tuple[np.ndarray, np.ndarray]:
    values = np.linspace(*_RANGES[name], 101)
    return values, sweep(MODEL, {name: values}, _END, progress=False)["final"].values


def _trends(name: str) -> list[str]:
    _, finals = _final_populations(name)
    visible = np.ptp(finals, axis=0) > _VISIBLE * finals.max()
    return np.where(visible, np.where(finals[-1] > finals[0], "rise", "fall"), "no change").tolist()


def _projections() -> Any:
    figure = canvas("Figure 1: phase planes with the values of Table 1, from a start of our choice", 13, 4.2)
    panels = figure.subplots(1, 3)
    for ax, pair in zip(panels, (("x", "y"), ("y", "z"), ("x", "z")), strict=True):
        draw_portrait(ax, [MODEL], _END, species=pair)
        ax.set(xlabel=f"{_ANIMALS[pair[0]]}, {pair[0]}", ylabel=f"{_ANIMALS[pair[1]]}, {pair[1]}")
    for ax in panels[:-1]:
        ax.get_legend().remove()
    return figure


def _name_the_animals(ax: Any) -> None:
    for line, (species, animals) in zip(ax.lines, _ANIMALS.items(), strict=True):
        line.set_label(f"{animals}, {species}")
    side_legend(ax)


def _time_series() -> Any:
    figure = canvas("Figure 2: populations with the values of Table 1")
    ax = figure.add_subplot()
    draw_series(ax, MODEL, _END)
    ax.set(xlabel="time (years)", ylabel="individuals")
    _name_the_animals(ax)
    return figure


def _sensitivity() -> Any:
    figure = canvas(f"Figure 3: populations after {_END:g} years, against a1 and e1", 11)
    panels = figure.subplots(1, 2, sharey=True)
    for ax, name in zip(panels, _RANGES, strict=True):
        values, finals = _final_populations(name)
        # Hares and lions end almost level, so dashes keep both in sight.
        for index, dashes in enumerate(("-", "-", "--")):
            ax.plot(values, finals[:, index], dashes, color=species_colour(index))
        ax.set(xlabel=f"{name}: {MODEL.param_info[name].doc}", xmargin=0)
    panels[0].set_ylabel("individuals")
    _name_the_animals(panels[-1])
    return figure


PAPER.figures = {1: _projections, 2: _time_series, 3: _sensitivity}


def _bounds(p: Any, start: Any) -> list[Any]:
    x = np.maximum(start[0], p.K1)
    y = np.maximum(start[1], p.K2 * (p.r2 + p.e1 * p.a1 * x) / p.r2)
    return [x, y, np.maximum(start[2], p.K3 * (p.r3 + p.e2 * p.a2 * x + p.e3 * p.a3 * y) / p.r3)]


@PAPER.states(
    "LL1",
    "Solutions never turn negative, and stay below bounds that follow from the carrying capacities.",
    {"runs stay finite and non-negative": ALWAYS, "runs stay below the bounds": ALWAYS},
)
def _boundedness(trials: Trials) -> Finding:
    runs = trials.runs
    return Finding(
        [runs.stay_non_negative(), runs.stay_below(*_bounds(runs.p, runs.start))],
        "The bounds are X = max(x(0), K1), Y = max(y(0), K2 (r2 + e1 a1 X)/r2) and "
        "max(z(0), K3 (r3 + e2 a2 X + e3 a3 Y)/r3). With Table 1 they are "
        f"{numbers(_bounds(parameters(MODEL), list(MODEL.initial.values())))}. {SIGN_IS_NOT_TESTED}",
    )


@PAPER.states(
    "LL2",
    "A species alone rests at K (1 - d/r). That state, or the empty one, is stable if no other can invade.",
    {"formulas of E0, Ex, Ey, Ez": ALWAYS, "conditions for stability": ALWAYS},
)
def _single_species(trials: Trials) -> Finding:
    p = trials.p
    alone = {"x": p.K1 * (1 - p.d1 / p.r1), "y": p.K2 * (1 - p.d2 / p.r2), "z": p.K3 * (1 - p.d3 / p.r3)}
    formulas = sum((trials.closed_form(**{name: alone[name]}) for name in alone), trials.closed_form())
    right = []
    for present in ((), ("x",), ("y",), ("z",)):
        found = trials.on(*present)
        p, (x, y, z) = found.p, found.state
        invasion = {
            "x": p.r1 - p.d1 - p.a1 * y - p.a2 * z,
            "y": p.r2 - p.d2 + p.e1 * p.a1 * x - p.a3 * z,
            "z": p.r3 - p.d3 + p.e2 * p.a2 * x + p.e3 * p.a3 * y,
        }
        repelled = np.all([rate < 0 for name, rate in invasion.items() if name not in present], axis=0)
        right.append(repelled == found.stable)
    return Finding([formulas, tally(*right)])


def _printed_test(c1: Any, c2: Any, c3: Any) -> Any:
    return (c1 > 0) & (c2 > 0) & (c1 * c2 > c3)


@PAPER.states(
    "LL3",
    "E* is stable exactly when its characteristic polynomial has c1 > 0, c2 > 0 and c1 c2 > c3.",
    {"test is right with e2 = 0.2, d3 = 0.3": True, "test agrees with the eigenvalues": ALWAYS},
)
def _interior_stability(trials: Trials) -> Finding:
    found = trials.on(*MODEL.species)
    point = equilibrium_of(MODEL.with_params(e2=0.2, d3=0.3), *MODEL.species)
    right, example = None, ""
    if point is not None:
        right = _printed_test(*point.polynomial[1:]) == point.stable
        example = (
            f"In the example E* is {describe(point)}, with (c1, c2, c3) = {numbers(point.polynomial[1:])} "
            f"and the leading eigenvalue {number(point.eigenvalues[0].real)}. "
        )
    return Finding(
        [right, found.stable_exactly_when(_printed_test(*found.coefficients))],
        f"{example}With c3 > 0 added, the test was right in {found.routh_hurwitz()} cases.",
    )


@PAPER.states(
    "LL4",
    "Figures 1 and 2: with Table 1, all three species coexist after oscillations that die down.",
    {"species that persist": "x, y, z", "E* exists": True},
)
def _coexistence(trials: Trials) -> Finding:
    end = limit(MODEL)
    evidence = f"The run ends at {fate(MODEL)}. Stable equilibria in all: {len(equilibria(MODEL).stable)}."
    if end is not None:
        same = np.linalg.norm(trials.ends(MODEL, _END) - end.state, axis=1) < _VISIBLE * end.state.max()
        rates = (f"{_ANIMALS[name]} grow at {rate:.4g} a year" for name, rate in end.invasion_rates.items())
        evidence += f" From random starts, {tally(same)} runs ended there, where {' and '.join(rates)}."
    return Finding([survivors(MODEL), equilibrium_of(MODEL, *MODEL.species) is not None], evidence)


@PAPER.states(
    "LL5",
    "Figure 3: as a1 passes a threshold below 0.04, hares fall sharply, leopards rise and lions fall.",
    {"hares": "fall", "leopards": "rise", "lions": "fall"},
)
def _attack(_: Trials) -> Finding:
    threshold = invasion_threshold(diagram(MODEL, "a1", 0.005, 0.2), "y")
    return Finding(
        _trends("a1"),
        f"With a1 = 0.04 the run ends at {fate(MODEL.scenario('a1_0.04'))}. "
        f"Leopards can invade for a1 above {number(threshold)}.",
    )


@PAPER.states(
    "LL6",
    "Figure 3: as e1 rises to 0.3, hares fall, and both leopards and lions rise.",
    {"hares": "fall", "leopards": "rise", "lions": "rise"},
)
def _efficiency(_: Trials) -> Finding:
    threshold = invasion_threshold(diagram(MODEL, "e1", 0.01, 1), "y")
    return Finding(
        _trends("e1"),
        f"With e1 = 0.3 the run ends at {fate(MODEL.scenario('e1_0.3'))}. Leopards can invade for e1 above "
        f"{number(threshold)}; with 0.6 the run ends at {fate(MODEL.scenario('coexistence'))}.",
    )


@PAPER.states(
    "LL7",
    "Oscillations grow for e1 above 0.25, perhaps through a Hopf bifurcation.",
    {"Hopf points for e1 from 0.01 to 1": Within(lo=1), "outcome at e1 = 0.3": "cycle"},
)
def _oscillations(_: Trials) -> Finding:
    model, points = MODEL.scenario("e1_0.3"), diagram(MODEL, "e1", 0.01, 1).points
    listed = ", ".join(f"{point.kind} at {number(point.value)}" for point in points)
    return Finding(
        [sum(point.kind == "hopf" for point in points), outcome_of(model)],
        f"The bifurcations in e1 are: {listed}. With e1 = 0.3 the run ends at {fate(model)}. "
        f"{spectrum(limit(model))}",
    )


@PAPER.states(
    "LL8", "Abstract: global stability is studied with a Lyapunov function.", {"globally stable": True}
)
def _global_stability(_: Trials) -> Finding:
    return Finding(
        None, "We found no such function or condition in the text, so there is nothing to compute."
    )
