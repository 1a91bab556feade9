"""The statistics of x + y for every x of one set of series and y of another, with no such sum."""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats

_BATCHES = 96
_TINY = 1e-290


class Summands(NamedTuple):
    """The arrays start with the series. The first three are centred."""

    series: np.ndarray
    batches: np.ndarray
    halves: np.ndarray
    """The means of short runs of draws, and of half chains."""
    variance: np.ndarray
    fourth_moment: np.ndarray
    squared_error: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, job: Job) -> "Summands":
        series = series - series.mean(1, keepdims=True)
        chains = series.reshape(len(series), job.errors.chains, -1)
        draws, half = chains.shape[2], chains.shape[2] // 2
        edges = np.unique(
            np.linspace(0, draws, max(_BATCHES // job.errors.chains, 2) + 1).astype(int)
        )
        batches = np.add.reduceat(chains, edges[:-1], axis=2) / np.diff(edges)
        halves = np.hstack([chains[..., :half].mean(2), chains[..., -half:].mean(2)])
        squares = np.square(series)
        return cls(
            series,
            batches.reshape(len(series), -1),
            halves - halves.mean(1, keepdims=True),
            squares.mean(1),
            np.square(squares).mean(1),
            np.square(job.stats(series).mcse),
        )


def _mean_squares(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E[x²] + E[y²], and 2E[xy], for all pairs."""
    apart = np.square(left).mean(1)[:, None] + np.square(right).mean(1)
    return apart, left @ right.T * (2 / left.shape[1])


def stats_of_sums(x: Summands, y: Summands, chains: int) -> SeriesStats:
    """As ``(x, y)``. Each summand has its usual error, and batch means give their correlation."""
    size = x.series.shape[1]
    half = size // chains // 2
    apart, cross = _mean_squares(x.batches, y.batches)
    squared_error = x.squared_error[:, None] + y.squared_error
    squared_error *= np.maximum(1 + cross / np.maximum(apart, _TINY), 0)

    independent = x.variance[:, None] + y.variance
    variance = np.maximum(independent + x.series @ y.series.T * (2 / size), _TINY)
    ess = np.minimum(variance / np.maximum(squared_error, _TINY / size), size * np.log10(size))

    between = np.maximum(np.add(*_mean_squares(x.halves, y.halves)), 0)
    within = np.maximum(variance - between, 1e-12 * variance)
    r_hat = np.sqrt((1 + between / within * (2 * chains / (2 * chains - 1))) * (half - 1) / half)

    fourth = x.fourth_moment[:, None] + y.fourth_moment + 6 * x.variance[:, None] * y.variance
    carriers = np.minimum(ess, size) * (independent**2 + _TINY) / (fourth + _TINY)
    return SeriesStats(np.sqrt(variance / ess), ess, r_hat, carriers)
