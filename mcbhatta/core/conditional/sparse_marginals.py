"""Means and credible intervals for a sparse table whose groups share a mean.

Given a draw, p = w·q + (1 − w)·r, with q ~ Dirichlet(κμ), r ~ Dirichlet(counts) and
w ~ Beta(κ, total), all independent. An interval concerns one cell alone, so one q serves all
groups, and a zero cell's depends on its group only through the total.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betaincinv

from mcbhatta.core.conditional.sources import DirichletDraws
from mcbhatta.core.conditional.sparse import SharedSeries, map_classes
from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.estimator.posterior import Marginals, Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import in_order
from mcbhatta.core.mcse.series import quantiles

# Below this many values the intervals are those of the trace's own p, which takes a few seconds.
SHARED_DRAWS_FROM = 250_000_000
_TOTALS = 9
_TINY = 1e-300


def _averager(counts: np.ndarray, shared: SharedSeries, _: np.ndarray) -> Callable[..., np.ndarray]:
    prior = shared.prior(slice(None))

    def means(groups: np.ndarray) -> np.ndarray:
        rows = counts[groups]
        scales = 1 / (shared.kappa + rows.sum(1, dtype=float)[:, None]) / len(shared.kappa)
        return scales @ prior.T + rows * scales.sum(1, keepdims=True)

    return means


def sparse_means(posterior: Posterior, job: Job) -> np.ndarray:
    return map_classes(
        partial(_averager, posterior.values.source.model.counts), posterior.values, job
    )


def _prior_draws(shared: SharedSeries, rng: np.random.Generator) -> np.ndarray:
    """q, as ``(category, draw)``."""
    q = shared.prior(slice(None))
    for start in range(0, q.shape[1], 64):
        some = q[:, start : start + 64].T
        some[:] = dirichlet_draws(np.ascontiguousarray(some), rng)
    return q


def _summariser(
    values: DirichletDraws, job: Job, levels: list[float], shared: SharedSeries, members: np.ndarray
) -> Callable[[np.ndarray], Marginals]:
    model: Any = values.source.model
    seed, kappa = int(values.source.seeds.samples[0]), shared.kappa
    rng = np.random.default_rng([seed, 0])
    q, ranks = _prior_draws(shared, rng), rng.random(len(kappa))
    means, typical = _averager(model.counts, shared, members), kappa.mean()

    def looseness(groups: np.ndarray) -> np.ndarray:
        """w's relative spread is about in proportion to this."""
        totals = model.counts[groups].sum(1, dtype=float)
        return np.sqrt(totals / (typical + totals))

    # Over E[w], a zero cell's quantile changes slowly, so a few totals are enough.
    nodes = np.linspace(0, 0.999, _TOTALS)
    totals = typical * nodes**2 / (1 - nodes**2)
    w = np.ones((_TOTALS, len(kappa)))
    w[1:] = betaincinv(kappa, totals[1:, None], ranks) * (1 + totals[1:, None] / typical)
    slabs = in_order(
        lambda cut: quantiles(w[:, None] * q[cut], levels, None), shared.slabs(), job.threads
    )
    logs = np.log(np.maximum(np.concatenate(list(slabs), -1), _TINY))

    def summarise(groups: np.ndarray) -> Marginals:
        rows, loose = model.counts[groups], looseness(groups)
        blend = np.array([np.interp(loose, nodes, node) for node in np.eye(_TOTALS)]).T
        ends = np.exp(blend @ logs) / (1 + rows.sum(1, dtype=float)[:, None] / typical)
        ends[ends < 2 * _TINY] = 0
        for i, row in enumerate(rows):
            if len(cells := np.flatnonzero(row)):
                stream = np.random.default_rng(
                    [seed, 1, int(values.source.seeds.groups[groups[i]])]
                )
                seen = stream.standard_gamma(row[cells, None], (len(cells), len(kappa)))
                of_prior = stream.standard_gamma(kappa)
                p = (seen + q[cells] * of_prior) / (seen.sum(0) + of_prior)
                ends[:, i, cells] = quantiles(p, levels, None)
        return Marginals(means(groups), *np.minimum(ends, 1))

    return summarise


def sparse_marginals(posterior: Posterior, job: Job, *, prob: float) -> Marginals | None:
    values = posterior.values
    if values.size < SHARED_DRAWS_FROM:
        return None
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    return map_classes(partial(_summariser, values, job, levels), values, job)
