"""Deciding whether a variable is still the p, or the α, of a direct fit.

If it is, an analysis can use the exact Dirichlet posteriors and need not read it, and a file can
do without it. An unread variable is known by what it stands for. One that has been read, or loaded
from a file, may have been changed anywhere, so all of its values are compared with the fit's.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.direct import compact
from mcbhatta.adapter.direct.restoring import computed_variables
from mcbhatta.adapter.direct.selection import (
    computed_array,
    computed_variable,
    unread_selection,
    values_of,
)
from mcbhatta.core.conditional.sources import DirichletDraws
from mcbhatta.core.execution.threads import in_order, thread_count

# About this many values are compared at a time. More would need more memory, and would do more
# work before a difference is seen. Fewer would spend more of the time in Python.
_VALUES_AT_ONCE = 2_000_000

# Values need not be equal, since another machine's logarithms may differ in their last digits.
_RELATIVE_TOLERANCE = 1e-10

# Values that are about to underflow lose their relative precision.
_ABSOLUTE_TOLERANCE = 1e-280

# Chains that are laid end to end, or joined along their draws, break their stride at each joint.
# More breaks would admit more such traces, but also more draws that were picked for their values.
_MOST_BREAKS = 8

# A short chain is allowed only one break for this many draws, for the same reason.
_DRAWS_PER_BREAK = 50


def _unread_variable(variable: xr.Variable, name: str, posterior: Any) -> xr.Variable | None:
    """Return the fit's `name` anew, from the variable's own selection or else the posterior."""
    array = computed_array(variable)
    if array is not None:
        if array.selection.name != name:
            return None
        return computed_variable(variable.dims, array.selection)
    if not compact.is_compact(posterior):
        return None
    try:
        return computed_variables(posterior, [name])[name]
    except InputError:
        return None


def _with_prior_mean(fitted: xr.DataArray, posterior: Any) -> xr.DataArray:
    """Return the array with the coord ``mu`` of a closed form, whose results show it."""
    if not compact.is_compact(posterior) or "mu" not in posterior.coords:
        return fitted
    mu = posterior.variables["mu"].isel({compact.RECORD_DIM: 0}, missing_dims="ignore")
    if set(mu.dims) <= set(fitted.dims):
        return fitted.assign_coords(mu=mu)
    return fitted


def as_fitted(array: xr.DataArray, name: str, posterior: Any) -> xr.DataArray | None:
    """Return what `array` would be if it were the fit's `name`, unchanged; or None if it cannot be.

    The result is unread, and has the dims and labels of `array`. No values are compared.
    """
    variable = _unread_variable(array.variable, name, posterior)
    if variable is None or variable.sizes != array.variable.sizes or not array.size:
        return None
    fitted = xr.DataArray(
        variable.transpose(*array.dims), coords=array.coords, name=array.name, attrs=array.attrs
    )
    return _with_prior_mean(fitted, posterior)


def category_of(fitted: xr.DataArray) -> Hashable | None:
    """Return the categories' dim in a result of `as_fitted`, or None if it was selected away."""
    selection = computed_array(fitted.variable).selection
    if selection.category_axis not in selection.axes:
        return None
    return fitted.dims[selection.axes.index(selection.category_axis)]


def _are_close(stored: Any, fitted: Any) -> bool:
    return bool(np.allclose(stored, fitted, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE))


def _comparison_cuts(length: int, size: int) -> list[slice]:
    """Return the slices of an axis of this `length` in which to compare an array of this `size`."""
    step = max(1, _VALUES_AT_ONCE * length // size)
    return [slice(start, start + step) for start in range(0, length, step)]


def _are_variables_close(stored: xr.Variable, fitted: xr.Variable) -> bool:
    """Return whether a variable has the values of an unread one, which is never formed whole."""
    dim = "draw" if "draw" in stored.dims else stored.dims[0]
    for cut in _comparison_cuts(stored.sizes[dim], stored.size):
        if not _are_close(stored[{dim: cut}], values_of(fitted[{dim: cut}])):
            return False
    return True


def without_recomputable(group: xr.Dataset) -> xr.Dataset:
    """Return a group less the ``p`` and ``alpha`` that are still the fit's.

    Unlike `compact.without_computed`, this also leaves out a variable that has been read.
    """
    if not compact.is_compact(group):
        return group
    for name in compact.COMPUTED:
        if name not in group.data_vars or unread_selection(group.variables[name]) is not None:
            continue
        fitted = as_fitted(group[name], name, group)
        if fitted is not None and _are_variables_close(group.variables[name], fitted.variable):
            group = group.assign({name: fitted.variable})
    return compact.without_computed(group)


def _is_chunk_fitted(stored: np.ndarray, draws: DirichletDraws, name: str) -> bool:
    """Return whether values in memory are the `name` of `draws`, comparing them on threads."""

    def is_part_fitted(part: tuple[np.ndarray, DirichletDraws]) -> bool:
        stored_part, draws_part = part
        fitted_part = draws_part.draw() if name == "p" else draws_part.alpha()
        return _are_close(stored_part, fitted_part)

    cuts = _comparison_cuts(draws.shape[1], draws.size)
    parts = [(stored[:, cut], draws[:, cut]) for cut in cuts]
    return all(in_order(is_part_fitted, parts, thread_count()))


def has_fitted_values(values: Any, draws: DirichletDraws, name: str) -> bool:
    """Return whether every one of `values` is the p or the α of `draws`, as `name` says.

    `values` is ``(chain, draw, *batch, category)``, in NumPy or Dask.
    """
    if not hasattr(values, "dask"):
        return _is_chunk_fitted(np.asarray(values), draws, name)

    from dask.array.core import slices_from_chunks

    # Only whole vectors can be drawn.
    values = values.rechunk({values.ndim - 1: -1})
    for chunk_cuts in slices_from_chunks(values.chunks):
        cuts = chunk_cuts[:-1]
        if not _is_chunk_fitted(np.asarray(values[cuts]), draws[cuts], name):
            return False
    return True


def is_evenly_spaced(draws: DirichletDraws) -> bool:
    """Return whether the draws follow one another at one stride, but for a few breaks.

    Draws that were picked one by one may have been picked for their p, as by a condition. That p
    is then no longer Dirichlet.
    """
    # The seeds of a chain's draws count up by one.
    steps = np.diff(draws.source.seeds.samples[draws.samples])
    if not steps.size:
        return True
    strides, occurrences = np.unique(steps, return_counts=True)
    usual_stride = strides[occurrences.argmax()]
    if usual_stride == 0:
        return False
    breaks_of_chains = np.count_nonzero(steps != usual_stride, axis=1)
    allowed_breaks = min(_MOST_BREAKS, draws.shape[1] // _DRAWS_PER_BREAK)
    return bool(breaks_of_chains.max() <= allowed_breaks)
