"""Run a computation over all the vectors of an array, a cache-sized block at a time."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from mcbhatta.core.base.records import Record, map_arrays
from mcbhatta.core.base.roots import BadDraw, as_coins
from mcbhatta.core.base.threads import in_order
from mcbhatta.core.run.job import Job

BLOCK_VALUES = 500_000
_SHORTEST_RUN = 80
_LARGEST_REUSED_BYTES = 31 * 2**20

BlockFunction = Callable[[Any, Job, np.ndarray], Record]
"""Takes a block, the job, and the flat positions of the block's vectors in the whole batch."""
Tile = tuple[slice, ...]


def tiles(batch: tuple[int, ...], vectors: int) -> list[Tile]:
    """Cover the batch dims with boxes of at most `vectors` entries (one, at the least)."""
    cuts = []
    for size in reversed(batch):
        step = max(1, min(size, vectors))
        cuts.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
        vectors //= size
    return list(itertools.product(*reversed(cuts)))


def assemble(batch: tuple[int, ...], boxes: Sequence[Tile], parts: Sequence[Record]) -> Record:
    def whole(*arrays: np.ndarray) -> np.ndarray:
        out = np.empty(batch + arrays[0].shape[len(batch) :], arrays[0].dtype)
        for box, array in zip(boxes, arrays, strict=True):
            out[box] = array
        return out

    return map_arrays(whole, *parts)


def map_blocks(
    function: BlockFunction[Record],
    values: Any,
    job: Job,
    positions: np.ndarray,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> Record:
    """Apply `function` to ``(chain, draw, *batch, category)``, an array or `DirichletDraws`.

    The record's arrays get the batch dims.
    """
    chains, draws, *_, categories = values.shape
    fitting = BLOCK_VALUES // (chains * draws * max(categories, 2))
    # Long chains get larger blocks: reading a few values from each draw wastes cache lines.
    boxes = tiles(positions.shape, max(fitting, min(_SHORTEST_RUN // categories, 4 * fitting)))
    inner = job._replace(threads=1) if len(boxes) > 1 else job._replace(report=report)

    if len(boxes) > 1:
        # glibc hands freed memory back once it exceeds twice the largest array freed so far, and
        # every block would then fault its pages in again. This one is never touched.
        block_bytes = 8 * values.size // len(boxes)
        np.empty(min(2 * block_bytes, _LARGEST_REUSED_BYTES), np.uint8)

    def run(box: Tile) -> Record:
        here = np.asarray(positions[box])
        block = values[:, :, *box].reshape(chains, draws, -1, categories)
        try:
            record = function(as_coins(block) if categories == 1 else block, inner, here.ravel())
        except BadDraw as bad:
            chain, draw, vector, category = bad.index
            where = (int(i) for i in np.unravel_index(vector, here.shape))
            local = BadDraw(bad.kind, bad.value, (chain, draw, *where, category))
            raise local.shifted(tuple(cut.start for cut in box)) from None
        return map_arrays(lambda array: array.reshape(here.shape + array.shape[1:]), record)

    parts = []
    with closing(in_order(run, boxes, job.threads)) as results:
        for part in results:
            parts.append(part)
            report(len(parts), len(boxes))
    return assemble(positions.shape, boxes, parts)
