"""What `fit` needs from a method of sampling, and how it samples until the error is small enough.

With a `target_mcse`, each run's error bars say how many draws the next run needs. The runs end when
the target is met, or when something stands in the way: the cap on the draws, the memory, or a drift
that all chains share. The *shortfall* is the warning that then says so.
"""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory, fits_in_memory, number_between, whole_number
from mcbhatta.adapter.read.trace import open_group
from mcbhatta.analysis.estimate import LabelledEstimate
from mcbhatta.analysis.precision import projected_draws
from mcbhatta.core.mcse.series import MIN_DRAWS

# The defaults of a sampler that has no reason for others. The draws are those of each chain.
DEFAULT_CHAINS = 4
DEFAULT_DRAWS = 1000

# The projected number of draws is itself noisy. This margin usually saves another run.
_MARGIN = 1.3


class Sampler(ABC):
    """One method of sampling, set up for one model of one table."""

    chains: int
    draws: int
    """The draws of each chain in the first run."""
    memory_remedy: str
    """What a user can do if the run would not fit in memory."""
    grows_by_chains = False
    """Whether only more chains, and not longer ones, are sure to lower the error."""

    @abstractmethod
    def bytes_needed(self, draws: int) -> float:
        """Return the memory for this many draws in each chain, and for their estimate."""

    @abstractmethod
    def sample(self, draws: int, rng: np.random.Generator) -> Any:
        """Return a trace with this many draws in each chain."""

    @abstractmethod
    def estimate(self, trace: Any, loss: str) -> LabelledEstimate:
        """Return the estimate of p from a trace that `sample` gave."""

    @abstractmethod
    def mean(self, trace: Any) -> np.ndarray:
        """Return the posterior mean of p from such a trace, with the categories last."""

    def finish(self, trace: Any, rng: np.random.Generator) -> Any:
        """Return the last run's trace as the user gets it."""
        return trace

    def with_chains(self, chains: int, trace: Any) -> "Sampler":
        """Return a sampler that brings a trace up to so many chains, if this `grows_by_chains`."""
        raise NotImplementedError


def run_sampler(sampler: Sampler, draws: int, rng: np.random.Generator) -> Any:
    """Return the trace of one run. Raise at once if it would not fit in memory."""
    task = f"Fitting this table with {sampler.chains} chain(s) of {draws:,} draws"
    check_memory(sampler.bytes_needed(draws), task, sampler.memory_remedy)
    return sampler.sample(draws, rng)


class _Target(NamedTuple):
    """How small the errors should be, and how many draws that may take."""

    mcse: float
    max_draws: int
    """The cap on the draws of one run, over all its chains."""


class _Obstacle(Enum):
    """Why the runs ended before the target was met."""

    MAX_DRAWS = auto()
    MEMORY = auto()
    DRIFT = auto()


def _worst_error(result: xr.Dataset) -> float:
    """Return the largest Monte Carlo error of any entry."""
    return float(result["mcse"].max())


def _error_from_drift(trace: Any, result: xr.Dataset) -> float:
    """Return the part of the worst error that is a shared drift, which more chains cannot lower.

    A bar that was widened by the factor w has the share 1 − 1/w² of its variance from the drift.
    """
    widening = open_group(trace, "posterior").provenance.widening
    entry_widening, _ = widening if widening else (1, 1)
    return _worst_error(result) * math.sqrt(1 - entry_widening**-2)


def _sample_to_target(
    sampler: Sampler, loss: str, target: _Target, rng: np.random.Generator
) -> tuple[Any, LabelledEstimate, _Obstacle | None]:
    """Return the last run's trace and estimate, and what kept it from the target, if anything."""
    most_in_a_chain = max(target.max_draws // sampler.chains, 1)
    draws = min(max(sampler.draws, MIN_DRAWS), most_in_a_chain)
    while True:
        trace = run_sampler(sampler, draws, rng)
        estimate = sampler.estimate(trace, loss)
        if _worst_error(estimate.result) <= target.mcse:
            return trace, estimate, None

        # A run grows in steps of one whole chain, or of one draw in every chain.
        draws_in_a_step = draws if sampler.grows_by_chains else sampler.chains
        if sampler.chains * draws + draws_in_a_step > target.max_draws:
            return trace, estimate, _Obstacle.MAX_DRAWS
        if _error_from_drift(trace, estimate.result) >= target.mcse:
            return trace, estimate, _Obstacle.DRIFT

        wanted_draws = _MARGIN * projected_draws(estimate.result, target.mcse)
        wanted_steps = math.ceil(wanted_draws / draws_in_a_step)
        steps = min(wanted_steps, target.max_draws // draws_in_a_step)
        if sampler.grows_by_chains:
            sampler = sampler.with_chains(max(steps, sampler.chains + 1), trace)
        else:
            draws = steps
        if not fits_in_memory(sampler.bytes_needed(draws)):
            return trace, estimate, _Obstacle.MEMORY


def _shortfall(
    trace: Any, result: xr.Dataset, target: _Target, obstacle: _Obstacle | None
) -> str | None:
    """Return the warning that the target was missed, or None if it was not."""
    worst = _worst_error(result)
    if obstacle is _Obstacle.DRIFT:
        return (
            f"Stopped with an MC error of {worst:.2g}, above target_mcse={target.mcse:g}, "
            "because the chains still creep, which more chains cannot mend. Warm up for "
            "several times as long, with tune= (--tune) and resume=trace (--resume)."
        )
    if worst <= target.mcse or math.isnan(worst):
        return None

    limit = f"max_draws={target.max_draws}"
    if obstacle is _Obstacle.MEMORY:
        limit = "the limit of memory"
    message = (
        f"Stopped at {limit} with an MC error of {worst:.2g}, above "
        f"target_mcse={target.mcse:g}. About {projected_draws(result, target.mcse):,} "
        "draws would meet it."
    )
    if open_group(trace, "posterior").provenance.log_density is not None:
        message += (
            " So may these draws, after mb.add_gradients(trace, model) with the model from "
            "mb.models (collapsed=True, if it is hierarchical)."
        )
    return message


class Outcome(NamedTuple):
    """What the last run of a fit gave."""

    trace: Any
    estimate: LabelledEstimate
    shortfall: str | None
    """The warning that `target_mcse` was not met."""


def sample_and_estimate(
    sampler: Sampler,
    loss: str,
    target_mcse: float | None,
    max_draws: int,
    rng: np.random.Generator,
) -> Outcome:
    """Return the finished trace and the estimate of one run, or of as many as a target needs."""
    max_draws = whole_number(max_draws, "max_draws")
    if target_mcse is None:
        trace = run_sampler(sampler, sampler.draws, rng)
        estimate = sampler.estimate(trace, loss)
        return Outcome(trace=sampler.finish(trace, rng), estimate=estimate, shortfall=None)

    number_between(target_mcse, "target_mcse", 0, math.inf)
    target = _Target(mcse=target_mcse, max_draws=max_draws)
    trace, estimate, obstacle = _sample_to_target(sampler, loss, target, rng)
    trace = sampler.finish(trace, rng)
    estimate.result.attrs["target_mcse"] = target_mcse
    shortfall = _shortfall(trace, estimate.result, target, obstacle)
    return Outcome(trace=trace, estimate=estimate, shortfall=shortfall)
