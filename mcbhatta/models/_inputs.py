"""The inputs of the built-in models, checked and labelled, and their default priors.

A *table* is a DataArray of counts with the categories on its last dim. Its other dims run over the
*groups*, each of which has a vector p of its own, and a *cell* is one count.

A model's builder, its direct sampler and its predictive check all read their arguments through this
module, so they agree on what the model is. It must not import PyMC.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import (
    coin_counts,
    count_array,
    positive_array,
    positive_pair,
    probability_array,
    refuse_where,
    whole_number,
)
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.direct.compact import (
    CLASS_DIM,
    COUNTS,
    FACTOR_DIM,
    MEMBER,
    NEVER_SEEN,
    RECORD_DIM,
    SEEDS,
)
from mcbhatta.adapter.labels.alignment import aligned_together, as_series, by_label, holds_labels
from mcbhatta.adapter.labels.count_containers import as_labelled, group_dims, transposed
from mcbhatta.adapter.labels.covariates import Classes, group_classes
from mcbhatta.core.roots import SUM_TOLERANCE
from mcbhatta.io.counts.read import read_frame

# The concentration of each category under Jeffreys' prior.
JEFFREYS = 0.5

# The hierarchical model's prior on the population mean μ is flat.
MEAN_PRIOR = 1.0

# The median and the log-sd of κ, which is the number of counts that μ is worth to a group. A
# *log-sd* is the standard deviation of the logarithm.
KAPPA_PRIOR = (10.0, 1.5)

# A *class* is a known set of groups, which the argument `parent` gives. Each has its own κ, and
# those scatter about the common κ with this log-sd.
CLASS_LOG_SD = 0.5

# The default number of factors. More can follow a more varied table, and cost time and memory.
FACTORS = 20

# The median and the log-sd of the scale of the factor model's loadings θ.
LOADING_PRIOR = (30.0, 2.0)

# The median and the log-sd of the scale of β, the concentration of its profiles.
PROFILE_PRIOR = (0.3, 2.0)

# A floor on the factor model's concentrations, which would otherwise underflow to zero.
SMALLEST_CONCENTRATION = 1e-100

# A table's dims become dims of the trace and the result, so they cannot have these names.
_RESERVED_NAMES = {
    *("chain", "draw", "p", "mu", "kappa", "alpha", "observed", "estimate", "risk", "flags"),
    *("mu_parent", "kappa_between", "kappa_within", CLASS_DIM, COUNTS, MEMBER),
    *(RECORD_DIM, *SEEDS.values()),
}
_RESERVED_BY_FACTOR_MODEL = {
    *("theta", "phi", "rho", "beta", "theta_scale", "beta_scale"),
    *(FACTOR_DIM, NEVER_SEEN),
}


# Tables


def prepare_counts(counts: Any, parent: Any = None, *, transpose: bool = False) -> Any:
    """Return the counts dense and labelled, so that later steps need not convert them.

    Lists stay as they are. If `parent` names a DataFrame's column, that becomes a coord.
    """
    if isinstance(counts, pd.DataFrame):
        is_column = isinstance(parent, str) and parent in counts
        class_column = parent if is_column else None
        return read_frame(counts, class_column, transpose)
    if transpose:
        return transposed(count_table(counts))
    return as_labelled(counts)


def count_table(counts: Any) -> xr.DataArray:
    """Return counts from any container as a checked table, ``(..., category)``."""
    counts = prepare_counts(counts)
    values = count_array(counts, "counts")
    if values.ndim == 0 or values.shape[-1] < 2:
        raise InputError(
            f"counts has shape {values.shape}, but needs at least two categories on its last axis. "
            "For a coin, pass [successes, failures]."
        )
    if isinstance(counts, xr.DataArray):
        return counts.copy(data=values)
    return xr.DataArray(values, dims=[*group_dims(values.ndim - 1), "category"])


def table_categories(table: xr.DataArray) -> xr.DataArray:
    """Return the labels of a table's categories, or their numbers if it has no labels."""
    return table[table.dims[-1]]


def table_groups(table: xr.DataArray) -> xr.DataArray:
    """Return an array with the dims and labels of a table's groups.

    Its values, which are the first category's counts, only fill the shape.
    """
    return table.isel({table.dims[-1]: 0}, drop=True)


def table_rows(table: xr.DataArray) -> np.ndarray:
    """Return a table's counts as ``(group, category)``, however many dims its groups have."""
    return table.values.reshape(-1, table.shape[-1])


def refuse_reserved_dims(array: xr.DataArray, reserved: set[str]) -> None:
    """Raise if a dim of the array has one of the reserved names."""
    clashes = reserved.intersection(array.dims)
    if clashes:
        raise InputError(
            f"The model needs the name {listing(clashes)} for itself. Rename that dim or column."
        )


def model_coords(array: xr.DataArray) -> dict[str, Any]:
    """Return the labels along each of an array's dims, as the coords of a model or a trace."""
    refuse_reserved_dims(array, _RESERVED_NAMES)
    return {str(dim): array[dim].values for dim in array.dims}


# Priors


def _in_order_of(
    array: xr.DataArray, dim: Any, categories: xr.DataArray, name: str
) -> xr.DataArray:
    """Return the argument `name` with its `dim` in the categories' order, if both have labels."""
    if not categories.indexes:
        return array
    return by_label(array, {dim: categories.to_index()}, name)


