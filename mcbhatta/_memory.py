"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
import math
import os
from pathlib import Path

from mcbhatta._errors import InputError

# Work below this is never checked, which also keeps psutil out of a quick start.
_TRIFLING_BYTES = 200_000_000
_OVERRIDE = "MCBHATTA_MEMORY_GB"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _stated_bytes() -> float | None:
    if not (setting := os.environ.get(_OVERRIDE)):
        return None
    gigabytes = math.nan
    with contextlib.suppress(ValueError):
        gigabytes = float(setting)
    if not gigabytes > 0:
        raise InputError(f"{_OVERRIDE} is {setting!r}. Set it to a positive number, or to inf.")
    return 1e9 * gigabytes


def available_bytes() -> float:
    """As the user states; or what is free, within the limits of a container and the process."""
    if stated := _stated_bytes():
        return stated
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
            f"{available_bytes() / 1e9:,.1f} GB are free. {remedy} If more can be had, as from "
            f"swap, set {_OVERRIDE} to that many GB."
        )
