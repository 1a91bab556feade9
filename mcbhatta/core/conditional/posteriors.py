"""The kinds of `Posterior` in which p, given each draw, is Dirichlet(α).

======================  ========================  =======================================
Kind                    Its values                What stands for a draw
======================  ========================  =======================================
`Concentrations`        An array of draws of α    The exact moments of Dirichlet(α)
`DrawnDirichlet`        `DirichletDraws`          One p, drawn when it is needed
`ConditionalDirichlet`  `DirichletDraws`          The exact moments, or p for a quantile
`ExactDirichlet`        The same, with a fixed α  One Dirichlet, which is the posterior
======================  ========================  =======================================

Exact moments exist only for a `PaperLoss`. For any other loss a direct fit uses its draws of p.
Where there are none, as in `Concentrations` or once condensed, that loss is refused.

`Posterior` says what each of the methods that they override returns.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import digamma

from mcbhatta.core.conditional.collapsed import (
    CONCENTRATION_FAULTS,
    SLAB_VALUES,
    MergedCategories,
    faults_of_series,
    linearise_concentration,
    solve_exact,
)
from mcbhatta.core.conditional.sources import DirichletDraws, KnownPrior
from mcbhatta.core.conditional.sparse import has_sparse_route, sparse_marginals, sparse_means
from mcbhatta.core.conditional.sparse_estimates import sparse_estimates
from mcbhatta.core.dirichlet import beta_quantile, roots_and_spread
from mcbhatta.core.estimator.error_bars import Estimated, Linearised, add_error_bars
from mcbhatta.core.estimator.posterior import (
    Marginals,
    Posterior,
    RootMoments,
    Summary,
    estimate_block,
    faults_block,
    marginals_block,
    summary_block,
)
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import expanding_threads, map_blocks, serial_blas
from mcbhatta.core.losses import PaperLoss, require_paper_loss
from mcbhatta.core.mcse.checks import PROBED_CATEGORIES, draw_faults
from mcbhatta.core.mcse.error_models import ErrorModel, NoError
from mcbhatta.core.mcse.flags import FLAG_TYPE
from mcbhatta.core.mcse.series import Quantile, quantiles
from mcbhatta.core.roots import series_first


class Concentrations(Posterior):
    """Draws of α. The exact moments given each draw take the place of its roots."""

    @property
    def merged_categories(self) -> MergedCategories | None:
        """The exchangeable categories, which get one estimate, or None if there are none."""
        return None

    def alpha(self, job: Job) -> np.ndarray:
        """Return a block's checked α, as a new array ``(vector, category, sample)``."""
        return job.backend.unscaled(self.values)

    def _faults_of_alpha(self, alpha: np.ndarray) -> np.ndarray:
        """Return each vector's faults. Call it before anything overwrites `alpha`."""
        return draw_faults(self.values) & CONCENTRATION_FAULTS

    def _linearise(self, alpha: np.ndarray, job: Job) -> Linearised:
        """Return the fit, with any merged categories still as one. It may overwrite `alpha`."""
        return linearise_concentration(alpha, job, self.merged_categories)

    def root_moments(self, job: Job) -> RootMoments:
        alpha = self.alpha(job)
        faults = self._faults_of_alpha(alpha)
        roots, spread = roots_and_spread(alpha, job.loss, job.backend.half_moment)
        return RootMoments(roots=roots, spread=spread, faults=faults)

    def fit(self, job: Job) -> Linearised:
        fit = self._linearise(self.alpha(job), job)
        merged = self.merged_categories
        return fit if merged is None else merged.split_fit(fit)

    def estimate(self, job: Job) -> Estimated:
        alpha = self.alpha(job)
        faults = self._faults_of_alpha(alpha)
        estimate = add_error_bars(faults, self._linearise(alpha, job), job)
        merged = self.merged_categories
        return estimate if merged is None else merged.split_estimate(estimate)


