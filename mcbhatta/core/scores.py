"""Every loss by which a point can be scored: the Bhattacharyya losses, and two familiar ones.

Those two are the squared error and the Kullback-Leibler divergence. The posterior mean is the
Bayes estimate for both, so they need no `Loss` record.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from mcbhatta._checks import choice
from mcbhatta.core.losses import LOSSES, find_loss


class Score(NamedTuple):
    """A loss by which a point is scored against truths."""

    bayes: str
    """The name of the estimator whose posterior expected loss is the least."""
    of_draws: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """As `Loss.of_draws`: it takes the roots of the truths, and those of the point."""


def _squared_error(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return Σ(p − q)² for each truth p and the point q."""
    point = np.square(direction)[..., None]
    return np.square(np.square(roots) - point).sum(-2)


def _squared_error_of_coin(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the squared error of a single probability, which is stored with two sides."""
    return _squared_error(roots, direction) / 2


def _kl_divergence(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return Σ p log(p/q) for each truth p and the point q."""
    point = np.square(direction)[..., None]
    divergence = rel_entr(np.square(roots), point).sum(-2)
    # Rounding can take it below zero.
    return np.maximum(divergence, 0)


def find_score(name: str, coins: bool) -> Score:
    """Return the score with this name. `coins` says that the vectors are single probabilities."""
    scores = {loss: Score(bayes=loss, of_draws=find_loss(loss).of_draws) for loss in LOSSES}
    squared_error = _squared_error_of_coin if coins else _squared_error
    scores["squared"] = Score(bayes="mean", of_draws=squared_error)
    scores["KL"] = Score(bayes="mean", of_draws=_kl_divergence)
    return scores[choice(name, "loss", scores)]
