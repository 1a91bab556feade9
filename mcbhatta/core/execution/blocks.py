"""Run a computation over all the vectors of an array, a cache-sized block at a time."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import in_order
from mcbhatta.core.records import Record, map_arrays
from mcbhatta.core.roots import BadDraw

BLOCK_VALUES = 500_000
_SHORTEST_RUN = 80
_LARGEST_REUSED_BYTES = 31 * 2**20

BlockFunction = Callable[..., Record]
"""Takes a block of a `Posterior`, the job, and the flat positions of its vectors in the batch."""
Tile = tuple[slice, ...]


def tiles(batch: tuple[int, ...], vectors: int) -> list[Tile]:
    """Cover the batch dims with boxes of at most `vectors` entries (one, at the least)."""
    cuts = []
    for size in reversed(batch):
        step = max(1, min(size, vectors))
        cuts.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
        vectors //= size
    return list(itertools.product(*reversed(cuts)))


def flat_positions(batch: Sequence[int]) -> np.ndarray:
    return np.arange(np.prod(batch, dtype=int)).reshape(batch)


def assemble(batch: tuple[int, ...], boxes: Sequence[Tile], parts: Sequence[Record]) -> Record:
    def whole(*arrays: np.ndarray) -> np.ndarray:
        out = np.empty(batch + arrays[0].shape[len(batch) :], arrays[0].dtype)
        for box, array in zip(boxes, arrays, strict=True):
            out[box] = array
        return out

    return map_arrays(whole, *parts)


def map_blocks(
    function: BlockFunction[Record],
    posterior: Any,
    job: Job,
    positions: np.ndarray | None = None,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> Record:
    """The record's arrays get the batch dims. `positions` are for a part of a larger batch."""
    (*batch, categories), draws = posterior.shape[2:], max(part.size for part in posterior.strata)
    places = flat_positions(batch) if positions is None else positions
    fitting = BLOCK_VALUES // (draws * max(categories, 2))
    # Long chains get larger blocks: reading a few values from each draw wastes cache lines.
    boxes = tiles(places.shape, max(fitting, min(_SHORTEST_RUN // categories, 4 * fitting)))
    inner = job._replace(threads=1) if len(boxes) > 1 else job._replace(report=report)

    if len(boxes) > 1:
        # glibc hands freed memory back once it exceeds twice the largest array freed so far, and
        # every block would then fault its pages in again. This one is never touched.
        block_bytes = 8 * posterior.size // len(boxes)
        np.empty(min(2 * block_bytes, _LARGEST_REUSED_BYTES), np.uint8)

    def run(box: Tile) -> Record:
        here = np.asarray(places[box])
        try:
            record = function(posterior.vectors(box).as_block(), inner, here.ravel())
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
    return assemble(places.shape, boxes, parts)
