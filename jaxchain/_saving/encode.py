"""A result as a tree of JSON values, as docs/formats.md describes it. `decode.py` is the inverse."""

import contextlib
import dataclasses
import enum
import math
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .._core.definition import Definition, Param
from .._core.errors import warn
from .._core.model import Model
from .._core.result import Result, fields_of
from .._core.tables import Printable
from .absent import Absent
from .classes import name_of

_FEWEST_SET_ASIDE = 256  # values; a smaller array is not worth a variable, or a folder, of its own
_ABSENT = {"type": "absent"}


class Encoder:
    """Turns values into trees.

    Args:
        set_aside: Put large arrays into `arrays`, for a format that has arrays of its own.
        band: Passed to `Result._for_saving`.

    Attributes:
        definitions: Those of the models, each once, since a thousand fits may share one.
    """

    def __init__(self, *, set_aside: bool = False, band: bool = True) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.definitions: list[Any] = []
        self._places: dict[Definition, int] = {}
        self._set_aside, self._band = set_aside, band
        self._lost: list[tuple[str, Any]] = []  # the parts that no file can hold, with where they stood

    def document(self, result: Any) -> dict[str, Any]:
        tree = self._record(result, "", printed=True) if isinstance(result, Printable) else self.tree(result)
        if lost := [f"{place.strip('.')} ({type(part).__name__})" for place, part in self._lost]:
            warn(
                f"A file cannot hold these parts of the result, so they are left out: {', '.join(lost[:5])}."
            )
        return {"definitions": self.definitions, "result": tree}

    def tree(self, value: Any, place: str = "") -> Any:
        if isinstance(value, Absent):
            self._lost += [(place, value)] * ("._" in place)
            return _ABSENT
        if isinstance(value, enum.Enum) and name_of(type(value)):
            return {"type": name_of(type(value)), "value": value.value}
        if isinstance(value, str):
            return str(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(np.asarray(value), place)
        if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, float | complex):
            return {"type": type(value).__name__, "value": repr(value)}
        if isinstance(value, Model):
            return self._model(value)
        if name_of(type(value)):
            return self._record(value, place)
        if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
            items = [self.tree(item, f"{place}.{key}") for key, item in value.items()]
            return {"type": "dict", "keys": self.tree(list(value), place), "values": items}
        if isinstance(value, list | tuple | set | frozenset):
            items = [self.tree(item, f"{place}.{number}") for number, item in enumerate(value)]
            kind = "tuple" if isinstance(value, tuple) else "set"
            return items if isinstance(value, list) else {"type": kind, "values": items}
        if (parts := _parts(value)) is not None:
            return {"type": parts.pop("type")} | {
                key: self.tree(v, f"{place}.{key}") for key, v in parts.items()
            }
        # That a function is left out goes without saying, except where it makes a private field useless.
        self._lost += [(place, value)] * ("._" in place or not callable(value))
        return _ABSENT

    def _array(self, array: np.ndarray, place: str) -> dict[str, Any]:
        kind = array.dtype.kind
        if kind in "OT":
            values = self.tree(array.ravel().tolist(), place)
            return {"type": "array", "dtype": "object", "shape": array.shape, "values": values}
        tree = {"type": "array", "dtype": "str" if kind == "U" else array.dtype.name, "shape": array.shape}
        if self._set_aside and array.size >= _FEWEST_SET_ASIDE and kind in "biufc":
            name = re.sub(r"[\W_]+", "_", place, flags=re.ASCII).strip("_")[:100] or "values"
            name += f"_{len(self.arrays)}" * (name in self.arrays)
            self.arrays[name] = array
            return tree | {"variable": name}
        flat = array.ravel()
        if kind not in "fc":
            return tree | {"values": (flat.astype(np.int64) if kind in "mM" else flat).tolist()}
        numbers = flat.view(flat.real.dtype).tolist()
        return tree | {"values": [x if math.isfinite(x) else repr(x) for x in numbers]}

    def _record(self, record: Any, place: str, printed: bool = False) -> dict[str, Any]:
        if isinstance(record, Result):
            record = record._for_saving(band=self._band)
        is_result, fields = isinstance(record, Printable), {}
        values = fields_of(record) if dataclasses.is_dataclass(record) else record._asdict()
        place = place.replace("._", ".") if is_result else place  # a result is public wherever it stands
        for name, value in values.items():
            lost, arrays = len(self._lost), dict(self.arrays) if name.startswith("_") else self.arrays
            fields[name] = self.tree(value, f"{place}.{name}")
            if is_result and any("._" in where for where, _ in self._lost[lost:]):
                # Half of a private machine is of no use, and printing may have relied on it.
                fields[name], self.arrays, printed = _ABSENT, arrays, True
                del self._lost[lost:]
        tree = {"type": name_of(type(record)), "fields": fields}
        return tree | ({"tables": self._quietly(record._tables(), "tables")} if printed else {})

    def _quietly(self, value: Any, place: str) -> Any:
        lost, tree = len(self._lost), self.tree(value, place)
        del self._lost[lost:]
        return tree

    def _model(self, model: Model) -> dict[str, Any]:
        definition = model._definition
        if definition not in self._places:
            fields = fields_of(definition) | {"structure": definition.structure}
            del fields["token"]  # it stands for compiled code
            fields["params"] = {name: _storable(param) for name, param in definition.params.items()}
            tree = {name: self._quietly(value, f"model.{name}") for name, value in fields.items()}
            self._places[definition] = len(self.definitions)
            self.definitions.append(tree)
        values = self.tree(model._values, "model")
        return {"type": "model", "definition": self._places[definition], "values": values}


