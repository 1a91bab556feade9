"""Which vectors make up each pair of a distance or a contrast, and the labels of the result.

A pair has a vector of the *left* side and one of the *right*. A dim that both sides have is
*shared*, and the two vectors agree in it. Every other dim is *crossed*: each of its labels meets
everything on the other side. So the pairs form an array ``(shared, left, right)``, whose axes run
flat over the shared dims, the left's crossed dims and the right's crossed dims.

If `between` names a covariate, the rows are first arranged as a `Grid`. It is then a dim like any
other, and the covariates that are held fixed are shared.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import find_labels, match_axis
from mcbhatta.adapter.labels.labels import Labels, brief_labels, positions_of_label, row_coords
from mcbhatta.adapter.pairs.grid import Grid, column_names, grid_of

OTHER_SUFFIX = "_other"
"""Ends the name of the right side's dim, where the left has one of the same name."""

# The axes (shared, left, right).
_PAIR_AXES = 3

# The dim of `Vectors.axis`. It is the same for all, since the two sides may name theirs apart.
_AXIS_DIM = "at"


class Vectors(NamedTuple):
    """The labels and sizes of one side, without its draws."""

    labels: Labels
    sizes: dict[Hashable, int]

    @classmethod
    def of(cls, labels: Labels, array: xr.DataArray) -> "Vectors":
        """Return the side that has these labels, with the sizes that they have in `array`."""
        return cls(labels=labels, sizes={dim: array.sizes[dim] for dim in labels.dims})

    def axis(self, dim: Hashable) -> xr.DataArray:
        """Return the positions along a dim, under its labels as a flat index if it has any."""
        index = self.labels.coords.indexes.get(dim)
        coords = {}
        if index is not None:
            coords[_AXIS_DIM] = index.to_flat_index().rename(_AXIS_DIM)
        return xr.DataArray(np.arange(self.sizes[dim]), coords, [_AXIS_DIM])

    def flat_index(self, dim: Hashable) -> pd.Index | None:
        """Return the labels of a dim as a flat index, or None if it has none."""
        return self.axis(dim).indexes.get(_AXIS_DIM)

    def positions(self) -> xr.DataArray:
        """Return each vector's flat position in the batch, with the batch's dims and coords."""
        batch = self.labels.batch
        shape = [self.sizes[dim] for dim in batch]
        positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        all_coords = self.labels.coords.to_dataset()
        batch_coords = all_coords.drop_dims([self.labels.category], errors="ignore").coords
        return xr.DataArray(positions, batch_coords, batch)


class Layout(NamedTuple):
    """The pairs of vectors, and how to label an array that has a value for each."""

    left: np.ndarray
    """Flat positions in the left side's batch, ``(shared, left)``."""
    right: np.ndarray
    """Flat positions in the right side's batch, ``(shared, right)``."""
    order: np.ndarray | None
    """The positions that put the right's categories as the left's. None if they already are."""
    sizes: dict[Hashable, int]
    """The sizes of the result's dims: first the shared ones, then the left's and the right's."""
    labels: Labels
    """The labels of the result."""
    between: Hashable | None
    """The dim that is crossed although both sides have it, if there is one."""
    entries: tuple[int, ...] = ()
    """The number of categories, if a pair has a value for each. Otherwise empty."""

    def labelled(self, values: np.ndarray, *extra: str) -> xr.Variable:
        """Return ``(shared, left, right, *entries, *extra)`` as a variable of the result."""
        extra_shape = values.shape[_PAIR_AXES + len(self.entries) :]
        unflattened = values.reshape((*self.sizes.values(), *extra_shape))
        return xr.Variable((*self.sizes, *extra), unflattened).transpose(*extra, *self.labels.dims)

    def squeezed(self, dim: Hashable) -> "Layout":
        """Return the layout without a dim of length one, whose labels become scalar coords."""
        sizes = {name: size for name, size in self.sizes.items() if name != dim}
        labels = Labels(
            dims=tuple(name for name in self.labels.dims if name != dim),
            category=None,
            coords=self.labels.coords.to_dataset().isel({dim: 0}).coords,
        )
        return self._replace(sizes=sizes, labels=labels)

    def by_category(self, vectors: Vectors) -> "Layout":
        """Return the layout with the categories of `vectors` as a last dim. Coins have none."""
        dim = vectors.labels.category
        if dim is None:
            return self
        if dim in self.sizes:
            raise InputError(f"The result needs the name {dim!r} twice. Rename that dim of to.")
        all_coords = vectors.labels.coords
        unrelated = [name for name, coord in all_coords.items() if coord.dims != (dim,)]
        category_coords = all_coords.to_dataset().drop_vars(unrelated).coords
        labels = Labels(
            dims=(*self.labels.dims, dim),
            category=None,
            coords=self.labels.coords.assign(category_coords),
        )
        category_count = vectors.sizes[dim]
        return self._replace(
            sizes=self.sizes | {dim: category_count}, labels=labels, entries=(category_count,)
        )


