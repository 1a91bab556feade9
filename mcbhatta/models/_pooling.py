"""The hierarchical model's checked data and priors, which both of its methods take."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import positive_pair
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.alignment import by_label
from mcbhatta.adapter.count_containers import as_labelled
from mcbhatta.models._inputs import category_prior, labelled_counts, prepared

MEAN_PRIOR = 1.0
KAPPA_PRIOR = (10.0, 1.5)
# The classes' own κ scatter about their common one by this much, on the log scale.
CLASS_LOG_SD = 0.5


class Classes(NamedTuple):
    labels: np.ndarray
    member: np.ndarray
    """Each group's position among the labels, shaped like the groups."""


class Pooling(NamedTuple):
    table: xr.DataArray
    prior: np.ndarray
    kappa_prior: tuple[float, float]
    classes: Classes | None


def group_classes(parent: Any, table: xr.DataArray) -> Classes:
    groups = table.isel({table.dims[-1]: 0}, drop=True)
    if isinstance(parent, str):
        if parent not in groups.coords:
            raise InputError(
                f"parent names {parent!r}, but the groups have only {listing(groups.coords)}. "
                "Name one of those, or pass a class for each group."
            )
        parent = groups[parent]
    elif isinstance(parent, dict | pd.Series) and not isinstance(
        getattr(parent, "index", None), pd.RangeIndex
    ):
        parent = as_labelled(parent, ())
        parent = parent.rename({parent.dims[0]: groups.dims[0]})
    if isinstance(parent, xr.DataArray):
        if not set(parent.dims) <= set(groups.dims):
            raise InputError(
                f"parent has the dims {parent.dims}, and the groups {groups.dims}. Rename them."
            )
        parent = by_label(parent, groups.indexes, "parent", extra=True)
        sizes = {dim: parent.sizes.get(dim, size) for dim, size in groups.sizes.items()}
        parent = parent.variable.set_dims(sizes).transpose(*groups.dims).values
    values = np.asarray(parent, dtype=object)
    if values.shape != groups.shape:
        raise InputError(
            f"parent has shape {values.shape}, and the groups {groups.shape}. Give one class for "
            "each group."
        )
    member, labels = pd.factorize(
        pd.Series(values.ravel()).mask(lambda each: each.isin([""])).values
    )
    if member.min() < 0:
        raise InputError(
            f"parent gives no class for group number {member.argmin() + 1}. Give it one; a class "
            "may have a single group."
        )
    labels = np.array(labels.tolist())
    if labels.dtype.kind not in "iufU":
        labels = labels.astype(str)
    if len(set(labels.tolist())) < len(labels):
        raise InputError("parent mixes numbers and text that spell the same. Use one kind.")
    return Classes(labels, member.reshape(groups.shape))


def pooling(
    counts: Any,
    prior: Any = MEAN_PRIOR,
    kappa_prior: tuple[float, float] = KAPPA_PRIOR,
    parent: Any = None,
) -> Pooling:
    table = labelled_counts(prepared(counts, parent))
    if table.size < 2 * table.shape[-1]:
        raise InputError(
            "A hierarchical model needs at least two groups. For one, use the Dirichlet model."
        )
    return Pooling(
        table,
        category_prior(prior, table[table.dims[-1]]),
        positive_pair(kappa_prior, "kappa_prior"),
        None if parent is None else group_classes(parent, table),
    )
