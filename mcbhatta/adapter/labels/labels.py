"""Carries the dims and coords of a variable into results, and spells its labels as text.

`select` takes the part that the user's ``coords=`` asks for, where a label may be typed as it was
spelled. A key of ``coords`` may name a dim, a level of a stacked dim, or any coord along one dim.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._pickles import pickled_by_kind
from mcbhatta._version import __version__

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

# The dims that run over the draws, as ArviZ names them and as every trace of ours has them.
SAMPLE_DIMS = ("chain", "draw")

# The attr of an estimate that has a dim by which it could pass for draws.
ESTIMATE_MARK = "mcbhatta_estimate"

# The attr of a coord that names the rows in place of its dim's index.
ROW_LABEL = "mcbhatta_label"

# The attr of a coord that came from a pandas Categorical. It lists the levels' texts in their
# order, as JSON, which every file format can hold.
_LEVEL_ORDER = "mcbhatta_levels"

# Among the columns that name the rows of a dim, the key of the dim's own labels.
OWN_LABELS = None

# A float label of up to this many characters is shown in full. Longer ones crowd a table.
_LONGEST_FULL_LABEL = 8

# A longer one is rounded to the first of these numbers of digits that keeps the labels apart.
# Beyond the last, a float has no more digits to lose.
_SIGNIFICANT_DIGITS = range(4, 17)


@dataclass(frozen=True)
class Labels:
    """The dims and coords of one draw of a variable, which its results get too."""

    dims: tuple[Hashable, ...]
    """The batch dims and the category dim, in the variable's own order."""
    category: Hashable | None
    """The category dim. It is None if each entry is a coin, whose first side alone is reported."""
    coords: xr.Coordinates

    @classmethod
    def of(
        cls, array: xr.DataArray, category: Hashable | None, without: tuple[Hashable, ...] = ()
    ) -> "Labels":
        """Return the labels of an array, but not the dims in `without`, nor coords along those."""
        dropped = [name for name, coord in array.coords.items() if set(coord.dims) & set(without)]
        coords = array.coords.to_dataset().drop_vars(dropped).drop_encoding().coords
        dims = tuple(dim for dim in array.dims if dim not in without)
        return cls(dims=dims, category=category, coords=coords)

    @property
    def batch(self) -> tuple[Hashable, ...]:
        """The dims that run over the vectors."""
        return tuple(dim for dim in self.dims if dim != self.category)

    @property
    def categories_last(self) -> tuple[Hashable, ...]:
        """The dims in the order in which the core takes them."""
        if self.category is None:
            return self.batch
        return (*self.batch, self.category)

    @property
    def _second_category(self) -> str:
        """The name of the second category dim of a matrix."""
        return f"{self.category}_bis"

    def vectors(self, values: np.ndarray, *extra: str) -> xr.Variable:
        """Return ``(*batch, *extra)`` as a labelled variable, with the extra dims first."""
        return xr.Variable((*self.batch, *extra), values).transpose(*extra, ...)

    def entries(self, values: np.ndarray, *extra: str) -> xr.Variable:
        """Return ``(*batch, *extra, category)`` as a variable with the dims ``(*extra, *dims)``."""
        if self.category is None:
            return self.vectors(values[..., 0], *extra)
        variable = xr.Variable((*self.batch, *extra, self.category), values)
        result_dims = (*extra, *self.dims)
        if variable.dims == result_dims:
            return variable
        return variable.transpose(*result_dims)

    def pairs(self, values: np.ndarray) -> xr.Variable:
        """Return ``(*batch, category, category)`` as a variable, with the second category last."""
        variable = xr.Variable((*self.batch, self.category, self._second_category), values)
        return variable.transpose(*self.dims, self._second_category)

    def with_outcomes(self) -> "Labels":
        """Return labels in which coins have a category dim, for results that need both sides."""
        if self.category is not None:
            return self
        return Labels(
            dims=(*self.dims, "outcome"),
            category="outcome",
            coords=self.coords.assign(outcome=["p", "1-p"]),
        )

    def dataset(self, variables: Mapping[str, xr.Variable], **attrs: Any) -> xr.Dataset:
        """Return a result that has these variables and attrs, and the coords of the input."""
        clashes = set(variables) & {*self.dims, *self.coords}
        if clashes:
            raise InputError(
                f"The result has a variable named {listing(clashes)}, and so does a dim or coord "
                "of the input. Rename that one first, with .rename()."
            )
        attrs["mcbhatta_version"] = __version__
        has_unsavable_coord = any(_is_unsavable(coord) for coord in self.coords.variables.values())
        dataset_class = _Savable if has_unsavable_coord else xr.Dataset
        result = dataset_class(variables, coords=self.coords, attrs=attrs)

        if "estimate" in variables and "sample" in self.dims:
            result.variables["estimate"].attrs[ESTIMATE_MARK] = 1
        if self._second_category in result.dims and self.category in result.coords:
            result = result.assign_coords({self._second_category: result[self.category].values})
        return result


