"""Linearising the estimator: the series from which its error bars come.

To first order, the Monte Carlo error of the direction is the mean of the draws' influences, and
that of the risk is the error of the mean of their losses. The linearisation fails where the top
eigenvalue is nearly tied, so ties are measured here too.

The formulas, and the layouts of roots and spread, are in `core.losses`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import SMALLEST_GAP, Response, Solution

# A second eigenvalue below this share of the first is too far off to tie with it.
RIVAL_SHARE = 0.1


class Linearised(NamedTuple):
    """The estimate of each vector in a block, with the series behind its error bars."""

    solution: Solution
    influence: Any
    """That of each draw on the direction, as ``(vector, category, sample)``.

    A route that cannot afford so large an array holds its statistics here instead, or None.
    """
    losses: np.ndarray
    """The loss of the estimate against each draw, as ``(vector, sample)``."""
    tie: np.ndarray
    """The gap between the top two eigenvalues in units of its MC error, as ``(vector,)``."""


Solver = Callable[[np.ndarray, Any, Job], tuple[Solution, Response]]
"""Takes roots, their spread and the job, and solves for the top eigenvector of M."""


def linearise_around(
    solution: Solution, response: Response, roots: np.ndarray, spread: np.ndarray | None, job: Job
) -> Linearised:
    """Return a solution with its series. `roots` and `spread` are overwritten."""
    tie = tie_scores([(roots, spread)], solution, job)
    residuals, losses = job.loss.residuals_and_losses(roots, spread, solution.direction, job)
    return Linearised(solution=solution, influence=response(residuals), losses=losses, tie=tie)


def solve_dense(
    roots: np.ndarray, spread: np.ndarray | None, job: Job
) -> tuple[Solution, Response]:
    """Return the solution and its response, by forming the whole moment. It serves any loss."""
    return solve_moment(job.loss.moment(roots, spread, job), job)


def linearise(
    roots: np.ndarray, job: Job, spread: np.ndarray | None = None, solve: Solver = solve_dense
) -> Linearised:
    """Return the solution for these roots, with its series. `roots` and `spread` are overwritten.

    `solve` may be a faster way to the top eigenvector. Losses that need none ignore it.
    """
    if not job.loss.by_eigenvector:
        solve = solve_dense
    solution, response = solve(roots, spread, job)
    return linearise_around(solution, response, roots, spread, job)


# The same steps one by one, for a mixture, which adds up its parts' moments in between.


def loss_moment(roots: np.ndarray, spread: np.ndarray | None, job: Job) -> np.ndarray:
    """Return the `Loss.moment` of the job's loss."""
    return job.loss.moment(roots, spread, job)


def solve_moment(moment: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """Return the solution and its response, given the moment of the job's loss."""
    solution = job.loss.solve(moment)
    return solution, job.loss.response(moment, solution, job)


def residuals_and_losses(
    roots: np.ndarray, spread: np.ndarray | None, direction: np.ndarray, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `Loss.residuals_and_losses` of the job's loss. The inputs are overwritten."""
    return job.loss.residuals_and_losses(roots, spread, direction, job)


# Ties. The *pair* of a vector is its direction and its nearest rival.


def tie_scores(parts: Sequence[tuple[np.ndarray, Any]], solution: Solution, job: Job) -> np.ndarray:
    """Return the gap between the top two eigenvalues over its MC error, as ``(vector,)``.

    It is infinite where no rival is close. `parts` are roots and their spread, for one run of
    draws after another.
    """
    scores = np.full(len(solution.value), np.inf)
    # A slice, since there may be no rival at all.
    nearest_value = solution.rival_values[:, -1:]
    has_close_rival = (nearest_value > RIVAL_SHARE * solution.value[:, None]).any(1)
    if not has_close_rival.any():
        return scores

    pair = np.stack(
        [solution.direction[has_close_rival], solution.rivals[has_close_rival, :, -1]], axis=1
    )
    # A mask would copy the draws of a lone, large vector.
    selection = slice(None) if has_close_rival.all() else has_close_rival
    pair_moments = []
    for roots, spread in parts:
        projected = job.backend.product(pair, roots[selection])
        part_moments = projected[:, :, None] * projected[:, None]
        if spread is not None:
            part_moments += (pair[:, :, None] * pair[:, None]) @ spread[selection, None]
        pair_moments.append(part_moments)
    scores[has_close_rival] = gap_over_error(np.concatenate(pair_moments, -1), job)
    return scores


def gap_over_error(pair_moments: np.ndarray, job: Job) -> np.ndarray:
    """Return the gap between the top two eigenvalues over its MC error, as ``(vector,)``.

    `pair_moments` is each draw's term of M in the basis of the pair, ``(vector, 2, 2, sample)``.
    The gap of a symmetric 2×2 matrix is the length of (M₀₀ − M₁₁, 2M₀₁), so both errors count.
    """
    top = pair_moments[:, 0, 0]
    difference = top - pair_moments[:, 1, 1]
    components = np.stack([difference, 2 * pair_moments[:, 0, 1]], axis=1)
    error = np.linalg.norm(job.stats(components).mcse, axis=1)
    least_error = np.maximum(job.errors.least_tie_error * job.average(top), SMALLEST_GAP)
    return job.average(difference) / np.maximum(error, least_error)
