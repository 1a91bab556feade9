"""Run a computation over pairs of vectors: a tile of pairs at a time, a few draws at a time.

A pair needs both of its vectors in the same draw, and its error bar needs all of its draws. So a
tile's series are first formed along the draws, and then summarised along the pairs.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import in_order
from mcbhatta.core.records import Record, map_arrays
from mcbhatta.core.roots import BadDraw, as_coins, checked_totals

SERIES_VALUES = 90_000_000
"""The most that a tile's series hold. Smaller tiles read each vector more often."""
_PIECE_VALUES, _SLAB_VALUES = 500_000, 150_000
_ROUNDING = 1e-14


class Side(NamedTuple):
    """One of the two members of every pair."""

    posterior: Any
    normalize: bool
    samples: np.ndarray
    """Flat positions among its draws, one for each draw of the series."""
    vectors: np.ndarray
    """Flat positions in its batch, as ``(shared, own)``: pairs agree in the first."""
    order: np.ndarray | None = None
    """Of its categories, if that must change."""


class Tile(NamedTuple):
    left: Side
    right: Side | None
    """None if the left is paired with itself."""
    pairs: tuple[np.ndarray, ...]
    """Each pair's ``(shared, left, right)`` place in the tile."""
    corner: tuple[int, int, int]
    width: int = 1
    """How many values a pair has in each draw."""


PairFunction = Callable[[np.ndarray, np.ndarray | None, tuple[np.ndarray, ...]], np.ndarray]
"""From the roots of both sides, ``(draw, shared, own, category)``, and the pairs, to their values
as ``(draw, pair, *entries)``."""
Summary = Callable[[np.ndarray, Job], Record]
"""Takes ``(series, draw)``, and may overwrite it."""
Pieces = Callable[[PairFunction, Tile, Job], Iterable[np.ndarray]]
"""Gives the values of a tile for one run of draws after another."""


class BadSide(Exception):
    """A `BadDraw` of the first or of the second side, with its index in that side's values."""

    def __init__(self, bad: BadDraw, second: bool) -> None:
        super().__init__(bad, second)
        self.bad, self.second = bad, second


def _roots(block: np.ndarray, side: Side, second: bool) -> np.ndarray:
    """`side` says where the block came from. The block is overwritten."""
    block = as_coins(block) if block.shape[-1] == 1 else block.astype(float, copy=False)
    try:
        totals = checked_totals(block, side.normalize)
    except BadDraw as bad:
        draw, *vector, category = bad.index
        place = side.samples[draw] * math.prod(side.posterior.shape[2:-1]) + side.vectors[*vector]
        index = (*map(int, np.unravel_index(place, side.posterior.shape[:-1])), category)
        raise BadSide(BadDraw(bad.kind, bad.value, index), second) from None
    if np.abs(totals - 1).max() > _ROUNDING:
        block *= 1 / totals
    try:
        with np.errstate(invalid="raise"):
            np.sqrt(block, out=block)
    except FloatingPointError:
        # What was negative was so by rounding.
        np.nan_to_num(block, copy=False)
    return block if side.order is None else block.take(side.order, -1)


def piece_values(function: PairFunction, tile: Tile, cut: slice, *blocks: np.ndarray) -> np.ndarray:
    """`blocks` are those of the tile's sides, for the draws in `cut`."""
    roots = [
        _roots(block, side._replace(samples=side.samples[cut]), second)
        for block, side, second in zip(blocks, sides_of(tile), (False, True), strict=False)
    ]
    return function(roots[0], roots[1] if len(roots) > 1 else None, tile.pairs)


def sides_of(tile: Tile) -> list[Side]:
    return [tile.left] if tile.right is None else [tile.left, tile.right]


