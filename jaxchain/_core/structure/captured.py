"""The numbers and arrays that a function reads by name: its globals, its closure, and their attributes."""

import contextlib
import copy
import dataclasses
import functools
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# Their functions read no number that a user would change.
_LIBRARIES = frozenset({"jax", "jaxlib", "jaxchain", "numpy", "scipy", "equinox", "diffrax", "math"})
_DEEPEST = 8


@dataclasses.dataclass(frozen=True)
class Captured:
    """A place that holds data, and a copy of what it held."""

    name: str
    holder: Any  # a dict or a cell
    value: Any

    def read(self) -> Any:
        return _read(self.holder, self.name)

    def write(self, value: Any) -> None:
        if isinstance(self.holder, dict):
            self.holder[self.name] = value
        else:
            self.holder.cell_contents = value

    def has_changed(self) -> bool:
        now = self.read()
        return now is not None and not _same(now, self.value)


def _read(holder: Any, name: str) -> Any:
    try:
        return holder[name] if isinstance(holder, dict) else holder.cell_contents
    except (KeyError, ValueError):  # deleted, or not yet assigned
        return None


def _is_data(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return depth < _DEEPEST and all(_is_data(item, depth + 1) for item in items)
    if isinstance(value, jax.Array):
        return not isinstance(value, jax.core.Tracer) and jax.dtypes.issubdtype(value.dtype, np.number)
    return isinstance(value, numbers.Number | str | np.generic | np.ndarray)


def _same(now: Any, then: Any) -> bool:
    if now is then:
        return True
    if isinstance(then, dict):
        return isinstance(now, dict) and list(now) == list(then) and all(_same(now[k], then[k]) for k in now)
    if isinstance(then, list | tuple):
        return isinstance(now, list | tuple) and len(now) == len(then) and all(map(_same, now, then))
    if not _is_data(now) or isinstance(now, list | tuple | dict):
        return False
    now, then = np.asarray(now), np.asarray(then)
    return now.shape == then.shape and now.tobytes() == then.tobytes()


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _in_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def capture(function: Callable[..., Any]) -> list[Captured]:
    """What `function` reads, and what the functions that it calls do."""
    found: dict[tuple[int, str], Captured] = {}
    seen: dict[int, Any] = {}

    def look(holder: Any, name: str, attributes: set[str], depth: int) -> None:
        value = _read(holder, name)
        if _is_data(value):
            kept = value if isinstance(value, jax.Array) else copy.deepcopy(value)
            found.setdefault((id(holder), name), Captured(name, holder, kept))
        elif value is not None:
            follow(value, attributes, depth + 1)

    def follow(value: Any, attributes: set[str], depth: int) -> None:
        if depth > _DEEPEST or (callable(value) and id(value) in seen):
            return
        seen[id(value)] = value
        if isinstance(value, types.FunctionType):
            names = _names(value.__code__)
            for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
                look(cell, name, names, depth)
            if not _in_library(value.__globals__.get("__name__")):
                for name in sorted(names):
                    look(value.__globals__, name, names, depth)
        elif isinstance(value, types.MethodType):
            follow(value.__func__, attributes, depth)
            follow(value.__self__, _names(getattr(value.__func__, "__code__", look.__code__)), depth)
        elif isinstance(value, functools.partial):
            follow(value.func, attributes, depth)
        elif isinstance(value, dict):
            for key in [key for key in value if isinstance(key, str)]:
                look(value, key, attributes, depth)
        elif isinstance(fields := getattr(value, "__dict__", None), dict):
            if isinstance(value, types.ModuleType) and _in_library(value.__name__):
                return
            for name in sorted(fields.keys() if callable(value) else attributes & fields.keys()):
                look(fields, name, attributes, depth)

    follow(function, set(), 0)
    return list(found.values())


@contextlib.contextmanager
def restored(captured: list[Captured]) -> Iterator[None]:
    """Put the old values back for a moment, where they have changed."""
    changed = [(place, place.read()) for place in captured if place.has_changed()]
    try:
        for place, _ in changed:
            place.write(copy.deepcopy(place.value))
        yield
    finally:
        for place, value in changed:
            place.write(value)