def categories_last(group: xr.Dataset, category: Hashable) -> xr.Dataset:
    """Return the group with its variables so ordered that `category` is the last dim to appear.

    Otherwise the summary of ArviZ 1.3 gives the rows of p each other's labels.
    """

    def sort_key(name: Hashable) -> tuple[bool, bool]:
        # The variables without categories come first, then p, then the others.
        return category in group.variables[name].dims, name != "p"

    variables = {name: group.variables[name] for name in sorted(group.data_vars, key=sort_key)}
    return xr.Dataset(variables, coords=group.coords, attrs=group.attrs)


# Labels that files cannot hold


@pickled_by_kind
class _Savable(xr.Dataset):
    """A result that keeps a MultiIndex, categories or intervals, and saves them as plain labels."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        return with_plain_labels(self).to_netcdf(*arguments, **options)

    def to_zarr(self, *arguments: Any, **options: Any) -> Any:
        return with_plain_labels(self).to_zarr(*arguments, **options)


def with_plain_labels(result: xr.Dataset) -> xr.Dataset:
    """Return the result as an ordinary Dataset whose coords netCDF and Zarr can store."""
    coords = {name: _plain_coord(coord) for name, coord in result.coords.variables.items()}
    variables = {name: array.variable for name, array in result.items()}
    return xr.Dataset(variables, coords=coords, attrs=result.attrs)


def _is_unsavable(coord: xr.Variable) -> bool:
    """Return whether a coord has one of pandas' own dtypes, or objects other than text."""
    if not isinstance(coord.dtype, np.dtype):
        return True
    if coord.dtype.kind != "O":
        return False
    return not all(isinstance(label, str) for label in coord.values.flat)


def _plain_coord(coord: xr.Variable) -> xr.Variable:
    """Return a coord without its index or encoding, and as numbers or text if it is unsavable."""
    if not _is_unsavable(coord):
        return xr.Variable(coord.dims, coord.values, coord.attrs)
    labels = list(np.asarray(coord.values, dtype=object).flat)
    if not all(isinstance(label, Real) for label in labels):
        labels = [label_as_text(label) for label in labels]
    return xr.Variable(coord.dims, np.reshape(labels, coord.shape), coord.attrs)


# The levels of a covariate


def column_as_coord(column: pd.Series, dim: Hashable) -> xr.Variable:
    """Return a table's column as a plain coord along `dim`. A Categorical's order is recorded."""
    attrs = {}
    if isinstance(column.dtype, pd.CategoricalDtype):
        attrs[_LEVEL_ORDER] = json.dumps([str(level) for level in column.cat.categories])
    return xr.Variable([dim], column.to_numpy(), attrs)


