"""The kinds of `Posterior` in which p, given each draw, is Dirichlet."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import digamma

from mcbhatta.core.conditional import collapsed, sparse, sparse_marginals
from mcbhatta.core.conditional.exchangeable import Merged, evened
from mcbhatta.core.conditional.sources import DirichletDraws, KnownPrior
from mcbhatta.core.dirichlet import beta_quantile, roots_and_spread
from mcbhatta.core.estimator import posterior as plain
from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars
from mcbhatta.core.estimator.influence import Linearised
from mcbhatta.core.estimator.posterior import Marginals, Posterior, RootMoments
from mcbhatta.core.execution.blocks import map_blocks
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import expanding_threads, serial_blas
from mcbhatta.core.mcse.error_models import ErrorModel, NoError
from mcbhatta.core.mcse.reliability import FLAG_TYPE, draw_faults
from mcbhatta.core.mcse.series import Quantile, quantiles
from mcbhatta.core.roots import series_first

_PROBED, _SLAB_VALUES = 64, 60_000


class Concentrations(Posterior):
    """Draws of α. Exact moments given each take the place of the roots."""

    @property
    def never_seen(self) -> np.ndarray | None:
        """A mask of exchangeable categories, if there are any. They get one estimate."""
        return None

    def alpha(self, job: Job) -> np.ndarray:
        """A new array, laid out as roots are."""
        return job.backend.unscaled(self.values)

    def _faults(self, alpha: np.ndarray) -> np.ndarray:
        return draw_faults(self.values) & collapsed.NOT_UNIFORM

    def _linearise(self, alpha: np.ndarray, job: Job) -> Linearised:
        return collapsed.linearise_concentration(alpha, job, self.never_seen)

    def root_moments(self, job: Job) -> RootMoments:
        alpha = self.alpha(job)
        faults = self._faults(alpha)
        return RootMoments(*roots_and_spread(alpha, job.loss, job.backend.half_moment), faults)

    def fit(self, job: Job) -> Linearised:
        fit = self._linearise(self.alpha(job), job)
        return fit if self.never_seen is None else Merged(self.never_seen).parted_fit(fit)

    def estimate(self, job: Job) -> Estimated:
        alpha = self.alpha(job)
        found = add_error_bars(self._faults(alpha), self._linearise(alpha, job), job)
        return found if self.never_seen is None else Merged(self.never_seen).parted_estimate(found)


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
        return expanding_threads(self.values.samples.size * self.shape[-1]), serial_blas()

    def at_once(self, function: Callable[..., Any], job: Job, **settings: Any) -> Any:
        if function is not plain.faults_block:
            return None
        # The faults show in the seeds, so no p need be drawn.
        seeds = self.values.source.seeds.samples[self.values.samples]
        ranks = np.unique(seeds, return_inverse=True)[1].reshape(1, -1).astype(float)
        return np.broadcast_to(collapsed.total_faults(ranks, self.shape[0])[0], self.shape[2:-1])

    def _start(self, draws: int) -> Any:
        """Of the first vector."""
        return replace(self.values[:, :draws], groups=np.asarray(self.values.groups.flat[0]))

    def glimpse(self, draws: int, categories: int) -> np.ndarray:
        return self._start(draws).draw()[..., :categories]

    def as_block(self) -> Posterior:
        return Posterior(self.values.draw(), self.errors, self.weights).as_block()

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        values = self.values
        drawn = values.source.draw(
            values.samples.flat[samples], values.groups.flat[vectors.ravel()]
        )
        return drawn[..., values.order].reshape(len(samples), *vectors.shape, -1)


class ConditionalDirichlet(DrawnDirichlet, Concentrations):
    """The same by its exact moments, if the draws were neither weighted nor picked by their p."""

    @property
    def never_seen(self) -> np.ndarray | None:
        never_seen = getattr(self.values.source.model, "never_seen", None)
        some = never_seen is not None and 1 < never_seen.sum() < len(never_seen)
        return never_seen[self.values.order] if some else None  # type: ignore[index]

    def at_once(self, function: Callable[..., Any], job: Job, **settings: Any) -> Any:
        if not sparse.is_wide(self.values):
            return None
        if function is plain.summary_block:
            return self._sparse_summary(job, **settings)
        routes: dict[Any, Callable[..., Any]] = {
            plain.estimate_block: sparse.sparse_estimates,
            plain.marginals_block: sparse_marginals.sparse_marginals,
            mean_block: sparse_marginals.sparse_means,
        }
        return routes[function](self, job, **settings) if function in routes else None

    def _sparse_summary(self, job: Job, prob: float) -> plain.Summary | None:
        estimates = sparse.sparse_estimates(self, job)
        if estimates is None:
            return None
        marginals = sparse_marginals.sparse_marginals(self, job, prob=prob)
        if marginals is None:
            marginals = map_blocks(partial(plain.marginals_block, prob=prob), self, job)
        return plain.Summary(estimates, marginals)

    def as_block(self) -> Posterior:
        return replace(self, values=replace(self.values, groups=self.values.groups.ravel()))

    def glimpse(self, draws: int, categories: int) -> np.ndarray:
        return self._start(draws).alpha()[..., :categories]

    def alpha(self, job: Job) -> np.ndarray:
        return job.backend.unscaled(self.values.alpha())

    def _faults(self, alpha: np.ndarray) -> np.ndarray:
        # Less the first draw: a huge count would round the others away.
        totals = (alpha[:, :_PROBED] - alpha[:, :_PROBED, :1]).sum(1)
        return collapsed.total_faults(totals, self.shape[0])

    def _interval(self, levels: list[float]) -> Any:
        drawn = self.values.draw()
        slabs = np.array_split(drawn, min(1 + drawn.size // _SLAB_VALUES, drawn.shape[-1]), axis=-1)
        return np.concatenate([quantiles(series_first(slab), levels, None) for slab in slabs], -1)

    def marginals(self, job: Job, prob: float) -> Marginals:
        return Marginals(mean_block(self, job), *self._interval([(1 - prob) / 2, (1 + prob) / 2]))

    def shares(self, job: Job, roots: np.ndarray | None = None) -> np.ndarray:
        alpha = self.alpha(job)
        alpha *= 1 / alpha.sum(1, keepdims=True)
        return evened(alpha, self.never_seen)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        alpha = self.alpha(job)
        return evened(digamma(alpha) - digamma(alpha.sum(1, keepdims=True)), self.never_seen) / 2

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        return super().median(job, job.backend.roots(self.values.draw(), True))


class ExactDirichlet(ConditionalDirichlet):
    """α is the same in every draw, so any one of them is the whole posterior."""

    def condensed(self) -> Posterior:
        return ExactDirichlet(self.values[:1, :1], NoError())

    def _faults(self, alpha: np.ndarray) -> np.ndarray:
        return np.zeros(len(alpha), FLAG_TYPE)

    def _linearise(self, alpha: np.ndarray, job: Job) -> Linearised:
        return collapsed.linearise_concentration(alpha, job, solve=collapsed.solve_exact)

    def _interval(self, levels: list[float]) -> Any:
        return [beta_quantile(self.values.alpha()[0, 0], level) for level in levels]

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        value = np.sqrt(beta_quantile(self.alpha(job), 0.5))[..., 0]
        return Quantile(value, value, value, 0 * value), np.zeros_like(roots)


def by_moments(values: DirichletDraws, errors: ErrorModel) -> Posterior:
    exact = isinstance(values.source.model, KnownPrior)
    return (ExactDirichlet if exact else ConditionalDirichlet)(values, errors)


def mean_block(block: ConditionalDirichlet, job: Job, _: Any = None) -> np.ndarray:
    return block.shares(job).mean(-1)
