"""E[√p] and E[√(p_i p_j)] for each vector in a block."""

from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.estimator.estimate import kept_positive
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LINEAR, find_loss
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats, average
from mcbhatta.core.records import map_arrays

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
    correction: Correction | None = None
    """Of the first moment. It is `refused` also where that of a product was."""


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
    found = Moments(
        mean,
        first_stats,
        (second + second.mT) / 2,
        pair_stats,
        job.stats(spread),
        job.errors.starts_far(spread, job.weights),
        block.faults(job),
    )
    return _corrected(found, roots, job) if job.errors.corrects else found


def _corrected(found: Moments, roots: np.ndarray, job: Job) -> Moments:
    """The diagonal is corrected in one piece, so that it still sums to one."""
    first, places = kept_positive(job.corrected(roots), found.first), np.arange(roots.shape[1])
    refused = first.refused.copy()
    for rows, columns in (places, places), *((row, places[row + 1 :]) for row in places[:-1]):
        products = roots[:, np.atleast_1d(rows)] * roots[:, columns]
        pairs = kept_positive(job.corrected(products), found.second[:, rows, columns])
        moved = found.second[:, rows, columns] + pairs.shift
        for whole, part in (found.second, moved), (found.second_stats.mcse, pairs.mcse):
            whole[:, rows, columns] = whole[:, columns, rows] = part
        refused[:, columns] |= pairs.refused
    return found._replace(
        first=found.first + first.shift,
        first_stats=found.first_stats._replace(mcse=first.mcse),
        correction=first._replace(refused=refused),
    )
