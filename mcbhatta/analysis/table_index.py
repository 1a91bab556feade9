"""The index of a table of `summary`: a name for each row, or a level for each dim and covariate.

A level of a split index keeps the labels' own values, and their order. So a table that is unstacked
has its categories in the order of the model, and a Categorical's levels in the order of the user.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.adapter.labels.labels import entry_names, levels_of, recoded, row_coords
from mcbhatta.analysis.pair_rows import means_of, name_parts, variable_pair_name

# The name of the level that tells the variables apart.
_VARIABLE_LEVEL = "variable"

# The label of a variable in a level that it lacks. Unlike NaN, it can be selected and prints blank.
_NO_LABEL = ""


class _Level(NamedTuple):
    """One level of an index."""

    labels: pd.Index
    """Its distinct labels, in order."""
    codes: np.ndarray
    """The position of each row's label among them, or −1 for a missing value."""


def index_of_entries(results: list[xr.Dataset], *, split_labels: bool) -> pd.Index:
    """Return the index for all entries of these estimates, one result after another."""
    variables = [(result.attrs.get("var_name", "p"), result["estimate"]) for result in results]
    if not split_labels:
        return pd.Index([row for name, array in variables for row in entry_names(name, array)])

    levels_by_variable = [_levels_of_rows(array, np.arange(array.size)) for _, array in variables]
    levels: list[tuple[Hashable, _Level]] = []
    level_names = list(dict.fromkeys(name for own in levels_by_variable for name in own))
    if len(variables) > 1 or not level_names:
        parts = [_constant_level(name, array.size) for name, array in variables]
        levels.append((_VARIABLE_LEVEL, _end_to_end(parts)))
    for level_name in level_names:
        parts = []
        for (_, array), own_levels in zip(variables, levels_by_variable, strict=True):
            parts.append(own_levels.get(level_name, _constant_level(_NO_LABEL, array.size)))
        levels.append((level_name, _end_to_end(parts)))
    return _as_index(levels)


def index_of_pairs(result: xr.Dataset, rows: np.ndarray, *, split_labels: bool) -> pd.Index:
    """Return the index for these rows of a contrast or a distance that has both of its sides."""
    means = means_of(result)
    variables = variable_pair_name(result)
    if not means.ndim:
        name = variables or result.attrs.get("var_name", "p")
        return pd.Index([name], name=_VARIABLE_LEVEL if split_labels else None)
    if split_labels:
        return _as_index(list(_levels_of_rows(means, rows).items()))
    parts = name_parts(result, rows)
    if variables:
        parts.insert(0, [variables] * len(rows))
    return pd.Index([", ".join(texts) for texts in zip(*parts, strict=True)])


def _levels_of_rows(array: xr.DataArray, rows: np.ndarray) -> dict[Hashable, _Level]:
    """Return the levels that label the flat positions `rows` of an array, by their names."""
    places_by_dim = np.unravel_index(rows, array.shape) if array.ndim else ()
    levels = {}
    for dim, places in zip(array.dims, places_by_dim, strict=True):
        for name, level in _levels_along(array, dim).items():
            levels[name] = level._replace(codes=level.codes[places])
    return levels


def _levels_along(array: xr.DataArray, dim: Hashable) -> dict[Hashable, _Level]:
    """Return the levels that label one dim.

    They are its covariates. As in `dim_labels`, its own labels come first where there are no
    covariates, or where those do not tell the rows apart.
    """
    covariates = {}
    for name in row_coords(array, dim):
        if name == dim:
            # The dim's own labels have an order already.
            codes, labels = array.get_index(dim).factorize()
        else:
            codes, labels = levels_of(array[name])
        covariates[name] = _Level(labels=labels, codes=codes)
    if covariates and _as_index(list(covariates.items())).is_unique:
        return covariates

    index = array.get_index(dim)
    # A stacked dim has several levels of its own.
    names = index.names if index.nlevels > 1 else [dim]
    own_levels = {}
    for number, name in enumerate(names):
        codes, labels = index.get_level_values(number).factorize()
        own_levels[name] = _Level(labels=labels, codes=codes)
    return own_levels | covariates


def _constant_level(label: Hashable, row_count: int) -> _Level:
    """Return a level in which all rows have one label."""
    return _Level(labels=pd.Index([label]), codes=np.zeros(row_count, dtype=int))


def _end_to_end(parts: list[_Level]) -> _Level:
    """Return one level for the rows of several, one after another."""
    first, *others = parts
    labels = first.labels.append([part.labels for part in others]).unique()
    codes = [recoded(part.codes, labels.get_indexer(part.labels)) for part in parts]
    return _Level(labels=labels, codes=np.concatenate(codes))


def _as_index(levels: list[tuple[Hashable, _Level]]) -> pd.Index:
    """Return these named levels as a MultiIndex, or as a plain index if there is just one."""
    index = pd.MultiIndex(
        levels=[level.labels for _, level in levels],
        codes=[level.codes for _, level in levels],
        names=[name for name, _ in levels],
    )
    if index.nlevels == 1:
        return index.get_level_values(0)
    return index
