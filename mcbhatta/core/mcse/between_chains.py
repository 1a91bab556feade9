"""Error bars from the spread of many short chains, which may each sit in a mode of its own.

The quantity estimated is the average over all the chains that the sampler could have run. Each
chain is then one independent draw of it, however slowly it moves. This is the method of independent
replications (Law, "Simulation Modeling and Analysis", chapter 9); Margossian et al.
(arXiv:2110.13017) discuss the bias that many short chains share.

Their spread cannot show a *drift*, which is a move that all chains make together. So the drift
between their halves is added to the bar, and is what `r_hat` reports.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from mcbhatta.core.mcse import checks
from mcbhatta.core.mcse.error_models import ErrorModel, Weights
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.mcse.series import (
    RowStats,
    SeriesStats,
    power_sums,
    series_stats,
    stats_of_constants,
)
from mcbhatta.core.records import map_arrays

# The ``inference_method`` of a trace that needs these bars. It is stored.
MANY_CHAINS = "many_chains"

# What a result says about these bars, in its attrs.
PROMISE = (
    "The MC error comes from the spread of independent chains, and says how far a new run, up to "
    "five times as long, would differ. It does not cover modes that the chains miss or weigh "
    "wrongly. r_hat compares the chains' first halves with their second."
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


def row_stats(rows: np.ndarray) -> SeriesStats:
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
        chosen_row_stats = row_stats if self.chains > 1 else within_chains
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
