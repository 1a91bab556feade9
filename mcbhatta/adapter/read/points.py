"""Reads a point estimate of the user's, and matches it with the labels of the draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array, refuse_where
from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta._public import as_dataset
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.core.roots import SUM_TOLERANCE, as_coins


def as_point(values: Any, name: str, draws: Draws) -> np.ndarray:
    """Return the user's point for each vector of the draws, as ``(vector, category)``.

    `name` is what messages call the point. A coin gets both of its sides.
    """
    labels = draws.labels
    subject = f"the point {name!r}"
    template = draws.one_draw()
    values = estimate_in(values, name)
    try:
        values = _in_order_of_draws(values, name, template, labels)
        shares = probability_array(np.asarray(values), subject)
        point = xr.Variable(labels.dims, np.broadcast_to(shares, template.shape))
    except InputError:
        # This is a ValueError too, and its own message says more.
        raise
    except (KeyError, ValueError):
        raise InputError(
            f"The point {name!r} does not match {draws.name!r}. Give it the dims and labels of the "
            f"estimate: {dict(template.sizes)}."
        ) from None

    if labels.category is None:
        return as_coins(point.values.reshape(-1, 1))
    shares = point.transpose(..., labels.category).values
    check_sums(shares, subject)
    return shares.reshape(-1, shares.shape[-1])


def _in_order_of_draws(values: Any, name: str, template: xr.DataArray, labels: Labels) -> Any:
    """Return a point with its dims and entries in the order of `template`, which is one draw.

    A point without labels comes back as it is. Dims that cannot be matched raise a ValueError.
    """
    subject = f"The point {name!r}"
    sizes = dict(template.sizes)
    if isinstance(values, xr.DataArray):
        has_unknown_dims = not set(values.dims) <= set(labels.dims)
        lacks_categories = labels.category is not None and labels.category not in values.dims
        if has_unknown_dims or lacks_categories:
            raise ValueError
        ordered = by_label(values, template.indexes, subject, extra=True)
        return ordered.variable.set_dims(sizes).transpose(*labels.dims)
    if labels.category is not None and isinstance(values, dict | pd.Series):
        vector = from_pandas(values, (labels.category,), template.indexes, subject)
        return xr.Variable([labels.category], vector).set_dims(sizes)
    return from_pandas(values, labels.dims, template.indexes, subject)


def estimate_in(values: Any, name: str) -> Any:
    """Return the estimate that a result or a fit holds, and a plain point as it is."""
    if isinstance(values, Fit):
        values = values.result
    values = as_dataset(values)
    if isinstance(values, xr.Dataset) and "estimate" in values:
        return values["estimate"]
    if isinstance(values, xr.Dataset | xr.DataTree) or groups_of(values) is not None:
        raise InputError(
            f"The point {name!r} holds no estimate. Pass a result of mb.estimate, or the shares."
        )
    return values


def check_sums(shares: np.ndarray, subject: str) -> None:
    """Raise an error unless each vector of ``(..., category)`` sums to one."""
    totals = shares.sum(axis=-1)
    is_off = np.abs(totals - 1) > SUM_TOLERANCE
    refuse_where(is_off, totals, f"The sum of {subject}", "it must be one. Normalise it")
