from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import POSITIVE


@model(
    species={"x": 1.0, "y": 1.0},
    params={
        "alpha": Param(1.5, POSITIVE, "growth rate of the prey"),
        "beta": Param(1.0, POSITIVE, "attack rate"),
        "gamma": Param(3.0, POSITIVE, "death rate of the predator"),
        "delta": Param(1.0, POSITIVE, "predator's gain from the prey"),
    },
    per_capita=True,
    citation=(
        "A. J. Lotka (1925). Elements of Physical Biology. Williams and Wilkins. V. Volterra (1926). "
        "Fluctuations in the Abundance of a Species considered Mathematically. Nature 118, 558-560. "
        "doi:10.1038/118558a0"
    ),
    scenarios={
        "classic": {},
    },
)
def lotka_volterra(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """The classic prey and predator, whose orbits are all closed.

        x' = x (alpha - beta y)
        y' = y (delta x - gamma)

    The quantity delta x - gamma ln x + beta y - alpha ln y is conserved.
    """
    x, y = u
    return p.alpha - p.beta * y, p.delta * x - p.gamma