def levels_of(coord: xr.DataArray) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct values of a coord, and those values.

    They are sorted, unless a Categorical gave them an order. A missing value has the position −1.
    """
    codes, levels = coord.to_index().factorize(sort=True)
    recorded_texts = json.loads(coord.attrs.get(_LEVEL_ORDER, "[]"))
    rank_of_text = {text: rank for rank, text in enumerate(recorded_texts)}
    ranks = [rank_of_text.get(str(level), len(recorded_texts)) for level in levels]
    order = np.argsort(ranks, kind="stable")
    return recoded(codes, np.argsort(order)), levels[order]


def recoded(codes: np.ndarray, new_codes: np.ndarray) -> np.ndarray:
    """Return ``new_codes[codes]``, in which the code −1 of a missing value stays as it is."""
    return np.append(new_codes, -1)[codes]


# Labels as text


def label_as_text(label: Any) -> str:
    """Return a label as text. The levels of a MultiIndex are joined, as in "George / 2021"."""
    if isinstance(label, tuple):
        return " / ".join(str(level) for level in label)
    return str(label)


def brief_labels(labels: Any) -> list[str]:
    """Return the labels as text. Long floats get as few digits as keep them apart."""
    texts = [str(label) for label in labels]
    if all(len(text) <= _LONGEST_FULL_LABEL for text in texts):
        return texts
    if not all(isinstance(label, float | np.floating) for label in labels):
        return texts
    for digits in _SIGNIFICANT_DIGITS:
        rounded_texts = [_rounded_text(label, digits) for label in labels]
        if len(set(rounded_texts)) == len(set(texts)):
            return rounded_texts
    return texts


def _rounded_text(label: float, digits: int) -> str:
    """Return a float as text, rounded to this many significant digits unless it is short."""
    text = str(label)
    if len(text) <= _LONGEST_FULL_LABEL:
        return text
    return str(float(f"{label:.{digits}g}"))


def row_coords(array: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Hashable]:
    """Return the names of the coords that the user asked for as the labels of a dim."""
    coords = array.coords.variables
    return [
        name for name, coord in coords.items() if ROW_LABEL in coord.attrs and coord.dims == (dim,)
    ]


def naming_columns(array: xr.DataArray, dim: Hashable) -> dict[Hashable, list[str]]:
    """Return the columns of texts that name the positions along a dim, by their covariates.

    They are the `row_coords`. The dim's own labels come first, under `OWN_LABELS`, where there are
    no such coords or where those do not tell the rows apart.
    """
    columns = {name: brief_labels(array[name].to_index()) for name in row_coords(array, dim)}
    distinct_rows = set(zip(*columns.values(), strict=True))
    if columns and len(distinct_rows) == array.sizes[dim]:
        return columns
    return {OWN_LABELS: brief_labels(array.get_index(dim)), **columns}


def dim_labels(array: xr.DataArray, dim: Hashable) -> list[str]:
    """Return a text for each position along a dim, such as "George" or "age=3, sex=f"."""
    columns = []
    for name, texts in naming_columns(array, dim).items():
        prefix = "" if name is OWN_LABELS else f"{name}="
        columns.append([prefix + text for text in texts])
    return join_columns(columns)


def entry_labels(
    array: xr.DataArray,
    positions: Any = None,
    of_dim: Callable[[xr.DataArray, Hashable], list[str]] = dim_labels,
) -> list[str]:
    """Return a text such as "George, fish" for the entries at flat positions, or for all.

    `of_dim` gives the texts along one dim.
    """
    if positions is None:
        positions = np.arange(array.size)
    positions_by_dim = np.unravel_index(positions, array.shape)
    columns = []
    for dim, positions_along_dim in zip(array.dims, positions_by_dim, strict=True):
        texts = np.array(of_dim(array, dim), dtype=object)
        columns.append(texts[positions_along_dim])
    return join_columns(columns)


def entry_names(name: Hashable, array: xr.DataArray, positions: Any = None) -> list[str]:
    """Return a name such as "p[George, fish]" for the entries at flat positions, or for all."""
    if not array.dims:
        return [str(name)]
    return [f"{name}[{label}]" for label in entry_labels(array, positions)]


def join_columns(columns: list[Any]) -> list[str]:
    """Return one text for each row of these columns of texts, joined by commas."""
    return [", ".join(row) for row in zip(*columns, strict=True)]


# Selecting by label

# A typed float means a printed label if they agree to this share, which allows only for rounding.
_FLOAT_TOLERANCE = 1e-9

# The coords that carry weights and divergences through a selection are no choice for the user.
INTERNAL_PREFIX = "_mcbhatta"


def checked_coords(coords: Any) -> Mapping[Any, Any]:
    """Return the user's ``coords=`` as a mapping, which is empty if there are none."""
    if coords is None:
        return {}
    if not isinstance(coords, Mapping):
        raise InputError("coords must map dims to labels, as in coords={'chain': [0, 1]}.")
    return coords


