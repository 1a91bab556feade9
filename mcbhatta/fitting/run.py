"""What `fit` needs from a method of sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.analysis.estimate import LabelledEstimate


class Sampler(NamedTuple):
    chains: int
    draws: int
    """A chain, in the first run."""
    bytes_needed: Callable[[int], float]
    """For this many draws a chain, with their estimate."""
    remedy: str
    """For a lack of memory."""
    sample: Callable[[int, np.random.Generator], Any]
    """This many draws a chain, as a trace."""
    estimate: Callable[[Any, str], LabelledEstimate]
    """Takes the trace and the loss."""
    mean: Callable[[Any], np.ndarray]
    """The posterior mean of p, from the trace."""
    finish: Callable[[Any, np.random.Generator], Any] = lambda trace, rng: trace
    """Completes the last run's trace."""
    with_chains: Callable[[int, Any], "Sampler"] | None = None
    """Takes a number of chains, and a trace to add to. Given where only more chains, and not
    longer ones, are sure to lower the error."""
