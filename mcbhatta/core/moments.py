"""E[√p] and E[√(p_i p_j)] for each vector in a block."""

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.job import Fields, Job, pack
from mcbhatta.core.losses import LINEAR, loss_of_draws
from mcbhatta.core.reliability import draw_faults, starts_far
from mcbhatta.core.series import average

MAX_PAIR_ENTRIES = 25_000_000


def check_pair_size(vectors: int, categories: int, alternative: str) -> None:
    entries = vectors * categories**2
    if entries > MAX_PAIR_ENTRIES:
        raise InputError(
            f"E[sqrt(p_i p_j)] would be {vectors} × {categories} × {categories} = {entries:,} "
            f"entries ({8e-9 * entries:.1f} GB an array); the limit is {MAX_PAIR_ENTRIES:,}. "
            f"Use {alternative}, which needs no such matrix, or select fewer vectors."
        )


def moments_block(block: np.ndarray, job: Job, _: np.ndarray) -> Fields:
    roots = job.backend.roots(block, job.normalize)
    vectors, categories = roots.shape[:2]
    pair_stats = np.empty((vectors, categories, categories, 4))
    for row in range(categories):
        stats = pack(job.stats(roots[:, row, None] * roots[:, row:]))
        pair_stats[:, row, row:] = pair_stats[:, row:, row] = stats
    second = job.backend.gram(roots, job.weights)
    mean = average(roots, job.weights)
    spread = loss_of_draws(roots, mean, LINEAR)
    return {
        "spread_stats": pack(job.stats(spread)),
        "starts_far": starts_far(spread, job.chains, job.weights),
        "sqrt_p": mean,
        "sqrt_p_stats": pack(job.stats(roots)),
        "sqrt_pp": (second + second.mT) / 2,
        "sqrt_pp_stats": pair_stats,
        "faults": draw_faults(block),
    }
