"""`Job`, the settings that every computation on a block of draws is given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta.core.execution.backend import Backend
from mcbhatta.core.losses import SQUARED, Loss, find_loss
from mcbhatta.core.mcse.error_models import Correction, ErrorModel
from mcbhatta.core.mcse.series import SeriesStats, average

Report = Callable[[float, float], None]
"""Takes the work that is done and its total, to show progress."""


def backend_for(large: bool) -> Backend:
    """Return the compiled backend for large input, and otherwise the plain one."""
    if not large:
        return Backend()
    # Imported here, so that small input never loads Numba.
    from mcbhatta.core.execution.numba_backend import NumbaBackend

    return NumbaBackend()


class Job(NamedTuple):
    """The settings of one computation. Its methods take series whose last axis is the sample."""

    loss: Loss = find_loss(SQUARED)
    errors: ErrorModel = ErrorModel()
    weights: np.ndarray | None = None
    normalize: bool = False
    """Whether a draw may have any positive sum, by which it is then divided."""
    large: bool = False
    """Whether the input is worth loading compiled code for."""
    threads: int = 1
    report: Report | None = None
    """Where to report progress, if one block is all the work."""

    @property
    def backend(self) -> Backend:
        """The loops that touch every draw."""
        return backend_for(self.large)

    def average(self, series: np.ndarray) -> np.ndarray:
        """Return the weighted mean of each series."""
        return average(series, self.weights)

    def stats(self, series: np.ndarray) -> SeriesStats:
        """Return the error bar of each series' mean, with the statistics that judge it."""
        return self.errors.stats(series, self.weights, self.backend.row_stats)

    def entry_stats(self, series: np.ndarray) -> SeriesStats:
        """Return the `stats` of the series of single entries, which may have long tails."""
        return self.errors.entry_stats(series, self.weights, self.backend.row_stats)

    def corrected(self, series: np.ndarray) -> Correction:
        """Return what control variates do to the means of ``(vector, row, sample)``."""
        return self.errors.corrected(series, self.weights, self.backend.row_stats)
