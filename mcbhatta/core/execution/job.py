"""What every computation on a block of draws needs to know."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta.core.execution.backend import Backend
from mcbhatta.core.losses import SQUARED, Loss, find_loss
from mcbhatta.core.mcse.error_models import Correction, ErrorModel
from mcbhatta.core.mcse.series import SeriesStats


def backend_for(large: bool) -> Backend:
    if not large:
        return Backend()
    from mcbhatta.core.execution.numba_backend import NumbaBackend

    return NumbaBackend()


class Job(NamedTuple):
    loss: Loss = find_loss(SQUARED)
    errors: ErrorModel = ErrorModel()
    weights: np.ndarray | None = None
    normalize: bool = False
    large: bool = False
    """Worth loading compiled code for."""
    threads: int = 1
    report: Callable[[float, float], None] | None = None
    """Takes the work done and its total, where one block is all the work."""

    @property
    def backend(self) -> Backend:
        return backend_for(self.large)

    def stats(self, series: np.ndarray) -> SeriesStats:
        return self.errors.stats(series, self.weights, self.backend.row_stats)

    def entry_stats(self, series: np.ndarray) -> SeriesStats:
        return self.errors.entry_stats(series, self.weights, self.backend.row_stats)

    def corrected(self, series: np.ndarray) -> Correction:
        return self.errors.corrected(series, self.weights, self.backend.row_stats)
