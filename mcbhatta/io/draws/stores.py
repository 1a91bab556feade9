"""netCDF and Zarr traces. Read with xarray, so either ArviZ generation opens the other's files."""

import contextlib
import importlib.util
import warnings
from pathlib import Path

import xarray as xr

from mcbhatta._errors import InputError, listing, require
from mcbhatta.adapter.read.trace import AVERAGE, as_tree
from mcbhatta.io.packed import read_by_library

STORE = "a saved trace"
# Variables above this size stay on disk, in chunks of about this size.
CHUNK_BYTES = 64 * 2**20


def _chunked(variable: xr.Variable) -> xr.Variable:
    from dask.array.core import normalize_chunks

    stored = variable.encoding.get("preferred_chunks")
    if stored:
        previous = tuple(stored.get(dim, size) for dim, size in variable.sizes.items())
        wanted = ("auto",) * (variable.ndim - 1) + (-1,)
    else:
        # An unchunked file can be cut anywhere; by vector needs no regrouping.
        previous, cut = None, 2 if variable.ndim > 3 else min(1, variable.ndim - 1)
        wanted = tuple("auto" if axis == cut else -1 for axis in range(variable.ndim))
    if previous and all(
        size == full for size, full in zip(previous[:2], variable.shape, strict=False)
    ):
        wanted = (-1, -1, *wanted[2:])[: variable.ndim]
    chunks = normalize_chunks(wanted, variable.shape, CHUNK_BYTES, variable.dtype, previous)
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))


def _prepared(group: xr.Dataset) -> xr.Dataset:
    """Small variables in memory, so that the file can be moved or replaced; large ones lazy."""
    for name, variable in list(group.variables.items()):
        if variable.dtype.kind == "O" and name in group.data_vars:
            continue
        if variable.nbytes <= CHUNK_BYTES:
            variable.load()
        elif importlib.util.find_spec("dask") and name in group.data_vars:
            group[name] = _chunked(variable)
    group.close()
    return group


def _zarr_groups(path: Path) -> dict[str, xr.Dataset]:
    zarr = require("zarr", "zarr", "Reading a Zarr trace")
    root = zarr.open_group(path, mode="r")
    # PyMC keeps its sampler's state, pickled, in a group whose name starts with an underscore.
    names = [name for name in root.group_keys() if not name.startswith("_")]
    if AVERAGE in root.attrs:
        models = list(root.group_keys())
        names = ["", *models, *(f"{it}/{name}" for it in models for name in root[it].group_keys())]
    return {
        name or "/": xr.open_dataset(
            path, engine="zarr", group=name or None, chunks=None, cache=False
        )
        for name in names or [None]
    }


def read_store(path: Path, engine: str) -> xr.DataTree:
    kind = "Zarr store" if engine == "zarr" else "netCDF file"
    with read_by_library(path, kind), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*consolidated metadata|Duplicate dimension")
        groups = (
            _zarr_groups(path)
            if engine == "zarr"
            else xr.open_groups(path, engine=engine, cache=False)
        )
        trace = as_tree({name: _prepared(group) for name, group in groups.items()})
    trace.attrs["read_as"] = f"{STORE} with the groups {listing(trace.children or '/')}"
    return trace


def read_hdf5(path: Path) -> xr.DataTree:
    """A netCDF trace, or emcee's backend. Other HDF5 files have no names for their axes."""
    import h5py

    with contextlib.suppress(OSError), h5py.File(path) as root:
        runs = [group for group in root.values() if "nwalkers" in group.attrs and "chain" in group]
        if len(runs) == 1:
            # The array is longer than the run, until that ends.
            steps = runs[0]["chain"][: int(runs[0].attrs["iteration"])]
            draws = xr.Dataset({"p": (("chain", "draw", "p_dim_0"), steps.swapaxes(0, 1))})
            draws = draws.assign_coords({dim: range(size) for dim, size in draws.sizes.items()})
            trace = as_tree({"posterior": draws})
            trace.attrs["read_as"] = (
                f"emcee's backend: {steps.shape[1]} walkers as chains of {len(steps)} draws, with "
                "all parameters in 'p'"
            )
            return trace
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*phony_dims")
        trace = read_store(path, "h5netcdf")
    dims = {str(dim) for node in trace.subtree for dim in node.dims}
    if dims and all(dim.startswith("phony_dim") for dim in dims):
        raise InputError(
            f"{path} is an HDF5 file without named dims, so it is no trace. Save its draws as "
            f"(chain, draw, category): np.save('draws.npy', h5py.File({str(path)!r})['NAME'][:])"
        )
    return trace
