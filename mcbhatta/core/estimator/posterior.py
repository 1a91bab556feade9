"""`Posterior`, the one interface between draws of any kind and the computations on them.

The class itself is the plain kind, draws of p, and `Posterior.estimate` is the plain route to the
Bayes estimate. The other kinds are subclasses in `core.conditional` and `core.mixture`.

The block functions at the end are what an analysis hands to `analysis.engine.run`.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mcbhatta.core.estimator import wide
from mcbhatta.core.estimator.error_bars import (
    Estimated,
    Linearised,
    add_error_bars,
    kept_positive,
    linearise,
    linearise_around,
)
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import thread_count
from mcbhatta.core.mcse.checks import draw_faults
from mcbhatta.core.mcse.error_models import ErrorModel, Stratum
from mcbhatta.core.mcse.series import Quantile, quantile_with_slope, quantiles, sorted_quantiles
from mcbhatta.core.roots import as_coins

# Only the ends of a series are sorted for its interval. Each end holds a tail and this many values
# more: the two that its quantile lies between, and one in case the tail's length was rounded down.
_VALUES_BEYOND_TAIL = 3


class RootMoments(NamedTuple):
    """What each draw says about the roots, in the form that a `Loss` takes."""

    roots: np.ndarray
    spread: np.ndarray | None
    """None where a draw is a point."""
    faults: np.ndarray


class Marginals(NamedTuple):
    """The posterior mean and equal-tailed credible interval, each ``(vector, category)``."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Summary(NamedTuple):
    """All that a summary table shows."""

    estimated: Estimated
    marginals: Marginals


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of p. Other kinds override what differs, and pick their own fast routes.

    The methods that take a job are for a *block*, whose batch is one flat axis.
    """

    values: Any
    """``(chain, draw, *batch, category)``. Coins have a category axis of length one."""
    errors: ErrorModel
    weights: np.ndarray | None = None

    # The estimate of a block.

    def estimate(self, job: Job) -> Estimated:
        """Return the Bayes estimate of each vector, with its error bars."""
        if wide.is_suitable(self.shape[-1], job.loss):
            return self._wide_estimate(job)
        faults = self.faults(job)

        roots = self.roots(job)  # √p
        moment = job.loss.moment(roots, spread=None, job=job)  # E[√p] or E[√p √pᵀ]
        solution = job.loss.solve(moment)  # Its direction, or its top eigenvector

        response = job.loss.response(moment, solution, job)
        fit = linearise_around(solution, response, roots, spread=None, job=job)
        del roots, moment, response  # The error bars need the room.
        return add_error_bars(faults, fit, job)

    def _wide_estimate(self, job: Job) -> Estimated:
        """Return the estimate for many categories, if possible without a copy of the draws."""
        if job.errors.corrects:
            # Control variates need the whole influence series.
            return add_error_bars(self.faults(job), self.fit(job), job)
        fit = wide.linearise(self.values, job, keep=job.entry_stats)
        return add_error_bars(self.faults(job), fit, job, stats=fit.influence)

    def fit(self, job: Job) -> Linearised:
        """Return the Bayes estimate with its whole influence series, and no error bars."""
        if wide.is_suitable(self.shape[-1], job.loss):
            return wide.linearise(self.values, job, keep=lambda influence: influence)
        return linearise(self.roots(job), job)

    def roots(self, job: Job) -> np.ndarray:
        """Return √p as a new array, ``(vector, category, sample)``, or raise `BadDraw`.

        This and `faults` are for a posterior that is `drawn`.
        """
        return job.backend.roots(self.values, job.normalize)

    def faults(self, job: Job) -> np.ndarray:
        """Return the flags that the draws themselves show, as ``(vector,)``."""
        return draw_faults(self.values)

    def root_moments(self, job: Job) -> RootMoments:
        """Return the roots, spread and faults. Unlike `roots`, this serves every kind."""
        return RootMoments(roots=self.roots(job), spread=None, faults=self.faults(job))

    # Other summaries of a block. Their `roots` are those of `root_moments`.

    def marginals(self, job: Job, prob: float) -> Marginals:
        """Return the mean of each entry, and the interval that holds `prob` of its mass."""
        values = job.backend.unscaled(self.values)
        values /= values.sum(1, keepdims=True)
        return marginals_of(values, job, prob)

    def shares(self, job: Job, roots: np.ndarray) -> np.ndarray:
        """Return E[p] given each draw, laid out as roots are."""
        return np.square(roots)

    def log_roots(self, job: Job, roots: np.ndarray) -> np.ndarray:
        """Return E[log √p] given each draw, laid out as roots are."""
        with np.errstate(divide="ignore"):
            return np.log(roots)

    def median(self, job: Job, roots: np.ndarray) -> tuple[Quantile, np.ndarray]:
        """Return the median of √p, and a series that is 1 for the draws at or below it."""
        median = quantile_with_slope(roots, 0.5, job.weights)
        is_below = np.less_equal(roots, median.value[..., None], out=np.empty_like(roots))
        return median, is_below

    # What the posterior consists of.

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of ``(chain, draw, *batch, category)``."""
        return tuple(self.values.shape)

    @property
    def size(self) -> int:
        """The number of values in all the draws."""
        return int(np.prod(self.shape))

    @property
    def array(self) -> Any:
        """The values in NumPy or Dask, for a check that probes a few; None if there is none."""
        return self.values

    @property
    def parts(self) -> tuple["Posterior", ...]:
        """The posteriors that this one mixes. Only a mixture has several."""
        return (self,)

    @property
    def strata(self) -> tuple[Stratum, ...]:
        """The share, samples, error model and weights of each of the `parts`."""
        all_samples = slice(0, self.shape[0] * self.shape[1])
        return (Stratum(share=1.0, cut=all_samples, errors=self.errors, weights=self.weights),)

    @property
    def from_parts(self) -> Callable[..., "Posterior"]:
        """A function that puts others in the place of the `parts`.

        It holds no draws, so it is cheap to send to a Dask worker.
        """
        return _only_part

    # How the engine should run a block function.

    @property
    def chunked(self) -> bool:
        """Whether Dask's scheduler should do the work."""
        return hasattr(self.values, "dask")

    def workers(self) -> tuple[int, AbstractContextManager[Any]]:
        """Return the number of threads for a large job, and a context to run them in."""
        return thread_count(), nullcontext()

    def at_once(self, function: Callable[..., Any], job: Job, **settings: Any) -> Any:
        """Return what a block function gives for all vectors, if they can share work, or None."""
        return None

    # The same posterior in another form, or a part of it.

    def drawn(self) -> "Posterior":
        """Return it as single draws of p, for what has no formula given the other parameters."""
        return self

    def condensed(self) -> "Posterior":
        """Return it with no more draws than its moments need, which is one if they are exact."""
        return self

    def as_block(self) -> "Posterior":
        """Return it in memory, with one flat axis of vectors and with both sides of any coins."""
        block = np.asarray(self.values).reshape(*self.shape[:2], -1, self.shape[-1])
        if block.shape[-1] == 1:
            block = as_coins(block)
        return replace(self, values=block)

    def vectors(self, box: tuple[slice, ...]) -> Self:
        """Return the posterior of the vectors in `box`, which has a slice for each batch dim."""
        return replace(self, values=self.values[:, :, *box])

    def some_draws(self, cut: Callable[[int], slice]) -> "Posterior | None":
        """Return the posterior of a stretch of each chain, or None if that has no weight.

        `cut` takes the length of a chain, and returns the stretch.
        """
        stretch = cut(self.shape[1])
        weights = self.weights
        if weights is not None:
            weights = weights.reshape(self.shape[:2])[:, stretch].ravel()
            if not weights.any():
                return None
            weights = weights / weights.mean()
        return replace(self, values=self.values[:, stretch], weights=weights)

    def glimpse(self, draws: int, categories: int) -> np.ndarray:
        """Return the start of the first vector's chains, ``(chain, draw, category)``, unchecked."""
        first_vector = [0] * len(self.shape[2:-1])
        return np.asarray(self.values[:, :draws, *first_vector, :categories], float)

    def gathered(self, samples: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the draws of p at these flat positions.

        The result is a new array, ``(sample, *vectors.shape, category)``.
        """
        # The extra batch dim gives a lone vector a position too.
        values = self.values[:, :, None]
        chain, draw = np.divmod(samples[:, None, None], values.shape[1])
        batch_index = np.unravel_index(vectors, values.shape[2:-1])
        return values[chain, draw, *batch_index]


def _only_part(part: Posterior) -> Posterior:
    """Return the posterior that consists of this one part."""
    return part


def marginals_of(values: np.ndarray, job: Job, prob: float) -> Marginals:
    """Return the mean and the interval of series on the last axis.

    `values` must be contiguous, and may be overwritten.
    """
    tail = (1 - prob) / 2
    levels = [tail, (1 + prob) / 2]
    mean = job.average(values)
    if job.weights is None:
        samples = values.shape[-1]
        ends = job.backend.sorted_ends(values, int(tail * samples) + _VALUES_BEYOND_TAIL)
        lower, upper = sorted_quantiles(ends, levels, samples)
    else:
        lower, upper = quantiles(values, levels, job.weights)
    return Marginals(mean=mean, lower=lower, upper=upper)


# Block functions. A kind's `at_once` recognises them, and may answer for all vectors together.


def estimate_block(block: Posterior, job: Job, positions: np.ndarray) -> Estimated:
    """Return the estimate of each vector, by the route of the block's kind."""
    return block.estimate(job)


def marginals_block(block: Posterior, job: Job, positions: np.ndarray, *, prob: float) -> Marginals:
    """Return the mean and the interval of each entry."""
    return block.marginals(job, prob)


def summary_block(block: Posterior, job: Job, positions: np.ndarray, *, prob: float) -> Summary:
    """Return the estimate and the marginals together, so that a trace on disk is read once."""
    estimated = block.estimate(job)
    marginals = block.marginals(job, prob)
    if job.errors.corrects:
        shares = block.shares(job, block.root_moments(job).roots)
        correction = kept_positive(job.corrected(shares), marginals.mean)
        marginals = marginals._replace(mean=marginals.mean + correction.shift)
    return Summary(estimated=estimated, marginals=marginals)


def faults_block(block: Posterior, job: Job, positions: np.ndarray) -> np.ndarray:
    """Return the flags that each vector's draws show."""
    return block.faults(job)
