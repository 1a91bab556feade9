"""A 6 GB Zarr trace. Needs 12 GB of temporary disk space, and 7 GB of memory for the check."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import mcbhatta as mb
from benchmarks.timing import Row, described, measured

SHAPE = (4, 1000, 18_750, 10)
LAYOUTS = {"group": (4, 1000, 125, 10), "draw": (1, 25, 18_750, 10)}
# The kernel's high-water mark for the new program alone; ru_maxrss would include its parent's.
CHILD = """
import sys, mcbhatta as mb
mb.estimate(mb.load(sys.argv[1])).to_netcdf(sys.argv[2])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def zarr() -> Iterator[Row]:
    times = {}
    for layout, chunks in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            store, saved = Path(folder, "trace.zarr"), Path(folder, "result.nc")
            weights = da.random.default_rng(0).standard_exponential(SHAPE, chunks=chunks)
            draws = xr.Dataset(
                {"p": (("chain", "draw", "group", "k"), weights / weights.sum(-1, keepdims=True))}
            )
            xr.DataTree.from_dict({"posterior": draws}).to_zarr(store)
            start = time.perf_counter()
            kilobytes = subprocess.run(
                [sys.executable, "-W", "ignore", "-c", CHILD, store, saved],
                check=True,
                capture_output=True,
            ).stdout
            seconds = times[layout] = time.perf_counter() - start
            values = np.empty(SHAPE)
            da.store(xr.open_zarr(store, group="posterior")["p"].data, values, lock=False)
            np.testing.assert_allclose(
                xr.load_dataset(saved)["mcse"], mb.estimate(values)["mcse"], rtol=1e-12
            )
            del values
            work = f"6 GB Zarr trace chunked by {layout}"
            yield measured(work, int(kilobytes) * 1024 / 1e9, " GB peak")
            yield described(work, f"{seconds:.0f} s, same result as in memory")
    yield measured("Chunked by draw", times["draw"] / times["group"], "× the time by group")
