"""The moments E[√p] and E[√(p_i p_j)] of each vector in a block, with their error bars."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.estimator.error_bars import kept_positive
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LINEAR, find_loss
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.records import map_arrays

# The most entries in the second moments of all vectors. That is 200 MB an array, and a result
# needs several such arrays.
MAX_PAIR_ENTRIES = 25_000_000

_GIGABYTES_PER_VALUE = 8e-9


class Moments(NamedTuple):
    """The moments of the roots, with the statistics of the series whose means they are."""

    first: np.ndarray
    """E[√p], as ``(vector, category)``."""
    first_stats: SeriesStats
    second: np.ndarray
    """E[√(p_i p_j)], as ``(vector, category, category)``."""
    second_stats: SeriesStats
    distance_stats: SeriesStats
    """Those of each draw's distance from the first moment, which the checks take for a loss."""
    starts_far: np.ndarray
    faults: np.ndarray
    correction: Correction | None = None
    """That of the first moment. It is also `refused` where that of a product was."""


def check_pair_size(vectors: int, categories: int, alternative: str) -> None:
    """Raise an error that recommends `alternative` if the second moments would be too large."""
    entries = vectors * categories**2
    if entries > MAX_PAIR_ENTRIES:
        gigabytes = _GIGABYTES_PER_VALUE * entries
        raise InputError(
            f"E[sqrt(p_i p_j)] would be {vectors} × {categories} × {categories} = {entries:,} "
            f"entries ({gigabytes:.1f} GB an array); the limit is {MAX_PAIR_ENTRIES:,}. "
            f"Use {alternative}, which needs no such matrix, or select fewer vectors."
        )


def moments_block(block: Posterior, job: Job, positions: np.ndarray) -> Moments:
    """Return the moments of each vector in a block."""
    roots = block.roots(job)
    first_stats = job.entry_stats(roots)
    second_stats = _product_stats(roots, first_stats, job)
    first = job.average(roots)
    second = job.backend.gram(roots, job.weights)
    distances = find_loss(LINEAR).of_draws(roots, first)
    plain = Moments(
        first=first,
        first_stats=first_stats,
        # Rounding can leave a weighted product slightly asymmetric.
        second=(second + second.mT) / 2,
        second_stats=second_stats,
        distance_stats=job.stats(distances),
        starts_far=job.errors.starts_far(distances, job.weights),
        faults=block.faults(job),
    )
    if job.errors.corrects:
        return _apply_control_variates(plain, roots, job)
    return plain


def _store_symmetric(rows: Any, columns: Any, matrices: np.ndarray, values: Any) -> np.ndarray:
    """Write values into the matrices at these rows and columns, and at their mirror image."""
    matrices[:, rows, columns] = values
    matrices[:, columns, rows] = values
    return matrices


def _product_stats(roots: np.ndarray, first_stats: SeriesStats, job: Job) -> SeriesStats:
    """Return the statistics of every series √(p_i p_j), as ``(vector, category, category)``.

    The series are formed one row at a time, so they never take more room than the roots.
    """
    categories = roots.shape[1]
    # This only gives each field its shape and type. All the values are overwritten.
    stats = map_arrays(lambda field: field[:, None].repeat(categories, 1), first_stats)
    for row in range(categories):
        row_stats = job.entry_stats(roots[:, row, None] * roots[:, row:])
        map_arrays(partial(_store_symmetric, row, slice(row, None)), stats, row_stats)
    return stats


def _apply_control_variates(plain: Moments, roots: np.ndarray, job: Job) -> Moments:
    """Return the corrected moments. The second moment and its bars are changed in place."""
    first_correction = kept_positive(job.corrected(roots), plain.first)
    refused = first_correction.refused.copy()

    # The diagonal is corrected in one piece, so that it still sums to one. Each row's part to the
    # right of the diagonal is another piece.
    categories = np.arange(roots.shape[1])
    pieces = [(categories, categories)]
    pieces += [(row, categories[row + 1 :]) for row in categories[:-1]]
    for rows, columns in pieces:
        products = roots[:, np.atleast_1d(rows)] * roots[:, columns]
        means = plain.second[:, rows, columns]
        correction = kept_positive(job.corrected(products), means)
        _store_symmetric(rows, columns, plain.second, means + correction.shift)
        _store_symmetric(rows, columns, plain.second_stats.mcse, correction.mcse)
        refused[:, columns] |= correction.refused

    return plain._replace(
        first=plain.first + first_correction.shift,
        first_stats=plain.first_stats._replace(mcse=first_correction.mcse),
        correction=first_correction._replace(refused=refused),
    )
