"""Running a computation over the vectors of `Draws`, or over pairs of them.

An analysis supplies a block function, and the engine picks the route: in memory, on threads, or
over Dask chunks. `chunked` is imported only when it is needed, since it loads Dask.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from mcbhatta._progress import progress
from mcbhatta.adapter.pairs.pairing import Pairing
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.core import pairs
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution import backend
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import BlockFunction, map_blocks, serial_blas, thread_count
from mcbhatta.core.losses import SQUARED, find_loss
from mcbhatta.core.records import Record
from mcbhatta.core.roots import BadDraw


def run(
    function: BlockFunction[Record], draws: Draws, loss: str = SQUARED, **settings: Any
) -> Record:
    """Return the record of a block function for all vectors, with the batch dims first.

    `settings` are further keywords of `function`. A bad draw raises an error with its labels.
    """
    posterior = draws.posterior.condensed()
    job, thread_context = _plan_job(posterior, loss, normalize=draws.normalize)
    block_function = partial(function, **settings)
    try:
        with thread_context:
            with progress("Estimating") as report:
                # A special kind of posterior may have a route of its own.
                record = posterior.at_once(function, job._replace(report=report), **settings)
                if record is not None:
                    return record
                if not posterior.chunked:
                    return map_blocks(block_function, posterior, job, report=report)

            # This route has several stages, and shows their progress itself.
            from mcbhatta.analysis.chunked import map_chunks

            return map_chunks(block_function, posterior, job)
    except BadDraw as bad:
        raise draws.explain(bad) from None


def _plan_job(
    posterior: Posterior, loss: str, *, normalize: bool
) -> tuple[Job, AbstractContextManager[Any]]:
    """Return the job for a posterior, and the context in which its threads should run."""
    job = Job(
        loss=find_loss(loss),
        errors=posterior.errors,
        weights=posterior.weights,
        normalize=normalize,
    )
    # The size of the whole input decides, so that chunking never changes a result.
    if posterior.size < backend.COMPILE_FROM:
        return job, nullcontext()
    threads, thread_context = posterior.workers()
    return job._replace(large=True, threads=threads), thread_context


def run_pairs(
    function: pairs.PairFunction, summary: pairs.Summary[Record], pairing: Pairing
) -> Record:
    """Return the `summary` of the series that `function` gives for each pair of vectors.

    The record's arrays start with the axes that `Layout.labelled` takes.
    """
    job, thread_context = _plan_pair_job(pairing)
    sides = (pairing.left, pairing.right)
    map_pairs = partial(pairs.map_pairs, function, summary, *sides, entries=pairing.layout.entries)
    is_chunked = any(side.posterior.chunked for side in sides if side is not None)
    try:
        with progress("Comparing") as report, thread_context:
            if not is_chunked:
                return map_pairs(job._replace(report=report))

            from mcbhatta.analysis.chunked import pair_pieces

            # Dask holds a tile's pieces beside its series, so a tile may be only half as large.
            return map_pairs(job, pieces=pair_pieces, most_values=pairs.SERIES_VALUES // 2)
    except pairs.BadSide as fault:
        trace = pairing.traces[-1] if fault.second else pairing.traces[0]
        raise trace.explain(fault.bad) from None


def _plan_pair_job(pairing: Pairing) -> tuple[Job, AbstractContextManager[Any]]:
    """Return the job for a pairing, and the context in which its threads should run."""
    job = Job(errors=pairing.errors, weights=pairing.weights)
    left = pairing.left
    values_per_sample = pairing.size + left.vectors.size * left.posterior.shape[-1]
    if len(left.samples) * values_per_sample < backend.COMPILE_FROM:
        return job, nullcontext()
    return job._replace(large=True, threads=thread_count()), serial_blas()
