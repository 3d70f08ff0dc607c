"""Fitting problems for the benchmarks and the tests: six on published series, a gut community and a stiff
one.

The published data, bounds and best known fits are read from a folder that holds `reference_fits.json` and the
CSV files that it names. Some of those series are under licences that keep them out of this repository.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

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


def gut_community(folder: Path) -> tuple[jc.Model, pd.DataFrame]:
    """The eight commonest taxa in three mice after an antibiotic (Stein and others, PLoS Computational
    Biology 9, 2013)."""
    table = jc.read_series(folder / "stein_gut.csv", by="ID", where={"ID": [1, 4, 7]})
    table = table.drop(columns=["Population", "Replicate"])[table.index >= 2]
    taxa = table.drop(columns="ID").mean().nlargest(8).index.tolist()
    return jc.models.generalized_lotka_volterra(np.ones(8), -np.eye(8), species=taxa), table[["ID", *taxa]]


PATHWAY = {
    "decay": 0.027,
    "bind": 1.6e4,
    "enter_like": 9e4,
    "enter_mixed": 0.016,
    "leave_like": 0.006,
    "leave_mixed": 1e-3,
}


def pathway_rates(t: Any, u: Any, decay: Any, bind: Any, *moves: Any, xp: Any = np) -> list[Any]:
    """Two proteins pair up under a fading signal, and the pairs enter and leave the nucleus."""
    a, b, ab, aa, bb, in_ab, in_aa, in_bb = u
    enter_like, enter_mixed, leave_like, leave_mixed = moves
    pairing, volumes = bind * 1.25e-7 * xp.exp(-decay * t), 0.45 / 1.4
    return [
        -pairing * a * (2 * a + b) + volumes * (2 * leave_like * in_aa + leave_mixed * in_ab),
        -pairing * b * (2 * b + a) + volumes * (2 * leave_like * in_bb + leave_mixed * in_ab),
        pairing * a * b - enter_mixed * ab,
        pairing * a * a - enter_like * aa,
        pairing * b * b - enter_like * bb,
        enter_mixed * ab / volumes - leave_mixed * in_ab,
        enter_like * aa / volumes - leave_like * in_aa,
        enter_like * bb / volumes - leave_like * in_bb,
    ]


@jc.model(
    species={"a": 143.9, "b": 63.7} | dict.fromkeys(["ab", "aa", "bb", "in_ab", "in_aa", "in_bb"], 0.0),
    params=dict.fromkeys(PATHWAY, 1.0),
)
def pathway(t: Any, u: Any, p: Any) -> Any:
    return pathway_rates(t, u, *(p[name] for name in PATHWAY), xp=jnp)


SHARES = {
    "paired_a": lambda t, u, p: 100 * (u[2] + 2 * u[3]) / (u[0] + u[2] + 2 * u[3]),
    "paired_b": lambda t, u, p: 100 * (u[2] + 2 * u[4]) / (u[1] + u[2] + 2 * u[4]),
    "share_a": lambda t, u, p: 100 * (u[0] + u[2] + 2 * u[3]) / (u[0] + u[1] + 2 * (u[2] + u[3] + u[4])),
}
PATHWAY_TIMES = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])


def pathway_shares(values: Any) -> np.ndarray:
    """By scipy, as (time, share)."""
    start = list(pathway.initial.values())
    run = solve_ivp(
        pathway_rates, (0, 240), start, "LSODA", PATHWAY_TIMES, args=tuple(values), rtol=1e-8, atol=1e-10
    )
    states = run.y if run.success else np.full((len(start), len(PATHWAY_TIMES)), np.nan)
    return np.column_stack([share(0, states, None) for share in SHARES.values()])


def pathway_data(seed: int = 0) -> pd.DataFrame:
    """48 made-up observations, from rates that span eight powers of ten."""
    exact = pathway_shares(PATHWAY.values())
    noise = 3 * np.random.default_rng(seed).standard_normal(exact.shape)
    return pd.DataFrame(exact + noise, index=PATHWAY_TIMES, columns=list(SHARES))
