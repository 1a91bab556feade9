"""Sharing out work: a pool of threads, and a posterior's vectors in cache-sized blocks.

`map_blocks` runs a block function over all the vectors. `in_order` is the pool that it uses, which
also serves any other work that comes in independent parts.
"""

import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import Any, TypeVar

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.execution.job import Job, Report
from mcbhatta.core.records import Record, map_arrays
from mcbhatta.core.roots import BadDraw

# --- The pool, and the limits on how many threads run ---
# The kernels release the GIL, so Numba's own threading layer is not needed. Depending on what is
# installed, that layer is unsafe after a fork or when called from several threads.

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


def expanding_threads(values_per_vector: int) -> int:
    """Return the number of threads to use where each forms all the draws of one vector.

    It is limited, so that more cores do not cost ever more memory.
    """
    affordable = _EXPANDED_VALUES // values_per_vector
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


# --- Blocks ---
# The batch is covered with *boxes*, each of which has a slice for every batch dim. The draws of the
# vectors in one box make one block.

# The values in a block. Smaller blocks stay in cache, and larger ones spend less time in Python.
BLOCK_VALUES = 500_000

# Reading only a few values from each draw wastes cache lines. So the blocks of long chains grow
# until they take this many from each draw,
_SHORTEST_RUN = 80

# but by no more than this factor.
_MOST_GROWTH = 4

# glibc adapts its thresholds only to freed arrays of under 32 MiB.
_LARGEST_REUSED_BYTES = 31 * 2**20

BlockFunction = Callable[..., Record]
"""Takes a block of a `Posterior`, the job, and the flat positions of its vectors in the batch."""

Box = tuple[slice, ...]


def _report_nothing(done: float, total: float) -> None:
    pass


def map_blocks(
    function: BlockFunction[Record],
    posterior: Any,
    job: Job,
    positions: np.ndarray | None = None,
    report: Report = _report_nothing,
) -> Record:
    """Return the record of `function` for all vectors, with the batch dims first in its arrays.

    If `posterior` is a part of a larger batch, `positions` has its vectors' flat positions there.
    """
    if positions is None:
        positions = flat_positions(posterior.shape[2:-1])
    boxes = cover_batch(positions.shape, _vectors_per_block(posterior))
    if len(boxes) > 1:
        return _map_many_blocks(function, posterior, job, positions, boxes, report)

    # One block is all the work, so it may use the threads and report progress itself.
    (box,) = boxes
    with _locating_bad_draws(box):
        block = posterior.vectors(box).as_block()
        record = function(block, job._replace(report=report), positions.ravel())
    report(1, 1)
    return assemble(positions.shape, boxes, [_with_batch_dims(record, box)])


def _map_many_blocks(
    function: BlockFunction[Record],
    posterior: Any,
    job: Job,
    positions: np.ndarray,
    boxes: list[Box],
    report: Report,
) -> Record:
    """Return what `map_blocks` does, with the blocks shared out among the job's threads."""
    _keep_freed_memory(block_bytes=8 * posterior.size // len(boxes))
    serial_job = job._replace(threads=1)

    def run_block(box: Box) -> Record:
        with _locating_bad_draws(box):
            block = posterior.vectors(box).as_block()
            record = function(block, serial_job, positions[box].ravel())
        return _with_batch_dims(record, box)

    records = []
    with closing(in_order(run_block, boxes, job.threads)) as results:
        for record in results:
            records.append(record)
            report(len(records), len(boxes))
    return assemble(positions.shape, boxes, records)


def _vectors_per_block(posterior: Any) -> int:
    """Return how many vectors a block should hold. It is zero if even one is too large."""
    categories = posterior.shape[-1]
    samples = max(stratum.size for stratum in posterior.strata)
    # A coin gets a second category in its block.
    fitting = BLOCK_VALUES // (samples * max(categories, 2))
    for_long_runs = min(_SHORTEST_RUN // categories, _MOST_GROWTH * fitting)
    return max(fitting, for_long_runs)


def _keep_freed_memory(block_bytes: int) -> None:
    """Make the allocator keep the memory of one block for the next.

    glibc hands freed memory back once it exceeds twice the largest array freed so far, and every
    block would then fault its pages in again. So we free a large array, which is never touched.
    """
    np.empty(min(2 * block_bytes, _LARGEST_REUSED_BYTES), np.uint8)


def _shape_of(box: Box) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in box)


def _with_batch_dims(record: Record, box: Box) -> Record:
    """Return the record of a block, with the dims of its box in place of the vector axis."""
    shape = _shape_of(box)
    return map_arrays(lambda array: array.reshape(shape + array.shape[1:]), record)


@contextmanager
def _locating_bad_draws(box: Box) -> Iterator[None]:
    """Give a `BadDraw` from this box's block its index in the whole batch."""
    try:
        yield
    except BadDraw as bad:
        chain, draw, vector, category = bad.index
        in_box = [int(i) for i in np.unravel_index(vector, _shape_of(box))]
        unflattened = BadDraw(bad.kind, bad.value, (chain, draw, *in_box, category))
        raise unflattened.shifted(corner_of(box)) from None


def corner_of(box: Box) -> tuple[int, ...]:
    """Return the index of a box's first vector."""
    return tuple(cut.start for cut in box)


def cover_batch(batch: tuple[int, ...], vectors: int) -> list[Box]:
    """Return boxes that cover the batch dims, each of at most `vectors` vectors, or else one.

    The last dims are kept whole first, since their vectors are neighbours in memory.
    """
    cuts_by_dim = []
    for size in reversed(batch):
        step = max(1, min(size, vectors))
        cuts_by_dim.append([slice(i, min(i + step, size)) for i in range(0, size, step)])
        vectors //= size
    return list(itertools.product(*reversed(cuts_by_dim)))


def flat_positions(batch: Sequence[int]) -> np.ndarray:
    """Return the flat position of each vector, in an array of the batch's shape."""
    return np.arange(np.prod(batch, dtype=int)).reshape(batch)


def assemble(batch: tuple[int, ...], boxes: Sequence[Box], records: Sequence[Record]) -> Record:
    """Return the record of the whole batch, in new arrays, given that of each box."""

    def assemble_field(*arrays: np.ndarray) -> np.ndarray:
        other_axes = arrays[0].shape[len(batch) :]
        whole = np.empty(batch + other_axes, arrays[0].dtype)
        for box, array in zip(boxes, arrays, strict=True):
            whole[box] = array
        return whole

    return map_arrays(assemble_field, *records)
