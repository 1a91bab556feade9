"""What a simulation study keeps of one refit: its estimates, and the losses that it expects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import Score
from mcbhatta.core.mcse.error_models import ErrorModel
from mcbhatta.core.regret import named_directions


class Refit(NamedTuple):
    """The summary of one refit's draws."""

    directions: np.ndarray
    """The roots of the estimates, as ``(estimator, vector, category)``. NaN if undefined."""
    stated: np.ndarray
    """The posterior expected losses, as ``(loss, estimator, vector)``."""
    lower: np.ndarray
    upper: np.ndarray
    """The ends of the credible intervals, as ``(vector, category)``."""
    r_hat: float
    ess: float
    """The worst R-hat and effective sample size among the roots of all entries."""


def mean_losses(roots: np.ndarray, points: np.ndarray, scores: Sequence[Score]) -> np.ndarray:
    """Return each point's mean loss against the draws, as ``(loss, point, vector)``.

    `roots` is ``(vector, category, sample)``. `points` are roots, as ``(point, vector, category)``.
    """
    losses = np.empty((len(scores), len(points), len(roots)))
    for i, score in enumerate(scores):
        for j, point in enumerate(points):
            losses[i, j] = score.of_draws(roots, point).mean(-1)
    return losses


def _losses_stated_by_halves(
    block: np.ndarray, named: Sequence[str], scores: Sequence[Score]
) -> np.ndarray:
    """Return the mean of the losses that each half of the draws expects of its own estimates.

    `block` is ``(chain, draw, vector, category)``, and the result ``(loss, estimator, vector)``.
    """
    samples = block.reshape(-1, *block.shape[2:])
    half = len(samples) // 2
    job = Job()
    # The halves stand side by side, as twice as many vectors in one chain.
    side_by_side = np.concatenate([samples[:half], samples[-half:]], axis=1)
    halves = Posterior(side_by_side[None], job.errors)
    losses = mean_losses(halves.roots(job), named_directions(halves, job, named), scores)
    return losses.reshape(*losses.shape[:2], 2, -1).mean(2)


def summarise_refit(
    draws: np.ndarray,
    named: Sequence[str],
    given: np.ndarray,
    scores: Sequence[Score],
    ci_prob: float,
) -> Refit:
    """Return the estimates, expected losses, intervals and diagnostics of one refit.

    `draws` is ``(chain, draw, *batch, category)``. The estimators are the `named` ones, followed by
    the `given` directions, which are ``(estimator, vector, category)``.
    """
    job = Job(errors=ErrorModel(len(draws)))
    block = Posterior(draws, job.errors).as_block()
    roots = block.roots(job)
    directions = np.concatenate([named_directions(block, job, named), given])
    stated = mean_losses(roots, directions, scores)

    # An estimate flatters the draws that it came from, by twice as much in a run half as long. So
    # the difference between the whole and its halves is the whole's own optimism.
    fitted = slice(len(named))
    with np.errstate(invalid="ignore"):
        optimism = stated[:, fitted] - _losses_stated_by_halves(block.values, named, scores)
    stated[:, fitted] += np.where(np.isfinite(optimism), optimism, 0)

    marginals = block.marginals(job, ci_prob)
    stats = job.stats(roots)
    return Refit(
        directions=directions,
        stated=stated,
        lower=marginals.lower,
        upper=marginals.upper,
        r_hat=float(stats.r_hat.max()),
        ess=float(stats.ess.min()),
    )
