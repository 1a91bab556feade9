"""Reading `to`, the right side of a distance or a contrast.

It may be another trace, the name of another variable of the same trace, or fixed vectors. The left
side has been read already, and lends its variable's name, its dims and its options where they
apply.
"""

from collections.abc import Hashable, Iterable, Mapping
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
    find_labels,
    holds_labels,
    is_numbered,
    may_be_row_numbers,
)
from mcbhatta.adapter.labels.labels import Labels, select
from mcbhatta.adapter.pairs.pair_layout import Vectors
from mcbhatta.adapter.read.average import shared_group
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import MOST_LISTED_VARIABLES, dims_of, groups_with, is_of_posterior
from mcbhatta.core.roots import SUM_TOLERANCE

# A column or a dim of one of these names shows that `to` holds draws. A column "sample" does not,
# since it may as well name specimens.
_SAMPLE_COLUMNS = {"chain", "draw", ".chain", ".draw"}
_SAMPLE_DIMS = {*_SAMPLE_COLUMNS, "sample"}

# The dim of the rows of fixed vectors, if they have no usable name.
_ROW_DIM = "reference"

# Fewer rows than this, under an index such as 2020, 2021, 2022, are labelled vectors. More are
# taken for a slice of a table of draws.
_FEWEST_SLICED_DRAWS = 100

# The left side's options that also hold for another trace.
_OPTIONS_OF_VALUES = ("binary", "normalize")

# Those that hold, as well, for another variable of the same trace.
_OPTIONS_OF_DRAWS = ("group", "sample_dims", "weights", "log_weights")


# Draws or fixed vectors?


def holds_draws(to: Any, left: Vectors) -> bool:
    """Return whether `to` stands for draws, and not for fixed vectors.

    Raises `InputError` where it could be either.
    """
    if isinstance(to, xr.DataArray):
        new_dims = set(to.dims) - set(left.labels.dims)
        return not _SAMPLE_DIMS.isdisjoint(new_dims)
    if isinstance(to, xr.Dataset):
        return "estimate" not in to
    if isinstance(to, pd.Series):
        return False
    if isinstance(to, dict):
        return not all(map(np.isscalar, to.values()))
    if isinstance(to, pd.DataFrame):
        return _table_holds_draws(to, left)
    # A fit is a tuple too.
    if isinstance(to, np.ndarray | list | tuple | float | int) and not isinstance(to, Fit):
        return _has_sample_axes(to, left)
    return True


def _table_holds_draws(table: pd.DataFrame, left: Vectors) -> bool:
    """Return whether the rows of a table are draws."""
    headings = map(str, [*table.columns, *table.index.names])
    if not _SAMPLE_COLUMNS.isdisjoint(headings):
        return True
    is_sliced = may_be_row_numbers(table.index) and len(table) >= _FEWEST_SLICED_DRAWS
    if is_numbered(table.index) or is_sliced:
        return _has_sample_axes(table, left)
    return False


def _has_sample_axes(values: Any, left: Vectors) -> bool:
    """Return whether unlabelled values have more axes than one draw of the left side."""
    if isinstance(values, list | tuple):
        # As objects, so that ragged rows raise no error here.
        values = np.asarray(values, dtype=object)
    extra_axes = np.ndim(values) - len(left.labels.dims)
    if extra_axes == 1 and not left.labels.batch:
        raise InputError(
            "to has unlabelled rows, which could be draws or fixed vectors. For draws, pass "
            "to_options={'sample_dims': 0}; for fixed vectors, label the rows with text, in a "
            "DataFrame."
        )
    return extra_axes > 0


# Other draws


def checked_to_options(to_options: Any) -> Mapping[str, Any]:
    """Return `to_options` as a mapping, and refuse any key that is no option for reading draws."""
    if not to_options:
        return {}
    known = {"var_name", *DrawOptions.__annotations__}
    if not isinstance(to_options, Mapping) or set(to_options) - known:
        raise InputError(f"to_options is a dict with some of the keys {listing(sorted(known))}.")
    return to_options