class DrawnDirichlet(Posterior):
    """The p of a direct fit, drawn a block at a time. Its values are `DirichletDraws`."""

    @property
    def array(self) -> None:
        return None

    @property
    def chunked(self) -> bool:
        return bool(self.values.chunked)

    def drawn(self) -> Posterior:
        return DrawnDirichlet(self.values, self.errors, self.weights)

    def workers(self) -> tuple[int, AbstractContextManager[Any]]:
        values_per_vector = self.values.samples.size * self.shape[-1]
        return expanding_threads(values_per_vector), serial_blas()

    def at_once(self, function: Callable[..., Any], job: Job, **settings: Any) -> Any:
        if function is faults_block:
            return self._faults_of_seeds()
        return None

    def _faults_of_seeds(self) -> np.ndarray:
        """Return the faults in the shape of the batch. They show in the seeds, so no p is drawn."""
        seeds = self.values.source.seeds.samples[self.values.samples]
        # Ranks repeat where the seeds do, and floats hold them exactly.
        _, ranks = np.unique(seeds, return_inverse=True)
        faults = faults_of_series(ranks.reshape(1, -1).astype(float), chains=self.shape[0])
        return np.broadcast_to(faults[0], self.shape[2:-1])

    def _start_of_first_vector(self, draws: int) -> DirichletDraws:
        """Return the first draws of each chain for the first vector alone, with no batch axes."""
        first_group = np.asarray(self.values.groups.flat[0])
        return replace(self.values[:, :draws], groups=first_group)

    def glimpse(self, draws: int, categories: int) -> np.ndarray:
        return self._start_of_first_vector(draws).draw()[..., :categories]

    def as_block(self) -> Posterior:
        return Posterior(self.values.draw(), self.errors, self.weights).as_block()

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        samples_in_fit = self.values.samples.flat[samples]
        groups_in_fit = self.values.groups.flat[vectors.ravel()]
        draws = self.values.source.draw(samples_in_fit, groups_in_fit)
        return draws[..., self.values.order].reshape(len(samples), *vectors.shape, -1)


