"""The statistics of x + y, for every series x of one set and y of another, with no sum formed.

The zero cells of a sparse table need this: the influence on each is a series of its group plus a
series of its category. Every statistic of a sum follows from those of its two summands and from
their cross moments, and the cross moments of all pairs are one matrix product.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats

# The correlation between two summands' errors comes from the means of about this many runs of
# draws. More would give it less noise, but shorter runs would miss more of the autocorrelation.
BATCH_COUNT = 96

# Stands in for a variance of zero. It can still be divided by a number of draws without underflow.
TINY_VARIANCE = 1e-290

# The variance within half chains is a difference, which is only rounding below this share of the
# whole variance.
LEAST_WITHIN_SHARE = 1e-12


class Summands(NamedTuple):
    """A set of centred series, with what is needed of each. Every array has the series first."""

    series: np.ndarray
    """``(series, draw)``."""
    batch_means: np.ndarray
    """The means of short runs of draws, as ``(series, run)``."""
    half_chain_means: np.ndarray
    """The centred means of the halves of each chain, as ``(series, half)``."""
    variance: np.ndarray
    fourth_moment: np.ndarray
    squared_error: np.ndarray
    """The squared Monte Carlo error of each series' mean."""


def summarise_summands(series: np.ndarray, job: Job) -> Summands:
    """Return what `stats_of_sums` needs of some series, which are ``(series, draw)``."""
    series = series - series.mean(1, keepdims=True)
    chain_count = job.errors.chains
    chains = series.reshape(len(series), chain_count, -1)
    chain_length = chains.shape[2]

    batches_per_chain = max(BATCH_COUNT // chain_count, 2)
    edges = np.unique(np.linspace(0, chain_length, batches_per_chain + 1).astype(int))
    batch_means = np.add.reduceat(chains, edges[:-1], axis=2) / np.diff(edges)

    half = chain_length // 2
    half_chain_means = np.hstack([chains[..., :half].mean(2), chains[..., -half:].mean(2)])

    squares = np.square(series)
    return Summands(
        series=series,
        batch_means=batch_means.reshape(len(series), -1),
        half_chain_means=half_chain_means - half_chain_means.mean(1, keepdims=True),
        variance=squares.mean(1),
        fourth_moment=np.square(squares).mean(1),
        squared_error=np.square(job.stats(series).mcse),
    )


def _terms_of_mean_square(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return E[x²] + E[y²] and 2E[xy] for all pairs of rows, which add up to E[(x + y)²]."""
    square_terms = np.square(x).mean(1)[:, None] + np.square(y).mean(1)
    cross_term = x @ y.T * (2 / x.shape[1])
    return square_terms, cross_term


def _squared_error(x: Summands, y: Summands) -> np.ndarray:
    """Return the squared error of each sum's mean.

    Each summand has its usual error, and the batch means say how much their correlation adds.
    """
    square_terms, cross_term = _terms_of_mean_square(x.batch_means, y.batch_means)
    squared_error = x.squared_error[:, None] + y.squared_error
    squared_error *= np.maximum(1 + cross_term / np.maximum(square_terms, TINY_VARIANCE), 0)
    return squared_error


def _split_r_hat(x: Summands, y: Summands, variance: np.ndarray, chains: int) -> np.ndarray:
    """Return the split R-hat of each sum, given its whole variance."""
    half_count = 2 * chains
    half_length = x.series.shape[1] // chains // 2
    square_terms, cross_term = _terms_of_mean_square(x.half_chain_means, y.half_chain_means)
    between = np.maximum(square_terms + cross_term, 0)
    within = np.maximum(variance - between, LEAST_WITHIN_SHARE * variance)
    # Both variances are plain mean squares, so the counts make them unbiased.
    variance_ratio = between / within * (half_count / (half_count - 1))
    return np.sqrt((1 + variance_ratio) * (half_length - 1) / half_length)


def stats_of_sums(x: Summands, y: Summands, chains: int) -> SeriesStats:
    """Return the statistics of every sum x + y, each as an array ``(x, y)``."""
    sample_count = x.series.shape[1]
    summed_variances = x.variance[:, None] + y.variance
    variance = summed_variances + x.series @ y.series.T * (2 / sample_count)
    variance = np.maximum(variance, TINY_VARIANCE)

    # As in ArviZ, n draws are never taken to be worth more than n·log₁₀ n.
    ess = variance / np.maximum(_squared_error(x, y), TINY_VARIANCE / sample_count)
    ess = np.minimum(ess, sample_count * np.log10(sample_count))
    r_hat = _split_r_hat(x, y, variance, chains)

    # The carriers are the effective draws over the kurtosis, for which x and y are taken to be
    # independent: E[(x + y)⁴] = E[x⁴] + E[y⁴] + 6E[x²]E[y²].
    fourth_moment = (
        x.fourth_moment[:, None] + y.fourth_moment + 6 * x.variance[:, None] * y.variance
    )
    carriers = (
        np.minimum(ess, sample_count)
        * (summed_variances**2 + TINY_VARIANCE)
        / (fourth_moment + TINY_VARIANCE)
    )
    return SeriesStats(mcse=np.sqrt(variance / ess), ess=ess, r_hat=r_hat, carriers=carriers)