def _storable(param: Param) -> Param:
    """A pytree keeps its form if dicts, lists and tuples make it up. Any other stays a flat vector."""

    def is_plain(node: Any) -> bool:
        if type(node) in (dict, list, tuple):
            return all(map(is_plain, node.values() if isinstance(node, dict) else node))
        return node is None or isinstance(node, int | float | str | np.ndarray | np.generic | jax.Array)

    if param._tree is None or is_plain(param._tree.unflatten(np.asarray(param.value))):
        return param
    return dataclasses.replace(param, _tree=None)


def _parts(value: Any) -> dict[str, Any] | None:
    """What makes up a value of another library's type."""
    if type(value).__module__.startswith("sympy."):
        from .formulas import formula_tree

        with contextlib.suppress(LookupError):
            return {"type": "formula", "tree": formula_tree(value)}
    if isinstance(value, PurePath):
        return {"type": "path", "value": str(value)}
    if isinstance(value, range):
        return {"type": "range", "values": [value.start, value.stop, value.step]}
    if isinstance(value, jax.tree_util.PyTreeDef):
        return {"type": "pytree", "example": value.unflatten([0] * value.num_leaves)}
    if isinstance(value, pd.RangeIndex):
        return {
            "type": "index",
            "names": [value.name],
            "levels": [range(value.start, value.stop, value.step)],
        }
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level).to_numpy() for level in range(value.nlevels)]
        return {"type": "index", "names": list(value.names), "levels": levels}
    if isinstance(value, pd.Series):
        column = {"values": value.to_numpy(), "dtype": str(value.dtype)}
        return {"type": "series", "name": value.name, "index": value.index, **column}
    if isinstance(value, pd.DataFrame):
        columns = [column for _, column in value.items()]
        data = {"values": [c.to_numpy() for c in columns], "dtypes": [str(c.dtype) for c in columns]}
        return {"type": "frame", "index": value.index, "columns": value.columns, **data, "attrs": value.attrs}
    if isinstance(value, xr.Dataset):
        variables, coords = (
            {name: (array.dims, array.values, array.attrs) for name, array in group.items()}
            for group in (value.data_vars, value.coords)
        )
        return {"type": "dataset", "data_vars": variables, "coords": coords, "attrs": value.attrs}
    if isinstance(value, xr.DataArray):
        return {"type": "data_array", "name": value.name, "dataset": value.to_dataset(name="_values")}
    return None
