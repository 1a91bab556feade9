"""A coin whose outcomes are misreported at known rates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, xlog1py, xlogy

from mcbhatta._checks import broadcast, coin_counts, error_rates, positive_pair
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import aligned_together
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.exact._discrete import solve_discrete
from mcbhatta.exact._results import exact_result, labels_like

_NODES = 2001
_COINS_AT_ONCE = 128


class Quadrature(NamedTuple):
    roots: np.ndarray
    """√p and √(1−p), ``(coin, 2, node)``."""
    mass: np.ndarray
    log_evidence: np.ndarray
    """Less the binomial coefficient and the prior's constant."""


def _quadrature(columns: np.ndarray, prior: tuple[float, float]) -> Quadrature:
    """The trapezoid rule in z = logit p, on nodes that spread as sinh from the mode.

    The log density of z is concave in p, so there is one mode, and it is analytic, so the rule
    converges exponentially, however narrow the peak or long the tails.
    """
    hits, misses, false_positive, false_negative = columns[..., None]
    a, b = prior
    contrast = 1 - false_positive - false_negative

    def parts(z: np.ndarray) -> tuple[np.ndarray, ...]:
        p, rest = expit(z), expit(-z)
        return p, rest, false_positive + contrast * p, false_negative + contrast * rest

    low, high = np.full_like(hits, -300.0), np.full_like(hits, 300.0)
    for _ in range(64):
        mode = (low + high) / 2
        p, rest, heads, tails = parts(mode)
        rising = a / p - b / rest + contrast * (hits / heads - misses / tails) > 0
        low, high = np.where(rising, mode, low), np.where(rising, high, mode)
    lever = contrast * p * rest
    curvature = a * rest**2 + b * p**2 + hits * (lever / heads) ** 2 + misses * (lever / tails) ** 2
    width = np.minimum(curvature**-0.5, 1)
    reach = np.arcsinh((np.abs(mode) + 60 + 60 / min(a, b)) / width)
    t = reach * np.linspace(-1, 1, _NODES)
    step = width * np.sinh(t)
    z = mode + step

    # Everything is relative to the mode, or a million trials would cancel six digits.
    shift = (
        -np.sign(step)
        * np.expm1(-np.abs(step))
        * np.where(step > 0, expit(z) * rest, expit(-z) * p)
    )
    log_density = (
        a * (log_expit(z) - np.log(p))
        + b * (log_expit(-z) - np.log(rest))
        + xlog1py(hits, np.maximum(contrast * shift / heads, -1))
        + xlog1py(misses, np.maximum(-contrast * shift / tails, -1))
    )
    mass = np.exp(log_density) * np.cosh(t)
    total = mass.sum(1, keepdims=True)
    at_mode = a * np.log(p) + b * np.log(rest) + xlogy(hits, heads) + xlogy(misses, tails)
    return Quadrature(
        np.sqrt(np.stack([expit(z), expit(-z)], axis=1)),
        mass / total,
        (at_mode + np.log(total * width * reach))[:, 0],
    )


def quadratures(
    successes: ArrayLike,
    trials: ArrayLike,
    false_positive: ArrayLike,
    false_negative: ArrayLike,
    prior: tuple[float, float],
) -> Iterator[Quadrature]:
    """The posteriors of the broadcast coins, flattened, a few at a time."""
    columns = np.broadcast_arrays(
        successes, np.subtract(trials, successes), false_positive, false_negative
    )
    flat = np.array(columns, dtype=float).reshape(4, -1)
    for start in range(0, flat.shape[1], _COINS_AT_ONCE):
        yield _quadrature(flat[:, start : start + _COINS_AT_ONCE], prior)


@public("exact.noisy_coin")
def noisy_coin(
    successes: ArrayLike,
    trials: ArrayLike,
    *,
    false_positive: ArrayLike = 0.0,
    false_negative: ArrayLike = 0.0,
    prior: tuple[float, float] = (0.5, 0.5),
    loss: str = SQUARED,
) -> xr.Dataset:
    """The Bayes estimate of p ~ Beta(`prior`), by quadrature, from a test with known error rates.

    A trial is reported as a success with probability p·(1 − `false_negative`) + (1 −
    p)·`false_positive`. Counts and rates broadcast.

    Parameters
    ----------
    successes : int or array
        The trials that were reported as successes.
    trials : int or array
        All trials.
    prior : (float, float)
        The Beta prior's concentrations, for success and for failure.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``risk`` and the posterior ``mean``, with ``mcse`` and ``risk_mcse`` of zero.

    See Also
    --------
    mcbhatta.models.noisy_coin : A model that can learn the error rates.
    mcbhatta.validate : Checks a sampled result against this.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> result = mb.exact.noisy_coin(3, 20, false_positive=0.1, false_negative=0.1)
    >>> round(float(result.estimate), 6), round(float(result["mean"]), 6)
    (0.064941, 0.085218)
    """
    check_loss(loss)
    given, labelled = aligned_together(
        successes=successes,
        trials=trials,
        false_positive=false_positive,
        false_negative=false_negative,
    )
    hits, total = coin_counts(*given[:2])
    positive, negative = error_rates(*given[2:])
    shape = broadcast(counts=hits, error_rates=positive)[0].shape
    parts = [
        (*solve_discrete(rule.roots, rule.mass, loss), (rule.roots[:, 0] ** 2 * rule.mass).sum(1))
        for rule in quadratures(hits, total, positive, negative, positive_pair(prior, "prior"))
    ]
    direction, risk, mean = map(np.concatenate, zip(*parts, strict=True))
    labels = labels_like(labelled, shape, coins=True)
    result = exact_result(labels, direction.reshape(*shape, 2), risk.reshape(shape), loss)
    return result.assign(mean=labels.vectors(mean.reshape(shape)))
