"""For the tables and figures that take a result as well as draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.covariates import with_labels
from mcbhatta.adapter.pairs.pair_layout import OTHER
from mcbhatta.adapter.read.sample_dims import select
from mcbhatta.core.losses import SQUARED

_USUAL = {"loss": SQUARED, "ci_prob": 0.95}


def is_result(data: Any, *names: str) -> bool:
    return isinstance(data, xr.Dataset) and set(names) <= set(data) and "loss" in data.attrs


def as_it_stands(
    result: xr.Dataset, var_name: Any, options: Mapping[str, Any], **settings: Any
) -> xr.Dataset:
    """A result takes `coords` and `labels`, no other option, and only its own `settings`."""
    given = {"var_name": var_name, **options}
    used = [
        key for key, value in given.items() if key not in ("coords", "labels") and value is not None
    ]
    used += [
        key for key, value in settings.items() if value not in (_USUAL[key], result.attrs.get(key))
    ]
    if used:
        raise InputError(f"This is a result, so {listing(used)} cannot apply. Pass the draws.")
    result = with_labels(result, options.get("labels"), result["risk"].dims)
    return select(result, options.get("coords"))


def distinct_pairs(result: xr.Dataset) -> np.ndarray:
    """Flat positions in a contrast. Of all pairs, only each later vector less an earlier one."""
    values, dim = result["difference"], result.attrs.get("between")
    wanted = xr.ones_like(values, bool)
    twin = f"{dim}{OTHER}"
    if {dim, twin} <= set(values.dims) and np.array_equal(values[dim], values[twin]):
        wanted &= xr.DataArray(np.tri(values.sizes[dim], k=-1, dtype=bool), dims=[dim, twin])
    return np.flatnonzero(wanted.transpose(*values.dims))


def largest_contrasts(result: xr.Dataset, rows: np.ndarray, most: int) -> np.ndarray:
    """Those whose intervals are furthest from zero; then the largest of the others."""
    names = "difference", "lower", "upper"
    mean, lower, upper = (result[name].values.ravel()[rows] for name in names)
    clear = np.nan_to_num(np.maximum(np.maximum(lower, -upper), 0))
    return rows[np.lexsort([-np.nan_to_num(np.abs(mean), posinf=0), -clear])[:most]]
