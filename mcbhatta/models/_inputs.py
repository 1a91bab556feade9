"""Counts, priors and confusion matrices, checked and labelled for the builders."""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import (
    coin_counts,
    count_array,
    positive_array,
    probability_array,
    refuse_where,
)
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.compact import CLASS_DIM, COUNTS, MEMBER
from mcbhatta.adapter.tables import as_labelled, group_dims
from mcbhatta.core.roots import SUM_TOLERANCE

JEFFREYS = 0.5
_RESERVED = {
    *("chain", "draw", "p", "mu", "kappa", "alpha", "observed", "estimate", "risk", "flags"),
    *("mu_parent", "kappa_between", "kappa_within", CLASS_DIM, COUNTS, MEMBER),
}


def labelled_counts(counts: Any) -> xr.DataArray:
    counts = as_labelled(counts)
    values = count_array(counts, "counts")
    if values.ndim == 0 or values.shape[-1] < 2:
        raise InputError(
            f"counts has shape {values.shape}, but needs at least two categories on its last axis. "
            "For a coin, pass [successes, failures]."
        )
    if isinstance(counts, xr.DataArray):
        return counts.copy(data=values)
    return xr.DataArray(values, dims=[*group_dims(values.ndim - 1), "category"])


def coin_table(successes: Any, trials: Any) -> tuple[xr.DataArray, np.ndarray]:
    """The labelled successes, and the trials in the same shape."""
    successes, trials = as_labelled(successes, ()), as_labelled(trials, ())
    if isinstance(successes, xr.DataArray) and isinstance(trials, xr.DataArray):
        successes, trials = xr.broadcast(successes, trials)
    hits, total = coin_counts(successes, trials)
    if isinstance(successes, xr.DataArray) and successes.shape == hits.shape:
        return successes.copy(data=hits), total
    return xr.DataArray(hits, dims=group_dims(hits.ndim)), total


def model_coords(array: xr.DataArray) -> dict[str, Any]:
    clashes = _RESERVED.intersection(array.dims)
    if clashes:
        raise InputError(
            f"The model needs the name {listing(clashes)} for itself. Rename that dim or column."
        )
    return {str(dim): array[dim].values for dim in array.dims}


def category_prior(prior: Any, categories: xr.DataArray, name: str = "prior") -> np.ndarray:
    """One Dirichlet concentration for each category; labelled ones are matched by label."""
    prior = as_labelled(prior)
    if isinstance(prior, xr.DataArray) and prior.ndim == 1:
        prior = by_label(prior, prior.dims[0], categories, name)
    values = positive_array(prior, name)
    if values.shape not in ((), categories.shape):
        raise InputError(
            f"{name} has shape {values.shape}. Give one number, or one for each of the "
            f"{categories.size} categories."
        )
    return np.broadcast_to(values, categories.shape).copy()


def by_label(array: xr.DataArray, dim: Any, labels: xr.DataArray, name: str) -> xr.DataArray:
    """Reorder along `dim` to match the counts, if both carry labels."""
    if dim not in array.indexes or not labels.indexes:
        return array
    if sorted(map(str, array[dim].values)) != sorted(map(str, labels.values)):
        raise InputError(
            f"{name} has the labels {listing(array[dim].values)}, but the counts have "
            f"{listing(labels.values)}. Use the same ones, or pass a plain array."
        )
    position = {str(label): i for i, label in enumerate(array[dim].values)}
    return array.isel({dim: [position[str(label)] for label in labels.values]})


def confusion_matrix(confusion: Any, reported: xr.DataArray) -> tuple[np.ndarray, xr.DataArray]:
    """The matrix ``(true, reported)``, and the labels of the true categories."""
    confusion = as_labelled(confusion)
    values = probability_array(confusion, "confusion")
    if values.ndim != 2 or values.shape[1] != reported.size or len(values) < 2:
        raise InputError(
            f"confusion has shape {values.shape}. It needs a row for each true category and a "
            f"column for each of the {reported.size} reported ones."
        )
    labels = reported.values if len(values) == reported.size else np.arange(len(values))
    if isinstance(confusion, xr.DataArray):
        confusion = by_label(confusion, confusion.dims[1], reported, "confusion")
        values = confusion.values.astype(float)
        if confusion.dims[0] in confusion.indexes:
            labels = confusion[confusion.dims[0]].values
        elif confusion.dims[1] in confusion.indexes and len(values) == reported.size:
            raise InputError("confusion has labelled columns but unlabelled rows. Label both.")
    totals = values.sum(1)
    transposed = np.allclose(values.sum(0), 1, atol=SUM_TOLERANCE)
    remedy = "Its columns do, so pass its transpose" if transposed else "Divide each row by its sum"
    rule = f"each row, P(reported | true), must sum to one. {remedy}"
    refuse_where(np.abs(totals - 1) > SUM_TOLERANCE, totals, "The sum of confusion row ", rule)
    return values / totals[:, None], xr.DataArray(labels, [(reported.dims[0], labels)])
