"""Make a model from another one, with more parameters and a changed definition."""

from __future__ import annotations

import dataclasses
import hashlib
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import finite_array, is_traced, species_index
from .definition import Param
from .errors import InputError
from .validation import as_param

if TYPE_CHECKING:
    from .model import Model

_FUNCTION_KEYS: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def function_key(function: Callable[..., Any] | None) -> str:
    """A name for a function that no other function will ever get, unlike its id."""
    try:
        return _FUNCTION_KEYS.setdefault(function, uuid.uuid4().hex) if function is not None else ""
    except TypeError:  # it is not hashable, or takes no weak reference
        return uuid.uuid4().hex


def extended(
    model: Model, key: Any, added: Mapping[str, Param], removed: Iterable[str] = (), **changes: Any
) -> Model:
    """`model` with parameters added and removed, and with other `changes` to its definition.

    `key` must tell apart all changes that compute something different. Models that differ only in the added
    parameters' values then share their compiled code.
    """
    old, gone = model._definition, set(removed)
    for name in added:
        if name in model._values:
            raise InputError(
                f"The model already has {name!r}. Change it with with_params, or start from the plain model."
            )
    specs = {name: _as_default(name, param) for name, param in added.items()}
    definition = dataclasses.replace(
        old,
        params={name: spec for name, spec in old.params.items() if name not in gone} | specs,
        scenarios={
            id: {name: value for name, value in values.items() if name not in gone}
            for id, values in old.scenarios.items()
        },
        **changes,
    )
    token = hashlib.sha256(repr((old.token, key, list(added), sorted(gone))).encode()).hexdigest()
    object.__setattr__(definition, "token", token)
    object.__setattr__(definition, "_parent", old)
    values = {name: value for name, value in model._values.items() if name not in gone}
    new = {name: p.value if is_traced(p.value) else specs[name].value for name, p in added.items()}
    return type(model)(definition, values | new)


def all_signed(model: Model) -> Model:
    """`model` with every variable free to be negative, as if `signed=` had named them all."""
    return extended(model, "all signed", {}, signed=model.species, groups=())


def _as_default(name: str, param: Param) -> Param:
    value, (lo, hi) = finite_array(f"The parameter {name!r}", param.value), param.bounds
    if is_traced(value):  # it cannot be a default, so an ordinary value stands in
        value = np.ones(value.shape)
    if np.any((value < lo) | (value > hi)):
        allowed = f"be at least {lo:g}" if hi == np.inf else f"lie between {lo:g} and {hi:g}"
        raise InputError(f"{name} (the {param.doc}) must {allowed}, not {value}.")
    return as_param(name, dataclasses.replace(param, value=value))


def by_species(model: Model, what: str, given: Any) -> dict[str, Any]:
    """One value for all species, or a mapping with values for some, as a mapping in species order."""
    if given is None:
        return {}
    if hasattr(given, "to_dict"):  # a pandas Series
        given = given.to_dict()
    if not isinstance(given, Mapping):
        if isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0:
            raise InputError(
                f'{what} takes one number or a dict by species, such as {{"{model.species[0]}": 0.1}}.'
            )
        return dict.fromkeys(model.species, given)
    for name, value in given.items():
        species_index(name, model.species)
        if finite_array(f"{what} for {name!r}", value).ndim:
            raise InputError(f"{what} takes one number for {name!r}. To run many values, use jaxchain.sweep.")
    return {name: given[name] for name in model.species if name in given}
