"""Tables and decays, the auxiliary variables of both samplers, in Numba.

Numba's cache notices changes only in the file of the function that it stores. After a change here,
touch the two files of kernels.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

_helper = register_jitable(error_model="numpy")

_SMALLEST = 1e-200


@_helper
def stirling(inverse: float) -> float:
    """log Γ(x) less (x − ½)·log x − x and a constant, for x = 1/`inverse` from 8 on."""
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


@_helper
def log_gamma_draw(rng: Any, shape: float) -> float:
    """In logs, so that a tiny shape cannot underflow."""
    draw = math.log(rng.standard_gamma(shape + 1 if shape < 1 else shape))
    return draw - rng.standard_exponential() / max(shape, _SMALLEST) if shape < 1 else draw


@_helper
def draw_decay(rng: Any, kappa: float, total: float) -> float:
    """−log Beta(κ, total)."""
    odds = log_gamma_draw(rng, total) - log_gamma_draw(rng, kappa)
    return max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))


@_helper
def table_count(rng: Any, alpha: float, count: float) -> float:
    """Σ Bernoulli(α/(α + j)) over j < `count`, exactly, in about √α·log(count) steps."""
    return 1 + later_tables(rng, alpha, 1.0, count)


@_helper
def later_tables(rng: Any, alpha: float, j: float, count: float) -> float:
    """The same sum, from `j` on."""
    tables = 0.0
    while j < count:
        # Within a stretch, a binomial draw covers the chance that all j have in common.
        stop = count if alpha < 30 else min(count, j + np.ceil(2 * (alpha + j) / math.sqrt(alpha)))
        common = 0.0 if alpha < 30 else alpha / (alpha + stop)
        others = stop - j
        while j < stop:
            # The chance left over only falls with j: skip ahead at its present value, and thin.
            bound = (alpha / (alpha + j) - common) / (1 - common)
            j += np.floor(rng.standard_exponential() / -math.log1p(-bound))
            if j < stop and rng.random() * bound * (1 - common) < alpha / (alpha + j) - common:
                tables, others = tables + 1, others - 1
            j += 1
        if common > 0:
            tables += binomial(rng, others, common)
        j = stop
    return tables


@_helper
def binomial(rng: Any, trials: float, chance: float) -> float:
    """By bisection on order statistics, which needs only the gamma sampler to be compiled."""
    hits = 0.0
    while trials > 16:
        rank = np.floor(trials / 2) + 1
        below = rng.standard_gamma(rank)
        median = below / (below + rng.standard_gamma(trials + 1 - rank))
        if median < chance:
            hits, trials, chance = hits + rank, trials - rank, (chance - median) / (1 - median)
        else:
            trials, chance = rank - 1, chance / median
    for _ in range(int(trials)):
        hits += rng.random() < chance
    return hits
