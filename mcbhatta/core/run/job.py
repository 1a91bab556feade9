"""What every computation on a block of draws needs to know."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta.core.base.losses import SQUARED, Loss, find_loss
from mcbhatta.core.mcse import between_chains
from mcbhatta.core.mcse.reliability import mind_long_tails
from mcbhatta.core.mcse.series import SeriesStats, series_stats
from mcbhatta.core.run.backend import Backend


def backend_for(large: bool) -> Backend:
    if not large:
        return Backend()
    from mcbhatta.core.run.numba_backend import NumbaBackend

    return NumbaBackend()


class Job(NamedTuple):
    loss: Loss = find_loss(SQUARED)
    chains: int = 1
    weights: np.ndarray | None = None
    normalize: bool = False
    large: bool = False
    """Worth loading compiled code for."""
    threads: int = 1
    exact: bool = False
    """The one draw is the whole posterior, so nothing has an MC error."""
    report: Callable[[float, float], None] | None = None
    """Takes the work done and its total, where one block is all the work."""
    many_chains: bool = False
    """The bars come from the spread of the chains."""

    @property
    def backend(self) -> Backend:
        return backend_for(self.large)

    def stats(self, series: np.ndarray) -> SeriesStats:
        if self.exact:
            return SeriesStats(*(np.full(series.shape[:-1], x) for x in (0.0, np.inf, 1.0, np.inf)))
        apart = self.many_chains and self.chains > 1
        rows = between_chains.row_stats if apart else self.backend.row_stats
        return series_stats(series, self.chains, self.weights, rows)

    def entry_stats(self, series: np.ndarray) -> SeriesStats:
        """For the series of single categories, which may be tiny."""
        stats = self.stats(series)
        return stats if self.exact or self.many_chains else mind_long_tails(stats, series)
