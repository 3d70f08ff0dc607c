"""Published models of different shapes, as text for the oracle and for jaxchain.

The equations were typed from memory of the works cited. The values are in the spirit of theirs, and no number
here is claimed to be a paper's result: the truth is SciPy's.
"""

import dataclasses

import numpy as np

from .community import Community, Draw, Population


@dataclasses.dataclass
class Published(Community):
    """Its draws are the listed changes to its values, and its units are its own."""

    values: Draw | None = None
    changes: tuple[dict, ...] = ()

    def draw(self, number, seed=0):
        return Draw(self.values.params | ({}, *self.changes)[number], self.values.initial)

    def units(self, rng):
        return dict.fromkeys([*self.terms, "t"], 1.0)


def typed(rates, initial, params, populations, *changes, **facts):
    return Published(
        np.random.default_rng(0),
        terms={name: [f"+ {rate}"] for name, rate in rates.items()},
        ranges={name: (value, value, "1") for name, value in params.items()},
        populations=[p if isinstance(p, Population) else Population(tuple(p.split())) for p in populations],
        values=Draw(params, dict(zip(rates, initial, strict=True))),
        changes=changes,
        usual=tuple(initial),
        **facts,
    )


_UPTAKE, _GRAZING = "N / (e + N) * a / (b + c * P) * P", "lam * P**2 / (mu**2 + P**2) * Z"
_NET = "(sigma * M * R / (H + R) - T)"
_MATURING = f"where({_NET} > 0.01, ({_NET} - mu) / (1 - z ** (1 - mu / maximum({_NET}, 0.01))), 0)"
_FIRE = "(w0 + (w1 - w0) / (1 + exp(-(G - theta) / s)))"

