"""A sparse table whose groups share a mean: the walk over it, and its means and intervals.

In the hierarchical model α = κμ + counts, where the groups of a class share κ and μ. A *cell* is
one category of one group. In a cell with no counts α is κμ, whatever the group, so much of the work
can be done once for the whole class. Its groups are then taken a *tile* at a time: a few groups
that share each pass over the categories' series.

`map_classes` is that walk. The marginals here use it, and so does `sparse_estimates`.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from mcbhatta.core.conditional.collapsed import DENSE_UP_TO
from mcbhatta.core.conditional.sources import DirichletDraws, SharedMean
from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.estimator.posterior import Marginals, Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import in_order
from mcbhatta.core.mcse.series import quantiles
from mcbhatta.core.records import Record, map_arrays
from mcbhatta.core.roots import TINY

# --- The walk ---

# A larger tile needs fewer passes over the categories' series, and more memory. It ends as soon as
# the series of its cells with counts hold more than this many values.
TILE_SERIES_VALUES = 12_000_000

# A tile has at most this many cells, which bounds each of its arrays ``(group, category)``.
MOST_CELLS_PER_TILE = 1_000_000

# A tile has at most this many groups, so that a table of small groups still has tiles to share out
# among threads.
MOST_GROUPS_PER_TILE = 64

# A thread works on about this many values of the categories' series at a time. Larger slabs need
# fewer calls of NumPy, and larger temporary arrays.
CATEGORY_SLAB_VALUES = 250_000


class ClassPrior(NamedTuple):
    """The draws of the prior κμ that the groups of one class share."""

    kappa: np.ndarray
    """``(sample,)``."""
    mu: np.ndarray
    """``(category, sample)``, in the precision in which the trace holds it."""

    def concentration(self, categories: np.ndarray | slice) -> np.ndarray:
        """Return κμ for some categories, as a new float64 array ``(category, sample)``."""
        return np.multiply(self.mu[categories], self.kappa, dtype=float)

    def alpha_totals(self, counts: np.ndarray) -> np.ndarray:
        """Return Σα = κ + Σ counts as ``(group, sample)``, for counts ``(group, category)``."""
        return self.kappa + counts.sum(1, dtype=float)[:, None]

    def category_slabs(self) -> list[slice]:
        """Return slices that cover the categories, each small enough to work on at once."""
        category_count, sample_count = self.mu.shape
        height = max(1, CATEGORY_SLAB_VALUES // sample_count)
        return [slice(start, start + height) for start in range(0, category_count, height)]


def has_sparse_route(values: DirichletDraws) -> bool:
    """Return whether the groups share a mean, and have too many categories for M to be formed."""
    return isinstance(values.source.model, SharedMean) and values.shape[-1] > DENSE_UP_TO


def _class_prior(model: SharedMean, samples: np.ndarray, class_number: int) -> ClassPrior:
    """Return the prior of one class in some samples, with each category's series contiguous."""
    return ClassPrior(
        kappa=model.kappa[samples, class_number],
        mu=np.ascontiguousarray(model.mu[samples, class_number].T),
    )


