"""Run a computation over the vectors of `Draws`, or over pairs of them, in memory or on Dask."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from mcbhatta._progress import progress
from mcbhatta.adapter.pairs.pairing import Pairing
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.core.base.losses import SQUARED, find_loss
from mcbhatta.core.base.records import Record
from mcbhatta.core.base.roots import BadDraw
from mcbhatta.core.base.threads import serial_blas, thread_count
from mcbhatta.core.conditional.collapsed import total_faults
from mcbhatta.core.conditional.sources import DirichletDraws
from mcbhatta.core.derived import pairs
from mcbhatta.core.mcse.reliability import draw_faults
from mcbhatta.core.run import backend
from mcbhatta.core.run.blocks import BlockFunction, map_blocks
from mcbhatta.core.run.job import Job

# Each thread expands one vector of `DirichletDraws` at a time. Together they hold at most this many
# values in each of their few arrays, so that more cores do not cost more memory.
_EXPANDED_VALUES = 45_000_000

Shortcut = Callable[[DirichletDraws, Job], Record | None]
"""Takes all the vectors at once, to share work among them. None declines."""


def expanding_threads(values_a_vector: int) -> int:
    return max(1, min(thread_count(), _EXPANDED_VALUES // values_a_vector))


def _on_drawn(
    function: BlockFunction[Record], block: DirichletDraws, job: Job, positions: np.ndarray
) -> Record:
    return function(block.draw(), job, positions)


def _map_conditional(
    function: BlockFunction[Record],
    shortcut: Shortcut[Record] | None,
    values: DirichletDraws,
    job: Job,
    positions: np.ndarray,
) -> Record:
    with progress("Estimating") as report:
        found = shortcut(values, job._replace(report=report)) if shortcut else None
        if found is not None:
            return found
        if not values.chunked:
            return map_blocks(function, values, job, positions, report)
    from mcbhatta.analysis.chunked import map_conditional

    return map_conditional(function, values, job, positions)


def run(
    function: BlockFunction[Record],
    draws: Draws,
    loss: str = SQUARED,
    *,
    collapsed: BlockFunction[Record] | None = None,
    shortcut: Shortcut[Record] | None = None,
) -> Record:
    """The keywords do the work of `function` on `DirichletDraws`, by their exact moments.

    Without them, p is drawn block by block.
    """
    values, threads, exact = draws.values, thread_count(), False
    if isinstance(values, DirichletDraws):
        if collapsed is None or not values.collapsible:
            function, shortcut = partial(_on_drawn, function), None
        else:
            function, exact = collapsed, values.exact
        values = values[:1, :1] if exact else values
        threads = expanding_threads(values.samples.size * values.shape[-1])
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
        many_chains=draws.many_chains,
    )
    batch = values.shape[2:-1]
    positions = np.arange(int(np.prod(batch))).reshape(batch)
    try:
        if isinstance(values, DirichletDraws):
            with serial_blas() if large else nullcontext():
                return _map_conditional(function, shortcut, values, job, positions)
        if hasattr(values, "dask"):
            from mcbhatta.analysis.chunked import map_chunks

            return map_chunks(function, values, job, positions)
        with progress("Estimating") as report:
            return map_blocks(function, np.asarray(values), job, positions, report)
    except BadDraw as bad:
        raise draws.explain(bad) from None


def run_pairs(
    function: pairs.PairFunction, summary: pairs.Summary[Record], pairing: Pairing
) -> Record:
    """The record's arrays start with the three axes of `Pairing.labelled`."""
    left, right, leader = pairing.left, pairing.right, pairing.leader
    sides = [left, right or left]
    work = len(left.samples) * (pairing.size + left.vectors.size * left.values.shape[-1])
    large = work >= backend.COMPILE_FROM
    job = Job(
        chains=leader.chains,
        weights=pairing.weights,
        large=large,
        threads=thread_count() if large else 1,
        many_chains=leader.many_chains,
    )
    route: dict[str, Any] = {}
    if any(hasattr(one.values, "dask") or getattr(one.values, "chunked", 0) for one in sides):
        from mcbhatta.analysis.chunked import pair_pieces

        # Dask holds a tile's pieces beside its series.
        route = {"pieces": pair_pieces, "most_values": pairs.SERIES_VALUES // 2}
    try:
        with progress("Comparing") as report, serial_blas() if large else nullcontext():
            job = job._replace(report=None if route else report)
            return pairs.map_pairs(function, summary, left, right, job, **route)
    except pairs.BadSide as fault:
        raise pairing.traces[-1 if fault.second else 0].explain(fault.bad) from None


def _faults_block(block: np.ndarray, job: Job, _: np.ndarray) -> np.ndarray:
    return draw_faults(block)


def vector_faults(draws: Draws) -> np.ndarray:
    """As `draw_faults`. Those of a direct fit show in its seeds, so no p need be drawn."""
    if not draws.conditional:
        return run(_faults_block, draws)
    seeds = draws.values.source.seeds.samples[draws.values.samples]
    ranks = np.unique(seeds, return_inverse=True)[1].reshape(1, -1).astype(float)
    return np.broadcast_to(
        total_faults(ranks, Job(chains=draws.chains))[0], draws.values.shape[2:-1]
    )
