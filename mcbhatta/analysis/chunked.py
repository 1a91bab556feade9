"""The engine's routes for a Dask array, under whatever scheduler is active.

An error bar needs every draw of a vector, so `map_chunks` divides the work by vector. Samplers
write the other way, a few draws of everything at a time, and such a trace has to be *regrouped*
first. Work on pairs, in `pair_pieces`, is divided by draw instead, and needs no regrouping.

A *box* has a slice for each batch dim, and so picks some vectors. A *tile* is a set of pairs whose
series are held at once. The *parts* of a posterior are the models of an average, or else itself.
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
from dask.delayed import Delayed

from mcbhatta._errors import InputError
from mcbhatta._progress import progress
from mcbhatta.analysis.results import BYTES_PER_VALUE
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import (
    BlockFunction,
    Box,
    assemble,
    corner_of,
    cover_batch,
    flat_positions,
    map_blocks,
)
from mcbhatta.core.pairs import PairFunction, PairTile, Side, draw_cuts, piece_values, sides_of
from mcbhatta.core.records import Record
from mcbhatta.core.roots import BadDraw

# The size of one task's draws. Larger chunks make fewer tasks, and cost memory on each worker.
CHUNK_BYTES = 64 * 2**20

# A local scheduler regroups in memory, so anything larger goes through a temporary file.
REGROUP_IN_MEMORY_BYTES = 256 * 2**20


# Computing tasks.


def active_client() -> Any:
    """Return the distributed client that computes, or None under a local scheduler."""
    # A client's scheduler is one of its methods. Looking there avoids importing `distributed`.
    owner = getattr(get_scheduler(), "__self__", None)
    if hasattr(owner, "gather"):
        return owner
    return None


@contextmanager
def _local_progress(description: str) -> Iterator[None]:
    """Show the progress of what a local scheduler computes in this context."""
    with progress(description) as report:

        def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            done = len(state["finished"])
            remaining = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
            report(done, done + remaining)

        with Callback(posttask=after_task):
            yield


def _compute(tasks: list[Delayed]) -> list[Any]:
    """Return the result of each task, and show progress meanwhile."""
    client = active_client()
    if client is None:
        with _local_progress("Estimating"):
            return list(dask.compute(*tasks))

    from distributed import as_completed

    futures = client.compute(tasks)
    with progress("Estimating") as report:
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            if future.status == "error":
                # Gathering raises that error.
                break
            report(done, len(futures))
    return list(client.gather(futures))


def _identity(value: Any) -> Any:
    return value


def _shared(value: Any) -> Delayed:
    """Return one task that gives this value to all the tasks that need it."""
    # Inside a partial, Dask neither hashes it nor takes it apart.
    return dask.delayed(partial(_identity, value))()


# Work that is divided by vector.


def map_chunks(function: BlockFunction[Record], posterior: Posterior, job: Job) -> Record:
    """Return what `map_blocks` would, by running that on each chunk as a Dask task."""
    positions = flat_positions(posterior.shape[2:-1])
    with _split_by_vector(posterior) as (boxes, chunks):
        if len(boxes) > 1:
            # The scheduler's threads take the place of ours.
            job = job._replace(threads=1)
        tasks = []
        for chunk, box in zip(chunks, boxes, strict=True):
            run_chunk = partial(_run_chunk, function, job, np.asarray(positions[box]), box)
            tasks.append(dask.delayed(run_chunk)(chunk))
        return assemble(positions.shape, boxes, _compute(tasks))


def _run_chunk(
    function: BlockFunction[Record], job: Job, positions: np.ndarray, box: Box, chunk: Posterior
) -> Record:
    """Return the record of the vectors in one box. A bad draw gets its index in the whole batch."""
    try:
        return map_blocks(function, chunk, job, positions)
    except BadDraw as bad:
        raise bad.shifted(corner_of(box)) from None


@contextmanager
def _split_by_vector(posterior: Posterior) -> Iterator[tuple[list[Box], list[Delayed]]]:
    """Give boxes that cover the batch, and the delayed posterior of each.

    They must be computed within the context, which holds any temporary files. The parts of a
    mixture may be chunked differently, or not at all, and are cut into the same boxes.
    """
    with ExitStack() as stack:
        regrouped = {}
        for i, part in enumerate(posterior.parts):
            if isinstance(part.array, da.Array):
                regrouped[i] = stack.enter_context(_regrouped(part.array))

        if regrouped:
            finest = max(regrouped.values(), key=lambda array: array.npartitions).chunks
            boxes = [cuts[2:-1] for cuts in da.core.slices_from_chunks(finest)]
            regrouped = {i: array.rechunk((-1, -1, *finest[2:])) for i, array in regrouped.items()}
        else:
            batch = posterior.shape[2:-1]
            total_bytes = BYTES_PER_VALUE * posterior.size
            vectors_per_chunk = max(1, CHUNK_BYTES * math.prod(batch) // total_bytes)
            boxes = cover_batch(batch, vectors_per_chunk)

        chunks_by_part = [
            _delayed_chunks(part, regrouped.get(i), boxes) for i, part in enumerate(posterior.parts)
        ]
        from_parts = dask.delayed(posterior.from_parts)
        yield boxes, [from_parts(*parts) for parts in zip(*chunks_by_part, strict=True)]


def _delayed_chunks(part: Posterior, array: da.Array | None, boxes: list[Box]) -> list[Delayed]:
    """Return the delayed posterior of each box. `array`, if there is one, has a chunk for each."""
    if array is None:
        # It is in memory, or what it is computed from is, so every task shares it whole.
        whole = _shared(part)
        return [dask.delayed(methodcaller("vectors", box))(whole) for box in boxes]
    without_values = replace(part, values=None)
    with_values = dask.delayed(partial(_with_values, without_values))
    return [with_values(chunk) for chunk in array.to_delayed().ravel()]


def _with_values(posterior: Posterior, values: np.ndarray) -> Posterior:
    """Return the posterior with its draws put back."""
    return replace(posterior, values=values)


# Regrouping.


@contextmanager
def _regrouped(values: da.Array) -> Iterator[da.Array]:
    """Give the array in chunks that each hold all the draws and categories of some vectors."""
    chunk_sizes: dict[int, Any] = dict.fromkeys(range(values.ndim), -1)
    for axis in _batch_axes(values):
        chunk_sizes[axis] = "auto"
    by_vector = values.rechunk(chunk_sizes, block_size_limit=CHUNK_BYTES)
    if not _needs_scratch_file(values, by_vector):
        yield by_vector
        return

    with tempfile.TemporaryDirectory(dir=dask.config.get("temporary-directory", None)) as folder:
        if shutil.disk_usage(folder).free < values.nbytes:
            raise InputError(
                f"Regrouping this trace by vector needs {values.nbytes / 1e9:.1f} GB in "
                f"{Path(folder).parent}. Free some space, or set DASK_TEMPORARY_DIRECTORY."
            )
        # Longer runs of draws make for fewer and larger pieces in the file.
        by_draw = values.rechunk({1: "auto", values.ndim - 1: -1}, block_size_limit=CHUNK_BYTES)
        scratch = _ScratchFile(Path(folder, "draws"), written=by_draw, read=by_vector)
        with _local_progress("Regrouping draws"):
            da.store(by_draw, scratch, lock=False)
        meta = np.empty((0,) * values.ndim, values.dtype)
        yield da.from_array(scratch, by_vector.chunks, name=False, meta=meta, fancy=False)


def _batch_axes(values: da.Array) -> range:
    """Return the axes of the batch in ``(chain, draw, *batch, category)``."""
    return range(2, values.ndim - 1)


def _needs_scratch_file(values: da.Array, by_vector: da.Array) -> bool:
    """Return whether Dask would hold too much in memory to turn the one array into the other."""
    if active_client():
        # A cluster's workers spill to disk themselves, and may not share our folder.
        return False
    chunks_per_vector = values.numblocks[0] * values.numblocks[1] * values.numblocks[-1]
    if chunks_per_vector == 1 or by_vector.npartitions == 1:
        return False
    # Merging whole chunks holds little at once. A chunk that is split between several new ones
    # makes Dask hold all of those.
    splits = [
        max(values.chunks[axis]) / max(by_vector.chunks[axis]) for axis in _batch_axes(values)
    ]
    held_bytes = np.prod(splits) * np.prod(by_vector.chunksize) * values.dtype.itemsize
    return bool(held_bytes > REGROUP_IN_MEMORY_BYTES)


class _ScratchFile:
    """An array on disk that Dask writes in the chunks of one array, and reads in those of another.

    A *piece* is what a written chunk and a read chunk have in common. Each is contiguous in the
    file, so it is written whole and read whole.
    """

    def __init__(self, path: Path, written: da.Array, read: da.Array) -> None:
        self.path = path
        self.shape = read.shape
        self.dtype = read.dtype
        self.ndim = read.ndim

        # For each axis, the positions at which pieces meet, and both ends.
        self.edges = []
        for written_sizes, read_sizes in zip(written.chunks, read.chunks, strict=True):
            written_edges = np.cumsum((0, *written_sizes))
            read_edges = np.cumsum((0, *read_sizes))
            self.edges.append(np.union1d(written_edges, read_edges))

        lengths_by_axis = [np.diff(edges) for edges in self.edges]
        piece_bytes = reduce(np.multiply.outer, lengths_by_axis) * self.dtype.itemsize
        self.offsets = piece_bytes.cumsum().reshape(piece_bytes.shape) - piece_bytes
        path.touch()

    def _spans(self, axis: int, cut: slice) -> list[tuple[int, slice]]:
        """Return the number of each piece along one axis of a chunk, and its slice of the chunk."""
        spans = []
        for number, (low, high) in enumerate(itertools.pairwise(self.edges[axis].tolist())):
            if cut.start <= low < cut.stop:
                spans.append((number, slice(low - cut.start, high - cut.start)))
        return spans

    def _pieces(self, key: tuple[slice, ...]) -> Iterator[tuple[int, tuple[slice, ...]]]:
        """Yield the offset in the file of each piece of a chunk, and its place in the chunk."""
        spans_by_axis = [self._spans(axis, cut) for axis, cut in enumerate(key)]
        for spans in itertools.product(*spans_by_axis):
            numbers, place = zip(*spans, strict=True)
            yield int(self.offsets[numbers]), place

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        key = tuple(slice(*cut.indices(size)) for cut, size in zip(key, self.shape, strict=True))
        chunk = np.empty([cut.stop - cut.start for cut in key], self.dtype)
        with self.path.open("rb") as file:
            for offset, place in self._pieces(key):
                file.seek(offset)
                piece = chunk[place]
                if piece.flags.c_contiguous:
                    # This saves a copy.
                    file.readinto(piece.data)
                else:
                    piece[:] = np.fromfile(file, self.dtype, piece.size).reshape(piece.shape)
        return chunk

    def __setitem__(self, key: tuple[slice, ...], chunk: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for offset, place in self._pieces(key):
                file.seek(offset)
                file.write(np.ascontiguousarray(chunk[place], self.dtype).data)


# Work on pairs, which is divided by draw.


def pair_pieces(function: PairFunction, tile: PairTile, job: Job) -> list[np.ndarray]:
    """Return a tile's series in pieces, with one Dask task for each run of draws."""
    cuts = draw_cuts(tile, CHUNK_BYTES // BYTES_PER_VALUE)
    draws_by_side = [_delayed_draws(side, cuts) for side in sides_of(tile)]
    light_tile = tile._replace(left=_without_draws(tile.left), right=_without_draws(tile.right))
    tasks = []
    for cut, *draws in zip(cuts, *draws_by_side, strict=True):
        tasks.append(dask.delayed(partial(piece_values, function, light_tile, cut))(*draws))
    return _compute(tasks)


class _ShapeOnly(NamedTuple):
    """Stands in for a posterior in a task, which is given its draws separately."""

    shape: tuple[int, ...]


def _without_draws(side: Side | None) -> Any:
    """Return a side that is cheap to send to a worker. None stays None."""
    if side is None:
        return None
    stand_in: Any = _ShapeOnly(side.posterior.shape)
    return side._replace(posterior=stand_in)


def _delayed_draws(side: Side, cuts: list[slice]) -> list[Delayed]:
    """Return a side's draws in each cut of its samples, as ``(sample, *vectors, category)``."""
    if len(side.posterior.parts) > 1:
        return _delayed_draws_of_mixture(side, cuts)
    return _delayed_draws_of_part(side, cuts)


def _delayed_draws_of_part(side: Side, cuts: list[slice]) -> list[Delayed]:
    """Return the `_delayed_draws` of a side that is no mixture."""
    values = side.posterior.array
    if not isinstance(values, da.Array):
        whole = _shared(side.posterior)
        gatherers = [methodcaller("gathered", side.samples[cut], side.vectors) for cut in cuts]
        return [dask.delayed(gather)(whole) for gather in gatherers]

    categories = values.shape[-1]
    flat = values.reshape(values.shape[0] * values.shape[1], -1, categories)
    flat = _take(flat, side.vectors.ravel(), axis=1)
    flat = _take(flat, side.samples, axis=0)
    run_lengths = tuple(len(side.samples[cut]) for cut in cuts)
    chunks = flat.rechunk((run_lengths, -1, -1)).to_delayed().ravel()
    reshape = dask.delayed(partial(_reshaped_copy, shape=(-1, *side.vectors.shape, categories)))
    return [reshape(chunk) for chunk in chunks]


def _take(array: da.Array, positions: np.ndarray, axis: int) -> da.Array:
    """Return these positions along an axis, with no new tasks if they are all of it in order."""
    if np.array_equal(positions, np.arange(array.shape[axis])):
        return array
    return da.take(array, positions, axis)


def _reshaped_copy(chunk: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a copy that may be overwritten. The chunk may be the user's own array."""
    return np.array(chunk).reshape(shape)


def _delayed_draws_of_mixture(side: Side, cuts: list[slice]) -> list[Delayed]:
    """Return the `_delayed_draws` of a mixture, by taking them from each part in turn."""
    masks_and_draws_by_cut: list[list[Any]] = [[] for _ in cuts]
    for part, stratum in zip(side.posterior.parts, side.posterior.strata, strict=True):
        is_in_part = stratum.holds(side.samples)
        part_samples = side.samples[is_in_part] - stratum.cut.start
        part_side = side._replace(posterior=part, samples=part_samples)

        # The same cuts, counted in this part's samples. Those that have none are left out.
        counts = [is_in_part[cut].sum() for cut in cuts]
        edges = np.cumsum([0, *counts])
        occupied = np.flatnonzero(counts)
        part_cuts = [slice(edges[i], edges[i + 1]) for i in occupied]

        for i, draws in zip(occupied, _delayed_draws_of_part(part_side, part_cuts), strict=True):
            masks_and_draws_by_cut[i] += [is_in_part[cuts[i]], draws]
    return [dask.delayed(_interleave)(*arguments) for arguments in masks_and_draws_by_cut]


def _interleave(*masks_and_draws: np.ndarray) -> np.ndarray:
    """Return the draws of several parts, in the order of the samples.

    The arguments alternate: a mask of the samples that a part holds, and then its draws.
    """
    masks = masks_and_draws[::2]
    draws = masks_and_draws[1::2]
    positions = np.concatenate([np.flatnonzero(mask) for mask in masks])
    return np.concatenate(draws)[positions.argsort()]
