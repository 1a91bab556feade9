"""Error models for a series that is several series end to end, each with a fixed share.

`Strata` serves an average of models, whose runs are independent. `SharedDraws` serves a distance or
a contrast of such an average to another run, where every part reuses the other side's draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.error_models import Correction, ErrorModel, Weights
from mcbhatta.core.mcse.series import RowStats, SeriesStats
from mcbhatta.core.records import map_arrays, stacked

# Two runs are coupled if their steps agree by more than this many standard errors. It is high
# because those are errors of independent steps, and neighbouring steps are not quite that.
COUPLING_SCORE = 4.5

# Fixed shares have no error, but nobody knows them so well that a near tie would be decided. This
# is about the error that shares drawn at random would have in 6000 draws.
TIE_ERROR_FROM_SHARES = 0.025


def move_together(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether a category of two runs, ``(chain, draw, category)``, rises and falls in step.

    Runs from one seed can. The signs of the steps are hardly affected by autocorrelation.
    """
    chains, draws, _ = np.minimum(first.shape, second.shape)
    with np.errstate(invalid="ignore"):
        first_signs = np.sign(np.diff(first[:chains, :draws], axis=1))
        second_signs = np.sign(np.diff(second[:chains, :draws], axis=1))
    agreement = np.nan_to_num(first_signs * second_signs)
    standard_error = np.sqrt(np.abs(agreement).sum((0, 1)))
    return bool((agreement.sum((0, 1)) > COUPLING_SCORE * standard_error).any())


class Stratum(NamedTuple):
    """The draws of one model within an average of models."""

    share: float
    """The model's weight in the average."""
    cut: slice
    """Where its samples lie in the whole series."""
    errors: ErrorModel
    weights: Weights
    """Among its own samples."""

    @property
    def size(self) -> int:
        """The number of its samples."""
        return int(self.cut.stop - self.cut.start)

    def holds(self, samples: np.ndarray) -> np.ndarray:
        """Return which of these positions in the whole series are this stratum's."""
        return (samples >= self.cut.start) & (samples < self.cut.stop)


class StrataStats(NamedTuple):
    """The `SeriesStats` of the whole, with the worst `r_hat` and `carriers` of any stratum."""

    mcse: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    carriers: np.ndarray
    by_stratum: SeriesStats
    """Each stratum's own statistics, with the strata on a last axis."""

    def of_stratum(self, index: int) -> SeriesStats:
        """Return the statistics of one stratum."""
        return map_arrays(lambda field: field[..., index], self.by_stratum)


