"""`loss`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array
from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import Fit
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import order_of
from mcbhatta.adapter.read.points import check_sums, estimate_in
from mcbhatta.core.losses import SQUARED, unit
from mcbhatta.core.roots import SUM_TOLERANCE, as_coins
from mcbhatta.core.scores import find_score

_COINS = "If each entry is a probability of its own, pass binary=True."


def _category_of(array: xr.DataArray, name: str) -> Hashable:
    """The one dim along which the shares sum to one."""
    dims = [dim for dim in array.dims if (abs(array.sum([dim]) - 1) <= SUM_TOLERANCE).all()]
    if len(dims) > 1:
        raise InputError(f"{name} sums to one along each of {listing(dims)}. Name one with dim=.")
    if not dims:
        raise InputError(f"{name} does not sum to one along any axis. Normalise it. {_COINS}")
    return dims[0]


def _read(given: Any, name: str, dim: Hashable | None, binary: bool) -> tuple[xr.DataArray, bool]:
    """With the categories last; and whether it has none, because its entries are coins."""
    stated = getattr(given.result if isinstance(given, Fit) else given, "attrs", {})
    values = estimate_in(given, name)
    if values is not given and "category_dim" in stated:
        dim, binary = stated["category_dim"], not stated["category_dim"]
    values = pd.Series(values) if isinstance(values, dict) else values
    shares = probability_array(np.asarray(values), name)
    if isinstance(values, xr.DataArray):
        array = values.copy(data=shares)
    else:
        axes = getattr(values, "axes", ())
        dims = [f"{name}_dim_{i}" for i in range(shares.ndim)]
        flat = {dim: axis.to_flat_index() for dim, axis in zip(dims, axes, strict=False)}
        array = xr.DataArray(shares, {key: (key, axis) for key, axis in flat.items()}, dims)
    if binary or not array.ndim:
        return array, True
    if not isinstance(values, xr.DataArray):
        dim = array.dims[-1]
    array = array.transpose(..., dim if dim in array.dims else _category_of(array, name))
    try:
        check_sums(array.values, name)
    except InputError as error:
        raise InputError(f"{error} The categories belong on the last axis. {_COINS}") from None
    return array, False


def _matched(
    first: xr.DataArray, second: xr.DataArray, last: int, name: str
) -> tuple[xr.DataArray, ...]:
    """Broadcast together. The `last` dims of `second` stand for those of `first`."""
    twins = dict(zip(second.dims[::-1][:last], first.dims[::-1], strict=False))
    twins |= {dim: dim for dim in second.dims if dim in first.dims and dim not in twins}
    if len(set(twins.values())) < len(twins):
        raise InputError("p and q have their categories along different dims. Name one with dim=.")
    order = {dim: order_of(second[dim], first[twin], twin, name) for dim, twin in twins.items()}
    second = second.isel(order)
    labels = {twin: second[dim].values for dim, twin in twins.items() if dim in second.indexes}
    shared = [key for key, coord in second.coords.items() if set(coord.dims) <= set(twins)]
    second = second.drop_vars(shared).rename({dim: to for dim, to in twins.items() if dim != to})
    first = first.assign_coords({dim: at for dim, at in labels.items() if dim not in first.indexes})
    return xr.broadcast(first, second)


@public("loss")
def loss(
    p: Any, q: Any, loss: str = SQUARED, *, dim: Hashable | None = None, binary: bool = False
) -> Any:
    """The loss between two probability vectors, or between the rows of two tables.

    Labels are matched, whatever their order. One vector is compared with every row of a table.

    Parameters
    ----------
    p : float, array, dict, Series, DataFrame, DataArray or result
        The truth. The categories are on the last axis, except in a DataArray, where they are along
        the dim that sums to one. A result of `estimate` or `fit` stands for its estimate.
    q : float, array, dict, Series, DataFrame, DataArray or result
        The estimate, in any of the same forms.
    loss : {"1-B^2", "1-B", "squared", "KL"}
        ``"squared"`` is Σ(p − q)², or (p − q)² for a single probability. ``"KL"`` is Σ p log(p/q),
        the only one in which the order of `p` and `q` matters.
    dim : str, optional
        The category dim of a DataArray, if it sums to one along several.

    Returns
    -------
    float, numpy.ndarray, pandas.Series or xarray.DataArray
        A float for one pair of vectors. Otherwise a loss for each row, labelled as the input is.

    See Also
    --------
    mcbhatta.distance : The posterior of a distance, where the points are uncertain.
    mcbhatta.simulate : The average loss of estimators, over simulated data.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(mb.loss({"fish": 0.5, "bird": 0.5}, {"bird": 0.1, "fish": 0.9}), 6)
    0.2
    """
    inputs = {"p": estimate_in(p, "p"), "q": estimate_in(q, "q")}
    named = {name: isinstance(values, xr.DataArray) for name, values in inputs.items()}
    if dim is not None and not any(dim in getattr(it, "dims", ()) for it in inputs.values()):
        raise InputError(
            f"Neither p nor q has the dim {dim!r}. Name one of theirs, or leave it out."
        )
    (truth, coins), (point, also) = _read(p, "p", dim, binary), _read(q, "q", dim, binary)
    if coins != also:
        # A result of separate probabilities says how the other is meant.
        if not (truth if coins else point).ndim:
            raise InputError(
                f"One of p and q is a single probability, and the other is a vector. {_COINS}"
            )
        truth, point, coins = _read(p, "p", None, True)[0], _read(q, "q", None, True)[0], True
    score, arrays = find_score(loss, coins), {"p": truth, "q": point}
    leader, other = sorted(arrays, key=lambda name: (not named[name], -arrays[name].ndim))
    last = int(not coins) if all(named.values()) else arrays[other].ndim
    pair = _matched(arrays[leader], arrays[other], last, other)
    categories = () if coins else arrays[leader].dims[-1:]
    roots = {}
    for name, array in zip((leader, other), pair, strict=True):
        shares = array.transpose(..., *categories).values
        roots[name] = unit(np.sqrt(as_coins(shares[..., None]) if coins else shares))
    losses = score.of_draws(roots["p"][..., None], roots["q"])[..., 0]
    if not losses.ndim:
        return float(losses)
    rows = pair[0].isel(dict.fromkeys(categories, 0), drop=True)
    if any(named.values()):
        return xr.DataArray(losses, rows.coords, rows.dims, name="loss")
    for table in inputs[leader], inputs[other]:
        if isinstance(table, pd.Series | pd.DataFrame) and table.ndim == pair[0].ndim:
            kind = pd.Series if losses.ndim == 1 else pd.DataFrame
            return kind(losses, *table.axes[: losses.ndim])
    return losses
