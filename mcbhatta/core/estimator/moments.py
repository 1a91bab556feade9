"""E[√p] and E[√(p_i p_j)] for each vector in a block."""

from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.base.losses import LINEAR, find_loss
from mcbhatta.core.base.records import map_arrays
from mcbhatta.core.estimator.posterior import Posterior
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


def moments_block(block: Posterior, job: Job, _: np.ndarray) -> Moments:
    roots = block.roots(job)
    categories, first_stats = roots.shape[1], job.entry_stats(roots)
    pair_stats = map_arrays(lambda field: field[:, None].repeat(categories, 1), first_stats)

    def store(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole[:, row, row:] = whole[:, row:, row] = part
        return whole

    for row in range(categories):
        map_arrays(store, pair_stats, job.entry_stats(roots[:, row, None] * roots[:, row:]))
    second = job.backend.gram(roots, job.weights)
    mean = average(roots, job.weights)
    spread = find_loss(LINEAR).of_draws(roots, mean)
    return Moments(
        mean,
        first_stats,
        (second + second.mT) / 2,
        pair_stats,
        job.stats(spread),
        job.errors.starts_far(spread, job.weights),
        block.faults(job),
    )
