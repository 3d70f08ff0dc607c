from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import POSITIVE


@model(
    species={"x": 0.8, "y": 0.2, "z": 9.0},
    params={
        "a1": Param(5.0, POSITIVE, "attack rate of y on x"),
        "b1": Param(3.0, POSITIVE, "saturation of y's feeding"),
        "a2": Param(0.1, POSITIVE, "attack rate of z on y"),
        "b2": Param(2.0, POSITIVE, "saturation of z's feeding"),
        "d1": Param(0.4, POSITIVE, "death rate of y"),
        "d2": Param(0.01, POSITIVE, "death rate of z"),
    },
    per_capita=True,
    citation=(
        "A. Hastings and T. Powell (1991). Chaos in a Three-Species Food Chain. Ecology 72(3), 896-903. "
        "doi:10.2307/1940591"
    ),
    scenarios={
        "b1_2": {"b1": 2.0},
        "b1_2.2": {"b1": 2.2},
        "b1_2.35": {"b1": 2.35},
        "b1_3": {},
    },
)
def hastings_powell(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """The three-level Holling type II chain that is chaotic at its defaults.

    The model is dimensionless.

        x' = x (1 - x - a1 y/(1 + b1 x))
        y' = y (a1 x/(1 + b1 x) - a2 z/(1 + b2 y) - d1)
        z' = z (a2 y/(1 + b2 y) - d2)
    """
    x, y, z = u
    attack_on_x = p.a1 / (1 + p.b1 * x)
    attack_on_y = p.a2 / (1 + p.b2 * y)
    return (
        1 - x - attack_on_x * y,
        attack_on_x * x - p.d1 - attack_on_y * z,
        attack_on_y * y - p.d2,
    )
