"""Machine code on disk, so that a second run need not generate it again.

What is read here is executed. So the folder and its files must belong to the user and be closed to others,
and each file carries a checksum of its name and contents. Any trouble costs only the time to compile.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 128 << 20  # about a thousand kernels of small models
_FOLDER = "kernels"
_CHECKSUM_BYTES = 32


def _folder() -> Path | None:
    """JAXCHAIN_CACHE names another place, or is "off"."""
    chosen = os.environ.get("JAXCHAIN_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    return Path(chosen or platformdirs.user_cache_dir("jaxchain", appauthor=False)) / _FOLDER


def _is_private(info: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, where the user's own folders are closed to others
        return True
    return info.st_uid == os.getuid() and not info.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def read(key: str) -> bytes | None:
    if (folder := _folder()) is None:
        return None
    try:
        if not _is_private(folder.stat()):
            return None
        with (folder / key).open("rb") as file:
            data = file.read(MOST_BYTES) if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
    if checksum != _checksum(key, code):
        return None
    with contextlib.suppress(OSError):
        (folder / key).touch()  # so that it is the last to be dropped
    return code


def write(key: str, code: bytes) -> None:
    if (folder := _folder()) is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return
        # A file appears by a rename, so that another process sees all of it or none.
        descriptor, draft = tempfile.mkstemp(dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, code) + code)
            os.replace(draft, folder / key)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drop the files that were used longest ago, until the rest fit."""
    with os.scandir(folder) as entries:
        files = sorted(((entry.stat(), entry.path) for entry in entries), key=lambda file: -file[0].st_mtime)
    total = 0
    for info, path in files:
        total += info.st_size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
