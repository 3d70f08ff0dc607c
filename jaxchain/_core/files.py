"""Writing files: whole or not at all, with errors that say what to do, and with users' text kept as text."""

import contextlib
import csv
import enum
import errno
import io
import json
import math
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError, JaxchainError

PathLike = str | os.PathLike[str]

FIGURE_FORMATS = (".png", ".pdf", ".svg")

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"Expected the name of a file, not {path!r:.60}.")
    if "://" in os.fspath(path):
        raise InputError(f"{path} is a URL. Give a path on a local or mounted file system.")
    return Path(os.path.expanduser(path))


def check_output(path: PathLike, suffixes: Collection[str] = (), *, folder: bool = False) -> Path:
    """Refuse a path that cannot be written, so that the mistake shows before the work and not after it.

    Args:
        path: The file to be written.
        suffixes: The endings that are allowed, such as ".csv", in lower case. Any, if empty.
        folder: The output is a folder, not a file.
    """
    target = as_path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {target}. End the name with {' or '.join(suffixes)}.")
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {target}: there is no folder {target.parent}. Create it first.")
        if target.exists() and target.is_dir() != folder:
            found = "file" if folder else "folder"
            raise InputError(f"Cannot write {target}: it is a {found}. Choose another name.")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"Cannot write {target}: permission denied. Choose another place.")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another name.") from None
    return target


def write_failure(path: PathLike, error: OSError) -> JaxchainError:
    """The error to raise when the system refuses a write."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return JaxchainError(f"Cannot write {path}: the disk is full. Free some space and try again.")
    return JaxchainError(f"Cannot write {path}: {error.strerror or error}.")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to. It replaces `path` if the block ends well, and vanishes otherwise."""
    target = check_output(path)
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
    """Write text, or its pieces in turn, as UTF-8."""
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.writelines([text] if isinstance(text, str) else text)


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
