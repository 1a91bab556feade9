"""Arranges the rows of a dim by their covariates, so that `between` can name one of those.

A *column* is a coord along a batch dim, such as one that ``labels=`` adds, and its distinct values
are its *levels*. One column is compared, and the others are *held* fixed. A *setting* is one
combination of levels of the held columns. Each setting needs just one row for each compared level.

The rows are arranged by their positions alone, so no draws are copied or read.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import (
    ROW_LABEL,
    brief_labels,
    label_as_text,
    levels_of,
    row_coords,
)


class _Column(NamedTuple):
    """A column, as its levels and the level of each row."""

    name: Hashable
    levels: pd.Index
    codes: np.ndarray
    """The position of each row's value among the levels."""
    attrs: dict[Hashable, Any]
    """Those of its coord."""

    def level_text(self, code: int) -> str:
        """Return one level for a message, as in "sex=f"."""
        return f"{self.name}={brief_labels(self.levels)[code]}"


class Grid(NamedTuple):
    """Where each row of a dim lies among the settings and the compared levels."""

    dim: Hashable
    """The dim of the rows."""
    columns: list[Hashable]
    """The names of the held columns, and last that of the compared one."""
    rows: xr.DataArray
    """Positions along `dim`, labelled, as ``(*settings, level)``."""

    def arranged(self, array: xr.DataArray) -> xr.DataArray:
        """Return an array with the dims and labels of the grid in place of those of its rows."""
        along_rows = [name for name, coord in array.coords.items() if self.dim in coord.dims]
        return array.drop_vars(along_rows).isel({self.dim: self.rows})


def column_names(array: xr.DataArray) -> list[Hashable]:
    """Return the names of the coords that lie along one dim, and are no dims themselves."""
    return [
        name for name, coord in array.coords.items() if coord.ndim == 1 and name not in array.dims
    ]


def grid_of(array: xr.DataArray, between: Hashable | None) -> Grid | None:
    """Return the grid in which the column `between` is compared, or None if it names no column.

    `array` has a value for each vector.
    """
    if not isinstance(between, Hashable) or between not in column_names(array):
        return None
    (dim,) = array[between].dims
    compared = _read_column(array, between)
    held = [_read_column(array, name) for name in _held_names(array, dim, between)]

    held_codes = np.empty((array.sizes[dim], len(held)), dtype=int)
    for i, column in enumerate(held):
        held_codes[:, i] = column.codes
    settings, setting_of_row = np.unique(held_codes, axis=0, return_inverse=True)
    setting_of_row = setting_of_row.ravel()
    place_of_row = setting_of_row * len(compared.levels) + compared.codes
    _refuse_repeated_rows(place_of_row, held, compared, dim)
    _refuse_missing_rows(setting_of_row, held, compared)

    setting_dims, coords = _labels_of_settings(settings, held, dim)
    # A pair's name has only the two levels, as in "present − absent", so this is no row label.
    unmarked_attrs = {key: value for key, value in compared.attrs.items() if key != ROW_LABEL}
    coords[between] = xr.Variable([between], compared.levels.to_numpy(), unmarked_attrs)
    dims = [*setting_dims, between]
    rows = np.argsort(place_of_row).reshape([coords[name].size for name in dims])
    columns = [column.name for column in (*held, compared)]
    return Grid(dim=dim, columns=columns, rows=xr.DataArray(rows, coords, dims))


def _held_names(array: xr.DataArray, dim: Hashable, between: Hashable) -> list[Hashable]:
    """Return the other columns that label the rows, or all others if none is marked as a label."""
    names = [name for name in column_names(array) if array[name].dims == (dim,)]
    marked_names = [name for name in names if name in row_coords(array, dim)]
    return [name for name in marked_names or names if name != between]


def _read_column(array: xr.DataArray, name: Hashable) -> _Column:
    """Return a coord as a column, and refuse one with missing values."""
    codes, levels = levels_of(array[name])
    if (codes < 0).any():
        raise InputError(
            f"The column {name!r} has no value in row {codes.argmin()}, counting from 0, so that "
            "row cannot be paired. Give it one, or leave the row out."
        )
    return _Column(name=name, levels=levels, codes=codes, attrs=array[name].attrs)


def _row_texts(columns: list[_Column], row: int) -> list[str]:
    """Return the level that a row has in each of the columns, for a message."""
    return [column.level_text(column.codes[row]) for column in columns]


def _refuse_repeated_rows(
    place_of_row: np.ndarray, held: list[_Column], compared: _Column, dim: Hashable
) -> None:
    """Raise an error if two rows have one place in the grid."""
    is_repeat = pd.Index(place_of_row).duplicated()
    if not is_repeat.any():
        return
    row = int(is_repeat.argmax())
    count = np.count_nonzero(place_of_row == place_of_row[row])
    labels = ", ".join(_row_texts([*held, compared], row))
    raise InputError(
        f"{count} rows have {labels}, so between={compared.name!r} cannot tell which to pair. Keep "
        "one of them, or add the column that tells them apart to labels= (--labels). To compare "
        f"the levels' averages, first call mb.aggregate with over={dim!r}, by={compared.name!r}."
    )


def _refuse_missing_rows(
    setting_of_row: np.ndarray, held: list[_Column], compared: _Column
) -> None:
    """Raise an error if a setting lacks one of the compared levels. No row is repeated."""
    is_incomplete = np.bincount(setting_of_row) < len(compared.levels)
    if not is_incomplete.any():
        return
    rows = np.flatnonzero(setting_of_row == is_incomplete.argmax())
    missing_codes = np.setdiff1d(np.arange(len(compared.levels)), compared.codes[rows])
    labels = ", ".join([*_row_texts(held, rows[0]), compared.level_text(missing_codes[0])])
    raise InputError(
        f"between={compared.name!r} holds {listing(column.name for column in held)} fixed, but no "
        f"row has {labels}. Add the missing rows, or select a complete part with coords= "
        f"(--select). If a column changes along with {compared.name!r}, or only names the rows, "
        "leave it out of labels= (--labels)."
    )


def _labels_of_settings(
    settings: np.ndarray, held: list[_Column], dim: Hashable
) -> tuple[list[Hashable], dict[Hashable, xr.Variable]]:
    """Return the dims and coords of the settings, which are sorted codes ``(setting, column)``.

    If every combination of the held levels is there, each column becomes a dim. Otherwise the
    settings lie along `dim`, and the columns stay coords.
    """
    coords = {}
    if len(settings) == math.prod(len(column.levels) for column in held):
        for column in held:
            coords[column.name] = _row_label_coord(column, column.name, column.levels)
        return list(coords), coords

    for column, codes in zip(held, settings.T, strict=True):
        coords[column.name] = _row_label_coord(column, dim, column.levels[codes])
    # Numbers would be taken for those of the original rows.
    combinations = zip(*(coord.to_index() for coord in coords.values()), strict=True)
    coords[dim] = xr.Variable([dim], [label_as_text(levels) for levels in combinations])
    return [dim], coords


def _row_label_coord(column: _Column, dim: Hashable, values: pd.Index) -> xr.Variable:
    """Return values of a held column as a coord that names the rows along `dim`."""
    return xr.Variable([dim], values.to_numpy(), column.attrs | {ROW_LABEL: 1})
