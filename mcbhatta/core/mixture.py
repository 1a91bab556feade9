"""A mixture of posteriors, as an average of models gives.

The draws of the parts stand end to end as one chain, with weights that give each part its share. A
moment of the mixture is then Σ share·moment over the parts, and each part is a stratum of the
error model.

A part may hold draws of p, or be Dirichlet given each draw. If all hold draws of p, they can be
joined into one weighted array, which takes the usual routes.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from mcbhatta.core.conditional import collapsed
from mcbhatta.core.estimator import wide
from mcbhatta.core.estimator.error_bars import (
    Estimated,
    Linearised,
    add_error_bars,
    linearise,
    solve_moment,
    tie_scores,
)
from mcbhatta.core.estimator.posterior import Marginals, Posterior, RootMoments
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import PaperLoss
from mcbhatta.core.mcse.error_models import Strata, Stratum, move_together
from mcbhatta.core.mcse.series import Quantile, average
from mcbhatta.core.roots import BadDraw

# Whether two parts move together is judged from this many draws of each chain, and this many
# categories of the first vector. More would show a weaker coupling, and take longer to read.
GLIMPSED_DRAWS = 500
GLIMPSED_CATEGORIES = 8


def mixture(shares: Sequence[float], *parts: Posterior) -> "Mixture":
    """Return the mixture of parts that have the same vectors and categories.

    Parts whose draws move together are noted as *coupled*, since their errors are not independent.
    """
    glimpses = [part.glimpse(GLIMPSED_DRAWS, GLIMPSED_CATEGORIES) for part in parts]
    pairs = itertools.combinations(range(len(parts)), 2)
    coupled = tuple((i, j) for i, j in pairs if move_together(glimpses[i], glimpses[j]))
    return _mixture_with_coupling(shares, coupled, *parts)


def _mixture_with_coupling(
    shares: Sequence[float], coupled: tuple[tuple[int, int], ...], *parts: Posterior
) -> "Mixture":
    """Return the mixture of parts, of which the `coupled` pairs are known already."""
    sizes = [part.shape[0] * part.shape[1] for part in parts]
    sample_count = sum(sizes)
    weights = np.empty(sample_count)
    strata = []
    start = 0
    for share, part, size in zip(shares, parts, sizes, strict=True):
        samples = slice(start, start + size)
        strata.append(Stratum(share, samples, part.errors, part.weights))
        # Like those of any posterior, the weights have a mean of one.
        weights[samples] = share * sample_count / size
        if part.weights is not None:
            weights[samples] *= part.weights
        start += size
    return Mixture(parts, Strata(strata=tuple(strata), coupled=coupled), weights)


def _job_for(posterior: Posterior, job: Job) -> Job:
    """Return the job with a posterior's own error model and weights."""
    return job._replace(errors=posterior.errors, weights=posterior.weights)


