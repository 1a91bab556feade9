"""Which categories and vectors `aggregate` merges.

A *cell* is a vector that goes into an average, and a *class* holds the cells of one average. The
batch has *cell dims*, which are averaged over, and *kept dims*, which stay as they are. The
*template* is an array of zeros with the batch's dims and coords, to which arguments are matched.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import real_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.covariates import Classes, group_classes, values_for_rows
from mcbhatta.adapter.labels.placement import ORIGINAL_SUFFIX
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.provenance import read_attrs
from mcbhatta.adapter.read.trace import groups_of


class Regrouping(NamedTuple):
    """The checked arguments of `aggregate`, and the dims of the variable before and after it."""

    old_sizes: Mapping[Hashable, int]
    """The size of each dim of the old variable."""
    sample_dims: list[Hashable]
    kept_dims: list[Hashable]
    cell_dims: list[Hashable]
    """Empty if nothing is averaged."""
    category_dim: Hashable | None
    """None for coins."""
    new_categories: Classes | None
    """The new category of each old one. None if none are added up."""
    class_dim: Hashable | None
    """The name of the new dim of classes. None if all cells go into one average."""
    classes: Classes
    """The class of each cell."""
    cell_shares: np.ndarray
    """Each cell's share of its class, ``(*kept dims, cell)``."""
    is_plain_average: bool
    """The user gave the cells neither classes nor sizes."""

    @property
    def old_dims(self) -> list[Hashable]:
        """Return the old variable's dims, in the order that the arithmetic takes."""
        dims = [*self.sample_dims, *self.kept_dims, *self.cell_dims]
        if self.category_dim is not None:
            dims.append(self.category_dim)
        return dims

    @property
    def new_dims(self) -> list[Hashable]:
        """Return the new variable's dims."""
        last_dims = [dim for dim in (self.class_dim, self.category_dim) if dim is not None]
        return [*self.sample_dims, *self.kept_dims, *last_dims]

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Return the sizes of the sample dims."""
        return tuple(self.old_sizes[dim] for dim in self.sample_dims)

    @property
    def old_draw_shape(self) -> tuple[int, ...]:
        """Return the shape ``(*kept dims, cell, category)``. Coins have one category."""
        kept_shape = [self.old_sizes[dim] for dim in self.kept_dims]
        return (*kept_shape, self.classes.member.size, self.old_sizes.get(self.category_dim, 1))

    @property
    def new_draw_shape(self) -> tuple[int, ...]:
        """Return the shape ``(*kept dims, class, new category)``."""
        *kept_shape, _, category_count = self.old_draw_shape
        if self.new_categories is not None:
            category_count = len(self.new_categories.labels)
        return (*kept_shape, len(self.classes.labels), category_count)

    def _new_places(self) -> dict[Hashable, np.ndarray]:
        """Return, for each dim that changes, a number that is equal for labels which are summed."""
        places: dict[Hashable, np.ndarray] = {}
        if self.new_categories is not None:
            places[self.category_dim] = self.new_categories.member
        # An average by unequal sizes depends on which cell is which, so cells count as kept apart.
        for dim in self.cell_dims:
            places[dim] = np.arange(self.old_sizes[dim])
        return places

    def depends_on_order_of(self, dim: Hashable) -> bool:
        """Return whether `dim` is merged in a way that depends on which of its labels is which."""
        if dim in self.cell_dims:
            return not self.is_plain_average
        return dim in self._new_places()

    def stays_ambiguous(self, array: xr.DataArray) -> bool:
        """Return whether components that `relabel` could not tell apart are merged with others.

        They do no harm once they are all added up into one category.
        """
        new_places = self._new_places()
        for mark in read_attrs(array).marks:
            if mark.ndim != 1 or mark.dims[0] not in new_places:
                continue
            places_of_ambiguous = new_places[mark.dims[0]][mark.values]
            if len(set(places_of_ambiguous)) > 1:
                return True
        return False

    def new_coords(self, array: xr.DataArray) -> xr.Coordinates:
        """Return the new variable's coords: those of `array` that still apply, and the new ones."""
        coords = array.coords.to_dataset().drop_dims(list(self._new_places()), errors="ignore")
        if self.class_dim is not None:
            coords = coords.drop_vars([self.class_dim], errors="ignore")
        if self.new_categories is not None:
            coords = coords.assign_coords({self.category_dim: self.new_categories.labels})
        if self.class_dim is not None:
            coords = coords.assign_coords({self.class_dim: self.classes.labels})
        return coords.coords


