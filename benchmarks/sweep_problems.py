"""The problems of the sweep benchmark, with rates in plain arithmetic so that every tool can read them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Problem:
    """`per_capita(u, p)` takes the abundances and the swept parameters, in the order of `ranges`."""

    per_capita: Callable[[Sequence[Any], Sequence[Any]], list[Any]]
    initial: tuple[float, ...]
    ranges: dict[str, tuple[float, float]]
    t1: float = 200.0

    def rows(self, count: int) -> np.ndarray:
        """Uniform values as (row, parameter). Fewer rows are the first of more."""
        lo, hi = np.array(list(self.ranges.values())).T
        return np.random.default_rng(0).uniform(lo, hi, (count, len(lo)))


def allee_refuge(u: Sequence[Any], p: Sequence[Any]) -> list[Any]:
    (x, y, z), (a1, m, theta, food) = u, p
    graze, hunt = a1 * (1 - m) / (1 + 3 * (1 - m) * x), 1 / (1 + 5 * y)
    return [
        (1 - x) * x / (x + theta) - graze * y,
        graze * x + (0.92 * food - 0.4) - hunt * z,
        hunt * y + (0.08 * food - 0.1),
    ]


def hastings_powell(u: Sequence[Any], p: Sequence[Any]) -> list[Any]:
    (x, y, z), (b1, d2) = u, p
    graze, hunt = 5 / (1 + b1 * x), 0.1 / (1 + 2 * y)
    return [1 - x - graze * y, graze * x - hunt * z - 0.4, hunt * y - d2]


def ten_levels(u: Sequence[Any], p: Sequence[Any]) -> list[Any]:
    attack, saturation, death = p
    eaten = [attack / (1 + saturation * prey) for prey in u[:-1]]
    gains = [1 - u[0], *(0.8 * eaten[i - 1] * u[i - 1] - death - 0.1 * u[i] for i in range(1, len(u)))]
    return [gain - eaten[i] * u[i + 1] for i, gain in enumerate(gains[:-1])] + gains[-1:]


PROBLEMS = {
    "allee_refuge": Problem(
        allee_refuge, (0.8, 0.4, 0.2), {"a1": (1.5, 5), "m": (0, 0.6), "theta": (0.01, 0.8), "A": (0, 0.1)}
    ),
    "hastings_powell": Problem(hastings_powell, (0.8, 0.2, 9.0), {"b1": (2, 3), "d2": (0.008, 0.014)}),
    "ten_levels": Problem(
        ten_levels, (0.5, *[0.2] * 9), {"attack": (0.5, 1.5), "saturation": (0, 0.5), "death": (0.02, 0.1)}
    ),
}
