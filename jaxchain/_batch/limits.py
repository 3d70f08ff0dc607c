"""How much memory and how many cores this process may use.

Slurm, Docker and Kubernetes set their limits with control groups, and the machine's own figures do not show
them. A limit on any enclosing group applies too (Linux's admin guide, "Control Group v2" and "cgroup-v1").
"""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROC = Path("/proc/self")
# The file with the limit, and the entries of memory.stat that count what cannot be reclaimed: v2, then v1.
_MEMORY = {"memory.max": ("anon", "shmem"), "memory.limit_in_bytes": ("total_rss", "total_shmem")}


def free_memory() -> int:
    """In bytes."""
    own, free = psutil.Process().memory_info(), psutil.virtual_memory().available
    for group in _groups("memory"):
        for file, held in _MEMORY.items():
            if limit := _numbers(group / file):
                words = _text(group / "memory.stat").split()
                counts = dict(zip(words[::2], words[1::2], strict=False))
                free = min(free, limit[0] - (sum(int(counts.get(key, 0)) for key in held) or own.rss))
    if sys.platform == "linux":
        import resource

        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:  # ulimit -v
            free = min(free, addresses - own.vms)
    return max(free, 0)


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        old = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        if len(share := _numbers(group / "cpu.max") or old) == 2 and min(share) > 0:
            cores = min(cores, math.ceil(share[0] / share[1]))
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """The folder of this process's group, and of each that encloses it."""
    places = {}
    for line in _text(_PROC / "cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            places["cgroup" if controllers else "cgroup2"] = PurePosixPath(place)
    for line in _text(_PROC / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] in places and (system[0] == "cgroup2" or controller in system[-1].split(",")):
            root, folder = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), p) for p in mount[3:5])
            # A container sees only its own part of the tree, mounted as the whole.
            inside = places[system[0]]
            below = inside.relative_to(root) if inside.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, part) for part in (below, *below.parents))


def _text(file: Path) -> str:
    with contextlib.suppress(OSError):
        return os.fsdecode(file.read_bytes())
    return ""


def _numbers(file: Path) -> list[int]:
    """Empty if the file is absent, or says "max"."""
    try:
        return [int(word) for word in _text(file).split()]
    except ValueError:
        return []
