"""How many cores and how much memory this process may use."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

# A container's limit, under versions 2 and 1 of Linux's control groups. psutil knows of neither.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def cores() -> int:
    """The number of cores, within this process's affinity and its container's quota."""
    from loky import cpu_count  # slow to import, and qdk's worker processes never ask

    return cpu_count()


def free_memory() -> int:
    """The bytes that can be taken without swapping or being killed."""
    free = psutil.virtual_memory().available
    for limit in _LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)
