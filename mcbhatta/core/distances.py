"""The distances and contrasts between two vectors, and the summary of a pair's series.

`pair_distances` and `pair_contrasts` give the values of pairs in each draw, and `pair_summary`
their means, intervals and error bars. `core.pairs` runs them over all pairs.

Every distance follows from the overlap B. The *gap* is 1 − B, which is kept beside it, since either
would lose its digits if it were formed from the other where it is small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta._checks import choice
from mcbhatta.core.estimator.error_bars import kept_positive
from mcbhatta.core.estimator.posterior import Marginals, marginals_of
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.error_models import Correction, Weights
from mcbhatta.core.mcse.series import SeriesStats, average
from mcbhatta.core.pairs import PairPlaces
from mcbhatta.core.roots import TINY

# Under this, 1 − B has lost six digits, and is formed from the differences of the roots instead.
SMALL_GAP = 1e-6

# About this many of those differences are formed at a time, which bounds the memory.
DIFFERENCE_VALUES = 200_000

# If the two sides of a pair are coupled, as by one seed, each draw enters two values of the series.
# That can at most double the variance of its mean.
MOST_COUPLED_VARIANCE = 2

# Two such values add twice their correlation to the variance, and their neighbours some more.
VARIANCE_PER_CORRELATION = 3

# This stands in for infinity. No finite value comes near it, and quantiles can be interpolated
# toward it. A quantile above its square root was interpolated toward it, and so is infinite.
HUGE = 1e200


def _minus_log_overlap(overlap: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Return −log B, from whichever of B and 1 − B is the smaller, and so the more exact."""
    with np.errstate(divide="ignore"):
        return np.where(gap < 0.5, -np.log1p(-gap), -np.log(overlap))


class Metric(NamedTuple):
    """One way to measure how far apart, or how alike, two vectors are."""

    title: str
    formula: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Takes B and 1 − B."""
    same: float
    """Its value between equal vectors."""


METRICS = {
    "hellinger": Metric("Hellinger distance", lambda overlap, gap: np.sqrt(gap), same=0),
    "bhattacharyya": Metric("Bhattacharyya distance", _minus_log_overlap, same=0),
    "B": Metric("B", lambda overlap, gap: overlap, same=1),
    "B^2": Metric("B²", lambda overlap, gap: overlap * overlap, same=1),
}

# The metrics of a contrast, each with its title.
CONTRASTS = {
    "difference": "difference",
    "log_ratio": "log ratio",
    "log_odds_ratio": "log odds ratio",
}


def find_metric(name: str) -> Metric:
    """Return the metric of this name, or raise an error that lists the names."""
    return METRICS[choice(name, "metric", METRICS)]


def pair_distances(
    left: np.ndarray, right: np.ndarray | None, pairs: PairPlaces, *, metric: str
) -> np.ndarray:
    """Return the distance of each pair in each draw, ``(draw, pair)``, as a `PairFunction`."""
    if right is None:
        right = left
    shared, rows, columns = pairs
    # One matrix product gives the overlaps of all pairs, and one flat index picks them fastest.
    all_overlaps = left @ right.mT
    draws, _, height, width = all_overlaps.shape
    flat_pairs = (shared * height + rows) * width + columns
    overlap = all_overlaps.reshape(draws, -1).take(flat_pairs, 1)
    gap = 1 - overlap

    # Where the gap is small, it is formed anew as ‖√p − √q‖²/2, in which nothing cancels.
    small_gaps = np.flatnonzero(gap < SMALL_GAP)
    step = max(1, DIFFERENCE_VALUES // left.shape[-1])
    for start in range(0, len(small_gaps), step):
        draw, pair = np.divmod(small_gaps[start : start + step], len(flat_pairs))
        difference = left[draw, shared[pair], rows[pair]] - right[draw, shared[pair], columns[pair]]
        gap[draw, pair] = np.einsum("nk,nk->n", difference, difference) / 2
        overlap[draw, pair] = 1 - gap[draw, pair]
    return METRICS[metric].formula(overlap, gap)


def _log_odds(roots: np.ndarray) -> np.ndarray:
    """Return log p − log(1 − p) for each entry of roots ``(..., category)``.

    1 − p is the sum of the other categories, which keeps its digits where p is nearly one.
    """
    shares = np.square(roots)
    others = np.zeros_like(shares)
    # First come the categories before each one, and then those after it.
    others[..., 1:] += np.cumsum(shares[..., :-1], axis=-1)
    others[..., :-1] += np.cumsum(shares[..., :0:-1], axis=-1)[..., ::-1]
    return 2 * np.log(roots) - np.log(others)


def pair_contrasts(
    left: np.ndarray, right: np.ndarray | None, pairs: PairPlaces, *, metric: str, coins: bool
) -> np.ndarray:
    """Return the contrast of each pair, ``(draw, pair, category)``, as a `PairFunction`.

    For `coins` it is that of p alone, without 1 − p, and has no category axis.
    """
    if right is None:
        right = left
    shared, rows, columns = pairs
    left_roots = left[:, shared, rows]
    right_roots = right[:, shared, columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        if metric == "difference":
            contrasts = (left_roots - right_roots) * (left_roots + right_roots)
        elif metric == "log_ratio":
            contrasts = 2 * (np.log(left_roots) - np.log(right_roots))
        else:
            contrasts = _log_odds(left_roots) - _log_odds(right_roots)
    return contrasts[..., 0] if coins else contrasts


class PairSummary(NamedTuple):
    """What is kept of the pairs' series. Every array starts with the axes that run over them."""

    marginals: Marginals
    stats: SeriesStats
    starts_far: np.ndarray
    """Whether some chain starts far from where the series settles, as in a burn-in."""
    kept: np.ndarray
    """The values in a few single draws, which lie along a last axis."""
    signs: np.ndarray | None
    """For a signed series, how often it is above zero and how often below, along a last axis."""
    correction: Correction | None = None
    """What control variates did. It is already in `marginals` and `stats`."""