def layout_among(
    vectors: Vectors, between: Hashable | None, name: str, reference: Hashable | None = None
) -> Layout:
    """Return the layout of the pairs along one dim or covariate of the variable `name`.

    They are all pairs, or those of each other level with the level `reference`.
    """
    left = vectors.positions()
    grid = grid_of(left, between)
    if grid is not None:
        left = grid.arranged(left)
    dim = _dim_to_compare_along(left, between, name)
    if reference is None:
        right = _renamed_as_other(left, dim, like=dim, left=left)
        return _layout_of(left, right, category_order=None, between=dim)

    left = _with_index(left, dim)
    is_reference = _is_reference(left, dim, reference)
    right = _renamed_as_other(left.isel({dim: is_reference}), dim, like=dim, left=left)
    layout = _layout_of(left.isel({dim: ~is_reference}), right, category_order=None, between=dim)
    return layout.squeezed(f"{dim}{OTHER_SUFFIX}")


def layout_against(
    vectors: Vectors, other: Vectors, between: Hashable | None, reference: Hashable | None = None
) -> Layout:
    """Return the layout of the pairs that have one of `vectors` and one of `other`.

    Dims of one name are matched by label. All others are crossed, and so is `between`. Along that,
    `other` keeps only the level `reference`, if one is given.
    """
    if reference is not None and between is None:
        raise InputError(
            "With to=, reference= (--reference-level) picks one level of to. Name the dim or "
            "column of that level with between= (--between)."
        )
    category_order = _category_order(vectors, other)
    left = vectors.positions()
    right = other.positions()
    grid = grid_of(left, between)
    if grid is not None:
        right = _arranged_like_left(right, left, grid)
        left = grid.arranged(left)

    if between is None:
        _refuse_likely_partners(left, right)
    else:
        partner = _partner_of_between(between, left, right)
        if reference is not None:
            right = _with_index(right, partner)
            right = right.isel({partner: _is_reference(right, partner, reference)})
        right = _renamed_as_other(right, partner, like=between, left=left)
    for dim in _shared_dims(left, right):
        remedy = f" To compare every row with every row, pass between={dim!r} (--between)."
        right = _matched_along(dim, right, left, remedy)
        left = left.assign_coords(_differing_row_labels(dim, right, left))
    layout = _layout_of(left, right, category_order=category_order, between=between)
    if reference is None:
        return layout
    return layout.squeezed(f"{between}{OTHER_SUFFIX}")


