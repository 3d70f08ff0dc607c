"""Refuse to compute in a process that was forked while JAX was running.

A fork copies no threads, so the child would wait for ever on those of XLA.
"""

import contextlib
import os
from pathlib import Path

from .errors import JaxchainError

_used = _running_at_fork = _stranded = False


def check_not_forked() -> None:
    global _used
    if _stranded:
        raise JaxchainError(
            "This process was forked after JAX had started, and JAX would hang in it. Spawn the workers "
            'instead, as with multiprocessing.get_context("spawn").Pool(), or use jaxchain.sweep.'
        )
    _used = True


def _before_fork() -> None:
    global _running_at_fork
    _running_at_fork = _used
    for name in Path("/proc/self/task").glob("*/comm"):  # the user's own JAX code may have started them
        with contextlib.suppress(OSError):
            _running_at_fork |= b"XLA" in name.read_bytes()


def _in_child() -> None:
    global _stranded
    _stranded |= _running_at_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
