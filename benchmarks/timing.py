"""Timing and memory, side by side."""

import time
import tracemalloc
from collections.abc import Callable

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
