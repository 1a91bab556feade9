"""What leaving out one observation does to the estimate.

Without an observation, the posterior is the present one reweighted by the inverse of its
likelihood. The mean of the influence series under those weights is one Newton step toward the
estimate without it. That is exact for 1−B, and for 1−B² it errs by a fraction of about the risk.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.losses import Loss, unit
from mcbhatta.core.mcse import checks
from mcbhatta.core.mcse.series import average
from mcbhatta.core.roots import TINY
from mcbhatta.core.sensitivity.batches import batch_means, squared_error
from mcbhatta.core.sensitivity.shares import Influence, Risk, Share, Step, share_of

# The weights are trusted if they keep this part of the draws' worth. With less, the smoothing and
# the tail that was not met leave the share too low by more than its error bar allows.
LEAST_TRUSTED_WORTH = 0.5


class LeftOut(NamedTuple):
    """What leaving out each observation does. Its arrays have the observations first."""

    shift: np.ndarray
    """The change of the estimate, ``(observation, vector, category)``."""
    shift_mcse: np.ndarray
    share: Share
    """``(observation, vector)``. Like the shift, it is NaN where it cannot be measured."""
    pareto_k: np.ndarray
    """``(observation,)``. It is NaN where the weights have no tail to fit."""
    is_trusted: np.ndarray
    """Whether the weights are even enough for the error bars to hold, ``(observation,)``."""


class _Weights(NamedTuple):
    """The weights without each observation, and what their checks found."""

    values: np.ndarray
    """``(observation, sample)``. Each row has a mean of one."""
    pareto_k: np.ndarray
    is_measurable: np.ndarray
    """No few weights outweigh the rest. Their tail may still be too heavy for an error bar."""
    is_trusted: np.ndarray


def _weights_without(log_likelihood: np.ndarray, draw_weights: np.ndarray | None) -> _Weights:
    """Return the weights that leave out each row of `log_likelihood`, ``(observation, sample)``.

    `draw_weights` are the weights that the draws have already.
    """
    weights = np.exp(log_likelihood.min(1, keepdims=True) - log_likelihood)
    if draw_weights is not None:
        weights *= draw_weights
    weights /= weights.mean(1, keepdims=True)

    given_worth = weights.shape[1] if draw_weights is None else checks.weights_ess(draw_weights)
    pareto_k = np.full(len(weights), np.nan)
    is_measurable = np.ones(len(weights), bool)
    is_trusted = np.ones(len(weights), bool)
    # In a large data set nearly all observations have harmless weights, and need no closer look.
    for row in np.flatnonzero(weights.max(1) >= checks.HARMLESS_WEIGHT_RATIO):
        smoothed, pareto_k[row] = checks.pareto_smoothed(weights[row])
        stats = checks.WeightStats(pareto_k[row], checks.weights_ess(weights[row]))
        is_measurable[row] = not checks.do_few_weights_dominate(weights[row], stats)
        keeps_worth = stats.weights_ess >= LEAST_TRUSTED_WORTH * given_worth
        is_trusted[row] = keeps_worth and not checks.are_weights_degenerate(weights[row], stats)
        # Smoothing would change the given weights too, and that would pass for influence.
        if draw_weights is None:
            weights[row] = smoothed
    return _Weights(weights, pareto_k, is_measurable, is_trusted)


def _steps(weights: np.ndarray, draw_weights: np.ndarray | None, influence: Influence) -> Step:
    """Return the step under each row of `weights`, as ``(observation, vector, category)``.

    It is a difference on the same draws, so its error comes only from how far the weights are from
    the `draw_weights` ones.
    """
    samples = weights.shape[1]
    changes = weights - (1 if draw_weights is None else draw_weights)
    deviations = batch_means(changes, influence.series)

    # The influence was divided by the mean of B^power, which the new weights change too.
    mean_overlap = 1 - average(influence.losses, draw_weights)
    new_mean_overlap = 1 - weights @ influence.losses.T / samples
    deviations *= (mean_overlap / np.maximum(new_mean_overlap, TINY))[..., None]

    step = deviations.mean(0)
    # The step is a ratio, and a batch with more of the weight accounts for more of it.
    weight_of_batch = batch_means(weights, np.ones(samples))
    deviations -= weight_of_batch[..., None, None] * step
    square_deviations = 2 * np.einsum("ovk,govk->gov", step, deviations)
    return Step(
        value=step,
        mcse=np.sqrt(squared_error(deviations)),
        square_mcse=np.sqrt(squared_error(square_deviations)),
    )


def leave_out(
    log_likelihood: np.ndarray,
    influence: Influence,
    weights: np.ndarray | None,
    risk: Risk,
    loss: Loss,
) -> LeftOut:
    """Return the effect of leaving out each row of `log_likelihood`, ``(observation, sample)``.

    `weights` are those of the draws, and `risk` is ``(vector,)``.
    """
    without = _weights_without(log_likelihood, weights)
    step = _steps(without.values, weights, influence)
    share = share_of(step, risk, loss)
    moved_direction = unit(influence.direction + step.value)
    shift = moved_direction**2 - influence.direction**2
    shift_mcse = 2 * np.abs(moved_direction) * step.mcse

    # Weights that miss part of their target understate the step, so no number is given for them.
    for numbers in (shift, shift_mcse, share.value, share.mcse):
        numbers[~without.is_measurable] = np.nan
    return LeftOut(
        shift=shift,
        shift_mcse=shift_mcse,
        share=share,
        pareto_k=without.pareto_k,
        is_trusted=without.is_trusted,
    )
