"""Run a computation over pairs of vectors: a tile of pairs at a time, a few draws at a time.

A pair needs both of its vectors in the same draw, and its error bar needs all of its draws. All the
pairs' series would not fit in memory, so the work is cut in three ways:

- a *tile* is a rectangle of pairs whose series do fit;
- a *piece* is the values of a tile in a few draws, and the series are filled in piece by piece;
- a *slab* is the whole series of a few of its pairs, and they are summarised slab by slab.

Each side's vectors are laid out as ``(shared, own)``. Two vectors form a pair if they agree along
the first axis, so the results are ``(shared, left, right)``. A *draw* here is a place in the pairs'
series, to which each side brings one of its own samples.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import in_order
from mcbhatta.core.records import Record, map_arrays
from mcbhatta.core.roots import BadDraw, as_coins, checked_totals

# The most values that a tile's series hold, which is 720 MB. Smaller tiles read each vector more
# often.
SERIES_VALUES = 90_000_000

# The values in a piece. A smaller one stays in the cache better, and costs more calls from Python.
PIECE_VALUES = 500_000

# The values in a slab, with the same trade-off.
SLAB_VALUES = 150_000

# Draws that sum to one this closely are not divided by their sums, which saves a pass over them.
SUM_ROUNDING = 1e-14


class Side(NamedTuple):
    """One of the two members of every pair."""

    posterior: Any
    """A `Posterior`, of which only the `shape` and the `gathered` draws are used."""
    normalize: bool
    """Its draws may have any positive sum."""
    samples: np.ndarray
    """The sample of its posterior that it brings to each draw of the series."""
    vectors: np.ndarray
    """Flat positions in its batch, as ``(shared, own)``."""
    order: np.ndarray | None = None
    """The order that makes its categories those of the other side, if they differ."""


class PairPlaces(NamedTuple):
    """Where some pairs lie. Each field has an index for each pair."""

    shared: np.ndarray
    left: np.ndarray
    right: np.ndarray


class PairTile(NamedTuple):
    """The pairs of some vectors of the left side with some of the right."""

    left: Side
    right: Side | None
    """None if the left is paired with itself."""
    pairs: PairPlaces
    """Each pair's place in the tile."""
    corner: tuple[int, int, int]
    """The place of the tile among all pairs, as ``(shared, left, right)``."""
    values_per_pair: int = 1
    """How many values a pair has in each draw."""

    @property
    def pair_count(self) -> int:
        return len(self.pairs.shared)


PairFunction = Callable[[np.ndarray, np.ndarray | None, PairPlaces], np.ndarray]
"""Takes the roots of both sides, ``(draw, shared, own, category)``, and the pairs. It returns their
values as ``(draw, pair, *entries)``. The right roots are None if they are the left ones."""

Summary = Callable[[np.ndarray, Job], Record]
"""Takes ``(series, draw)``, which it may overwrite, and returns arrays that start with `series`."""

Pieces = Callable[[PairFunction, PairTile, Job], Iterable[np.ndarray]]
"""Gives the pieces of a tile, in the order of their draws."""


class BadSide(Exception):
    """A `BadDraw` of the first or of the second side, with its index in that side's values."""

    def __init__(self, bad: BadDraw, second: bool) -> None:
        super().__init__(bad, second)
        self.bad = bad
        self.second = second


def _even_cuts(size: int, longest: int) -> list[slice]:
    """Return the fewest slices, of about one length and at most `longest`, that cover `size`."""
    count = math.ceil(size / max(longest, 1))
    step = math.ceil(size / count)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _grid_shape(left: Side, right: Side | None) -> tuple[int, int, int]:
    """Return the shape ``(shared, left, right)`` of all pairs."""
    shared, rows = left.vectors.shape
    columns = rows if right is None else right.vectors.shape[1]
    return shared, rows, columns


