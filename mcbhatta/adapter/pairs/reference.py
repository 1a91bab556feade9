"""What a distance is taken to: another trace, or fixed vectors."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array, real_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import Fit
from mcbhatta._public import DrawOptions
from mcbhatta.adapter.labels.alignment import (
    as_series,
    holds_labels,
    is_numbered,
    may_be_row_numbers,
    positions,
)
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.pairs.pair_layout import Vectors
from mcbhatta.adapter.read.average import shared_group
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.sample_dims import select
from mcbhatta.adapter.read.trace import dims_of, groups_with, is_of_posterior
from mcbhatta.core.roots import SUM_TOLERANCE

_SAMPLE_NAMES = {"chain", "draw", "sample", ".chain", ".draw"}
_ROWS = "reference"
# Fewer rows than this, under an index such as 2020, 2021, 2022, are labelled vectors.
_FEWEST_SLICED_DRAWS = 100


def holds_draws(to: Any, ours: Vectors) -> bool:
    """Raises `InputError` where it could be either."""
    if isinstance(to, xr.DataArray):
        return bool(_SAMPLE_NAMES.intersection(to.dims) - set(ours.labels.dims))
    if isinstance(to, xr.Dataset):
        return "estimate" not in to
    if isinstance(to, pd.Series) or (isinstance(to, dict) and all(map(np.isscalar, to.values()))):
        return False
    if isinstance(to, pd.DataFrame):
        if _SAMPLE_NAMES.intersection(map(str, [*to.columns, *to.index.names])) - {"sample"}:
            return True
        sliced = may_be_row_numbers(to.index) and len(to) >= _FEWEST_SLICED_DRAWS
        if not (is_numbered(to.index) or sliced):
            return False
    elif not isinstance(to, np.ndarray | list | tuple | float | int) or isinstance(to, Fit):
        return True
    axes = np.asarray(to, dtype=object).ndim if isinstance(to, list | tuple) else np.ndim(to)
    more = axes - len(ours.labels.dims)
    if more == 1 and not ours.labels.batch:
        raise InputError(
            "to has unlabelled rows, which could be draws or fixed vectors. For draws, pass "
            "to_options={'sample_dims': 0}; for fixed vectors, label the rows with text, in a "
            "DataFrame."
        )
    return more > 0


def checked_options(to_options: Any) -> Mapping[str, Any]:
    known, given = {"var_name", *DrawOptions.__annotations__}, to_options or {}
    if not isinstance(given, Mapping) or set(given) - known:
        raise InputError(f"to_options is a dict with some of the keys {listing(sorted(known))}.")
    return given


def read_other(
    to: Any, draws: Draws, options: Mapping[str, Any], to_options: Mapping[str, Any]
) -> Draws:
    """With the first trace's variable and way of reading, as far as they apply; then `own`."""
    group = shared_group(to, to_options.get("group", "posterior"))
    name = to_options.get("var_name", draws.name if draws.name in group.variables else None)
    given = {key: options[key] for key in ("binary", "normalize") if key in options}
    dims = getattr(to, "dims", ()) if isinstance(to, xr.DataArray) else ()
    if name is None and len(group.variables) == 1:
        name = next(iter(group.variables))
    dims = dims or dims_of(group, name)
    if draws.labels.category in dims:
        given["dim"] = draws.labels.category
    given["coords"] = _applying(options, draws, dims)
    return read_draws(to, **(given | {"var_name": name} | dict(to_options)))


