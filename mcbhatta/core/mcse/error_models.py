"""Where an error bar comes from. A model owns a series' statistics, and the flags that follow."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.mcse import between_chains, reliability
from mcbhatta.core.mcse.reliability import Flag, flag_where
from mcbhatta.core.mcse.series import RowStats, SeriesStats, series_stats

Weights = np.ndarray | None
_DRIFT_CHANCE = 0.0025
# Below this gain in variance, chance alone could have made the corrected bar the smaller one.
_LEAST_GAIN = 1.25


class Correction(NamedTuple):
    """What control variates do to the means of series, ``(vector, row)``."""

    shift: np.ndarray
    mcse: np.ndarray
    plain_mcse: np.ndarray
    refused: np.ndarray
    """The shift was more than the plain error allows, and was dropped."""

    @property
    def gain(self) -> np.ndarray:
        """How many times as many draws would give this error without the correction."""
        moves = self.mcse > 0
        return np.square(
            np.divide(self.plain_mcse, self.mcse, np.ones_like(self.mcse), where=moves)
        )

    def rows(self, cut: slice) -> "Correction":
        return Correction(*(field[:, cut] for field in self))

    def where(self, kept: np.ndarray) -> "Correction":
        """The other vectors are plain."""
        shift = np.where(kept[:, None], self.shift, 0)
        return self._replace(shift=shift, mcse=np.where(kept[:, None], self.mcse, self.plain_mcse))

    def where_it_helps(self) -> "Correction":
        return self.where(np.log(self.gain).mean(1) > np.log(_LEAST_GAIN))


@dataclass(frozen=True)
class ErrorModel:
    """From the autocorrelation within chains. Other models override what differs.

    The last axis of a series runs over chains, then draws. `rows` is the backend's `row_stats`.
    """

    chains: int = 1
    faults = Flag(0)
    """Those that every result has."""
    needs_its_chains = False
    """The series cannot be cut into the chains of another trace."""
    least_tie_error = 0.0
    """Of the gap between the top two eigenvalues, as a share of the first."""
    corrects = False
    """`corrected` may differ from the plain means. The other methods never do."""

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result should record."""
        return {}

    def stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        return series_stats(series, self.chains, weights, rows)

    def entry_stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        """For the series of single categories, which may be tiny."""
        return reliability.mind_long_tails(self.stats(series, weights, rows), series)

    def loss_stats(self, losses: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        return reliability.mind_the_tail(self.stats(losses, weights, rows), losses)

    def corrected(self, series: np.ndarray, weights: Weights, rows: RowStats) -> Correction:
        """Of ``(vector, row, draw)``. A linear relation among a vector's rows is kept."""
        mcse = self.stats(series, weights, rows).mcse
        return Correction(np.zeros_like(mcse), mcse, mcse, np.zeros(mcse.shape, bool))

    def starts_far(self, losses: np.ndarray, weights: Weights) -> np.ndarray:
        return reliability.starts_far(losses, self.chains, weights)

    def flags(self, stats: SeriesStats) -> np.ndarray:
        disagree = stats.r_hat > reliability.r_hat_limit(self.chains)
        low_ess = stats.ess < reliability.MIN_ESS
        few_carry = (stats.carriers < reliability.MIN_CARRIERS) & ~low_ess
        return (
            flag_where(np.isnan(stats.mcse), Flag.TOO_FEW_DRAWS)
            | flag_where(disagree, Flag.CHAINS_DISAGREE)
            | flag_where(low_ess, Flag.LOW_ESS)
            | flag_where(few_carry, Flag.FEW_DRAWS_CARRY_VARIANCE)
        )

    def vector_flags(self, entries: SeriesStats) -> Any:
        """Chains in different modes of one category put the whole vector in doubt."""
        return flag_where((entries.r_hat > reliability.GROSS_R_HAT).any(-1), Flag.CHAINS_DISAGREE)

    def remarks(self, estimate: np.ndarray, flags: np.ndarray) -> list[str]:
        """What a warning should add about these flagged entries."""
        return []


class NoError(ErrorModel):
    """The one draw is the whole posterior."""

    def stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        return SeriesStats(*(np.full(series.shape[:-1], x) for x in (0.0, np.inf, 1.0, np.inf)))


@dataclass(frozen=True)
class BetweenChains(ErrorModel):
    """From the spread of the chains. They may disagree, which is in the bar, but not drift fast."""

    widening: tuple[float, float] = (1.0, 1.0)
    """For the slow drift that the sampler measured: of the entries' bars, and of all others."""
    needs_its_chains = True

    @property
    def faults(self) -> Flag:  # type: ignore[override]
        return Flag.FEW_CHAINS if self.chains < between_chains.MIN_CHAINS else Flag(0)

    @property
    def attrs(self) -> dict[str, Any]:
        entries, others = self.widening
        widened = (
            f" The chains still creep, so the bars of the estimates were widened {entries:.2g} "
            f"times, and the others {others:.2g} times."
        )
        return {"error_bars": between_chains.PROMISE + (widened if others >= 1.05 else "")}

    def _widened(
        self, series: np.ndarray, weights: Weights, rows: RowStats, factor: float
    ) -> SeriesStats:
        rows = between_chains.row_stats if self.chains > 1 else rows
        stats = super().stats(series, weights, rows)
        return stats._replace(mcse=factor * stats.mcse)

    def stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        return self._widened(series, weights, rows, self.widening[1])

    def entry_stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        return self._widened(series, weights, rows, self.widening[0])

    def flags(self, stats: SeriesStats) -> np.ndarray:
        limit = between_chains.drift_limit(self.chains, _DRIFT_CHANCE, self.widening[0])
        drifts = stats.r_hat > limit
        return (
            flag_where(np.isnan(stats.mcse), Flag.TOO_FEW_DRAWS)
            | flag_where(drifts & (self.chains > 1), Flag.SHARED_DRIFT)
            | flag_where(stats.carriers < reliability.MIN_CARRIERS, Flag.FEW_DRAWS_CARRY_VARIANCE)
        )

    def vector_flags(self, entries: SeriesStats) -> Any:
        return 0

    def remarks(self, estimate: np.ndarray, flags: np.ndarray) -> list[str]:
        # Thousands of entries may be flagged that together hold next to nothing.
        mass = (estimate * (flags > 0)).sum(-1).mean()
        return [f"The flagged entries hold {mass:.1%} of the estimated mass."]
