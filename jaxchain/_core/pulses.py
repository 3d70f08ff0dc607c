"""Sudden changes of the state at given times or on a condition, such as harvesting and stocking."""

import dataclasses
from collections.abc import Callable
from typing import Any

NOISY_TRIGGER = (
    "A model cannot have both noise and triggered pulses (when=), since a noisy path crosses a threshold "
    "endlessly often. Check the threshold at fixed times instead, with every= and change=."
)


@dataclasses.dataclass(frozen=True)
class Pulse:
    """When a pulse comes, and what it does.

    Attributes:
        times: Its times, in order; or empty if it comes at `start`, `start + every`, and so on.
        harvest: Pairs of a species and the parameter that holds the share of it that is removed.
        stock: Pairs of a species and the parameter that holds the amount that is then added.
        change: A function `(t, u, p)` that gives the new abundances, applied last.
        when: In place of times, a function `(t, u, p)`. The pulse comes whenever that rises through 0.
    """

    times: tuple[float, ...] = ()
    every: float = 0.0
    start: float = 0.0
    harvest: tuple[tuple[str, str], ...] = ()
    stock: tuple[tuple[str, str], ...] = ()
    change: Callable[..., Any] | None = None
    when: Callable[..., Any] | None = None
