"""Six fitting problems on published series, for the benchmarks and the tests.

Their data, bounds and best known fits are read from a folder that holds `reference_fits.json` and the CSV
files that it names. Two of those series are under licences that keep them out of this repository.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import jaxchain as jc


def _model(species: str, params: str) -> Any:
    """Every value is 1, so that the model holds no hint of the answer."""
    return jc.model(species=dict.fromkeys(species, 1.0), params=dict.fromkeys(params.split(), 1.0))


@_model("NP", "alpha beta gamma delta")
def predator_prey(t: Any, u: Any, p: Any) -> Any:
    return u[0] * (p.alpha - p.beta * u[1]), u[1] * (p.delta * u[0] - p.gamma)


@_model("NP", "alpha beta gamma delta K")
def logistic_prey(t: Any, u: Any, p: Any) -> Any:
    return u[0] * (p.alpha * (1 - u[0] / p.K) - p.beta * u[1]), u[1] * (p.delta * u[0] - p.gamma)


@_model("FMW", "r a b m c d w")
def chain(t: Any, u: Any, p: Any) -> Any:
    fir, moose, wolf = u
    return fir * (p.r - p.a * moose), moose * (p.b * fir - p.m - p.c * wolf), wolf * (p.d * moose - p.w)


@_model("FMW", "r a b m c d w K")
def logistic_chain(t: Any, u: Any, p: Any) -> Any:
    fir, moose, wolf = u
    growth = p.r * (1 - fir / p.K) - p.a * moose
    return fir * growth, moose * (p.b * fir - p.m - p.c * wolf), wolf * (p.d * moose - p.w)


@_model("NP", "r K a h e m")
def saturating_predator(t: Any, u: Any, p: Any) -> Any:
    eaten = p.a * u[0] * u[1] / (1 + p.a * p.h * u[0])
    return p.r * u[0] * (1 - u[0] / p.K) - eaten, p.e * eaten - p.m * u[1]


# The model, its species' columns, and the last time that is used.
PROBLEMS = {
    "lynx_hare": (predator_prey, "hare lynx", None),
    "gause": (predator_prey, "yeast paramecium", None),
    "gause_logistic": (logistic_prey, "yeast paramecium", None),
    "isle_royale": (chain, "fir_east moose wolf", None),
    "isle_royale_logistic": (logistic_chain, "fir_east moose wolf", None),
    "chemostat": (saturating_predator, "algae rotifers", 40),
}


class Problem(NamedTuple):
    model: jc.Model
    data: pd.DataFrame
    free: dict[str, tuple[float, float]]
    loss: float
    stderr: dict[str, float]  # of the values that are well determined


def load(name: str, folder: Path) -> Problem:
    model, columns, last = PROBLEMS[name]
    known = json.loads((folder / "reference_fits.json").read_text())["problems"][name]
    data = jc.read_series(folder / known["file"]).loc[:last, columns.split()].set_axis(model.species, axis=1)
    entries = {key.removesuffix("0"): entry for key, entry in known["free"].items()}
    free = {key: tuple(entry["bounds"]) for key, entry in entries.items()}
    stderr = {key: entry["se"] for key, entry in entries.items() if key not in known["poorly_determined"]}
    return Problem(model, data, free, known["loss"], stderr)
