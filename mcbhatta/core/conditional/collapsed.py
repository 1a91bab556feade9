"""Estimates from draws of a Dirichlet's concentration α, by its exact moments.

Given a draw, E[√p √pᵀ] is ssᵀ + diag(spread), with the roots s and the spread that `core.dirichlet`
gives. Over all draws, M = E[s sᵀ] + D, where the diagonal matrix D holds the mean spread. The
direction a is the top eigenvector of M, with the eigenvalue λ, and the influence needs (λI − M)⁺.

With many categories M is never formed. Its top eigenvector solves::

    E[s sᵀ] v = θ·(λ − D) v

with the *ratio* θ = 1, and a block Davidson method finds it in a few passes over the draws. The
diagonal (λ − D)⁻¹ gives nearly all of (λI − M)⁺, and the few other solutions v whose θ is not
negligible correct it.

Categories that the posterior cannot tell apart are estimated as one: see `MergedCategories`.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mcbhatta.core.dirichlet import roots_and_spread, top_eigenvector
from mcbhatta.core.estimator.error_bars import Estimated, Linearised, Solver, linearise, solve_dense
from mcbhatta.core.estimator.wide import NEGLIGIBLE
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import (
    SMALLEST_GAP,
    PaperLoss,
    Response,
    Solution,
    require_paper_loss,
    unit,
)
from mcbhatta.core.mcse.checks import draw_faults
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.records import stacked

# M is formed for up to this many categories. Its cost grows with their square, while Davidson's
# method has a higher fixed cost for each vector.
DENSE_UP_TO = 100

# Besides the top eigenvector, the search starts with this many random vectors, and reports as many
# rivals. More would find the large ratios in fewer passes, at more cost for each pass.
SPARE_VECTORS = 3

# The top solution has converged when its residual is below this. The estimate's accuracy rests on
# it, so it is far below any Monte Carlo error.
TOP_TOLERANCE = 1e-9

# The other solutions only correct the error bars, so a residual that is well within a negligible
# ratio is enough.
OTHER_TOLERANCE = NEGLIGIBLE / 4

# Solutions down to this ratio correct the diagonal. They have been found anyway, so some negligible
# ones are kept too.
SMALLEST_KEPT_RATIO = NEGLIGIBLE / 8

# A large array is worked on in slabs of about this many values, to keep temporary arrays small.
# Smaller slabs would need more calls of NumPy.
SLAB_VALUES = 60_000

# The faults that draws of α can have. Equal concentrations are a symmetric prior, not a sampler's
# underflow.
CONCENTRATION_FAULTS = ~int(Flag.UNIFORM_DRAWS)


# Davidson's method, for one vector with many categories.


class _Projection(NamedTuple):
    """The two eigenproblems of the module's docstring, solved within an orthonormal basis."""

    eigenvalues: np.ndarray
    """Those of M, in rising order. The last is the current λ."""
    eigenvectors: np.ndarray
    """Their coordinates in the basis, as columns."""
    gaps: np.ndarray
    """The diagonal of λ − D, as a column ``(category, 1)``."""
    ratios: np.ndarray
    """The values of θ, in falling order."""
    coordinates: np.ndarray
    """Those of their solutions v in the basis, as columns, scaled so that vᵀ(λ − D)v = 1."""


