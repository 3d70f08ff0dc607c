"""No output replaces an input.

Every write passes `files.check_output`, which asks here. An input is a file that was read as data or as a
model, or one that a command line names besides its outputs. Files are compared as the system sees them, so
a link or another spelling of the path is the same file.
"""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .errors import InputError

_MODEL_FILES = (".py", ".ipynb", ".ode")


@dataclasses.dataclass
class _Ledger:
    """The files of this process, or of the command that it runs."""

    named: list[Path] | None = None  # None outside a command
    planned: set[str] = dataclasses.field(default_factory=set)
    read: set[str] = dataclasses.field(default_factory=set)
    written: dict[str, tuple[int, int]] = dataclasses.field(default_factory=dict)


_ledger = _Ledger()
_watchers: list[list[Any]] = []
_hooked = False


def read_input(path: Path, most_bytes: int) -> bytes:
    """The start of a user's file of data or equations, which no output may replace from now on."""
    with path.expanduser().open("rb") as file:
        _protect(path)
        return file.read(most_bytes)


def _protect(path: str | os.PathLike[str]) -> None:
    """Note that `path` is read as an input. If the command is to write it, refuse now, before the work."""
    _ledger.read.add(os.path.realpath(os.path.expanduser(path)))
    for target in list(_ledger.planned):
        refuse_input(Path(target))


def refuse_input(target: Path) -> None:
    """Raise if writing the existing file `target` would replace an input."""
    real = os.path.realpath(target)
    if _ledger.written.get(real) == _stamp(real):  # this process made it, so nothing of the user's is lost
        return
    named = [path for path in _ledger.named or () if _is_same(path, real)]
    if target in named:  # as the output
        named.remove(target)
    if found := named or [Path(path) for path in list(_ledger.read) if _is_same(path, real)]:
        other = "" if os.path.abspath(found[0]) == os.path.abspath(target) else f" ({found[0]})"
        raise InputError(
            f"Cannot write {target}: it is an input{other}, and would be lost. Choose another name."
        )
    if real.lower().endswith(_MODEL_FILES):
        raise InputError(f"Cannot write {target}: it leads to the model file {real}. Choose another name.")


def plan_output(target: Path) -> None:
    """Refuse the existing file `target` if it is an input; in a command, also if it is read later."""
    refuse_input(target)
    if _ledger.named is not None:
        _ledger.planned.add(os.fspath(target))


def note_written(target: Path) -> None:
    real = os.path.realpath(target)
    _ledger.written[real] = _stamp(real)


@contextlib.contextmanager
def command_line(words: Iterable[str]) -> Iterator[None]:
    """Run a command. Any file among its words is an input, also as in `--data=FILE` or `FILE:name`."""
    global _ledger
    spellings = ({word, word.partition("=")[2], word.rpartition(":")[0]} for word in words)
    named = [
        Path(path) for each in spellings for path in map(os.path.expanduser, each) if os.path.isfile(path)
    ]
    outer, _ledger = _ledger, _Ledger(named)
    try:
        yield
    finally:
        _ledger = outer


@contextlib.contextmanager
def watching_reads() -> Iterator[None]:
    """Protect whatever a user's code opens here, such as a model file that reads its forcing with pandas."""
    global _hooked
    # A hook stays for good and slows Python a little, so it waits until there is a file to lose.
    if _ledger.planned and not _hooked:
        sys.addaudithook(_on_event)
        _hooked = True
    opened: list[Any] = []
    _watchers.append(opened)
    try:
        yield
    finally:
        _watchers.pop()
    for path in opened:
        if any(_is_same(path, target) for target in _ledger.planned):
            _protect(os.fsdecode(path))


def _on_event(event: str, details: tuple[Any, ...]) -> None:
    if _watchers and event == "open" and not isinstance(details[0], int) and not details[2] & os.O_WRONLY:
        _watchers[-1].append(os.path.abspath(details[0]))


def _is_same(one: Any, other: Any) -> bool:
    try:
        return os.path.samefile(one, other)
    except (OSError, ValueError):
        return False


def _stamp(path: str) -> tuple[int, int]:
    try:
        found = os.stat(path)
    except OSError:
        return -1, -1
    return found.st_size, found.st_mtime_ns
