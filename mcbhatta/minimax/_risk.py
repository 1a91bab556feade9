"""Pointwise and maximum risk of any estimator."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcbhatta._checks import probability_array
from mcbhatta._public import public
from mcbhatta.minimax._coin import Coin, angle_of
from mcbhatta.minimax._peaks import global_maximum


@public("minimax.pointwise_risk")
def pointwise_risk(
    estimates: ArrayLike | xr.Dataset,
    p: ArrayLike,
    *,
    loss: str | None = None,
    false_positive: float | None = None,
    false_negative: float | None = None,
) -> np.ndarray:
    """The expected loss over the data, when the true probability is `p`.

    Parameters
    ----------
    p : float or array
        The true probability.

    Returns
    -------
    numpy.ndarray
        Shaped like `p`.

    See Also
    --------
    mcbhatta.minimax.max_risk : The worst risk of any estimator.
    mcbhatta.plots.risk_curves : The same as a picture.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.minimax.pointwise_risk([0, 1], [0, 0.5]).round(6)  # the MLE after one trial
    array([0. , 0.5])
    """
    coin, phi = Coin.with_estimates(estimates, loss, false_positive, false_negative)
    return coin.risk(np.asarray(angle_of(probability_array(p, "p"))), phi)


@public("minimax.max_risk")
def max_risk(
    estimates: ArrayLike | xr.Dataset,
    *,
    loss: str | None = None,
    false_positive: float | None = None,
    false_negative: float | None = None,
) -> xr.Dataset:
    """The worst pointwise risk over all probabilities.

    It is a proven upper bound, tight to a relative 2e-11, and not the maximum over a grid.

    Returns
    -------
    xarray.Dataset
        ``max_risk``, and a ``p`` that attains it.

    See Also
    --------
    mcbhatta.minimax.binomial : The estimator whose worst risk is least.
    mcbhatta.minimax.pointwise_risk : The risk at each p.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.minimax.max_risk([0, 1]).max_risk), 6)
    0.5
    """
    coin, phi = Coin.with_estimates(estimates, loss, false_positive, false_negative)
    worst, theta = global_maximum(coin, phi)
    return xr.Dataset({"max_risk": worst, "p": np.sin(theta) ** 2}, attrs=coin.attrs)