def _sign_probabilities(series: np.ndarray, weights: Weights) -> np.ndarray:
    """Return how often each series is above zero, and how often below, as ``(series, 2)``."""
    above = average((series > 0).astype(float), weights)
    below = average((series < 0).astype(float), weights)
    return np.stack([above, below], 1)


def _circular_autocorrelation(series: np.ndarray, lag: int) -> np.ndarray:
    """Return the correlation of each series at this lag, which wraps round its end."""
    centred = series - series.mean(1, keepdims=True)
    sum_of_squares = np.maximum(np.einsum("pn,pn->p", centred, centred), TINY)
    return np.einsum("pn,pn->p", centred, np.roll(centred, lag, 1)) / sum_of_squares


def _widening_for_coupling(series: np.ndarray, lag: int) -> np.ndarray:
    """Return the factor by which each bar grows because values `lag` apart may share a draw."""
    if not lag:
        return np.ones(len(series))
    variance_ratio = 1 + VARIANCE_PER_CORRELATION * _circular_autocorrelation(series, lag)
    return np.sqrt(np.clip(variance_ratio, 1, MOST_COUPLED_VARIANCE))


def _corrected_pairs(
    series: np.ndarray, job: Job, *, signed: bool, lag: int, widening: np.ndarray
) -> Correction:
    """Return what control variates do to each series, with both bars widened for coupling."""
    correction = job.corrected(series[:, None])
    if not signed:
        correction = kept_positive(correction, series.mean(1, keepdims=True))
    if not lag:
        return correction
    # The coupling of the residuals is not measured, so the worst is assumed. A correction that no
    # longer helps after that is dropped.
    correction = correction._replace(
        mcse=correction.mcse * np.sqrt(MOST_COUPLED_VARIANCE),
        plain_mcse=correction.plain_mcse * widening[:, None],
    )
    return correction.where_it_helps()


def _error_bars(
    series: np.ndarray, job: Job, *, signed: bool, lag: int
) -> tuple[SeriesStats, Correction | None]:
    """Return the statistics of finite series, and their correction if the job has gradients."""
    stats = job.stats(series)
    widening = _widening_for_coupling(series, lag)
    if not job.errors.corrects:
        return stats._replace(mcse=stats.mcse * widening), None
    correction = _corrected_pairs(series, job, signed=signed, lag=lag, widening=widening)
    return stats._replace(mcse=correction.mcse[:, 0].copy()), correction


def _starts_far(series: np.ndarray, job: Job) -> np.ndarray:
    """Return whether some chain of each series starts far from the mean of the later samples."""
    settled_mean = series[:, series.shape[1] // 2 :].mean(1, keepdims=True)
    return job.errors.starts_far(np.square(series - settled_mean), job.weights)


def _marginals_with_infinities(series: np.ndarray, job: Job, prob: float) -> Marginals:
    """Return the marginals of series that may hold infinities or NaN.

    An end of an interval may be infinite, and both are NaN if some draw is. The mean of such a
    series is of no use.
    """
    is_undefined = np.isnan(series).any(1)
    marginals = marginals_of(np.nan_to_num(series, nan=0, posinf=HUGE, neginf=-HUGE), job, prob)

    def restored(end: np.ndarray) -> np.ndarray:
        end = np.where(np.abs(end) > HUGE**0.5, np.copysign(np.inf, end), end)
        return np.where(is_undefined, np.nan, end)

    return marginals._replace(lower=restored(marginals.lower), upper=restored(marginals.upper))


def pair_summary(
    series: np.ndarray,
    job: Job,
    *,
    prob: float,
    kept: np.ndarray,
    lag: int = 0,
    signed: bool = False,
) -> PairSummary:
    """Return the summary of `series`, ``(series, draw)``, which may be overwritten.

    The intervals hold the share `prob`, and the draws at the indices `kept` are returned as they
    are. If the two sides are coupled, values `lag` apart share a draw. Only a `signed` series can
    be negative.
    """
    kept_draws = series[:, kept]
    signs = _sign_probabilities(series, job.weights) if signed else None
    with np.errstate(invalid="ignore"):
        totals = series.sum(1)
    is_infinite = ~np.isfinite(totals)

    # A series that is not finite has no error bar, and counts as zero until it is flagged.
    finite_series = np.where(is_infinite[:, None], 0, series) if is_infinite.any() else series
    stats, correction = _error_bars(finite_series, job, signed=signed, lag=lag)
    starts_far = _starts_far(finite_series, job)

    # The marginals come last, since they may overwrite the series.
    if is_infinite.any():
        marginals = _marginals_with_infinities(series, job, prob)
    else:
        marginals = marginals_of(series, job, prob)
    mean = marginals.mean
    if correction is not None:
        mean = mean + correction.shift[:, 0]

    return PairSummary(
        marginals=marginals._replace(mean=np.where(is_infinite, totals, mean)),
        stats=stats,
        starts_far=starts_far,
        kept=kept_draws,
        signs=signs,
        correction=correction,
    )