def select(array: Labelled, coords: Mapping[Any, Any] | None) -> Labelled:
    """Return the part of the array that `coords` asks for."""
    for name, labels in checked_coords(coords).items():
        _check_can_select_by(array, name)
        wanted = list(labels) if isinstance(labels, tuple | range) else labels
        try:
            if name in array.dims:
                array = _select_by_dim(array, name, wanted)
            elif name in array.xindexes:
                array = _select_by_level(array, name, wanted)
            else:
                array = _select_by_coord(array, name, wanted)
        except (KeyError, IndexError, TypeError, ValueError):
            known_labels = dict.fromkeys(brief_labels(array[name].values))
            raise InputError(
                f"coords asks for {labels!r} along {name!r}, whose labels are "
                f"{listing(known_labels)}."
            ) from None
    return array


def positions_of_label(labels: pd.Index, wanted: Hashable) -> np.ndarray:
    """Return where one label is in a flat index. It may be given by value, or as it is printed."""
    is_match = np.array([label_as_text(label) == label_as_text(wanted) for label in labels])
    if not is_match.any() and not isinstance(wanted, tuple):
        # What cannot be read as a float or a date is none of such labels.
        with suppress(TypeError, ValueError):
            is_match = _label_matches(labels.to_numpy(), wanted)[:, 0]
    return np.flatnonzero(is_match)


def _check_can_select_by(array: xr.DataArray | xr.Dataset, name: Hashable) -> None:
    """Raise an error unless `name` is a dim, or a coord along one dim."""
    if name in array.dims or (name in array.coords and array[name].ndim == 1):
        return
    coord_names = [other for other, coord in array.coords.items() if coord.ndim == 1]
    known_names = dict.fromkeys([*array.dims, *coord_names])
    choices = [other for other in known_names if not str(other).startswith(INTERNAL_PREFIX)]
    owner = getattr(array, "name", "the result")
    raise InputError(f"coords names the dim {name!r}, but {owner!r} has {listing(choices)}.")


def _select_by_dim(array: Labelled, dim: Hashable, wanted: Any) -> Labelled:
    """Return the entries with the wanted labels, as ``.sel`` does, but allow for rounded floats."""
    try:
        return array.sel({dim: wanted})
    except KeyError:
        matches = _label_matches(array[dim].values, wanted)
        if array[dim].dtype.kind != "f" or not matches.any(axis=0).all():
            raise
        positions = matches.argmax(axis=0).reshape(np.shape(wanted))
        return array.isel({dim: positions})


def _select_by_level(array: Labelled, level: Hashable, wanted: Any) -> Labelled:
    """Return the wanted chains or draws of a stacked dim, whatever its order. The dim stays."""
    if isinstance(wanted, int | np.integer):
        wanted = slice(wanted, wanted)
    labels = np.unique(array[level].values)
    sorted_level = xr.DataArray(labels, coords={level: labels}, dims=[level])
    chosen_labels = sorted_level.sel({level: wanted}).values
    is_chosen = np.isin(array[level].values, chosen_labels)
    return array.isel({array[level].dims[0]: is_chosen})


def _select_by_coord(array: Labelled, name: Hashable, wanted: Any) -> Labelled:
    """Return the rows with the wanted labels in a coord that is no index. The dim stays.

    The labels of such a coord may repeat.
    """
    labels = array[name].values
    if isinstance(wanted, slice):
        # An open end compares each label with itself.
        low = labels if wanted.start is None else wanted.start
        high = labels if wanted.stop is None else wanted.stop
        is_inside = (low <= labels) & (labels <= high)
        matches = is_inside[:, None]
    else:
        matches = _label_matches(labels, wanted)
    if not matches.any(axis=0).all():
        raise KeyError(wanted)
    return array.isel({array[name].dims[0]: matches.any(axis=1)})


def _label_matches(labels: np.ndarray, wanted: Any) -> np.ndarray:
    """Return which labels are which of the wanted ones, as ``(label, wanted)``.

    A float that matches no label exactly may be typed as `brief_labels` prints it.
    """
    wanted = np.atleast_1d(np.asarray(wanted, dtype=object))
    if labels.dtype.kind in "mM":
        # Dates and durations may be typed as text.
        return labels[:, None] == wanted.astype(labels.dtype)
    is_equal = labels.astype(object)[:, None] == wanted
    if labels.dtype.kind != "f":
        return is_equal
    printed = np.array(brief_labels(labels), dtype=float)
    is_as_printed = np.isclose(
        printed[:, None], wanted.astype(float), rtol=_FLOAT_TOLERANCE, atol=0
    )
    return np.where(is_equal.any(axis=0), is_equal, is_as_printed)
