"""Writing files: whole or not at all, with errors that say what to do, and with users' text kept as text."""

import codecs
import contextlib
import csv
import enum
import errno
import io
import json
import math
import os
import re
import shutil
import sys
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError, JaxchainError
from .inputs import note_written, plan_output

PathLike = str | os.PathLike[str]

FIGURE_FORMATS = (".png", ".pdf", ".svg")

# Windows takes these names for devices, in any case and with any ending.
WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)

_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*]')
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"Expected the name of a file, not {path!r:.60}.")
    if "://" in os.fspath(path):
        raise InputError(f"{path} is a URL. Give a path on a local or mounted file system.")
    return Path(os.path.expanduser(path))


def check_output(path: PathLike, suffixes: Collection[str] = (), *, folder: bool = False) -> Path:
    """Refuse a path that cannot or must not be written, so that the mistake shows before the work.

    Args:
        path: The file to be written.
        suffixes: The endings that are allowed, such as ".csv", in lower case. Any, if empty.
        folder: The output is a folder, not a file.
    """
    target = as_path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {target}. End the name with {' or '.join(suffixes)}.")
    if sys.platform == "win32" and (
        WINDOWS_DEVICE.fullmatch(target.name) or _NOT_ON_WINDOWS.search(target.name)
    ):
        raise InputError(f"Cannot write {target}: Windows allows no file of that name. Choose another.")
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {target}: there is no folder {target.parent}. Create it first.")
        if target.exists() and target.is_dir() != folder:
            found = "file" if folder else "folder"
            raise InputError(f"Cannot write {target}: it is a {found}. Choose another name.")
        if target.is_file():
            plan_output(target)
            if not target.stat().st_mode & 0o222:  # root may write it all the same, but should not
                raise InputError(f"Cannot write {target}: it is read-only. Choose another name.")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"Cannot write {target}: permission denied. Choose another place.")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another name.") from None
    return target


def write_failure(path: PathLike, error: OSError) -> JaxchainError:
    """The error to raise when the system refuses a write."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return JaxchainError(f"Cannot write {path}: the disk is full. Free some space and try again.")
    in_use = isinstance(error, PermissionError) and sys.platform == "win32"
    hint = " If it is open in another program, such as Excel, close it there." * in_use
    return JaxchainError(f"Cannot write {path}: {error.strerror or error}.{hint}")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to. It replaces `path` if the block ends well, and vanishes otherwise."""
    target = check_output(path)
    with replacing(target) as draft:
        yield draft
    note_written(target)


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """`atomic_path` without its checks, for the files inside a store."""
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            yield target
            return
        real = target.resolve()
        draft = real.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if real.exists():
                shutil.copymode(real, draft)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise write_failure(target, error) from error


def write_text(path: PathLike, text: str | Iterable[str]) -> None:
    """Write text, or its pieces in turn, as UTF-8.

    A CSV file that is not ASCII starts with a byte-order mark, without which Excel reads a legacy code page.
    """
    mark_is_due, is_ascii = os.fspath(path).lower().endswith(".csv"), True
    with atomic_path(path) as draft:
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            for number, piece in enumerate([text] if isinstance(text, str) else text):
                is_ascii &= piece.isascii()
                if mark_is_due and not is_ascii and number == 0:
                    piece, mark_is_due = f"\ufeff{piece}", False
                file.write(piece)
        if mark_is_due and not is_ascii and draft.is_file():
            _prepend(draft, codecs.BOM_UTF8)


def _prepend(path: Path, start: bytes) -> None:
    with path.open("rb+") as file:
        while start:  # each block moves on by the length of what came before it
            place, block = file.tell(), file.read(1 << 20)
            file.seek(place)
            joined, kept = start + block, len(start) if block else 0
            file.write(joined[: len(joined) - kept])
            start = joined[len(joined) - kept :]


def json_ready(value: Any) -> Any:
    """`value` in JSON's own types. NaN and infinity become None, a complex number [real, imaginary]."""
    if isinstance(value, enum.Enum):
        value = value.value
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, complex):
        return [json_ready(value.real), json_ready(value.imag)]
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind == "f":
            return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]
        return array.tolist() if array.dtype.kind in "biuU" else json_ready(array.tolist())
    raise TypeError(f"{type(value).__name__} has no JSON form")


def json_text(value: Any, *, indent: int | None = 2) -> str:
    """Strict JSON, which every parser reads, ending in a newline."""
    return json.dumps(json_ready(value), indent=indent, allow_nan=False) + "\n"


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet shows as it is, and does not run as a formula."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")  # a bare return would start a new row
    risky = text.startswith("\t") or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV; the header is a row like any other. Numbers keep every digit, and NaN is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_csv_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else float(cell)
    if isinstance(cell, str):
        return spreadsheet_text(cell)
    if isinstance(cell, list | tuple):
        return spreadsheet_text(", ".join(map(str, cell)))
    if hasattr(cell, "__array__"):
        return _csv_cell(np.asarray(cell).tolist())
    return cell
