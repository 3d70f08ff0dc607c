"""Functional responses divided by the prey's abundance: the prey's risk from one predator.

In this form they give per-capita rates that are exact when the prey is absent.
"""

from typing import Any


def holling1(prey: Any, attack: Any) -> Any:
    return attack


def holling2(prey: Any, attack: Any, handling: Any) -> Any:
    return attack / (1 + attack * handling * prey)


def holling3(prey: Any, attack: Any, handling: Any) -> Any:
    return holling2(prey, attack * prey, handling)


def holling4(prey: Any, attack: Any, handling: Any, inhibition: Any) -> Any:
    return attack / (1 + (attack * handling + inhibition * prey) * prey)


def beddington_deangelis(prey: Any, predator: Any, attack: Any, handling: Any, interference: Any) -> Any:
    return attack / (1 + attack * handling * prey + interference * predator)


def crowley_martin(prey: Any, predator: Any, attack: Any, handling: Any, interference: Any) -> Any:
    return attack / ((1 + attack * handling * prey) * (1 + interference * predator))
