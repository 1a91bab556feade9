"""Files that hold draws as arrays, so that no columns need to be read.

Such a *store* is a netCDF or Zarr trace, emcee's HDF5 backend, or a file of NumPy's. Traces are
read with xarray, so that either generation of ArviZ opens the other's files.
"""

import contextlib
import importlib.util
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing, require
from mcbhatta.adapter.read.trace import AVERAGE, as_tree
from mcbhatta.io.packed import (
    MAX_UNPACKED_BYTES,
    check_size,
    inner_suffix,
    is_packed,
    on_disk,
    read_by_library,
    read_bytes,
)

STORE = "a saved trace"
"""The words with which ``read_as`` starts for a netCDF or Zarr trace."""

USE_A_STORE = "Save the draws as netCDF or Zarr, which have no limit."
"""The remedy for a file that is too large to be read whole."""

# Variables above this size stay on disk, in chunks of about this size. Larger chunks would take
# more memory on each thread, and smaller ones more of Dask's time.
CHUNK_BYTES = 64 * 2**20

# Each format is known by its first bytes, of which this many are enough.
SIGNATURE_BYTES = 8
_HDF5 = b"\x89HDF"
_CLASSIC_NETCDF = b"CDF"
_NETCDF_THAT_SCIPY_READS = (b"CDF\x01", b"CDF\x02")
_NPY = b"\x93NUMPY"
_PICKLE = b"\x80"
_PARQUET = b"PAR1"


# netCDF and Zarr


def _chunk_request(variable: xr.Variable) -> tuple[tuple[Any, ...], tuple[int, ...] | None]:
    """Return the chunks to ask Dask for, and those of the file if it has any.

    The variable is taken to be ``(chain, draw, *batch, category)``. In the request, -1 keeps an
    axis whole, and "auto" lets Dask cut it.
    """
    ndim = variable.ndim
    preferred = variable.encoding.get("preferred_chunks")
    if not preferred:
        # An unchunked file can be cut anywhere, and a cut between vectors needs no regrouping.
        has_batch = ndim > 3
        cut_axis = 2 if has_batch else min(1, ndim - 1)
        return tuple("auto" if axis == cut_axis else -1 for axis in range(ndim)), None

    file_chunks = tuple(preferred.get(dim, size) for dim, size in variable.sizes.items())
    request: tuple[Any, ...] = ("auto",) * (ndim - 1) + (-1,)
    if file_chunks[:2] == variable.shape[:2]:
        # Each chunk of the file has all the samples, and so should each of Dask's.
        request = (-1, -1, *request[2:])[:ndim]
    return request, file_chunks


def _chunked(variable: xr.Variable) -> xr.Variable:
    """Return a variable in Dask chunks of about `CHUNK_BYTES`, which follow those of its file."""
    from dask.array.core import normalize_chunks

    request, file_chunks = _chunk_request(variable)
    chunks = normalize_chunks(request, variable.shape, CHUNK_BYTES, variable.dtype, file_chunks)
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))


def _loaded_or_chunked(group: xr.Dataset) -> xr.Dataset:
    """Return the group, closed, with its small variables in memory and its large ones lazy.

    A file with no large variable can then be moved or replaced.
    """
    for name, variable in list(group.variables.items()):
        is_data = name in group.data_vars
        if is_data and variable.dtype.kind == "O":
            continue
        if variable.nbytes <= CHUNK_BYTES:
            variable.load()
        elif is_data and importlib.util.find_spec("dask"):
            group[name] = _chunked(variable)
    group.close()
    return group


def _zarr_group_paths(root: Any) -> list[str]:
    """Return the paths of the groups to read in a Zarr store. That of the root is empty."""
    if AVERAGE in root.attrs:
        models = list(root.group_keys())
        paths = ["", *models]
        for model in models:
            paths += [f"{model}/{name}" for name in root[model].group_keys()]
        return paths
    # PyMC keeps its sampler's state, pickled, in a group whose name starts with an underscore.
    paths = [name for name in root.group_keys() if not name.startswith("_")]
    if not paths:
        return [""]
    return paths


def _open_zarr_groups(path: Path) -> dict[str, xr.Dataset]:
    """Return the groups of a Zarr store, with nothing loaded."""
    zarr = require("zarr", "zarr", "Reading a Zarr trace")
    groups = {}
    for group_path in _zarr_group_paths(zarr.open_group(path, mode="r")):
        groups[group_path or "/"] = xr.open_dataset(
            path, engine="zarr", group=group_path or None, chunks=None, cache=False
        )
    return groups


def _read_trace(path: Path, engine: str) -> xr.DataTree:
    """Return the trace that this engine of xarray finds in a file or a folder."""
    kind = "Zarr store" if engine == "zarr" else "netCDF file"
    with read_by_library(path, kind), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*consolidated metadata|Duplicate dimension")
        if engine == "zarr":
            groups = _open_zarr_groups(path)
        else:
            groups = xr.open_groups(path, engine=engine, cache=False)
        trace = as_tree({name: _loaded_or_chunked(group) for name, group in groups.items()})
    trace.attrs["read_as"] = f"{STORE} with the groups {listing(trace.children or '/')}"
    return trace


