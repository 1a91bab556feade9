"""A point estimate of the user's, matched to the draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array, refuse_where
from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta._public import as_dataset
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.core.roots import SUM_TOLERANCE, as_coins


def estimate_in(values: Any, name: str) -> Any:
    """The point of a result or a fit; anything else as it is."""
    values = as_dataset(values.result if isinstance(values, Fit) else values)
    if not isinstance(values, xr.Dataset | xr.DataTree) and groups_of(values) is None:
        return values
    if not isinstance(values, xr.Dataset) or "estimate" not in values:
        raise InputError(
            f"The point {name!r} holds no estimate. Pass a result of mb.estimate, or the shares."
        )
    return values["estimate"]


def check_sums(shares: np.ndarray, what: str) -> None:
    totals, rule = shares.sum(-1), "it must be one. Normalise it"
    refuse_where(np.abs(totals - 1) > SUM_TOLERANCE, totals, f"The sum of {what}", rule)


def as_point(values: Any, name: str, draws: Draws) -> np.ndarray:
    """A user's point as ``(all vectors, category)``."""
    labels, what = draws.labels, f"the point {name!r}"
    template = draws.one_draw()
    values = estimate_in(values, name)
    try:
        if isinstance(values, xr.DataArray):
            if set(values.dims) - set(labels.dims) or labels.category not in (None, *values.dims):
                raise ValueError
            values = by_label(values, template.indexes, f"The point {name!r}", extra=True)
            values = values.variable.set_dims(dict(template.sizes)).transpose(*labels.dims)
        elif labels.category is not None and isinstance(values, dict | pd.Series):
            along = from_pandas(values, (labels.category,), template.indexes, f"The point {name!r}")
            values = xr.Variable([labels.category], along).set_dims(dict(template.sizes))
        else:
            values = from_pandas(values, labels.dims, template.indexes, f"The point {name!r}")
        array = probability_array(np.asarray(values), what)
        point = xr.Variable(labels.dims, np.broadcast_to(array, template.shape))
    except InputError:
        raise
    except (KeyError, ValueError):
        raise InputError(
            f"The point {name!r} does not match {draws.name!r}. Give it the dims and labels of the "
            f"estimate: {dict(template.sizes)}."
        ) from None
    if labels.category is None:
        return as_coins(point.values.reshape(-1, 1))
    array = point.transpose(..., labels.category).values
    check_sums(array, what)
    return array.reshape(-1, array.shape[-1])
