"""Sample dims: find them, select from them, and lay them out as ``(chain, draw)``."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.covariates import Labelled
from mcbhatta.adapter.labels.labels import brief_labels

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


def _matches(values: np.ndarray, wanted: Any) -> np.ndarray:
    """As ``(value, wanted)``. A float may be typed as it is printed."""
    wanted = np.atleast_1d(np.asarray(wanted, dtype=object))
    if values.dtype.kind in "mM":
        return values[:, None] == wanted.astype(values.dtype)
    found = values.astype(object)[:, None] == wanted
    if values.dtype.kind == "f":
        printed = np.array(brief_labels(values), float)
        near = np.isclose(printed[:, None], wanted.astype(float), 1e-9, 0)
        found = np.where(found.any(0), found, near)
    return found


def _select_rows(array: Labelled, name: Hashable, wanted: Any) -> Labelled:
    """By a coord that is no index, whose labels may repeat. Its dim stays."""
    values = array[name].values
    if isinstance(wanted, slice):
        low, high = (values if end is None else end for end in (wanted.start, wanted.stop))
        found = ((low <= values) & (values <= high))[:, None]
    else:
        found = _matches(values, wanted)
    if not found.any(0).all():
        raise KeyError(wanted)
    return array.isel({array[name].dims[0]: found.any(1)})


def select(array: Labelled, coords: Mapping[Any, Any] | None) -> Labelled:
    for dim, labels in checked_coords(coords).items():
        if dim not in array.dims and (dim not in array.coords or array[dim].ndim != 1):
            known = [
                *array.dims,
                *(name for name, coord in array.coords.items() if coord.ndim == 1),
            ]
            raise InputError(
                f"coords names the dim {dim!r}, but {getattr(array, 'name', 'the result')!r} has "
                f"{listing(name for name in dict.fromkeys(known) if str(name)[:9] != '_mcbhatta')}."
            )
        if (
            dim in array.dims
            or dim not in array.xindexes
            or not isinstance(labels, int | np.integer)
        ):
            wanted = list(labels) if isinstance(labels, tuple | range) else labels
        else:
            wanted = slice(labels, labels)
        try:
            if dim in array.dims:
                array = _select_labels(array, dim, wanted)
            elif dim in array.xindexes:
                array = _select_level(array, dim, wanted)
            else:
                array = _select_rows(array, dim, wanted)
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"coords asks for {labels!r} along {dim!r}, whose labels are "
                f"{listing(dict.fromkeys(brief_labels(array[dim].values)))}."
            ) from None
    return array


def _select_labels(array: Labelled, dim: Hashable, wanted: Any) -> Labelled:
    try:
        return array.sel({dim: wanted})
    except KeyError:
        found = _matches(array[dim].values, wanted)
        if array[dim].dtype.kind != "f" or not found.any(0).all():
            raise
        return array.isel({dim: found.argmax(0).reshape(np.shape(wanted))})


def _select_level(array: Labelled, level: Hashable, wanted: Any) -> Labelled:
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