class Mixture(Posterior):
    """A posterior whose `values` are its parts. `Posterior` says what each method returns.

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
        return partial(_mixture_with_coupling, self._part_shares, self.errors.coupled)

    @property
    def shape(self) -> tuple[int, ...]:
        sample_count = self.strata[-1].cut.stop
        return (1, sample_count, *self.parts[0].shape[2:])

    @property
    def array(self) -> None:
        return None

    @property
    def chunked(self) -> bool:
        return any(part.chunked for part in self.parts)

    @property
    def _part_shares(self) -> list[float]:
        return [stratum.share for stratum in self.strata]

    @property
    def _has_only_draws_of_p(self) -> bool:
        """Whether no part is Dirichlet given its draws."""
        return all(type(part) is Posterior for part in self.parts)

    # Selecting draws and vectors.

    def drawn(self) -> Posterior:
        if self._has_only_draws_of_p:
            return self
        # Draws of p can be coupled where their concentrations are not, so look again.
        return mixture(self._part_shares, *(part.drawn() for part in self.parts))

    def workers(self) -> tuple[int, AbstractContextManager[Any]]:
        # A part that has no array is formed block by block, and so sets the limits.
        for part in self.parts:
            if part.array is None:
                return part.workers()
        return self.parts[0].workers()

    def vectors(self, box: tuple[slice, ...]) -> Self:
        return replace(self, values=[part.vectors(box) for part in self.parts])

    def some_draws(self, cut: Callable[[int], slice]) -> Posterior | None:
        parts = [part.some_draws(cut) for part in self.parts]
        if any(part is None for part in parts):
            return None
        return self.from_parts(*parts)

    def as_block(self) -> Posterior:
        return replace(self, values=[part.as_block() for part in self.parts])

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        draws = np.empty((len(samples), *vectors.shape, self.shape[-1]))
        for part, stratum in zip(self.parts, self.strata, strict=True):
            is_in_part = stratum.holds(samples)
            if is_in_part.any():
                draws[is_in_part] = part.gathered(samples[is_in_part] - stratum.cut.start, vectors)
        return draws

    # The series of a block.

    def _as_one_array(self) -> Posterior:
        """Return draws of p from all the parts, copied into one weighted array."""
        blocks = [part.drawn().as_block().values for part in self.parts]
        values = np.empty((*self.shape[:2], *blocks[0].shape[2:]))
        for block, stratum in zip(blocks, self.strata, strict=True):
            # The destination is reshaped, and not the block, which might have to be copied.
            destination = values[0, stratum.cut].reshape(block.shape)
            destination[:] = block
        return Posterior(values, self.errors, self.weights)

    def _moments_of_parts(self, job: Job) -> list[RootMoments]:
        """Return the roots, the spread and the faults of each part."""
        moments = []
        for i, part in enumerate(self.parts):
            try:
                moments.append(part.root_moments(_job_for(part, job)))
            except BadDraw as bad_draw:
                chain, draw, *entry = bad_draw.index
                sample = chain * part.shape[1] + draw
                raise BadDraw(bad_draw.kind, bad_draw.value, (i, sample, *entry)) from None
        return moments

    def _joined_spread(self, moments: Sequence[RootMoments]) -> np.ndarray | None:
        """Return the spreads of the parts end to end. Draws of p get a spread of zero."""
        spreads = [part.spread for part in moments if part.spread is not None]
        if not spreads:
            return None
        vector_count, row_count, _ = spreads[0].shape
        spread = np.zeros((vector_count, row_count, self.shape[1]))
        for stratum, part in zip(self.strata, moments, strict=True):
            if part.spread is not None:
                spread[..., stratum.cut] = part.spread
        return spread

    def faults(self, job: Job) -> np.ndarray:
        return np.stack([part.faults(job) for part in self.parts], axis=-1)

    def roots(self, job: Job) -> np.ndarray:
        return self._as_one_array().roots(job)

    def root_moments(self, job: Job) -> RootMoments:
        moments = self._moments_of_parts(job)
        return RootMoments(
            roots=np.concatenate([part.roots for part in moments], axis=-1),
            spread=self._joined_spread(moments),
            faults=np.stack([part.faults for part in moments], axis=-1),
        )

    def shares(self, job: Job, roots: np.ndarray) -> np.ndarray:
        series = [
            part.shares(_job_for(part, job), roots[..., stratum.cut])
            for part, stratum in zip(self.parts, self.strata, strict=True)
        ]
        return np.concatenate(series, axis=-1)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        series = [
            part.log_roots(_job_for(part, job), roots[..., stratum.cut])
            for part, stratum in zip(self.parts, self.strata, strict=True)
        ]
        return np.concatenate(series, axis=-1)

    # The estimates of a block.

    def fit(self, job: Job) -> Linearised:
        if self._has_only_draws_of_p:
            return self._as_one_array().fit(job)
        moments = self.root_moments(job)
        return linearise(moments.roots, job, moments.spread, collapsed.solve_with_spread)

    def estimate(self, job: Job) -> Estimated:
        if not isinstance(job.loss, PaperLoss):
            # Such a loss needs all the draws of p, so no part may be condensed.
            moments = self.root_moments(job)
            return add_error_bars(moments.faults, linearise(moments.roots, job), job)
        condensed = cast(Mixture, self.from_parts(*(part.condensed() for part in self.parts)))
        job = _job_for(condensed, job)
        # Control variates need the whole influence series, which the route by parts never forms.
        if self._can_form_moment(job) and not job.errors.corrects:
            return condensed._estimate_by_parts(job)
        if self._has_only_draws_of_p:
            return self._as_one_array().estimate(job)._replace(faults=self.faults(job))
        moments = condensed.root_moments(job)
        fit = linearise(moments.roots, job, moments.spread, collapsed.solve_with_spread)
        return add_error_bars(moments.faults, fit, job)

    def _can_form_moment(self, job: Job) -> bool:
        """Return whether the moment of a `PaperLoss` is small enough to form for each part."""
        category_count = self.shape[-1]
        if self._has_only_draws_of_p:
            return category_count <= wide.DENSE_UP_TO
        return category_count <= collapsed.DENSE_UP_TO or not job.loss.by_eigenvector

    def _estimate_by_parts(self, job: Job) -> Estimated:
        """Return the estimate from Σ share·moment, so that no draw is copied or weighted."""
        parts = self._moments_of_parts(job)
        part_jobs = [_job_for(part, job) for part in self.parts]
        moments = [
            job.loss.moment(part.roots, part.spread, part_job)
            for part, part_job in zip(parts, part_jobs, strict=True)
        ]
        solution, respond = solve_moment(np.tensordot(self._part_shares, moments, 1), job)

        # Ties are judged first, because the residuals are written over the roots.
        tie = tie_scores([(part.roots, part.spread) for part in parts], solution, job)
        influence_stats = []
        losses = []
        for part, part_job in zip(parts, part_jobs, strict=True):
            residuals, part_losses = job.loss.residuals_and_losses(
                part.roots, part.spread, solution.direction, part_job
            )
            influence_stats.append(part_job.entry_stats(respond(residuals)))
            losses.append(part_losses)

        fit = Linearised(
            solution=solution, influence=None, losses=np.concatenate(losses, axis=-1), tie=tie
        )
        faults = np.stack([part.faults for part in parts], axis=-1)
        return add_error_bars(faults, fit, job, self.errors.combined_stats(influence_stats))

    def marginals(self, job: Job, prob: float) -> Marginals:
        marginals = self._as_one_array().marginals(job, prob)
        if self._has_only_draws_of_p:
            return marginals
        # The interval needs draws of p, but the mean is more exact from E[p] given each draw.
        shares = self.shares(job, self.root_moments(job).roots)
        return marginals._replace(mean=average(shares, job.weights))

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        if not self._has_only_draws_of_p:
            # A median needs single draws, and some of these roots are conditional means.
            roots = self.roots(job)
        return super().median(job, roots)
