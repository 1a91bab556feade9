"""From one Dask worker, or one core, to two."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client

import mcbhatta as mb
from benchmarks.timing import Row, best_times, measured


def _fit(counts: np.ndarray, cores: int) -> xr.DataTree:
    with mock.patch.dict(os.environ, MCBHATTA_NUM_THREADS=str(cores)):
        return mb.fit(counts, "hierarchical", method="direct", random_seed=1).trace


def workers() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    counts = rng.multinomial(400, rng.dirichlet(100 * rng.dirichlet(np.full(400, 0.5)) + 1e-3, 200))
    one, two = best_times(partial(_fit, counts, 1), partial(_fit, counts, 2), repeats=2)
    yield measured("A direct fit of 200×400, from one core to two", one / two, "× as fast")
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.zarr")
        gammas = da.random.default_rng(0).standard_exponential(
            (4, 1000, 4000, 10), chunks=(4, 1000, 125, 10)
        )
        shares = ("chain", "draw", "group", "k"), gammas / gammas.sum(-1, keepdims=True)
        xr.DataTree.from_dict({"posterior": xr.Dataset({"p": shares})}).to_zarr(plain)
        trace, direct = mb.load(plain), _fit(counts, 2).posterior["p"].chunk()
        calls = {
            "`estimate` of a 1.3 GB Zarr trace": partial(mb.estimate, trace, "p"),
            "`credible_region` of that fit's trace": partial(mb.credible_region, direct),
        }
        times = []
        for count in 1, 2:
            with Client(n_workers=count, threads_per_worker=1, dashboard_address=None):
                times.append(best_times(*calls.values(), repeats=2))
        for work, one, two in zip(calls, *times, strict=True):
            yield measured(f"{work}, from one Dask worker to two", one / two, "× as fast")
