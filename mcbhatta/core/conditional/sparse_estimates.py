"""Estimates for a sparse table whose groups share a mean, at the cost of its non-zero cells.

This route is only for a `PaperLoss`.

Given a draw, the roots of a group are s = u·w (see `core.dirichlet`). The half moment u is that of
each cell's α, and the *scale* w is one series for the whole group: 1/√A for 1−B² and 1/u(A) for
1−B, where A = Σα. In a cell with no counts α is κμ, so u is a series of the category alone, and
sums over draws or over such cells are matrix products.

A group's cells are of two kinds:

- *Separate* cells, which are mostly those with counts, get series of their own. They have the usual
  influence and error bars, for which all the other cells are merged into one further category.
- *Zero* cells are the rest. The *swing* of a category is u/E[u] − 1. To first order, a zero cell's
  relative influence is its swing plus one series of its group, and `stats_of_sums` gives the
  statistics of that.

A group for which this is not accurate goes the dense way, through `collapsed`. No group's result
depends on which others are selected.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcbhatta.core.conditional.collapsed import faults_of_series
from mcbhatta.core.conditional.sparse import ClassPrior, map_classes
from mcbhatta.core.dirichlet import half_moment, top_eigenvector
from mcbhatta.core.estimator.error_bars import Estimated, Linearised, add_error_bars, linearise
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import in_order
from mcbhatta.core.losses import Response, Solution, unit
from mcbhatta.core.mcse.series import LEAST_WITHIN_SHARE, MIN_DRAWS, SeriesStats
from mcbhatta.core.records import joined, map_arrays
from mcbhatta.core.roots import TINY

# What the bars of zero cells leave out is under this share of them. A smaller share would send more
# groups the dense way.
SLIGHT_SHARE = 0.02

# A direction has converged when no entry changes by more than this share of itself.
DIRECTION_TOLERANCE = 1e-12

# Each pass must shrink the change to this share of the last one. The pace is about the ratio of the
# next eigenvalue of M to the top one, so a slower pace shows that another eigenvalue matters.
SLOWEST_PACE = 2 * SLIGHT_SHARE

# Even at the slowest pace, this many passes take a change of order one to the tolerance.
MOST_PASSES = 10

# The excess α − u² tends to this as α grows, and is near it in any cell that has a count.
EXCESS_OF_COUNTED_CELL = 1 / 4

# The zero cells' direction is normalised, so their mean u must add up to more than this, whose
# square is still far from underflow.
SMALLEST_ZERO_CELL_TOTAL = 1e-100


# --- The statistics of x + y, for all x of one set and y of another, with no sum formed ---
# The zero cells of a sparse table need this: the influence on each is a series of its group plus a
# series of its category. Every statistic of a sum follows from those of its two summands and from
# their cross moments, and the cross moments of all pairs are one matrix product.

# The correlation between two summands' errors comes from the means of about this many runs of
# draws. More would give it less noise, but shorter runs would miss more of the autocorrelation.
BATCH_COUNT = 96

# Stands in for a variance of zero. It can still be divided by a number of draws without underflow.
TINY_VARIANCE = 1e-290


class Summands(NamedTuple):
    """A set of centred series, with what is needed of each. Every array has the series first."""

    series: np.ndarray
    """``(series, sample)``."""
    batch_means: np.ndarray
    """The means of short runs of draws, as ``(series, run)``."""
    half_chain_means: np.ndarray
    """The centred means of the halves of each chain, as ``(series, half)``."""
    variance: np.ndarray
    fourth_moment: np.ndarray
    squared_error: np.ndarray
    """The squared Monte Carlo error of each series' mean."""


