"""The classes that a file may name: jaxchain's own frozen dataclasses, named tuples and enumerations.

The list is derived from the package's source, so a new result needs no entry, and a class may move between
modules. A file never chooses what is imported.
"""

import dataclasses
import enum
import functools
import importlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# These hold machinery, which describes no result and can act on files and processes.
_MACHINERY = ("_batch", "_cli", "_engines", "_graph", "_integrators", "_saving")


def name_of(cls: type) -> str | None:
    """Such as "_equilibria.result.Equilibria"; None for a class that is not saved."""
    package, _, module = cls.__module__.partition(".")
    if package != _PACKAGE.name or module.partition(".")[0] in _MACHINERY or cls.__qualname__ != cls.__name__:
        return None
    frozen = dataclasses.is_dataclass(cls) and cls.__dataclass_params__.frozen  # type: ignore[attr-defined]
    is_record = frozen or issubclass(cls, enum.Enum) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))
    return f"{module}.{cls.__name__}" if is_record else None


def class_named(name: str) -> type | None:
    """The class that `name_of` gave this name, in this release or another."""
    module, _, own = name.rpartition(".")
    homes = _homes().get(own, [])
    for home in sorted(homes, key=lambda home: (home != module, home.split(".")[0] != module.split(".")[0])):
        cls = getattr(importlib.import_module(f"{_PACKAGE.name}.{home}"), own, None)
        if isinstance(cls, type) and name_of(cls):
            return cls
    return None


@functools.cache
def _homes() -> dict[str, list[str]]:
    """The modules that define a class of each name. Reading them is quicker than importing them all."""
    homes: dict[str, list[str]] = {}
    for file in sorted(_PACKAGE.rglob("*.py")):
        parts = file.relative_to(_PACKAGE).with_suffix("").parts
        if parts[0] not in _MACHINERY:
            for name in re.findall(rb"^class (\w+)", file.read_bytes(), re.MULTILINE):
                homes.setdefault(name.decode(), []).append(".".join(parts))
    return homes
