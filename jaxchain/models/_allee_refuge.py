from typing import Any

from .._core.define import model
from .._core.definition import Param
from ._bounds import FRACTION, POSITIVE


@model(
    species={"x": 0.8, "y": 0.4, "z": 0.2},
    params={
        "a1": Param(2.0, POSITIVE, "attack rate of y on x"),
        "a2": Param(1.0, POSITIVE, "attack rate of z on y"),
        "b1": Param(3.0, POSITIVE, "saturation of y's feeding"),
        "b2": Param(5.0, POSITIVE, "saturation of z's feeding"),
        "d1": Param(0.4, POSITIVE, "death rate of y"),
        "d2": Param(0.1, POSITIVE, "death rate of z"),
        "m": Param(0.2, FRACTION, "fraction of the prey in the refuge"),
        "theta": Param(0.6, POSITIVE, "strength of the Allee effect"),
        "A": Param(0.03, FRACTION, "amount of alternative food"),
        "rho": Param(0.08, FRACTION, "share of the alternative food that goes to z"),
    },
    per_capita=True,
    citation="Rohmatunnisa et al. (2023). UNNES Journal of Mathematics 12(2).",
    scenarios={
        "sim1": {"a1": 5.0, "m": 0.05, "theta": 0.01, "A": 0.01},
        "sim2": {"d2": 0.05, "m": 0.53, "theta": 0.01, "A": 0.01},
        "sim3": {"d2": 0.5, "m": 0.53, "theta": 0.01, "A": 0.02},
        "sim3_A0.05": {"d2": 0.5, "m": 0.53, "theta": 0.01, "A": 0.05},
        "sim4": {},
        "sim4_m0.53": {"m": 0.53},
        "sim4_m0": {"m": 0.0},
        "sim4_theta0.77": {"theta": 0.77},
        "sim4_A0.2": {"A": 0.2},
        "sim4_d2_0.02": {"d2": 0.02},
        "sim4_rho0": {"rho": 0.0},
        "sim4_rho1": {"rho": 1.0},
        "two_interior": {"theta": 1.333},
    },
)
def allee_refuge(t: Any, u: Any, p: Any) -> tuple[Any, ...]:
    """A three-level chain with a weak Allee effect, a prey refuge and alternative food.

    Both links are Holling type II. Only the part 1 - m of the prey x is exposed to y. The top predator z
    takes the share rho of the alternative food A, and y takes the rest. The model is dimensionless.

        F  = a1 (1-m) / (1 + b1 (1-m) x)
        x' = x ((1-x) x/(x + theta) - F y)
        y' = y (F x + (1-rho) A - a2 z/(1 + b2 y) - d1)
        z' = z (a2 y/(1 + b2 y) + rho A - d2)
    """
    x, y, z = u
    exposed = 1 - p.m
    attack_on_x = p.a1 * exposed / (1 + p.b1 * exposed * x)
    attack_on_y = p.a2 / (1 + p.b2 * y)
    return (
        (1 - x) * x / (x + p.theta) - attack_on_x * y,
        ((1 - p.rho) * p.A - p.d1) + attack_on_x * x - attack_on_y * z,
        (p.rho * p.A - p.d2) + attack_on_y * y,
    )
