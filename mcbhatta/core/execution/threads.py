"""A plain thread pool.

The kernels release the GIL, so Numba's own threading layer is not needed; depending on what is
installed, that layer is unsafe after a fork or when called from several threads.
"""

import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from typing import TypeVar

from mcbhatta._errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_EXPANDED_VALUES = 45_000_000


def thread_count() -> int:
    setting = os.environ.get("MCBHATTA_NUM_THREADS")
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"MCBHATTA_NUM_THREADS is {setting!r}. Set it to a positive integer.")
    return int(setting)


def expanding_threads(values_a_vector: int) -> int:
    """For threads that each form one vector's draws: more cores must not cost more memory."""
    return max(1, min(thread_count(), _EXPANDED_VALUES // values_a_vector))


class _BlasLimit:
    """One for the process, as BLAS's own setting is. The last call to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.calls, self.limits = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self.lock:
            if not self.calls:
                self.limits.enter_context(threadpool_limits(1, "blas"))
            self.calls += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.calls -= 1
            if not self.calls:
                self.limits.close()


_BLAS_LIMIT = _BlasLimit()


def serial_blas() -> AbstractContextManager[object]:
    """BLAS starts threads of its own for large products, and they would fight with ours."""
    return _BLAS_LIMIT


def in_order(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Generator[Result, None, None]:
    """Map over threads. Results come in the order of `items`, so sums do not depend on timing."""
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