def read_other_trace(
    to: Any, draws: Draws, options: Mapping[str, Any], to_options: Mapping[str, Any]
) -> Draws:
    """Return the draws of the trace `to`.

    They are read as `draws` were with `options`, as far as that applies. `to_options` go first.
    """
    group = shared_group(to, to_options.get("group", "posterior"))
    namesake = draws.name if draws.name in group.variables else None
    name = to_options.get("var_name", namesake)
    if name is None and len(group.variables) == 1:
        name = next(iter(group.variables))
    dims: Any = to.dims if isinstance(to, xr.DataArray) else ()
    if not dims:
        dims = dims_of(group, name)

    inherited = {key: options[key] for key in _OPTIONS_OF_VALUES if key in options}
    if draws.labels.category in dims:
        inherited["dim"] = draws.labels.category
    inherited["coords"] = _selection_of_entries(options, draws, dims)
    inherited["var_name"] = name
    return read_draws(to, **(inherited | dict(to_options)))


def read_sibling(
    data: Any, name: str, draws: Draws, options: Mapping[str, Any], to_options: Mapping[str, Any]
) -> Draws:
    """Return another variable of the trace that `draws` came from, in the same draws."""
    sibling_options = {key: options[key] for key in _OPTIONS_OF_DRAWS if key in options}
    sibling_options |= {"var_name": name, **to_options}
    group = shared_group(data, sibling_options.get("group", "posterior"))
    other_groups = [holder for holder in groups_with(group, name) if is_of_posterior(holder)]
    if name not in group.variables and other_groups:
        raise InputError(
            f"to is {name!r}, which the trace has in {listing(other_groups)}. Pass the whole trace "
            f"with to_options={{'group': {other_groups[0]!r}}}."
        )
    if group.bare or name not in group.variables:
        choices = listing(group.variables, MOST_LISTED_VARIABLES)
        raise InputError(
            f"to is {name!r}, but the trace has only {choices}. Name one of "
            "those; or open a file with mb.load, and pass that."
        )
    inherited_selection = _selection_of_entries(options, draws, dims_of(group, name))
    entry_selection = to_options.get("coords", inherited_selection) or {}
    sibling_options["coords"] = _selection_of_draws(options, draws) | dict(entry_selection)
    return read_other_trace(data, draws, options, sibling_options)


def _sample_dim_names(draws: Draws) -> set[Hashable]:
    """Return the names by which `coords` can select draws."""
    return {*draws.sample_dims, "chain", "draw"}


def _selection_along(options: Mapping[str, Any], dims: set[Hashable]) -> dict[Hashable, Any]:
    """Return the part of the option `coords` that is about these dims."""
    coords = options.get("coords") or {}
    return {dim: labels for dim, labels in coords.items() if dim in dims}


def _selection_of_draws(options: Mapping[str, Any], draws: Draws) -> dict[Hashable, Any]:
    """Return the left side's selection of draws, which holds only within its trace."""
    return _selection_along(options, _sample_dim_names(draws))


def _selection_of_entries(
    options: Mapping[str, Any], draws: Draws, dims: Iterable[Hashable]
) -> dict[Hashable, Any]:
    """Return the left side's selection of vectors and categories, for a side with these dims."""
    return _selection_along(options, set(dims) - _sample_dim_names(draws))


# Fixed vectors


def read_fixed_vectors(
    to: Any, draws: Draws, between: Hashable | None, options: Mapping[str, Any]
) -> tuple[np.ndarray, Vectors]:
    """Return checked vectors as one draw, ``(1, 1, *batch, category)``, and their labels."""
    array = _as_data_array(to, Vectors.of(draws.labels, draws.source), between)
    are_coins = draws.labels.category is None
    category = None
    if not are_coins:
        _check_sums(array)
        category = array.dims[-1]
    array = array.copy(data=probability_array(array, "to"))
    array = select(array, _selection_of_entries(options, draws, array.indexes))
    values = array.values[None, None]
    if are_coins:
        values = values[..., None]
    return values, Vectors.of(Labels.of(array, category), array)


