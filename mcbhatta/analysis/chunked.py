"""Block computations on a Dask array, under whatever scheduler is active.

An error bar needs every draw of a vector, so work is divided by vector. Samplers write the other
way, a few draws of everything at a time, and such a trace has to be regrouped first.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback

from mcbhatta._errors import InputError
from mcbhatta._progress import progress
from mcbhatta.core.blocks import BlockFunction, Tile, assemble, map_blocks, tiles
from mcbhatta.core.job import Fields, Job
from mcbhatta.core.pooled import Pooled
from mcbhatta.core.roots import BadDraw

CHUNK_BYTES = 64 * 2**20
# A local scheduler regroups in memory, so anything larger goes through a temporary file.
REGROUP_IN_MEMORY_BYTES = 256 * 2**20


class _ScratchFile:
    """An array on disk, vector by vector. Each access maps it afresh, so nothing stays resident."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.shape, self.dtype, self.ndim = path, shape, dtype, len(shape)
        with path.open("wb") as file:
            file.truncate(int(np.prod(shape)) * dtype.itemsize)

    def _view(self, mode: Any) -> np.ndarray:
        stored = (*self.shape[2:-1], *self.shape[:2], self.shape[-1])
        return np.moveaxis(np.memmap(self.path, self.dtype, mode, shape=stored), (-3, -2), (0, 1))

    def __getitem__(self, key: Tile) -> np.ndarray:
        return np.array(self._view("r")[key])

    def __setitem__(self, key: Tile, values: np.ndarray) -> None:
        # Plain writes: a mapping would fault in whole pages around each short run.
        chains, draws, *batch, categories = self.shape
        chain_cut, draw_cut, *batch_cuts, _ = key
        vectors = np.arange(int(np.prod(batch))).reshape(batch)[tuple(batch_cuts)].ravel()
        values = values.reshape(*values.shape[:2], len(vectors), categories)
        row_bytes = categories * self.dtype.itemsize
        with self.path.open("r+b") as file:
            for here, vector in enumerate(vectors):
                for chain, run in enumerate(values[:, :, here], chain_cut.start):
                    file.seek(((int(vector) * chains + chain) * draws + draw_cut.start) * row_bytes)
                    file.write(run.tobytes())


def _client() -> Any:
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
        _client()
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
        scratch = _ScratchFile(Path(folder, "draws"), values.shape, values.dtype)
        longer_runs = values.rechunk({1: "auto", values.ndim - 1: -1}, block_size_limit=CHUNK_BYTES)
        with _local_progress("Regrouping draws"):
            da.store(longer_runs, scratch, lock=False)
        meta = np.empty((0,) * values.ndim, values.dtype)
        yield da.from_array(scratch, regrouped.chunks, name=False, meta=meta, fancy=False)


def _run_chunk(
    function: BlockFunction, job: Job, positions: np.ndarray, box: Tile, chunk: Any
) -> Fields:
    try:
        return map_blocks(function, chunk, job, positions)
    except BadDraw as bad:
        raise bad.shifted(tuple(cut.start for cut in box)) from None


def _compute(tasks: list[Any]) -> list[Fields]:
    client = _client()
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


def map_chunks(
    function: BlockFunction, values: da.Array, job: Job, positions: np.ndarray
) -> Fields:
    """As `map_blocks`, which runs on each chunk."""
    with _by_vector(values) as regrouped:
        boxes = [cuts[2:-1] for cuts in da.core.slices_from_chunks(regrouped.chunks)]
        if len(boxes) > 1:
            job = job._replace(threads=1)
        tasks = [
            dask.delayed(partial(_run_chunk, function, job, np.asarray(positions[box]), box))(chunk)
            for chunk, box in zip(regrouped.to_delayed().ravel(), boxes, strict=True)
        ]
        return assemble(positions.shape, boxes, _compute(tasks))


def map_pooled(function: BlockFunction, values: Pooled, job: Job, positions: np.ndarray) -> Fields:
    """As `map_chunks`. The draws of μ are small, so every task shares them whole."""
    mu = values.mu.rechunk(-1).to_delayed().item()
    vector_bytes = 8 * values.size // positions.size
    boxes = tiles(positions.shape, max(1, CHUNK_BYTES // vector_bytes))
    if len(boxes) > 1:
        job = job._replace(threads=1)

    def task(box: Tile) -> Any:
        part = replace(values[:, :, *box], mu=None)
        return dask.delayed(
            partial(_run_part, function, job, np.asarray(positions[box]), box, part)
        )(mu)

    return assemble(positions.shape, boxes, _compute([task(box) for box in boxes]))


def _run_part(
    function: BlockFunction, job: Job, positions: np.ndarray, box: Tile, part: Pooled, mu: Any
) -> Fields:
    return _run_chunk(function, job, positions, box, replace(part, mu=mu))
