"""The dims and coords of a variable, less its sample dims, and results that carry them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._pickles import pickled_by_kind
from mcbhatta._version import __version__

ESTIMATE_MARK = "mcbhatta_estimate"
"""The attr of an estimate that has a dim by which it could pass for draws."""
ROW_LABEL = "mcbhatta_label"
"""The attr of a coord that names the rows in place of its dim's index."""
_BRIEF = 8


def _needs_text(coord: xr.Variable) -> bool:
    if not isinstance(coord.dtype, np.dtype):
        return True
    return coord.dtype.kind == "O" and not all(isinstance(x, str) for x in coord.values.flat)


@pickled_by_kind
class _Savable(xr.Dataset):
    """A result that keeps a MultiIndex, categories or intervals, and saves them as plain labels."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        return with_plain_labels(self).to_netcdf(*arguments, **options)

    def to_zarr(self, *arguments: Any, **options: Any) -> Any:
        return with_plain_labels(self).to_zarr(*arguments, **options)


def with_plain_labels(result: xr.Dataset) -> xr.Dataset:
    def plain(coord: xr.Variable) -> xr.Variable:
        if not _needs_text(coord):
            return xr.Variable(coord.dims, coord.values, coord.attrs)
        labels = list(np.asarray(coord.values, dtype=object).flat)
        if not all(isinstance(label, Real) for label in labels):
            labels = [" / ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
        return xr.Variable(coord.dims, np.reshape(labels, coord.shape), coord.attrs)

    coords = {name: plain(coord) for name, coord in result.coords.variables.items()}
    return xr.Dataset(
        {name: array.variable for name, array in result.items()}, coords, result.attrs
    )


@dataclass(frozen=True)
class Labels:
    dims: tuple[Hashable, ...]
    """In the variable's own order."""
    category: Hashable | None
    """None if each entry is a coin, whose first side alone is reported."""
    coords: xr.Coordinates

    @classmethod
    def of(
        cls, array: xr.DataArray, category: Hashable | None, without: tuple[Hashable, ...] = ()
    ) -> "Labels":
        dropped = [name for name, coord in array.coords.items() if set(coord.dims) & set(without)]
        kept = array.coords.to_dataset().drop_vars(dropped).drop_encoding()
        dims = tuple(dim for dim in array.dims if dim not in without)
        return cls(dims, category, kept.coords)

    @property
    def batch(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.dims if dim != self.category)

    @property
    def categories_last(self) -> tuple[Hashable, ...]:
        return self.batch if self.category is None else (*self.batch, self.category)

    def vectors(self, values: np.ndarray, *extra: str) -> xr.Variable:
        """Label ``(*batch, *extra)``."""
        return xr.Variable((*self.batch, *extra), values).transpose(*extra, ...)

    def entries(self, values: np.ndarray, *extra: str) -> xr.Variable:
        """Label ``(*batch, *extra, category)``."""
        if self.category is None:
            return self.vectors(values[..., 0], *extra)
        variable = xr.Variable((*self.batch, *extra, self.category), values)
        order = (*extra, *self.dims)
        return variable if variable.dims == order else variable.transpose(*order)

    def pairs(self, values: np.ndarray) -> xr.Variable:
        """Label ``(*batch, category, category)``."""
        second = f"{self.category}_bis"
        variable = xr.Variable((*self.batch, self.category, second), values)
        return variable.transpose(*self.dims, second)

    def with_outcomes(self) -> "Labels":
        """Give coins a category dim, for results that need both sides."""
        if self.category is not None:
            return self
        return Labels((*self.dims, "outcome"), "outcome", self.coords.assign(outcome=["p", "1-p"]))

    def dataset(self, variables: Mapping[str, xr.Variable], **attrs: Any) -> xr.Dataset:
        clashes = set(variables) & {*self.dims, *self.coords}
        if clashes:
            raise InputError(
                f"The result has a variable named {listing(clashes)}, and so does a dim or coord "
                "of the input. Rename that one first, with .rename()."
            )
        attrs["mcbhatta_version"] = __version__
        awkward = any(map(_needs_text, self.coords.variables.values()))
        result = (_Savable if awkward else xr.Dataset)(variables, self.coords, attrs)
        if "estimate" in variables and "sample" in self.dims:
            result.variables["estimate"].attrs[ESTIMATE_MARK] = 1
        second = f"{self.category}_bis"
        if second in result.dims and self.category in result.coords:
            result = result.assign_coords({second: result[self.category].values})
        return result


def brief_labels(labels: Any) -> list[str]:
    """Floats get as few digits as keep them apart, from four on."""
    texts = [str(label) for label in labels]
    if max(map(len, texts), default=0) <= _BRIEF or not all(
        isinstance(x, float | np.floating) for x in labels
    ):
        return texts
    for digits in range(4, 17):
        brief = [
            text if len(text) <= _BRIEF else str(float(f"{label:.{digits}g}"))
            for label, text in zip(labels, texts, strict=True)
        ]
        if len(set(brief)) == len(set(texts)):
            return brief
    return texts


def row_coords(array: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Hashable]:
    """Those that were asked for as the labels of a dim."""
    coords = array.coords.variables
    return [
        name for name, coord in coords.items() if ROW_LABEL in coord.attrs and coord.dims == (dim,)
    ]


def dim_labels(array: xr.DataArray, dim: Hashable) -> list[str]:
    columns = [
        [f"{name}={text}" for text in brief_labels(array[name].to_index())]
        for name in row_coords(array, dim)
    ]
    rows = [", ".join(row) for row in zip(*columns, strict=True)]
    if rows and len(set(rows)) == len(rows):
        return rows
    plain = brief_labels(array.get_index(dim))
    return [", ".join(pair) for pair in zip(plain, rows, strict=True)] if rows else plain


def entry_labels(
    array: xr.DataArray,
    positions: Any = None,
    of_dim: Callable[[xr.DataArray, Hashable], list[str]] = dim_labels,
) -> list[str]:
    """Such as ``George, fish``, for the entries at flat positions (default: all)."""
    index = np.unravel_index(np.arange(array.size) if positions is None else positions, array.shape)
    columns = [
        np.array(of_dim(array, dim), object)[at] for dim, at in zip(array.dims, index, strict=True)
    ]
    return [", ".join(row) for row in zip(*columns, strict=True)]


def entry_names(name: Hashable, array: xr.DataArray, positions: Any = None) -> list[str]:
    if not array.dims:
        return [str(name)]
    return [f"{name}[{label}]" for label in entry_labels(array, positions)]


def categories_last(group: xr.Dataset, category: Hashable) -> xr.Dataset:
    """With the variables so ordered that `category` is the last dim to appear.

    Otherwise the summary of ArviZ 1.3 gives the rows of p each other's labels.
    """
    dims = {name: group.variables[name].dims for name in group.data_vars}
    names = sorted(dims, key=lambda name: (category in dims[name], name != "p"))
    return xr.Dataset({name: group.variables[name] for name in names}, group.coords, group.attrs)
