"""Every loss by which a point can be scored: the Bhattacharyya losses, and two familiar ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from mcbhatta._checks import choice
from mcbhatta.core.losses import LOSSES, find_loss


class Score(NamedTuple):
    bayes: str
    """The estimator whose posterior expected loss is the least."""
    of_draws: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """As `Loss.of_draws`: it takes the roots of the truths, and those of the point."""


def _squared(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.square(np.square(roots) - np.square(direction)[..., None]).sum(-2)


def _squared_of_coin(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A single probability has one error, though it is stored with two sides."""
    return _squared(roots, direction) / 2


def _divergence(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.maximum(rel_entr(np.square(roots), np.square(direction)[..., None]).sum(-2), 0)


def find_score(name: str, coins: bool) -> Score:
    scores = {loss: Score(loss, find_loss(loss).of_draws) for loss in LOSSES} | {
        "squared": Score("mean", _squared_of_coin if coins else _squared),
        "KL": Score("mean", _divergence),
    }
    return scores[choice(name, "loss", scores)]