def _folder_remedy(path: Path) -> str:
    """Return what to do about a folder that was given in place of the files in it."""
    for pattern in "*.nc", "*.csv", "*.npz", "*/*.nc", "*/*.csv", "*/*.npz":
        if any(path.glob(pattern)):
            files = f"Path({str(path)!r}).glob({pattern!r})"
            return f"If its files are the chains of one run, pass them: mb.load(sorted({files}))"
    return "Pass the files in it."


def _read_folder(path: Path) -> xr.DataTree:
    """Return the trace in a Zarr store, and refuse any other folder."""
    if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{path} is a folder, but not a Zarr store. {_folder_remedy(path)}")
    return _read_trace(path, "zarr")


# HDF5


def _emcee_trace(run: Any) -> xr.DataTree:
    """Return the HDF5 group of one run of emcee as a trace, with its walkers as chains."""
    # The array is (step, walker, parameter), and longer than the run until that ends.
    steps = run["chain"][: int(run.attrs["iteration"])]
    posterior = xr.Dataset({"p": (("chain", "draw", "p_dim_0"), steps.swapaxes(0, 1))})
    posterior = posterior.assign_coords({dim: range(size) for dim, size in posterior.sizes.items()})
    trace = as_tree({"posterior": posterior})
    trace.attrs["read_as"] = (
        f"emcee's backend: {steps.shape[1]} walkers as chains of {len(steps)} draws, with "
        "all parameters in 'p'"
    )
    return trace


def _read_hdf5(path: Path) -> xr.DataTree:
    """Return a netCDF trace, or emcee's run. Other HDF5 files have no names for their axes."""
    import h5py

    # If the file is damaged, reading it as netCDF says so below.
    with contextlib.suppress(OSError), h5py.File(path) as root:
        runs = [group for group in root.values() if "nwalkers" in group.attrs and "chain" in group]
        if len(runs) == 1:
            return _emcee_trace(runs[0])

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*phony_dims")
        trace = _read_trace(path, "h5netcdf")
    dims = {str(dim) for node in trace.subtree for dim in node.dims}
    if dims and all(dim.startswith("phony_dim") for dim in dims):
        raise InputError(
            f"{path} is an HDF5 file without named dims, so it is no trace. Save its draws as "
            f"(chain, draw, category): np.save('draws.npy', h5py.File({str(path)!r})['NAME'][:])"
        )
    return trace


# NumPy's files, and telling the formats apart


def _read_numpy(path: Path) -> np.ndarray | dict[str, np.ndarray]:
    """Return the array of an ``.npy`` file, mapped from disk, or the arrays of an ``.npz`` file."""
    remedy = "Pickled objects are never loaded, so save plain arrays. Or it may be cut off."
    with read_by_library(path, "NumPy file", remedy):
        if not zipfile.is_zipfile(path):
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with np.load(path, allow_pickle=False) as archive:
            unpacked_size = sum(member.file_size for member in archive.zip.infolist())
            check_size(path, unpacked_size, MAX_UNPACKED_BYTES, USE_A_STORE)
            return dict(archive)


def _read_packed_store(path: Path) -> Any:
    """Return what a compressed store holds, in memory, since the unpacked copy does not last."""
    with on_disk(path) as unpacked:
        stored = read_store(unpacked)
        if isinstance(stored, xr.DataTree):
            return stored.load()
        if isinstance(stored, np.ndarray):
            return np.array(stored)
        return stored


def read_store(path: Path) -> Any:
    """Return the trace, the array or the dict of arrays in a store; or None for a table."""
    if path.is_dir():
        return _read_folder(path)
    # Of a compressed file, these are the first bytes of its content.
    start = read_bytes(path, SIGNATURE_BYTES)
    suffix = path.suffix.lower()
    holds_store = start.startswith((_HDF5, _CLASSIC_NETCDF, _NPY)) or inner_suffix(path) == ".npz"
    if holds_store and is_packed(path):
        return _read_packed_store(path)
    if start.startswith(_HDF5):
        return _read_hdf5(path)
    if start.startswith(_NETCDF_THAT_SCIPY_READS):
        return _read_trace(path, "scipy")
    if start.startswith(_NPY) or suffix in (".npy", ".npz"):
        return _read_numpy(path)
    if start.startswith(_PICKLE):
        raise InputError(
            f"{path} is a pickle, which is never loaded. Save the trace with .to_netcdf()."
        )
    if suffix in (".nc", ".netcdf", ".parquet") and not start.startswith(_PARQUET):
        raise InputError(
            f"{path} is not the {path.suffix} file that its name says. It may be empty or "
            "damaged; save it again."
        )
    return None
