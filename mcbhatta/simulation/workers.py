"""Where the refits of a study run: on threads, in processes, or on a Dask cluster."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

from mcbhatta.core.execution.parallel import serial_blas

# Tasks in hand for each worker: enough to keep it busy, and few enough to bound the memory.
TASKS_PER_WORKER = 4

# A wait for results ends after this many seconds, since Windows would not hear Ctrl-C during it.
LONGEST_WAIT = 1


class Task(NamedTuple):
    """One call for a worker to make."""

    label: Any
    """Stays in this process, and comes back with the result."""
    arguments: tuple[Any, ...]


def _unchanged(value: Any) -> Any:
    return value


class Workers(NamedTuple):
    """A pool of threads, of processes or of Dask's workers."""

    executor: futures.Executor
    size: int
    """How many tasks can run at once."""
    share: Callable[[Any], Any] = _unchanged
    """Returns a stand-in for an argument that many tasks take, so that a cluster gets it once."""

    def run_unordered(
        self, function: Callable[..., Any], tasks: Iterable[Task]
    ) -> Generator[tuple[Any, Any], None, None]:
        """Yield the label and the result of each task, as they finish.

        Tasks are taken only as there is room for them. Closing the generator cancels those that
        have not started.
        """
        remaining = iter(tasks)
        labels: dict[futures.Future, Any] = {}
        try:
            while True:
                room = TASKS_PER_WORKER * self.size - len(labels)
                for task in islice(remaining, room):
                    future = self.executor.submit(function, *task.arguments)
                    labels[future] = task.label
                if not labels:
                    return
                finished, _ = futures.wait(labels, LONGEST_WAIT, futures.FIRST_COMPLETED)
                for future in finished:
                    yield labels.pop(future), future.result()
        finally:
            for future in labels:
                future.cancel()


def dask_client() -> Any:
    """Return the Dask client that is active, or None, without importing Dask to find out."""
    if "distributed" not in sys.modules:
        return None
    from mcbhatta.analysis.chunked import active_client

    return active_client()


def _on_cluster(client: Any, cores: int) -> Workers:
    """Return the workers of a Dask client."""
    threads = sum(client.nthreads().values())
    return Workers(
        executor=client.get_executor(pure=False),
        size=max(threads, cores),
        share=lambda value: client.submit(_unchanged, value, pure=False),
    )


def _ignore_interrupts() -> None:
    """Leave Ctrl-C to the main process, which keeps what has finished."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _in_processes(cores: int) -> Workers:
    """Return a pool of new processes."""
    # As in PyMC. A forked process has what was compiled here; any other compiles for itself.
    start_method = "fork" if sys.platform == "linux" else "spawn"
    executor = futures.ProcessPoolExecutor(
        cores, mp_context=multiprocessing.get_context(start_method), initializer=_ignore_interrupts
    )
    return Workers(executor=executor, size=cores)


@contextmanager
def open_workers(client: Any, cores: int, *, holds_gil: bool) -> Iterator[Workers]:
    """Yield the workers of the Dask `client`, if there is one, and otherwise local ones.

    Tasks that hold Python's global lock get processes, and others threads. On leaving, as after
    Ctrl-C, tasks that are under way are not waited for.
    """
    may_have_children = not multiprocessing.current_process().daemon
    if client is not None:
        workers = _on_cluster(client, cores)
    elif holds_gil and cores > 1 and may_have_children:
        workers = _in_processes(cores)
    else:
        workers = Workers(executor=futures.ThreadPoolExecutor(cores), size=cores)
    try:
        with serial_blas():
            yield workers
    finally:
        workers.executor.shutdown(wait=False)