def read_regrouping(
    trace: Any,
    draws: Draws,
    array: xr.DataArray,
    *,
    categories: Any,
    over: Any,
    by: Any,
    sizes: Any,
    population: bool,
    random_seed: Any,
) -> Regrouping:
    """Return what the keywords of `aggregate` ask for, or refuse them.

    `draws` were read from `trace`, and `array` is their variable with the user's labels.
    """
    category_dim = draws.labels.category
    sample_dims = [dim for dim in draws.sample_dims if dim in array.dims]
    non_batch_dims = list(sample_dims)
    if category_dim is not None:
        non_batch_dims.append(category_dim)
    template = _batch_template(array, non_batch_dims)
    constants = constants_of(trace, template.dims)
    by = _resolve_constant(by, constants, template)
    sizes = _resolve_constant(sizes, constants, template)
    is_plain_average = by is None and sizes is None

    cell_dims = _read_cell_dims(over, template)
    if not cell_dims and (population or not is_plain_average):
        raise InputError(
            "population, by and sizes need over, the dim to average: one of "
            f"{listing(template.dims)}."
        )
    if random_seed is not None and not population:
        raise InputError("Nothing is random without population=True. Pass that, or no random_seed.")
    if categories is None and not cell_dims:
        raise InputError("There is nothing to do. Pass categories= to add up, or over= to average.")

    new_categories = None
    if categories is not None:
        if category_dim is None:
            raise InputError(
                "These are separate probabilities, which have no categories to add up."
            )
        new_categories = _read_new_categories(categories, array[category_dim])

    class_dim, classes = _read_classes(by, template, cell_dims)
    kept_dims = [dim for dim in template.dims if dim not in cell_dims]
    if class_dim in (*non_batch_dims, *kept_dims, array.name):
        raise InputError(f"by is named {class_dim!r}, and so is a dim that stays. Rename it.")

    cell_shares = np.ones(1)
    if cell_dims:
        cell_shares = _shares_of_classes(_read_sizes(sizes, template, cell_dims), classes)
    return Regrouping(
        old_sizes=dict(array.sizes),
        sample_dims=sample_dims,
        kept_dims=kept_dims,
        cell_dims=cell_dims,
        category_dim=category_dim,
        new_categories=new_categories,
        class_dim=class_dim,
        classes=classes,
        cell_shares=cell_shares,
        is_plain_average=is_plain_average,
    )


def _batch_template(array: xr.DataArray, non_batch_dims: list[Hashable]) -> xr.DataArray:
    """Return zeros with the dims and coords of the batch, without reading any draw."""
    one_per_vector = array.isel(dict.fromkeys(non_batch_dims, 0), drop=True)
    zeros = np.broadcast_to(0.0, one_per_vector.shape)
    return xr.DataArray(zeros, one_per_vector.coords, one_per_vector.dims)


def constants_of(trace: Any, dims: Collection[Hashable]) -> dict[Hashable, xr.DataArray]:
    """Return a trace's constant data along these dims, such as a count table's label columns."""
    groups = groups_of(trace) or {}
    return {
        name: values
        for name, values in groups.get("constant_data", {}).items()
        if isinstance(values, xr.DataArray) and values.ndim and set(values.dims) <= set(dims)
    }


def _resolve_constant(
    argument: Any, constants: Mapping[Hashable, xr.DataArray], template: xr.DataArray
) -> Any:
    """Return the constant data that an argument names, or else the argument. A coord goes first."""
    if isinstance(argument, str) and argument not in template.coords:
        return constants.get(argument, argument)
    return argument


def _read_cell_dims(over: Any, template: xr.DataArray) -> list[Hashable]:
    """Return the dims that `over` names, which must be different dims of the batch."""
    if over is None:
        return []
    dims = list(over) if isinstance(over, list | tuple) else [over]
    are_in_batch = all(isinstance(dim, Hashable) and dim in template.dims for dim in dims)
    if not are_in_batch or len(set(dims)) < len(dims):
        raise InputError(
            f"over is {over!r}, but the vectors lie along {listing(template.dims)}. Name one of "
            "those."
        )
    return dims


