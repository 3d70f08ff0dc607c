"""The part of a model that never changes: its function, names and metadata."""

from __future__ import annotations

import dataclasses
import functools
import math
import pickle
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .errors import unknown_name
from .pulses import Pulse
from .pytrees import TreeLayout, is_pytree
from .structure import Structure, find_structure


@dataclasses.dataclass(frozen=True, eq=False)
class Param:
    """A parameter's default value, with its meaning and the range in which it makes sense.

    Args:
        value: A number, an array, or a pytree of them such as an equinox module.
        bounds: `(lo, hi)`; either may be infinite or None. Fits stay inside, and a value outside warns.
        doc: What the parameter means.
    """

    value: Any
    bounds: tuple[float, float] = (-math.inf, math.inf)
    doc: str = ""
    _tree: TreeLayout | None = dataclasses.field(default=None, repr=False)  # if `value` is a flattened pytree


@dataclasses.dataclass(frozen=True)
class Noise:
    """Which species have noise of each kind. The strengths are parameters."""

    environmental: tuple[str, ...]
    demographic: tuple[str, ...]
    correlated: bool


class Parameters:
    """The `p` of a model function. It has no methods, so that no parameter's name can clash with one."""

    __slots__ = ("__specs", "__values")

    def __init__(self, values: Mapping[str, Any], specs: Mapping[str, Param]) -> None:
        self.__values, self.__specs = values, specs

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise unknown_name("parameter", name, self.__values)
        value, tree = self.__values[name], self.__specs[name]._tree
        if tree is None:
            return jnp.asarray(value)
        return value if is_pytree(value) else tree.unflatten(jnp.asarray(value))

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Parameters")):
            raise AttributeError(name)
        # p.lambda is a syntax error, so p.lambda_ stands for it.
        return self[name if name in self.__values else name.removesuffix("_")]


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """The static half of a `Model`. Compiled code is cached by it, also across pickling."""

    function: Callable[..., Any]
    species: tuple[str, ...]
    params: Mapping[str, Param]
    initial: tuple[float, ...]
    per_capita: bool
    name: str
    doc: str = ""
    citation: str = ""
    scenarios: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    jumps: tuple[float, ...] = ()
    pulses: tuple[Pulse, ...] = ()
    # For each seasonal forcing, the name of the parameter that holds its period.
    period_params: tuple[str, ...] = ()
    span: tuple[float, float] = (-math.inf, math.inf)  # the times that its measured series cover
    noise: Noise | None = None
    outputs: tuple[tuple[str, Callable[..., Any]], ...] = ()  # names and functions; see `outputs.py`
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex, init=False)

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Definition) and self.token == other.token

    def __repr__(self) -> str:
        return f"Definition({self.name})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle finds a function by its name, which the decorator has given to the model.
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def evaluate(self, t: Any, u: jax.Array, params: Mapping[str, Any]) -> jax.Array:
        """The user's function, as one array: per-capita rates if `per_capita`, else du/dt."""
        rates = self.function(jnp.asarray(t, u.dtype), u, Parameters(params, self.params))
        if isinstance(rates, list | tuple):
            return jnp.stack([jnp.asarray(rate, u.dtype).reshape(()) for rate in rates])
        return jnp.asarray(rates, u.dtype).reshape(u.shape)

    @functools.cached_property
    def structure(self) -> Structure:
        return find_structure(self)


def _unpickle(fields: bytes) -> Definition:
    definition = object.__new__(Definition)
    vars(definition).update(pickle.loads(fields))
    return definition
