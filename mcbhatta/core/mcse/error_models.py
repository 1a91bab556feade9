"""The error model, which turns a series into an error bar and flags.

`ErrorModel` is both the interface and the usual model, which takes the error from the
autocorrelation within chains. The others override what differs: `NoError` here, and those in
`between_chains`, in `strata` and in `control_variates.error_model`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.mcse import checks
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.mcse.series import RowStats, SeriesStats, series_stats, stats_of_constants
from mcbhatta.core.records import map_arrays

Weights = np.ndarray | None
"""A weight for each sample, with a mean of one, or None for equal weights."""

# Below this gain in variance, chance alone could have made the corrected bar the smaller one.
LEAST_GAIN = 1.25


class Correction(NamedTuple):
    """What control variates do to the means of series. Each field is ``(vector, row)``.

    A vector's rows are its series, such as one for each category and one for the loss.
    """

    shift: np.ndarray
    """What to add to the plain mean."""
    mcse: np.ndarray
    """The error of the shifted mean."""
    plain_mcse: np.ndarray
    """The error of the plain mean."""
    refused: np.ndarray
    """The shift was more than the plain error allows, and was dropped."""

    @property
    def gain(self) -> np.ndarray:
        """How many times as many draws would give this error without the correction."""
        ratio = np.ones_like(self.mcse)
        np.divide(self.plain_mcse, self.mcse, out=ratio, where=self.mcse > 0)
        return np.square(ratio)

    def rows(self, cut: slice) -> "Correction":
        """Return the correction of some of each vector's rows."""
        return map_arrays(lambda field: field[:, cut], self)

    def where(self, kept: np.ndarray) -> "Correction":
        """Return this correction for the vectors that are `kept`, and none for the others."""
        return self._replace(
            shift=np.where(kept[:, None], self.shift, 0),
            mcse=np.where(kept[:, None], self.mcse, self.plain_mcse),
        )

    def where_it_helps(self) -> "Correction":
        """Return this correction for the vectors whose rows gain enough, in the geometric mean."""
        return self.where(np.log(self.gain).mean(1) > np.log(LEAST_GAIN))


@dataclass(frozen=True)
class ErrorModel:
    """Error bars from the autocorrelation within chains.

    Every series is ``(..., sample)``, and its statistics lack that last axis. The argument
    `row_stats` is the backend's function of that name.
    """

    chains: int = 1

    faults = Flag(0)
    """The flags that every result of this model has."""
    needs_its_chains = False
    """The series cannot be cut into the chains of another trace."""
    least_tie_error = 0.0
    """The least error of the gap between the top two eigenvalues, as a share of the first."""
    corrects = False
    """`corrected` may differ from the plain means. The other methods never do."""

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result should record about its error bars."""
        return {}

    def stats(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        """Return the statistics of the mean of each series."""
        return series_stats(series, self.chains, weights, row_stats)

    def entry_stats(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        """Return the `stats` of the series of single categories, whose tails may be long."""
        return checks.discount_long_tails(self.stats(series, weights, row_stats), series)

    def loss_stats(self, losses: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        """Return the `stats` of losses, ``(series, sample)``, whose tails may be heavy."""
        return checks.discount_heavy_tails(self.stats(losses, weights, row_stats), losses)

    def corrected(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> Correction:
        """Return what control variates do to series, ``(vector, row, sample)``: here, nothing.

        Any correction keeps a linear relation among a vector's rows.
        """
        mcse = self.stats(series, weights, row_stats).mcse
        return Correction(
            shift=np.zeros_like(mcse),
            mcse=mcse,
            plain_mcse=mcse,
            refused=np.zeros(mcse.shape, bool),
        )

    def starts_far(self, losses: np.ndarray, weights: Weights) -> np.ndarray:
        """Return, for each series of losses, whether some chain starts far from the estimate."""
        return checks.starts_far(losses, self.chains, weights)

    def flags(self, stats: SeriesStats) -> np.ndarray:
        """Return the flags of each series."""
        return checks.within_chain_flags(stats, self.chains)

    def vector_flags(self, entries: SeriesStats) -> np.ndarray | int:
        """Return the flags by which one of its entries puts a whole vector in doubt."""
        return checks.gross_disagreement_flags(entries)

    def remarks(self, estimate: np.ndarray, flags: np.ndarray) -> list[str]:
        """Return what a warning should add about flagged entries, ``(..., category)``."""
        return []


class NoError(ErrorModel):
    """No error at all, for a single draw that is the whole posterior."""

    def stats(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        return stats_of_constants(series.shape[:-1], size=np.inf)
