"""Monte Carlo error of the mean of a series, by split chains and Geyer's monotone sequence.

The estimator is that of Vehtari et al. (2021), arXiv:1903.08008, as in ``az.mcse``. It is written
here because ArviZ takes one series at a time and treats a range under 1e-15 as constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# With fewer, half a chain is too short for any autocorrelation to be summed.
MIN_DRAWS = 10


class SeriesStats(NamedTuple):
    mcse: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    carriers: np.ndarray
    """How many independent draws carry the variance: (Σψ²)²/Σψ⁴, less autocorrelation."""


RowStats = Callable[[np.ndarray], SeriesStats]


def _autocorrelation_time(rho: np.ndarray) -> np.ndarray:
    last = (rho.shape[1] - 3) // 2
    even = rho[:, 0 : 2 * last + 2 : 2]
    pairs = even + rho[:, 1 : 2 * last + 2 : 2]
    stops = pairs <= 0
    stops[:, last] = True
    stop = stops.argmax(1)
    summed = np.arange(last + 1) < stop[:, None]
    total = (np.minimum.accumulate(pairs, axis=1) * summed).sum(1)
    rows = np.arange(len(rho))
    tail = even[rows, stop]
    return 2 * total - 1 + np.where((tail > 0) | (pairs[rows, stop] >= 0), tail, 0)


def row_stats(rows: np.ndarray) -> SeriesStats:
    """For ``(series, chain, draw)`` input."""
    count, chains, draws = rows.shape
    size, half = chains * draws, draws // 2
    stats = np.repeat([[0.0], [size], [1.0], [size]], count, axis=1)
    scale = np.ptp(rows, axis=(1, 2))
    moving = scale > 0
    if not moving.any():
        return SeriesStats(*stats)
    centred, scale = rows[moving], scale[moving]
    centred -= centred.mean((1, 2), keepdims=True)
    centred /= scale[:, None, None]
    squares = np.square(centred).reshape(-1, size)
    second, fourth = squares.sum(1), np.einsum("sn,sn->s", squares, squares)

    halves = np.concatenate([centred[..., :half], centred[..., -half:]], axis=1)
    means = halves.mean(2)
    halves -= means[..., None]
    padded = 1 << (2 * half - 1).bit_length()
    spectrum = np.fft.rfft(halves, padded).view(float)
    power = np.einsum("scf,scf->sf", spectrum, spectrum)
    autocovariance = np.fft.irfft(power[:, ::2] + power[:, 1::2], padded)[:, :half]
    used = 2 * chains * half
    autocovariance /= used
    within = autocovariance[:, 0] * half / (half - 1)
    pooled = np.maximum(autocovariance[:, 0] + means.var(1, ddof=1), 1e-300)
    rho = 1 - (within[:, None] - autocovariance) / pooled[:, None]
    rho[:, 0] = 1
    ess = used / np.maximum(_autocorrelation_time(rho), 1 / np.log10(used))
    stats[:, moving] = (
        scale * np.sqrt(second / (size - 1) / ess),
        ess,
        np.sqrt(pooled / np.maximum(within, 1e-12 * pooled)),
        second**2 / fourth * np.minimum(ess / size, 1),
    )
    return SeriesStats(*stats)


def series_stats(
    series: np.ndarray,
    chains: int,
    weights: np.ndarray | None = None,
    rows: RowStats = row_stats,
) -> SeriesStats:
    """Error of the (weighted) mean along the last axis, which runs over chains, then draws."""
    shape, draws = series.shape[:-1], series.shape[-1] // chains
    if draws < MIN_DRAWS:
        return SeriesStats(*np.full((4, *shape), np.nan))
    if weights is None:
        return SeriesStats(*np.reshape(rows(series.reshape(-1, chains, draws)), (4, *shape)))
    # A self-normalised mean is a ratio; its influence series is w·(x − mean).
    centred = series - series[..., weights.argmax(), None]
    centred -= average(centred, weights)[..., None]
    stats = series_stats(centred * weights, chains, None, rows)
    moving = stats.mcse > 0
    spread = centred * np.sqrt(weights) / np.where(moving, stats.mcse, 1)[..., None]
    # As many unweighted, independent draws would give the same error.
    equivalent = np.where(moving, np.square(spread).mean(-1), stats.ess)
    return stats._replace(ess=equivalent)


def average(series: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return series.mean(-1) if weights is None else series @ weights / len(weights)


def sorted_quantiles(ordered: np.ndarray, levels: list[float], size: int) -> np.ndarray:
    """As ``np.quantile`` of `size` values. NumPy's vectorised sort is several times as fast.

    `ordered` may lack their middle, since the upper half is counted from the end.
    """
    positions = np.multiply(levels, size - 1)
    below = positions.astype(int)
    low, high = (
        ordered[..., np.where(rank < size / 2, rank, rank - size)]
        for rank in (below, np.minimum(below + 1, size - 1))
    )
    return np.moveaxis(low + (high - low) * (positions - below), -1, 0)


def quantiles(series: np.ndarray, levels: list[float], weights: np.ndarray | None) -> np.ndarray:
    """Quantiles along the last axis, with the level first."""
    if weights is not None:
        return np.quantile(series, levels, axis=-1, weights=weights, method="inverted_cdf")
    return sorted_quantiles(np.sort(series), levels, series.shape[-1])


class Quantile(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """Two quantiles close by."""
    slope: np.ndarray
    """Of the value against the level: the reciprocal of the density."""


def quantile_with_slope(series: np.ndarray, level: float, weights: np.ndarray | None) -> Quantile:
    # The density comes from a spacing that narrows as n^(-1/3), the rate that suits error bars.
    step = min(
        2 * np.sqrt(level * (1 - level)) * series.shape[-1] ** (-1 / 3), 0.5 * min(level, 1 - level)
    )
    low, middle, high = quantiles(series, [level - step, level, level + step], weights)
    return Quantile(middle, low, high, (high - low) / (2 * step))


def quantile_influence(
    series: np.ndarray, level: float, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quantile, its influence series, and a mask of the draws that lie near it."""
    value, low, high, slope = (x[..., None] for x in quantile_with_slope(series, level, weights))
    return value[..., 0], (level - (series <= value)) * slope, (series >= low) & (series <= high)
