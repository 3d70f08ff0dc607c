"""What a store says about itself, and whether a file of it is sound.

From format version 2, a chunk ends in its CRC-32C (Zarr's `crc32c` codec; RFC 3720). Zarr has no check for
metadata, so the group's `zarr.json` holds its own checksum as an attribute, and has a spare copy.
"""

import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from ..._core.errors import InputError
from ..layout import check_format, has_checksums

ROOT, SPARE = "zarr.json", ".spare"
CHECKSUM = "metadata_crc32c"
CHECKSUM_BYTES = 4


def crc32c(content: Any) -> bytes:
    return google_crc32c.value(np.frombuffer(content, np.uint8)).to_bytes(CHECKSUM_BYTES, "little")


def chunk_file(place: tuple[int, ...], dimensions: int) -> str:
    """The name of the file at `place` along the first dimensions of an array."""
    return ".".join(map(str, ("c", *place, *[0] * (dimensions - len(place)))))


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """One folder of a store. `size` is that of each chunk's file; None for text, whose size varies."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dims: tuple[str, ...]
    size: int | None
    checked: bool

    @classmethod
    def of(cls, entry: Mapping[str, Any], checked: bool) -> "StoredArray":
        chunk, kind = tuple(entry["chunk_grid"]["configuration"]["chunk_shape"]), entry["data_type"]
        size = None
        if kind != "string":
            width = np.dtype(kind).itemsize if isinstance(kind, str) else 8  # the others are dates
            size = math.prod(chunk) * width + CHECKSUM_BYTES * checked
        return cls(tuple(entry["shape"]), chunk, tuple(entry.get("dimension_names") or ()), size, checked)

    def files(self) -> Iterator[str]:
        counts = (range(-(-size // extent)) for size, extent in zip(self.shape, self.chunk, strict=True))
        return (chunk_file(place, len(place)) for place in itertools.product(*counts))

    def is_sound(self, content: bytes) -> bool:
        if self.size not in (None, len(content)):
            return False
        if self.checked:
            body = memoryview(content)[:-CHECKSUM_BYTES]
            return len(body) > 0 and crc32c(body) == content[-CHECKSUM_BYTES:]
        return self.size is not None or _is_whole_text(content, math.prod(self.chunk))


def _is_whole_text(content: bytes, count: int) -> bool:
    """Zarr's `vlen-utf8` is the number of texts, and then the length and the bytes of each."""
    end = 4
    for _ in range(count):
        end += 4 + int.from_bytes(content[end : end + 4], "little")
    return end == len(content) and int.from_bytes(content[:4], "little") == count


@dataclasses.dataclass(frozen=True)
class Metadata:
    """A group's `zarr.json`. `damaged` names it, or its spare copy, if only the other could be read."""

    document: Mapping[str, Any]
    damaged: tuple[str, ...] = ()

    @property
    def attrs(self) -> Mapping[str, Any]:
        return self.document["attributes"]

    @property
    def entries(self) -> Mapping[str, Any]:
        """What each array's own `zarr.json` should hold."""
        return self.document["consolidated_metadata"]["metadata"]

    @property
    def rewritten_elsewhere(self) -> bool:
        """Whether another program wrote this copy of a result, in a layout that cannot be checked."""
        keys = (entry["chunk_key_encoding"].get("configuration", {}) for entry in self.entries.values())
        return any(key.get("separator") != "." for key in keys)

    @functools.cached_property
    def arrays(self) -> dict[str, StoredArray]:
        checked = has_checksums(self.attrs)
        return {folder: StoredArray.of(entry, checked) for folder, entry in self.entries.items()}

    @functools.cached_property
    def run(self) -> dict[str, Any] | None:
        """The record of the run; None if `save` wrote the store."""
        return json.loads(self.attrs.get("run", "null"))


def seal(folder: Path) -> None:
    """Give a new group's metadata its checksum and its spare copy."""
    document = json.loads((folder / ROOT).read_bytes())
    document["attributes"][CHECKSUM] = _checksum(document)
    for name in (ROOT, SPARE):
        (folder / name).write_bytes(json.dumps(document, indent=2).encode())


def _checksum(document: Mapping[str, Any]) -> str:
    attrs = {key: value for key, value in document["attributes"].items() if key != CHECKSUM}
    return crc32c(json.dumps({**document, "attributes": attrs}, sort_keys=True).encode())[::-1].hex()


def read_json(file: Path) -> Any:
    """None if the file is absent or holds no JSON."""
    try:
        return json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


def _attributes(document: Any) -> Mapping[str, Any]:
    attrs = document.get("attributes") if isinstance(document, dict) else None
    return attrs if isinstance(attrs, dict) else {}


def _is_sealed(document: Any) -> bool:
    attrs = _attributes(document)
    return CHECKSUM in attrs and attrs[CHECKSUM] == _checksum(document)


def read_metadata(path: Path) -> Metadata:
    """The group's metadata, from whichever copy is sound. A store of a later format is refused."""
    root, spare = read_json(path / ROOT), read_json(path / SPARE)
    attrs = _attributes(root)
    if _is_sealed(root):
        check_format(path, attrs)
        return Metadata(root, () if _is_sealed(spare) else (SPARE,))
    if _is_sealed(spare):
        if "jaxchain_version" in attrs and isinstance(attrs.get("format_version"), int):
            doubt = f" If no later release wrote it, {path / ROOT} is damaged, and can be deleted."
            check_format(path, attrs, doubt)
        check_format(path, _attributes(spare))
        return Metadata(spare, (ROOT,))
    if root is not None or not (path / ROOT).exists():
        check_format(path, attrs)
    try:
        metadata = Metadata(root)
        if metadata.rewritten_elsewhere or (not has_checksums(attrs) and _is_readable(metadata)):
            return metadata
    except (KeyError, TypeError, ValueError, AttributeError):
        pass
    raise InputError(f"{path / ROOT} is damaged, and has no sound copy. Restore the store, or remove it.")


def _is_readable(metadata: Metadata) -> bool:
    needed = {"identity", "shape", "chunk", "files", "finished", "rewritten"}
    return isinstance(metadata.arrays, dict) and (metadata.run is None or needed <= set(metadata.run))
