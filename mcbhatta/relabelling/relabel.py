"""`relabel`."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.categories import Reading, labelled, simplex_dim
from mcbhatta.adapter.draws import with_sample_dims
from mcbhatta.adapter.frames.table import PART, ROLE
from mcbhatta.adapter.samples import SampleDims
from mcbhatta.adapter.sampling import AMBIGUOUS, is_of_prior
from mcbhatta.adapter.trace import Group, groups_of, like_trace, open_group
from mcbhatta.adapter.weights import attach_weights, detach_weights
from mcbhatta.core import backend
from mcbhatta.core.threads import in_order, serial_blas, thread_count
from mcbhatta.relabelling.matching import Matching, match
from mcbhatta.relabelling.views import Allocation, Real, Shares, Square

GROUP, PERMUTATION, NEAR_TIE = "relabelling", "relabel_permutation", "relabel_near_tie"
_LARGE_DRAW = 4000

Names = Hashable | Sequence[Hashable] | None
Arrays = dict[Hashable, xr.DataArray]


class _Task(NamedTuple):
    dims: list[Hashable]
    components: int
    samples: tuple[Hashable, ...]
    allocations: dict[Hashable, int]
    """With the label of the first component."""
    complements: list[Hashable]

    def axes(self, array: xr.DataArray) -> list[Hashable]:
        """The dims along which a variable is permuted."""
        sampled = set(self.samples) <= set(array.dims)
        return [dim for dim in array.dims if dim in self.dims and sampled]


def _names(given: Names) -> list[Hashable]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _labelled_variables(
    group: Group, dims: list[Hashable], asked: SampleDims
) -> tuple[Arrays, tuple[Hashable, ...]]:
    arrays, samples = {}, None
    for name, given in group.variables.items():
        array = (
            given if isinstance(given, xr.DataArray) else labelled(given, name, Reading(), False)
        )
        if array is not given or (samples is None and set(dims) & set(array.dims)):
            array, own, doubted = with_sample_dims(array, given, group, asked)
            if doubts := doubted.sampling.doubts[len(group.sampling.doubts) :]:
                raise InputError(f"{name!r} cannot be relabelled yet: {doubts[0]}.")
            samples = own if samples is None and set(dims) & set(array.dims) else samples
        arrays[name] = array
    known = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    choices = [dim for dim in known if dim not in (samples or ("chain", "draw"))]
    if samples is None or not dims or not set(dims) <= set(choices):
        raise InputError(
            f"dim is {listing(dims)}, but the draws have the dims {listing(choices)}. Name the one "
            "that runs over the components."
        )
    return arrays, samples


def _first_label(array: xr.DataArray, labels: np.ndarray, components: int) -> int:
    """Zero; or one, as in Stan, if the components are labelled so."""
    low, high = float(array.min()), float(array.max())
    first = int(low >= 1 and labels.tolist() == list(range(1, components + 1)))
    if not (low >= first and high < components + first and bool((array % 1 == 0).all())):
        raise InputError(
            f"{array.name!r} runs from {low:g} to {high:g}, but allocations to {components} "
            f"components are whole numbers from 0 to {components - 1}, or from 1 if the dim is "
            "labelled so. Leave it out of allocations, or correct it."
        )
    return first


def _task(
    arrays: Arrays,
    dims: list[Hashable],
    samples: tuple[Hashable, ...],
    allocations: Names,
    complement: Names,
) -> _Task:
    labels = {
        dim: array[dim].values for array in arrays.values() for dim in array.dims if dim in dims
    }
    sizes = {dim: len(labels[dim]) for dim in dims}
    if len(set(sizes.values())) > 1 or sizes[dims[0]] < 2:
        raise InputError(
            f"The dims have the lengths {sizes}. Name only those that run over the same two or "
            "more components."
        )
    components, complements = sizes[dims[0]], _names(complement)
    for name in (*_names(allocations), *complements):
        if name not in arrays or not set(samples) <= set(arrays[name].dims):
            raise InputError(f"No draws of {name!r}. Choose from {listing(arrays, 30)}.")
    for name in complements:
        if components != 2 or not 0 <= float(arrays[name].min()) <= float(arrays[name].max()) <= 1:
            raise InputError(
                f"complement turns a probability into one minus it when two components swap, but "
                f"there are {components}, or {name!r} is not between 0 and 1. Leave it out."
            )
    firsts = {
        name: _first_label(arrays[name], labels[dims[0]], components)
        for name in _names(allocations)
    }
    return _Task(dims, components, samples, firsts, complements)


def _view(name: Hashable, array: xr.DataArray, task: _Task) -> Real:
    axes, count, text = task.axes(array), task.components, str(name)
    array = array.transpose(*task.samples, *axes, ...)
    shape = array.shape[len(task.samples) :]
    if name in task.allocations:
        values = array.data - task.allocations[name]
        return Allocation(text, values, count, shape=(count, int(np.prod(shape))))
    if name in task.complements:
        both = np.stack([array.data, 1 - array.data], axis=len(task.samples))
        return Shares(text, both, count, shape=(2, *shape))
    if len(axes) > 1:
        return Square(text, array.data, count)
    own = list(array.dims[len(task.samples) :])
    along = (
        simplex_dim(array, own) if float(array[(0,) * len(task.samples)].min()) > -1e-9 else None
    )
    if along is None:
        return Real(text, array.data, count)
    dtype = np.float32 if array.size >= backend.COMPILE_FROM else np.float64
    return Shares(text, array.data, count, shape=shape, simplex_axis=own.index(along), dtype=dtype)


def _views(arrays: Arrays, task: _Task, by: Names) -> list[Real]:
    usable = [
        name
        for name, array in arrays.items()
        if (task.axes(array) or name in task.complements)
        and array.dtype.kind in "biuf"
        and name not in (PERMUTATION, NEAR_TIE, *task.allocations)
    ]
    chosen = usable if by is None else list(dict.fromkeys(_names(by)))
    if not chosen or not set(chosen) <= {*usable, *task.allocations}:
        raise InputError(
            f"There is nothing to match on in {listing(chosen)}. Name in by= some of "
            f"{listing([*usable, *task.allocations])}: those have real draws for each component."
        )
    return [_view(name, arrays[name], task) for name in chosen]


def _take(values: np.ndarray, permutations: np.ndarray, sample_axes: int) -> np.ndarray:
    index: Any = np.indices(values.shape[:sample_axes], sparse=True)
    order = permutations.reshape(permutations.shape[: sample_axes + 1])
    return values[*(axis[..., None] for axis in index), order]


def _take_in_memory(values: np.ndarray, permutations: np.ndarray) -> np.ndarray:
    """As `_take`. Large draws are copied one by one on threads, straight into their place."""
    shape = permutations.shape[:-1]
    if values.size < _LARGE_DRAW * np.prod(shape):
        return _take(values, permutations, len(shape))
    taken = np.empty(values.shape, values.dtype)

    def copy(positions: np.ndarray) -> None:
        for place in zip(*np.unravel_index(positions, shape), strict=True):
            np.take(values[place], permutations[place], 0, taken[place], "clip")

    threads = thread_count()
    list(in_order(copy, np.array_split(np.arange(np.prod(shape)), 8 * threads), threads))
    return taken


def take_along(array: xr.DataArray, dim: Hashable, permutations: xr.DataArray) -> xr.DataArray:
    """`permutations` is ``(*sample, component)``, and says what goes in each place along `dim`."""
    samples, order = permutations.dims[:-1], permutations.values
    values = array.transpose(*samples, dim, ...).data
    if hasattr(values, "dask"):
        import dask.array as da

        values = values.rechunk({len(samples): -1})
        spare = (1,) * (values.ndim - order.ndim)
        lazy = da.from_array(
            order.reshape(order.shape + spare), values.chunks[: order.ndim] + spare
        )
        taken = da.map_blocks(
            _take, values, lazy, sample_axes=len(samples), dtype=values.dtype, meta=values._meta
        )
    else:
        taken = _take_in_memory(values, order)
    return array.transpose(*samples, dim, ...).copy(deep=False, data=taken).transpose(*array.dims)


def _permuted(
    name: Hashable,
    array: xr.DataArray,
    task: _Task,
    permutations: xr.DataArray,
    ambiguous: np.ndarray,
) -> xr.DataArray:
    axes = task.axes(array)
    recoded = name in task.allocations or name in task.complements
    if not (axes or recoded):
        return array
    own = permutations.variable
    if any(
        array.sizes[dim] != own.sizes[dim]
        or not array[dim].variable.equals(permutations[dim].variable)
        for dim in task.samples
    ):
        try:
            own = permutations.sel({dim: array[dim].values for dim in task.samples}).variable
        except (KeyError, ValueError):
            raise InputError(
                f"{name!r} has draws that the posterior lacks, so it cannot be relabelled with it. "
                "Select the same draws in every group."
            ) from None
    for dim in axes:
        array = take_along(array, dim, xr.DataArray(own))
        array = array.assign_coords({f"{dim}_ambiguous": (dim, ambiguous, {AMBIGUOUS: 1})})
    if name in task.allocations:
        first, places = task.allocations[name], own.copy(data=own.values.argsort(-1))
        moved: Any = sum(
            (array.variable == k + first) * places[..., k] for k in range(task.components)
        )
        array = array.copy(
            deep=False, data=(moved + first).transpose(*array.dims).astype(array.dtype).data
        )
    elif name in task.complements:
        flipped = array.variable.where(own[..., 0] == 0, 1 - array.variable)
        array = array.copy(deep=False, data=flipped.transpose(*array.dims).data)
    return array.assign_attrs({AMBIGUOUS: int(ambiguous.any())}) if recoded else array


def _record(found: Matching, template: xr.DataArray, task: _Task, views: list[Real]) -> xr.Dataset:
    dims, shape = (
        (*task.samples, task.dims[0]),
        (*(template.sizes[dim] for dim in task.samples), -1),
    )
    attrs = {
        "relabel_dims": ", ".join(map(str, task.dims)),
        "relabel_by": ", ".join(view.name for view in views),
        "relabel_order": found.order,
    }
    variables = {
        PERMUTATION: (
            dims,
            found.permutations.reshape(shape).astype(np.int16),
            {ROLE: PART, **attrs},
        ),
        NEAR_TIE: (dims, found.near_ties.reshape(shape), {ROLE: PART}),
    }
    coords = template.coords.to_dataset().drop_dims(
        [dim for dim in template.dims if dim not in dims], errors="ignore"
    )
    return xr.Dataset(variables, coords.coords, attrs | {"relabel_risks": np.array(found.risks)})


def _remarks(found: Matching, views: list[Real], labels: np.ndarray) -> list[str]:
    remarks = []
    if len(views) == 1 and isinstance(views[0], Shares) and views[0].shape == labels.shape:
        remarks.append(
            f"{views[0].name!r} alone can only be sorted. That estimates the largest weight, the "
            "second largest and so on, and not the weight of any one component; match on the "
            "components' own parameters if there are any."
        )
    if found.ambiguous.any():
        remarks.append(
            f"The components {listing(labels[found.ambiguous])} overlap or are empty: their "
            f"matching nearly ties in {found.near_ties.any(1).mean():.1%} of the draws, so their "
            "estimates are pushed apart, and will be flagged. Fit fewer components, or match on "
            "more variables."
        )
    return remarks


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
        weights to match on.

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
    source, dims = open_group(data, "posterior"), _names(dim)
    if source.compact is not None:
        raise InputError("The trace of a direct fit has no labels to switch. Use it as it is.")
    arrays, samples = _labelled_variables(source, dims, sample_dims)
    task = _task(arrays, dims, samples, allocations, complement)
    views = _views(arrays, task, by)
    template = next(array for array in arrays.values() if dims[0] in task.axes(array))
    mass = detach_weights(attach_weights(template, samples, source, weights, log_weights), samples)
    shape = tuple(template.sizes[dim] for dim in samples)
    large = sum(view.values.size for view in views) >= backend.COMPILE_FROM
    with serial_blas() if large else nullcontext():
        found = match(
            views,
            np.ones(shape) if mass is None else mass.reshape(shape),
            thread_count() if large else 1,
        )
    record = _record(found, template, task, views)
    if remarks := _remarks(found, views, template[dims[0]].values):
        warn_unreliable(" ".join(remarks))

    def relabelled(variables: Mapping[Any, Any]) -> Any:
        marks = [f"{dim}_ambiguous" for dim in dims]
        moved = {
            name: _permuted(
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
            coords = {
                mark: own[mark].variable
                for own in moved.values()
                for mark in marks
                if mark in own.coords
            }
            return variables.assign(
                {name: own.variable for name, own in moved.items()}
            ).assign_coords(coords)
        return {**variables, **moved}

    groups = groups_of(data)
    if groups is not None:
        if not isinstance(groups["posterior"], xr.Dataset):
            groups["posterior"] = arrays
        drawn = [name for name in groups if not is_of_prior(name)]
        groups |= {
            name: relabelled(groups[name])
            for name in drawn
            if not name.startswith("warmup") and name != GROUP
        }
        return like_trace(data, groups | {GROUP: record})
    if isinstance(data, xr.Dataset | xr.DataTree):
        whole = relabelled(data if isinstance(data, xr.Dataset) else data.to_dataset())
        whole = whole.assign({name: own.variable for name, own in record.items()}).assign_attrs(
            record.attrs
        )
        return whole if isinstance(data, xr.Dataset) else xr.DataTree(whole, name=data.name)
    moved = relabelled(arrays)
    if len(moved) > 1 or isinstance(data, Mapping):
        return moved | dict(record.data_vars)
    (array,) = moved.values()
    return array.assign_coords({name: own.variable for name, own in record.items()}).assign_attrs(
        record.attrs
    )
