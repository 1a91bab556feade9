"""Telling label switching from other disagreement between chains.

The chains of a mixture may agree in everything but the order of its components. If a permutation
along some dim takes away nearly all of the difference between the chains' means, the warning can
say so, and give the call of `relabel` that undoes it.

An *order* is one permutation of the components, as an array of their indices. Axes are counted
without the leading axis of chains or samples.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.adapter.direct.compact import FACTOR_DIM
from mcbhatta.adapter.read.draws import Draws

# About this many draws of each chain are read, which is plenty for its mean.
PROBED_DRAWS = 200

# Fewer are read of a variable so large that they would hold more than this many values.
PROBED_VALUES = 2_000_000

# However large the variable, a chain's mean needs about this many draws.
FEWEST_PROBED_DRAWS = 10

# A longer dim is not tried. It is hardly one of components, and the matching takes cubic time.
MOST_COMPONENTS = 200

# A permutation reconciles the chains if it leaves less than this share of the variance between
# their means. A higher limit would take other disagreements for label switching.
RECONCILED_SHARE = 0.1

# Another variable switches too if the same permutation leaves less than this share of its variance.
# That is of single draws, so it includes the posterior's own, which no permutation takes away.
SWITCHING_SHARE = 0.6


def has_unordered_factors(draws: Draws) -> bool:
    """Return whether these draws lie along the factor model's factors, and were not relabelled.

    That model's chains may disagree, so R-hat does not show that its labels switch.
    """
    lies_along_factors = draws.provenance.by_chain_spread and FACTOR_DIM in draws.source.coords
    return lies_along_factors and not draws.provenance.is_relabelled()


def _probing_step(draws: int, size: int) -> int:
    """Return the step between the probed draws of a variable that has `size` values in all."""
    affordable_draws = PROBED_VALUES * draws // size
    probed_draws = max(min(PROBED_DRAWS, affordable_draws), FEWEST_PROBED_DRAWS)
    return math.ceil(draws / probed_draws)


def _component_profiles(mean: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return what one chain's mean says of each component, as ``(component, value)``."""
    profiles = np.moveaxis(mean, axes, range(len(axes)))
    if len(axes) > 1:
        # The second axis runs over the components too, in an order that is not yet known.
        profiles = np.sort(profiles, 1)
    return profiles.reshape(len(profiles), -1)


