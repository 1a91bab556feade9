"""Error models for a series that is several series end to end, each with a fixed share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.error_models import Correction, ErrorModel, Weights
from mcbhatta.core.mcse.series import RowStats, SeriesStats
from mcbhatta.core.records import map_arrays, stacked

# In standard errors of independent steps; neighbouring steps are not quite that.
_COUPLED = 4.5


def move_together(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether some category of two runs, ``(chain, draw, category)``, rises and falls in step.

    Runs from one seed can. The signs of the steps are hardly affected by autocorrelation.
    """
    chains, draws, _ = np.minimum(first.shape, second.shape)
    with np.errstate(invalid="ignore"):
        ours, theirs = (np.sign(np.diff(run[:chains, :draws], axis=1)) for run in (first, second))
    agree = np.nan_to_num(ours * theirs)
    return bool((agree.sum((0, 1)) > _COUPLED * np.sqrt(np.abs(agree).sum((0, 1)))).any())


class Stratum(NamedTuple):
    share: float
    cut: slice
    """Its place in the series."""
    errors: ErrorModel
    weights: Weights
    """Among its own draws."""

    @property
    def size(self) -> int:
        return int(self.cut.stop - self.cut.start)

    def holds(self, samples: np.ndarray) -> np.ndarray:
        return (samples >= self.cut.start) & (samples < self.cut.stop)


class StrataStats(NamedTuple):
    """`SeriesStats` of the whole, with the worst `r_hat` and `carriers` of any stratum."""

    mcse: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    carriers: np.ndarray
    each: SeriesStats
    """With the strata on the last axis."""

    def of(self, stratum: int) -> SeriesStats:
        return map_arrays(lambda field: field[..., stratum], self.each)


@dataclass(frozen=True)
class Strata(ErrorModel):
    """Independent runs, each with its own error model: mcse² = Σ share² mcse².

    Chains are compared only within a stratum. Flags are each stratum's own, so there is no `flags`.
    """

    strata: tuple[Stratum, ...] = ()
    coupled: tuple[tuple[int, int], ...] = ()
    """Pairs that are not independent after all. Their errors add up in full, which is the most."""
    # Fixed shares have no error, but nobody knows them so well that a near tie would be decided.
    # This is about the error that shares drawn at random would have in 6000 draws.
    least_tie_error = 0.025

    def _combined(self, method: str, series: np.ndarray, rows: RowStats) -> StrataStats:
        methods = ((getattr(part.errors, method), part) for part in self.strata)
        return self.added([of(series[..., part.cut], part.weights, rows) for of, part in methods])

    @property
    def corrects(self) -> bool:  # type: ignore[override]
        return any(part.errors.corrects for part in self.strata)

    @property
    def _shares(self) -> np.ndarray:
        return np.array([part.share for part in self.strata])

    def _variance(self, mcse: np.ndarray) -> np.ndarray:
        """Of the whole, from the errors of the strata on the last axis."""
        shares = self._shares
        error = np.square(mcse) @ shares**2
        for i, j in self.coupled:
            error = error + 2 * shares[i] * shares[j] * mcse[..., i] * mcse[..., j]
        return error

    def corrected(self, series: np.ndarray, weights: Weights, rows: RowStats) -> Correction:
        parts = [it.errors.corrected(series[..., it.cut], it.weights, rows) for it in self.strata]
        each = stacked(parts, -1)
        mcse, plain_mcse = (np.sqrt(self._variance(it)) for it in (each.mcse, each.plain_mcse))
        return Correction(each.shift @ self._shares, mcse, plain_mcse, each.refused.any(-1))

    def added(self, parts: list[SeriesStats]) -> StrataStats:
        each, shares = stacked(parts, -1), self._shares
        squared, error = np.square(each.mcse), self._variance(each.mcse)
        # The variance within the strata is all that more draws can average away.
        within = (squared * np.where(squared > 0, each.ess, 0)) @ shares
        ess = np.where(error == 0, each.ess.min(-1), within / np.where(error == 0, 1, error))
        return StrataStats(np.sqrt(error), ess, each.r_hat.max(-1), each.carriers.min(-1), each)

    def stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> StrataStats:  # type: ignore[override]
        return self._combined("stats", series, rows)

    def entry_stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> StrataStats:  # type: ignore[override]
        return self._combined("entry_stats", series, rows)

    def loss_stats(self, losses: np.ndarray, weights: Weights, rows: RowStats) -> StrataStats:  # type: ignore[override]
        return self._combined("loss_stats", losses, rows)

    def starts_far(self, losses: np.ndarray, weights: Weights) -> np.ndarray:
        """With the strata on the last axis."""
        each = [part.errors.starts_far(losses[..., part.cut], part.weights) for part in self.strata]
        return np.stack(each, -1)

    def remarks(self, estimate: np.ndarray, flags: np.ndarray) -> list[str]:
        return max((part.errors.remarks(estimate, flags) for part in self.strata), key=len)


@dataclass(frozen=True)
class SharedDraws(ErrorModel):
    """Equally long series that reuse each other's draws, in step. Their sum is one series."""

    of_sum: ErrorModel = ErrorModel()  # noqa: RUF009
    count: int = 1

    def _sum(self, series: np.ndarray, weights: Weights) -> np.ndarray:
        parts = series.reshape(*series.shape[:-1], self.count, -1)
        mass = np.reshape(
            np.ones(series.shape[-1]) if weights is None else weights, (self.count, -1)
        )
        means = (parts * mass).sum(-1, keepdims=True) / mass.sum(-1, keepdims=True)
        return ((parts - means) * mass).mean(-2)

    def stats(self, series: np.ndarray, weights: Weights, rows: RowStats) -> SeriesStats:
        return self.of_sum.stats(self._sum(series, weights), None, rows)

    def starts_far(self, losses: np.ndarray, weights: Weights) -> np.ndarray:
        return self.of_sum.starts_far(np.abs(self._sum(losses, weights)), None)
