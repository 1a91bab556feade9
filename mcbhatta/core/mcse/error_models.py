"""The error models, each of which turns a series into an error bar and flags.

`ErrorModel` is both the interface and the usual model, which takes the error from the
autocorrelation within chains. The others override what differs:

- `NoError` is for a posterior that is known exactly.
- `BetweenChains` is for many short chains, as the factor model's sampler runs.
- `Strata` and `SharedDraws` are for an average of models.
- `Controlled`, in `control_variates.error_model`, is for draws that have gradients.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from mcbhatta.core.mcse import checks
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.mcse.series import (
    RowStats,
    SeriesStats,
    power_sums,
    series_stats,
    stats_of_constants,
)
from mcbhatta.core.records import map_arrays, stacked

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


# --- Many short chains, which may each sit in a mode of its own ---
# The quantity estimated is the average over all the chains that the sampler could have run. Each
# chain is then one independent draw of it, however slowly it moves. This is the method of
# independent replications (Law, "Simulation Modeling and Analysis", chapter 9); Margossian et al.
# (arXiv:2110.13017) discuss the bias that many short chains share.
#
# Their spread cannot show a *drift*, which is a move that all chains make together. So the drift
# between their halves is added to the bar, and is what `r_hat` reports.

# The ``inference_method`` of a trace that needs these bars. It is stored.
MANY_CHAINS = "many_chains"

# What a result says about these bars, in its attrs.
PROMISE = (
    "The MC error comes from the spread of independent chains, and says how far a new run, even "
    "one several times as long, would differ. It does not cover modes that the chains miss or "
    "weigh wrongly. r_hat compares the chains' first halves with their second."
)

# The spread of fewer chains is too uncertain to serve as an error bar.
MIN_CHAINS = 8

# The bar is scaled so that 1.96 of it make Student's interval, whose upper end is at this level.
INTERVAL_LEVEL = 0.975

# A smaller widening would read as "1 times" in the attrs, and is not mentioned.
LEAST_MENTIONED_WIDENING = 1.05

# Floors for divisors, in units of a series' range: for a square or a fourth power ...
LEAST_POWER = 1e-100

# ... and for the error of the drift, which is only rounding if all chains move exactly alike.
LEAST_DRIFT_ERROR = 1e-12


def r_hat_of_drift(t: np.ndarray | float) -> np.ndarray:
    """Return the R-hat of two halves with a healthy ESS in all, whose difference is `t` errors."""
    return np.sqrt(1 + np.square(t) / checks.HEALTHY_ESS)


def drift_limit(chains: int, chance: float, widening: float = 1) -> float:
    """Return the `r_hat_of_drift` that settled chains exceed with this chance.

    A bar that has been widened holds a drift that is larger by the same factor.
    """
    t = stdtrit(max(chains - 1, 1), 1 - chance / 2)
    return float(r_hat_of_drift(widening * t))


def _error_of_mean(by_chain: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean over chains, for ``(series, chain)``."""
    return by_chain.std(1, ddof=1) / np.sqrt(by_chain.shape[1])


