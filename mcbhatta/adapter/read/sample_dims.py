"""Finds the dims that run over a variable's draws, and lays them out as ``(chain, draw)``.

These are its *sample dims*. The last of them runs over the draws of a chain, and any others over
chains. A *stacked* dim, such as ``az.extract`` makes, runs over both at once.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import is_reordering
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.trace import Group
from mcbhatta.core.mcse import checks

SampleDims = str | int | Sequence[Hashable] | None
"""What a user may pass as ``sample_dims``: names of dims, or axes of a bare array."""

# A bare array with at least this many chains, and more than this many chains for each draw, more
# likely has its draws along the first axis. Lower limits would doubt real runs of short chains.
_MANY_CHAINS = 32
_MOST_CHAINS_PER_DRAW = 2

# Whether chains move in step is judged from the widest-ranging of this many categories. More would
# take longer to read.
_PROBED_CATEGORIES = 16


class NamedAxes(NamedTuple):
    """A bare array once its axes have been named."""

    array: xr.DataArray
    sample_dims: SampleDims
    """What is still to be passed to `find_sample_dims`."""
    doubts: tuple[str, ...]


def dims_of_draw(array: xr.DataArray, sample_dims: tuple[Hashable, ...]) -> list[Hashable]:
    """Return the dims of one draw, which are all but the sample dims."""
    return [dim for dim in array.dims if dim not in sample_dims]


def with_sample_dims(
    array: xr.DataArray, given: Any, group: Group, asked: SampleDims
) -> tuple[xr.DataArray, tuple[Hashable, ...], Group]:
    """Return the array, its sample dims, and its group with any doubt about them.

    `given` is the variable as the user passed it, and `array` is the same with default labels.
    """
    if not isinstance(given, xr.DataArray):
        array, asked, doubts = name_axes(array, asked)
        group = group.doubting(doubts)
    return array, find_sample_dims(array, asked, group.sample_dims), group


def _as_tuple(asked: SampleDims) -> tuple[Any, ...]:
    """Return the names or axes that the user asked for, as a tuple."""
    if asked is None:
        return ()
    if isinstance(asked, str | int):
        return (asked,)
    return tuple(asked)


def _stacked_dim(array: xr.DataArray) -> Hashable | None:
    """Return the one dim along which both the chain and the draw labels run, if there is one."""
    if "chain" not in array.coords or "draw" not in array.coords:
        return None
    dims = array["chain"].dims
    if len(dims) == 1 and dims == array["draw"].dims:
        return dims[0]
    return None


# Bare arrays


def name_axes(array: xr.DataArray, asked: SampleDims) -> NamedAxes:
    """Return a bare array with its default dims renamed as `asked`, or a doubt if they look odd."""
    sample_axes = _as_tuple(asked)
    chains = array.sizes.get("chain", 1)
    draws = array.sizes.get("draw", 1)
    has_too_many_chains = chains >= _MANY_CHAINS and chains > _MOST_CHAINS_PER_DRAW * draws

    if has_too_many_chains and sample_axes and set(sample_axes) <= set(SAMPLE_DIMS):
        # The default names are in doubt, so the user's names stand for the first axes, in order.
        if set(sample_axes) == set(SAMPLE_DIMS):
            sample_axes = (sample_axes.index("chain"), sample_axes.index("draw"))
        else:
            sample_axes = (0,)
    if _are_sample_axes(sample_axes, array):
        return NamedAxes(array=_with_sample_axes(array, sample_axes), sample_dims=None, doubts=())
    if asked is not None or not has_too_many_chains:
        return NamedAxes(array=array, sample_dims=asked, doubts=())

    doubt = (
        f"the array was read as {chains} chains of {draws} draws; say which axes run over draws "
        "with sample_dims (--sample-dims): 0 for (draw, group, ...), as NumPyro gives; (1, 0) for "
        "(step, walker, ...), as emcee gives; (0, 1) if these are chains and draws"
    )
    return NamedAxes(array=array, sample_dims=None, doubts=(doubt,))


def _are_sample_axes(asked: tuple[Any, ...], array: xr.DataArray) -> bool:
    """Return whether these are the numbers of one or two distinct axes of the array."""
    if len(asked) not in (1, 2) or len(set(asked)) < len(asked):
        return False
    return set(asked) <= set(range(array.ndim))


def _with_sample_axes(array: xr.DataArray, sample_axes: tuple[int, ...]) -> xr.DataArray:
    """Return a bare array with these axes named (chain, draw), or draw, and the others numbered."""
    sample_names = ("chain", "draw") if len(sample_axes) == 2 else ("draw",)
    name_by_axis = dict(zip(sample_axes, sample_names, strict=True))
    other_axes = [axis for axis in range(array.ndim) if axis not in name_by_axis]
    for number, axis in enumerate(other_axes):
        name_by_axis[axis] = f"{array.name}_dim_{number}"
    dims = [name_by_axis[axis] for axis in range(array.ndim)]
    return xr.DataArray(array.data, dims=dims, name=array.name)


def axis_doubts(values: Any, *, bare: bool) -> tuple[str, ...]:
    """Return a doubt if the chains of ``(chain, draw, *batch, category)`` all move in step.

    Then the "chains" may be draws, and the "draws" observations. `values` is None for a posterior
    that holds no array. `bare` says that the user would name the axis by its number.
    """
    if values is None or len(values) < checks.FEWEST_CHAINS_FOR_SHARED_STEPS:
        return ()
    first_vector = (0,) * (values.ndim - 3)
    corner = values[
        : checks.PROBED_FOR_SHARED_STEPS,
        : checks.PROBED_FOR_SHARED_STEPS,
        *first_vector,
        :_PROBED_CATEGORIES,
    ]
    probed = np.asarray(corner).real
    with np.errstate(invalid="ignore", over="ignore"):
        widest_category = np.ptp(probed[0], axis=0).argmax()
        if not checks.steps_are_shared(probed[..., widest_category]):
            return ()
    first_axis = 0 if bare else "chain"
    return (
        f"all {len(values)} chains move in step, so the second axis may hold observations and not "
        "draws, and they were pooled into one vector; if so, pass "
        f"sample_dims={first_axis!r} (--sample-dims)",
    )


# Labelled arrays


def find_sample_dims(
    array: xr.DataArray, asked: SampleDims, recorded: SampleDims = None
) -> tuple[Hashable, ...]:
    """Return the sample dims: those that the user `asked` for, or else the first usual ones.

    `recorded` are those that the container names in its attrs.
    """
    if asked is not None:
        return _checked_sample_dims(array, asked)
    stacked_dim = _stacked_dim(array)
    if stacked_dim is not None:
        return (stacked_dim,)

    recorded_dims = () if recorded is None else tuple(np.atleast_1d(np.asarray(recorded)).tolist())
    usual_dims = [("chain", "draw"), recorded_dims, ("chain", "sample"), ("draw",), ("sample",)]
    for dims in usual_dims:
        if dims and set(dims) <= set(array.dims):
            return dims
    raise InputError(
        f"{array.name!r} has no 'draw' or 'sample' dim; its dims are {listing(array.dims)}. "
        "Name the dims that run over draws with sample_dims=, the chain first."
    )


def _checked_sample_dims(array: xr.DataArray, asked: SampleDims) -> tuple[Hashable, ...]:
    """Return the sample dims that the user asked for. Chain and draw may come in either order."""
    dims = _as_tuple(asked)
    is_chain_and_draw = set(dims) == set(SAMPLE_DIMS)
    stacked_dim = _stacked_dim(array)
    if is_chain_and_draw and stacked_dim is not None:
        return (stacked_dim,)
    has_repeats = len(set(dims)) < len(dims)
    if not dims or has_repeats or not set(dims) <= set(array.dims):
        raise InputError(
            f"sample_dims {asked!r} are not dims of {array.name!r}. "
            f"Choose from {listing(array.dims)}."
        )
    if is_chain_and_draw:
        return SAMPLE_DIMS
    return dims


def sample_layout(
    array: xr.DataArray, sample_dims: tuple[Hashable, ...]
) -> tuple[xr.DataArray, int]:
    """Return the array with its sample dims first and in sampling order, and the chain count."""
    if array.size == 0:
        empty_dims = [dim for dim, size in array.sizes.items() if size == 0]
        raise InputError(
            f"{array.name!r} has no draws: the dim {listing(empty_dims)} is empty. "
            "Check the sampler's output and any selection made with coords."
        )
    array = array.transpose(*sample_dims, ...)
    draw_dim = sample_dims[-1]
    if sample_dims == (_stacked_dim(array),):
        order = np.lexsort((array["draw"].values, array["chain"].values))
        chains = _count_stacked_chains(array)
    else:
        order = _order_of_draws(array, draw_dim)
        chains = int(np.prod(array.shape[: len(sample_dims) - 1]))
    # Indexing copies the draws, so those that are in order already are left alone.
    if is_reordering(order):
        array = array.isel({draw_dim: order})
    return array, chains


def _count_stacked_chains(array: xr.DataArray) -> int:
    """Return the number of chains along a stacked dim, or 1 if their lengths differ.

    A random subset leaves ragged chains. Laid end to end, they keep their autocorrelation.
    """
    _, lengths = np.unique(array["chain"].values, return_counts=True)
    if np.ptp(lengths) > 0:
        return 1
    return len(lengths)


def _order_of_draws(array: xr.DataArray, draw_dim: Hashable) -> np.ndarray:
    """Return the positions that sort the draws by their numbers, or that leave them as they are."""
    if draw_dim == "draw" and draw_dim in array.indexes:
        index = array.indexes[draw_dim]
        if index.is_unique and index.dtype.kind in "iuf":
            return index.argsort()
    return np.arange(array.sizes[draw_dim])


def sample_labels(array: xr.DataArray, sample_dims: tuple[Hashable, ...], position: int) -> str:
    """Return the labels of the sample at a position of an array that `sample_layout` returned."""
    if sample_dims == (_stacked_dim(array),):
        return f"chain {array['chain'].values[position]}, draw {array['draw'].values[position]}"
    index = np.unravel_index(position, array.shape[: len(sample_dims)])
    parts = [f"{dim} {array[dim].values[i]}" for dim, i in zip(sample_dims, index, strict=True)]
    return ", ".join(parts)
