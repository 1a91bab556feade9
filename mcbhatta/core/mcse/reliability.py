"""When a linear error bar cannot be trusted. The limits are set by benchmarks/calibration.py."""

import enum

import numpy as np
from scipy.special import chdtri, ndtri

from mcbhatta.core.mcse.series import MIN_DRAWS, SeriesStats
from mcbhatta.core.roots import never_moves

MIN_ESS = 100
HEALTHY_ESS = 400
MIN_CARRIERS = 12
# A loss whose tail has a larger Pareto shape needs this many times the carriers.
HEAVY_TAIL, _HEAVY_TAIL_FACTOR = 0.25, 4
# Three times a normal posterior's most. With few draws, a light tail can pass for a heavy one.
_TAME_KURTOSIS = 45
# A collapsed draw's loss is an expectation, so it is steady, and its bars cover despite its tail.
_STEADY_SPREAD = 0.5
# A tail is taken for log-normal if its log-sd between the top two of these shares is at least
# `_STRAIGHT` of that between the lower two.
_TAIL_SHARES, _STRAIGHT = np.array([0.002, 0.02, 0.1]), 0.45
_SKEWED_KURTOSIS, _LEAST_EXPECTED = 25, 5
MIN_TIE_SCORE = 4
MAX_PARETO_K = 0.7
# The tail of the weights is judged between the quantiles that leave these shares above them.
_WEIGHT_SHARES, _FEWEST_WEIGHTS = np.array([0.4, 0.1, 0.01]), 200
# Weights of infinite variance have at least these slopes there. The second over the first is then
# about `_POWER_LAW_BEND`, with three standard errors of `_BEND_NOISE`/√n; a log-normal's is 0.6.
_HEAVY_SLOPES, _POWER_LAW_BEND, _BEND_NOISE, _LOG_NORMAL_BEND = (0.48, 0.38), 0.88, 12, 0.7
# Healthy chains stay below this however many entries there are.
GROSS_R_HAT = 1.1
MOST_UNIFORM = 0.05
_PROBED_DRAWS = 100
# A stretch of draws with this many different values does not come twice by chance.
_VARIED, _STRETCH, _STRETCHES = 8, 32, 8
# A chain's start is no draw from the posterior if it lies this many times further out than any.
_FAR_START = 3


FLAG_TYPE = np.int32
"""Room for 31 flags."""


class Flag(enum.IntFlag):
    """Stored in results, so a value never changes its meaning."""

    TOO_FEW_DRAWS = 1
    CHAINS_DISAGREE = 2
    LOW_ESS = 4
    NEAR_TIE = 8
    FEW_DRAWS_CARRY_VARIANCE = 16
    DEGENERATE_WEIGHTS = 32
    CONSTANT_DRAWS = 64
    DIVERGENCES = 128
    SMC = 256
    VARIATIONAL = 512
    DOUBTFUL_READING = 1024
    BURN_IN = 2048
    UNIFORM_DRAWS = 4096
    REPEATED_CHAINS = 8192
    AMBIGUOUS_LABELS = 16384
    SHARED_DRIFT = 32768
    FEW_CHAINS = 65536
    INFINITE = 131072
    INTERLEAVED = 262144
    UNORDERED_FACTORS = 524288
    GRADIENTS_DISAGREE = 1048576


def flag_where(condition: np.ndarray, flag: Flag) -> np.ndarray:
    return np.where(condition, int(flag), 0).astype(FLAG_TYPE)


def r_hat_limit(chains: int) -> float:
    """What healthy chains with an ESS of 400 exceed once in 400 runs, but at most 1.05.

    The customary 1.01 would flag about half of them.
    """
    halves = 2 * chains
    between = chdtri(halves - 1, 0.0025) / (halves - 1) * halves / HEALTHY_ESS
    return min(float(np.sqrt(1 + between)), 1.05)


def _tail_shape(series: np.ndarray) -> np.ndarray:
    """Pareto's k for the largest values, by probability-weighted moments (Hosking and Wallis 1987).

    It saturates near 1, which does not matter here, and unlike ArviZ's fit it takes many series.
    """
    size = series.shape[-1]
    count = int(min(size / 5, 3 * np.sqrt(size)))
    tail = np.sort(series)[:, -count - 1 :]
    excess = tail[:, 1:] - tail[:, :1]
    mean, weighted = excess.mean(1), excess @ (1 - (np.arange(count) + 0.65) / count) / count
    return 2 - mean / np.maximum(mean - 2 * weighted, 1e-300)


def mind_the_tail(stats: SeriesStats, losses: np.ndarray) -> SeriesStats:
    """The `stats` of `losses`, ``(series, draw)``, with fewer carriers where the tail is heavy.

    A run that has met too little of such a tail looks tame, and both its mean and its bar are low.
    """
    carriers = stats.carriers.copy()
    enough = np.minimum(_HEAVY_TAIL_FACTOR * MIN_CARRIERS, stats.ess / _TAME_KURTOSIS)
    doubtful = np.flatnonzero((carriers >= MIN_CARRIERS) & (carriers < enough))
    if len(doubtful):
        suspects = losses[doubtful]
        varied = suspects.std(-1) > _STEADY_SPREAD * suspects.mean(-1)
        carriers[doubtful[varied & (_tail_shape(suspects) > HEAVY_TAIL)]] /= _HEAVY_TAIL_FACTOR
    return stats._replace(carriers=carriers)