def read_sibling(
    data: Any, name: str, draws: Draws, options: Mapping[str, Any], to_options: Mapping[str, Any]
) -> Draws:
    """Another variable of the trace that `draws` came from, in the same draws and weights."""
    shared = ("group", "sample_dims", "weights", "log_weights")
    given = {key: options[key] for key in shared if key in options}
    given |= {"var_name": name, **to_options}
    group = shared_group(data, given.get("group", "posterior"))
    other_groups = [holder for holder in groups_with(group, name) if is_of_posterior(holder)]
    if name not in group.variables and other_groups:
        raise InputError(
            f"to is {name!r}, which the trace has in {listing(other_groups)}. Pass the whole trace "
            f"with to_options={{'group': {other_groups[0]!r}}}."
        )
    if group.bare or name not in group.variables:
        raise InputError(
            f"to is {name!r}, but the trace has only {listing(group.variables, 30)}. Name one of "
            "those; or open a file with mb.load, and pass that."
        )
    selected = options.get("coords") or {}
    of_draws = {dim: selected[dim] for dim in selected if dim in _sample_names(draws)}
    of_vectors = to_options.get("coords", _applying(options, draws, dims_of(group, name)))
    return read_other(data, draws, options, given | {"coords": of_draws | dict(of_vectors or {})})


def _sample_names(draws: Draws) -> set[Hashable]:
    return {*draws.sample_dims, "chain", "draw"}


def _applying(options: Mapping[str, Any], draws: Draws, dims: Any) -> dict[Hashable, Any]:
    """A selection of vectors or categories holds for both sides; one of draws does not."""
    of_vectors = set(dims) - _sample_names(draws)
    return {dim: at for dim, at in (options.get("coords") or {}).items() if dim in of_vectors}


def _labelled(to: Any, ours: Vectors, between: Hashable | None) -> xr.DataArray:
    """With the categories last, if there are any."""
    category, batch = ours.labels.category, ours.labels.batch
    to = to["estimate"] if isinstance(to, xr.Dataset) else to
    if isinstance(to, xr.DataArray):
        return to.transpose(..., category) if category in to.dims else to
    dims = list(ours.labels.categories_last)
    to = as_series(to, dims[-1] if dims else _ROWS)
    if not isinstance(to, pd.Series | pd.DataFrame):
        values = real_array(to, "to")
        array = xr.DataArray(values, dims=dims[len(dims) - values.ndim :])
        return array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1 and dim in batch])
    if isinstance(to, pd.DataFrame) and dims and dims[-1] in ours.labels.coords.indexes:
        wanted = ours.labels.coords.indexes[dims[-1]]
        on_rows, on_columns = (positions(axis, wanted) is not None for axis in to.axes)
        to = to.T if on_rows and not on_columns else to
    rows = to.index.name
    if to.ndim > len(dims):
        dims = [rows if rows not in (None, *dims) else _ROWS, *dims]
    elif to.ndim == 2 and category is not None and len(batch) > 1:
        if rows not in batch:
            raise InputError(f"Name the index of to as one of the dims {listing(batch)}.")
        dims = [rows, category]
    dims = dims[len(dims) - to.ndim :]
    coords = {}
    for dim, axis in zip(dims, to.axes, strict=True):
        if dim in ours.sizes and dim != between:
            labelled = holds_labels(axis, ours.axis(dim).indexes.get("at"), dim, "to")
        else:
            labelled = not is_numbered(axis)
        if labelled:
            coords[dim] = axis.to_flat_index().rename(dim)
    return xr.DataArray(to.to_numpy(), coords, dims)


def read_fixed(
    to: Any, draws: Draws, between: Hashable | None, options: Mapping[str, Any]
) -> tuple[np.ndarray, Vectors]:
    """Checked, and laid out as one draw of one chain."""
    ours = Vectors.of(draws.labels, draws.source)
    array, coins = _labelled(to, ours, between), draws.labels.category is None
    if not coins and not array.ndim:
        raise InputError("to is a single number. Give a share for each category.")
    if not coins:
        totals = array.copy(data=real_array(array, "to")).sum([array.dims[-1]], skipna=False)
        rule = "it must be one. Divide it by its sum"
        refuse_where(np.abs(totals.values - 1) > SUM_TOLERANCE, totals, "The sum of to", rule)
    values = probability_array(array, "to")
    category = None if coins else array.dims[-1]
    array = select(array.copy(data=values), _applying(options, draws, array.indexes))
    values = array.values[None, None]
    return values[..., None] if coins else values, Vectors.of(Labels.of(array, category), array)
