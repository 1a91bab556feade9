"""`mb.relabel`: from the user's draws, through the matching, back to the user's kind of container.

Beside the relabelled draws it leaves a *record*, a Dataset of the permutations and the near ties.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.direct.compact import FACTOR_DIM
from mcbhatta.adapter.read.frames.assembly import PART, ROLE
from mcbhatta.adapter.read.provenance import PERMUTATION, RELABELLING, is_of_prior
from mcbhatta.adapter.read.sample_dims import SampleDims
from mcbhatta.adapter.read.trace import Group, groups_of, like_trace, open_group
from mcbhatta.adapter.read.weights import attach_weights, detach_weights
from mcbhatta.analysis.switching import also_switching
from mcbhatta.core.execution import backend
from mcbhatta.core.execution.parallel import serial_blas, thread_count
from mcbhatta.relabelling.matching import Matching, match
from mcbhatta.relabelling.permuting import Relabelling, relabel_group
from mcbhatta.relabelling.variables import (
    NEAR_TIE,
    Arrays,
    Names,
    SharesView,
    Task,
    View,
    as_names,
    choose_views,
    labelled_variables,
    make_task,
    sparse_mixture_weights,
)


def _check_direct_trace(direct_dims: Any, component_dims: list[Hashable]) -> None:
    """Refuse to relabel a direct trace, with these dims, along anything but its factors."""
    if FACTOR_DIM not in direct_dims:
        raise InputError("The trace of a direct fit has no labels to switch. Use it as it is.")
    if component_dims != [FACTOR_DIM]:
        raise InputError(f"Only the factors can switch labels. Pass dim={FACTOR_DIM!r}.")


def _template(arrays: Arrays, task: Task) -> xr.DataArray:
    """Return the first variable with draws of the components, whose labels the record takes."""
    dim = task.component_dims[0]
    return next(array for array in arrays.values() if dim in task.permuted_dims(array))


def _draw_weights(
    template: xr.DataArray, task: Task, source: Group, weights: Any, log_weights: Any
) -> np.ndarray:
    """Return the weight of each draw, ``(*sample,)``, which is one if none were given."""
    weighted = attach_weights(template, task.sample_dims, source, weights, log_weights)
    draw_weights = detach_weights(weighted, task.sample_dims)
    sample_shape = tuple(template.sizes[dim] for dim in task.sample_dims)
    if draw_weights is None:
        return np.ones(sample_shape)
    return draw_weights.reshape(sample_shape)


def _find_matching(
    views: list[View], draw_weights: np.ndarray, mixture_weights: xr.DataArray | None
) -> Matching:
    """Return the matching. Large inputs use our own threads, with which BLAS must not compete."""
    is_large = sum(view.values.size for view in views) >= backend.COMPILE_FROM
    threads = thread_count() if is_large else 1
    mixture_values = None if mixture_weights is None else mixture_weights.values
    with serial_blas() if is_large else nullcontext():
        return match(views, draw_weights, threads, mixture_values)


def _make_record(
    matching: Matching, template: xr.DataArray, task: Task, views: list[View]
) -> xr.Dataset:
    """Return the record, whose variables are ``(*sample, place)``."""
    dims = (*task.sample_dims, task.component_dims[0])
    shape = tuple(template.sizes[dim] for dim in dims)
    attrs = {
        "relabel_dims": ", ".join(map(str, task.component_dims)),
        "relabel_by": ", ".join(view.name for view in views),
        "relabel_order": matching.order_wording,
    }
    permutations = matching.permutations.reshape(shape).astype(np.int16)
    variables = {
        PERMUTATION: (dims, permutations, {ROLE: PART, **attrs}),
        NEAR_TIE: (dims, matching.near_ties.reshape(shape), {ROLE: PART}),
    }
    other_dims = [dim for dim in template.dims if dim not in dims]
    coords = template.coords.to_dataset().drop_dims(other_dims, errors="ignore").coords
    return xr.Dataset(variables, coords, attrs | {"relabel_risks": np.array(matching.risks)})


def _is_matched_on_weights_alone(views: list[View], task: Task) -> bool:
    if len(views) != 1:
        return False
    (view,) = views
    return isinstance(view, SharesView) and view.draw_shape == (task.component_count,)


def _warn_of_problems(
    matching: Matching,
    views: list[View],
    task: Task,
    labels: np.ndarray,
    left_out: dict[Hashable, Hashable],
) -> None:
    """Give one warning of all that makes the relabelled draws misleading, if anything does.

    `labels` name the places. `left_out` has the dims that switch too, each with a variable that
    shows it.
    """
    problems = []
    if left_out:
        problems.append(
            f"{listing(dict.fromkeys(left_out.values()))} switches along {listing(left_out)} too, "
            "which was not permuted, so its estimates will blend the components. Pass "
            f"dim={[*task.component_dims, *left_out]!r}."
        )
    if _is_matched_on_weights_alone(views, task):
        problems.append(
            f"{views[0].name!r} alone can only be sorted. That estimates the largest weight, the "
            "second largest and so on, and not the weight of any one component; match on the "
            "components' own parameters if there are any."
        )
    if matching.is_ambiguous.any():
        tied_share = matching.near_ties.any(axis=1).mean()
        problems.append(
            f"The components {listing(labels[matching.is_ambiguous])} overlap or are empty: their "
            f"matching nearly ties in {tied_share:.1%} of the draws, so their "
            "estimates are pushed apart, and will be flagged. Fit fewer components, or match on "
            "more variables."
        )
    if problems:
        warn_unreliable(" ".join(problems))


def _follows_posterior(group_name: str) -> bool:
    """Return whether a group's draws, if it has any, are those of the posterior."""
    if is_of_prior(group_name) or group_name.startswith("warmup"):
        return False
    return group_name != RELABELLING


