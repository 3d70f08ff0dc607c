from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import POSITIVE


@model(
    species={"x": 1.4, "y": 0.2, "z": 1.2},
    params={
        "r": Param(0.72, POSITIVE, "growth rate of x"),
        "K": Param(10.0, POSITIVE, "carrying capacity of x"),
        "alpha": Param(6.0, POSITIVE, "greatest feeding rate of y"),
        "m": Param(0.5, POSITIVE, "half-saturation constant of both links"),
        "alpha1": Param(4.6, POSITIVE, "greatest growth rate of y"),
        "mu": Param(0.4, POSITIVE, "death rate of y"),
        "beta": Param(2.5, POSITIVE, "greatest feeding rate of z"),
        "n": Param(0.28, POSITIVE, "quality of the additional food"),
        "A": Param(0.5, POSITIVE, "quantity of the additional food"),
        "beta1": Param(9.1892, POSITIVE, "conversion factor of z, which sets its time scale"),
        "rho": Param(2.12, POSITIVE, "intrinsic growth rate of z"),
    },
    per_capita=True,
    citation=(
        "A. N. Salsabila and D. Savitri (2024). Dynamical Analysis of Holling Tanner Prey Predators Model"
        " with Add Food in Second Level Predators. Jambura Journal of Biomathematics 5(2), 63-70. "
        "doi:10.37905/jjbm.v5i2.25753"
    ),
    scenarios={
        "fig1": {"beta": 2.1014232},
        "fig3": {"beta": 3.197, "x": 2.6, "y": 5.0, "z": 3.0},
        "fig5": {"beta": 5.0, "x": 2.8, "y": 0.5, "z": 0.8},
        "below_hopf": {"beta": 2.0},
        "above_hopf": {"beta": 2.3},
        "subcritical": {"r": 0.6, "alpha": 5.0, "beta": 2.11, "beta1": 0.5322},
    },
)
def holling_tanner(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """Zooplankton, anchovy and skipjack tuna, with additional food for the tuna.

    Anchovy y eat zooplankton x, and tuna z eat anchovy. The tuna's capacity, A + rho (n A + y), stays
    above zero without anchovy.

        x' = x (r (1 - x/K) - alpha y/(m + x))
        y' = y (alpha1 x/(m + x) - mu - beta z/(n A + m + y))
        z' = z beta1 (rho + (A - z)/(n A + y))

    The defaults are not the authors' table: they were inferred from the paper's printed equilibria and
    Hopf point, which leave r, alpha and beta1 partly open.
    """
    x, y, z = u
    saturation = 1 / (p.m + x)
    food = p.n * p.A + y
    return (
        p.r - p.r / p.K * x - p.alpha * y * saturation,
        p.alpha1 * x * saturation - p.mu - p.beta * z / (p.m + food),
        p.beta1 * (p.rho + (p.A - z) / food),
    )
