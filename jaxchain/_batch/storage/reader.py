"""The files of a store as Zarr reads them, each checked as it is read.

Left to itself, Zarr reads an absent chunk as fill values, and does not say which file failed its checksum.
"""

import asyncio
import contextlib
import json
import os
import time
from collections.abc import AsyncIterator, Collection, Iterable
from pathlib import Path
from typing import Any

from zarr.abc.store import Store

from ..._core.errors import InputError
from .metadata import ROOT, Metadata
from .survey import damage_text

_SECONDS_BETWEEN_TRIES = 0.25


class Reader(Store):
    """A read-only Zarr store.

    Args:
        hidden: The chunk files that read as fill values. Any other that is absent or unsound is an error.
        wait_until: Until this `time.time()`, wait for such a file: another machine has only just written it.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(
        self, path: Path, metadata: Metadata, hidden: Collection[str] = (), wait_until: float = 0.0
    ) -> None:
        super().__init__(read_only=True)
        self._path, self._metadata, self._hidden, self._wait_until = path, metadata, hidden, wait_until

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        assert byte_range is None  # only sharded arrays are read in parts
        folder, _, name = key.rpartition("/")
        if key in self._hidden or not await self.exists(key):
            return None
        if name == ROOT:
            document = self._metadata.entries[folder] if folder else self._metadata.document
            return prototype.buffer.from_bytes(json.dumps(document).encode())
        while (content := await asyncio.to_thread(self._sound_content, folder, name)) is None:
            if time.time() >= self._wait_until:
                remedy = "Repeat the call that made it." if self._metadata.run else "Restore it."
                raise InputError(f"{damage_text(self._path, [key])} {remedy}")
            await asyncio.sleep(_SECONDS_BETWEEN_TRIES)
            with contextlib.suppress(OSError):  # a listing makes NFS forget that the name was absent
                os.listdir(self._path / folder)
        return prototype.buffer.from_bytes(content)

    def _sound_content(self, folder: str, name: str) -> bytes | None:
        try:
            content = (self._path / folder / name).read_bytes()
        except OSError:
            return None
        return content if self._metadata.arrays[folder].is_sound(content) else None

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        folder, _, name = key.rpartition("/")
        return key == ROOT or (folder in self._metadata.arrays and not name.startswith("."))

    async def list(self) -> AsyncIterator[str]:
        yield ROOT
        for folder, array in self._metadata.arrays.items():
            for name in (ROOT, *array.files()):
                yield f"{folder}/{name}"

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self.list():
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in {key[len(start) :].partition("/")[0] async for key in self.list_prefix(start)}:
            yield name

    async def set(self, key: str, value: Any) -> None:
        raise PermissionError(f"{self._path} is open for reading only.")

    async def delete(self, key: str) -> None:
        raise PermissionError(f"{self._path} is open for reading only.")
