from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import FRACTION, POSITIVE


@model(
    species={"x": 100.0, "y": 20.0, "z": 10.0},
    params={
        "r1": Param(1.8, POSITIVE, "growth rate of the hare, per year"),
        "K1": Param(200.0, POSITIVE, "carrying capacity of the hare, in individuals"),
        "d1": Param(0.2, POSITIVE, "death rate of the hare, per year"),
        "r2": Param(0.15, POSITIVE, "growth rate of the leopard, per year"),
        "K2": Param(50.0, POSITIVE, "carrying capacity of the leopard, in individuals"),
        "d2": Param(0.05, POSITIVE, "death rate of the leopard, per year"),
        "r3": Param(0.05, POSITIVE, "growth rate of the lion, per year"),
        "K3": Param(30.0, POSITIVE, "carrying capacity of the lion, in individuals"),
        "d3": Param(0.02, POSITIVE, "death rate of the lion, per year"),
        "a1": Param(0.02, POSITIVE, "attack rate of leopard on hare, per leopard and year"),
        "a2": Param(0.015, POSITIVE, "attack rate of lion on hare, per lion and year"),
        "a3": Param(0.01, POSITIVE, "attack rate of lion on leopard, per lion and year"),
        "e1": Param(0.1, FRACTION, "leopards born per hare eaten"),
        "e2": Param(0.08, FRACTION, "lions born per hare eaten"),
        "e3": Param(0.12, FRACTION, "lions born per leopard eaten"),
    },
    per_capita=True,
    citation=(
        "U. S. Bashir, F. D. Ayadi and F. Sulayman (2026). Stability and Coexistence in an Improved "
        "Three-Species Predator-Prey System with Logistic Growth and Nonlinear Interactions. "
        "International Journal of Development Mathematics. doi:10.62054/ijdm/0301.07"
    ),
    scenarios={
        "baseline": {},
        "e1_0.3": {"e1": 0.3},
        "a1_0.04": {"a1": 0.04},
        "coexistence": {"e1": 0.6},
    },
)
def lion_leopard_hare(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """Hares, leopards and lions, each with logistic growth of its own.

    Leopards y eat hares x, and lions z eat both. Abundances are individuals, and time is in years.

        x' = x (r1 (1 - x/K1) - a1 y - a2 z - d1)
        y' = y (r2 (1 - y/K2) + e1 a1 x - a3 z - d2)
        z' = z (r3 (1 - z/K3) + e2 a2 x + e3 a3 y - d3)
    """
    x, y, z = u
    return (
        (p.r1 - p.d1) - p.r1 / p.K1 * x - p.a1 * y - p.a2 * z,
        (p.r2 - p.d2) - p.r2 / p.K2 * y + p.e1 * p.a1 * x - p.a3 * z,
        (p.r3 - p.d3) - p.r3 / p.K3 * z + p.e2 * p.a2 * x + p.e3 * p.a3 * y,
    )
