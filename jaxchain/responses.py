"""Functional responses and growth factors, as pieces for a model's function.

A response is the prey eaten per predator and unit of time. In the formulas, x is the prey, y the predator,
a the attack rate and h the handling time. All arguments broadcast, and may be traced by JAX.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._core import clearance_rates as _clearance_rates

__all__ = [
    "allee",
    "beddington_deangelis",
    "crowley_martin",
    "holling1",
    "holling2",
    "holling3",
    "holling4",
    "refuge",
    "strong_allee",
]


def holling1(prey: ArrayLike, attack: ArrayLike) -> Array:
    """Intake in proportion to the prey: a x.

    >>> float(holling1(2.0, attack=0.5))
    1.0
    """
    return _intake(_clearance_rates.holling1, prey, attack)


def holling2(prey: ArrayLike, attack: ArrayLike, handling: ArrayLike) -> Array:
    """Intake that saturates at 1/h: a x / (1 + a h x).

    For the Monod form v x / (k + x), take a = v/k and h = 1/v.

    >>> float(holling2(4.0, attack=0.5, handling=1.5))
    0.5
    """
    return _intake(_clearance_rates.holling2, prey, attack, handling)


def holling3(prey: ArrayLike, attack: ArrayLike, handling: ArrayLike) -> Array:
    """Sigmoid intake, which spares rare prey: a x^2 / (1 + a h x^2).

    For another Hill exponent q, write `holling2(prey**q, attack, handling)`.

    >>> float(holling3(2.0, attack=0.5, handling=1.5))
    0.5
    """
    return _intake(_clearance_rates.holling3, prey, attack, handling)


def holling4(prey: ArrayLike, attack: ArrayLike, handling: ArrayLike, inhibition: ArrayLike) -> Array:
    """Intake that falls again when prey are dense: a x / (1 + a h x + i x^2), with i the `inhibition`.

    It peaks at x = 1/sqrt(i). Also known as the Monod-Haldane response.

    >>> float(holling4(2.0, attack=1.0, handling=1.0, inhibition=0.25))
    0.5
    """
    return _intake(_clearance_rates.holling4, prey, attack, handling, inhibition)


def beddington_deangelis(
    prey: ArrayLike, predator: ArrayLike, attack: ArrayLike, handling: ArrayLike, interference: ArrayLike
) -> Array:
    """Intake of predators that hinder one another's search: a x / (1 + a h x + c y), c the `interference`.

    >>> float(beddington_deangelis(2.0, 4.0, attack=1.0, handling=1.0, interference=0.25))
    0.5
    """
    return _intake(_clearance_rates.beddington_deangelis, prey, predator, attack, handling, interference)


def crowley_martin(
    prey: ArrayLike, predator: ArrayLike, attack: ArrayLike, handling: ArrayLike, interference: ArrayLike
) -> Array:
    """Intake of predators that hinder both search and handling: a x / ((1 + a h x)(1 + c y)).

    Here the `interference` c lowers intake however plentiful the prey is.

    >>> float(crowley_martin(1.0, 4.0, attack=1.0, handling=1.0, interference=0.25))
    0.25
    """
    return _intake(_clearance_rates.crowley_martin, prey, predator, attack, handling, interference)


def allee(abundance: ArrayLike, strength: ArrayLike) -> Array:
    """A weak Allee effect, as a factor of the growth rate: x / (x + s), with s the `strength`.

    Growth is halved at x = s. With s = 0 the factor is 1, at x = 0 too.

    >>> float(allee(3.0, strength=1.0))
    0.75
    """
    x = jnp.asarray(abundance)
    total = x + jnp.asarray(strength)
    return jnp.where(total == 0, 1, x) / jnp.where(total == 0, 1, total)


def strong_allee(abundance: ArrayLike, threshold: ArrayLike) -> Array:
    """A strong Allee effect, as a factor of the growth rate: x / threshold - 1, negative below it.

    >>> float(strong_allee(1.0, threshold=4.0))
    -0.75
    """
    return jnp.asarray(abundance) / jnp.asarray(threshold) - 1


def refuge(prey: ArrayLike, fraction: ArrayLike) -> Array:
    """The prey left exposed when a `fraction` m hides: (1 - m) x. Pass it to a response as the prey.

    >>> float(holling1(refuge(8.0, fraction=0.25), attack=0.5))
    3.0
    """
    return (1 - jnp.asarray(fraction)) * jnp.asarray(prey)


def _intake(clearance: Callable[..., Array], prey: ArrayLike, *others: ArrayLike) -> Array:
    x = jnp.asarray(prey)
    return x * clearance(x, *map(jnp.asarray, others))
