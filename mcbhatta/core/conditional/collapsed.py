"""Estimates from draws of a Dirichlet's concentration, by its exact moments.

With many categories, M = E[s sᵀ] + diag(D) is never formed. Its top eigenvector solves
E[s sᵀ]a = θ·(λ − D)a with θ = 1, and a block Davidson method finds it in a few passes. The
diagonal gives nearly all of (λI − M)⁺, and the few other θ that are not negligible correct it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mcbhatta.core.conditional.exchangeable import Merged
from mcbhatta.core.dirichlet import roots_and_spread, top_eigenvector
from mcbhatta.core.estimator.influence import Linearised, Solver, linearise, solve_dense
from mcbhatta.core.estimator.wide import NEGLIGIBLE
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import SMALLEST_GAP, Response, Solution, unit
from mcbhatta.core.mcse.reliability import Flag, draw_faults

DENSE_UP_TO = 100
_SPARE_VECTORS = 3
_SLAB_VALUES = 60_000
# Equal concentrations are a symmetric prior, not a sampler's underflow.
NOT_UNIFORM = ~int(Flag.UNIFORM_DRAWS)


class _Resolvent(NamedTuple):
    """(λI − M)⁺ = diag(`inverse_gap`) + `left` @ `right`, on vectors orthogonal to a."""

    inverse_gap: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def apply_to(self, rows: np.ndarray) -> None:
        pulls = self.right @ rows
        step = max(1, _SLAB_VALUES // rows.shape[1])
        for start in range(0, len(rows), step):
            cut = slice(start, start + step)
            rows[cut] *= self.inverse_gap[cut, None]
            rows[cut] += self.left[cut] @ pulls


def _solve_one(
    roots: np.ndarray, spread: np.ndarray, weights: np.ndarray
) -> tuple[Solution, _Resolvent]:
    categories, size = roots.shape
    diagonal = spread @ weights
    # A fixed seed: the start only affects rounding, and results should repeat.
    mixtures = np.random.default_rng(0).standard_normal((size, 1 + _SPARE_VECTORS))
    mixtures[:, 0] = 1
    fresh = roots @ (mixtures * weights[:, None])
    fresh[:, 0] = top_eigenvector(fresh[None, :, 0], diagonal[None])[0]
    # With these in the basis, λ starts above D, and a rival that D alone makes is seen.
    fresh = np.column_stack([fresh, np.arange(categories)[:, None] == np.argsort(diagonal)[-2:]])
    basis = image = np.empty((categories, 0))
    for sweep in itertools.count(1):
        fresh = np.linalg.qr(np.hstack([basis, fresh]))[0][:, basis.shape[1] :]
        basis = np.hstack([basis, fresh])
        image = np.hstack([image, ((fresh.T @ roots * weights) @ roots.T).T])
        outer, of_diagonal = basis.T @ image, basis.T @ (diagonal[:, None] * basis)
        values, rotation = np.linalg.eigh(outer + of_diagonal)
        gap = np.maximum(values[-1] - diagonal, SMALLEST_GAP * values[-1])[:, None]
        whiten = np.linalg.inv(np.linalg.cholesky(basis.T @ (gap * basis)))
        ratios, turn = np.linalg.eigh(whiten @ outer @ whiten.T)
        ratios, turn = ratios[::-1], whiten.T @ turn[:, ::-1]
        watched = turn[:, : 2 * int((ratios > NEGLIGIBLE).sum()) + _SPARE_VECTORS - 1]
        fresh = image @ watched / gap - basis @ watched * ratios[: watched.shape[1]]
        errors = np.sqrt(gap.T @ np.square(fresh))[0]
        settled = errors[0] < 1e-9 and errors.max() < NEGLIGIBLE / 4 and sweep > 1
        if settled or basis.shape[1] == categories:
            break
    # Through the image, whose rows scale with their categories, rare ones keep their accuracy.
    kept = max(int((ratios > NEGLIGIBLE / 8).sum()), 1)
    vectors = image @ turn[:, :kept] / gap / ratios[:kept]
    direction, others = unit(np.abs(vectors[:, 0])), vectors[:, 1:]
    gained = others * (ratios[1:kept] / np.maximum(1 - ratios[1:kept], SMALLEST_GAP))
    along = direction / gap[:, 0] + others @ (direction @ gained)
    resolvent = _Resolvent(
        1 / gap[:, 0], np.column_stack([gained, -direction]), np.vstack([others.T, along])
    )
    rivals = slice(-1 - _SPARE_VECTORS, -1)
    return Solution(direction, values[-1], basis @ rotation[:, rivals], values[rivals]), resolvent


def solve_any(roots: np.ndarray, spread: np.ndarray, job: Job) -> tuple[Solution, Response]:
    if roots.shape[1] <= DENSE_UP_TO:
        return solve_dense(roots, spread, job)
    size = roots.shape[-1]
    weights = (np.ones(size) if job.weights is None else job.weights) / size
    solved = [_solve_one(*vector, weights) for vector in zip(roots, spread, strict=True)]

    def respond(residuals: np.ndarray) -> np.ndarray:
        for rows, (_, resolvent) in zip(residuals, solved, strict=True):
            resolvent.apply_to(rows)
        return residuals

    return Solution(*map(np.stack, zip(*(one for one, _ in solved), strict=True))), respond


def solve_exact(roots: np.ndarray, spread: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """For one Dirichlet. Its answer is unique and has no error, so no rival matters."""
    root, diagonal = roots[..., 0], spread[..., 0]
    direction = top_eigenvector(root, diagonal)
    value = (root * direction).sum(1) ** 2 + (diagonal * direction**2).sum(1)
    nothing = np.zeros_like(roots)
    return Solution(direction, value, nothing, nothing[:, 0]), np.zeros_like


def linearise_concentration(
    alpha: np.ndarray, job: Job, never_seen: np.ndarray | None = None, solve: Solver = solve_any
) -> Linearised:
    """`alpha` is laid out as roots are. The compiled backend overwrites it.

    The categories that are `never_seen` come back as one, for `Merged` to part again.
    """
    roots, spread = roots_and_spread(alpha, job.loss, job.backend.half_moment)
    if never_seen is not None:
        roots, spread, inside = Merged(never_seen).moments(roots, spread, job.loss)
    fit = linearise(roots, job, spread, solve)
    return fit if never_seen is None else fit._replace(losses=fit.losses + inside)


def total_faults(totals: np.ndarray, chains: int) -> np.ndarray:
    """As `draw_faults`, from a sum of α, ``(vector, draw)``, that moves whenever α does."""
    return draw_faults(totals.T.reshape(chains, -1, len(totals), 1)) & NOT_UNIFORM
