"""`Posterior`, the one interface between draws of any kind and the computations on them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mcbhatta.core.estimator import wide
from mcbhatta.core.estimator.estimate import (
    Estimated,
    Marginals,
    estimated,
    kept_positive,
    marginals_of,
)
from mcbhatta.core.estimator.estimators import Linearised, linearise
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import thread_count
from mcbhatta.core.mcse.error_models import ErrorModel
from mcbhatta.core.mcse.reliability import draw_faults
from mcbhatta.core.mcse.series import Quantile, quantile_with_slope
from mcbhatta.core.mcse.strata import Stratum
from mcbhatta.core.roots import as_coins


class RootMoments(NamedTuple):
    """Each draw's posterior, as `linearise` takes it."""

    roots: np.ndarray
    spread: np.ndarray | None
    """None where a draw is a point."""
    faults: np.ndarray


def _only(part: "Posterior") -> "Posterior":
    return part


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of p. Other kinds override what differs, and pick their own fast routes.

    The methods that take a job are for a *block*, whose batch is one flat axis.
    """

    values: Any
    """``(chain, draw, *batch, category)``. Coins have a category axis of length one."""
    errors: ErrorModel
    weights: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def array(self) -> Any:
        """The values in NumPy or Dask, for a check that probes a few; None if there is none."""
        return self.values

    @property
    def chunked(self) -> bool:
        """Dask's scheduler should do the work."""
        return hasattr(self.values, "dask")

    @property
    def parts(self) -> tuple["Posterior", ...]:
        """A mixture has several, and a stratum for each."""
        return (self,)

    @property
    def strata(self) -> tuple[Stratum, ...]:
        return (Stratum(1.0, slice(0, self.shape[0] * self.shape[1]), self.errors, self.weights),)

    @property
    def from_parts(self) -> Callable[..., "Posterior"]:
        """Puts others in the place of the `parts`. It holds no draws."""
        return _only

    def drawn(self) -> "Posterior":
        """As single draws of p, for what has no formula given the other parameters."""
        return self

    def condensed(self) -> "Posterior":
        """With no more draws than its moments need."""
        return self

    def workers(self) -> tuple[int, AbstractContextManager[Any]]:
        """For a large job: the number of threads, and a context to run them in."""
        return thread_count(), nullcontext()

    def at_once(self, function: Callable[..., Any], job: Job, **settings: Any) -> Any:
        """What a block function gives for all vectors, if they can share work; or else None."""
        return None

    def vectors(self, box: tuple[slice, ...]) -> Self:
        return replace(self, values=self.values[:, :, *box])

    def some_draws(self, cut: Callable[[int], slice]) -> "Posterior | None":
        """`cut` takes the length of a chain. None if no weight is left."""
        kept, weights = cut(self.shape[1]), self.weights
        if weights is not None:
            weights = weights.reshape(self.shape[:2])[:, kept].ravel()
            if not weights.any():
                return None
            weights = weights / weights.mean()
        return replace(self, values=self.values[:, kept], weights=weights)

    def glimpse(self, draws: int, categories: int) -> np.ndarray:
        """The start of the first vector's chains, ``(chain, draw, category)``, unchecked."""
        return np.asarray(self.values[:, :draws, *[0] * (len(self.shape) - 3), :categories], float)

    def as_block(self) -> "Posterior":
        block = np.asarray(self.values).reshape(*self.shape[:2], -1, self.shape[-1])
        return replace(self, values=as_coins(block) if block.shape[-1] == 1 else block)

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Draws of p at flat positions, as a new array ``(sample, *vectors.shape, category)``."""
        values = self.values[:, :, None]
        chain, draw = np.divmod(samples[:, None, None], values.shape[1])
        return values[chain, draw, *np.unravel_index(vectors, values.shape[2:-1])]

    def faults(self, job: Job) -> np.ndarray:
        return draw_faults(self.values)

    def roots(self, job: Job) -> np.ndarray:
        """This and `faults` are for a posterior that is `drawn`."""
        return job.backend.roots(self.values, job.normalize)

    def root_moments(self, job: Job) -> RootMoments:
        return RootMoments(self.roots(job), None, self.faults(job))

    def fit(self, job: Job) -> Linearised:
        """With the whole influence series."""
        if self.shape[-1] > wide.DENSE_UP_TO:
            return wide.linearise(self.values, job, lambda influence: influence)
        return linearise(self.roots(job), job)

    def estimate(self, job: Job) -> Estimated:
        if self.shape[-1] <= wide.DENSE_UP_TO or job.errors.corrects:
            return estimated(self.faults(job), self.fit(job), job)
        # Only the statistics of each slab's influence series are kept.
        fit = wide.linearise(self.values, job, job.entry_stats)
        return estimated(self.faults(job), fit, job, fit.influence)

    def marginals(self, job: Job, prob: float) -> Marginals:
        """The posterior mean and equal-tailed credible interval of each category."""
        values = job.backend.unscaled(self.values)
        values /= values.sum(1, keepdims=True)
        return marginals_of(values, job, prob)

    def shares(self, job: Job, roots: np.ndarray) -> np.ndarray:
        """E[p] given each draw. Here and below, `roots` are those of `root_moments`."""
        return np.square(roots)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        """E[log √p] given each draw."""
        with np.errstate(divide="ignore"):
            return np.log(roots)

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        """Of √p, and a series that is 1 for the draws below it."""
        median = quantile_with_slope(roots, 0.5, job.weights)
        return median, np.less_equal(roots, median.value[..., None], out=np.empty_like(roots))


class Summary(NamedTuple):
    estimated: Estimated
    marginals: Marginals


def estimate_block(block: Posterior, job: Job, _: np.ndarray) -> Estimated:
    return block.estimate(job)


def marginals_block(block: Posterior, job: Job, _: np.ndarray, *, prob: float) -> Marginals:
    return block.marginals(job, prob)


def summary_block(block: Posterior, job: Job, _: np.ndarray, *, prob: float) -> Summary:
    """Both in one run, so that a trace on disk is read once."""
    found, marginals = block.estimate(job), block.marginals(job, prob)
    if job.errors.corrects:
        shares = block.shares(job, block.root_moments(job).roots)
        shift = kept_positive(job.corrected(shares), marginals.mean).shift
        marginals = marginals._replace(mean=marginals.mean + shift)
    return Summary(found, marginals)


def faults_block(block: Posterior, job: Job, _: np.ndarray) -> np.ndarray:
    return block.faults(job)
