"""Means and quantiles of series, and the Monte Carlo error of a mean.

The error is that of Vehtari et al. (2021), arXiv:1903.08008, as in ``az.mcse``: each chain is split
in two, and the autocorrelations are summed up to Geyer's cut-off. It is written here because ArviZ
takes one series at a time, and treats a range under 1e-15 as constant.

A series has its samples on the last axis, chain after chain. *Rows* are series that have been
reshaped to ``(series, chain, draw)``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta.core.roots import TINY

# With fewer draws, half a chain is too short for any autocorrelation to be summed.
MIN_DRAWS = 10

# Chains that are each constant have no variance within them. It is taken to be this share of the
# whole, so that their R-hat is huge and yet finite.
LEAST_WITHIN_SHARE = 1e-12

# A variance that few draws carry is more often too low than too high. With c carriers it is raised
# by this many times 1/√c, which is about its own relative error.
VARIANCE_MARGIN = 2


class SeriesStats(NamedTuple):
    """What is known about the means of some series. Each field has a value for each series."""

    mcse: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    carriers: np.ndarray
    """How many independent draws carry the variance.

    For the centred series ψ of n samples it is (Σψ²)²/Σψ⁴, times ESS/n if that is below one.
    """


RowStats = Callable[[np.ndarray], SeriesStats]
"""A function that gives the statistics of rows, as `row_stats` and its compiled twin do."""


def stats_of_constants(shape: int | tuple[int, ...], size: float) -> SeriesStats:
    """Return the statistics of series that each have the same value in all `size` samples."""
    return SeriesStats(
        mcse=np.zeros(shape),
        ess=np.full(shape, size, float),
        r_hat=np.ones(shape),
        carriers=np.full(shape, size, float),
    )


def cautious_variance(stats: SeriesStats) -> np.ndarray:
    """Return the squared error of each mean, with a margin for how few draws carry it."""
    return stats.mcse**2 * (1 + VARIANCE_MARGIN / np.sqrt(stats.carriers))


def power_sums(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σψ² and Σψ⁴ of each centred series ψ, from its ψ² as ``(series, sample)``."""
    return squares.sum(1), np.einsum("sn,sn->s", squares, squares)


def _mean_autocovariance(chains: np.ndarray) -> np.ndarray:
    """Return the autocovariance, ``(series, lag)``, of centred rows, averaged over their chains."""
    _, count, length = chains.shape
    padded_length = 1 << (2 * length - 1).bit_length()
    # With the real and imaginary parts side by side, one pass squares them and sums over chains.
    spectrum = np.fft.rfft(chains, padded_length).view(float)
    squared_parts = np.einsum("scf,scf->sf", spectrum, spectrum)
    power = squared_parts[:, ::2] + squared_parts[:, 1::2]
    autocovariance = np.fft.irfft(power, padded_length)[:, :length]
    autocovariance /= count * length
    return autocovariance


def _autocorrelation_time(autocorrelation: np.ndarray) -> np.ndarray:
    """Return how many draws are worth one independent one, from ``(series, lag)``.

    This is Geyer's initial monotone sequence. The lags are added in pairs, up to the first pair
    that is not positive, and no pair may count for more than the one before it.
    """
    last_pair = (autocorrelation.shape[1] - 3) // 2
    even_lags = autocorrelation[:, 0 : 2 * last_pair + 2 : 2]
    odd_lags = autocorrelation[:, 1 : 2 * last_pair + 2 : 2]
    pairs = even_lags + odd_lags

    ends_sum = pairs <= 0
    ends_sum[:, last_pair] = True
    cut_off = ends_sum.argmax(1)
    is_summed = np.arange(last_pair + 1) < cut_off[:, None]
    total = np.where(is_summed, np.minimum.accumulate(pairs, axis=1), 0).sum(1)

    # As in ArviZ, the even lag at the cut-off counts once, which helps with antithetic chains.
    at_cut_off = (np.arange(len(pairs)), cut_off)
    last_lag = even_lags[at_cut_off]
    counts_last_lag = (last_lag > 0) | (pairs[at_cut_off] >= 0)
    return 2 * total - 1 + np.where(counts_last_lag, last_lag, 0)


