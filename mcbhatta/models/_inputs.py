"""Counts, priors and confusion matrices, checked and labelled for the builders."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import (
    coin_counts,
    count_array,
    positive_array,
    probability_array,
    refuse_where,
)
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.direct.compact import CLASS_DIM, COUNTS, MEMBER, RECORD_DIM, SEEDS
from mcbhatta.adapter.labels.alignment import aligned_together, as_series, by_label, holds_labels
from mcbhatta.adapter.labels.count_containers import as_labelled, group_dims, transposed
from mcbhatta.core.roots import SUM_TOLERANCE
from mcbhatta.io.counts.read import read_frame

JEFFREYS = 0.5
_RESERVED = {
    *("chain", "draw", "p", "mu", "kappa", "alpha", "observed", "estimate", "risk", "flags"),
    *("mu_parent", "kappa_between", "kappa_within", CLASS_DIM, COUNTS, MEMBER),
    *(RECORD_DIM, *SEEDS.values()),
}


def prepared(counts: Any, parent: Any = None, transpose: bool = False) -> Any:
    """A table made dense and labelled, once for all that reads it. Lists stay as they are.

    If `parent` names a DataFrame's column, that becomes a coord.
    """
    if isinstance(counts, pd.DataFrame):
        column = parent if isinstance(parent, str) and parent in counts else None
        return read_frame(counts, column, transpose)
    return transposed(labelled_counts(counts)) if transpose else as_labelled(counts)


def labelled_counts(counts: Any) -> xr.DataArray:
    counts = prepared(counts)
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
    labelled = as_labelled(successes, ())
    if not isinstance(successes, pd.Series | pd.DataFrame):
        successes = labelled
    (successes, trials), template = aligned_together(successes=successes, trials=trials)
    template = labelled if template is None else template
    hits, total = coin_counts(successes, trials)
    if isinstance(template, xr.DataArray) and template.shape == hits.shape:
        return template.copy(data=hits), total
    return xr.DataArray(hits, dims=group_dims(hits.ndim)), total


def refuse_names(array: xr.DataArray, reserved: set[str]) -> None:
    if clashes := reserved.intersection(array.dims):
        raise InputError(
            f"The model needs the name {listing(clashes)} for itself. Rename that dim or column."
        )


def model_coords(array: xr.DataArray) -> dict[str, Any]:
    refuse_names(array, _RESERVED)
    return {str(dim): array[dim].values for dim in array.dims}


def category_prior(prior: Any, categories: xr.DataArray, name: str = "prior") -> np.ndarray:
    """One Dirichlet concentration for each category; labelled ones are matched by label."""
    dim = categories.dims[0]
    prior = as_series(prior, dim)
    if isinstance(prior, pd.Series):
        labelled = holds_labels(prior.index, categories.indexes.get(dim), dim, name)
        prior = as_labelled(prior) if labelled else prior.to_numpy()
        categories = categories.assign_coords({dim: categories[dim]})
    prior = as_labelled(prior)
    if isinstance(prior, xr.DataArray) and prior.ndim == 1:
        prior = in_order_of(prior, prior.dims[0], categories, name)
    values = positive_array(prior, name)
    if values.shape not in ((), categories.shape):
        raise InputError(
            f"{name} has shape {values.shape}. Give one number, or one for each of the "
            f"{categories.size} categories."
        )
    return np.broadcast_to(values, categories.shape).copy()


def in_order_of(array: xr.DataArray, dim: Any, labels: xr.DataArray, name: str) -> xr.DataArray:
    """Reorder along `dim` to match the counts, if both carry labels."""
    return by_label(array, {dim: labels.to_index()}, name) if labels.indexes else array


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
        confusion = in_order_of(confusion, confusion.dims[1], reported, "confusion")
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
