"""Run a computation over the vectors of `Draws`, or over pairs of them, in memory or on Dask."""

from contextlib import nullcontext
from functools import partial
from typing import Any

from mcbhatta._progress import progress
from mcbhatta.adapter.pairs.pairing import Pairing
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.core import pairs
from mcbhatta.core.execution import backend
from mcbhatta.core.execution.blocks import BlockFunction, map_blocks
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import serial_blas, thread_count
from mcbhatta.core.losses import SQUARED, find_loss
from mcbhatta.core.records import Record
from mcbhatta.core.roots import BadDraw


def run(
    function: BlockFunction[Record], draws: Draws, loss: str = SQUARED, **settings: Any
) -> Record:
    """`settings` are further keywords of `function`."""
    posterior, each = draws.posterior.condensed(), partial(function, **settings)
    # The size of the whole input decides, so that chunking never changes a result.
    large = posterior.size >= backend.COMPILE_FROM
    threads, context = posterior.workers() if large else (1, nullcontext())
    job = Job(find_loss(loss), posterior.errors, posterior.weights, draws.normalize, large, threads)
    try:
        with context:
            with progress("Estimating") as report:
                found = posterior.at_once(function, job._replace(report=report), **settings)
                if found is None and not posterior.chunked:
                    found = map_blocks(each, posterior, job, report=report)
            if found is None:
                from mcbhatta.analysis.chunked import map_chunks

                found = map_chunks(each, posterior, job)
    except BadDraw as bad:
        raise draws.explain(bad) from None
    return found


def run_pairs(
    function: pairs.PairFunction, summary: pairs.Summary[Record], pairing: Pairing
) -> Record:
    """The record's arrays start with the axes that `Layout.labelled` takes."""
    left, right, entries = pairing.left, pairing.right, pairing.layout.entries
    work = len(left.samples) * (pairing.size + left.vectors.size * left.posterior.shape[-1])
    large = work >= backend.COMPILE_FROM
    threads = thread_count() if large else 1
    job = Job(errors=pairing.errors, weights=pairing.weights, large=large, threads=threads)
    route: dict[str, Any] = {}
    if left.posterior.chunked or (right or left).posterior.chunked:
        from mcbhatta.analysis.chunked import pair_pieces

        # Dask holds a tile's pieces beside its series.
        route = {"pieces": pair_pieces, "most_values": pairs.SERIES_VALUES // 2}
    try:
        with progress("Comparing") as report, serial_blas() if large else nullcontext():
            job = job._replace(report=None if route else report)
            return pairs.map_pairs(function, summary, left, right, job, entries=entries, **route)
    except pairs.BadSide as fault:
        raise pairing.traces[-1 if fault.second else 0].explain(fault.bad) from None
