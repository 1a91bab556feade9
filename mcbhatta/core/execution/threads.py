"""A plain thread pool, and the limits on how many threads run.

The kernels release the GIL, so Numba's own threading layer is not needed. Depending on what is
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

# The most values that all threads together may form at once, which is 360 MB for each copy. A
# higher limit would put more cores to work on long vectors, at the cost of memory.
_EXPANDED_VALUES = 45_000_000


def _available_cores() -> int:
    """Return the number of cores that this process may use, where the system tells."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """Return the number of threads to use: MCBHATTA_NUM_THREADS, or else one for each core."""
    setting = os.environ.get("MCBHATTA_NUM_THREADS")
    if not setting:
        return _available_cores()
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"MCBHATTA_NUM_THREADS is {setting!r}. Set it to a positive integer.")
    return int(setting)


def expanding_threads(values_a_vector: int) -> int:
    """Return the number of threads to use where each forms all the draws of one vector.

    It is limited, so that more cores do not cost ever more memory.
    """
    affordable = _EXPANDED_VALUES // values_a_vector
    return max(1, min(thread_count(), affordable))


class _BlasLimit:
    """A context that holds BLAS to one thread, and that overlapping calls can share.

    BLAS has one setting for the whole process. So the first call to enter changes it, and the last
    to leave restores it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.active_calls = 0
        self.limits = ExitStack()

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self.lock:
            if self.active_calls == 0:
                self.limits.enter_context(threadpool_limits(1, "blas"))
            self.active_calls += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.active_calls -= 1
            if self.active_calls == 0:
                self.limits.close()


_BLAS_LIMIT = _BlasLimit()


def serial_blas() -> AbstractContextManager[object]:
    """Return a context in which BLAS starts no threads of its own, which would fight with ours."""
    return _BLAS_LIMIT


def in_order(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Generator[Result, None, None]:
    """Yield `function` of each item, computed on threads.

    The results come in the order of `items`, so sums do not depend on timing. Closing the
    generator cancels the work that has not begun.
    """
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