def _tile_shape(left: Side, right: Side | None, most_pairs: int) -> tuple[int, int]:
    """Return how many of the left's own vectors a tile takes, and how many of the right's.

    A square has the most pairs for the vectors that it reads.
    """
    _, rows, columns = _grid_shape(left, right)
    square_side = math.isqrt(most_pairs)
    if right is not None:
        height = min(rows, max(square_side, most_pairs // columns))
        return height, min(columns, most_pairs // height)
    if math.comb(rows, 2) <= most_pairs:
        return rows, rows
    return square_side, square_side


def _tile_at(
    left: Side, right: Side | None, cuts: tuple[slice, ...], values_per_pair: int
) -> PairTile:
    """Return the tile that these cuts of ``(shared, left, right)`` take from all pairs."""
    shared, rows, columns = cuts
    other = left if right is None else right
    tile_left = left._replace(vectors=left.vectors[shared, rows])
    tile_right = other._replace(vectors=other.vectors[shared, columns])

    is_wanted = np.ones(_grid_shape(tile_left, tile_right), bool)
    is_on_diagonal = right is None and rows == columns
    if is_on_diagonal:
        is_wanted = np.triu(is_wanted, 1)
    return PairTile(
        left=tile_left,
        right=None if is_on_diagonal else tile_right,
        pairs=PairPlaces(*np.nonzero(is_wanted)),
        corner=(shared.start, rows.start, columns.start),
        values_per_pair=values_per_pair,
    )


def pair_tiles(
    left: Side, right: Side | None, most_values: int, values_per_pair: int = 1
) -> Iterator[PairTile]:
    """Yield tiles that cover all pairs, and whose series each hold at most `most_values`.

    Without `right`, each pair of two different vectors of the left comes once.
    """
    most_pairs = max(most_values // (len(left.samples) * values_per_pair), 1)
    height, width = _tile_shape(left, right, most_pairs)
    depth = most_pairs // (height * width)
    shared, rows, columns = _grid_shape(left, right)
    cuts_by_axis = _even_cuts(shared, depth), _even_cuts(rows, height), _even_cuts(columns, width)
    for cuts in itertools.product(*cuts_by_axis):
        _, row_cut, column_cut = cuts
        is_mirror_image = right is None and row_cut.start > column_cut.start
        if is_mirror_image:
            continue
        tile = _tile_at(left, right, cuts, values_per_pair)
        if tile.pair_count:
            yield tile


def sides_of(tile: PairTile) -> list[Side]:
    """Return the one or two sides whose draws a tile reads."""
    if tile.right is None:
        return [tile.left]
    return [tile.left, tile.right]


def draw_cuts(tile: PairTile, values: int) -> list[slice]:
    """Return the draws of each piece, so that it reads and writes about this many values."""
    read_per_draw = sum(side.vectors.size * side.posterior.shape[-1] for side in sides_of(tile))
    written_per_draw = tile.pair_count * tile.values_per_pair
    step = max(1, values // (read_per_draw + written_per_draw))
    return [slice(start, start + step) for start in range(0, len(tile.left.samples), step)]


def _located_in_posterior(bad: BadDraw, side: Side, cut: slice) -> BadDraw:
    """Return a bad draw of the block of a piece, with its index in the side's whole posterior."""
    draw, shared, own, category = bad.index
    shape = side.posterior.shape
    vectors_per_sample = math.prod(shape[2:-1])
    flat_index = side.samples[cut][draw] * vectors_per_sample + side.vectors[shared, own]
    index = [int(i) for i in np.unravel_index(flat_index, shape[:-1])]
    return BadDraw(bad.kind, bad.value, (*index, category))


def _checked_roots(block: np.ndarray, side: Side) -> np.ndarray:
    """Return the roots of a side's block, ``(draw, shared, own, category)``, or raise `BadDraw`.

    The block is overwritten.
    """
    is_coin = block.shape[-1] == 1
    block = as_coins(block) if is_coin else block.astype(float, copy=False)
    totals = checked_totals(block, side.normalize)
    if np.abs(totals - 1).max() > SUM_ROUNDING:
        block *= 1 / totals
    try:
        with np.errstate(invalid="raise"):
            np.sqrt(block, out=block)
    except FloatingPointError:
        # The block has passed its check, so what was negative was so by rounding.
        np.nan_to_num(block, copy=False)
    if side.order is None:
        return block
    return block.take(side.order, -1)


def piece_values(
    function: PairFunction, tile: PairTile, cut: slice, *blocks: np.ndarray
) -> np.ndarray:
    """Return the piece, ``(draw, pair, *entries)``, of the draws in `cut`.

    `blocks` hold those draws of the tile's sides, and are overwritten.
    """
    roots = []
    for i, (side, block) in enumerate(zip(sides_of(tile), blocks, strict=True)):
        try:
            roots.append(_checked_roots(block, side))
        except BadDraw as bad:
            raise BadSide(_located_in_posterior(bad, side, cut), second=i == 1) from None
    right_roots = None if tile.right is None else roots[1]
    return function(roots[0], right_roots, tile.pairs)


def local_pieces(function: PairFunction, tile: PairTile, job: Job) -> Iterator[np.ndarray]:
    """Return the `Pieces` of a tile, as this process computes them on the job's threads."""

    def piece(cut: slice) -> np.ndarray:
        sides = sides_of(tile)
        blocks = [side.posterior.gathered(side.samples[cut], side.vectors) for side in sides]
        return piece_values(function, tile, cut, *blocks)

    return in_order(piece, draw_cuts(tile, PIECE_VALUES), job.threads)


def _summary_of_slab(summary: Summary[Record], series: np.ndarray, job: Job, cut: slice) -> Record:
    """Return the summary, ``(pair, *entries, ...)``, of some pairs of a tile's series."""
    slab = series[:, cut]
    draws, *slab_shape = slab.shape
    flat_summary = summary(np.ascontiguousarray(slab.reshape(draws, -1).T), job)
    return map_arrays(lambda field: field.reshape(*slab_shape, *field.shape[1:]), flat_summary)


class _Results:
    """The summaries of all pairs, which are filled in slab by slab."""

    def __init__(self, left: Side, right: Side | None) -> None:
        self.shape = _grid_shape(left, right)
        self.is_symmetric = right is None
        # The first slab shows which arrays a summary has.
        self.record: Any = None

    @property
    def pair_count(self) -> int:
        """The number of pairs that must be computed."""
        shared, rows, _ = self.shape
        if self.is_symmetric:
            return shared * math.comb(rows, 2)
        return math.prod(self.shape)

    def store(self, slab_summary: Any, tile: PairTile, cut: slice) -> None:
        """Put the summary of the pairs in `cut` of a tile into their places."""
        first_shared, first_row, first_column = tile.corner
        shared = tile.pairs.shared[cut] + first_shared
        rows = tile.pairs.left[cut] + first_row
        columns = tile.pairs.right[cut] + first_column

        def allocate(field: np.ndarray) -> np.ndarray:
            return np.zeros(self.shape + field.shape[1:], field.dtype)

        def fill(whole: np.ndarray, field: np.ndarray) -> np.ndarray:
            whole[shared, rows, columns] = field
            if self.is_symmetric:
                whole[shared, columns, rows] = field
            return whole

        if self.record is None:
            self.record = map_arrays(allocate, slab_summary)
        map_arrays(fill, self.record, slab_summary)


def _summarise_tile(
    summary: Summary[Record], series: np.ndarray, tile: PairTile, job: Job, results: _Results
) -> None:
    """Summarise a tile's series, ``(draw, pair, *entries)``, into `results`."""
    cuts = _even_cuts(tile.pair_count, SLAB_VALUES // (len(series) * tile.values_per_pair))
    summarise_slab = partial(_summary_of_slab, summary, series, job)
    with closing(in_order(summarise_slab, cuts, job.threads)) as slab_summaries:
        for cut, slab_summary in zip(cuts, slab_summaries, strict=True):
            results.store(slab_summary, tile, cut)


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
    """Return the `summary` of the series that `function` gives for each pair.

    The record's arrays start with ``(shared, left, right, *entries)``, where `entries` is the shape
    of a pair's values in one draw. Without `right` they are symmetric, with zeros on the diagonal.
    """
    draws = len(left.samples)
    results = _Results(left, right)
    pairs_done = 0
    for tile in pair_tiles(left, right, most_values or SERIES_VALUES, math.prod(entries)):
        series = np.empty((draws, tile.pair_count, *entries))
        draws_done = 0
        for piece in pieces(function, tile, job):
            series[draws_done : draws_done + len(piece)] = piece
            draws_done += len(piece)
            if job.report:
                job.report(pairs_done + tile.pair_count * draws_done / draws, results.pair_count)
        _summarise_tile(summary, series, tile, job, results)
        pairs_done += tile.pair_count
        # Otherwise the series of two tiles would be in memory at once.
        del series
    return results.record
