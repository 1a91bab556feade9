"""The checks of a run: every test of whether an error bar can be trusted, with its thresholds.

There is a section for each thing that a check can look at:

1. the statistics of a series, whose flags an error model takes from here;
2. the tail of a series, which lowers its carriers and so reaches the first section;
3. the draws of a block, whose flags `draw_faults` gathers;
4. the order of the draws;
5. the importance weights.

A new check of the first or third kind is called from this module. One that speaks of the whole
trace is called from `analysis.diagnosis`. ``docs/method.md`` lists the checks, and
``benchmarks/calibration.py``, which set their limits, measures the misses and the false alarms.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from mcbhatta.core.mcse.flags import FLAG_TYPE, Flag, flag_where
from mcbhatta.core.mcse.series import MIN_DRAWS, SeriesStats
from mcbhatta.core.roots import TINY, never_moves

# --- 1. The statistics of a series ---

# With a lower ESS, the error bar is itself too uncertain.
MIN_ESS = 100

# The same holds if fewer independent draws than this carry the variance.
MIN_CARRIERS = 12

# R-hat may be as high as healthy chains with this ESS would show ...
HEALTHY_ESS = 400

# ... with this chance, which is once in 400 runs. A drift of the chains is judged likewise.
FALSE_ALARM_CHANCE = 0.0025

# That limit grows with the number of chains, but no further than this.
HIGHEST_R_HAT_LIMIT = 1.05

# Healthy chains stay below this R-hat however many entries there are.
GROSS_R_HAT = 1.1

# In its own MC errors: the gap between the top two eigenvalues that makes the estimate unique.
MIN_TIE_SCORE = 4


def r_hat_limit(chains: int) -> float:
    """Return the highest split R-hat that passes for this many chains.

    The customary 1.01 would flag about half of all healthy runs with an ESS of 400.
    """
    halves = 2 * chains
    # The variance of the halves' means, over that of one draw, is a scaled chi-square.
    chi_square = chdtri(halves - 1, FALSE_ALARM_CHANCE)
    variance_between = chi_square / (halves - 1) * halves / HEALTHY_ESS
    return min(float(np.sqrt(1 + variance_between)), HIGHEST_R_HAT_LIMIT)


def within_chain_flags(stats: SeriesStats, chains: int) -> np.ndarray:
    """Return the flags of each series whose bar comes from the autocorrelation within chains."""
    chains_disagree = stats.r_hat > r_hat_limit(chains)
    has_low_ess = stats.ess < MIN_ESS
    # A low ESS lowers the carriers too, and is then the cause to report.
    has_few_carriers = (stats.carriers < MIN_CARRIERS) & ~has_low_ess
    return (
        flag_where(np.isnan(stats.mcse), Flag.TOO_FEW_DRAWS)
        | flag_where(chains_disagree, Flag.CHAINS_DISAGREE)
        | flag_where(has_low_ess, Flag.LOW_ESS)
        | flag_where(has_few_carriers, Flag.FEW_DRAWS_CARRY_VARIANCE)
    )


def between_chain_flags(stats: SeriesStats, chains: int, drift_limit: float) -> np.ndarray:
    """Return the flags of each series whose bar comes from the spread of the chains.

    There `r_hat` measures the drift that the chains share, and may be up to `drift_limit`.
    """
    chains_drift = (stats.r_hat > drift_limit) & (chains > 1)
    return (
        flag_where(np.isnan(stats.mcse), Flag.TOO_FEW_DRAWS)
        | flag_where(chains_drift, Flag.SHARED_DRIFT)
        | flag_where(stats.carriers < MIN_CARRIERS, Flag.FEW_DRAWS_CARRY_VARIANCE)
    )


def gross_disagreement_flags(entries: SeriesStats) -> np.ndarray:
    """Return a flag for each vector whose chains sit in different modes of some category.

    `entries` are ``(..., category)``.
    """
    return flag_where((entries.r_hat > GROSS_R_HAT).any(-1), Flag.CHAINS_DISAGREE)


def tie_flags(scores: Any) -> np.ndarray:
    """Return a flag for each vector whose top eigenvalue leads by too few MC errors."""
    return flag_where(np.asarray(scores) < MIN_TIE_SCORE, Flag.NEAR_TIE)


# --- 2. The tail of a series ---
# The ESS over the carriers is the kurtosis of a series, so its statistics show where to look.

# A loss's tail may be heavy only above this kurtosis, which is three times a normal posterior's
# most. With few draws, a light tail can pass for a heavy one.
TAME_KURTOSIS = 45

# Nor is it heavy if the loss's deviation is under this share of its mean. The loss against a draw
# of α is an expectation, so it is this steady, and its bars cover despite its tail.
STEADY_DEVIATION = 0.5

# Otherwise it is heavy above this Pareto shape, where the fourth moment becomes infinite ...
HEAVY_TAIL_SHAPE = 0.25

# ... and then needs this many times the carriers.
HEAVY_TAIL_FACTOR = 4

# An entry's tail may be long only above this kurtosis. A lower limit would sort more series.
SKEWED_KURTOSIS = 25

# That tail is judged between the quantiles that leave these shares of the draws above them.
LONG_TAIL_SHARES = np.array([0.002, 0.02, 0.1])

# It is taken for log-normal if the log-sd that its outer stretch implies is at least this share of
# that of its inner stretch. Below that, its quantiles bunch.
LOG_NORMAL_STRAIGHTNESS = 0.45

# A log-normal tail passes if the run can expect more carriers than this.
FEWEST_EXPECTED_CARRIERS = 5


def _pareto_shape(series: np.ndarray) -> np.ndarray:
    """Return Pareto's k for the largest values of each series, ``(series, sample)``.

    The fit is by probability-weighted moments (Hosking and Wallis 1987). It saturates near 1, which
    does not matter here, and unlike ArviZ's fit it takes many series at once.
    """
    size = series.shape[-1]
    # The length of the tail is that of Pareto-smoothed importance sampling.
    count = int(min(size / 5, 3 * np.sqrt(size)))
    tail = np.sort(series)[:, -count - 1 :]
    excess = tail[:, 1:] - tail[:, :1]
    plotting_positions = (np.arange(count) + 0.65) / count
    mean = excess.mean(1)
    weighted_mean = excess @ (1 - plotting_positions) / count
    return 2 - mean / np.maximum(mean - 2 * weighted_mean, TINY)


def discount_heavy_tails(stats: SeriesStats, losses: np.ndarray) -> SeriesStats:
    """Return the `stats` of `losses`, ``(series, sample)``, with fewer carriers for a heavy tail.

    A run that has met too little of such a tail looks tame, and both its mean and its bar are low.
    """
    carriers = stats.carriers.copy()
    safe_carriers = np.minimum(HEAVY_TAIL_FACTOR * MIN_CARRIERS, stats.ess / TAME_KURTOSIS)
    suspects = np.flatnonzero((carriers >= MIN_CARRIERS) & (carriers < safe_carriers))
    if len(suspects):
        suspect_losses = losses[suspects]
        is_unsteady = suspect_losses.std(-1) > STEADY_DEVIATION * suspect_losses.mean(-1)
        is_heavy = _pareto_shape(suspect_losses) > HEAVY_TAIL_SHAPE
        carriers[suspects[is_unsteady & is_heavy]] /= HEAVY_TAIL_FACTOR
    return stats._replace(carriers=carriers)


def _log_sds_of_tail(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-sd that the outer stretch of each long tail implies, and that of the inner.

    `series` is ``(series, sample)``. For a log-normal series the two agree.
    """
    ordered = np.sort(series)
    size = ordered.shape[1]
    midrange = (ordered[:, 0] + ordered[:, -1]) / 2
    points_down = ordered[:, size // 2] > midrange
    ordered[points_down] = -ordered[points_down, ::-1]

    ranks = np.ceil(size * LONG_TAIL_SHARES).astype(int)
    log_quantiles = np.log(np.maximum(ordered[:, -ranks] - ordered[:, :1], TINY))
    outer, inner = (np.diff(log_quantiles) / -np.diff(ndtri(LONG_TAIL_SHARES))).T
    return outer, inner


def discount_long_tails(stats: SeriesStats, series: np.ndarray) -> SeriesStats:
    """Return the `stats` of entries, with no carriers where a log-normal tail needs far more draws.

    `series` is ``(..., sample)``. We judge the tail from typical draws, because a short run may
    contain no extreme ones. A rare category of a Dirichlet is as skewed, but its quantiles bunch.
    """
    is_suspect = (stats.carriers >= MIN_CARRIERS) & (stats.carriers < stats.ess / SKEWED_KURTOSIS)
    if not is_suspect.any():
        return stats
    outer_log_sd, inner_log_sd = _log_sds_of_tail(series[is_suspect])
    quantiles_bunch = outer_log_sd < LOG_NORMAL_STRAIGHTNESS * inner_log_sd
    # A log-normal's kurtosis is about exp(4σ²).
    expected_carriers = stats.ess[is_suspect] * np.exp(-4 * inner_log_sd**2)
    is_harmless = quantiles_bunch | (expected_carriers > FEWEST_EXPECTED_CARRIERS)

    carriers = stats.carriers.copy()
    carriers[is_suspect] = np.where(is_harmless, carriers[is_suspect], 0)
    return stats._replace(carriers=carriers)


# --- 3. The draws of a block ---
# These checks run for every block. So they read a *probe* of a few values first, and more only
# where the probe is suspect.

# The probe has about this many draws in all ...
PROBED_SAMPLES = 100

# ... but no fewer than this of each chain, so that two chains can be compared ...
PROBED_DRAWS_PER_CHAIN = 16

# ... and no more than this many categories.
PROBED_CATEGORIES = 64

# A stretch of draws with this many different values does not come twice by chance.
FEWEST_DISTINCT_VALUES = 8

# We look for a second copy of this many stretches of a chain. More would find shorter copies.
STRETCHES = 8

# Each is this many draws long, or a third of a shorter chain.
STRETCH_LENGTH = 32

# Exactly uniform draws are flagged above this share of all draws ...
MOST_UNIFORM_SHARE = 0.05

# ... and above this number, so that a very short run is not flagged for one or two.
MOST_UNIFORM_DRAWS = 4


def _has_repeated_chains(probe: np.ndarray) -> np.ndarray:
    """Return which vectors have two chains with the same, varied, values in the probe."""
    # One number for each chain and vector rules out nearly all of them.
    checksums = np.sort(probe[:, -1].sum(-1) + probe[:, 0, :, 0], axis=0)
    is_repeated = (checksums[1:] == checksums[:-1]).any(0)
    for vector in np.flatnonzero(is_repeated):
        chains, copies = np.unique(probe[:, :, vector], axis=0, return_counts=True)
        distinct_draws = [len(np.unique(chain, axis=0)) for chain in chains[copies > 1]]
        is_repeated[vector] = any(count >= FEWEST_DISTINCT_VALUES for count in distinct_draws)
    return is_repeated


def _has_recurring_stretch(chain: np.ndarray) -> bool:
    """Return whether a stretch of one chain's series comes again, as in a run joined to itself."""
    # A rejected proposal repeats a draw, and does no harm.
    is_move = np.r_[True, chain[1:] != chain[:-1]]
    moves = chain[is_move]
    length = min(STRETCH_LENGTH, len(moves) // 3)
    ordered = np.sort(moves)
    duplicates = (ordered[1:] == ordered[:-1]).sum()
    if length < FEWEST_DISTINCT_VALUES or duplicates < length:
        return False

    windows = np.lib.stride_tricks.sliding_window_view(moves, length)
    starts = np.linspace(0, len(windows) - 1, STRETCHES).astype(int)
    for stretch in windows[starts]:
        if len(np.unique(stretch)) < FEWEST_DISTINCT_VALUES:
            continue
        candidates = windows[windows[:, 0] == stretch[0]]
        copies = (candidates == stretch).all(1).sum()
        if copies > 1:
            return True
    return False


def _has_repeated_stretch(block: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Return which vectors repeat a stretch of their first chain, in their most varied category."""
    ranges = np.ptp(probe[0].real.astype(float), axis=0)
    widest_category = ranges.argmax(-1)

    def recurs(vector: int) -> bool:
        return _has_recurring_stretch(block[0, :, vector, widest_category[vector]].real)

    # Joining a run to itself repeats all vectors, so the most varied one can clear the others.
    vectors = block.shape[2]
    if not recurs(int(ranges.max(-1).argmax())):
        return np.zeros(vectors, bool)
    return np.array([recurs(vector) for vector in range(vectors)])


def _has_many_uniform_draws(shares: np.ndarray) -> bool:
    """Return whether too many draws of one vector, ``(chain, draw, category)``, are uniform."""
    chains, draws = shares.shape[:2]
    uniform_draws = (shares.min(-1) == shares.max(-1)).sum()
    return bool(uniform_draws > max(MOST_UNIFORM_SHARE * chains * draws, MOST_UNIFORM_DRAWS))


def draw_faults(block: np.ndarray) -> np.ndarray:
    """Return, for each vector, the flags that its draws show before any statistic is taken.

    `block` is ``(chain, draw, vector, category)``.
    """
    chains, draws, vectors = block.shape[:3]
    step = max(1, min(chains * draws // PROBED_SAMPLES, draws // PROBED_DRAWS_PER_CHAIN))
    probe = block[:, ::step, :, :PROBED_CATEGORIES]
    flags = np.zeros(vectors, FLAG_TYPE)

    is_constant = never_moves(block)
    flags[is_constant] = Flag.CONSTANT_DRAWS

    is_repeated = _has_repeated_chains(probe) | _has_repeated_stretch(block, probe)
    flags[is_repeated] |= Flag.REPEATED_CHAINS.value

    may_be_uniform = (probe[..., 0] == probe[..., -1]).any((0, 1)) & ~is_constant
    for vector in np.flatnonzero(may_be_uniform):
        if _has_many_uniform_draws(block[:, :, vector]):
            flags[vector] |= Flag.UNIFORM_DRAWS.value
    return flags


# --- 4. The order of the draws ---
# ``python -m benchmarks.interleaving`` measures the checks of interleaving and of shared steps.

# A chain's start is no draw from the posterior if its loss is this many times any later one.
FAR_START = 3

# In a shorter chain, the later draws are too few to show how far the posterior reaches.
FEWEST_DRAWS_FOR_FAR_START = 4 * MIN_DRAWS

# Interleaving is not looked for in a shorter chain, whose autocorrelations are too noisy ...
FEWEST_DRAWS_FOR_INTERLEAVING = 100

# ... and only in this many of its first draws, which bounds the cost.
MOST_DRAWS_FOR_INTERLEAVING = 3200

# Two chains that alternate, like one that is antithetic, do the usual error bar no harm.
FEWEST_INTERLEAVED_CHAINS = 3

# Signs that vary less than this are nearly all alike, and say nothing. Balanced ones have 1/4.
LEAST_SIGN_VARIANCE = 0.05

# A peak in the autocorrelation of the signs counts from this height. An error that is twice too
# small takes a peak of about 0.4.
LEAST_PEAK = 0.22

# It must also be this many standard errors high, since there are many lags to choose from.
LEAST_PEAK_ERRORS = 5

# Peaks recur at the multiples of the number of chains, so we take the first that has this share of
# the height of the highest.
FIRST_PEAK_SHARE = 0.7

# Shared steps are not looked for with fewer chains, whose variance would be too noisy.
FEWEST_CHAINS_FOR_SHARED_STEPS = 8

# At most this many chains, and this many draws of each, are read for it, which bounds the cost.
PROBED_FOR_SHARED_STEPS = 64

# A step is shared if the chains' mean step is this many times its own variance, when squared.
SHARED_STEP_RATIO = 10

# One such step can be chance.
FEWEST_SHARED_STEPS = 2

# Steps whose variance is under this share of what they have in common differ only by rounding.
STEP_ROUNDING = 1e-12


def starts_far(losses: np.ndarray, chains: int, weights: np.ndarray | None) -> np.ndarray:
    """Return whether some chain starts far further from the estimate than any second half goes.

    `losses` is ``(..., sample)``, and the result lacks that last axis.
    """
    batch = losses.shape[:-1]
    weighted = losses if weights is None else losses * weights
    by_chain = weighted.reshape(*batch, chains, -1)
    draws = by_chain.shape[-1]
    if draws < FEWEST_DRAWS_FOR_FAR_START:
        return np.zeros(batch, bool)
    largest_first = by_chain[..., 0].max(-1)
    largest_later = by_chain[..., draws // 2 :].max((-2, -1))
    return largest_first > FAR_START * largest_later


def interleaved_chains(series: np.ndarray) -> int:
    """Return how many chains take turns in one chain's series, or 0 if there is no sign of any.

    An ensemble sampler's flattened walkers do. Neighbouring draws are then independent, so the
    usual sum of autocorrelations stops at once, and misses the peak at the number of chains.
    """
    size = len(series)
    # Signs about the median, since two far draws of a skewed series would make a peak of their own.
    median = np.partition(series, size // 2)[size // 2]
    signs = (series > median).astype(float)
    signs -= signs.sum() / size

    longest_lag = size // 4
    padded_size = 1 << (size + longest_lag).bit_length()
    spectrum = np.fft.rfft(signs, padded_size)
    lagged_products = np.fft.irfft(spectrum * spectrum.conj(), padded_size)[: longest_lag + 1]
    if lagged_products[0] < LEAST_SIGN_VARIANCE * size:
        return 0
    autocorrelation = lagged_products / lagged_products[0]

    # A peak's height is counted from the two lags before it, or from zero.
    first_lag = FEWEST_INTERLEAVED_CHAINS
    before = np.maximum(autocorrelation[first_lag - 1 : -1], autocorrelation[first_lag - 2 : -2])
    heights = autocorrelation[first_lag:] - np.maximum(before, 0)
    highest = heights.max()
    if highest < max(LEAST_PEAK, LEAST_PEAK_ERRORS / np.sqrt(size)):
        return 0
    return first_lag + int(np.argmax(heights > FIRST_PEAK_SHARE * highest))


def steps_are_shared(series: np.ndarray) -> bool:
    """Return whether all chains of a series, ``(chain, draw)``, take the same steps.

    Chains are independent, so their steps from one draw to the next cancel in the mean over chains.
    If they do not, the "chains" are really draws, and the "draws" are observations.
    """
    steps = np.subtract(series[:, 1:], series[:, :-1], dtype=float)
    chains = len(steps)
    shared_square = steps.sum(0) ** 2 / chains
    variance = (np.einsum("cd,cd->d", steps, steps) - shared_square) / (chains - 1)
    # Chains that are copies of each other have a flag of their own.
    chains_differ = variance > STEP_ROUNDING * shared_square
    is_shared = chains_differ & (shared_square > SHARED_STEP_RATIO * variance)
    shared_steps = np.count_nonzero(is_shared)
    # Most steps must be shared, so that a burn-in which the chains share does not count.
    are_most_shared = 2 * shared_steps > np.count_nonzero(chains_differ)
    return bool(shared_steps >= FEWEST_SHARED_STEPS and are_most_shared)


# --- 5. The importance weights ---

# The customary limit of Pareto-smoothed importance sampling.
MAX_PARETO_K = 0.7

# Weights that stay under this many times their mean do no harm, whatever their shape.
HARMLESS_WEIGHT_RATIO = 2

# Weights with fewer different values are too heavily tied for a tail to be fitted.
FEWEST_DISTINCT_WEIGHTS = 50

# A power law is looked for between the quantiles that leave these shares of the weights above them.
WEIGHT_TAIL_SHARES = np.array([0.4, 0.1, 0.01])

# With fewer weights, not even two lie above the last of those.
FEWEST_WEIGHTS = 200

# Weights of infinite variance have at least this slope between the first two quantiles ...
HEAVY_BULK_SLOPE = 0.48

# ... and this one between the last two. For a Pareto law both are k, and that begins at k = 1/2.
HEAVY_UPPER_SLOPE = 0.38

# The *bend* is the second slope over the first. For such weights it is about this ...
POWER_LAW_BEND = 0.88

# ... and three of its standard errors are this over √n.
BEND_NOISE = 12

# A log-normal's bend is 0.6, so however many draws there are, this much counts as a power law.
SUFFICIENT_BEND = 0.7


def _psis(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the log weights as either generation of ArviZ smooths them, and their Pareto k."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        # ArviZ is slow to import, and only weighted draws need it.
        import arviz

        if hasattr(arviz, "psislw"):
            smoothed, shape = arviz.psislw(log_weights)
        else:
            from arviz_stats.base import array_stats

            # ArviZ 1 takes a log-likelihood here, and negates it.
            smoothed, shape = array_stats.psislw(-log_weights)
    return smoothed, float(shape)


def pareto_smoothed(weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return weights of mean one with their tail smoothed by ArviZ, and the shape of that tail.

    If they have no tail, they come back as they are, and the shape is NaN.
    """
    is_positive = weights > 0
    positive = weights[is_positive]
    if positive.max() < HARMLESS_WEIGHT_RATIO * positive.mean():
        return weights, np.nan
    if len(np.unique(positive)) < FEWEST_DISTINCT_WEIGHTS:
        return weights, np.nan
    log_smoothed, shape = _psis(np.log(positive))
    if not np.isfinite(shape):
        return weights, shape
    smoothed = np.zeros_like(weights)
    smoothed[is_positive] = np.exp(log_smoothed - log_smoothed.max())
    return smoothed / smoothed.mean(), shape


def pareto_k(weights: np.ndarray) -> float:
    """Return ArviZ's estimate of the tail shape of the weights, or NaN if they have no tail."""
    _, shape = pareto_smoothed(weights)
    return shape


def has_power_tail(weights: np.ndarray) -> bool:
    """Return whether the weights fall off so slowly that their variance is infinite, or nearly.

    We judge the tail from typical draws, because a run may contain no extreme ones. Such a run
    passes any test of its largest weights, and has the most biased estimate.
    """
    positive = weights[weights > 0]
    if len(positive) < FEWEST_WEIGHTS:
        return False
    log_quantiles = np.log(np.quantile(positive, 1 - WEIGHT_TAIL_SHARES))
    bulk_slope, upper_slope = np.diff(log_quantiles) / -np.diff(np.log(WEIGHT_TAIL_SHARES))
    least_bend = min(POWER_LAW_BEND - BEND_NOISE / np.sqrt(len(positive)), SUFFICIENT_BEND)
    least_upper_slope = max(HEAVY_UPPER_SLOPE, least_bend * bulk_slope)
    return bool(bulk_slope > HEAVY_BULK_SLOPE and upper_slope > least_upper_slope)


class WeightStats(NamedTuple):
    """What a result records about importance weights. The names are those of its attrs."""

    pareto_k: float
    weights_ess: float
    """How many equal weights they are worth: (Σw)²/Σw²."""


def weights_ess(weights: np.ndarray) -> float:
    """Return how many equal weights these are worth. Their mean must be one."""
    return float(len(weights) / np.mean(weights**2))


def weight_stats(weights: np.ndarray) -> WeightStats:
    """Return the statistics of weights whose mean is one."""
    return WeightStats(pareto_k=pareto_k(weights), weights_ess=weights_ess(weights))


def do_few_weights_dominate(weights: np.ndarray, stats: WeightStats) -> bool:
    """Return whether a few weights outweigh the rest, so that even a weighted mean is in doubt."""
    # A short run is not the fault of its weights, unless they cost it half of its draws.
    are_worth_few = stats.weights_ess < min(MIN_ESS, len(weights) / 2)
    return are_worth_few or stats.pareto_k > MAX_PARETO_K


def are_weights_degenerate(weights: np.ndarray, stats: WeightStats) -> bool:
    """Return whether a few weights outweigh the rest, or their tail is too heavy."""
    return do_few_weights_dominate(weights, stats) or has_power_tail(weights)
