"""A class for each group, from any form in which users hold it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import as_series, by_label, holds_labels
from mcbhatta.adapter.labels.count_containers import as_labelled


class Classes(NamedTuple):
    labels: np.ndarray
    member: np.ndarray
    """Each group's position among the labels, shaped like the groups."""


def group_classes(parent: Any, groups: xr.DataArray, name: str = "parent") -> Classes:
    """`name` is that of the argument which `parent` came in."""
    if isinstance(parent, str):
        if parent not in groups.coords:
            raise InputError(
                f"{name} names {parent!r}, but the groups have only {listing(groups.coords)}. "
                "Name one of those, or pass a class for each group."
            )
        parent = groups[parent]
    elif isinstance(parent, dict | pd.Series) and groups.dims:
        dim = groups.dims[0]
        parent = as_series(parent, dim)
        if holds_labels(parent.index, groups.indexes.get(dim), dim, name):
            groups = groups.assign_coords({dim: groups[dim]})
            parent = as_labelled(parent, ())
            parent = parent.rename({parent.dims[0]: dim})
    if isinstance(parent, xr.DataArray):
        if not set(parent.dims) <= set(groups.dims):
            raise InputError(
                f"{name} has the dims {parent.dims}, and the groups {groups.dims}. Rename them."
            )
        parent = by_label(parent, groups.indexes, name, extra=True)
        sizes = {dim: parent.sizes.get(dim, size) for dim, size in groups.sizes.items()}
        parent = parent.variable.set_dims(sizes).transpose(*groups.dims).values
    values = np.asarray(parent, dtype=object)
    if values.shape != groups.shape:
        raise InputError(
            f"{name} has shape {values.shape}, and the groups {groups.shape}. Give one class for "
            "each group."
        )
    member, labels = pd.factorize(
        pd.Series(values.ravel()).mask(lambda each: each.isin([""])).values
    )
    if member.min() < 0:
        raise InputError(
            f"{name} gives no class for group number {member.argmin() + 1}. Give it one; a class "
            "may have a single group."
        )
    labels = np.array(labels.tolist())
    if labels.dtype.kind not in "iufU":
        labels = labels.astype(str)
    if len(set(labels.tolist())) < len(labels):
        raise InputError(f"{name} mixes numbers and text that spell the same. Use one kind.")
    return Classes(labels, member.reshape(groups.shape))
