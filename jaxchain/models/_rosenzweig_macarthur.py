from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import FRACTION, POSITIVE


@model(
    species={"x": 1.0, "y": 0.5},
    params={
        "r": Param(1.0, POSITIVE, "growth rate of the prey"),
        "K": Param(2.0, POSITIVE, "carrying capacity of the prey"),
        "a": Param(1.0, POSITIVE, "attack rate"),
        "h": Param(1.0, POSITIVE, "handling time"),
        "e": Param(0.5, FRACTION, "predators born per prey eaten"),
        "d": Param(0.25, POSITIVE, "death rate of the predator"),
    },
    per_capita=True,
    citation=(
        "M. L. Rosenzweig and R. H. MacArthur (1963). Graphical Representation and Stability Conditions "
        "of Predator-Prey Interactions. The American Naturalist 97(895), 209-223. doi:10.1086/282272"
    ),
    scenarios={
        "stable": {},
        "cycle": {"K": 4.0},
    },
)
def rosenzweig_macarthur(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """Logistic prey and a Holling type II predator, which cycle once K is large.

    x' = x (r (1 - x/K) - a y/(1 + a h x))
    y' = y (e a x/(1 + a h x) - d)
    """
    x, y = u
    attack = p.a / (1 + p.a * p.h * x)
    return p.r - p.r / p.K * x - attack * y, p.e * x * attack - p.d