def _matching_orders(means: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return the orders, ``(chain, component)``, that match each chain's means with the first's."""
    # SciPy's optimisers are slow to import, and only chains that disagree need them.
    from scipy.optimize import linear_sum_assignment

    reference = _component_profiles(means[0], axes)
    orders = []
    for mean in means:
        overlaps = reference @ _component_profiles(mean, axes).T
        _, order = linear_sum_assignment(overlaps, maximize=True)
        orders.append(order)
    return np.array(orders)


def _variance_after(values: np.ndarray, orders: np.ndarray, axes: Sequence[int]) -> float:
    """Return the total variance between chains or samples, once each is permuted along `axes`.

    Those lie along the first axis of both `values` and `orders`.
    """
    for axis in axes:
        shape = [len(values)] + [1] * (values.ndim - 1)
        shape[axis + 1] = -1
        values = np.take_along_axis(values, orders.reshape(shape), axis + 1)
    return float(values.var(0).sum())


def reconciling_axes(means: np.ndarray, axes: Iterable[int]) -> tuple[int, ...] | None:
    """Return one or two of the `axes` along which a permutation reconciles the chains, or None.

    `means` holds each chain's mean roots, ``(chain, ...)``, and axis 0 is the one after the chain.
    """
    sizes = means.shape[1:]
    usable_axes = [axis for axis in axes if 1 < sizes[axis] <= MOST_COMPONENTS]
    # Short axes come first. With many entries to choose from, some other dim may fit as well.
    shortest_first = sorted(usable_axes, key=lambda axis: sizes[axis])
    candidates: list[tuple[int, ...]] = [(axis,) for axis in shortest_first]
    # A matrix over pairs of components, such as a transition matrix, switches along two axes.
    for first, second in itertools.combinations(usable_axes, 2):
        if sizes[first] == sizes[second]:
            candidates.append((first, second))

    limit = RECONCILED_SHARE * means.var(0).sum()
    for candidate in candidates:
        if _variance_after(means, _matching_orders(means, candidate), candidate) < limit:
            return candidate
    return None


def _may_switch(name: Hashable, array: Any, sample_dims: Sequence[Hashable]) -> bool:
    """Return whether a variable has real draws, and is not one of PyMC's transformed copies."""
    if not isinstance(array, xr.DataArray) or array.dtype.kind != "f":
        return False
    return set(sample_dims) <= set(array.dims) and not str(name).endswith("__")


def _probe(array: xr.DataArray, orders: xr.DataArray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some samples of a variable and their orders, or None if their labels do not match.

    They are ``(sample, ...)`` and ``(sample, component)``.
    """
    *sample_dims, _ = orders.dims
    *_, draws, components = orders.shape
    step = _probing_step(draws, array.size)
    probed_orders = orders.isel({sample_dims[-1]: slice(None, None, step)})
    try:
        probed = array.sel({dim: probed_orders[dim].values for dim in sample_dims})
        probed = probed.transpose(*sample_dims, ...)
    except (KeyError, ValueError):
        return None
    values = np.asarray(probed.values, float).reshape(-1, *probed.shape[len(sample_dims) :])
    return values, probed_orders.values.reshape(-1, components)


def _further_switching_dims(
    array: xr.DataArray, orders: xr.DataArray, known_dims: Sequence[Hashable]
) -> list[Hashable]:
    """Return the dims of one variable, at most two, that switch as its `known_dims` do."""
    *sample_dims, _ = orders.dims
    dims = [dim for dim in array.dims if dim not in sample_dims]
    known_axes = []
    candidate_axes = []
    for axis, dim in enumerate(dims):
        if dim in known_dims:
            known_axes.append(axis)
        elif array.sizes[dim] == orders.shape[-1]:
            candidate_axes.append(axis)
    if not candidate_axes:
        return []
    probe = _probe(array, orders)
    if probe is None:
        return []

    values, probed_orders = probe
    variances = {}
    for count in 0, 1, 2:
        for axes in itertools.combinations(candidate_axes, count):
            variances[axes] = _variance_after(values, probed_orders, [*known_axes, *axes])
    best_axes = min(variances, key=lambda axes: variances[axes])
    if variances[best_axes] < SWITCHING_SHARE * variances[()]:
        return [dims[axis] for axis in best_axes]
    return []


def also_switching(
    variables: Mapping[Hashable, Any], orders: xr.DataArray, dims: Sequence[Hashable]
) -> dict[Hashable, Hashable]:
    """Return the further dims that `orders` permutes too, each with a variable that shows it.

    `orders` has the sample dims, and then the components. `dims` are known to follow it.
    """
    sample_dims = orders.dims[:-1]
    variable_of_dim: dict[Hashable, Hashable] = {}
    for name, array in variables.items():
        if not _may_switch(name, array, sample_dims):
            continue
        for dim in _further_switching_dims(array, orders, [*dims, *variable_of_dim]):
            variable_of_dim[dim] = name
    return variable_of_dim


def _all_switching_dims(draws: Draws, orders: np.ndarray, dims: list[Hashable]) -> list[Hashable]:
    """Return `dims`, and those of the trace's other variables that follow the chains' `orders`."""
    coords = {dim: draws.source[dim].values for dim in draws.sample_dims}
    sample_shape = [len(labels) for labels in coords.values()]
    orders_by_sample = np.repeat(orders, draws.shape[1], 0).reshape(*sample_shape, -1)
    labelled_orders = xr.DataArray(orders_by_sample, coords, [*coords, "_component"])
    return [*dims, *also_switching(draws.siblings, labelled_orders, dims)]


def _call_text(dims: list[Hashable], complement: str | None = None) -> str:
    """Return a call of `relabel` along these dims, with its form on the command line."""
    arguments = repr(dims[0] if len(dims) == 1 else dims)
    options = ",".join(map(str, dims))
    if complement:
        arguments += f", complement={complement!r}"
        options += f" --complement {complement}"
    return f"mb.relabel(trace, {arguments}) (--relabel {options})"


def _call_for_coin(draws: Draws, probed: np.ndarray) -> str | None:
    """Return the call that reconciles chains of which some have p and some 1 − p, or None.

    `probed` holds some draws of p, as ``(chain, draw, 1)``.
    """
    if draws.provenance.is_relabelled():
        return None
    vectors = np.concatenate([probed, np.abs(1 - probed)], -1)
    means = np.sqrt(vectors).mean(1)
    axes = reconciling_axes(means, [0])
    if axes is None:
        return None
    dims = _all_switching_dims(draws, _matching_orders(means, axes), [])
    if dims:
        return _call_text(dims, complement=draws.name)
    return (
        f"mb.relabel(trace, DIMS, complement={draws.name!r}) (--relabel DIMS --complement "
        f"{draws.name}), where DIMS are those of the two components' parameters"
    )


def relabelling_call(draws: Draws) -> str | None:
    """Return the call of `relabel` that would reconcile the chains, or None if none would."""
    values = draws.posterior.array
    if values is None or len(values) < 2:
        return None
    step = _probing_step(values.shape[1], values.size)
    # This is a copy, so it can be turned into roots in place.
    probed = np.array(values[:, ::step], float)
    np.abs(probed, out=probed)

    labels = draws.labels
    if labels.category is None and not labels.batch:
        return _call_for_coin(draws, probed)
    if labels.category is not None:
        probed /= probed.sum(-1, keepdims=True)
    means = np.sqrt(probed, out=probed).mean(1)

    dims = labels.categories_last
    open_axes = [axis for axis, dim in enumerate(dims) if not draws.provenance.is_relabelled(dim)]
    axes = reconciling_axes(means, open_axes)
    if axes is None:
        return None
    orders = _matching_orders(means, axes)
    return _call_text(_all_switching_dims(draws, orders, [dims[axis] for axis in axes]))