PUBLISHED = {
    # Edwards and Brindley (1996), Dynamics and Stability of Systems 11: plankton in a mixed layer.
    "mixed layer": typed(
        {
            "N": f"-{_UPTAKE} + r * P + beta * {_GRAZING} + gamma * d * Z**2 + k * (N0 - N)",
            "P": f"{_UPTAKE} - r * P - {_GRAZING} - (s + k) * P",
            "Z": f"alpha * {_GRAZING} - d * Z**2",
        },
        (0.4, 0.1, 0.05),
        {"a": 0.2, "b": 0.2, "c": 0.4, "d": 1.0, "e": 0.03, "k": 0.05, "r": 0.15, "s": 0.04, "N0": 0.6}
        | {"alpha": 0.25, "beta": 0.33, "gamma": 0.5, "lam": 0.6, "mu": 0.035},
        ["P", "Z"],
        {"d": 1.5},
    ),
    # Droop (1968), Journal of the Marine Biological Association 48: growth on an internal store.
    "cell quota": typed(
        {
            "N": "D * (N0 - N) - rho * N / (K + N) * x",
            "Q": "rho * N / (K + N) - mu * (Q - q)",
            "x": "mu * (1 - q / Q) * x - D * x",
        },
        (1.0, 0.3, 0.5),
        {"D": 0.4, "N0": 2.0, "rho": 0.8, "K": 0.5, "mu": 1.2, "q": 0.1},
        ["x"],
        {"D": 1.1},
    ),
    # Nowak and Bangham (1996), Science 272: cells, a virus and the immune response.
    "virus": typed(
        {
            "x": "lam - d * x - beta * x * v",
            "y": "beta * x * v - a * y - q * y * z",
            "v": "k * y - m * v",
            "z": "c * y * z - b * z",
        },
        (1e6, 10.0, 100.0, 1.0),
        {"lam": 1e5, "d": 0.1, "beta": 2e-7, "a": 0.5, "q": 1.0, "k": 100.0, "m": 5.0, "c": 1e-5, "b": 0.2},
        ["y v", "z"],
        {"c": 1e-6},
        {"beta": 2e-8},
    ),
    # Mumby, Hastings and Edwards (2007), Nature 450: turf, macroalgae and coral share a reef.
    "reef": typed(
        {
            "T": "g * M / (M + T) - gamma * M * T - r * T * C + d * C",
            "M": "a * M * C - g * M / (M + T) + gamma * M * T",
            "C": "r * T * C - d * C - a * M * C",
        },
        (0.3, 0.3, 0.4),
        {"a": 0.1, "g": 0.3, "gamma": 0.8, "r": 1.0, "d": 0.44},
        ["M", "C"],
        {"g": 0.1},
        {"g": 0.5},
        content=dict.fromkeys("TMC", "1"),
    ),
    # Ross and Macdonald's malaria, as in Aron and May (1982), in Population Dynamics of Infectious Diseases.
    "malaria": typed(
        {"x": "a * b * m * y * (1 - x) - r * x", "y": "a * c * x * (1 - y) - mu * y"},
        (0.1, 0.1),
        {"a": 0.3, "b": 0.5, "c": 0.5, "m": 2.0, "r": 0.05, "mu": 0.12},
        ["x y"],
        {"m": 0.1},
    ),
    # Tilman (1994), Ecology 75: a trade-off between competition and colonisation.
    "colonisers": typed(
        {
            "x": "c1 * x * (1 - x) - m * x",
            "y": "c2 * y * (1 - x - y) - m * y - c1 * x * y",
            "z": "c3 * z * (1 - x - y - z) - m * z - (c1 * x + c2 * y) * z",
        },
        (0.1, 0.1, 0.1),
        {"c1": 0.125, "c2": 0.3, "c3": 1.0, "m": 0.1},
        "xyz",
        {"c3": 0.4},
    ),
    # Anderson, Jackson, May and Smith (1981), Nature 289: rabies in foxes, in years.
    "rabies": typed(
        {
            "X": "(a - b) * X * (1 - (X + H + Y) / K) - beta * X * Y",
            "H": "beta * X * Y - (sigma + b + (a - b) * (X + H + Y) / K) * H",
            "Y": "sigma * H - (alpha + b + (a - b) * (X + H + Y) / K) * Y",
        },
        (1.5, 0.02, 0.005),
        {"a": 1.0, "b": 0.5, "K": 2.0, "beta": 80.0, "sigma": 13.0, "alpha": 73.0},
        ["X", "H Y"],
        {"K": 0.7},
        {"K": 4.0},
    ),
    # Klausmeier (1999), Science 284, without space: water and plants in a dry land.
    "dry land": typed(
        {"w": "a - w - w * n**2", "n": "w * n**2 - m * n"}, (1.0, 1.0), {"a": 2.0, "m": 0.45}, "n", {"a": 0.8}
    ),
    # Staver and Levin (2012), American Naturalist 180: grass, saplings and trees, with fire.
    "savanna": typed(
        {
            "G": "mu * S + nu * T - beta * G * T",
            "S": f"beta * G * T - {_FIRE} * S - mu * S",
            "T": f"{_FIRE} * S - nu * T",
        },
        (0.3, 0.3, 0.4),
        {"mu": 0.2, "nu": 0.1, "beta": 0.38, "w0": 0.9, "w1": 0.05, "theta": 0.4, "s": 0.01},
        ["S T"],
        {"beta": 0.8},
        content=dict.fromkeys("GST", "1"),
    ),
    # De Roos and others (2008), Theoretical Population Biology 73: biomass in two stages, which may starve.
    "stage biomass": typed(
        {
            "R": "delta * (Rmax - R) - M * R / (H + R) * (J + q * A)",
            "J": f"maximum(sigma * q * M * R / (H + R) - T, 0) * A + ({_NET} - {_MATURING} - mu) * J",
            "A": f"{_MATURING} * J + (minimum(sigma * q * M * R / (H + R) - T, 0) - mu) * A",
        },
        (1.0, 0.5, 0.5),
        {
            "delta": 1.0,
            "Rmax": 2.0,
            "M": 10.0,
            "H": 1.0,
            "q": 0.85,
            "sigma": 0.5,
            "T": 1.0,
            "mu": 0.1,
            "z": 0.1,
        },
        ["J A"],
        {"Rmax": 0.3},
    ),
    # Holland and DeAngelis (2010), Ecology 91: mutualists that each pay for what they get.
    "mutualists": typed(
        {
            "x": "x * (r + c * y / (h + y) - q * y / (e + x) - d * x)",
            "y": "y * (r + c * x / (h + x) - q * x / (e + y) - d * y)",
        },
        (40.0, 60.0),
        {"r": 0.3, "c": 0.6, "q": 0.2, "h": 0.3, "e": 0.3, "d": 0.01},
        "xy",
    ),
    # Anderson and May (1978), Journal of Animal Ecology 47: clumped worms, here in a host with crowding.
    "worms": typed(
        {
            "H": "(a - b) * H * (1 - H / K) - alpha * P",
            "P": "lam * P * H / (H0 + H) - (b + mu + alpha) * P - alpha * (k + 1) / k * P**2 / H",
        },
        (10.0, 5.0),
        {"a": 3.0, "b": 1.0, "K": 50.0, "alpha": 0.5, "lam": 6.0, "H0": 10.0, "mu": 0.1, "k": 2.0},
        "HP",
        singular=[{"H"}],
    ),
}