@dataclass(frozen=True)
class Strata(ErrorModel):
    """Independent runs, each with its own error model: mcse² = Σ share² mcse².

    Each stratum has its own weights, so the methods ignore those of the whole. Chains are compared
    only within a stratum, and flags are each stratum's own, so `flags` is not used.
    """

    strata: tuple[Stratum, ...] = ()
    coupled: tuple[tuple[int, int], ...] = ()
    """Pairs that are not independent after all. Their errors add up in full, which is the most."""

    least_tie_error = TIE_ERROR_FROM_SHARES

    @property
    def corrects(self) -> bool:  # type: ignore[override]
        return any(stratum.errors.corrects for stratum in self.strata)

    @property
    def _shares(self) -> np.ndarray:
        return np.array([stratum.share for stratum in self.strata])

    def _squared_error(self, mcse: np.ndarray) -> np.ndarray:
        """Return the squared error of the whole, from the errors ``(..., stratum)``."""
        shares = self._shares
        squared_error = np.square(mcse) @ shares**2
        for i, j in self.coupled:
            squared_error = squared_error + 2 * shares[i] * shares[j] * mcse[..., i] * mcse[..., j]
        return squared_error

    def combined_stats(self, parts: list[SeriesStats]) -> StrataStats:
        """Return the statistics of the whole, from those of each stratum."""
        by_stratum = stacked(parts, -1)
        squared_error = self._squared_error(by_stratum.mcse)

        # The variance within the strata is all that more draws can average away. A stratum without
        # any error may have an infinite ESS.
        squared_errors = np.square(by_stratum.mcse)
        variances = squared_errors * np.where(squared_errors > 0, by_stratum.ess, 0)
        within_variance = variances @ self._shares
        is_exact = squared_error == 0
        ess = within_variance / np.where(is_exact, 1, squared_error)

        return StrataStats(
            mcse=np.sqrt(squared_error),
            ess=np.where(is_exact, by_stratum.ess.min(-1), ess),
            r_hat=by_stratum.r_hat.max(-1),
            carriers=by_stratum.carriers.min(-1),
            by_stratum=by_stratum,
        )

    def stats(  # type: ignore[override]
        self, series: np.ndarray, weights: Weights, row_stats: RowStats
    ) -> StrataStats:
        parts = [
            stratum.errors.stats(series[..., stratum.cut], stratum.weights, row_stats)
            for stratum in self.strata
        ]
        return self.combined_stats(parts)

    def entry_stats(  # type: ignore[override]
        self, series: np.ndarray, weights: Weights, row_stats: RowStats
    ) -> StrataStats:
        parts = [
            stratum.errors.entry_stats(series[..., stratum.cut], stratum.weights, row_stats)
            for stratum in self.strata
        ]
        return self.combined_stats(parts)

    def loss_stats(  # type: ignore[override]
        self, losses: np.ndarray, weights: Weights, row_stats: RowStats
    ) -> StrataStats:
        parts = [
            stratum.errors.loss_stats(losses[..., stratum.cut], stratum.weights, row_stats)
            for stratum in self.strata
        ]
        return self.combined_stats(parts)

    def corrected(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> Correction:
        parts = [
            stratum.errors.corrected(series[..., stratum.cut], stratum.weights, row_stats)
            for stratum in self.strata
        ]
        by_stratum = stacked(parts, -1)
        return Correction(
            shift=by_stratum.shift @ self._shares,
            mcse=np.sqrt(self._squared_error(by_stratum.mcse)),
            plain_mcse=np.sqrt(self._squared_error(by_stratum.plain_mcse)),
            refused=by_stratum.refused.any(-1),
        )

    def starts_far(self, losses: np.ndarray, weights: Weights) -> np.ndarray:
        """Return whether some chain of each stratum starts far out, as ``(..., stratum)``."""
        parts = [
            stratum.errors.starts_far(losses[..., stratum.cut], stratum.weights)
            for stratum in self.strata
        ]
        return np.stack(parts, -1)

    def remarks(self, estimate: np.ndarray, flags: np.ndarray) -> list[str]:
        """Return the remarks of the stratum that has the most. They all speak of the whole."""
        return max((stratum.errors.remarks(estimate, flags) for stratum in self.strata), key=len)


@dataclass(frozen=True)
class SharedDraws(ErrorModel):
    """Equally long series that reuse each other's draws, in step. Their sum is one series."""

    of_sum: ErrorModel = ErrorModel()  # noqa: RUF009
    """The error model of that one series."""
    count: int = 1
    """How many series stand end to end."""

    def _summed(self, series: np.ndarray, weights: Weights) -> np.ndarray:
        """Return the one unweighted series, as long as a part, that has the error of the whole."""
        if weights is None:
            weights = np.ones(series.shape[-1])
        parts = series.reshape(*series.shape[:-1], self.count, -1)
        part_weights = np.reshape(weights, (self.count, -1))
        totals = (parts * part_weights).sum(-1, keepdims=True)
        means = totals / part_weights.sum(-1, keepdims=True)
        return ((parts - means) * part_weights).mean(-2)

    def stats(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        return self.of_sum.stats(self._summed(series, weights), None, row_stats)

    def starts_far(self, losses: np.ndarray, weights: Weights) -> np.ndarray:
        return self.of_sum.starts_far(np.abs(self._summed(losses, weights)), None)
