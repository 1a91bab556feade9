"""Draws in lists, dicts and arrays, as from R, JSON and NumPy, as one table."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.io.objects import as_frame

_CHAIN_NAME = re.compile(r"(chain\W?_?)?\d+", re.IGNORECASE)


def _columns(name: str, values: Any) -> pd.DataFrame | None:
    """Of an array whose first axis runs over draws. Axes without labels count from one."""
    if isinstance(values, pd.DataFrame):
        values = xr.DataArray(values.set_axis(values.columns.map(str), axis=1))
    try:
        array = xr.DataArray(values).astype(float)
    except (TypeError, ValueError):
        return None
    axes = [array.indexes.get(dim, range(1, array.sizes[dim] + 1)) for dim in array.dims[1:]]
    entries = pd.MultiIndex.from_product(axes) if axes else [()]
    names = [name + f"[{','.join(map(str, entry))}]" * bool(entry) for entry in entries]
    return pd.DataFrame(array.values.reshape(len(array), -1), columns=names) if array.ndim else None


def draws_frame(item: Any) -> pd.DataFrame | None:
    """A list holds chains. Named items are variables, unless they are named like chains."""
    if isinstance(item, dict) and not all(map(_CHAIN_NAME.fullmatch, item)):
        parts = [_columns(str(name), values) for name, values in item.items()]
        found = [part for part in parts if part is not None]
        whole = len(found) == len(parts) and len({len(part) for part in found}) == 1
        return pd.concat(found, axis=1) if whole else None
    if isinstance(item, list | dict):
        items = list(item.values() if isinstance(item, dict) else item)
        if all(isinstance(row, dict) and all(map(np.isscalar, row.values())) for row in items):
            return pd.DataFrame(items) if items else None
        found = [chain for chain in map(draws_frame, items) if chain is not None]
        if len(found) < len(items) or len({tuple(chain.columns) for chain in found}) > 1:
            return None
        chains = pd.concat(dict(enumerate(found, 1)), names=["chain", None])
        return chains.reset_index("chain", drop="chain" in chains).reset_index(drop=True)
    if np.ndim(item) == 3 and str(getattr(item, "dims", "..")[1]).startswith("chain"):
        return draws_frame([item[:, chain] for chain in range(item.shape[1])])
    frame = as_frame(item) if np.ndim(item) < 3 else _columns("p", item)
    return None if frame is None else frame.reset_index(drop=True)
