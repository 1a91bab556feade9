"""Block computations on a Dask array, under whatever scheduler is active.

An error bar needs every draw of a vector, so work is divided by vector. Samplers write the other
way, a few draws of everything at a time, and such a trace has to be regrouped first.
"""

import itertools
import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial, reduce
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback

from mcbhatta._errors import InputError
from mcbhatta._progress import progress
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.blocks import (
    BlockFunction,
    Tile,
    assemble,
    flat_positions,
    map_blocks,
    tiles,
)
from mcbhatta.core.execution.job import Job
from mcbhatta.core.pairs import PairFunction, Side, draw_cuts, piece_values, sides_of
from mcbhatta.core.pairs import Tile as PairTile
from mcbhatta.core.records import Record
from mcbhatta.core.roots import BadDraw

CHUNK_BYTES = 64 * 2**20
# A local scheduler regroups in memory, so anything larger goes through a temporary file.
REGROUP_IN_MEMORY_BYTES = 256 * 2**20


class _ScratchFile:
    """An array on disk, in pieces that are each written whole and read whole.

    A piece is what one chunk of the writer and one of the reader have in common.
    """

    def __init__(self, path: Path, written: da.Array, read: da.Array) -> None:
        self.path, self.shape, self.dtype, self.ndim = path, read.shape, read.dtype, read.ndim
        pairs = zip(written.chunks, read.chunks, strict=True)
        self.edges = [np.union1d(np.cumsum((0, *a)), np.cumsum((0, *b))) for a, b in pairs]
        sizes = reduce(np.multiply.outer, map(np.diff, self.edges)) * self.dtype.itemsize
        self.offsets = sizes.cumsum().reshape(sizes.shape) - sizes
        path.touch()

    def _pieces(self, key: Tile) -> Iterator[tuple[int, Tile]]:
        """The offset of each piece in a chunk, and its place there."""
        axes = [
            [
                (index, slice(low - cut.start, high - cut.start))
                for index, (low, high) in enumerate(itertools.pairwise(edges.tolist()))
                if cut.start <= low < cut.stop
            ]
            for edges, cut in zip(self.edges, key, strict=True)
        ]
        for piece in itertools.product(*axes):
            index, place = zip(*piece, strict=True)
            yield int(self.offsets[index]), place

    def __getitem__(self, key: Tile) -> np.ndarray:
        key = tuple(slice(*cut.indices(size)) for cut, size in zip(key, self.shape, strict=True))
        chunk = np.empty([cut.stop - cut.start for cut in key], self.dtype)
        with self.path.open("rb") as file:
            for offset, place in self._pieces(key):
                file.seek(offset)
                piece = chunk[place]
                if piece.flags.c_contiguous:
                    file.readinto(piece.data)
                else:
                    piece[:] = np.fromfile(file, self.dtype, piece.size).reshape(piece.shape)
        return chunk

    def __setitem__(self, key: Tile, chunk: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for offset, place in self._pieces(key):
                file.seek(offset)
                file.write(np.ascontiguousarray(chunk[place], self.dtype).data)


def active_client() -> Any:
    """The distributed client that computes, or None under a local scheduler."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "gather") else None


@contextmanager
def _local_progress(description: str) -> Iterator[None]:
    with progress(description) as report:

        def on_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            done = len(state["finished"])
            report(done, done + sum(len(state[name]) for name in ("ready", "waiting", "running")))

        with Callback(posttask=on_task):
            yield


@contextmanager
def _by_vector(values: da.Array) -> Iterator[da.Array]:
    """The array in chunks that each hold all draws and categories of some vectors."""
    batch_axes = range(2, values.ndim - 1)
    wanted = {axis: "auto" if axis in batch_axes else -1 for axis in range(values.ndim)}
    regrouped = values.rechunk(wanted, block_size_limit=CHUNK_BYTES)
    # Merging whole chunks holds little at once; splitting them between outputs holds everything.
    spans = np.prod([max(values.chunks[axis]) / max(regrouped.chunks[axis]) for axis in batch_axes])
    held = spans * np.prod(regrouped.chunksize) * values.dtype.itemsize
    split_draws = values.numblocks[0] * values.numblocks[1] * values.numblocks[-1] > 1
    if (
        active_client()
        or not split_draws
        or regrouped.npartitions == 1
        or held <= REGROUP_IN_MEMORY_BYTES
    ):
        yield regrouped
        return
    with tempfile.TemporaryDirectory(dir=dask.config.get("temporary-directory", None)) as folder:
        if shutil.disk_usage(folder).free < values.nbytes:
            raise InputError(
                f"Regrouping this trace by vector needs {values.nbytes / 1e9:.1f} GB in "
                f"{Path(folder).parent}. Free some space, or set DASK_TEMPORARY_DIRECTORY."
            )
        longer_runs = values.rechunk({1: "auto", values.ndim - 1: -1}, block_size_limit=CHUNK_BYTES)
        scratch = _ScratchFile(Path(folder, "draws"), longer_runs, regrouped)
        with _local_progress("Regrouping draws"):
            da.store(longer_runs, scratch, lock=False)
        meta = np.empty((0,) * values.ndim, values.dtype)
        yield da.from_array(scratch, regrouped.chunks, name=False, meta=meta, fancy=False)


def _run_chunk(
    function: BlockFunction[Record], job: Job, positions: np.ndarray, box: Tile, part: Posterior
) -> Record:
    try:
        return map_blocks(function, part, job, positions)
    except BadDraw as bad:
        raise bad.shifted(tuple(cut.start for cut in box)) from None


def _compute(tasks: list[Any]) -> list[Record]:
    client = active_client()
    if client is None:
        with _local_progress("Estimating"):
            return list(dask.compute(*tasks))
    from distributed import as_completed

    futures = client.compute(tasks)
    with progress("Estimating") as report:
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            if future.status == "error":
                break
            report(done, len(futures))
    return list(client.gather(futures))


def _itself(values: Any) -> Any:
    return values


def _shared(values: Any) -> Any:
    # Inside a partial, Dask neither hashes it nor takes it apart.
    return dask.delayed(partial(_itself, values))()


def _filled(posterior: Posterior, chunk: np.ndarray) -> Posterior:
    return replace(posterior, values=chunk)


def _pieces(part: Posterior, chunks: da.Array | None, boxes: list[Tile]) -> list[Any]:
    if chunks is None:
        # It is in memory, or what it is computed from is, so every task shares it whole.
        whole = _shared(part)
        return [dask.delayed(methodcaller("vectors", box))(whole) for box in boxes]
    fill = dask.delayed(partial(_filled, replace(part, values=None)))
    return list(map(fill, chunks.to_delayed().ravel()))


@contextmanager
def _parts(posterior: Posterior) -> Iterator[tuple[list[Tile], list[Any]]]:
    """Boxes that cover the batch, and the delayed part of the posterior in each."""
    batch, arrays = posterior.shape[2:-1], [part.array for part in posterior.parts]
    boxes = tiles(batch, max(1, CHUNK_BYTES * math.prod(batch) // (8 * posterior.size)))
    with ExitStack() as stack:
        lazy = {
            i: stack.enter_context(_by_vector(array))
            for i, array in enumerate(arrays)
            if isinstance(array, da.Array)
        }
        if lazy:
            finest = max(lazy.values(), key=lambda array: array.npartitions).chunks
            boxes = [cuts[2:-1] for cuts in da.core.slices_from_chunks(finest)]
            lazy = {i: array.rechunk((-1, -1, *finest[2:])) for i, array in lazy.items()}
        pieces = [_pieces(part, lazy.get(i), boxes) for i, part in enumerate(posterior.parts)]
        yield boxes, list(map(dask.delayed(posterior.from_parts), *pieces))


def map_chunks(function: BlockFunction[Record], posterior: Posterior, job: Job) -> Record:
    """As `map_blocks`, which runs on each chunk."""
    positions = flat_positions(posterior.shape[2:-1])
    with _parts(posterior) as (boxes, parts):
        if len(boxes) > 1:
            job = job._replace(threads=1)
        tasks = [
            dask.delayed(partial(_run_chunk, function, job, np.asarray(positions[box]), box))(part)
            for part, box in zip(parts, boxes, strict=True)
        ]
        return assemble(positions.shape, boxes, _compute(tasks))


class _Shaped(NamedTuple):
    shape: tuple[int, ...]


def _blocks_of(side: Side, cuts: list[slice]) -> list[Any]:
    """Delayed, for each run of draws."""
    values = side.posterior.array
    if not isinstance(values, da.Array):
        takes = (methodcaller("gathered", side.samples[cut], side.vectors) for cut in cuts)
        whole = _shared(side.posterior)
        return [dask.delayed(take)(whole) for take in takes]
    flat = values.reshape(values.shape[0] * values.shape[1], -1, values.shape[-1])
    for axis, wanted in (1, side.vectors.ravel()), (0, side.samples):
        if not np.array_equal(wanted, np.arange(flat.shape[axis])):
            flat = da.take(flat, wanted, axis)
    runs = tuple(len(side.samples[cut]) for cut in cuts)
    # A copy, since the chunk may be the user's own array.
    shaped = partial(_copied, shape=(-1, *side.vectors.shape, values.shape[-1]))
    return list(map(dask.delayed(shaped), flat.rechunk((runs, -1, -1)).to_delayed().ravel()))


def _mixed_blocks_of(side: Side, cuts: list[slice]) -> list[Any]:
    """As `_blocks_of`, from each part of a mixture in turn."""
    if len(side.posterior.parts) == 1:
        return _blocks_of(side, cuts)
    pieces: list[list[Any]] = [[] for _ in cuts]
    for part, stratum in zip(side.posterior.parts, side.posterior.strata, strict=True):
        inside = stratum.holds(side.samples)
        ends = np.cumsum([0, *(inside[cut].sum() for cut in cuts)])
        met = np.flatnonzero(np.diff(ends))
        its_side = side._replace(posterior=part, samples=side.samples[inside] - stratum.cut.start)
        blocks = _blocks_of(its_side, [slice(ends[i], ends[i + 1]) for i in met])
        for i, block in zip(met, blocks, strict=True):
            pieces[i] += [inside[cuts[i]], block]
    return [dask.delayed(_merged)(*masks_and_blocks) for masks_and_blocks in pieces]


def _merged(*masks_and_blocks: np.ndarray) -> np.ndarray:
    masks, blocks = masks_and_blocks[::2], masks_and_blocks[1::2]
    return np.concatenate(blocks)[np.concatenate([*map(np.flatnonzero, masks)]).argsort()]


def _copied(chunk: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.array(chunk).reshape(shape)


def pair_pieces(function: PairFunction, tile: PairTile, job: Job) -> list[np.ndarray]:
    """As `local_pieces`. Work is divided by draw, as samplers write, so nothing is regrouped."""
    cuts = draw_cuts(tile, CHUNK_BYTES // 8)
    blocks = [_mixed_blocks_of(side, cuts) for side in sides_of(tile)]
    # Of the values, a task needs only their shape.
    left, right = (
        side and side._replace(posterior=_Shaped(side.posterior.shape))
        for side in (tile.left, tile.right)
    )
    light = tile._replace(left=left, right=right)  # type: ignore[arg-type]
    tasks = [
        dask.delayed(partial(piece_values, function, light, cut))(*sides)
        for cut, *sides in zip(cuts, *blocks, strict=True)
    ]
    return _compute(tasks)
