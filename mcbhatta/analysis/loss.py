"""`loss`, which scores one given point against another.

No draws are involved, and the formulas are in the core. The work here is to read `p` and `q` from
any container, to match their labels, and to return the losses in the container that came in. The
*leader* is the argument whose dims and labels the result takes, and the other is the *follower*.
"""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array
from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import Fit
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import match_axis
from mcbhatta.adapter.read.draws import check_sums, estimate_in
from mcbhatta.core.losses import SQUARED, find_score, unit
from mcbhatta.core.roots import SUM_TOLERANCE, as_coins

_COINS_REMEDY = "If each entry is a probability of its own, pass binary=True."


class _Point(NamedTuple):
    """One of the two arguments, read and checked."""

    name: str
    """``"p"`` or ``"q"``."""
    container: Any
    """What the user gave, or its estimate if that was a result."""
    shares: xr.DataArray
    """The probabilities, with the categories last if there are any."""
    holds_coins: bool

    @property
    def has_named_dims(self) -> bool:
        """Return whether the user named the dims, so that they are not matched by position."""
        return isinstance(self.container, xr.DataArray)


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
    truth, estimate = _read_points(p, q, dim, binary=binary)
    are_coins = truth.holds_coins
    score = find_score(loss, are_coins)

    leader, follower = sorted((truth, estimate), key=_rank_as_leader)
    leading_shares, following_shares = _broadcast_points(leader, follower)
    category_dims = () if are_coins else leader.shares.dims[-1:]
    roots = {
        leader.name: _roots_of(leading_shares, category_dims),
        follower.name: _roots_of(following_shares, category_dims),
    }
    # The truth is scored as a posterior with a single draw.
    losses = score.of_draws(roots["p"][..., None], roots["q"])[..., 0]

    if not losses.ndim:
        return float(losses)
    if leader.has_named_dims:
        rows = leading_shares.isel(dict.fromkeys(category_dims, 0), drop=True)
        return xr.DataArray(losses, rows.coords, rows.dims, name="loss")
    return _like_table(losses, (leader.container, follower.container), leading_shares.ndim)


def _read_points(p: Any, q: Any, dim: Hashable | None, *, binary: bool) -> tuple[_Point, _Point]:
    """Return `p` and `q`, either both as vectors or both as coins."""
    containers = estimate_in(p, "p"), estimate_in(q, "q")
    has_dim = any(dim in getattr(container, "dims", ()) for container in containers)
    if dim is not None and not has_dim:
        raise InputError(
            f"Neither p nor q has the dim {dim!r}. Name one of theirs, or leave it out."
        )
    truth = _read_point(p, "p", dim, binary=binary)
    estimate = _read_point(q, "q", dim, binary=binary)
    if truth.holds_coins == estimate.holds_coins:
        return truth, estimate

    coins = truth if truth.holds_coins else estimate
    if not coins.shares.ndim:
        raise InputError(
            f"One of p and q is a single probability, and the other is a vector. {_COINS_REMEDY}"
        )
    # A result of separate probabilities says how the other is meant.
    truth = _read_point(p, "p", dim=None, binary=True)
    estimate = _read_point(q, "q", dim=None, binary=True)
    return truth._replace(holds_coins=True), estimate._replace(holds_coins=True)


def _read_point(argument: Any, name: str, dim: Hashable | None, *, binary: bool) -> _Point:
    """Return one argument as a point. What a result says of its categories overrides the user."""
    result = argument.result if isinstance(argument, Fit) else argument
    attrs = getattr(result, "attrs", {})
    container = estimate_in(argument, name)
    is_result = container is not argument
    if is_result and "category_dim" in attrs:
        dim = attrs["category_dim"]
        binary = not dim

    shares = _as_data_array(container, name)
    if binary or not shares.ndim:
        return _Point(name=name, container=container, shares=shares, holds_coins=True)

    if not isinstance(container, xr.DataArray):
        dim = shares.dims[-1]
    elif dim not in shares.dims:
        dim = _dim_that_sums_to_one(shares, name)
    shares = shares.transpose(..., dim)
    try:
        check_sums(shares.values, name)
    except InputError as error:
        raise InputError(
            f"{error} The categories belong on the last axis. {_COINS_REMEDY}"
        ) from None
    return _Point(name=name, container=container, shares=shares, holds_coins=False)


