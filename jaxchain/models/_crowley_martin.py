from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import POSITIVE


@model(
    species={"n1": 0.5, "n2": 0.3, "n3": 0.2},
    params={
        "b1": Param(0.2, POSITIVE, "attack rate of n2 on n1"),
        "b2": Param(0.3, POSITIVE, "saturation of n2's feeding"),
        "b3": Param(0.17, POSITIVE, "interference among n2"),
        "b4": Param(0.4, POSITIVE, "gain of n2 from n1"),
        "b5": Param(0.2, POSITIVE, "attack rate of n3 on n2"),
        "b6": Param(0.2, POSITIVE, "saturation of n3's feeding"),
        "b7": Param(0.3, POSITIVE, "gain of n3 from n2"),
        "d1": Param(0.25, POSITIVE, "death rate of n2"),
        "d2": Param(0.2, POSITIVE, "death rate of n3"),
    },
    per_capita=True,
    citation=(
        "B. Divya and K. Kavitha (2025). Analysis of Prey, Predator and Top Predator Model Involving "
        "Various Functional Responses. Baghdad Science Journal 22(2), Article 23. "
        "doi:10.21123/bsj.2024.10018"
    ),
    scenarios={
        "fig1": {"b5": 1.9, "b6": 1.5, "b7": 0.09, "d1": 0.38, "d2": 0.4},
        "fig3": {"b2": 0.1, "b3": 0.05, "b4": 0.45},
        "fig5": {},
        "two_interior": {"b1": 3.0, "b2": 4.0, "b3": 1.0, "b4": 5.0, "b5": 1.0, "b6": 0.5, "d1": 0.3},
        "three_planar": {
            "b1": 2.0,
            "b2": 5.0,
            "b3": 1.0,
            "b4": 5.0,
            "b5": 1.0,
            "b6": 0.5,
            "b7": 0.2,
            "d1": 0.1,
            "d2": 0.05,
        },
        "not_permanent": {
            "b1": 3.0,
            "b2": 6.0,
            "b3": 0.1,
            "b4": 4.0,
            "b5": 1.0,
            "b6": 4.0,
            "b7": 1.0,
            "d1": 0.2,
            "d2": 0.1,
            "n1": 0.1,
            "n2": 0.1,
            "n3": 0.01,
        },
    },
)
def crowley_martin(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """A three-level chain with a Crowley-Martin link below a Holling type III link.

    The predators n2 interfere with one another at any abundance of the prey n1. The top predator n3 has a
    sigmoid response. The model is dimensionless.

        W   = (1 + b2 n1)(1 + b3 n2)
        n1' = n1 (1 - n1 - b1 n2/W)
        n2' = n2 (b4 n1/W - d1 - b5 n2 n3/(1 + b6 n2^2))
        n3' = n3 (b7 n2^2/(1 + b6 n2^2) - d2)
    """
    n1, n2, n3 = u
    searching = 1 / ((1 + p.b2 * n1) * (1 + p.b3 * n2))
    exposure = n2 / (1 + p.b6 * n2 * n2)
    return (
        1 - n1 - p.b1 * n2 * searching,
        p.b4 * n1 * searching - p.d1 - p.b5 * n3 * exposure,
        p.b7 * n2 * exposure - p.d2,
    )
