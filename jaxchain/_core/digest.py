"""A digest of data and jaxprs that is equal in every process."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


def digest(value: Any) -> str:
    """A digest of nested containers, dataclasses, numbers, arrays and jaxprs."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        data = piece.encode() if isinstance(piece, str) else piece
        total.update(len(data).to_bytes(8, "little"))
        total.update(data)
    return total.hexdigest()[:32]


def _pieces(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield from _jaxpr_pieces(value)
    elif value is None or isinstance(value, str | bytes | enum.Enum | np.dtype):
        yield repr(value)
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest, value))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}"
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value))
    elif isinstance(value, int | float | complex) or (hasattr(value, "__array__") and not callable(value)):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield repr(value) if array.dtype.hasobject else np.ascontiguousarray(array).ravel().view(np.uint8)
    else:
        yield type(value).__name__
        yield from _pieces(_contents(value))


def _contents(value: Any) -> Any:
    """What can be seen of an object inside a jaxpr, such as a Python function that the model calls back."""
    if isinstance(value, type):
        return value.__name__
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return [value.__code__, value.__defaults__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    return value.__name__ if isinstance(value, np.ufunc | types.BuiltinFunctionType) else None


def _jaxpr_pieces(closed: Any) -> Iterator[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    yield from _pieces(list(getattr(closed, "consts", ())))
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> list[Any]:
        return [
            [atom.val] if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))
            for atom in variables
        ]

    yield from _pieces(atoms([*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        params = {key: param for key, param in equation.params.items() if key != "name"}
        yield from _pieces([equation.primitive.name, params, atoms(equation.invars), atoms(equation.outvars)])
    yield from _pieces(atoms(jaxpr.outvars))