def _axis_of(side: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return `Vectors.axis` for a side that is given as its positions."""
    return Vectors.of(Labels.of(side, category=None), side).axis(dim)


def _matched_along(
    dim: Hashable, right: xr.DataArray, left: xr.DataArray, remedy: str = ""
) -> xr.DataArray:
    """Return the entries of `right` that go with those of `left` along a dim that both have."""
    given = _axis_of(right, dim)
    wanted = _axis_of(left, dim)
    return right.isel({dim: match_axis(given, wanted, dim, "to", extra=True, remedy=remedy)})


def _differing_row_labels(
    dim: Hashable, right: xr.DataArray, left: xr.DataArray
) -> dict[Hashable, xr.Variable]:
    """Return, as ``<name>_other``, the row labels in which matched rows differ.

    Two predictions mostly differ in a covariate, and the first's value alone would misname a pair.
    """
    twins: dict[Hashable, xr.Variable] = {}
    for name in row_coords(right, dim):
        if name in row_coords(left, dim) and not right[name].variable.equals(left[name].variable):
            twins[f"{name}{OTHER_SUFFIX}"] = right[name].variable.to_base_variable()
    return twins


def _arranged_like_left(right: xr.DataArray, left: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Return the right side in the left's grid, or as it is if it has no such rows.

    Its rows are matched by their covariates if it has them all, and otherwise as any shared dim.
    """
    own_columns = [name for name in grid.columns if name in column_names(right)]
    if own_columns and grid.dim not in right.dims:
        # These are its rows, under another name.
        right = right.rename({right[own_columns[0]].dims[0]: grid.dim})
    if grid.dim not in right.dims:
        return right
    own_columns = [name for name in own_columns if right[name].dims == (grid.dim,)]
    if own_columns != grid.columns:
        right = _matched_along(grid.dim, right, left)
    if not own_columns:
        return grid.arranged(right)

    # Only all columns together tell the rows apart, so fewer are found only if they are in order.
    order = find_labels(_rows_as_index(right, own_columns), _rows_as_index(left, own_columns))
    if order is None:
        raise InputError(
            f"The rows of to do not match those of the first side in {listing(own_columns)}. Give "
            f"it one row for each of those, labelled by {listing(grid.columns)}."
        )
    return grid.arranged(right.isel({grid.dim: order}))


def _rows_as_index(side: xr.DataArray, columns: list[Hashable]) -> pd.Index:
    """Return an index with a level for each of these coords, which lie along one dim."""
    return pd.MultiIndex.from_arrays([side[name].to_index() for name in columns])


def _with_index(side: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return the side with numbers along a dim that has no labels, so that a part keeps its own."""
    if dim in side.coords:
        return side
    return side.assign_coords({dim: np.arange(side.sizes[dim])})


def _is_reference(side: xr.DataArray, dim: Hashable, reference: Hashable) -> np.ndarray:
    """Return whether each label along a dim is `reference`, which just one must be."""
    levels = side.get_index(dim).to_flat_index()
    choices = listing(brief_labels(levels))
    if not isinstance(reference, Hashable):
        raise InputError(
            f"reference is one level of {dim!r}, whose levels are {choices}. To compare with fixed "
            "shares, pass them as to=."
        )
    positions = positions_of_label(levels, reference)
    if len(positions) > 1:
        raise InputError(
            f"reference is {reference!r}, which {dim!r} has {len(positions)} times. Give each "
            "vector a label of its own."
        )
    if not len(positions):
        columns = [name for name in column_names(side) if side[name].dims == (dim,)]
        remedy = "Name one of those"
        if columns:
            remedy += f", or name one of the columns {listing(columns)} with between= (--between)"
        raise InputError(
            f"reference is {reference!r}, but the levels of {dim!r} are {choices}. {remedy}."
        )
    return np.arange(len(levels)) == positions[0]


def _shared_dims(side: xr.DataArray, other: xr.DataArray) -> list[Hashable]:
    """Return the dims of `side` that `other` has too."""
    return [dim for dim in side.dims if dim in other.dims]


def _crossed_dims(side: xr.DataArray, other: xr.DataArray) -> list[Hashable]:
    """Return the dims of `side` that `other` lacks."""
    return [dim for dim in side.dims if dim not in other.dims]


def _dim_to_compare_along(side: xr.DataArray, between: Hashable | None, name: str) -> Hashable:
    """Return `between`, or by default the only dim that has several vectors."""
    long_dims = [dim for dim in side.dims if side.sizes[dim] > 1]
    if between is None:
        if not long_dims:
            raise _no_pairs_error(name, where="")
        if len(long_dims) > 1:
            raise InputError(
                f"The vectors of {name!r} lie along {listing(long_dims)}. Name the dim to compare "
                "along with between= (--between), or stack them into one."
            )
        return long_dims[0]
    if not isinstance(between, Hashable) or between not in side.dims:
        raise InputError(
            f"between is {between!r}, but the vectors of {name!r} have the dims and columns "
            f"{listing([*side.dims, *column_names(side)])}. Name one of those, or pass the table "
            "that has that column as labels=."
        )
    if between not in long_dims:
        raise _no_pairs_error(name, where=f" along {between!r}")
    return between


def _no_pairs_error(name: str, where: str) -> InputError:
    """Return the error for a variable that has nothing to be compared with."""
    return InputError(
        f"{name!r} has a single vector{where}, so there are no pairs. Keep two or more, or say "
        "with to= (--to) what to compare it with."
    )


def _category_order(vectors: Vectors, other: Vectors) -> np.ndarray | None:
    """Return the positions that put the categories of `other` in order, or None if they are."""
    left_dim = vectors.labels.category
    right_dim = other.labels.category
    if left_dim is None and right_dim is None:
        return None
    if left_dim is None or right_dim is None:
        raise InputError(
            "One side holds vectors, and the other separate probabilities. Give both in one form."
        )
    order = match_axis(other.axis(right_dim), vectors.axis(left_dim), left_dim, "to")
    if (np.diff(order) > 0).all():
        return None
    return order


def _refuse_likely_partners(left: xr.DataArray, right: xr.DataArray) -> None:
    """Refuse to cross two dims of one length unasked, since they may be one under two names."""
    for right_dim in _crossed_dims(right, left):
        for left_dim in _crossed_dims(left, right):
            if left.sizes[left_dim] == right.sizes[right_dim] > 1:
                raise InputError(
                    f"to lies along {right_dim!r}, which is as long as {left_dim!r}. To compare "
                    "them row by row, rename it so; for every row with every row, pass "
                    f"between={left_dim!r}."
                )


def _partner_of_between(between: Hashable, left: xr.DataArray, right: xr.DataArray) -> Hashable:
    """Return the right's dim that `between` is crossed with: its namesake, or the only new one."""
    if between in left.dims:
        if between in right.dims:
            return between
        candidates = _crossed_dims(right, left)
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"between is {between!r}, but the vectors lie along {listing(left.dims)}, and "
        f"those of to along {listing(right.dims)}. Name a dim of both, or leave it out."
    )


def _renamed_as_other(
    right: xr.DataArray, dim: Hashable, *, like: Hashable, left: xr.DataArray
) -> xr.DataArray:
    """Return `right` with `dim` named ``<like>_other``, and that suffix on the coords along it."""
    new_names = {
        name: f"{name}{OTHER_SUFFIX}" for name, coord in right.coords.items() if dim in coord.dims
    }
    new_names[dim] = f"{like}{OTHER_SUFFIX}"
    clashes = {*left.coords, *left.dims}.intersection(new_names.values())
    if clashes:
        raise InputError(f"The result needs the name {listing(clashes)}. Rename that dim or coord.")
    return right.rename(new_names)


def _coords_of_pairs(left: xr.DataArray, right: xr.DataArray) -> xr.Coordinates:
    """Return the left's coords, and those of the right that lie along its crossed dims."""
    crossed_dims = set(_crossed_dims(right, left))
    unwanted = [
        name
        for name, coord in right.coords.items()
        if name in left.coords or crossed_dims.isdisjoint(coord.dims)
    ]
    right_coords = right.coords.to_dataset().drop_vars(unwanted).coords
    return left.coords.to_dataset().assign_coords(right_coords).coords


def _layout_of(
    left: xr.DataArray,
    right: xr.DataArray,
    *,
    category_order: np.ndarray | None,
    between: Hashable | None,
) -> Layout:
    """Return the layout for two sides' `Vectors.positions`, whose shared dims are in one order."""
    shared_dims = _shared_dims(left, right)
    left_dims = _crossed_dims(left, right)
    right_dims = _crossed_dims(right, left)
    shared_count = int(np.prod([left.sizes[dim] for dim in shared_dims]))
    sizes = {dim: left.sizes[dim] for dim in (*shared_dims, *left_dims)}
    sizes |= {dim: right.sizes[dim] for dim in right_dims}
    # With `between`, the result ends in a matrix of pairs. Otherwise it keeps the left's order.
    result_dims = (*left.dims, *right_dims) if between is None else tuple(sizes)
    return Layout(
        left=left.transpose(*shared_dims, ...).values.reshape(shared_count, -1),
        right=right.transpose(*shared_dims, ...).values.reshape(shared_count, -1),
        order=category_order,
        sizes=sizes,
        labels=Labels(dims=result_dims, category=None, coords=_coords_of_pairs(left, right)),
        between=between,
    )
