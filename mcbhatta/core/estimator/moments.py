"""E[√p] and E[√(p_i p_j)] for each vector in a block."""

from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.base.losses import LINEAR, find_loss
from mcbhatta.core.mcse.reliability import draw_faults, starts_far
from mcbhatta.core.mcse.series import SeriesStats, average
from mcbhatta.core.run.job import Job

MAX_PAIR_ENTRIES = 25_000_000


class Moments(NamedTuple):
    first: np.ndarray
    first_stats: SeriesStats
    second: np.ndarray
    second_stats: SeriesStats
    spread_stats: SeriesStats
    """Of each draw's distance from the first moment, which stands in for a loss."""
    starts_far: np.ndarray
    faults: np.ndarray


def check_pair_size(vectors: int, categories: int, alternative: str) -> None:
    entries = vectors * categories**2
    if entries > MAX_PAIR_ENTRIES:
        raise InputError(
            f"E[sqrt(p_i p_j)] would be {vectors} × {categories} × {categories} = {entries:,} "
            f"entries ({8e-9 * entries:.1f} GB an array); the limit is {MAX_PAIR_ENTRIES:,}. "
            f"Use {alternative}, which needs no such matrix, or select fewer vectors."
        )


def moments_block(block: np.ndarray, job: Job, _: np.ndarray) -> Moments:
    roots = job.backend.roots(block, job.normalize)
    vectors, categories = roots.shape[:2]
    pair_stats = np.empty((len(SeriesStats._fields), vectors, categories, categories))
    for row in range(categories):
        stats = job.entry_stats(roots[:, row, None] * roots[:, row:])
        pair_stats[:, :, row, row:] = pair_stats[:, :, row:, row] = stats
    second = job.backend.gram(roots, job.weights)
    mean = average(roots, job.weights)
    spread = find_loss(LINEAR).of_draws(roots, mean)
    return Moments(
        mean,
        job.entry_stats(roots),
        (second + second.mT) / 2,
        SeriesStats(*pair_stats),
        job.stats(spread),
        starts_far(spread, job.chains, job.weights),
        draw_faults(block),
    )
