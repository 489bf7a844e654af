"""How many cores and how much memory this process may use."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

# A container's limit, under versions 2 and 1 of Linux's control groups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_memory() -> int:
    """The bytes that can be taken without swapping or being killed."""
    free = _reported("/proc/meminfo", "MemAvailable")
    if free is None:
        return _installed_memory()
    for limit in _LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            used = _reported("/proc/self/status", "VmRSS") or 0
            free = min(free, int(Path(limit).read_text()) - used)
    return max(free, 0)


def _reported(path: str, field: str) -> int | None:
    """A number of bytes from one of Linux's status files."""
    with suppress(OSError):
        if found := re.search(rf"^{field}:\s*(\d+) kB", Path(path).read_text(), re.MULTILINE):
            return 1024 * int(found[1])
    return None


def _installed_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 2**40  # Windows, which itself refuses an allocation that it can't back