def draw_cuts(tile: Tile, values: int) -> list[slice]:
    """Runs of draws that hold about this many values."""
    each = sum(side.vectors.size * side.posterior.shape[-1] for side in sides_of(tile))
    step = max(1, values // (each + len(tile.pairs[0]) * tile.width))
    return [slice(start, start + step) for start in range(0, len(tile.left.samples), step)]


def local_pieces(function: PairFunction, tile: Tile, job: Job) -> Iterator[np.ndarray]:
    def run(cut: slice) -> np.ndarray:
        blocks = (one.posterior.gathered(one.samples[cut], one.vectors) for one in sides_of(tile))
        return piece_values(function, tile, cut, *blocks)

    return in_order(run, draw_cuts(tile, _PIECE_VALUES), job.threads)


def _cuts(size: int, most: int) -> list[slice]:
    step = -(-size // -(-size // max(most, 1)))
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def pair_tiles(left: Side, right: Side | None, most_values: int, each: int = 1) -> Iterator[Tile]:
    """Without `right`, each pair of two different vectors comes once."""
    (shared, rows), columns = left.vectors.shape, (right or left).vectors.shape[1]
    room = max(most_values // (len(left.samples) * each), 1)
    if right is None:
        height = width = rows if rows * (rows - 1) // 2 <= room else max(math.isqrt(room), 1)
    else:
        height = min(rows, max(math.isqrt(room), room // columns))
        width = min(columns, room // height)
    for outer in _cuts(shared, room // (height * width)):
        for down in _cuts(rows, height):
            for across in _cuts(columns, width):
                one, other = (
                    side._replace(vectors=side.vectors[outer, cut])
                    for side, cut in ((left, down), (right or left, across))
                )
                wanted = np.ones((*one.vectors.shape, other.vectors.shape[1]), bool)
                alone = right is None and down == across
                pairs = np.nonzero(np.triu(wanted, 1) if alone else wanted)
                if len(pairs[0]) and (right is not None or down.start <= across.start):
                    corner = outer.start, down.start, across.start
                    yield Tile(one, None if alone else other, pairs, corner, each)


def _summarised(summary: Summary[Record], series: np.ndarray, job: Job, cut: slice) -> Record:
    some = series[:, cut]
    found = summary(np.ascontiguousarray(some.reshape(len(some), -1).T), job)
    return map_arrays(lambda values: values.reshape(*some.shape[1:], *values.shape[1:]), found)


def map_pairs(
    function: PairFunction,
    summary: Summary[Record],
    left: Side,
    right: Side | None,
    job: Job,
    pieces: Pieces = local_pieces,
    most_values: int | None = None,
    entries: tuple[int, ...] = (),
) -> Record:
    """The record's arrays start with ``(shared, left, right, *entries)``.

    Without `right` they are symmetric, and the diagonal is left at zero.
    """
    shape, size = (*left.vectors.shape, (right or left).vectors.shape[1]), len(left.samples)
    total = math.prod(shape) if right else math.prod(shape[:2]) * (shape[2] - 1) // 2
    whole: Any = None
    done = 0

    def store(at: list[np.ndarray], out: np.ndarray, part: np.ndarray) -> np.ndarray:
        out[*at] = part
        if right is None:
            out[at[0], at[2], at[1]] = part
        return out

    for tile in pair_tiles(left, right, most_values or SERIES_VALUES, math.prod(entries)):
        count, filled = len(tile.pairs[0]), 0
        series = np.empty((size, count, *entries))
        for piece in pieces(function, tile, job):
            series[filled : filled + len(piece)] = piece
            filled += len(piece)
            if job.report:
                job.report(done + count * filled / size, total)
        slabs = _cuts(count, _SLAB_VALUES // (size * tile.width))
        with closing(
            in_order(partial(_summarised, summary, series, job), slabs, job.threads)
        ) as parts:
            for cut, part in zip(slabs, parts, strict=True):
                if whole is None:
                    whole = map_arrays(lambda x: np.zeros(shape + x.shape[1:], x.dtype), part)
                at = [
                    places[cut] + start
                    for places, start in zip(tile.pairs, tile.corner, strict=True)
                ]
                map_arrays(partial(store, at), whole, part)
        done += count
        # Before the next tile's is made.
        del series, parts
    return whole
