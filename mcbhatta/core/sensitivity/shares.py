"""The influence series from which steps are found, and the share of the risk of a noisy step."""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import Loss
from mcbhatta.core.regret import SMALLEST_RISK


class Influence(NamedTuple):
    """The plain estimate of each vector, and its series."""

    direction: np.ndarray
    """``(vector, category)``."""
    series: np.ndarray
    """φ, as ``(vector, category, sample)``. Its weighted mean is zero."""
    losses: np.ndarray
    """``(vector, sample)``."""


def influence_block(block: Posterior, job: Job, positions: np.ndarray) -> Influence:
    """Return the estimate of each vector with its whole series, which no gradients correct."""
    fit = block.fit(job)
    return Influence(direction=fit.solution.direction, series=fit.influence, losses=fit.losses)


class Step(NamedTuple):
    """A move of each vector's direction along the sphere, with its Monte Carlo errors."""

    value: np.ndarray
    """``(..., category)``."""
    mcse: np.ndarray
    """``(..., category)``."""
    square_mcse: np.ndarray
    """The first-order error of its squared length, which lacks the category axis."""


class Risk(NamedTuple):
    """The risk of each vector's estimate, against which a step is measured."""

    value: np.ndarray
    mcse: np.ndarray


class Share(NamedTuple):
    """A loss over the risk, with its Monte Carlo error."""

    value: np.ndarray
    mcse: np.ndarray


def loss_of_step(square: np.ndarray, loss: Loss) -> np.ndarray:
    """Return the loss between a and the direction along a + δ, given `square` = ‖δ‖².

    δ is orthogonal to a, so the overlap of the two is 1/√(1 + ‖δ‖²).
    """
    return loss.of_distance(square / (1 + square), 1 / np.sqrt(1 + square))


def share_of(step: Step, risk: Risk, loss: Loss) -> Share:
    """Return the share of each step. The risk must broadcast against its `square_mcse`.

    Noise alone gives a step the squared length Σ mcse², so that is subtracted, as it is from a
    regret. Where the true step is zero the first-order error vanishes, and that of a sum of
    squared normal errors is left.
    """
    noise = np.square(step.mcse).sum(-1)
    square = np.maximum(np.square(step.value).sum(-1) - noise, 0)
    # The entries' errors may all move as one, which makes their sum of squares vary the most.
    chi_square_error = np.sqrt(2) * noise
    loss_error = loss.scale * np.hypot(step.square_mcse, chi_square_error)

    divisor = np.maximum(risk.value, SMALLEST_RISK)
    share = loss_of_step(square, loss) / divisor
    return Share(value=share, mcse=np.hypot(loss_error, share * risk.mcse) / divisor)