def summarise_summands(series: np.ndarray, job: Job) -> Summands:
    """Return what `stats_of_sums` needs of some series, which are ``(series, sample)``."""
    series = series - series.mean(1, keepdims=True)
    chain_count = job.errors.chains
    chains = series.reshape(len(series), chain_count, -1)
    chain_length = chains.shape[2]

    batches_per_chain = max(BATCH_COUNT // chain_count, 2)
    edges = np.unique(np.linspace(0, chain_length, batches_per_chain + 1).astype(int))
    batch_means = np.add.reduceat(chains, edges[:-1], axis=2) / np.diff(edges)

    half = chain_length // 2
    half_chain_means = np.hstack([chains[..., :half].mean(2), chains[..., -half:].mean(2)])

    squares = np.square(series)
    return Summands(
        series=series,
        batch_means=batch_means.reshape(len(series), -1),
        half_chain_means=half_chain_means - half_chain_means.mean(1, keepdims=True),
        variance=squares.mean(1),
        fourth_moment=np.square(squares).mean(1),
        squared_error=np.square(job.stats(series).mcse),
    )


def _terms_of_mean_square(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return E[x²] + E[y²] and 2E[xy] for all pairs of rows, which add up to E[(x + y)²]."""
    square_terms = np.square(x).mean(1)[:, None] + np.square(y).mean(1)
    cross_term = x @ y.T * (2 / x.shape[1])
    return square_terms, cross_term


def _squared_error_of_sums(x: Summands, y: Summands) -> np.ndarray:
    """Return the squared error of each sum's mean.

    Each summand has its usual error, and the batch means say how much their correlation adds.
    """
    square_terms, cross_term = _terms_of_mean_square(x.batch_means, y.batch_means)
    squared_error = x.squared_error[:, None] + y.squared_error
    squared_error *= np.maximum(1 + cross_term / np.maximum(square_terms, TINY_VARIANCE), 0)
    return squared_error


def _split_r_hat(x: Summands, y: Summands, variance: np.ndarray, chains: int) -> np.ndarray:
    """Return the split R-hat of each sum, given its whole variance."""
    half_count = 2 * chains
    half_length = x.series.shape[1] // chains // 2
    square_terms, cross_term = _terms_of_mean_square(x.half_chain_means, y.half_chain_means)
    between = np.maximum(square_terms + cross_term, 0)
    within = np.maximum(variance - between, LEAST_WITHIN_SHARE * variance)
    # Both variances are plain mean squares, so the counts make them unbiased.
    variance_ratio = between / within * (half_count / (half_count - 1))
    return np.sqrt((1 + variance_ratio) * (half_length - 1) / half_length)


def stats_of_sums(x: Summands, y: Summands, chains: int) -> SeriesStats:
    """Return the statistics of every sum x + y, each as an array ``(x, y)``."""
    sample_count = x.series.shape[1]
    summed_variances = x.variance[:, None] + y.variance
    variance = summed_variances + x.series @ y.series.T * (2 / sample_count)
    variance = np.maximum(variance, TINY_VARIANCE)

    # As in ArviZ, n draws are never taken to be worth more than n·log₁₀ n.
    ess = variance / np.maximum(_squared_error_of_sums(x, y), TINY_VARIANCE / sample_count)
    ess = np.minimum(ess, sample_count * np.log10(sample_count))
    r_hat = _split_r_hat(x, y, variance, chains)

    # The carriers are the effective draws over the kurtosis, for which x and y are taken to be
    # independent: E[(x + y)⁴] = E[x⁴] + E[y⁴] + 6E[x²]E[y²].
    fourth_moment = (
        x.fourth_moment[:, None] + y.fourth_moment + 6 * x.variance[:, None] * y.variance
    )
    carriers = (
        np.minimum(ess, sample_count)
        * (summed_variances**2 + TINY_VARIANCE)
        / (fourth_moment + TINY_VARIANCE)
    )
    return SeriesStats(mcse=np.sqrt(variance / ess), ess=ess, r_hat=r_hat, carriers=carriers)


# --- The estimates ---


class _ZeroCells(NamedTuple):
    """The series that a zero cell has, for each category of a class: u = `mean_u`·(1 + swing)."""

    mean_u: np.ndarray
    """E[u], as ``(category,)``."""
    swings: Summands
    excess: np.ndarray
    """α − u², as ``(category, sample)``."""
    mean_excess: np.ndarray
    """Its mean, as ``(category,)``."""
    total_squared_u: np.ndarray
    """Σu² over all the categories, as ``(sample,)``."""
    total_excess: np.ndarray
    """Σ(α − u²) over all the categories, as ``(sample,)``."""

    def mean_u_times(self, series: np.ndarray) -> np.ndarray:
        """Return E[u·x] as ``(group, category)``, for a series x of each ``(group, sample)``."""
        mean_with_swing = series @ self.swings.series.T / series.shape[1]
        return self.mean_u * (series.mean(1, keepdims=True) + mean_with_swing)

    def weighted_sum_of_u(self, weights: np.ndarray) -> np.ndarray:
        """Return Σ weight·u as ``(group, sample)``, for weights ``(group, category)``."""
        weighted_means = weights * self.mean_u
        return weighted_means.sum(1, keepdims=True) + weighted_means @ self.swings.series


def _zero_cells(prior: ClassPrior, job: Job) -> _ZeroCells:
    """Return the zero cells' series for one class, formed a slab of categories at a time."""
    swings, excess = np.empty((2, *prior.mu.shape))
    mean_u = np.empty(len(prior.mu))

    def fill_slab(slab: slice) -> np.ndarray:
        """Fill some rows of the three arrays, and return their Σu² for each draw."""
        u, excess[slab] = job.backend.half_moment(prior.concentration(slab))
        mean_u[slab] = u.mean(1)
        divisor = np.where(mean_u[slab] > 0, mean_u[slab], 1)
        swings[slab] = (u - mean_u[slab, None]) / divisor[:, None]
        return np.einsum("kn,kn->n", u, u)

    def summarise_slab(slab: slice) -> Summands:
        # The swings are centred already, so the slab's copy of them is dropped.
        return summarise_summands(swings[slab], job)._replace(series=np.empty(0))

    slabs = prior.category_slabs()
    total_squared_u = np.zeros(len(prior.kappa))
    for slab_total in in_order(fill_slab, slabs, job.threads):
        total_squared_u += slab_total
    summands = joined(list(in_order(summarise_slab, slabs, job.threads)), 0)
    return _ZeroCells(
        mean_u=mean_u,
        swings=summands._replace(series=swings),
        excess=excess,
        mean_excess=excess.mean(1),
        total_squared_u=total_squared_u,
        total_excess=excess.sum(0),
    )


class _SeparateCells(NamedTuple):
    """The series of one group's separate cells.

    Both arrays are ``(cell, sample)``, with a last row to spare. The merged zero cells are put
    there later, which saves a copy.
    """

    categories: np.ndarray
    u: np.ndarray
    excess: np.ndarray


def _separate_cells(
    prior: ClassPrior, categories: np.ndarray, counts: np.ndarray, job: Job
) -> _SeparateCells:
    """Return the series of some `categories` of a group, whose whole row of `counts` is given."""
    alpha = np.zeros((len(categories) + 1, len(prior.kappa)))
    np.add(prior.concentration(categories), counts[categories, None], out=alpha[:-1])
    u, excess = job.backend.half_moment(alpha)
    return _SeparateCells(categories=categories, u=u, excess=excess)


def _solve_with_known_direction(
    direction: np.ndarray, roots: np.ndarray, spread: np.ndarray, job: Job
) -> tuple[Solution, Response]:
    """Return the solution of one vector for 1−B², whose `direction` a has been found already.

    No other eigenvalue of M matters, so (λI − M)⁺ is taken as (I − aaᵀ)(λ − D)⁻¹, where D is the
    mean spread. `roots` and `spread` are ``(1, category, sample)``.
    """
    diagonal = spread[0].mean(1)
    # λ = aᵀMa = E[(s·a)²] + aᵀDa
    value = np.square(direction @ roots[0]).mean() + direction**2 @ diagonal

    def respond(residuals: np.ndarray) -> np.ndarray:
        residuals *= 1 / (value - diagonal)[:, None]
        residuals -= direction[:, None] * (direction @ residuals)[:, None]
        return residuals

    no_rival = np.zeros((1, len(direction), 1))
    solution = Solution(
        direction=direction[None], value=value[None], rivals=no_rival, rival_values=no_rival[:, 0]
    )
    return solution, respond


class _Tile:
    """Some groups of one class, which are solved together.

    `counts`, the mask `is_separate` and every direction are ``(group, category)``.
    """

    def __init__(
        self,
        prior: ClassPrior,
        zero_cells: _ZeroCells,
        counts: np.ndarray,
        is_separate: np.ndarray,
        job: Job,
    ) -> None:
        self.job = job
        self.zero_cells = zero_cells
        self.is_zero_cell = ~is_separate
        self.separate_cells = [
            _separate_cells(prior, np.flatnonzero(group_is_separate), group_counts, job)
            for group_is_separate, group_counts in zip(is_separate, counts, strict=True)
        ]
        # The totals A and the scales w are ``(group, sample)``.
        self.totals = prior.alpha_totals(counts)
        if job.loss.by_eigenvector:
            self.scales = 1 / np.sqrt(self.totals)
        else:
            u_of_totals, _ = half_moment(self.totals)
            self.scales = 1 / u_of_totals

    # Finding the directions. Each mean is first taken as if all cells were zero cells, and those of
    # the separate cells are then written over it.

    def _mean_roots_times(self, series: np.ndarray | float) -> np.ndarray:
        """Return E[s·x] as ``(group, category)``, for a series x of each ``(group, sample)``."""
        factors = self.scales * series
        means = self.zero_cells.mean_u_times(factors)
        for i, cells in enumerate(self.separate_cells):
            means[i, cells.categories] = cells.u[:-1] @ factors[i] / factors.shape[1]
        return means

    def _mean_spread(self) -> np.ndarray:
        """Return the diagonal D = E[(α − u²)/A] of M, as ``(group, category)``."""
        factors = 1 / self.totals
        sample_count = factors.shape[1]
        means = factors @ self.zero_cells.excess.T / sample_count
        for i, cells in enumerate(self.separate_cells):
            means[i, cells.categories] = cells.excess[:-1] @ factors[i] / sample_count
        return means

    def _zero_cell_part(self, direction: np.ndarray) -> np.ndarray:
        """Return `direction` with zeros in the separate cells."""
        return np.where(self.is_zero_cell, direction, 0)

    def _overlap(self, direction: np.ndarray) -> np.ndarray:
        """Return s·a, as ``(group, sample)``."""
        overlap = self.zero_cells.weighted_sum_of_u(self._zero_cell_part(direction))
        for i, cells in enumerate(self.separate_cells):
            overlap[i] += direction[i, cells.categories] @ cells.u[:-1]
        return overlap * self.scales

    def find_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions, and a mask of the groups to which no other eigenvalue matters.

        For 1−B², a ∝ E[s(s·a)]/(λ − D) is iterated. Each pass takes E[s sᵀ] to be the matrix rrᵀ
        that acts as it does on the latest a, and solves that problem exactly. What rrᵀ leaves out
        sets the pace of convergence.
        """
        mean_roots = self._mean_roots_times(1.0)
        group_count = len(mean_roots)
        if not self.job.loss.by_eigenvector:
            return unit(mean_roots), np.ones(group_count, bool)

        diagonal = self._mean_spread()
        direction = top_eigenvector(mean_roots, diagonal)
        # λ is at least ‖E[s]‖², and an entry of D near that would make a rival by itself.
        has_no_rival = diagonal.max(1) < np.square(mean_roots).sum(1) / 2
        last_change = np.full(group_count, np.inf)
        for _ in range(MOST_PASSES):
            is_moving = has_no_rival & (last_change > DIRECTION_TOLERANCE)
            if not is_moving.any():
                break
            # r = E[s(s·a)] / √E[(s·a)²]
            overlap = self._overlap(direction)
            overlap_size = np.sqrt(np.square(overlap).mean(1, keepdims=True))
            rank_one_roots = self._mean_roots_times(overlap) / overlap_size
            new_direction = top_eigenvector(rank_one_roots, diagonal)

            change = (np.abs(new_direction - direction) / np.maximum(new_direction, TINY)).max(1)
            keeps_pace = change < np.maximum(SLOWEST_PACE * last_change, DIRECTION_TOLERANCE)
            has_no_rival[is_moving] = keeps_pace[is_moving]
            # A group that has stopped stays as it is, however long the others go on.
            direction[is_moving] = new_direction[is_moving]
            last_change[is_moving] = change[is_moving]
        return direction, has_no_rival & (last_change <= DIRECTION_TOLERANCE)

    # The error bars.

    def estimate(self, direction: np.ndarray, faults: np.ndarray) -> Estimated:
        """Return the groups' estimates with their statistics. This uses up the tile's series.

        `faults` are those of the class, as an array of length one.
        """
        job = self.job
        merged_direction, merged_u = self._merge_zero_cells(direction)
        estimates = []
        group_series = np.empty_like(merged_u)
        for i, cells in enumerate(self.separate_cells):
            group_direction = np.append(direction[i, cells.categories], merged_direction[i])
            fit = self._linearise_group(i, group_direction)
            estimates.append(add_error_bars(faults, fit, job))
            # A zero cell moves as they all do together, plus its own swing less their common one.
            relative_influence = fit.influence[0, -1] / merged_direction[i]
            group_series[i] = relative_influence - merged_u[i] / merged_u[i].mean()

        stats = self._stats_of_all_cells(direction, group_series, estimates)
        tile_estimate = _join_without_cells(estimates)
        # This is `Loss.optimism`, with 1 − risk for the solution's value.
        optimism = job.loss.scale * (1 - tile_estimate.risk) * np.square(stats.mcse).sum(1)
        return tile_estimate._replace(direction=direction, direction_stats=stats, optimism=optimism)

    def _merge_zero_cells(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write each group's zero cells, as one category, into the spare row of its series.

        That category is the axis along the zero cells' part of the direction. Return the
        direction's entry on it, ``(group,)``, and its u, ``(group, sample)``.
        """
        axis = self._zero_cell_part(direction)
        merged_direction = np.linalg.norm(axis, axis=1)
        axis /= np.maximum(merged_direction, TINY)[:, None]

        merged_u = self.zero_cells.weighted_sum_of_u(axis)
        if self.job.loss.by_eigenvector:
            merged_excess = np.square(axis) @ self.zero_cells.excess
        else:
            # 1−B needs only the total excess, all of which `_left_out_by_merging` then counts.
            merged_excess = np.zeros_like(merged_u)
        for i, cells in enumerate(self.separate_cells):
            cells.u[-1] = merged_u[i]
            cells.excess[-1] = merged_excess[i]
        return merged_direction, merged_u

    def _left_out_by_merging(self, cells: _SeparateCells) -> np.ndarray:
        """Return the part of the zero cells' Σα that lies off their merged category, ``(sample,)``.

        It is their variation among themselves, which adds to every loss. A sum over a group's zero
        cells is taken as that over all the categories, less that over its few separate ones.
        """
        zero_cells = self.zero_cells
        # (u/E[u])², as the separate cells would have it with no counts, is formed in place.
        relative_squares = zero_cells.swings.series[cells.categories]
        relative_squares += 1
        np.square(relative_squares, out=relative_squares)
        separate_squared_u = np.square(zero_cells.mean_u[cells.categories]) @ relative_squares

        squared_u = zero_cells.total_squared_u - separate_squared_u
        excess = zero_cells.total_excess - zero_cells.excess[cells.categories].sum(0)
        squared_u_left_out = np.maximum(squared_u - cells.u[-1] ** 2, 0)
        excess_left_out = np.maximum(excess - cells.excess[-1], 0)
        return squared_u_left_out + excess_left_out

    def _linearise_group(self, i: int, direction: np.ndarray) -> Linearised:
        """Return the fit of group `i` over its separate cells and its merged zero cells.

        `direction` has an entry for each of those. The group's series are overwritten.
        """
        job = self.job
        cells = self.separate_cells[i]
        scale = self.scales[i]
        left_out = self._left_out_by_merging(cells)
        roots = np.multiply(cells.u, scale, out=cells.u)

        if not job.loss.by_eigenvector:
            # As in `roots_and_spread`, the total variance is (Σ(α − u²) − (A − u(A)²))·w².
            _, excess_of_total = half_moment(self.totals[i])
            variance = np.maximum(left_out + cells.excess.sum(0) - excess_of_total, 0) * scale**2
            return linearise(roots[None], job, variance[None, None])

        spread = np.multiply(cells.excess, scale**2, out=cells.excess)
        solve = partial(_solve_with_known_direction, direction)
        fit = linearise(roots[None], job, spread[None], solve)
        return fit._replace(losses=fit.losses + left_out * scale**2)

    def _stats_of_all_cells(
        self, direction: np.ndarray, group_series: np.ndarray, estimates: list[Estimated]
    ) -> SeriesStats:
        """Return the statistics of every cell's influence, each as ``(group, category)``.

        A zero cell's relative influence is its swing plus its row of `group_series`, which is
        ``(group, sample)``. The separate cells' statistics are in their group's own estimate.
        """
        group_summands = summarise_summands(group_series, self.job)
        stats = stats_of_sums(group_summands, self.zero_cells.swings, self.job.errors.chains)
        np.multiply(stats.mcse, direction, out=stats.mcse)
        for i, (cells, estimate) in enumerate(zip(self.separate_cells, estimates, strict=True)):
            for statistic, group_statistic in zip(stats, estimate.direction_stats, strict=True):
                statistic[i, cells.categories] = group_statistic[0, :-1]
        return stats


def _join_without_cells(estimates: list[Estimated]) -> Estimated:
    """Return single groups' estimates as one, with placeholders for the fields that have cells.

    Those fields cannot be joined, because the groups have different numbers of separate cells.
    """
    blank = np.empty(1)
    blank_stats = SeriesStats(mcse=blank, ess=blank, r_hat=blank, carriers=blank)
    blanked = [
        estimate._replace(direction=blank, direction_stats=blank_stats) for estimate in estimates
    ]
    return joined(blanked, 0)


class _ClassEstimator:
    """The estimator for the groups of one class, which is called with a tile of them at a time."""

    def __init__(self, posterior: Posterior, job: Job, prior: ClassPrior) -> None:
        self.posterior = posterior
        self.prior = prior
        self.zero_cells = _zero_cells(prior, job)
        self.faults = faults_of_series(prior.kappa[None], job.errors.chains)
        # The tiles are shared out among the threads, so each keeps to its own.
        self.job = job._replace(threads=1)

    def __call__(self, groups: np.ndarray) -> Estimated:
        """Return the estimates of some groups, in their order, each by the route that suits it."""
        counts = self.posterior.values.source.model.counts[groups]
        is_separate = self._choose_separate_cells(counts)
        is_sparse = self._is_sparse_enough(counts, is_separate)

        estimates = []
        # Solving may show that a group has a rival. The tile is then formed again without it.
        while is_sparse.any():
            tile = _Tile(
                self.prior, self.zero_cells, counts[is_sparse], is_separate[is_sparse], self.job
            )
            direction, has_no_rival = tile.find_directions()
            if has_no_rival.all():
                estimates.append(tile.estimate(direction, self.faults))
                break
            is_sparse[is_sparse] = has_no_rival
        for group in groups[~is_sparse]:
            estimates.append(self._estimate_densely(group))

        # The sparse groups came first, and the others after them.
        computed_order = np.argsort(~is_sparse, kind="stable")
        given_order = np.argsort(computed_order)
        return map_arrays(lambda array: array[given_order], joined(estimates, 0))

    def _choose_separate_cells(self, counts: np.ndarray) -> np.ndarray:
        """Return a mask of the cells that need series of their own, as ``(group, category)``.

        They are those with counts, and those whose spread is not slight beside λ, as happens in a
        group with very few counts. Both sides are taken times A, where λ·A is about Σu².
        """
        has_counts = counts > 0
        total_squared_u = (
            np.square(self.zero_cells.mean_u).sum()
            + counts.sum(1, dtype=float)
            - has_counts.sum(1) * EXCESS_OF_COUNTED_CELL
        )
        has_large_spread = self.zero_cells.mean_excess > SLIGHT_SHARE * total_squared_u[:, None]
        return has_counts | has_large_spread

    def _is_sparse_enough(self, counts: np.ndarray, is_separate: np.ndarray) -> np.ndarray:
        """Return a mask of the groups for which the sparse route is accurate and saves work."""
        kappa = self.prior.kappa
        # The zero cells' bars are of first order in the variation of A, so its square must be
        # slight. That allows A to vary by 14%.
        mean_totals = kappa.mean() + counts.sum(1, dtype=float)
        has_steady_total = kappa.std() < np.sqrt(SLIGHT_SHARE) * mean_totals
        is_mostly_zero = 2 * is_separate.sum(1) <= is_separate.shape[1]
        zero_cell_totals = ~is_separate @ self.zero_cells.mean_u
        return has_steady_total & is_mostly_zero & (zero_cell_totals > SMALLEST_ZERO_CELL_TOTAL)

    def _estimate_densely(self, group: np.integer) -> Estimated:
        """Return one group's estimate from all its α, with the categories in the fit's order."""
        values = replace(self.posterior.values, groups=np.array([group]), order=slice(None))
        return replace(self.posterior, values=values).estimate(self.job)


def sparse_estimates(posterior: Posterior, job: Job) -> Estimated | None:
    """Return the estimates of all the groups, or None if the chains are too short for bars."""
    if posterior.shape[1] < MIN_DRAWS:
        return None
    return map_classes(partial(_ClassEstimator, posterior, job), posterior.values, job)