def mind_long_tails(stats: SeriesStats, series: np.ndarray) -> SeriesStats:
    """The `stats` of entries, with no carriers where a log-normal tail would need far more draws.

    We judge the tail from typical draws, because a short run may contain no extreme ones. A rare
    category of a Dirichlet is as skewed, but its upper quantiles bunch.
    """
    doubtful = (stats.carriers >= MIN_CARRIERS) & (stats.carriers < stats.ess / _SKEWED_KURTOSIS)
    if not doubtful.any():
        return stats
    ordered, carriers = np.sort(series[doubtful]), stats.carriers.copy()
    downward = ordered[:, ordered.shape[1] // 2] > (ordered[:, 0] + ordered[:, -1]) / 2
    ordered[downward] = -ordered[downward, ::-1]
    ranks = np.ceil(ordered.shape[1] * _TAIL_SHARES).astype(int)
    logs = np.log(np.maximum(ordered[:, -ranks] - ordered[:, :1], 1e-300))
    # The log-sd that each stretch of the tail implies; a log-normal's kurtosis is about exp(4σ²).
    top, middle = (np.diff(logs) / -np.diff(ndtri(_TAIL_SHARES))).T
    expected = stats.ess[doubtful] * np.exp(-4 * middle**2)
    carriers[doubtful] *= (top < _STRAIGHT * middle) | (expected > _LEAST_EXPECTED)
    return stats._replace(carriers=carriers)


def has_power_tail(weights: np.ndarray) -> bool:
    """Whether the weights fall off so slowly that their variance is infinite, or nearly.

    We judge the tail from typical draws, because a run may contain no extreme ones; such a run
    passes any test of its largest weights, and has the most biased estimate.
    """
    positive = weights[weights > 0]
    if len(positive) < _FEWEST_WEIGHTS:
        return False
    logs = np.log(np.quantile(positive, 1 - _WEIGHT_SHARES))
    # For a Pareto law, each is its shape k.
    bulk, upper = np.diff(logs) / -np.diff(np.log(_WEIGHT_SHARES))
    least_bend = min(_POWER_LAW_BEND - _BEND_NOISE / np.sqrt(len(positive)), _LOG_NORMAL_BEND)
    return bool(bulk > _HEAVY_SLOPES[0] and upper > max(_HEAVY_SLOPES[1], least_bend * bulk))


def _repeats(probe: np.ndarray) -> np.ndarray:
    """Which vectors have two chains with the same, varied, values in a few draws."""
    ends = np.sort(probe[:, -1].sum(-1) + probe[:, 0, :, 0], axis=0)
    repeats = (ends[1:] == ends[:-1]).any(0)
    for vector in np.flatnonzero(repeats):
        chains, times = np.unique(probe[:, :, vector], axis=0, return_counts=True)
        repeats[vector] = any(
            len(np.unique(chain, axis=0)) >= _VARIED for chain in chains[times > 1]
        )
    return repeats


def _recurs(chain: np.ndarray) -> bool:
    """Whether a stretch of one chain's series comes again, as in a run joined to itself."""
    # A rejected proposal repeats a draw, and does no harm.
    moves = chain[np.r_[True, chain[1:] != chain[:-1]]]
    ordered, length = np.sort(moves), min(_STRETCH, len(moves) // 3)
    if length < _VARIED or (ordered[1:] == ordered[:-1]).sum() < length:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(moves, length)
    for stretch in windows[np.linspace(0, len(windows) - 1, _STRETCHES).astype(int)]:
        varied = len(np.unique(stretch)) >= _VARIED
        if varied and (windows[windows[:, 0] == stretch[0]] == stretch).all(1).sum() > 1:
            return True
    return False


def _rejoined(block: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Which vectors repeat a stretch of their first chain. The most varied one speaks first."""
    spans = np.ptp(probe[0].real.astype(float), axis=0)
    widest, vectors = spans.argmax(-1), range(block.shape[2])
    first = spans.max(-1).argmax()
    if not _recurs(block[0, :, first, widest[first]].real):
        return np.zeros(len(vectors), bool)
    return np.array([_recurs(block[0, :, vector, widest[vector]].real) for vector in vectors])


def draw_faults(block: np.ndarray) -> np.ndarray:
    """For each vector, the flags that its draws show before any statistic is taken.

    This runs for every block, so it reads a few values, and more only where those are suspect.
    """
    chains, draws = block.shape[:2]
    probe = block[:, :: max(1, min(chains * draws // _PROBED_DRAWS, draws // 16)), :, :64]
    still, flags = never_moves(block), np.zeros(block.shape[2], FLAG_TYPE)
    flags[still] = Flag.CONSTANT_DRAWS
    flags[_repeats(probe) | _rejoined(block, probe)] |= Flag.REPEATED_CHAINS.value
    for vector in np.flatnonzero((probe[..., 0] == probe[..., -1]).any((0, 1)) & ~still):
        shares = block[:, :, vector]
        if (shares.min(-1) == shares.max(-1)).sum() > max(MOST_UNIFORM * chains * draws, 4):
            flags[vector] |= Flag.UNIFORM_DRAWS.value
    return flags


def starts_far(losses: np.ndarray, chains: int, weights: np.ndarray | None) -> np.ndarray:
    """Whether some chain starts further from the estimate than any later half of a chain goes."""
    pulls = (losses if weights is None else losses * weights).reshape(
        *losses.shape[:-1], chains, -1
    )
    if pulls.shape[-1] < 4 * MIN_DRAWS:
        return np.zeros(losses.shape[:-1], bool)
    later = pulls[..., pulls.shape[-1] // 2 :].max((-2, -1))
    return pulls[..., 0].max(-1) > _FAR_START * later
