"""Estimates from draws of a Dirichlet's concentration, by its exact moments.

With many categories, M = E[s sᵀ] + diag(D) is never formed. Its top eigenvector solves
E[s sᵀ]a = θ·(λ − D)a with θ = 1, and a block Davidson method finds it in a few passes. The
diagonal gives nearly all of (λI − M)⁺, and the few other θ that are not negligible correct it.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from mcbhatta.core.base.dirichlet import roots_and_spread, top_eigenvector
from mcbhatta.core.base.roots import series_first
from mcbhatta.core.conditional.exchangeable import Merged, evened
from mcbhatta.core.conditional.sources import DirichletDraws
from mcbhatta.core.estimator.estimate import Estimated, Marginals, estimated
from mcbhatta.core.estimator.estimators import (
    SMALLEST_GAP,
    Linearised,
    Response,
    Solution,
    linearise,
    solve_dense,
    unit,
)
from mcbhatta.core.estimator.wide import NEGLIGIBLE
from mcbhatta.core.mcse.reliability import FLAG_TYPE, Flag, draw_faults
from mcbhatta.core.mcse.series import quantiles
from mcbhatta.core.run.job import Job

DENSE_UP_TO = 100
_SPARE_VECTORS = 3
_SLAB_VALUES = 60_000
_PROBED = 64
# Equal concentrations are a symmetric prior, not a sampler's underflow.
_NOT_UNIFORM = ~int(Flag.UNIFORM_DRAWS)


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


def _solve_wide(roots: np.ndarray, spread: np.ndarray, job: Job) -> tuple[Solution, Response]:
    size = roots.shape[-1]
    weights = (np.ones(size) if job.weights is None else job.weights) / size
    solved = [_solve_one(*vector, weights) for vector in zip(roots, spread, strict=True)]

    def respond(residuals: np.ndarray) -> np.ndarray:
        for rows, (_, resolvent) in zip(residuals, solved, strict=True):
            resolvent.apply_to(rows)
        return residuals

    return Solution(*map(np.stack, zip(*(one for one, _ in solved), strict=True))), respond


def _solve_exact(roots: np.ndarray, spread: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """For one Dirichlet. Its answer is unique and has no error, so no rival matters."""
    root, diagonal = roots[..., 0], spread[..., 0]
    direction = top_eigenvector(root, diagonal)
    value = (root * direction).sum(1) ** 2 + (diagonal * direction**2).sum(1)
    nothing = np.zeros_like(roots)
    return Solution(direction, value, nothing, nothing[:, 0]), np.zeros_like


def linearise_concentration(
    alpha: np.ndarray, job: Job, alike: np.ndarray | None = None
) -> Linearised:
    """`alpha` is laid out as roots are. The compiled backend overwrites it.

    The categories that are `alike` come back as one, for `Merged` to part again.
    """
    roots, spread = roots_and_spread(alpha, job.loss, job.backend.half_moment)
    if alike is not None:
        roots, spread, inside = Merged(alike).moments(roots, spread, job.loss)
    wide = roots.shape[1] > DENSE_UP_TO
    fit = linearise(
        roots, job, spread, _solve_exact if job.exact else _solve_wide if wide else solve_dense
    )
    return fit if alike is None else fit._replace(losses=fit.losses + inside)


def concentration(block: DirichletDraws, job: Job) -> np.ndarray:
    """α, laid out as roots are."""
    return job.backend.unscaled(block.alpha())


def total_faults(totals: np.ndarray, job: Job) -> np.ndarray:
    """As `draw_faults`, from a sum of α, ``(vector, draw)``, that moves whenever α does."""
    if job.exact:
        return np.zeros(len(totals), FLAG_TYPE)
    return draw_faults(totals.T.reshape(job.chains, -1, len(totals), 1)) & _NOT_UNIFORM


def conditional_faults(alpha: np.ndarray, job: Job) -> np.ndarray:
    # Less the first draw: a huge count would round the others away.
    return total_faults((alpha[:, :_PROBED] - alpha[:, :_PROBED, :1]).sum(1), job)


def collapsed_block(block: np.ndarray | DirichletDraws, job: Job, _: np.ndarray) -> Estimated:
    if isinstance(block, DirichletDraws):
        alpha = concentration(block, job)
        faults = conditional_faults(alpha, job)
        if (alike := block.alike) is not None:
            merged = estimated(faults, linearise_concentration(alpha, job, alike), job)
            return Merged(alike).parted_estimate(merged)
    else:
        alpha, faults = job.backend.unscaled(block), draw_faults(block) & _NOT_UNIFORM
    return estimated(faults, linearise_concentration(alpha, job), job)


def beta_quantile(alpha: np.ndarray, level: float) -> np.ndarray:
    """Of each category of a Dirichlet, whose categories are on axis 1."""
    # Most cells of a sparse table are alike.
    rest = np.maximum(alpha.sum(1, keepdims=True) - alpha, 1e-300)
    pairs, which = np.unique(alpha + 1j * rest, return_inverse=True)
    return betaincinv(pairs.real, pairs.imag, level)[which].reshape(alpha.shape)


def conditional_means(alpha: np.ndarray) -> np.ndarray:
    """Written over `alpha`."""
    alpha *= 1 / alpha.sum(1, keepdims=True)
    return alpha


def mean_block(block: DirichletDraws, job: Job, _: np.ndarray) -> np.ndarray:
    return evened(conditional_means(concentration(block, job)).mean(-1), block.alike)


def conditional_marginals_block(
    block: DirichletDraws, job: Job, positions: np.ndarray, *, prob: float
) -> Marginals:
    """As `marginals_block`. The mean needs no draws of p, and an exact posterior none at all."""
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    mean = mean_block(block, job, positions)
    if job.exact:
        lower, upper = (beta_quantile(block.alpha()[0, 0], level) for level in levels)
    else:
        drawn = block.draw()
        slabs = np.array_split(drawn, min(1 + drawn.size // _SLAB_VALUES, drawn.shape[-1]), axis=-1)
        lower, upper = np.concatenate([quantiles(series_first(s), levels, None) for s in slabs], -1)
    return Marginals(mean, lower, upper)
