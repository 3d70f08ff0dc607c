"""Checks of arguments, shared so that every call refuses bad input in the same words."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError, unknown_name


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def real_array(what: str, value: Any) -> np.ndarray:
    """`value` as float64, without a copy if it is that already. NaN and infinity pass."""
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        if value is None or np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a real number or an array of them, not {value!r:.80}.") from None


def finite_array(what: str, value: Any) -> Any:
    """`value` as finite float64 numbers. A traced value cannot be checked, and is only converted."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    array = real_array(what, value)
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(np.argmin(finite), array.shape)
        place = f" at index {', '.join(map(str, index))}" if index else ""
        raise InputError(f"{what} is {array[index]}{place}. Give a finite number.")
    return array


def finite_number(what: str, value: Any) -> float:
    if is_traced(value):
        raise InputError(f"{what} cannot be traced by JAX. Pass a plain number.")
    array = finite_array(what, value)
    if array.ndim:
        raise InputError(f"{what} must be one number, not an array of shape {array.shape}.")
    return float(array)


def positive_number(what: str, value: Any) -> float:
    number = finite_number(what, value)
    if number <= 0:
        raise InputError(f"{what} must be above 0, not {number:g}.")
    return number


def whole_number(what: str, value: Any, least: int = 1) -> int:
    """An integer of at least `least`. Whole floats such as 1e6 count."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def interval(what: str, value: Any) -> tuple[float, float]:
    """A finite pair (lo, hi) with lo < hi."""
    pair = finite_array(what, value)
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise InputError(f"{what} must be a pair (lo, hi) with lo < hi, not {value!r:.80}.")
    return float(pair[0]), float(pair[1])


def tolerance(rtol: Any) -> float:
    number = positive_number("rtol", rtol)
    if not 1e-14 <= number <= 0.1:
        raise InputError(f"rtol must lie between 1e-14 (float64 allows no less) and 0.1, not {number:g}.")
    return number


def species_index(name: Any, known: Iterable[str]) -> int:
    """Where a species stands among the `known` ones."""
    names = list(known)
    if name not in names:
        raise unknown_name("species", name, names)
    return names.index(name)


def confidence_level(level: Any, what: str = "level") -> float:
    number = finite_number(what, level)
    if not 0 < number < 1:
        raise InputError(f"{what} must lie between 0 and 1, such as 0.95, not {number:g}.")
    return number


def transient_time(transient: Any, duration: float) -> float:
    number = finite_number("transient", transient)
    if not 0 <= number < duration:
        raise InputError(
            f"transient ({number:g}) must be at least 0, and shorter than the run ({duration:g})."
        )
    return number


def require_concrete(value: Any, analysis: str, instead: str) -> None:
    """Refuse an analysis that decides as it goes, which JAX cannot trace."""
    if is_traced(value):
        raise InputError(f"{analysis} cannot run inside jax.jit, jax.grad or jax.vmap. Use {instead} there.")
