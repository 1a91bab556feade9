"""What a simulation study keeps of one refit: its estimates, and the losses that it expects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.error_models import ErrorModel
from mcbhatta.core.regret import directions
from mcbhatta.core.scores import Score


class Refit(NamedTuple):
    directions: np.ndarray
    """The roots of the estimates, ``(estimator, vector, category)``. NaN if undefined."""
    stated: np.ndarray
    """Posterior expected losses, ``(loss, estimator, vector)``."""
    lower: np.ndarray
    upper: np.ndarray
    r_hat: float
    ess: float


def mean_losses(roots: np.ndarray, points: np.ndarray, scores: Sequence[Score]) -> np.ndarray:
    """As ``(loss, point, vector)``, for roots ``(vector, category, draw)``."""
    losses = [[score.of_draws(roots, point).mean(-1) for point in points] for score in scores]
    return np.reshape(losses, (len(scores), len(points), len(roots)))


def _on_halves(block: np.ndarray, named: Sequence[str], scores: Sequence[Score]) -> np.ndarray:
    """The mean of the losses that each half of the draws expects of its own estimates."""
    draws = block.reshape(-1, *block.shape[2:])
    size, job = len(draws) // 2, Job()
    halves = Posterior(np.concatenate([draws[:size], draws[-size:]], 1)[None], job.errors)
    losses = mean_losses(halves.roots(job), directions(halves, job, named), scores)
    return losses.reshape(*losses.shape[:2], 2, -1).mean(2)


def summarise_refit(
    draws: np.ndarray,
    named: Sequence[str],
    given: np.ndarray,
    scores: Sequence[Score],
    ci_prob: float,
) -> Refit:
    """`draws` are those of a `Posterior`. The `given` directions come after the `named` ones."""
    job = Job(errors=ErrorModel(len(draws)))
    block = Posterior(draws, job.errors).as_block()
    roots = block.roots(job)
    points = np.concatenate([directions(block, job, named), given])
    stated = mean_losses(roots, points, scores)
    # An estimate flatters the draws that it came from, by twice as much in a run half as long.
    with np.errstate(invalid="ignore"):
        optimism = stated[:, : len(named)] - _on_halves(block.values, named, scores)
    stated[:, : len(named)] += np.where(np.isfinite(optimism), optimism, 0)
    _, lower, upper = block.marginals(job, ci_prob)
    stats = job.stats(roots)
    return Refit(points, stated, lower, upper, float(stats.r_hat.max()), float(stats.ess.min()))
