"""Where the refits of a study run: on threads, in processes, or on a Dask cluster."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

from mcbhatta.core.execution.threads import serial_blas

# Tasks in hand for each worker: enough to keep it busy, and few enough to bound the memory.
_AHEAD = 4


class Workers(NamedTuple):
    executor: futures.Executor
    size: int
    share: Callable[[Any], Any] = lambda item: item
    """Stands for an argument that many tasks take."""

    def unordered(
        self, function: Any, tasks: Iterable[tuple[Any, tuple]]
    ) -> Generator[tuple, None, None]:
        """Each task is a label and arguments. Yields the labels and results as they finish."""
        waiting, running = iter(tasks), dict[futures.Future, Any]()
        try:
            while True:
                for label, arguments in islice(waiting, _AHEAD * self.size - len(running)):
                    running[self.executor.submit(function, *arguments)] = label
                if not running:
                    return
                # Without a timeout, Windows would not hear Ctrl-C.
                for future in futures.wait(running, 1, futures.FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def cluster() -> Any:
    """The Dask client that is active, or None."""
    if "distributed" not in sys.modules:
        return None
    from mcbhatta.analysis.chunked import active_client

    return active_client()


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _same(item: Any) -> Any:
    return item


@contextmanager
def workers(client: Any, cores: int, holds_gil: bool) -> Iterator[Workers]:
    """After Ctrl-C, refits that are under way are not waited for."""
    if client is not None:
        threads = sum(client.nthreads().values())
        chosen = Workers(
            client.get_executor(pure=False),
            max(threads, cores),
            lambda item: client.submit(_same, item, pure=False),
        )
    elif holds_gil and cores > 1 and not multiprocessing.current_process().daemon:
        # As in PyMC. A forked process has what was compiled here; any other compiles for itself.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        pool = futures.ProcessPoolExecutor(cores, context, _ignore_interrupts)
        chosen = Workers(pool, cores)
    else:
        chosen = Workers(futures.ThreadPoolExecutor(cores), cores)
    try:
        with serial_blas():
            yield chosen
    finally:
        chosen.executor.shutdown(wait=False)
