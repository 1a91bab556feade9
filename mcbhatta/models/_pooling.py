"""The hierarchical model's checked data and priors, which both of its methods take."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import positive_pair
from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.covariates import Classes, group_classes
from mcbhatta.models._inputs import category_prior, labelled_counts, prepared

MEAN_PRIOR = 1.0
KAPPA_PRIOR = (10.0, 1.5)
# The classes' own κ scatter about their common one by this much, on the log scale.
CLASS_LOG_SD = 0.5


class Pooling(NamedTuple):
    table: xr.DataArray
    prior: np.ndarray
    kappa_prior: tuple[float, float]
    classes: Classes | None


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
        None
        if parent is None
        else group_classes(parent, table.isel({table.dims[-1]: 0}, drop=True)),
    )
