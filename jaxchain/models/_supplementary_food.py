from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import FRACTION, POSITIVE


@model(
    species={"x": 0.5, "y1": 0.3, "y2": 0.2},
    params={
        "A": Param(0.3, FRACTION, "level of the apex predator's extra food"),
        "alpha": Param(0.95, POSITIVE, "mesopredator's gain from the prey"),
        "beta": Param(0.1, POSITIVE, "apex predator's gain from the prey"),
        "eta": Param(1.8, POSITIVE, "apex predator's attack rate on the mesopredator"),
        "theta": Param(0.7, POSITIVE, "apex predator's gain from the mesopredator"),
        "sigma": Param(0.3, POSITIVE, "apex predator's gain from the extra food"),
        "delta1": Param(0.4, POSITIVE, "death rate of the prey"),
        "delta2": Param(0.7, POSITIVE, "death rate of the mesopredator"),
        "delta3": Param(0.4, POSITIVE, "death rate of the apex predator"),
        "kappa1": Param(0.1, POSITIVE, "self-limitation of the mesopredator"),
        "kappa2": Param(0.1, POSITIVE, "self-limitation of the apex predator"),
    },
    per_capita=True,
    citation=(
        "R. Resmawan, R. P. Handayani, B. M. Rosydah and F. M. Qur'ani (2025). Stability Analysis and "
        "Numerical Simulation of Prey-Mesopredator-Apex Predator Dynamic Model with Supplementary Food "
        "for Apex Predator. Jambura Journal of Mathematics 7(2), 156-165. doi:10.37905/jjom.v7i2.31345"
    ),
    scenarios={
        "fig1": {"delta1": 1.4},
        "fig2": {},
        "fig3": {"A": 0.5, "sigma": 1.3},
        "fig4": {"A": 0.4, "sigma": 1.3},
        "fig5": {"A": 0.4, "alpha": 1.25},
        "fig6": {"A": 0.4, "alpha": 3.5, "sigma": 1.3},
        "fig4_recovered": {"A": 0.4, "sigma": 1.3, "kappa1": 0.2, "kappa2": 0.2},
        "fig5_recovered": {"A": 0.4, "alpha": 1.25, "kappa1": 0.2, "kappa2": 0.2},
        "fig6_recovered": {"alpha": 3.5, "sigma": 1.3, "kappa1": 0.2, "kappa2": 0.2},
        "bistable": {"A": 0.4, "alpha": 3.5, "beta": 0.5, "theta": 0.05, "sigma": 1.3, "delta3": 0.7},
    },
)
def supplementary_food(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """Prey, mesopredator and an omnivorous apex predator that is given extra food.

    The apex predator y2 hunts both the prey x and the mesopredator y1. Extra food A adds to its growth
    and scales its hunting by 1 - A. The model is dimensionless.

        x'  = x  (1 - x - y1 - (1-A) y2 - delta1)
        y1' = y1 (alpha x - (1-A) eta y2 - delta2 - kappa1 y1)
        y2' = y2 (beta x + theta y1 + sigma A - delta3 - kappa2 y2)
    """
    x, y1, y2 = u
    hunting = (1 - p.A) * y2
    return (
        (1 - p.delta1) - x - y1 - hunting,
        p.alpha * x - p.delta2 - p.eta * hunting - p.kappa1 * y1,
        (p.sigma * p.A - p.delta3) + p.beta * x + p.theta * y1 - p.kappa2 * y2,
    )
