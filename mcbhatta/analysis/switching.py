"""Would other labels reconcile chains that disagree? Then the warning can give the call."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.adapter.direct.forms import FACTOR_DIM
from mcbhatta.adapter.read.draws import Draws

_PROBED_DRAWS, _FEWEST_DRAWS, _PROBED_VALUES = 200, 10, 2_000_000
_MOST_COMPONENTS = 200
# What may be left of the squared distance between chains.
_RECONCILED = 0.1
# What may be left of a variable's variance, once it is permuted along.
_FOLLOWS = 0.6


def _orders(means: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """For each chain, the permutation that matches its mean roots with the first chain's."""
    from scipy.optimize import linear_sum_assignment

    def profiles(mean: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(mean, axes, range(len(axes)))
        return (np.sort(rows, 1) if len(axes) > 1 else rows).reshape(len(rows), -1)

    scores = (profiles(means[0]) @ profiles(mean).T for mean in means)
    return np.array([linear_sum_assignment(score, maximize=True)[1] for score in scores])


def _spread(values: np.ndarray, orders: np.ndarray, axes: Sequence[int]) -> float:
    """Over the first axis, once each entry of it is permuted by its order along `axes`."""
    for axis in axes:
        shape = [len(values), *(-1 if i == axis else 1 for i in range(values.ndim - 1))]
        values = np.take_along_axis(values, orders.reshape(shape), axis + 1)
    return float(values.var(0).sum())


def _left_after(means: np.ndarray, axes: tuple[int, ...]) -> float:
    return _spread(means, _orders(means, axes), axes)


def reconciling_axes(means: np.ndarray, axes: Iterable[int]) -> tuple[int, ...] | None:
    """Return one or two of the `axes` along which a permutation reconciles the chains, or None.

    `means` holds each chain's mean roots, ``(chain, ...)``, and axis 0 is the one after the chain.
    """
    sizes = means.shape[1:]
    usable = [axis for axis in axes if 1 < sizes[axis] <= _MOST_COMPONENTS]
    # With many entries to choose from, a permutation of some other dim may fit as well.
    singles = [(axis,) for axis in sorted(usable, key=sizes.__getitem__)]
    pairs = [pair for pair in itertools.combinations(usable, 2) if sizes[pair[0]] == sizes[pair[1]]]
    limit = _RECONCILED * means.var(0).sum()
    for candidate in (*singles, *pairs):
        if _left_after(means, candidate) < limit:
            return candidate
    return None


def also_switching(
    variables: Mapping[Hashable, Any], orders: xr.DataArray, dims: Sequence[Hashable]
) -> dict[Hashable, Hashable]:
    """Further dims that `orders` permutes too, each with a variable that shows it.

    `orders` has sample dims, and then the components. `dims` are known to follow it.
    """
    *samples, _ = orders.dims
    size, found = orders.shape[-1], dict[Hashable, Hashable]()
    for name, array in variables.items():
        usable = isinstance(array, xr.DataArray) and array.dtype.kind == "f"
        if not usable or not set(samples) <= set(array.dims) or str(name).endswith("__"):
            continue
        rest = [dim for dim in array.dims if dim not in samples]
        known = [i for i, dim in enumerate(rest) if dim in (*dims, *found)]
        others = [i for i, dim in enumerate(rest) if i not in known and array.sizes[dim] == size]
        if not others:
            continue
        step = _step(orders.shape[-2], array.size)
        some = orders.isel({samples[-1]: slice(None, None, step)})
        try:
            drawn = array.sel({dim: some[dim].values for dim in samples}).transpose(*samples, *rest)
        except (KeyError, ValueError):
            continue
        values = np.asarray(drawn.values, float).reshape(-1, *drawn.shape[len(samples) :])
        flat = some.values.reshape(-1, size)
        spreads = {
            more: _spread(values, flat, [*known, *more])
            for count in (0, 1, 2)
            for more in itertools.combinations(others, count)
        }
        best = min(spreads, key=spreads.__getitem__)
        if spreads[best] < _FOLLOWS * spreads[()]:
            found |= {rest[axis]: name for axis in best}
    return found


def _step(length: int, size: int) -> int:
    """Between the draws that are probed, of a variable with `size` values."""
    return -(-length // max(min(_PROBED_DRAWS, _PROBED_VALUES * length // size), _FEWEST_DRAWS))


def has_unordered_factors(draws: Draws) -> bool:
    """The factor model's chains may disagree, so R-hat does not show that its labels switch."""
    of_factors = draws.provenance.by_chain_spread and FACTOR_DIM in draws.source.coords
    return of_factors and not draws.provenance.is_relabelled()


def _with_siblings(draws: Draws, orders: np.ndarray, dims: list[Hashable]) -> list[Hashable]:
    """`orders` has a row for each chain."""
    samples = {dim: draws.source[dim].values for dim in draws.sample_dims}
    shape = [len(labels) for labels in samples.values()]
    each = np.repeat(orders, draws.shape[1], 0).reshape(*shape, -1)
    labelled = xr.DataArray(each, samples, [*samples, "_component"])
    return [*dims, *also_switching(draws.siblings, labelled, dims)]


def _call_for_one_probability(draws: Draws, probed: np.ndarray) -> str | None:
    """Return the call that reconciles chains of which some have p and some 1 - p, or None."""
    sides = np.sqrt(np.concatenate([probed, np.abs(1 - probed)], -1)).mean(1)
    if draws.provenance.is_relabelled() or reconciling_axes(sides, [0]) is None:
        return None
    dims = _with_siblings(draws, _orders(sides, (0,)), [])
    if dims:
        return _call(dims, draws.name)
    return (
        f"mb.relabel(trace, DIMS, complement={draws.name!r}) (--relabel DIMS --complement "
        f"{draws.name}), where DIMS are those of the two components' parameters"
    )


def relabelling_call(draws: Draws) -> str | None:
    """Return the call of `relabel` that would reconcile the chains, or None if none would."""
    values = draws.posterior.array
    if values is None or len(values) < 2 or values.dtype.kind == "c":
        return None
    probed = np.array(values[:, :: _step(values.shape[1], values.size)], float)
    np.abs(probed, out=probed)
    labels = draws.labels
    if labels.category is None and not labels.batch:
        return _call_for_one_probability(draws, probed)
    if labels.category is not None:
        probed /= probed.sum(-1, keepdims=True)
    means = np.sqrt(probed, out=probed).mean(1)
    dims = labels.categories_last
    unsettled = [axis for axis, dim in enumerate(dims) if not draws.provenance.is_relabelled(dim)]
    axes = reconciling_axes(means, unsettled)
    if axes is None:
        return None
    return _call(_with_siblings(draws, _orders(means, axes), [dims[axis] for axis in axes]))


def _call(dims: list[Hashable], complement: str | None = None) -> str:
    argument, flag = repr(dims[0] if len(dims) == 1 else dims), ",".join(map(str, dims))
    if complement:
        argument, flag = f"{argument}, {complement=}", f"{flag} --complement {complement}"
    return f"mb.relabel(trace, {argument}) (--relabel {flag})"