class ConditionalDirichlet(DrawnDirichlet, Concentrations):
    """The p of a direct fit, by its exact moments given each draw.

    This is valid only if the draws were neither weighted nor picked by their p. It has its values
    and selections from `DrawnDirichlet`, and its estimates from `Concentrations`.
    """

    @property
    def merged_categories(self) -> MergedCategories | None:
        never_seen = getattr(self.values.source.model, "never_seen", None)
        if never_seen is None:
            return None
        # It takes two categories to merge, and one other to be left.
        if not 1 < never_seen.sum() < len(never_seen):
            return None
        return MergedCategories(never_seen[self.values.order])

    def at_once(self, function: Callable[..., Any], job: Job, **settings: Any) -> Any:
        if not has_sparse_route(self.values) or not isinstance(job.loss, PaperLoss):
            return None
        sparse_routes: dict[Callable[..., Any], Callable[..., Any]] = {
            estimate_block: sparse_estimates,
            marginals_block: sparse_marginals,
            mean_block: sparse_means,
            summary_block: _sparse_summary,
        }
        if function not in sparse_routes:
            return None
        return sparse_routes[function](self, job, **settings)

    def _block_of_draws(self, job: Job) -> Posterior:
        """Return this block as draws of p, for a loss that has no exact moments."""
        if isinstance(self.errors, NoError):
            # The one draw that is left of a condensed posterior would pass for all of it.
            require_paper_loss(job.loss)
        return self.drawn().as_block()

    def root_moments(self, job: Job) -> RootMoments:
        if isinstance(job.loss, PaperLoss):
            return super().root_moments(job)
        return self._block_of_draws(job).root_moments(job)

    def fit(self, job: Job) -> Linearised:
        if isinstance(job.loss, PaperLoss):
            return super().fit(job)
        return self._block_of_draws(job).fit(job)

    def estimate(self, job: Job) -> Estimated:
        if isinstance(job.loss, PaperLoss):
            return super().estimate(job)
        return self._block_of_draws(job).estimate(job)

    def as_block(self) -> Posterior:
        flat_values = replace(self.values, groups=self.values.groups.ravel())
        return replace(self, values=flat_values)

    def glimpse(self, draws: int, categories: int) -> np.ndarray:
        return self._start_of_first_vector(draws).alpha()[..., :categories]

    def alpha(self, job: Job) -> np.ndarray:
        return job.backend.unscaled(self.values.alpha())

    def _faults_of_alpha(self, alpha: np.ndarray) -> np.ndarray:
        # Faults concern whole draws, so the sum of α over a few categories shows them.
        probed = alpha[:, :PROBED_CATEGORIES]
        # The first draw is taken away, since a huge count would round the other categories away.
        totals = (probed - probed[..., :1]).sum(1)
        return faults_of_series(totals, chains=self.shape[0])

    def _quantiles(self, levels: list[float]) -> np.ndarray:
        """Return quantiles of p, as ``(level, vector, category)``."""
        draws = self.values.draw()
        slab_count = min(1 + draws.size // SLAB_VALUES, draws.shape[-1])
        slabs = np.array_split(draws, slab_count, axis=-1)
        slab_quantiles = [quantiles(series_first(slab), levels, None) for slab in slabs]
        return np.concatenate(slab_quantiles, axis=-1)

    def marginals(self, job: Job, prob: float) -> Marginals:
        mean = mean_block(self, job)
        lower, upper = self._quantiles([(1 - prob) / 2, (1 + prob) / 2])
        return Marginals(mean=mean, lower=lower, upper=upper)

    def _average_over_merged(self, series: np.ndarray) -> np.ndarray:
        """Return `series`, with any merged categories on axis 1 overwritten by their mean."""
        merged = self.merged_categories
        if merged is not None:
            series[:, merged.is_merged] = series[:, merged.is_merged].mean(1, keepdims=True)
        return series

    def shares(self, job: Job, roots: np.ndarray | None = None) -> np.ndarray:
        """Return E[p] = α/Σα given each draw, as ``(vector, category, sample)``."""
        shares = self.alpha(job)
        shares *= 1 / shares.sum(1, keepdims=True)
        return self._average_over_merged(shares)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        """Return E[log √p] = (digamma(α) − digamma(Σα))/2 given each draw."""
        alpha = self.alpha(job)
        log_shares = digamma(alpha) - digamma(alpha.sum(1, keepdims=True))
        log_shares = self._average_over_merged(log_shares)
        log_shares /= 2
        return log_shares

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        # A median needs single draws, and the roots that were passed are conditional means.
        drawn_roots = job.backend.roots(self.values.draw(), normalize=True)
        return super().median(job, drawn_roots)


class ExactDirichlet(ConditionalDirichlet):
    """A direct fit whose α is the same in every draw, so that any one is the whole posterior."""

    def condensed(self) -> Posterior:
        return ExactDirichlet(self.values[:1, :1], NoError())

    def _faults_of_alpha(self, alpha: np.ndarray) -> np.ndarray:
        return np.zeros(len(alpha), FLAG_TYPE)

    def _linearise(self, alpha: np.ndarray, job: Job) -> Linearised:
        return linearise_concentration(alpha, job, solve=solve_exact)

    def _quantiles(self, levels: list[float]) -> np.ndarray:
        alpha = self.values.alpha()[0, 0]
        return np.stack([beta_quantile(alpha, level) for level in levels])

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        # The median is exact, so no draw has any influence on it.
        median = np.sqrt(beta_quantile(self.alpha(job), 0.5))[..., 0]
        quantile = Quantile(value=median, low=median, high=median, slope=0 * median)
        return quantile, np.zeros_like(roots)


def posterior_by_moments(values: DirichletDraws, errors: ErrorModel) -> Posterior:
    """Return the posterior of a direct fit, of the kind that uses its exact moments."""
    if isinstance(values.source.model, KnownPrior):
        return ExactDirichlet(values, errors)
    return ConditionalDirichlet(values, errors)


def mean_block(block: ConditionalDirichlet, job: Job, _: np.ndarray | None = None) -> np.ndarray:
    """Return the posterior mean of p for a block, as ``(vector, category)``."""
    return block.shares(job).mean(-1)


def _sparse_summary(posterior: ConditionalDirichlet, job: Job, prob: float) -> Summary | None:
    """Return the estimates and marginals of a sparse table, or None if it has too few draws."""
    estimates = sparse_estimates(posterior, job)
    if estimates is None:
        return None
    marginals = sparse_marginals(posterior, job, prob=prob)
    if marginals is None:
        marginals = map_blocks(partial(marginals_block, prob=prob), posterior, job)
    return Summary(estimates, marginals)