def _without_recoding(relabelling: Relabelling) -> Relabelling:
    """Return the relabelling for log densities, which are named as variables but hold no values."""
    return relabelling._replace(task=relabelling.task._replace(allocations={}, complements=[]))


def _relabelled_like(
    data: Any, arrays: Arrays, relabelling: Relabelling, record: xr.Dataset
) -> Any:
    """Return `data` relabelled and with the record, in the same kind of container.

    `arrays` are the variables of its posterior as DataArrays, which stand in for bare arrays.
    """
    groups = groups_of(data)
    if groups is not None:
        if not isinstance(groups["posterior"], xr.Dataset):
            groups["posterior"] = arrays
        for name in list(groups):
            if name.startswith("log_"):
                groups[name] = relabel_group(groups[name], _without_recoding(relabelling))
            elif _follows_posterior(name):
                groups[name] = relabel_group(groups[name], relabelling)
        return like_trace(data, groups | {RELABELLING: record})

    record_variables = {name: array.variable for name, array in record.items()}
    if isinstance(data, xr.Dataset):
        return relabel_group(data, relabelling).assign(record_variables).assign_attrs(record.attrs)
    if isinstance(data, xr.DataTree):
        dataset = relabel_group(data.to_dataset(), relabelling)
        dataset = dataset.assign(record_variables).assign_attrs(record.attrs)
        return xr.DataTree(dataset, name=data.name)

    relabelled = relabel_group(arrays, relabelling)
    if len(relabelled) > 1 or isinstance(data, Mapping):
        return relabelled | dict(record.data_vars)
    (array,) = relabelled.values()
    return array.assign_coords(record_variables).assign_attrs(record.attrs)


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
    source = open_group(data, "posterior")
    component_dims = as_names(dim)
    # Only a direct trace has a compact form.
    if source.compact is not None:
        _check_direct_trace(source.compact.dims, component_dims)
        if by is None:
            # φ holds each factor's probability vector.
            by = "phi"
    arrays, found_sample_dims = labelled_variables(source, component_dims, sample_dims)
    task = make_task(arrays, component_dims, found_sample_dims, allocations, complement)

    mixture_weights = sparse_mixture_weights(arrays, task)
    if mixture_weights is not None and as_names(by):
        # Only the weights can keep an empty component out of a real one's place.
        by = [*as_names(by), mixture_weights.name]
    views = choose_views(arrays, task, by)
    template = _template(arrays, task)
    draw_weights = _draw_weights(template, task, source, weights, log_weights)
    matching = _find_matching(views, draw_weights, mixture_weights)

    record = _make_record(matching, template, task, views)
    left_out = {}
    if source.compact is None:
        left_out = also_switching(arrays, record[PERMUTATION], component_dims)
    _warn_of_problems(matching, views, task, template[component_dims[0]].values, left_out)

    relabelling = Relabelling(
        task=task, permutations=record[PERMUTATION], is_ambiguous=matching.is_ambiguous
    )
    return _relabelled_like(data, arrays, relabelling, record)
