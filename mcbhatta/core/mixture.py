"""A mixture of posteriors. Its moments are Σ share·moments, and each part is a stratum."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from mcbhatta.core.conditional import collapsed
from mcbhatta.core.estimator import wide
from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars
from mcbhatta.core.estimator.influence import (
    Linearised,
    linearise,
    loss_moment,
    residuals_and_losses,
    solve_moment,
    tie_scores,
)
from mcbhatta.core.estimator.posterior import Marginals, Posterior, RootMoments
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import Quantile, average
from mcbhatta.core.mcse.strata import Strata, Stratum, move_together
from mcbhatta.core.roots import BadDraw

_GLIMPSE = 500, 8


def mixture(shares: Sequence[float], *parts: Posterior) -> "Mixture":
    """Of parts with the same vectors and categories."""
    glimpses = [part.glimpse(*_GLIMPSE) for part in parts]
    pairs = itertools.combinations(range(len(parts)), 2)
    coupled = tuple((i, j) for i, j in pairs if move_together(glimpses[i], glimpses[j]))
    return _mixture(shares, coupled, *parts)


def _mixture(shares: Sequence[float], coupled: Any, *parts: Posterior) -> "Mixture":
    sizes = [part.shape[0] * part.shape[1] for part in parts]
    strata, weights, start = [], np.empty(sum(sizes)), 0
    for share, part, size in zip(shares, parts, sizes, strict=True):
        strata.append(Stratum(share, slice(start, start + size), part.errors, part.weights))
        within = 1 if part.weights is None else part.weights
        weights[strata[-1].cut] = share * len(weights) / size * within
        start += size
    return Mixture(parts, Strata(strata=tuple(strata), coupled=coupled), weights)


class Mixture(Posterior):
    """Its `values` are the parts, which stand end to end as one chain.

    Faults have the parts on a last axis. A `BadDraw` names a part in place of a chain, and counts
    draws from the start of that part.
    """

    errors: Strata

    @property
    def parts(self) -> tuple[Posterior, ...]:
        return tuple(self.values)

    @property
    def strata(self) -> tuple[Stratum, ...]:
        return self.errors.strata

    @property
    def from_parts(self) -> Callable[..., Posterior]:
        return partial(_mixture, [stratum.share for stratum in self.strata], self.errors.coupled)

    @property
    def shape(self) -> tuple[int, ...]:
        return (1, self.strata[-1].cut.stop, *self.parts[0].shape[2:])

    @property
    def array(self) -> None:
        return None

    @property
    def chunked(self) -> bool:
        return any(part.chunked for part in self.parts)

    def drawn(self) -> Posterior:
        if self._of_points:
            return self
        # Draws of p can be coupled where their concentrations are not, so look again.
        return mixture([it.share for it in self.strata], *(part.drawn() for part in self.parts))

    def workers(self) -> tuple[int, AbstractContextManager[Any]]:
        # A part that has no array is formed block by block, and so sets the limits.
        return min(self.parts, key=lambda part: part.array is not None).workers()

    def vectors(self, box: tuple[slice, ...]) -> Self:
        return replace(self, values=[part.vectors(box) for part in self.parts])

    def some_draws(self, cut: Callable[[int], slice]) -> Posterior | None:
        parts = [part.some_draws(cut) for part in self.parts]
        return None if None in parts else self.from_parts(*parts)

    def as_block(self) -> Posterior:
        return replace(self, values=[part.as_block() for part in self.parts])

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        drawn = np.empty((len(samples), *vectors.shape, self.shape[-1]))
        for part, stratum in zip(self.parts, self.strata, strict=True):
            if (inside := stratum.holds(samples)).any():
                drawn[inside] = part.gathered(samples[inside] - stratum.cut.start, vectors)
        return drawn

    def _each(self, job: Job) -> Iterator[tuple[Posterior, Job, slice]]:
        for part, stratum in zip(self.parts, self.strata, strict=True):
            yield part, job._replace(errors=part.errors, weights=part.weights), stratum.cut

    @property
    def _of_points(self) -> bool:
        """No part is Dirichlet given its draws."""
        return all(type(part) is Posterior for part in self.parts)

    def _joined(self) -> Posterior:
        """Draws of p as one weighted array, which takes the usual routes."""
        blocks = [part.drawn().as_block().values for part in self.parts]
        joined = np.empty((*self.shape[:2], *blocks[0].shape[2:]))
        for block, stratum in zip(blocks, self.strata, strict=True):
            joined[0, stratum.cut].reshape(block.shape)[:] = block
        return Posterior(joined, self.errors, self.weights)

    def _moments(self, job: Job) -> list[RootMoments]:
        found = []
        for i, (part, its_job, _) in enumerate(self._each(job)):
            try:
                found.append(part.root_moments(its_job))
            except BadDraw as bad:
                chain, draw, *entry = bad.index
                index = (i, chain * part.shape[1] + draw, *entry)
                raise BadDraw(bad.kind, bad.value, index) from None
        return found

    def faults(self, job: Job) -> np.ndarray:
        return np.stack([part.faults(job) for part in self.parts], -1)

    def roots(self, job: Job) -> np.ndarray:
        return self._joined().roots(job)

    def root_moments(self, job: Job) -> RootMoments:
        roots, spreads, faults = zip(*self._moments(job), strict=True)
        spread = None
        if not self._of_points:
            rows = self.shape[-1] if job.loss.by_eigenvector else 1
            spread = np.zeros((self.shape[2], rows, self.shape[1]))
            for stratum, of_part in zip(self.strata, spreads, strict=True):
                spread[..., stratum.cut] = 0 if of_part is None else of_part
        return RootMoments(np.concatenate(roots, -1), spread, np.stack(faults, -1))

    def fit(self, job: Job) -> Linearised:
        if self._of_points:
            return self._joined().fit(job)
        roots, spread, _ = self.root_moments(job)
        return linearise(roots, job, spread, collapsed.solve_any)

    def _estimate_by_parts(self, job: Job) -> Estimated:
        """Only the moments are added up, so no draw is copied or weighted."""
        parts, jobs = self._moments(job), [its_job for _, its_job, _ in self._each(job)]
        moments = [loss_moment(*part[:2], its) for part, its in zip(parts, jobs, strict=True)]
        shares = [stratum.share for stratum in self.strata]
        solution, respond = solve_moment(np.tensordot(shares, moments, 1), job)
        tie, stats, losses = tie_scores([part[:2] for part in parts], solution, job), [], []
        for (roots, spread, _), its_job in zip(parts, jobs, strict=True):
            residuals, of_draws = residuals_and_losses(roots, spread, solution.direction, its_job)
            stats.append(its_job.entry_stats(respond(residuals)))
            losses.append(of_draws)
        fit = Linearised(solution, None, np.concatenate(losses, -1), tie)
        faults = np.stack([part.faults for part in parts], -1)
        return add_error_bars(faults, fit, job, self.errors.added(stats))

    def estimate(self, job: Job) -> Estimated:
        least: Any = self.from_parts(*(part.condensed() for part in self.parts))
        job = job._replace(errors=least.errors, weights=least.weights)
        dense_up_to = wide.DENSE_UP_TO if self._of_points else collapsed.DENSE_UP_TO
        dense = self.shape[-1] <= dense_up_to or not (self._of_points or job.loss.by_eigenvector)
        if dense and not job.errors.corrects:
            return least._estimate_by_parts(job)
        if self._of_points:
            return self._joined().estimate(job)._replace(faults=self.faults(job))
        roots, spread, faults = least.root_moments(job)
        return add_error_bars(faults, linearise(roots, job, spread, collapsed.solve_any), job)

    def marginals(self, job: Job, prob: float) -> Marginals:
        found = self._joined().marginals(job, prob)
        if self._of_points:
            return found
        mean = average(self.shares(job, self.root_moments(job).roots), job.weights)
        return found._replace(mean=mean)

    def shares(self, job: Job, roots: np.ndarray) -> np.ndarray:
        each = [part.shares(its_job, roots[..., cut]) for part, its_job, cut in self._each(job)]
        return np.concatenate(each, -1)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        each = [part.log_roots(its_job, roots[..., cut]) for part, its_job, cut in self._each(job)]
        return np.concatenate(each, -1)

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        return super().median(job, roots if self._of_points else self.roots(job))
