"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path

from mcbhatta._errors import InputError

# Work below this is never checked, which also keeps psutil out of a quick start.
_TRIFLING_BYTES = 200_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """What is free, within the limits of a container and of the process."""
    import psutil

    process = psutil.Process()
    used, limits = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(space - used.vms)
    return max(min(limits), 0)


def fits(needed: float) -> bool:
    return needed <= _TRIFLING_BYTES or needed <= available_bytes()


def check_memory(needed: float, work: str, remedy: str) -> None:
    if not fits(needed):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{available_bytes() / 1e9:,.1f} GB are free. {remedy}"
        )