def _means_and_moves(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each chain's mean, and what that would gain if its first half were more warm-up.

    `rows` is ``(series, chain, draw)``, and both results are ``(series, chain)``.
    """
    draws = rows.shape[2]
    half = draws // 2
    first_sum = np.einsum("scd->sc", rows[..., :half])
    last_sum = np.einsum("scd->sc", rows[..., -half:])
    middle_draw = rows[..., half] if draws % 2 else 0
    means = (first_sum + last_sum + middle_draw) / draws
    moves = (last_sum - first_sum) / (2 * half)
    return means, moves


def between_chain_stats(rows: np.ndarray) -> SeriesStats:
    """Return the statistics of each series, ``(series, chain, draw)``, from its chains' spread.

    1.96 errors are Student's interval, plus any drift that stands above its own noise.
    """
    count, chains, draws = rows.shape
    size = chains * draws
    # A rare category's series may be too small to square, so each is divided by its range.
    scale = np.ptp(rows, axis=(1, 2))
    is_constant = scale == 0
    centred = rows - rows.mean((1, 2), keepdims=True)
    centred /= np.where(is_constant, 1, scale)[:, None, None]

    means, moves = _means_and_moves(centred)
    error = _error_of_mean(means)
    student_error = error * stdtrit(chains - 1, INTERVAL_LEVEL) / ndtri(INTERVAL_LEVEL)
    drift = moves.mean(1)
    drift_error = _error_of_mean(moves)
    squared_drift = np.maximum(drift**2 - drift_error**2, 0)

    # The squares take the place of the centred series, which can be large.
    squares = np.square(centred, out=centred).reshape(count, size)
    sum_of_squares, sum_of_fourths = power_sums(squares)
    ess = sum_of_squares / (size - 1) / np.maximum(error**2, LEAST_POWER)

    stats = SeriesStats(
        mcse=scale * np.sqrt(student_error**2 + squared_drift),
        ess=np.minimum(ess, size * np.log10(size)),
        r_hat=r_hat_of_drift(drift / np.maximum(drift_error, LEAST_DRIFT_ERROR)),
        carriers=sum_of_squares**2 / np.maximum(sum_of_fourths, LEAST_POWER),
    )
    return map_arrays(
        lambda if_constant, measured: np.where(is_constant, if_constant, measured),
        stats_of_constants(count, size),
        stats,
    )


@dataclass(frozen=True)
class BetweenChains(ErrorModel):
    """Error bars from the spread of the chains, which may disagree, but may not drift fast."""

    widening: tuple[float, float] = (1.0, 1.0)
    """For the slow drift that the sampler measured: the factor of the entries' bars, and that of
    all other bars."""

    needs_its_chains = True

    @property
    def faults(self) -> Flag:  # type: ignore[override]
        return Flag.FEW_CHAINS if self.chains < MIN_CHAINS else Flag(0)

    @property
    def attrs(self) -> dict[str, Any]:
        entry_widening, other_widening = self.widening
        text = PROMISE
        if other_widening >= LEAST_MENTIONED_WIDENING:
            text += (
                " The chains still creep, so the bars of the estimates were widened "
                f"{entry_widening:.2g} times, and the others {other_widening:.2g} times."
            )
        return {"error_bars": text}

    def _widened_stats(
        self, series: np.ndarray, weights: Weights, within_chains: RowStats, widening: float
    ) -> SeriesStats:
        """Return widened statistics. A single chain has no spread, and takes `within_chains`."""
        chosen_row_stats = between_chain_stats if self.chains > 1 else within_chains
        stats = series_stats(series, self.chains, weights, chosen_row_stats)
        return stats._replace(mcse=widening * stats.mcse)

    def stats(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        _, other_widening = self.widening
        return self._widened_stats(series, weights, row_stats, other_widening)

    def entry_stats(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> SeriesStats:
        entry_widening, _ = self.widening
        return self._widened_stats(series, weights, row_stats, entry_widening)

    def flags(self, stats: SeriesStats) -> np.ndarray:
        entry_widening, _ = self.widening
        limit = drift_limit(self.chains, checks.FALSE_ALARM_CHANCE, entry_widening)
        return checks.between_chain_flags(stats, self.chains, limit)

    def vector_flags(self, entries: SeriesStats) -> int:
        """Return no flag, since chains in different modes are already in the bar."""
        return 0

    def remarks(self, estimate: np.ndarray, flags: np.ndarray) -> list[str]:
        # Thousands of entries may be flagged that together hold next to nothing.
        mass = np.where(flags > 0, estimate, 0).sum(-1).mean()
        return [f"The flagged entries hold {mass:.1%} of the estimated mass."]


# --- Several series end to end, each with a fixed share ---
# `Strata` serves an average of models, whose runs are independent. `SharedDraws` serves a distance
# or a contrast of such an average to another run, where every part reuses the other side's draws.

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

    of_sum: ErrorModel = ErrorModel()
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
