"""The two Bayes estimators, and the influence of each draw on them.

Everything is on the root scale: the estimate is ``direction**2``.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import average

# A second eigenvalue below this share of the first is too far off to tie with it.
RIVAL_SHARE = 0.1
# Keeps an exact tie finite; `tie_score` reports it.
SMALLEST_GAP = 1e-12


class Solution(NamedTuple):
    direction: np.ndarray
    """a, ``(vector, category)``."""
    value: np.ndarray
    """The expected B or B² that it attains: ‖m‖ or λ."""
    rivals: np.ndarray
    """The other eigenvectors of M that matter, as columns, largest last. None for 1−B."""
    rival_values: np.ndarray


class Linearised(NamedTuple):
    solution: Solution
    influence: Any
    """Of each draw on the direction, laid out as roots are; or what `wide` kept of it."""
    losses: np.ndarray
    """Of the estimate against each draw."""
    tie: np.ndarray
    """The gap between the top two eigenvalues, in units of its MC error."""


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def solve_linear(mean_root: np.ndarray) -> Solution:
    none = np.empty((*mean_root.shape, 0))
    return Solution(unit(mean_root), np.linalg.norm(mean_root, axis=-1), none, none[:, 0])


def solve_squared(second_moment: np.ndarray) -> Solution:
    values, vectors = np.linalg.eigh(second_moment)
    # eigh is accurate to 1e-16 of the largest entry. Multiplying by M, a sum of non-negative
    # terms, gives rare categories their relative accuracy back.
    direction = second_moment @ (second_moment @ np.abs(vectors[..., -1:]))
    return Solution(unit(direction[..., 0]), values[:, -1], vectors[..., :-1], values[:, :-1])


def eigenvalue_gaps(value: np.ndarray, rival_values: np.ndarray) -> np.ndarray:
    return np.maximum(value[:, None] - rival_values, SMALLEST_GAP * value[:, None])


def response(second_moment: np.ndarray, solution: Solution) -> np.ndarray:
    """(λI − M)⁺ on vectors orthogonal to a, in a form that keeps rare categories accurate."""
    gaps = eigenvalue_gaps(solution.value, solution.rival_values)
    correction = (second_moment @ solution.rivals / gaps[:, None]) @ solution.rivals.mT
    return (np.eye(second_moment.shape[-1]) + correction) / solution.value[:, None, None]


def tie_score(pair_moments: np.ndarray, job: Job) -> np.ndarray:
    """Gap over its MC error, from each draw's 2×2 part of M in the top two eigenvectors."""
    difference = pair_moments[:, 0, 0] - pair_moments[:, 1, 1]
    errors = job.stats(np.stack([difference, 2 * pair_moments[:, 0, 1]], axis=1)).mcse
    gap = average(difference, job.weights)
    least = job.errors.least_tie_error * average(pair_moments[:, 0, 0], job.weights)
    return gap / np.maximum(np.linalg.norm(errors, axis=1), np.maximum(least, SMALLEST_GAP))


def ties(parts: Sequence[tuple[np.ndarray, Any]], solution: Solution, job: Job) -> np.ndarray:
    """`parts` are roots and their spread, for one run of draws after another."""
    tie = np.full(len(solution.value), np.inf)
    close = (solution.rival_values[:, -1:] > RIVAL_SHARE * solution.value[:, None]).any(1)
    if not close.any():
        return tie
    pair = np.stack([solution.direction[close], solution.rivals[close, :, -1]], axis=1)
    # A mask would copy the draws of a lone, large vector.
    some, pair_moments = slice(None) if close.all() else close, []
    for roots, spread in parts:
        projected = job.backend.product(pair, roots[some])
        pair_moments.append(projected[:, :, None] * projected[:, None])
        if spread is not None:
            pair_moments[-1] += (pair[:, :, None] * pair[:, None]) @ spread[some, None]
    tie[close] = tie_score(np.concatenate(pair_moments, -1), job)
    return tie


def second_moment(roots: np.ndarray, spread: np.ndarray | None, job: Job) -> np.ndarray:
    moment = job.backend.gram(roots, job.weights)
    if spread is not None:
        diagonal = np.arange(roots.shape[1])
        moment[:, diagonal, diagonal] += average(spread, job.weights)
    return moment


Response = Callable[[np.ndarray], np.ndarray]
"""Multiplies by (λI − M)⁺, and may overwrite its argument."""
Solver = Callable[[np.ndarray, Any, Job], tuple[Solution, Response]]
"""Takes roots, their spread and the job, for 1−B²."""


def solve_moment(moment: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """From E[s] for 1−B, and from M for 1−B²."""
    if not job.loss.by_eigenvector:
        solution = solve_linear(moment)
        return solution, lambda rows: np.multiply(rows, 1 / solution.value[:, None, None], out=rows)
    solution = solve_squared(moment)
    return solution, partial(job.backend.transform, response(moment, solution))


def loss_moment(roots: np.ndarray, spread: np.ndarray | None, job: Job) -> np.ndarray:
    """The one that `solve_moment` takes."""
    return (
        second_moment(roots, spread, job)
        if job.loss.by_eigenvector
        else average(roots, job.weights)
    )


def solve_dense(
    roots: np.ndarray, spread: np.ndarray | None, job: Job
) -> tuple[Solution, Response]:
    return solve_moment(loss_moment(roots, spread, job), job)


def residuals_and_losses(
    roots: np.ndarray, spread: np.ndarray | None, direction: np.ndarray, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    """The `Response` to the residuals is each draw's influence. They are written over `roots`."""
    loss = job.loss
    overlap = job.backend.product(direction[:, None], roots)[:, 0]
    distance = job.backend.residuals(roots, direction, overlap, loss.by_eigenvector)
    if spread is not None and not loss.by_eigenvector:
        distance += spread.sum(1)
    elif spread is not None:
        distance += loss.of_spread(direction, spread)
        spread -= direction[:, None] ** 2 @ spread
        spread *= direction[:, :, None]
        roots += spread
    return roots, loss.of_distance(distance, overlap)


def linearise(
    roots: np.ndarray, job: Job, spread: np.ndarray | None = None, solve: Solver = solve_dense
) -> Linearised:
    """Fit the estimator to `roots`. They and `spread` are overwritten.

    A draw may stand for a whole conditional posterior. For 1−B, `roots` is then its E[√p] and
    `spread` sums to its total variance; for 1−B², its E[√p √pᵀ] is ssᵀ + diag(`spread`).
    """
    solution, respond = (solve if job.loss.by_eigenvector else solve_dense)(roots, spread, job)
    tie = ties([(roots, spread)], solution, job)
    residuals, losses = residuals_and_losses(roots, spread, solution.direction, job)
    return Linearised(solution, respond(residuals), losses, tie)