def _read_new_categories(categories: Any, old_coord: xr.DataArray) -> Classes:
    """Return the new category of each old one. Labels match by value, or else by spelling."""
    if isinstance(categories, pd.Series):
        categories = dict(categories)
    if not isinstance(categories, Mapping) or any(map(np.ndim, categories.values())):
        raise InputError(
            "categories maps each old label to its new one, as in {'cod': 'fish', 'eel': 'fish', "
            "'owl': 'bird'}."
        )
    by_spelling = {str(old): new for old, new in categories.items()}
    new_labels = [categories.get(old, by_spelling.get(str(old))) for old in old_coord.to_index()]
    missing = [old for old, new in zip(old_coord.values, new_labels, strict=True) if pd.isna(new)]
    if missing:
        raise InputError(
            f"categories leaves out {listing(missing)} of {old_coord.name!r}. Give every category "
            "a new label; one that stays as it is maps to itself."
        )
    new_categories = group_classes(new_labels, old_coord, "categories")
    if len(new_categories.labels) < 2:
        raise InputError("categories puts all in one, which is always 1. Keep at least two apart.")
    return new_categories


def _read_classes(
    by: Any, template: xr.DataArray, cell_dims: list[Hashable]
) -> tuple[Hashable | None, Classes]:
    """Return the name of the dim of classes, if there is one, and the class of each cell."""
    cell_sizes = {dim: template.sizes[dim] for dim in cell_dims}
    if by is None:
        all_in_first = np.zeros(tuple(cell_sizes.values()), dtype=int)
        return None, Classes(labels=np.zeros(1), member=all_in_first)

    if isinstance(by, str):
        class_dim: Hashable = by
        # Averaging another variable by this coord has given its name to the new dim.
        if by not in template.coords and by + ORIGINAL_SUFFIX in template.coords:
            by += ORIGINAL_SUFFIX
    else:
        class_dim = getattr(by, "name", None) or cell_dims[0]
    labels = values_for_rows(by, template, cell_dims, "by")
    if not set(labels.dims) <= set(cell_dims):
        raise InputError(
            f"by lies along {listing(labels.dims)}, but over is {listing(cell_dims)}. Dims that "
            "are not in over stay apart anyway, so leave by out, or give it a label for each cell."
        )
    cell_labels = labels.set_dims(cell_sizes).transpose(*cell_dims).values
    return class_dim, group_classes(cell_labels, xr.DataArray(cell_labels), "by")


def _read_sizes(sizes: Any, template: xr.DataArray, cell_dims: list[Hashable]) -> np.ndarray:
    """Return the size of each cell, ``(*kept dims, cell)``. By default all are one."""
    given = (
        xr.Variable((), 1.0)
        if sizes is None
        else values_for_rows(sizes, template, cell_dims, "sizes")
    )
    broadcast = given.set_dims(dict(template.sizes)).transpose(*template.dims)
    labelled = template.copy(data=real_array(broadcast, "sizes"))
    is_bad = ~np.isfinite(labelled.values) | (labelled.values < 0)
    refuse_where(
        is_bad, labelled, "sizes", "a size is a number from 0 on. Give 0 for an empty cell"
    )
    cells_last = labelled.transpose(..., *cell_dims).values
    kept_shape = cells_last.shape[: -len(cell_dims)]
    return cells_last.reshape(*kept_shape, -1)


def _shares_of_classes(cell_sizes: np.ndarray, classes: Classes) -> np.ndarray:
    """Return each cell's size over the total of its class. Both are ``(*kept dims, cell)``."""
    class_of_cell = classes.member.ravel()
    class_count = len(classes.labels)
    totals = np.zeros((class_count, *cell_sizes.shape[:-1]))
    np.add.at(totals, class_of_cell, np.moveaxis(cell_sizes, -1, 0))
    if not totals.all():
        is_empty = (totals == 0).reshape(class_count, -1).any(axis=1)
        where = f" within {listing(classes.labels[is_empty])}" if class_count > 1 else ""
        raise InputError(
            f"sizes are all zero{where}, so there is no average. Leave those cells out."
        )
    return cell_sizes / np.moveaxis(totals, 0, -1)[..., class_of_cell]
