"""Is a variable still the p, or the α, of a direct fit? Then an analysis need not read it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.direct import compact
from mcbhatta.adapter.direct.selection import computed_array, internals, unread, values_of
from mcbhatta.core.conditional.sources import DirichletDraws
from mcbhatta.core.execution.threads import in_order, thread_count

_VALUES_AT_ONCE = 2_000_000
# Another machine's logarithms may differ in their last digits.
_RELATIVE, _ABSOLUTE = 1e-10, 1e-280
# Chains that are laid end to end, or joined along their draws, break their stride this often.
_BREAKS, _DRAWS_A_BREAK = 8, 50


def as_fitted(array: xr.DataArray, name: str, posterior: Any) -> xr.DataArray | None:
    """What `array` is if it is the fit's `name`, unchanged; with nothing computed."""
    variable = array.variable
    if (computed := computed_array(variable)) is not None:
        if computed.selection.name != name:
            return None
        fresh = xr.Variable(variable.dims, internals().ComputedArray(computed.selection))
    elif compact.is_compact(posterior):
        try:
            fresh = compact.computed_variables(posterior, [name])[name]
        except InputError:
            return None
    else:
        return None
    if fresh.sizes != variable.sizes or not array.size:
        return None
    fitted = xr.DataArray(fresh.transpose(*array.dims), array.coords, None, array.name, array.attrs)
    if compact.is_compact(posterior) and "mu" in posterior.coords:
        # The results of a closed form show its prior mean.
        mu = posterior.variables["mu"].isel({compact.RECORD_DIM: 0}, missing_dims="ignore")
        return fitted.assign_coords(mu=mu) if set(mu.dims) <= set(fitted.dims) else fitted
    return fitted


def category_of(fitted: xr.DataArray) -> Hashable | None:
    computed = computed_array(fitted.variable)
    axes, last = computed.selection.axes, len(computed.selection.whole) - 1
    return fitted.dims[axes.index(last)] if last in axes else None


def _close(stored: Any, fitted: Any) -> bool:
    return bool(np.allclose(stored, fitted, _RELATIVE, _ABSOLUTE))


def without_recomputable(group: xr.Dataset) -> xr.Dataset:
    """As `compact.without_computed`, but also less what has been read, and is still the fit's."""
    for name in compact.COMPUTED if compact.is_compact(group) else ():
        if name not in group.data_vars or unread(group.variables[name]):
            continue
        stored, fitted = group[name], as_fitted(group[name], name, group)
        if fitted is None:
            continue
        dim = "draw" if "draw" in stored.dims else stored.dims[0]
        step = max(1, _VALUES_AT_ONCE * stored.sizes[dim] // stored.size)
        cuts = ({dim: slice(at, at + step)} for at in range(0, stored.sizes[dim], step))
        if all(_close(stored.variable[cut], values_of(fitted.variable[cut])) for cut in cuts):
            group = group.assign({name: fitted.variable})
    return compact.without_computed(group)


def holds(values: Any, draws: DirichletDraws, name: str) -> bool:
    """Compares every one of `values`, in NumPy or Dask, since any one may have been changed."""

    def same(part: tuple[np.ndarray, DirichletDraws]) -> bool:
        stored, fitted = part
        return _close(stored, fitted.draw() if name == "p" else fitted.alpha())

    cuts: list[Any] = [(slice(None),) * (values.ndim - 1)]
    if hasattr(values, "dask"):
        from dask.array.core import slices_from_chunks

        values = values.rechunk({values.ndim - 1: -1})
        cuts = [cut[:-1] for cut in slices_from_chunks(values.chunks)]
    for cut in cuts:
        stored, fitted = np.asarray(values[cut]), draws[cut]
        step = max(1, _VALUES_AT_ONCE * fitted.shape[1] // fitted.size)
        runs = [np.s_[:, start : start + step] for start in range(0, fitted.shape[1], step)]
        if not all(in_order(same, [(stored[run], fitted[run]) for run in runs], thread_count())):
            return False
    return True


def evenly_spaced(draws: DirichletDraws) -> bool:
    """Draws that were picked one by one may have been picked for their p, as by a condition."""
    steps = np.diff(draws.source.seeds.samples[draws.samples])
    if not steps.size:
        return True
    strides, times = np.unique(steps, return_counts=True)
    stride = strides[times.argmax()]
    allowed = min(_BREAKS, draws.shape[1] // _DRAWS_A_BREAK)
    return bool(stride != 0 and (steps != stride).sum(1).max() <= allowed)