def _check_sums(array: xr.DataArray) -> None:
    """Refuse fixed vectors that do not sum to one along their last dim."""
    if not array.ndim:
        raise InputError("to is a single number. Give a share for each category.")
    numbers = array.copy(data=real_array(array, "to"))
    totals = numbers.sum([array.dims[-1]], skipna=False)
    is_off = np.abs(totals.values - 1) > SUM_TOLERANCE
    refuse_where(is_off, totals, "The sum of to", "it must be one. Divide it by its sum")


def _as_data_array(to: Any, left: Vectors, between: Hashable | None) -> xr.DataArray:
    """Return fixed vectors with named dims, of which the categories are the last."""
    if isinstance(to, xr.Dataset):
        to = to["estimate"]
    if isinstance(to, xr.DataArray):
        if left.labels.category in to.dims:
            return to.transpose(..., left.labels.category)
        return to
    left_dims = left.labels.categories_last
    to = as_series(to, left_dims[-1] if left_dims else _ROW_DIM)
    if isinstance(to, pd.Series | pd.DataFrame):
        return _from_table(to, left, between)
    return _from_unlabelled(to, left)


def _from_unlabelled(to: Any, left: Vectors) -> xr.DataArray:
    """Return plain numbers under the left's last dims, as they would broadcast in NumPy."""
    values = real_array(to, "to")
    left_dims = list(left.labels.categories_last)
    array = xr.DataArray(values, dims=left_dims[len(left_dims) - values.ndim :])
    broadcast_dims = [
        dim for dim in array.dims if array.sizes[dim] == 1 and dim in left.labels.batch
    ]
    return array.squeeze(broadcast_dims)


def _from_table(
    table: pd.Series | pd.DataFrame, left: Vectors, between: Hashable | None
) -> xr.DataArray:
    """Return a table as a DataArray, with a coord for each axis that holds labels."""
    if _is_transposed(table, left):
        table = table.T
    dims = _dims_of_table(table, left)
    coords = {}
    for dim, axis in zip(dims, table.axes, strict=True):
        if dim in left.sizes and dim != between:
            has_labels = holds_labels(axis, left.flat_index(dim), dim, "to")
        else:
            has_labels = not is_numbered(axis)
        if has_labels:
            coords[dim] = axis.to_flat_index().rename(dim)
    return xr.DataArray(table.to_numpy(), coords, dims)


def _is_transposed(table: pd.Series | pd.DataFrame, left: Vectors) -> bool:
    """Return whether the labels of the left's last dim are on a table's rows, and only there."""
    left_dims = left.labels.categories_last
    indexes = left.labels.coords.indexes
    if not isinstance(table, pd.DataFrame) or not left_dims or left_dims[-1] not in indexes:
        return False
    labels = indexes[left_dims[-1]]
    are_on_rows = find_labels(table.index, labels) is not None
    are_on_columns = find_labels(table.columns, labels) is not None
    return are_on_rows and not are_on_columns


def _dims_of_table(table: pd.Series | pd.DataFrame, left: Vectors) -> list[Hashable]:
    """Return the dim that each axis of a table stands for."""
    dims = list(left.labels.categories_last)
    category = left.labels.category
    batch = left.labels.batch
    row_name = table.index.name
    if table.ndim > len(dims):
        # The rows are a new dim, so they need a name that the left does not have.
        if row_name in (None, *dims):
            row_name = _ROW_DIM
        dims = [row_name, *dims]
    elif table.ndim == 2 and category is not None and len(batch) > 1:
        if row_name not in batch:
            raise InputError(f"Name the index of to as one of the dims {listing(batch)}.")
        dims = [row_name, category]
    return dims[len(dims) - table.ndim :]
