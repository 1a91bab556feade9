"""Run a block computation over `Draws`, in memory or chunk by chunk."""

from contextlib import nullcontext
from functools import partial

import numpy as np

from mcbhatta._progress import progress
from mcbhatta.adapter.draws import Draws
from mcbhatta.core import backend
from mcbhatta.core.blocks import BlockFunction, map_blocks
from mcbhatta.core.job import Job
from mcbhatta.core.losses import SQUARED, find_loss
from mcbhatta.core.pooled import Pooled
from mcbhatta.core.records import Record
from mcbhatta.core.roots import BadDraw
from mcbhatta.core.threads import serial_blas, thread_count

# Each thread expands one vector of a `Pooled` at a time. Together they hold at most this many
# values in each of their few arrays, so that more cores do not cost more memory.
_EXPANDED_VALUES = 45_000_000


def pooled_threads(values_a_vector: int) -> int:
    return max(1, min(thread_count(), _EXPANDED_VALUES // values_a_vector))


def _on_drawn(
    function: BlockFunction[Record], block: Pooled, job: Job, positions: np.ndarray
) -> Record:
    return function(block.draw(positions), job, positions)


def _map_pooled(
    function: BlockFunction[Record], values: Pooled, job: Job, positions: np.ndarray
) -> Record:
    if hasattr(values.mu, "dask"):
        from mcbhatta.analysis.chunked import map_pooled

        return map_pooled(function, values, job, positions)
    with progress("Estimating") as report:
        return map_blocks(function, values, job, positions, report)


def run(
    function: BlockFunction[Record],
    draws: Draws,
    loss: str = SQUARED,
    *,
    pooled: BlockFunction[Record] | None = None,
) -> Record:
    """`pooled` does the work of `function` on a `Pooled`. Without it, p is drawn block by block."""
    values, threads, exact = draws.values, thread_count(), False
    if isinstance(values, Pooled):
        function = pooled or partial(_on_drawn, function)
        if pooled and values.exact:
            values, exact = values[:1, :1], True
        threads = pooled_threads(int(np.prod(values.shape[:2])) * values.shape[-1])
    # The size of the whole input decides, so that chunking never changes a result.
    large = values.size >= backend.COMPILE_FROM
    job = Job(
        find_loss(loss),
        values.shape[0],
        draws.weights,
        draws.normalize,
        large,
        threads if large else 1,
        exact,
    )
    batch = values.shape[2:-1]
    positions = np.arange(int(np.prod(batch))).reshape(batch)
    try:
        if isinstance(values, Pooled):
            with serial_blas() if large else nullcontext():
                return _map_pooled(function, values, job, positions)
        if hasattr(values, "dask"):
            from mcbhatta.analysis.chunked import map_chunks

            return map_chunks(function, values, job, positions)
        with progress("Estimating") as report:
            return map_blocks(function, np.asarray(values), job, positions, report)
    except BadDraw as bad:
        raise draws.explain(bad) from None
