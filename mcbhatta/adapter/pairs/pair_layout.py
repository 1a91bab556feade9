"""Which vectors make up each pair of a distance, and the labels of the result."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import order_of
from mcbhatta.adapter.labels.labels import Labels

OTHER = "_other"


class Vectors(NamedTuple):
    """The labels of one side, without its draws."""

    labels: Labels
    sizes: dict[Hashable, int]

    @classmethod
    def of(cls, labels: Labels, array: xr.DataArray) -> "Vectors":
        return cls(labels, {dim: array.sizes[dim] for dim in labels.dims})

    def axis(self, dim: Hashable) -> xr.DataArray:
        """Positions along a dim, with its index."""
        index = self.labels.coords.indexes.get(dim)
        plain = {} if index is None else {"at": index.to_flat_index().rename("at")}
        return xr.DataArray(np.arange(self.sizes[dim]), plain, ["at"])

    def positions(self) -> xr.DataArray:
        """Flat in the batch, with the batch's coords."""
        batch, category = self.labels.batch, self.labels.category
        shape = [self.sizes[dim] for dim in batch]
        coords = self.labels.coords.to_dataset().drop_dims([category], errors="ignore").coords
        return xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), coords, batch)


class Layout(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    """Flat positions in each side's batch, as ``(shared, own)``."""
    order: np.ndarray | None
    """That puts the right's categories as the left's."""
    sizes: dict[Hashable, int]
    """Of the result's dims: the shared ones, the left's own, and the right's own."""
    labels: Labels
    between: Hashable | None
    entries: tuple[int, ...] = ()
    """The number of categories, if a pair has a value for each."""

    def labelled(self, values: np.ndarray, *extra: str) -> xr.Variable:
        """Label ``(shared, left, right, *entries, *extra)``."""
        shaped = values.reshape((*self.sizes.values(), *values.shape[3 + len(self.entries) :]))
        return xr.Variable((*self.sizes, *extra), shaped).transpose(*extra, *self.labels.dims)

    def by_category(self, vectors: Vectors) -> "Layout":
        """With the categories of `vectors` as a last dim. Coins have none."""
        dim, coords = vectors.labels.category, vectors.labels.coords
        if dim is None:
            return self
        if dim in self.sizes:
            raise InputError(f"The result needs the name {dim!r} twice. Rename that dim of to.")
        others = [name for name, coord in coords.items() if coord.dims != (dim,)]
        both = self.labels.coords.assign(coords.to_dataset().drop_vars(others).coords)
        return self._replace(
            sizes=self.sizes | {dim: vectors.sizes[dim]},
            labels=Labels((*self.labels.dims, dim), None, both),
            entries=(vectors.sizes[dim],),
        )


def chosen_dim(
    vectors: Vectors, between: Hashable | None, name: str, or_else: str = ""
) -> Hashable:
    """The dim along which the vectors are compared with each other."""
    batch = vectors.labels.batch
    several = [dim for dim in batch if vectors.sizes[dim] > 1]
    if between is not None and (not isinstance(between, Hashable) or between not in batch):
        raise InputError(
            f"between is {between!r}, but the vectors of {name!r} lie along {listing(batch)}. Name "
            "one of those."
        )
    if not several or (between is not None and between not in several):
        raise InputError(
            f"{name!r} has a single vector{f' along {between!r}' * (between is not None)}, so "
            f"there are no pairs. Keep two or more{or_else}."
        )
    if between is None and len(several) > 1:
        raise InputError(
            f"The vectors of {name!r} lie along {listing(several)}. Name the dim to compare along "
            "with between= (--between), or stack them into one."
        )
    return several[0] if between is None else between


def _as_other(positions: xr.DataArray, dim: Hashable, name: Hashable, taken: set) -> xr.DataArray:
    """With `dim` and the coords along it renamed for the second member of a pair."""
    names = {old: f"{old}{OTHER}" for old, coord in positions.coords.items() if dim in coord.dims}
    names[dim] = f"{name}{OTHER}"
    if clashes := taken.intersection(names.values()):
        raise InputError(f"The result needs the name {listing(clashes)}. Rename that dim or coord.")
    return positions.rename(names)


def _layout(
    left: xr.DataArray, right: xr.DataArray, order: np.ndarray | None, between: Hashable | None
) -> Layout:
    """The dims that both have are already in one order."""
    shared = [dim for dim in left.dims if dim in right.dims]
    unshared = [[dim for dim in side.dims if dim not in shared] for side in (left, right)]
    count = int(np.prod([left.sizes[dim] for dim in shared]))
    flat = [side.transpose(*shared, ...).values.reshape(count, -1) for side in (left, right)]
    sizes = {
        dim: {**right.sizes, **left.sizes}[dim] for dim in (*shared, *unshared[0], *unshared[1])
    }
    theirs = right.coords.to_dataset().drop_vars(
        [
            name
            for name, coord in right.coords.items()
            if name in left.coords or not set(coord.dims) & set(unshared[1])
        ]
    )
    coords = left.coords.to_dataset().assign_coords(theirs.coords).coords
    dims = tuple(sizes) if between is not None else (*left.dims, *unshared[1])
    return Layout(flat[0], flat[1], order, sizes, Labels(dims, None, coords), between)


def among(vectors: Vectors, between: Hashable | None, name: str) -> Layout:
    """All pairs along one dim."""
    dim = chosen_dim(vectors, between, name, ", or say with to= (--to) what to compare it with")
    left = vectors.positions()
    return _layout(left, _as_other(left, dim, dim, {*left.coords, *left.dims}), None, dim)


def _category_order(vectors: Vectors, other: Vectors) -> np.ndarray | None:
    ours, theirs = vectors.labels.category, other.labels.category
    if ours is None and theirs is None:
        return None
    if ours is None or theirs is None:
        raise InputError(
            "One side holds vectors, and the other separate probabilities. Give both in one form."
        )
    order = order_of(other.axis(theirs), vectors.axis(ours), ours, "to")
    return None if (np.diff(order) > 0).all() else order


def against(vectors: Vectors, other: Vectors, between: Hashable | None) -> Layout:
    """Dims of one name are matched by label, and all others are crossed, as `between` is."""
    order, left, right = _category_order(vectors, other), vectors.positions(), other.positions()
    crossed = [dim for dim in right.dims if dim not in left.dims]
    if between is not None:
        dim = between if between in right.dims else crossed[0] if len(crossed) == 1 else None
        if between not in left.dims or dim is None:
            raise InputError(
                f"between is {between!r}, but the vectors lie along {listing(left.dims)}, and "
                f"those of to along {listing(right.dims)}. Name a dim of both, or leave it out."
            )
        right = _as_other(right, dim, between, {*left.coords, *left.dims})
    for dim in crossed if between is None else ():
        for twin in (d for d in left.dims if d not in right.dims):
            if left.sizes[twin] == right.sizes[dim] > 1:
                raise InputError(
                    f"to lies along {dim!r}, which is as long as {twin!r}. To compare them row by "
                    f"row, rename it so; for every row with every row, pass between={twin!r}."
                )
    for dim in (dim for dim in left.dims if dim in right.dims):
        remedy = f" To compare every row with every row, pass between={dim!r} (--between)."
        at = order_of(other.axis(dim), vectors.axis(dim), dim, "to", extra=True, remedy=remedy)
        right = right.isel({dim: at})
    return _layout(left, right, order, between)
