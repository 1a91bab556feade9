"""Sample dims: find them, select from them, and lay them out as ``(chain, draw)``."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing

SampleDims = str | int | Sequence[Hashable] | None
_MANY_CHAINS = 32


def _stacked_dim(array: xr.DataArray) -> Hashable | None:
    """The one dim along which both the chain and draw labels run, as after ``az.extract``."""
    if "chain" in array.coords and "draw" in array.coords:
        dims = array["chain"].dims
        if len(dims) == 1 and dims == array["draw"].dims:
            return dims[0]
    return None


def as_dims(asked: SampleDims) -> tuple[Any, ...]:
    return () if asked is None else (asked,) if isinstance(asked, str | int) else tuple(asked)


def name_axes(
    array: xr.DataArray, asked: SampleDims
) -> tuple[xr.DataArray, SampleDims, tuple[str, ...]]:
    """Rename the default dims of a bare array as `asked`; else say if they look wrong.

    Returns the array, the sample dims that are left to find, and any doubt.
    """
    dims = as_dims(asked)
    chains, draws = (array.sizes.get(dim, 1) for dim in ("chain", "draw"))
    suspect = chains >= _MANY_CHAINS and chains > 2 * draws
    if suspect and dims and set(dims) <= {"chain", "draw"}:
        dims = (dims.index("chain"), dims.index("draw")) if len(set(dims)) == 2 else (0,)
    if 0 < len(set(dims)) == len(dims) <= 2 and set(dims) <= set(range(array.ndim)):
        names = dict(zip(dims, ("chain", "draw")[-len(dims) :], strict=True))
        others = (f"{array.name}_dim_{i}" for i in range(array.ndim))
        renamed = [names.get(axis) or next(others) for axis in range(array.ndim)]
        return xr.DataArray(array.data, dims=renamed, name=array.name), None, ()
    if asked is not None or not suspect:
        return array, asked, ()
    doubt = (
        f"the array was read as {chains} chains of {draws} draws; say which axes run over draws "
        "with sample_dims (--sample-dims): 0 for (draw, group, ...), as NumPyro gives; (1, 0) for "
        "(step, walker, ...), as emcee gives; (0, 1) if these are chains and draws"
    )
    return array, asked, (doubt,)


def find_sample_dims(
    array: xr.DataArray, asked: SampleDims, recorded: SampleDims = None
) -> tuple[Hashable, ...]:
    stacked = _stacked_dim(array)
    if asked is not None:
        dims = as_dims(asked)
        if stacked is not None and set(dims) == {"chain", "draw"}:
            return (stacked,)
        if not dims or len(set(dims)) < len(dims) or not set(dims) <= set(array.dims):
            raise InputError(
                f"sample_dims {asked!r} are not dims of {array.name!r}. "
                f"Choose from {listing(array.dims)}."
            )
        return ("chain", "draw") if set(dims) == {"chain", "draw"} else dims
    noted = () if recorded is None else tuple(np.atleast_1d(np.asarray(recorded)).tolist())
    for known in (stacked,), ("chain", "draw"), noted, ("chain", "sample"), ("draw",), ("sample",):
        if known and set(known) <= set(array.dims):
            return known
    raise InputError(
        f"{array.name!r} has no 'draw' or 'sample' dim; its dims are {listing(array.dims)}. "
        "Name the dims that run over draws with sample_dims=, the chain first."
    )


def checked_coords(coords: Any) -> Mapping[Any, Any]:
    if coords is not None and not isinstance(coords, Mapping):
        raise InputError("coords must map dims to labels, as in coords={'chain': [0, 1]}.")
    return coords or {}


def select(array: xr.DataArray, coords: Mapping[Any, Any] | None) -> xr.DataArray:
    for dim, labels in checked_coords(coords).items():
        if dim not in array.dims and dim not in array.xindexes:
            raise InputError(
                f"coords names the dim {dim!r}, but {array.name!r} has {listing(array.dims)}."
            )
        if dim in array.dims or not isinstance(labels, int | np.integer):
            wanted = list(labels) if isinstance(labels, tuple | range) else labels
        else:
            wanted = slice(labels, labels)
        try:
            if dim in array.dims:
                array = array.sel({dim: wanted})
            else:
                array = _select_level(array, dim, wanted)
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"coords asks for {labels!r} along {dim!r}, whose labels are "
                f"{listing(dict.fromkeys(array[dim].values))}."
            ) from None
    return array


def _select_level(array: xr.DataArray, level: Hashable, wanted: Any) -> xr.DataArray:
    """Select chains or draws from a stacked dim, whatever its order."""
    labels = np.unique(array[level].values)
    chosen = xr.DataArray(labels, {level: labels}, [level]).sel({level: wanted}).values
    return array.isel({array[level].dims[0]: np.isin(array[level].values, chosen)})


def sample_layout(array: xr.DataArray, dims: tuple[Hashable, ...]) -> tuple[xr.DataArray, int]:
    """The array with its sample dims first and its draws in sampling order; the chain count."""
    if array.size == 0:
        empty = [dim for dim, size in array.sizes.items() if size == 0]
        raise InputError(
            f"{array.name!r} has no draws: the dim {listing(empty)} is empty. "
            "Check the sampler's output and any selection made with coords."
        )
    array = array.transpose(*dims, ...)
    last = dims[-1]
    chains = int(np.prod(array.shape[: len(dims) - 1]))
    order = np.arange(array.sizes[last])
    if dims == (_stacked_dim(array),):
        order = np.lexsort((array["draw"].values, array["chain"].values))
        lengths = np.unique(array["chain"].values, return_counts=True)[1]
        # A random subset leaves ragged chains; end to end, they keep their autocorrelation.
        chains = len(lengths) if np.ptp(lengths) == 0 else 1
    elif last == "draw" and last in array.indexes:
        index = array.indexes[last]
        if index.is_unique and index.dtype.kind in "iuf":
            order = index.argsort()
    if (np.diff(order) < 0).any():
        array = array.isel({last: order})
    return array, chains


def sample_labels(array: xr.DataArray, dims: tuple[Hashable, ...], position: int) -> str:
    """Name the draw at a flat position of an array that `sample_layout` returned."""
    if dims == (_stacked_dim(array),):
        return f"chain {array['chain'].values[position]}, draw {array['draw'].values[position]}"
    index = np.unravel_index(position, array.shape[: len(dims)])
    return ", ".join(f"{dim} {array[dim].values[i]}" for dim, i in zip(dims, index, strict=True))
