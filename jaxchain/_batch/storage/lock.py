"""Only one run writes to a store at a time, and a second one is told which."""

import contextlib
import errno
import os
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..._core.errors import JaxchainError
from ..._core.files import write_failure

_LOCK, _MARKER, _HOLDER = ".lock", ".marker", ".holder"
LOCK_FILES = frozenset({_LOCK, _MARKER, _HOLDER})
# How Lustre without `flock`, NFS without its lock daemon, and some network shares refuse a lock.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of the folder `path`, which is made if need be."""
    with contextlib.ExitStack() as held:
        try:
            path.mkdir(exist_ok=True)
            held.callback(_acquire(path).release)
            held.callback((path / _HOLDER).unlink, missing_ok=True)
            since = time.strftime("%Y-%m-%d %H:%M %Z")
            (path / _HOLDER).write_text(
                f"process {os.getpid()} on {socket.gethostname()}, since {since}", "utf-8"
            )
        except filelock.Timeout as refusal:
            raise JaxchainError(
                f"Another run is writing to {path} ({_holder(path)}). Wait for it, stop it, or choose "
                "another name. If that run has ended, this file system has kept its lock: "
                f"delete {refusal.lock_file} and repeat the call."
            ) from None
        except OSError as error:
            raise write_failure(path, error) from error
        yield


def _acquire(path: Path) -> filelock.BaseFileLock:
    """The system's lock, which ends with its process; or else a file, which a kill leaves behind."""
    # Older releases of filelock fall back to a file too, but then let a second writer remove it.
    lock: filelock.BaseFileLock = (filelock.FileLock if _has_flock(path) else filelock.SoftFileLock)(
        path / _LOCK
    )
    try:
        lock.acquire(blocking=False)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        lock = filelock.SoftFileLock(path / _MARKER)
        lock.acquire(blocking=False)
    return lock


def _has_flock(path: Path) -> bool:
    if sys.platform != "win32":
        import fcntl

        folder = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno != errno.ENOSYS
        finally:
            os.close(folder)
    return True


def _holder(path: Path) -> str:
    with contextlib.suppress(OSError, ValueError):
        return (path / _HOLDER).read_text("utf-8")[:200]
    with contextlib.suppress(OSError, ValueError):  # an earlier release left only what filelock notes
        process, host, *_ = (path / _LOCK).read_text("utf-8").split()
        return f"process {int(process)} on {host[:200]}"
    return "it left no name"
