"""A mixture of posteriors. Its moments are Σ share·moments, and each part is a stratum."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mcbhatta.core.base.roots import BadDraw
from mcbhatta.core.conditional.collapsed import solve_any
from mcbhatta.core.estimator.estimate import Estimated, Marginals, estimated
from mcbhatta.core.estimator.estimators import Linearised, linearise
from mcbhatta.core.estimator.posterior import Posterior, RootMoments
from mcbhatta.core.mcse.series import Quantile, average
from mcbhatta.core.mcse.strata import Strata, Stratum
from mcbhatta.core.run.job import Job


def mixture(shares: Sequence[float], *parts: Posterior) -> "Mixture":
    """Of parts with the same vectors and categories."""
    sizes = [part.shape[0] * part.shape[1] for part in parts]
    strata, weights, start = [], np.empty(sum(sizes)), 0
    for share, part, size in zip(shares, parts, sizes, strict=True):
        strata.append(Stratum(share, slice(start, start + size), part.errors, part.weights))
        within = 1 if part.weights is None else part.weights
        weights[strata[-1].cut] = share * len(weights) / size * within
        start += size
    return Mixture(parts, Strata(strata=tuple(strata)), weights)


@dataclass(frozen=True, eq=False)
class _Joined(Posterior):
    """A block of a mixture of draws of p, as one weighted array, which takes the usual routes."""

    blocks: tuple[Posterior, ...] = ()

    def faults(self, job: Job) -> np.ndarray:
        return np.stack([block.faults(job) for block in self.blocks], -1)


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
        return partial(mixture, [stratum.share for stratum in self.strata])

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
        return replace(self, values=[part.drawn() for part in self.parts])

    def workers(self) -> tuple[int, AbstractContextManager[Any]]:
        # A part that has no array is formed block by block, and so sets the limits.
        return min(self.parts, key=lambda part: part.array is not None).workers()

    def vectors(self, box: tuple[slice, ...]) -> Self:
        return replace(self, values=[part.vectors(box) for part in self.parts])

    def some_draws(self, cut: Callable[[int], slice]) -> Posterior | None:
        parts = [part.some_draws(cut) for part in self.parts]
        return None if None in parts else self.from_parts(*parts)

    def as_block(self) -> Posterior:
        blocks = tuple(part.as_block() for part in self.parts)
        if any(type(block) is not Posterior for block in blocks):
            return replace(self, values=blocks)
        joined = np.empty((*self.shape[:2], *blocks[0].shape[2:]))
        for block, stratum in zip(blocks, self.strata, strict=True):
            joined[0, stratum.cut].reshape(block.shape)[:] = block.values
        return _Joined(joined, self.errors, self.weights, blocks)

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        drawn = np.empty((len(samples), *vectors.shape, self.shape[-1]))
        for part, (_, cut, *_) in zip(self.parts, self.strata, strict=True):
            if (inside := (samples >= cut.start) & (samples < cut.stop)).any():
                drawn[inside] = part.gathered(samples[inside] - cut.start, vectors)
        return drawn

    def _each(self, job: Job) -> Iterator[tuple[Posterior, Job, slice]]:
        for part, stratum in zip(self.parts, self.strata, strict=True):
            yield part, job._replace(errors=part.errors, weights=part.weights), stratum.cut

    def root_moments(self, job: Job) -> RootMoments:
        roots, faults = np.empty((*self.shape[2:], self.shape[1])), []
        spread = np.zeros_like(roots if job.loss.by_eigenvector else roots[:, :1])
        for i, (part, its_job, cut) in enumerate(self._each(job)):
            try:
                moments = part.root_moments(its_job)
            except BadDraw as bad:
                chain, draw, *entry = bad.index
                index = (i, chain * part.shape[1] + draw, *entry)
                raise BadDraw(bad.kind, bad.value, index) from None
            roots[..., cut] = moments.roots
            spread[..., cut] = 0 if moments.spread is None else moments.spread
            faults.append(moments.faults)
        return RootMoments(roots, spread, np.stack(faults, -1))

    def fit(self, job: Job) -> Linearised:
        roots, spread, _ = self.root_moments(job)
        return linearise(roots, job, spread, solve_any)

    def estimate(self, job: Job) -> Estimated:
        least = self.from_parts(*(part.condensed() for part in self.parts))
        job = job._replace(errors=least.errors, weights=least.weights)
        roots, spread, faults = least.root_moments(job)
        return estimated(faults, linearise(roots, job, spread, solve_any), job)

    def marginals(self, job: Job, prob: float) -> Marginals:
        mean = average(self.shares(job, self.root_moments(job).roots), job.weights)
        return self.drawn().as_block().marginals(job, prob)._replace(mean=mean)

    def shares(self, job: Job, roots: np.ndarray) -> np.ndarray:
        each = [part.shares(its_job, roots[..., cut]) for part, its_job, cut in self._each(job)]
        return np.concatenate(each, -1)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        each = [part.log_roots(its_job, roots[..., cut]) for part, its_job, cut in self._each(job)]
        return np.concatenate(each, -1)

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        return super().median(job, self.drawn().as_block().roots(job))
