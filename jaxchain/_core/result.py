"""What the results of analyses have in common."""

import dataclasses
from typing import Any

from .files import json_ready
from .model import Model
from .tables import Printable


class Result(Printable):
    """A frozen dataclass that prints as tables, and turns into plain data."""

    __slots__ = ()

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON-ready data. A number that is not finite becomes None."""
        return json_ready({name: _plain(value) for name, value in self._data().items()})

    def _for_saving(self, *, band: bool) -> "Result":
        """What `save` stores. A result whose plots run the model adds here what they draw."""
        return self

    def _data(self) -> dict[str, Any]:
        """What `to_dict` gives: by default, the public fields."""
        return {name: value for name, value in fields_of(self).items() if not name.startswith("_")}


def fields_of(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Result):
        return value.to_dict()
    return value.name if isinstance(value, Model) else value
