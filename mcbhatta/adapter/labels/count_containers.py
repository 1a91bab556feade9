"""Count tables as other libraries hold them, turned into DataArrays with categories last.

None of those libraries is imported: whoever has such an object has imported it already.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._memory import check_memory


def group_dims(count: int) -> list[str]:
    return ["group"] if count == 1 else [f"group_{axis}" for axis in range(count)]


def _is(value: Any, module: str, *names: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, n) for n in names))


def _dense(matrix: Any) -> np.ndarray:
    # Every cell gets an estimate, zero or not, so the result is dense in any case.
    check_memory(
        24 * np.prod(matrix.shape, dtype=float),
        f"A table of {' × '.join(f'{size:,}' for size in matrix.shape)} counts",
        "Keep fewer groups, or merge the rarest categories into one.",
    )
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    elif _is(matrix, "dask.array", "Array"):
        matrix = matrix.compute()
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _from_pandas(values: pd.Series | pd.DataFrame, last: Sequence[str]) -> xr.DataArray:
    defaults = [*group_dims(values.ndim - len(last)), *last]
    coords = {}
    for axis, default in zip(values.axes, defaults, strict=True):
        joined = isinstance(axis, pd.MultiIndex)
        labels = [" / ".join(map(str, row)) for row in axis] if joined else axis.tolist()
        coords[str(axis.name or default)] = labels
    array = xr.DataArray(_dense(values), coords, list(coords))
    if values.ndim > len(last) and isinstance(values.index, pd.MultiIndex):
        return _with_metadata(array, values.index.to_frame())
    return array


def _with_metadata(array: xr.DataArray, columns: pd.DataFrame) -> xr.DataArray:
    """Facts about the groups become coords, so that `parent` can name one."""
    return array.assign_coords(
        {
            name: (array.dims[0], np.asarray(column))
            for name, column in columns.items()
            if isinstance(name, str) and name not in array.dims
        }
    )


def _from_matrix(matrix: Any, groups: pd.Index, categories: pd.Index) -> xr.DataArray:
    if groups.name == categories.name:
        groups, categories = groups.rename(None), categories.rename(None)
    return _from_pandas(pd.DataFrame(_dense(matrix), groups, categories), ["category"])


def as_labelled(values: Any, last: Sequence[str] = ("category",)) -> Any:
    """A DataArray for whatever has labels, an array for a sparse matrix, anything else as it is."""
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        return _from_pandas(values, last)
    if _is(values, "scipy.sparse", "spmatrix", "sparray"):
        return _dense(values)
    if _is(values, "anndata", "AnnData"):
        if values.X is None:
            raise InputError("The AnnData has no X. Pass a layer of counts: data.to_df('counts').")
        facts = values.obs if isinstance(values.obs, pd.DataFrame) else values.obs.to_memory()
        return _with_metadata(_from_matrix(values.X, values.obs_names, values.var_names), facts)
    if _is(values, "biom", "Table"):
        samples = pd.Index(values.ids("sample"), name="sample")
        observations = pd.Index(values.ids("observation"), name="observation")
        metadata = pd.DataFrame([dict(row or {}) for row in values.metadata(axis="sample") or ()])
        return _with_metadata(_from_matrix(values.matrix_data.T, samples, observations), metadata)
    return values


def transposed(counts: xr.DataArray) -> xr.DataArray:
    """Swap groups and categories. Dims that were named by default swap their names too."""
    if counts.ndim != 2:
        raise InputError(
            f"transpose swaps rows and columns, but the counts have shape {counts.shape}. Leave it "
            "out."
        )
    swap = {"group": "category", "category": "group"}
    rows, columns = counts.dims
    names = {dim: swap[str(dim)] for dim in counts.dims if dim in swap}
    if set(names.values()) & (set(counts.coords) - set(names)):
        names = {}
    return counts.transpose(columns, rows).rename(names)
