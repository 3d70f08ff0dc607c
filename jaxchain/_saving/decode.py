"""A result from its tree of JSON values. No constructor of a result runs, and nothing is evaluated."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .._core.definition import Definition
from .._core.errors import InputError
from .._core.model import Model
from .absent import Absent
from .classes import class_named


class Decoder:
    """`arrays` holds those that the encoder set aside."""

    def __init__(self, definitions: list[Any], arrays: Mapping[Any, Any]) -> None:
        self._arrays = arrays
        self._definitions = [self._definition(tree) for tree in definitions]

    def value(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return [self.value(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        kind = tree["type"]
        if kind == "array":
            return self._array(tree)
        if kind == "model":
            return Model(self._definitions[tree["definition"]], self.value(tree["values"]))
        if kind in _BUILDERS:
            return _BUILDERS[kind](**{key: self.value(part) for key, part in tree.items() if key != "type"})
        if (cls := class_named(kind)) is None:
            return Absent(f"This release of jaxchain does not know the saved {kind!r:.80}. Upgrade jaxchain.")
        if issubclass(cls, enum.Enum):
            # A later release may add members. The enumerations of results are words, and compare as words.
            return next((member for member in cls if member.value == tree["value"]), tree["value"])
        record = self._record(cls, tree["fields"])
        if "tables" in tree:
            vars(record)["_tables"] = functools.partial(list, self.value(tree["tables"]))
        return record

    def _array(self, tree: Mapping[str, Any]) -> Any:
        dtype = np.dtype(tree["dtype"])
        if "variable" in tree:
            array = np.array(self._arrays[tree["variable"]], dtype)
        elif dtype.kind == "O":
            array = np.fromiter(self.value(tree["values"]), object)
        elif dtype.kind in "fc":
            array = np.array(list(map(float, tree["values"])), np.finfo(dtype).dtype).view(dtype)
        elif dtype.kind in "biuUmM":
            array = np.array(tree["values"], dtype)
        else:
            raise InputError(f"An array cannot have the type {dtype}.")
        return array.reshape(tree["shape"])[()]

    def _record(self, cls: Any, saved: Mapping[str, Any]) -> Any:
        """A field that this release lacks is dropped, and one that the file lacks has its default."""

        def field(name: str, default: Any = dataclasses.MISSING, factory: Any = dataclasses.MISSING) -> Any:
            if name in saved:
                return self.value(saved[name])
            if factory is not dataclasses.MISSING:
                return factory()
            if default is not dataclasses.MISSING:
                return default
            return Absent(
                f"The release that saved this {cls.__name__} had no {name!r}. Run the analysis again."
            )

        if issubclass(cls, tuple):
            defaults = cls._field_defaults  # type: ignore[attr-defined]
            names = cls._fields  # type: ignore[attr-defined]
            return tuple.__new__(
                cls, [field(name, defaults.get(name, dataclasses.MISSING)) for name in names]
            )
        record = object.__new__(cls)
        for each in dataclasses.fields(cls):
            object.__setattr__(record, each.name, field(each.name, each.default, each.default_factory))
        return record

    def _definition(self, tree: Mapping[str, Any]) -> Definition:
        definition = self._record(Definition, {key: part for key, part in tree.items() if key != "token"})
        vars(definition).update(structure=self.value(tree["structure"]), _loaded=True)
        return definition


def _index(names: list[Any], levels: list[Any]) -> pd.Index:
    return (
        pd.Index(levels[0], name=names[0])
        if len(levels) == 1
        else pd.MultiIndex.from_arrays(levels, names=names)
    )


def _series(name: Any, index: pd.Index, values: np.ndarray, dtype: str) -> pd.Series:
    # What "str" means depends on the version of pandas, which finds that type by itself.
    return pd.Series(values, index, dtype if dtype in ("object", "category") else None, name)


def _frame(
    index: pd.Index, columns: pd.Index, values: list[Any], dtypes: list[str], attrs: Any
) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    parts = {place: _series(None, rows, *each) for place, each in enumerate(zip(values, dtypes, strict=True))}
    frame = pd.DataFrame(parts, rows).set_axis(index).set_axis(columns, axis=1)
    frame.attrs = attrs
    return frame


def _formula(tree: list[Any]) -> Any:
    from .formulas import formula_from

    return formula_from(tree)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "absent": lambda: Absent(),
    "float": lambda value: float(value),
    "complex": lambda value: complex(value),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tuple": lambda values: tuple(values),
    "set": lambda values: frozenset(values),
    "range": lambda values: range(*values),
    "path": lambda value: Path(value),
    "pytree": lambda example: jax.tree.structure(example),
    "formula": _formula,
    "index": _index,
    "series": _series,
    "frame": _frame,
    "dataset": xr.Dataset,
    "data_array": lambda name, dataset: dataset["_values"].rename(name),
}
