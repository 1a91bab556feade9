"""`relabel`."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.direct.compact import without_computed
from mcbhatta.adapter.direct.forms import FACTOR_DIM
from mcbhatta.adapter.direct.restoring import restored
from mcbhatta.adapter.read.provenance import PERMUTATION, RELABELLING, is_of_prior
from mcbhatta.adapter.read.sample_dims import SampleDims
from mcbhatta.adapter.read.trace import groups_of, like_trace, open_group
from mcbhatta.adapter.read.weights import attach_weights, detach_weights
from mcbhatta.analysis.switching import also_switching
from mcbhatta.core.execution import backend
from mcbhatta.core.execution.threads import serial_blas, thread_count
from mcbhatta.relabelling.choice import choose_views, sparse_weights
from mcbhatta.relabelling.matching import match
from mcbhatta.relabelling.permuting import permuted
from mcbhatta.relabelling.report import record_of, remarks_on
from mcbhatta.relabelling.task import (
    Names,
    as_names,
    labelled_variables,
    make_task,
)


@public("relabel")
def relabel(
    data: Any,
    dim: Hashable | Sequence[Hashable],
    *,
    by: Names = None,
    allocations: Names = None,
    complement: Names = None,
    sample_dims: SampleDims = None,
    weights: Any = None,
    log_weights: Any = None,
) -> Any:
    """Undo label switching: put the components along `dim` in one order in every draw.

    Each draw gets the permutation that brings it closest to a reference, and the reference is the
    Bayes estimate from the permuted draws, in turn (as Stephens 2000 does with another loss).

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray or dict
        Bare arrays come back as DataArrays.
    dim : str or list of str
        The dim of the components, or several: both axes of a transition matrix, or the dims that
        each variable has to itself. Every variable with one of them is permuted.
    by : str or list of str, optional
        The variables to match on; by default, all of those. `allocations` may be among them.
        Where some components are nearly empty, the weights always are.
    allocations : str or list of str, optional
        Integer variables whose values are components.
    complement : str or list of str, optional
        With two components, probabilities of the first, which turn into one minus themselves.

    Returns
    -------
    same type as data
        With the posterior and the groups computed from it relabelled. A trace gains the group
        ``relabelling``, with ``relabel_permutation`` (the old position of what is now in each
        place), ``relabel_near_tie``, and the attrs ``relabel_by`` and ``relabel_order``. Other
        containers hold these themselves.

    Warns
    -----
    ReliabilityWarning
        If components overlap or are empty, which flags their estimates; or if there are only
        weights to match on; or if a dim that is left out switches along with them.

    See Also
    --------
    mcbhatta.plots.relabelling : The draws before and after.
    mcbhatta.estimate : The optimal point, with its MC error.

    Examples
    --------
    >>> import numpy as np, xarray as xr, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> mu = rng.permuted(rng.normal([-2, 3], 0.1, (4, 500, 2)), axis=-1)
    >>> mu = xr.DataArray(mu, dims=["chain", "draw", "component"])
    >>> mb.relabel(mu, "component").mean(["chain", "draw"]).values.round(1)
    array([-2.,  3.])
    """
    source, dims = open_group(data, "posterior"), as_names(dim)
    if source.compact is not None:
        if FACTOR_DIM not in source.compact.dims:
            raise InputError("The trace of a direct fit has no labels to switch. Use it as it is.")
        if dims != [FACTOR_DIM]:
            raise InputError(f"Only the factors can switch labels. Pass dim={FACTOR_DIM!r}.")
        by = "phi" if by is None else by
    arrays, samples = labelled_variables(source, dims, sample_dims)
    task = make_task(arrays, dims, samples, allocations, complement)
    shares = sparse_weights(arrays, task)
    # Only the weights can keep an empty component out of a real one's place.
    by = by if by is None or shares is None or not as_names(by) else [*as_names(by), shares.name]
    views = choose_views(arrays, task, by)
    template = next(array for array in arrays.values() if dims[0] in task.axes(array))
    mass = detach_weights(attach_weights(template, samples, source, weights, log_weights), samples)
    shape = tuple(template.sizes[dim] for dim in samples)
    large = sum(view.values.size for view in views) >= backend.COMPILE_FROM
    with serial_blas() if large else nullcontext():
        found = match(
            views,
            np.ones(shape) if mass is None else mass.reshape(shape),
            thread_count() if large else 1,
            None if shares is None else shares.values,
        )
    record = record_of(found, template, task, views)
    left_out = also_switching(arrays, record[PERMUTATION], dims) if source.compact is None else {}
    if remarks := remarks_on(found, views, template[dims[0]].values, dims, left_out):
        warn_unreliable(" ".join(remarks))

    def relabelled(variables: Mapping[Any, Any]) -> Any:
        marks = [f"{dim}_ambiguous" for dim in dims]
        moved = {
            name: permuted(
                name,
                array.drop_vars(marks, errors="ignore"),
                task,
                record[PERMUTATION],
                found.ambiguous,
            )
            for name, array in variables.items()
            if isinstance(array, xr.DataArray) and set(samples) <= set(array.dims)
        }
        if isinstance(variables, xr.Dataset):
            # A direct fit's p is computed anew, or it would no longer follow from θ and φ.
            variables = without_computed(variables)
            moved = {name: variable for name, variable in moved.items() if name in variables}
            coords = {
                mark: variable[mark].variable
                for variable in moved.values()
                for mark in marks
                if mark in variable.coords
            }
            whole = variables.assign({name: variable.variable for name, variable in moved.items()})
            return restored(whole.assign_coords(coords))
        return {**variables, **moved}

    groups = groups_of(data)
    if groups is not None:
        if not isinstance(groups["posterior"], xr.Dataset):
            groups["posterior"] = arrays
        drawn = [name for name in groups if not is_of_prior(name)]
        groups |= {
            name: relabelled(groups[name])
            for name in drawn
            if not name.startswith("warmup") and name != RELABELLING
        }
        return like_trace(data, groups | {RELABELLING: record})
    if isinstance(data, xr.Dataset | xr.DataTree):
        whole = relabelled(data if isinstance(data, xr.Dataset) else data.to_dataset())
        whole = whole.assign(
            {name: variable.variable for name, variable in record.items()}
        ).assign_attrs(record.attrs)
        return whole if isinstance(data, xr.Dataset) else xr.DataTree(whole, name=data.name)
    moved = relabelled(arrays)
    if len(moved) > 1 or isinstance(data, Mapping):
        return moved | dict(record.data_vars)
    (array,) = moved.values()
    return array.assign_coords(
        {name: variable.variable for name, variable in record.items()}
    ).assign_attrs(record.attrs)