def _tiles(counts: np.ndarray, groups: np.ndarray, sample_count: int) -> Iterator[slice]:
    """Yield the slices of `groups` that form tiles. `counts` is the whole table."""
    most_groups = np.clip(MOST_CELLS_PER_TILE // counts.shape[1], 1, MOST_GROUPS_PER_TILE)
    start = 0
    series_values = 0
    for end, group in enumerate(groups, 1):
        series_values += sample_count * int(np.count_nonzero(counts[group]))
        is_full = series_values > TILE_SERIES_VALUES or end - start >= most_groups
        if is_full or end == len(groups):
            yield slice(start, end)
            start = end
            series_values = 0


def map_classes(
    prepare_class: Callable[[ClassPrior], Callable[[np.ndarray], Record]],
    values: DirichletDraws,
    job: Job,
) -> Record:
    """Return a record for all the groups of `values`, whose arrays start with the batch's axes.

    `prepare_class` does the work that a class's groups share, and returns a function of one tile.
    That takes the tile's groups, and returns a record of arrays with the groups first. Those with
    two axes are ``(group, category)``, and their categories are put in the order of `values` here.
    """
    model: Any = values.source.model
    groups = values.groups.ravel()
    samples = values.samples.ravel()
    classes = model.member[groups]

    def allocate(tile_array: np.ndarray) -> np.ndarray:
        return np.empty((len(groups), *tile_array.shape[1:]), tile_array.dtype)

    def store(places: np.ndarray, table_array: np.ndarray, tile_array: np.ndarray) -> np.ndarray:
        has_categories = tile_array.ndim == 2
        table_array[places] = tile_array[:, values.order] if has_categories else tile_array
        return table_array

    table_record: Any = None
    finished_count = 0
    for class_number in np.unique(classes):
        class_places = np.flatnonzero(classes == class_number)
        compute_tile = prepare_class(_class_prior(model, samples, class_number))
        tiles = _tiles(model.counts, groups[class_places], len(samples))
        tile_places = [class_places[tile] for tile in tiles]
        tile_groups = [groups[places] for places in tile_places]
        # Closing the generator stops its threads if the work is interrupted.
        with closing(in_order(compute_tile, tile_groups, job.threads)) as tile_records:
            for places, tile_record in zip(tile_places, tile_records, strict=True):
                if table_record is None:
                    table_record = map_arrays(allocate, tile_record)
                map_arrays(partial(store, places), table_record, tile_record)
                finished_count += len(places)
                if job.report:
                    job.report(finished_count, len(groups))

    batch_shape = values.groups.shape
    return map_arrays(lambda array: array.reshape(batch_shape + array.shape[1:]), table_record)


# --- Means and credible intervals ---
# Given a draw, a group's p is Dirichlet(κμ + counts). With n for the group's total count, that is::
#
#     p = w·q + (1 − w)·r,    q ~ Dirichlet(κμ),    r ~ Dirichlet(counts),    w ~ Beta(κ, n)
#
# where q, r and w are independent. An interval concerns one cell alone, so one draw of q serves all
# the groups of a class. In a cell with no counts p = w·q, which depends on the group only through
# n. So those cells' quantiles are found for a few totals, and interpolated between them.
#
# The interpolation is in the *looseness* √(n/(E[κ] + n)), to which w's relative spread is about in
# proportion.

# Below this many values the intervals are those of the trace's own p, which takes a few seconds.
SHARED_DRAWS_FROM = 250_000_000

# The looseness at which quantiles are found. Over E[w], a quantile changes slowly, so a few are
# enough. The last stops short of one, which would be an infinite total.
LOOSENESS_NODES = np.linspace(0, 0.999, 9)

# q is drawn for this many draws at a time, to keep temporary arrays small. The results for a given
# seed can depend on it.
DRAWS_PER_BATCH = 64

# The keys that set apart the random streams of a class and of its groups.
CLASS_STREAM = 0
GROUP_STREAM = 1


class _ClassMeans:
    """The posterior means of one class, which is called with a tile of its groups at a time."""

    def __init__(self, posterior: Posterior, prior: ClassPrior) -> None:
        self.counts = posterior.values.source.model.counts
        self.prior = prior
        self.prior_concentration = prior.concentration(slice(None))

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        """Return E[p] = E[κμ/(κ + n)] + counts·E[1/(κ + n)], as ``(group, category)``."""
        counts = self.counts[groups]
        weights = 1 / self.prior.alpha_totals(counts) / len(self.prior.kappa)
        from_prior = weights @ self.prior_concentration.T
        from_counts = counts * weights.sum(1, keepdims=True)
        return from_prior + from_counts


def sparse_means(posterior: Posterior, job: Job) -> np.ndarray:
    """Return the posterior mean of p, as ``(*batch, category)``."""
    return map_classes(partial(_ClassMeans, posterior), posterior.values, job)


def _draw_from_prior(prior: ClassPrior, rng: np.random.Generator) -> np.ndarray:
    """Return q, as ``(category, sample)``. It is written over κμ, a batch of draws at a time."""
    q = prior.concentration(slice(None))
    for start in range(0, q.shape[1], DRAWS_PER_BATCH):
        batch = q[:, start : start + DRAWS_PER_BATCH].T
        batch[:] = dirichlet_draws(np.ascontiguousarray(batch), rng)
    return q


def _draw_relative_w(kappa: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return w over its typical value E[κ]/(E[κ] + n) at each looseness, as ``(node, sample)``.

    A draw has the same rank at every node, so that the quantiles change smoothly between them.
    """
    mean_kappa = kappa.mean()
    ranks = rng.random(len(kappa))
    # At the first node there are no counts, and w is one.
    looseness = LOOSENESS_NODES[1:, None]
    totals = mean_kappa * looseness**2 / (1 - looseness**2)
    relative_w = np.ones((len(LOOSENESS_NODES), len(kappa)))
    relative_w[1:] = betaincinv(kappa, totals, ranks) * (1 + totals / mean_kappa)
    return relative_w


def _interpolation_weights(looseness: np.ndarray) -> np.ndarray:
    """Return the weights that interpolate linearly between the nodes, as ``(group, node)``."""
    indicators = np.eye(len(LOOSENESS_NODES))
    weights = [np.interp(looseness, LOOSENESS_NODES, indicator) for indicator in indicators]
    return np.array(weights).T


class _ClassMarginals:
    """The means and intervals of one class, which is called with a tile of its groups at a time."""

    def __init__(
        self, posterior: Posterior, job: Job, levels: list[float], prior: ClassPrior
    ) -> None:
        source = posterior.values.source
        self.counts = source.model.counts
        self.seed = int(source.seeds.samples[0])
        self.group_seeds = source.seeds.groups
        self.kappa = prior.kappa
        self.levels = levels

        rng = np.random.default_rng([self.seed, CLASS_STREAM])
        q = _draw_from_prior(prior, rng)
        relative_w = _draw_relative_w(prior.kappa, rng)

        def quantiles_of_slab(slab: slice) -> np.ndarray:
            return quantiles(relative_w[:, None] * q[slab], levels, None)

        slab_quantiles = in_order(quantiles_of_slab, prior.category_slabs(), job.threads)
        node_quantiles = np.concatenate(list(slab_quantiles), axis=-1)  # (level, node, category)
        self.log_node_quantiles = np.log(np.maximum(node_quantiles, TINY))
        self.q = q
        self.means = _ClassMeans(posterior, prior)

    def __call__(self, groups: np.ndarray) -> Marginals:
        """Return the marginals of some groups, each as ``(group, category)``."""
        counts = self.counts[groups]
        ends = self._quantiles_of_zero_cells(counts.sum(1, dtype=float))
        for i, group in enumerate(groups):
            categories = np.flatnonzero(counts[i])
            if len(categories):
                p = self._draw_counted_cells(group, categories)
                ends[:, i, categories] = quantiles(p, self.levels, None)
        lower, upper = np.minimum(ends, 1)
        return Marginals(mean=self.means(groups), lower=lower, upper=upper)

    def _quantiles_of_zero_cells(self, totals: np.ndarray) -> np.ndarray:
        """Return the quantiles of w·q for groups' total counts, as ``(level, group, category)``."""
        mean_kappa = self.kappa.mean()
        weights = _interpolation_weights(np.sqrt(totals / (mean_kappa + totals)))
        ends = np.exp(weights @ self.log_node_quantiles) / (1 + totals[:, None] / mean_kappa)
        # A quantile of zero was raised to TINY for its logarithm, and may have been rounded since.
        ends[ends < 2 * TINY] = 0
        return ends

    def _draw_counted_cells(self, group: np.integer, categories: np.ndarray) -> np.ndarray:
        """Return draws of p in all the `categories` where a group has counts, ``(cell, sample)``.

        Gamma draws of the counts and of κ, over their total, are (1 − w)·r and w. Each group has
        its own stream, so its interval does not depend on which others are selected.
        """
        rng = np.random.default_rng([self.seed, GROUP_STREAM, int(self.group_seeds[group])])
        counts = self.counts[group][categories, None]
        count_gammas = rng.standard_gamma(counts, (len(categories), len(self.kappa)))
        prior_gamma = rng.standard_gamma(self.kappa)
        total = count_gammas.sum(0) + prior_gamma
        return (count_gammas + self.q[categories] * prior_gamma) / total


def sparse_marginals(posterior: Posterior, job: Job, *, prob: float) -> Marginals | None:
    """Return the means and intervals of all cells, or None if the table is small enough to draw."""
    if posterior.values.size < SHARED_DRAWS_FROM:
        return None
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    return map_classes(partial(_ClassMarginals, posterior, job, levels), posterior.values, job)