def _as_data_array(container: Any, name: str) -> xr.DataArray:
    """Return checked probabilities, with any labels that their container has."""
    if isinstance(container, dict):
        container = pd.Series(container)
    shares = probability_array(np.asarray(container), name)
    if isinstance(container, xr.DataArray):
        return container.copy(data=shares)
    dims = [f"{name}_dim_{i}" for i in range(shares.ndim)]
    coords = {}
    for dim, axis in zip(dims, getattr(container, "axes", ()), strict=False):
        coords[dim] = (dim, axis.to_flat_index())
    return xr.DataArray(shares, coords, dims)


def _dim_that_sums_to_one(shares: xr.DataArray, name: str) -> Hashable:
    """Return the only dim along which the shares sum to one."""
    dims = [dim for dim in shares.dims if (abs(shares.sum([dim]) - 1) <= SUM_TOLERANCE).all()]
    if len(dims) > 1:
        raise InputError(f"{name} sums to one along each of {listing(dims)}. Name one with dim=.")
    if not dims:
        raise InputError(
            f"{name} does not sum to one along any axis. Normalise it. {_COINS_REMEDY}"
        )
    return dims[0]


def _rank_as_leader(point: _Point) -> tuple[bool, int]:
    """Return a key that sorts a point with named dims first, and then one with more dims."""
    return not point.has_named_dims, -point.shares.ndim


def _partner_dims(leader: _Point, follower: _Point) -> dict[Hashable, Hashable]:
    """Return the leader's dim for each dim of the follower that has one.

    Unnamed dims are matched from the last, as in NumPy. Named dims are matched by name, except that
    the two category dims are partners whatever they are called.
    """
    leader_dims = leader.shares.dims
    follower_dims = follower.shares.dims
    if not follower.has_named_dims:
        partners = dict(zip(reversed(follower_dims), reversed(leader_dims), strict=False))
    elif follower.holds_coins:
        partners = {}
    else:
        partners = {follower_dims[-1]: leader_dims[-1]}
    for dim in follower_dims:
        if dim in leader_dims:
            partners.setdefault(dim, dim)
    if len(set(partners.values())) < len(partners):
        raise InputError("p and q have their categories along different dims. Name one with dim=.")
    return partners


def _broadcast_points(leader: _Point, follower: _Point) -> tuple[xr.DataArray, ...]:
    """Return the shares of both points with the same dims, in the order of the leader's labels."""
    partners = _partner_dims(leader, follower)
    leading = leader.shares
    following = follower.shares
    orders = {
        dim: match_axis(following[dim], leading[partner], partner, follower.name)
        for dim, partner in partners.items()
    }
    following = following.isel(orders)

    # The result has the leader's labels, and the follower's only where the leader has none.
    borrowed_labels = {
        partner: following[dim].values
        for dim, partner in partners.items()
        if dim in following.indexes and partner not in leading.indexes
    }
    matched_coords = [
        name for name, coord in following.coords.items() if set(coord.dims) <= set(partners)
    ]
    new_names = {dim: partner for dim, partner in partners.items() if dim != partner}
    following = following.drop_vars(matched_coords).rename(new_names)
    return xr.broadcast(leading.assign_coords(borrowed_labels), following)


def _roots_of(shares: xr.DataArray, category_dims: tuple[Hashable, ...]) -> np.ndarray:
    """Return the roots, ``(..., category)``. Without a category dim, each share is a coin."""
    values = shares.transpose(..., *category_dims).values
    if not category_dims:
        values = as_coins(values[..., None])
    return unit(np.sqrt(values))


def _like_table(losses: np.ndarray, containers: Iterable[Any], ndim: int) -> Any:
    """Return the losses with the labels of the first table that has all `ndim` axes, if any has."""
    for container in containers:
        if isinstance(container, pd.Series | pd.DataFrame) and container.ndim == ndim:
            table_type = pd.Series if losses.ndim == 1 else pd.DataFrame
            return table_type(losses, *container.axes[: losses.ndim])
    return losses