class _Resolvent(NamedTuple):
    """(λI − M)⁺ on vectors orthogonal to a, held as diag(`inverse_gaps`) + `left` @ `right`."""

    inverse_gaps: np.ndarray
    left: np.ndarray
    """``(category, term)``."""
    right: np.ndarray
    """``(term, category)``."""

    def multiply_in_place(self, residuals: np.ndarray) -> None:
        """Overwrite `residuals`, ``(category, sample)``, with this matrix times them."""
        terms = self.right @ residuals
        slab_height = max(1, SLAB_VALUES // residuals.shape[1])
        for start in range(0, len(residuals), slab_height):
            slab = slice(start, start + slab_height)
            residuals[slab] *= self.inverse_gaps[slab, None]
            residuals[slab] += self.left[slab] @ terms


def _starting_vectors(roots: np.ndarray, diagonal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the first vectors of the basis, as columns ``(category, column)``."""
    category_count, sample_count = roots.shape
    # A fixed seed: the start only affects rounding, and results should repeat.
    coefficients = np.random.default_rng(0).standard_normal((sample_count, 1 + SPARE_VECTORS))
    coefficients[:, 0] = 1
    combinations = roots @ (coefficients * weights[:, None])

    # The first column is now the mean root. It becomes the answer for roots that never vary.
    mean_root = combinations[:, 0]
    combinations[:, 0] = top_eigenvector(mean_root[None], diagonal[None])[0]

    # With the axes of the two largest entries of D in the basis, λ starts above D, and a rival that
    # D alone makes is seen.
    axes = np.arange(category_count)[:, None] == np.argsort(diagonal)[-2:]
    return np.column_stack([combinations, axes])


def _project(basis: np.ndarray, image: np.ndarray, diagonal: np.ndarray) -> _Projection:
    """Return the best solutions within a basis. Its `image` is E[s sᵀ] times its columns."""
    root_moment = basis.T @ image
    mean_spread = basis.T @ (diagonal[:, None] * basis)
    eigenvalues, eigenvectors = np.linalg.eigh(root_moment + mean_spread)
    top_value = eigenvalues[-1]
    gaps = np.maximum(top_value - diagonal, SMALLEST_GAP * top_value)[:, None]

    # Whitening by λ − D turns the problem for θ into an ordinary symmetric one.
    whitening = np.linalg.inv(np.linalg.cholesky(basis.T @ (gaps * basis)))
    ratios, whitened_solutions = np.linalg.eigh(whitening @ root_moment @ whitening.T)
    return _Projection(
        eigenvalues=eigenvalues,
        eigenvectors=eigenvectors,
        gaps=gaps,
        ratios=ratios[::-1],
        coordinates=whitening.T @ whitened_solutions[:, ::-1],
    )


def _davidson_residuals(
    basis: np.ndarray, image: np.ndarray, projection: _Projection
) -> np.ndarray:
    """Return (λ − D)⁻¹E[s sᵀ]v − θv for the leading solutions v, as columns.

    These say how far each v is from a solution, and are not the residuals of a `Loss`.
    More are followed than matter so far, because a ratio grows as its solution improves.
    """
    important_count = np.count_nonzero(projection.ratios > NEGLIGIBLE)
    followed = slice(2 * important_count + SPARE_VECTORS - 1)
    coordinates = projection.coordinates[:, followed]
    return image @ coordinates / projection.gaps - basis @ coordinates * projection.ratios[followed]


def _has_converged(residuals: np.ndarray, gaps: np.ndarray) -> bool:
    """Return whether the residuals are small enough, in the norm that λ − D gives."""
    norms = np.sqrt(gaps.T @ np.square(residuals))[0]
    return bool(norms[0] < TOP_TOLERANCE and norms.max() < OTHER_TOLERANCE)


def _direction_and_resolvent(
    image: np.ndarray, projection: _Projection
) -> tuple[np.ndarray, _Resolvent]:
    """Return a and (λI − M)⁺ from the final projection.

    With the sum over the solutions v other than the top one::

        (λI − M)⁺ = (I − aaᵀ) ((λ − D)⁻¹ + Σ θ/(1 − θ)·vvᵀ)
    """
    kept_count = max(np.count_nonzero(projection.ratios > SMALLEST_KEPT_RATIO), 1)
    ratios = projection.ratios[:kept_count]
    # v = (λ − D)⁻¹E[s sᵀ]v/θ. The image's rows scale with their categories, unlike the basis's, so
    # in this form rare categories keep their accuracy.
    solutions = image @ projection.coordinates[:, :kept_count] / projection.gaps / ratios
    direction = unit(np.abs(solutions[:, 0]))

    others = solutions[:, 1:]
    amplified = others * (ratios[1:] / np.maximum(1 - ratios[1:], SMALLEST_GAP))
    gaps = projection.gaps[:, 0]
    # This is aᵀ times the second factor. The last term of the resolvent takes it away along a.
    along_direction = direction / gaps + others @ (direction @ amplified)
    resolvent = _Resolvent(
        inverse_gaps=1 / gaps,
        left=np.column_stack([amplified, -direction]),
        right=np.vstack([others.T, along_direction]),
    )
    return direction, resolvent


def _solve_by_davidson(
    roots: np.ndarray, spread: np.ndarray, weights: np.ndarray
) -> tuple[Solution, _Resolvent]:
    """Return the solution for one vector, without a vector axis, and its (λI − M)⁺.

    `roots` and `spread` are ``(category, sample)``, and the draws' `weights` sum to one. Each sweep
    adds the last residuals to the basis, which takes one pass over the draws.
    """
    category_count = len(roots)
    diagonal = spread @ weights
    new_vectors = _starting_vectors(roots, diagonal, weights)
    basis = np.empty((category_count, 0))
    image = np.empty((category_count, 0))
    for sweep in itertools.count(1):
        new_vectors = np.linalg.qr(np.hstack([basis, new_vectors])).Q[:, basis.shape[1] :]
        new_image = ((new_vectors.T @ roots * weights) @ roots.T).T
        basis = np.hstack([basis, new_vectors])
        image = np.hstack([image, new_image])

        projection = _project(basis, image, diagonal)
        new_vectors = _davidson_residuals(basis, image, projection)
        if sweep > 1 and _has_converged(new_vectors, projection.gaps):
            break
        if basis.shape[1] == category_count:
            break

    direction, resolvent = _direction_and_resolvent(image, projection)
    rivals = slice(-1 - SPARE_VECTORS, -1)
    solution = Solution(
        direction=direction,
        value=projection.eigenvalues[-1],
        rivals=basis @ projection.eigenvectors[:, rivals],
        rival_values=projection.eigenvalues[rivals],
    )
    return solution, resolvent


# The solvers that `linearise` takes. Roots and spread are ``(vector, category, sample)``.


def solve_with_spread(roots: np.ndarray, spread: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """Return the solution for 1−B², and what multiplies by (λI − M)⁺, at any width."""
    _, category_count, sample_count = roots.shape
    if category_count <= DENSE_UP_TO:
        return solve_dense(roots, spread, job)

    weights = np.ones(sample_count) if job.weights is None else job.weights
    weights = weights / sample_count
    solutions = []
    resolvents = []
    for vector_roots, vector_spread in zip(roots, spread, strict=True):
        solution, resolvent = _solve_by_davidson(vector_roots, vector_spread, weights)
        solutions.append(solution)
        resolvents.append(resolvent)

    def respond(residuals: np.ndarray) -> np.ndarray:
        for vector_residuals, resolvent in zip(residuals, resolvents, strict=True):
            resolvent.multiply_in_place(vector_residuals)
        return residuals

    return stacked(solutions, 0), respond


def solve_exact(roots: np.ndarray, spread: np.ndarray, job: Job) -> tuple[Solution, Response]:
    """Return the solution for 1−B² where a single draw's Dirichlet is the whole posterior.

    The answer is unique and has no error, so no rival matters, and the influence is zero.
    """
    only_roots = roots[..., 0]
    diagonal = spread[..., 0]
    direction = top_eigenvector(only_roots, diagonal)
    # λ = aᵀMa = (s·a)² + aᵀDa
    value = (only_roots * direction).sum(1) ** 2 + (diagonal * direction**2).sum(1)
    # With one draw the roots are (vector, category, 1), which is the shape of one rival of zeros.
    no_rival = np.zeros_like(roots)
    solution = Solution(
        direction=direction, value=value, rivals=no_rival, rival_values=no_rival[:, 0]
    )
    return solution, np.zeros_like


# Categories that the posterior cannot tell apart.


class MergedCategories(NamedTuple):
    """Exchangeable categories, which are merged into one for the estimate, and then split again.

    Each alone is large in very few draws, so its average is noisy and skewed. The optimum is the
    same for all n of them, so it lies in the span of the other categories and of their normalised
    sum, whose root is Σs/√n. In every array the categories are on axis 1, and the merged one comes
    last.
    """

    is_merged: np.ndarray
    """A mask over all the categories."""

    def merge_moments(
        self, roots: np.ndarray, spread: np.ndarray, loss: PaperLoss
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the merged roots and spread, and what must be added to each draw's loss.

        The last is ``(vector, sample)``. It comes from the variation among the merged categories,
        which the merged moments leave out.
        """
        merged_count = self.is_merged.sum()
        # Products with this add up the merged categories without copying them.
        indicator = self.is_merged.astype(float)
        merged_root = (indicator @ roots)[:, None] / np.sqrt(merged_count)
        sum_of_squares = np.einsum("k,bkn,bkn->bn", indicator, roots, roots)
        left_out = np.maximum(sum_of_squares - merged_root[:, 0] ** 2, 0)
        new_roots = self._replace_merged(roots, merged_root)
        if not loss.by_eigenvector:
            # Here the spread is one total variance, which can hold what was left out.
            return new_roots, spread + left_out[:, None], np.zeros_like(left_out)

        merged_spread = (indicator @ spread)[:, None] / merged_count
        left_out += (merged_count - 1) * merged_spread[:, 0]
        return new_roots, self._replace_merged(spread, merged_spread), left_out

    def split_estimate(self, estimate: Estimated) -> Estimated:
        """Return an estimate of the merged categories as one of all the categories."""
        stats = estimate.direction_stats
        split_stats = SeriesStats(
            mcse=self._split_roots(stats.mcse),
            ess=self._repeat_merged(stats.ess),
            r_hat=self._repeat_merged(stats.r_hat),
            carriers=self._repeat_merged(stats.carriers),
        )
        return estimate._replace(
            direction=self._split_roots(estimate.direction), direction_stats=split_stats
        )

    def split_fit(self, fit: Linearised) -> Linearised:
        """Return a fit of the merged categories as one of all the categories."""
        solution = fit.solution._replace(
            direction=self._split_roots(fit.solution.direction),
            rivals=self._split_roots(fit.solution.rivals),
        )
        return fit._replace(solution=solution, influence=self._split_roots(fit.influence))

    def _replace_merged(self, values: np.ndarray, merged: np.ndarray) -> np.ndarray:
        """Return the values of the other categories, followed by the one `merged` category."""
        return np.concatenate([values.compress(~self.is_merged, axis=1), merged], axis=1)

    def _repeat_merged(self, values: np.ndarray) -> np.ndarray:
        """Return a new array with the last category's value in the place of each merged one."""
        place_among_others = np.cumsum(~self.is_merged) - 1
        places = np.where(self.is_merged, -1, place_among_others)
        return np.ascontiguousarray(values[:, places])

    def _split_roots(self, values: np.ndarray) -> np.ndarray:
        """Return values on the scale of roots, where each merged category gets 1/√n of the last."""
        split = self._repeat_merged(values)
        split[:, self.is_merged] /= np.sqrt(self.is_merged.sum())
        return split


# From draws of α.


def linearise_concentration(
    alpha: np.ndarray,
    job: Job,
    merged: MergedCategories | None = None,
    solve: Solver = solve_with_spread,
) -> Linearised:
    """Return the estimate and each draw's influence on it, from draws of α.

    `alpha` is ``(vector, category, sample)``, and the compiled backend overwrites it. The `merged`
    categories come back as one, for the caller to split.
    """
    loss = require_paper_loss(job.loss)
    roots, spread = roots_and_spread(alpha, loss, job.backend.half_moment)
    if merged is None:
        return linearise(roots, job, spread, solve)
    roots, spread, left_out = merged.merge_moments(roots, spread, loss)
    fit = linearise(roots, job, spread, solve)
    return fit._replace(losses=fit.losses + left_out)


def faults_of_series(series: np.ndarray, chains: int) -> np.ndarray:
    """Return the faults of each vector's draws of α, from a series that moves whenever α does.

    `series` is ``(vector, sample)``. A sum of α over the categories will do.
    """
    block = series.T.reshape(chains, -1, len(series), 1)
    return draw_faults(block) & CONCENTRATION_FAULTS
