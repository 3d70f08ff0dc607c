"""Make a model from another one, with more parameters and a changed definition."""

import dataclasses
import hashlib
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .checks import is_traced
from .define import as_param
from .definition import Param
from .errors import InputError, unknown_name
from .model import Model

_FUNCTION_KEYS: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def function_key(function: Callable[..., Any] | None) -> str:
    """A name for a function that no other function will ever get, unlike its id."""
    try:
        return _FUNCTION_KEYS.setdefault(function, uuid.uuid4().hex) if function else ""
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
    # A traced value cannot be a default.
    specs = {name: as_param(name, Param(0.0) if is_traced(p.value) else p) for name, p in added.items()}
    definition = dataclasses.replace(
        old,
        params={name: spec for name, spec in old.params.items() if name not in gone} | specs,
        scenarios={
            id: {name: value for name, value in values.items() if name not in gone}
            for id, values in old.scenarios.items()
        },
        **changes,
    )
    token = hashlib.sha256(repr((old.token, key, list(added))).encode()).hexdigest()
    object.__setattr__(definition, "token", token)
    values = {name: value for name, value in model._values.items() if name not in gone}
    new = {name: p.value if is_traced(p.value) else specs[name].value for name, p in added.items()}
    return Model(definition, values | new)


def by_species(model: Model, what: str, given: Any) -> dict[str, Any]:
    """One value for all species, or a mapping with values for some, as a mapping in species order."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if isinstance(given, list | tuple) or getattr(given, "ndim", 0):
            raise InputError(
                f'{what} takes one number or a dict by species, such as {{"{model.species[0]}": 0.1}}.'
            )
        return dict.fromkeys(model.species, given)
    for name in given:
        if name not in model.species:
            raise unknown_name("species", name, model.species)
    return {name: given[name] for name in model.species if name in given}
