"""Error bars from the spread of many short chains, which may each sit in a mode of its own.

The quantity estimated is the average over all the chains that the sampler could have run. Each
chain is then one independent draw of it, however slowly it moves. This is the method of independent
replications (Law, "Simulation Modeling and Analysis", chapter 9); Margossian et al.
(arXiv:2110.13017) discuss the bias that many short chains share.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from mcbhatta.core.mcse.series import SeriesStats

MANY_CHAINS = "many_chains"
"""The ``inference_method`` of a trace that needs these bars. It is stored."""
PROMISE = (
    "The MC error comes from the spread of independent chains, and says how far a new run, up to "
    "five times as long, would differ. It does not cover modes that the chains miss or weigh "
    "wrongly. r_hat compares the chains' first halves with their second."
)
MIN_CHAINS = 8
_T_SCALE = 400


def r_hat_of_drift(t: np.ndarray | float) -> np.ndarray:
    """The R-hat that two halves with an ESS of 400 in all have, at this t of their difference."""
    return np.sqrt(1 + np.square(t) / _T_SCALE)


def drift_limit(chains: int, chance: float, widening: float = 1) -> float:
    """The `r_hat_of_drift` that settled chains exceed with this chance; a wider bar holds more."""
    return float(r_hat_of_drift(widening * stdtrit(max(chains - 1, 1), 1 - chance / 2)))


def row_stats(rows: np.ndarray) -> SeriesStats:
    """As `series.row_stats`. 1.96 errors are Student's interval, plus any drift above its noise."""
    count, chains, draws = rows.shape
    size, half = chains * draws, draws // 2
    scale = np.ptp(rows, axis=(1, 2))
    still = scale == 0
    centred = rows - rows.mean((1, 2), keepdims=True)
    centred /= np.where(still, 1, scale)[:, None, None]
    first, last = (
        np.einsum("scd->sc", part) for part in (centred[..., :half], centred[..., -half:])
    )
    means = (first + last + (centred[..., half] if draws % 2 else 0)) / draws
    error = means.std(1, ddof=1) / np.sqrt(chains)
    # What a chain's mean would gain if its first half were dropped as more warm-up.
    moves = (last - first) / (2 * half)
    drift, noise = moves.mean(1), moves.std(1, ddof=1) / np.sqrt(chains)
    spread = error * stdtrit(chains - 1, 0.975) / ndtri(0.975)
    squares = np.square(centred, out=centred).reshape(count, size)
    second, fourth = squares.sum(1), np.einsum("sn,sn->s", squares, squares)
    stats = np.stack(
        [
            scale * np.sqrt(spread**2 + np.maximum(drift**2 - noise**2, 0)),
            np.minimum(second / (size - 1) / np.maximum(error**2, 1e-100), size * np.log10(size)),
            r_hat_of_drift(drift / np.maximum(noise, 1e-12)),
            second**2 / np.maximum(fourth, 1e-100),
        ]
    )
    stats[:, still] = [[0.0], [size], [1.0], [size]]
    return SeriesStats(*stats)
