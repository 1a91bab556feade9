"""Regions that hold a given share of each vector's posterior.

There are two kinds: a ball around the estimate, and an ellipse in a map of all the vectors.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, average, quantile_influence, quantiles
from mcbhatta.core.roots import TINY

# --- The ball around the estimate, measured by the loss ---
# Its radius is a quantile of the draws' losses against the estimate. The radius has the error of
# any sample quantile, and a further one because the centre comes from the draws too.


class Region(NamedTuple):
    """A credible ball for each vector."""

    centre: Estimated
    radius: np.ndarray
    """The loss against the centre at the ball's rim, as ``(vector,)``."""
    radius_stats: SeriesStats


def _radius_gradient(
    roots: np.ndarray, direction: np.ndarray, is_at_rim: np.ndarray, job: Job
) -> np.ndarray:
    """Return how the radius changes as the centre moves, as ``(vector, category)``.

    It is the gradient of the mean loss of the draws at the rim, which `is_at_rim` marks as
    ``(vector, sample)``.
    """
    weights = is_at_rim.astype(float)
    if job.weights is not None:
        weights *= job.weights
    weights /= np.maximum(weights.sum(1, keepdims=True), TINY)
    return job.loss.risk_gradient(roots, direction, job.loss.pull(roots, direction) * weights)


def region_block(block: Posterior, job: Job, _: np.ndarray, *, prob: float) -> Region:
    """Return the ball that holds `prob` of the draws, for each vector of a block."""
    fit = block.fit(job)
    radius, radius_series, is_at_rim = quantile_influence(fit.losses, prob, job.weights)
    gradient = _radius_gradient(block.roots(job), fit.solution.direction, is_at_rim, job)
    # Each draw also moves the radius by moving the centre.
    radius_series += np.einsum("bk,bkn->bn", gradient, fit.influence)
    return Region(
        centre=add_error_bars(block.faults(job), fit, job),
        radius=radius,
        radius_stats=job.stats(radius_series),
    )


# --- Ellipses in a map of the vectors ---
# Hellinger distance is Euclidean in √(p/2), so the principal axes of the mean roots are its
# principal coordinates. One pass over the draws finds the mean roots, and a second projects each
# draw on the axes.

# An ellipse's smaller variance is at least this share of its larger one. Draws that lie on a line,
# as a coin's nearly do, would otherwise be divided by a width of zero.
LEAST_VARIANCE_RATIO = 1e-12


class PrincipalAxes(NamedTuple):
    """The plane in which the vectors differ most, and their places in it."""

    directions: np.ndarray
    """The two axes, as ``(axis, category)``."""
    centres: np.ndarray
    """The coordinates of the mean roots, as ``(vector, axis)``."""
    explained: np.ndarray
    """Each axis's share of the variance between the vectors."""


class Scatter(NamedTuple):
    """How each vector's draws lie about its centre in the plane."""

    ellipse: np.ndarray
    """For each vector, the 2×2 map from the unit circle to an ellipse that holds given mass."""
    stats: SeriesStats
    """The statistics of its two coordinates, as ``(vector, axis)``."""
    faults: np.ndarray


def mean_roots_block(block: Posterior, job: Job, _: np.ndarray) -> np.ndarray:
    """Return E[√p] for a block, as ``(vector, category)``."""
    return average(block.roots(job), job.weights)


def principal_axes(mean_roots: np.ndarray) -> PrincipalAxes:
    """Return the first two principal axes of the mean roots, which are ``(vector, category)``."""
    points = (mean_roots - mean_roots.mean(0)) / np.sqrt(2)
    _, singular_values, all_directions = np.linalg.svd(points, full_matrices=False)

    # The signs are arbitrary, so the largest entry of each direction is made positive.
    directions = all_directions[:2]
    largest_entries = directions[[0, 1], np.abs(directions).argmax(1)]
    directions = directions * np.sign(largest_entries)[:, None]

    total_variance = max(singular_values @ singular_values, TINY)
    return PrincipalAxes(
        directions=directions,
        centres=points @ directions.T,
        explained=singular_values[:2] ** 2 / total_variance,
    )


def scatter_block(
    block: Posterior, job: Job, _: np.ndarray, *, directions: np.ndarray, prob: float
) -> Scatter:
    """Return the ellipses that hold `prob` of each vector's draws, in the plane of `directions`.

    An ellipse takes its shape from the draws' covariance, and its size from a quantile of their
    Mahalanobis radii, so its mass does not rest on the draws being normal.
    """
    points = directions @ block.roots(job) / np.sqrt(2)  # (vector, axis, draw)
    points -= average(points, job.weights)[..., None]
    covariance = average(points[:, :, None] * points[:, None], job.weights)

    variances, rotation = np.linalg.eigh(covariance)
    least_variance = LEAST_VARIANCE_RATIO * variances[:, 1:] + TINY
    widths = np.sqrt(np.maximum(variances, least_variance))

    radii = np.linalg.norm(rotation.mT @ points / widths[..., None], axis=1)
    radius = quantiles(radii, [prob], job.weights)[0]
    semi_axes = widths * radius[:, None]
    return Scatter(
        ellipse=rotation * semi_axes[:, None], stats=job.stats(points), faults=block.faults(job)
    )
