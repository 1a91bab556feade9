"""How far the factor model's chains have moved together, and so how far they may still go.

On real tables they creep at a nearly steady rate in the logarithm of the number of sweeps. That is
too slow to see within the draws, and shows against an earlier stretch of the run. The limits are
set by benchmarks/factor_calibration.py.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.error_models import between_chain_stats, drift_limit

_WATCHED_CELLS, _ROUNDING = 3000, 1e-10
# The drift that is left is taken to be that of this much more log-time.
_REACH = 1.2
# A drift counts once it stands this many errors above what settled chains show.
_LEAST_Z = 2
# Warming up again nearly doubles the time, so only a plain drift may cause it.
_SCALE_DRIFT_CHANCE, _MOST_CHAINS = 1e-5, 16


class Marks(NamedTuple):
    """What is watched. Each array has the chains first, once they are stacked."""

    levels: np.ndarray
    """The logarithms of the two scales, and the mean log κ. All cells bear on these three."""
    cells: np.ndarray
    """The roots of some shares that have counts."""
    kappas: np.ndarray
    """Each group's log κ, which its risk follows."""


class Watch:
    def __init__(self, counts: np.ndarray) -> None:
        cells = np.flatnonzero(counts)
        cells = cells[:: -(-len(cells) // _WATCHED_CELLS) or 1]
        self.groups, self.categories = np.divmod(cells, counts.shape[1])
        self.counts, self.totals = counts.ravel()[cells], counts.sum(1)

    def marks(self, theta: np.ndarray, profiles: np.ndarray, *scales: float) -> Marks:
        """`profiles` are those of the watched categories, ``(cell, factor)``."""
        kappa, alpha = theta.sum(1), np.einsum("cr,cr->c", theta[self.groups], profiles)
        shares = (alpha + self.counts) / (kappa + self.totals)[self.groups]
        return Marks(np.r_[np.log(scales), np.log(kappa).mean()], np.sqrt(shares), np.log(kappa))


def mean_marks(marks: list[Marks]) -> Marks:
    return Marks(*(np.mean(field, 0) for field in zip(*marks, strict=True)))


def _drifts(series: np.ndarray) -> bool:
    """From the first half of any ``(level, chain, draw)`` series to its second."""
    chains, draws = series.shape[1:]
    if chains < 2 or draws < 2:
        return False
    return bool(between_chain_stats(series).r_hat.max() > drift_limit(chains, _SCALE_DRIFT_CHANCE))


def scales_move(early: Marks, levels: np.ndarray) -> bool:
    """`levels` are ``(level, chain, draw)``. More chains would only find ever smaller remains."""
    since_early = np.stack([early.levels.T, levels.mean(-1)], axis=-1)
    return _drifts(levels) or _drifts(since_early[:, :_MOST_CHAINS])


def widening(early: np.ndarray, late: np.ndarray, log_time: float) -> float:
    """The factor on the error bars of series like these ``(chain, series)`` means.

    `log_time` is how far apart the two stretches are.
    """
    chains = len(late)
    if chains < 3 or not (moving := late.std(0) > _ROUNDING).any():
        return 1.0
    errors = late[:, moving].std(0, ddof=1) / np.sqrt(chains)
    moves = (late - early)[:, moving] / errors
    # Two chains' moves are independent, so their product measures only what they share.
    products = (moves @ moves.T)[np.triu_indices(chains, 1)] / moving.sum()
    shared, noise = products.mean(), np.linalg.norm(products) / len(products)
    if shared <= _LEAST_Z * noise:
        return 1.0
    shared *= 1 - (_LEAST_Z * noise / shared) ** 2
    return float(np.sqrt(1 + shared * (_REACH / log_time) ** 2))
