"""Reading the values of options: name=value, name=lo:hi and name=lo:hi:count."""

import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.checks import interval, whole_number
from .._core.errors import InputError

_MOST_VALUES = 10**8
_MOST_POINTS = 10**7


def named(option: str, items: Iterable[str] | None, form: str) -> dict[str, str]:
    """The text after each `name=`, by name. `form` shows the user what `option` expects."""
    texts: dict[str, str] = {}
    for item in items or ():
        name, _, text = (part.strip() for part in item.rpartition("="))
        if not name or not text:
            raise InputError(f"{option} takes {form}, not {item!r}.")
        if name in texts:
            raise InputError(f"{option} names {name!r} twice. Give it once.")
        texts[name] = text
    return texts


def number(what: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} needs a finite number such as 0.5 or 1e-3, not {text!r}.")
    return value


def value(what: str, text: str) -> Any:
    """A number, or an array in brackets such as [[1,0],[0,1]]."""
    if not text.startswith("["):
        return number(what, text)
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(f"{what} needs an array such as [1,0.5] or [[1,0],[0,1]], not {text!r}.") from None


def ranges(option: str, items: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    """Each name=lo:hi as (lo, hi), by name."""
    found = {}
    for name, text in named(option, items, "name=lo:hi").items():
        what, ends = f"{option} {name}", text.split(":")
        if len(ends) != 2:
            raise InputError(f"{option} takes name=lo:hi here, not '{name}={text}'.")
        found[name] = interval(what, tuple(number(what, end) for end in ends))
    return found


def free_values(items: Iterable[str]) -> dict[str, Any]:
    """Each name's bounds. An end that is left out, as in r=0.1:, is the model's."""
    found: dict[str, Any] = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if name in found:
            raise InputError(f"--free names {name!r} twice. Give it once.")
        if equals and text.count(":") != 1:
            raise InputError(f"--free takes name or name=lo:hi, not {item!r}. To fix a value, use --set.")
        found[name] = tuple(_end(name, end.strip()) for end in text.split(":")) if equals else None
    return found


def _end(name: str, text: str) -> float | None:
    if text.lstrip("+-").lower() == "inf":
        return -math.inf if text.startswith("-") else math.inf
    return number(f"--free {name}", text) if text else None


def axes(option: str, items: Iterable[str] | None) -> dict[str, np.ndarray]:
    """The values of each name=lo:hi:count, name=lo:hi:count:log or name=a,b,c, by name."""
    form = "name=lo:hi:count, name=lo:hi:count:log or name=a,b,c"
    found = {}
    for name, text in named(option, items, form).items():
        what, parts = f"{option} {name}", text.split(":")
        if len(parts) == 1:
            found[name] = np.array([number(what, part) for part in text.split(",")])
        elif len(parts) == 3 or parts[3:] == ["log"]:
            found[name] = _spaced(what, *(number(what, part) for part in parts[:3]), log=len(parts) == 4)
        else:
            raise InputError(f"{option} takes {form}, not '{name}={text}'.")
    return found


def _spaced(what: str, lo: float, hi: float, count: float, *, log: bool) -> np.ndarray:
    size = whole_number(f"The count of {what}", int(count) if count.is_integer() else count)
    if size > _MOST_VALUES:
        raise InputError(f"{what} has {size:,} values, and one axis holds at most {_MOST_VALUES:,}.")
    if lo == hi and size > 1:
        raise InputError(f"{what} starts and ends at {lo:g}. Give two different ends, or use --set.")
    if log and min(lo, hi) <= 0:
        raise InputError(f"{what} is spaced logarithmically, so both ends must be above 0.")
    return np.geomspace(lo, hi, size) if log else np.linspace(lo, hi, size)


def points(count: int) -> int:
    """How many times of a trajectory to keep."""
    if whole_number("--points", count, least=2) > _MOST_POINTS:
        raise InputError(f"--points can be at most {_MOST_POINTS:,}.")
    return count


def words(items: Iterable[str] | None) -> list[str]:
    """The words of an option that may be repeated, or list several with commas between."""
    return [word.strip() for item in items or () for word in item.split(",")]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user gave, so that the library's defaults hold for the rest."""
    return {name: option for name, option in options.items() if option is not None}
