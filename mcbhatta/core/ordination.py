"""Principal axes of the mean roots, and each vector's spread along them.

Hellinger distance is Euclidean in √(p/2), so these axes are its principal coordinates.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, average, quantiles


class PrincipalAxes(NamedTuple):
    directions: np.ndarray
    """``(2, category)``."""
    centres: np.ndarray
    """``(vector, 2)``."""
    explained: np.ndarray
    """Each axis's share of the variance between the vectors."""


class Spread(NamedTuple):
    ellipse: np.ndarray
    """For each vector, the 2×2 map from the unit circle to an ellipse that holds given mass."""
    stats: SeriesStats
    """Of its two coordinates."""
    faults: np.ndarray


def mean_roots_block(block: Posterior, job: Job, _: np.ndarray) -> np.ndarray:
    return average(block.roots(job), job.weights)


def principal_axes(mean_roots: np.ndarray) -> PrincipalAxes:
    points = (mean_roots - mean_roots.mean(0)) / np.sqrt(2)
    _, lengths, directions = np.linalg.svd(points, full_matrices=False)
    # The signs are arbitrary, so fix them.
    directions = (
        directions[:2] * np.sign(directions[[0, 1], np.abs(directions[:2]).argmax(1)])[:, None]
    )
    explained = lengths[:2] ** 2 / max(lengths @ lengths, 1e-300)
    return PrincipalAxes(directions, points @ directions.T, explained)


def spread_block(
    block: Posterior, job: Job, _: np.ndarray, *, directions: np.ndarray, prob: float
) -> Spread:
    points = directions @ block.roots(job) / np.sqrt(2)
    points -= average(points, job.weights)[..., None]
    variances, turn = np.linalg.eigh(average(points[:, :, None] * points[:, None], job.weights))
    widths = np.sqrt(np.maximum(variances, 1e-12 * variances[:, 1:] + 1e-300))
    radii = np.linalg.norm(turn.mT @ points / widths[..., None], axis=1)
    ellipse = turn * (widths * quantiles(radii, [prob], job.weights)[0, :, None])[:, None]
    return Spread(ellipse, job.stats(points), block.faults(job))
