"""Timing and memory, side by side."""

import time
import tracemalloc
from collections.abc import Callable

from threadpoolctl import threadpool_limits

Row = tuple[str, str]
"""The work, and what was measured."""


def best_times(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least time of each, interleaved so that all see the same machine."""
    times = [float("inf")] * len(functions)
    for _ in range(repeats):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            times[i] = min(times[i], time.perf_counter() - start)
    return times


def cpu_seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the least CPU time of some calls, with BLAS on one thread.

    Idle BLAS threads spin, and their time would be counted too.
    """
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            function()
            times.append(time.process_time() - start)
    return min(times)


def peak_bytes(function: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measured(work: str, value: float, unit: str) -> Row:
    return work, (f"{value:.3g}" if value < 1000 else f"{value:.0f}") + unit


def described(work: str, text: str) -> Row:
    return work, text