def _ess_and_r_hat(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ESS and the split R-hat of each of the rows."""
    half = rows.shape[2] // 2
    halves = np.concatenate([rows[..., :half], rows[..., -half:]], axis=1)
    means = halves.mean(2)
    halves -= means[..., None]
    autocovariance = _mean_autocovariance(halves)

    within_variance = autocovariance[:, 0] * half / (half - 1)
    pooled_variance = np.maximum(autocovariance[:, 0] + means.var(1, ddof=1), TINY)
    autocorrelation = 1 - (within_variance[:, None] - autocovariance) / pooled_variance[:, None]
    autocorrelation[:, 0] = 1

    size = halves.shape[1] * half
    # As in ArviZ, the ESS of n antithetic draws is at most n log₁₀ n.
    ess = size / np.maximum(_autocorrelation_time(autocorrelation), 1 / np.log10(size))
    within_variance = np.maximum(within_variance, LEAST_WITHIN_SHARE * pooled_variance)
    return ess, np.sqrt(pooled_variance / within_variance)


def row_stats(rows: np.ndarray) -> SeriesStats:
    """Return the statistics of each series in `rows`, ``(series, chain, draw)``."""
    count, chains, draws = rows.shape
    size = chains * draws
    stats = stats_of_constants(count, size)
    ranges = np.ptp(rows, axis=(1, 2))
    varies = ranges > 0
    if not varies.any():
        return stats

    # A rare category's series may be too small to square, so each is divided by its range.
    scale = ranges[varies]
    centred = rows[varies]
    centred -= centred.mean((1, 2), keepdims=True)
    centred /= scale[:, None, None]
    sum_of_squares, sum_of_fourths = power_sums(np.square(centred).reshape(-1, size))
    ess, r_hat = _ess_and_r_hat(centred)

    variance = sum_of_squares / (size - 1)
    stats.mcse[varies] = scale * np.sqrt(variance / ess)
    stats.ess[varies] = ess
    stats.r_hat[varies] = r_hat
    stats.carriers[varies] = sum_of_squares**2 / sum_of_fourths * np.minimum(ess / size, 1)
    return stats


def series_stats(
    series: np.ndarray,
    chains: int,
    weights: np.ndarray | None = None,
    row_stats: RowStats = row_stats,
) -> SeriesStats:
    """Return the statistics of the (weighted) mean of each series, ``(..., sample)``.

    They are NaN if the chains are too short.
    """
    draws = series.shape[-1] // chains
    shape_of_all_fields = (len(SeriesStats._fields), *series.shape[:-1])
    if draws < MIN_DRAWS:
        return SeriesStats(*np.full(shape_of_all_fields, np.nan))
    if weights is not None:
        return _weighted_stats(series, chains, weights, row_stats)
    stats = row_stats(series.reshape(-1, chains, draws))
    return SeriesStats(*np.reshape(stats, shape_of_all_fields))


def _weighted_stats(
    series: np.ndarray, chains: int, weights: np.ndarray, row_stats: RowStats
) -> SeriesStats:
    """Return the statistics of self-normalised means, for weights whose mean is one.

    Such a mean is a ratio, and has the error of the plain mean of w·(x − mean).
    """
    # Taking away one of its own values first leaves a constant series at exactly zero.
    centred = series - series[..., weights.argmax(), None]
    centred -= average(centred, weights)[..., None]
    stats = series_stats(centred * weights, chains, None, row_stats)

    # The ESS is the number of unweighted, independent draws that would give the same error.
    varies = stats.mcse > 0
    deviations_in_errors = centred * np.sqrt(weights) / np.where(varies, stats.mcse, 1)[..., None]
    ess = np.where(varies, np.square(deviations_in_errors).mean(-1), stats.ess)
    return stats._replace(ess=ess)


def average(series: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the mean of each series, ``(..., sample)``, under weights whose mean is one."""
    if weights is None:
        return series.mean(-1)
    return series @ weights / len(weights)


def sorted_quantiles(ordered: np.ndarray, levels: list[float], size: int) -> np.ndarray:
    """Return ``np.quantile`` of `size` values that are already sorted, as ``(level, ...)``.

    NumPy's vectorised sort is several times as fast as its quantile. `ordered` may lack the middle
    of the values, since the upper half is counted from the end.
    """

    def values_at(ranks: np.ndarray) -> np.ndarray:
        return ordered[..., np.where(ranks < size / 2, ranks, ranks - size)]

    positions = np.multiply(levels, size - 1)
    ranks_below = positions.astype(int)
    below = values_at(ranks_below)
    above = values_at(np.minimum(ranks_below + 1, size - 1))
    return np.moveaxis(below + (above - below) * (positions - ranks_below), -1, 0)


def quantiles(series: np.ndarray, levels: list[float], weights: np.ndarray | None) -> np.ndarray:
    """Return the quantiles of each series, ``(..., sample)``, as ``(level, ...)``."""
    if weights is not None:
        return np.quantile(series, levels, axis=-1, weights=weights, method="inverted_cdf")
    return sorted_quantiles(np.sort(series), levels, series.shape[-1])


class Quantile(NamedTuple):
    """A quantile of each series, with what its error bar needs."""

    value: np.ndarray
    low: np.ndarray
    """The quantile at a level a little lower."""
    high: np.ndarray
    """The quantile at a level a little higher."""
    slope: np.ndarray
    """Of the value against the level: the reciprocal of the density."""


def quantile_with_slope(series: np.ndarray, level: float, weights: np.ndarray | None) -> Quantile:
    """Return one quantile of each series, ``(..., sample)``, and its slope against the level."""
    # The density comes from a spacing that narrows as n^(-1/3), the rate that suits error bars.
    best_step = 2 * np.sqrt(level * (1 - level)) * series.shape[-1] ** (-1 / 3)
    halfway_to_end = 0.5 * min(level, 1 - level)
    step = min(best_step, halfway_to_end)
    low, value, high = quantiles(series, [level - step, level, level + step], weights)
    return Quantile(value=value, low=low, high=high, slope=(high - low) / (2 * step))


def quantile_influence(
    series: np.ndarray, level: float, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a quantile of each series, its influence, and a mask of the samples that lie near it.

    The last two are ``(..., sample)``, as `series` is.
    """
    quantile = quantile_with_slope(series, level, weights)
    value = quantile.value[..., None]
    influence = np.where(series <= value, level - 1, level) * quantile.slope[..., None]
    is_near = (series >= quantile.low[..., None]) & (series <= quantile.high[..., None])
    return value[..., 0], influence, is_near
