"""What a function that may take a model needs before it knows that it has one.

Nothing here imports PyMC, so a call without a model does not load it.
"""

import sys
from typing import Any

import xarray as xr

from mcbhatta.adapter.read.sample_dims import find_sample_dims


def open_model() -> Any:
    """Return the model whose ``with`` block is open, or None."""
    pymc = sys.modules.get("pymc")
    if pymc is None:
        return None
    return pymc.Model.get_context(error_if_none=False)


def with_draw_labels(posterior: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the posterior with labels on its draws, and an array with just its sample dims.

    The labels keep what is computed for each draw in step with the posterior.
    """
    # This picks the first variable that can have draws, and so passes over plain scalars.
    variable = max(posterior.values(), key=lambda array: "draw" in array.coords or array.ndim > 0)
    dims = find_sample_dims(variable, None, posterior.attrs.get("sample_dims"))
    numbers = {dim: range(variable.sizes[dim]) for dim in dims if dim not in variable.coords}
    first_entry = variable.isel({dim: 0 for dim in variable.dims if dim not in dims}, drop=True)
    return posterior.assign_coords(numbers), first_entry.transpose(*dims).assign_coords(numbers)
