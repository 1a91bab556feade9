"""How far the factor model's chains have moved together, and so how far they may still go.

On real tables the chains creep at a nearly steady rate in *log-time*, the logarithm of the number
of sweeps. That is too slow to see within the draws, but it shows against an earlier stretch of the
run. So each chain notes a few numbers, its *marks*, during the warm-up, and they are compared with
the marks of its draws. The limits are set by benchmarks/factor_calibration.py.

The *levels* here are three marks that describe the whole table. They have nothing to do with the
levels of the hierarchical model. `factor_kernels` defines the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.error_models import between_chain_stats, drift_limit

# At most this many cells are watched. More would measure the drift better, and take longer.
_MOST_WATCHED_CELLS = 3000

# A series whose chains differ by less than this is constant, up to rounding.
_ROUNDING = 1e-10

# The drift that is left is taken to be that of this much more log-time.
_REMAINING_LOG_TIME = 1.2

# A drift counts once it stands this many errors above what settled chains show.
_LEAST_Z = 2

# Two chains make only one pair, which would be its own measure of the noise.
_FEWEST_CHAINS_TO_WIDEN = 3

# The chance that settled scales seem to drift. Warming up again nearly doubles the time, so only a
# plain drift may cause it.
_FALSE_ALARM_CHANCE = 1e-5

# More chains than this would only find ever smaller remains of the start.
_MOST_CHAINS_COMPARED = 16


class Marks(NamedTuple):
    """The numbers that are watched for drift. Once stacked, each array has the chains first."""

    levels: np.ndarray
    """``(3,)``: log σ, log η and the groups' mean log κ. All cells bear on these three."""
    cells: np.ndarray
    """``(watched cell,)``: the root of each expected share, √((α + count)/(κ + total))."""
    kappas: np.ndarray
    """Each group's log κ, which its risk follows."""


class WatchedCells:
    """An evenly spaced choice among the cells that are not zero, in a ``(group, category)`` table.

    `groups`, `categories` and `counts` describe each watched cell. `totals` are those of all rows.
    """

    def __init__(self, counts: np.ndarray) -> None:
        filled = np.flatnonzero(counts)
        spacing = max(math.ceil(len(filled) / _MOST_WATCHED_CELLS), 1)
        watched = filled[::spacing]
        self.groups, self.categories = np.divmod(watched, counts.shape[1])
        self.counts = counts.ravel()[watched]
        self.totals = counts.sum(1)

    def marks(
        self, theta: np.ndarray, profiles: np.ndarray, theta_scale: float, beta_scale: float
    ) -> Marks:
        """Return the marks of one state of a chain.

        `theta` is ``(group, factor)``. `profiles` is φ at each watched cell, ``(cell, factor)``.
        """
        kappa = theta.sum(1)
        log_kappa = np.log(kappa)
        alpha = np.einsum("cr,cr->c", theta[self.groups], profiles)
        shares = (alpha + self.counts) / (kappa + self.totals)[self.groups]
        levels = np.append(np.log([theta_scale, beta_scale]), log_kappa.mean())
        return Marks(levels=levels, cells=np.sqrt(shares), kappas=log_kappa)


def mean_marks(marks: list[Marks]) -> Marks:
    """Return the average of the marks of several states."""
    return Marks(
        levels=np.mean([mark.levels for mark in marks], 0),
        cells=np.mean([mark.cells for mark in marks], 0),
        kappas=np.mean([mark.kappas for mark in marks], 0),
    )


def _has_drift(series: np.ndarray) -> bool:
    """Return whether any ``(level, chain, draw)`` series moves between its two halves."""
    chains, draws = series.shape[1:]
    if chains < 2 or draws < 2:
        return False
    return bool(between_chain_stats(series).r_hat.max() > drift_limit(chains, _FALSE_ALARM_CHANCE))


def scales_move(early: Marks, levels: np.ndarray) -> bool:
    """Return whether the levels drift within the draws, or have drifted since the warm-up.

    `early` holds each chain's marks from the warm-up, and `levels` is ``(level, chain, draw)``.
    """
    early_and_late = np.stack([early.levels.T, levels.mean(-1)], axis=-1)
    return _has_drift(levels) or _has_drift(early_and_late[:, :_MOST_CHAINS_COMPARED])


def widening(early: np.ndarray, late: np.ndarray, log_time: float) -> float:
    """Return the factor by which the drift that is left widens the error bars of such series.

    `early` and `late` are the ``(chain, series)`` means over two stretches, `log_time` apart. The
    drift between them is measured in error bars, carried on at the same rate for
    `_REMAINING_LOG_TIME`, and added to the error bar in quadrature.
    """
    chains = len(late)
    if chains < _FEWEST_CHAINS_TO_WIDEN:
        return 1.0
    varies = late.std(0) > _ROUNDING
    if not varies.any():
        return 1.0
    errors = late[:, varies].std(0, ddof=1) / np.sqrt(chains)
    moves = (late - early)[:, varies] / errors

    # Two chains' noise is independent, so on average the product of their moves is the square of
    # the drift that they share. There is one product for each pair, averaged over the series.
    products = (moves @ moves.T)[np.triu_indices(chains, 1)] / varies.sum()
    squared_drift = products.mean()
    noise = np.linalg.norm(products) / len(products)
    threshold = _LEAST_Z * noise
    if squared_drift <= threshold:
        return 1.0
    # Shrunk, so that the widening does not jump at the threshold.
    squared_drift *= 1 - (threshold / squared_drift) ** 2
    squared_remainder = squared_drift * (_REMAINING_LOG_TIME / log_time) ** 2
    return float(np.sqrt(1 + squared_remainder))
