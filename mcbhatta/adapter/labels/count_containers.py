"""Turns count tables, as other libraries hold them, into DataArrays with the categories last.

None of those libraries is imported here: whoever has such an object has imported it already.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.labels import label_as_text

# This leaves room for three arrays of 8-byte numbers, each as large as the dense table.
_BYTES_PER_CELL = 24


def as_labelled(values: Any, last: Sequence[str] = ("category",)) -> Any:
    """Return what has labels as a DataArray, a sparse matrix as an array, and the rest as it is.

    `last` has the default names of the last axes of a pandas object. Any before those hold groups.
    """
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        return _from_pandas(values, last)
    if _is_instance(values, "scipy.sparse", "spmatrix", "sparray"):
        return _dense(values)
    if _is_instance(values, "anndata", "AnnData"):
        return _from_anndata(values)
    if _is_instance(values, "biom", "Table"):
        return _from_biom(values)
    return values


def group_dims(count: int) -> list[str]:
    """Return the default names of this many dims that run over groups."""
    if count == 1:
        return ["group"]
    return [f"group_{axis}" for axis in range(count)]


def transposed(counts: xr.DataArray) -> xr.DataArray:
    """Return a table with its groups and categories swapped. Default dim names are swapped too."""
    if counts.ndim != 2:
        raise InputError(
            f"transpose swaps rows and columns, but the counts have shape {counts.shape}. Leave it "
            "out."
        )
    opposites = {"group": "category", "category": "group"}
    new_names = {dim: opposites[str(dim)] for dim in counts.dims if dim in opposites}
    taken_names = set(counts.coords) - set(new_names)
    if taken_names & set(new_names.values()):
        new_names = {}
    row_dim, column_dim = counts.dims
    return counts.transpose(column_dim, row_dim).rename(new_names)


def _is_instance(value: Any, module: str, *class_names: str) -> bool:
    """Return whether a value is of one of these classes of a module, without importing it."""
    library = sys.modules.get(module)
    if library is None:
        return False
    classes = tuple(getattr(library, name) for name in class_names)
    return isinstance(value, classes)


def _dense(matrix: Any) -> np.ndarray:
    """Return a matrix that may be sparse, lazy or on disk as an array, if it fits in memory."""
    # Every cell gets an estimate, zero or not, so the result is dense in any case.
    cells = np.prod(matrix.shape, dtype=float)
    shape_text = " × ".join(f"{size:,}" for size in matrix.shape)
    check_memory(
        _BYTES_PER_CELL * cells,
        f"A table of {shape_text} counts",
        "Keep fewer groups, or merge the rarest categories into one.",
    )
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    elif _is_instance(matrix, "dask.array", "Array"):
        matrix = matrix.compute()
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    return np.asarray(matrix)


def _from_pandas(values: pd.Series | pd.DataFrame, last: Sequence[str]) -> xr.DataArray:
    """Return a Series or DataFrame as a DataArray. Unnamed axes get default names."""
    group_ndim = values.ndim - len(last)
    default_dims = [*group_dims(group_ndim), *last]
    coords = {}
    for index, default_dim in zip(values.axes, default_dims, strict=True):
        dim = str(index.name or default_dim)
        if isinstance(index, pd.MultiIndex):
            coords[dim] = [label_as_text(levels) for levels in index]
        else:
            coords[dim] = index.tolist()
    array = xr.DataArray(_dense(values), coords=coords, dims=list(coords))
    if group_ndim > 0 and isinstance(values.index, pd.MultiIndex):
        return _with_metadata(array, values.index.to_frame())
    return array


def _from_anndata(table: Any) -> xr.DataArray:
    """Return the counts of an AnnData as ``(observation, variable)``, with its metadata."""
    if table.X is None:
        raise InputError("The AnnData has no X. Pass a layer of counts: data.to_df('counts').")
    metadata = table.obs if isinstance(table.obs, pd.DataFrame) else table.obs.to_memory()
    counts = _from_matrix(table.X, table.obs_names, table.var_names)
    return _with_metadata(counts, metadata)


def _from_biom(table: Any) -> xr.DataArray:
    """Return the counts of a BIOM table as ``(sample, observation)``, with its metadata."""
    samples = pd.Index(table.ids("sample"), name="sample")
    observations = pd.Index(table.ids("observation"), name="observation")
    records = table.metadata(axis="sample") or ()
    metadata = pd.DataFrame([dict(record or {}) for record in records])
    counts = _from_matrix(table.matrix_data.T, samples, observations)
    return _with_metadata(counts, metadata)


def _from_matrix(matrix: Any, groups: pd.Index, categories: pd.Index) -> xr.DataArray:
    """Return a ``(group, category)`` matrix with these labels, as a DataArray."""
    if groups.name == categories.name:
        # Two dims cannot share a name, so both get their defaults.
        groups = groups.rename(None)
        categories = categories.rename(None)
    frame = pd.DataFrame(_dense(matrix), index=groups, columns=categories)
    return _from_pandas(frame, ["category"])


def _with_metadata(counts: xr.DataArray, metadata: pd.DataFrame) -> xr.DataArray:
    """Return the counts with the facts about their groups as coords, which `parent` can name."""
    group_dim = counts.dims[0]
    coords = {}
    for name, column in metadata.items():
        if isinstance(name, str) and name not in counts.dims:
            coords[name] = (group_dim, np.asarray(column))
    return counts.assign_coords(coords)
