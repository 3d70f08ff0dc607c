"""Names that a file can hold. Users' names may hold a slash or a space, or differ only in case."""

import json
import re

import xarray as xr

from ..._core.files import WINDOWS_DEVICE

_UNSAFE = re.compile(r"^[^A-Za-z]|[^A-Za-z0-9_,\[\]-]")


def stored_names(dataset: xr.Dataset) -> dict[str, str]:
    """The name in a file of each variable and dimension: its own, wherever that is safe."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for name in map(str, dict.fromkeys([*dataset.data_vars, *dataset.coords, *dataset.dims])):
        safe = _UNSAFE.sub(lambda found: f"u{ord(found[0]):04x}", name)[:200]
        if WINDOWS_DEVICE.fullmatch(safe) and dataset.attrs["format_version"] > 1:
            safe += "_"
        while safe.lower() in taken:  # macOS and Windows take "A" and "a" for one folder
            safe += "_"
        taken.add(safe.lower())
        names[name] = safe
    return names


def with_stored_names(dataset: xr.Dataset) -> xr.Dataset:
    changed = {name: safe for name, safe in stored_names(dataset).items() if safe != name}
    if not changed:
        return dataset
    return dataset.rename(changed).assign_attrs(renamed=json.dumps({v: k for k, v in changed.items()}))


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `with_stored_names`."""
    changed = json.loads(dataset.attrs.pop("renamed", "{}"))
    return dataset.rename(changed) if changed else dataset