def category_prior(prior: Any, categories: xr.DataArray) -> np.ndarray:
    """Return a Dirichlet concentration for each category. A labelled prior is matched by label."""
    dim = categories.dims[0]
    prior = as_series(prior, dim)
    if isinstance(prior, pd.Series):
        if holds_labels(prior.index, categories.indexes.get(dim), dim, "prior"):
            prior = as_labelled(prior)
        else:
            prior = prior.to_numpy()
        # Categories without labels are matched by their numbers.
        categories = categories.assign_coords({dim: categories[dim]})
    prior = as_labelled(prior)
    if isinstance(prior, xr.DataArray) and prior.ndim == 1:
        prior = _in_order_of(prior, prior.dims[0], categories, "prior")

    values = positive_array(prior, "prior")
    if values.shape not in ((), categories.shape):
        raise InputError(
            f"prior has shape {values.shape}. Give one number, or one for each of the "
            f"{categories.size} categories."
        )
    return np.broadcast_to(values, categories.shape).copy()


# The hierarchical model and the factor model


class HierarchicalInputs(NamedTuple):
    """The checked arguments of the hierarchical model."""

    table: xr.DataArray
    prior: np.ndarray
    """The concentration of the population mean μ, for each category."""
    kappa_prior: tuple[float, float]
    """The median and the log-sd of κ."""
    classes: Classes | None
    """The known classes of the groups, if `parent` gave any."""


def hierarchical_inputs(
    counts: Any,
    prior: Any = MEAN_PRIOR,
    kappa_prior: tuple[float, float] = KAPPA_PRIOR,
    parent: Any = None,
) -> HierarchicalInputs:
    """Return the arguments of `mb.models.hierarchical`, checked."""
    table = count_table(prepare_counts(counts, parent))
    group_count = table.size // table.shape[-1]
    if group_count < 2:
        raise InputError(
            "A hierarchical model needs at least two groups. For one, use the Dirichlet model."
        )
    return HierarchicalInputs(
        table=table,
        prior=category_prior(prior, table_categories(table)),
        kappa_prior=positive_pair(kappa_prior, "kappa_prior"),
        classes=None if parent is None else group_classes(parent, table_groups(table)),
    )


def factor_inputs(counts: Any, factors: Any) -> tuple[xr.DataArray, int]:
    """Return the factor model's table and its number of factors, checked."""
    table = count_table(counts)
    refuse_reserved_dims(table, _RESERVED_BY_FACTOR_MODEL)
    return table, whole_number(factors, "factors")


# The models of misreported counts


def coin_inputs(successes: Any, trials: Any) -> tuple[xr.DataArray, np.ndarray]:
    """Return the successes with their labels, and the trials in the same shape."""
    labelled_successes = as_labelled(successes, ())
    # Whether a pandas index holds labels or mere positions is decided in the alignment.
    if not isinstance(successes, pd.Series | pd.DataFrame):
        successes = labelled_successes
    (successes, trials), template = aligned_together(successes=successes, trials=trials)
    if template is None:
        template = labelled_successes

    successes, trials = coin_counts(successes, trials)
    if isinstance(template, xr.DataArray) and template.shape == successes.shape:
        return template.copy(data=successes), trials
    return xr.DataArray(successes, dims=group_dims(successes.ndim)), trials


def reported_chance(p: Any, false_positive: Any, false_negative: Any) -> Any:
    """Return the chance that a noisy coin reports a success, from arrays or PyMC variables."""
    return p * (1 - false_negative) + (1 - p) * false_positive


def _normalised_rows(matrix: np.ndarray) -> np.ndarray:
    """Return a confusion matrix whose rows sum to one exactly. Raise unless they nearly did."""
    totals = matrix.sum(1)
    if np.allclose(matrix.sum(0), 1, atol=SUM_TOLERANCE):
        remedy = "Its columns do, so pass its transpose"
    else:
        remedy = "Divide each row by its sum"
    rule = f"each row, P(reported | true), must sum to one. {remedy}"
    refuse_where(np.abs(totals - 1) > SUM_TOLERANCE, totals, "The sum of confusion row ", rule)
    return matrix / totals[:, None]


def confusion_matrix(confusion: Any, reported: xr.DataArray) -> tuple[np.ndarray, xr.DataArray]:
    """Return the matrix ``(true, reported)``, and the labels of the true categories.

    `reported` holds the categories of the counts, in whose order the columns are put.
    """
    confusion = as_labelled(confusion)
    matrix = probability_array(confusion, "confusion")
    if matrix.ndim != 2 or matrix.shape[1] != reported.size or len(matrix) < 2:
        raise InputError(
            f"confusion has shape {matrix.shape}. It needs a row for each true category and a "
            f"column for each of the {reported.size} reported ones."
        )

    is_square = len(matrix) == reported.size
    true_labels = reported.values if is_square else np.arange(len(matrix))
    if isinstance(confusion, xr.DataArray):
        true_dim, reported_dim = confusion.dims
        confusion = _in_order_of(confusion, reported_dim, reported, "confusion")
        matrix = confusion.values.astype(float)
        if true_dim in confusion.indexes:
            true_labels = confusion[true_dim].values
        elif reported_dim in confusion.indexes and is_square:
            raise InputError("confusion has labelled columns but unlabelled rows. Label both.")
    return _normalised_rows(matrix), xr.DataArray(true_labels, [(reported.dims[0], true_labels)])
