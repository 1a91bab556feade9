"""Tables and decays, the auxiliary variables of both samplers, in Numba.

A Dirichlet-multinomial likelihood is a ratio of rising factorials, (α)_n = α(α + 1)...(α + n − 1).
Two auxiliary variables give it a form to which gamma and Dirichlet priors are conjugate:

- The *tables* of a count n are t ~ Σ Bernoulli(α/(α + j)) over j < n. Given t, (α)_n turns into
  α^t. The word comes from the Chinese restaurant process, and to draw t is to *seat* the count.
- The *decay* of a row's total N is s ~ −log Beta(κ, N). Given s, 1/(κ)_N turns into e^(−sκ).

A *term* here is one Bernoulli draw of that sum, the one for some j.

Counts are held as floats. Numba's cache notices changes only in the file of the function that it
stores, so after a change here, touch the two files of kernels.
"""

import math

import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator

# Such a function is plain Python when Python calls it, and is compiled into a kernel that does.
_jitable = register_jitable(error_model="numpy")

# Stirling's series is used from this argument on, where its first omitted term is under 1e-11.
# Callers take that many factors of a rising factorial one by one.
EXACT_FACTORS = 8

# A shape that has underflowed to zero counts as this, so that its draw has a finite logarithm.
_SMALLEST_SHAPE = 1e-200

# From this α on, tables are so many that a binomial draw for a whole run of terms pays for itself.
_LEAST_ALPHA_FOR_RUNS = 30

# Up to this many trials are drawn one by one, since each bisection costs two gamma draws.
_FEW_TRIALS = 16


@_jitable
def stirling(inverse: float) -> float:
    """Return log Γ(x) − (x − ½)·log x + x − ½·log 2π, for x = 1/`inverse` ≥ `EXACT_FACTORS`."""
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


@_jitable
def log_gamma_draw(rng: Generator, shape: float) -> float:
    """Return the logarithm of a draw from Gamma(shape), which a tiny shape cannot underflow.

    For a shape a < 1 it uses that Gamma(a) is Gamma(a + 1)·U^(1/a), where −log U is exponential.
    """
    is_small = shape < 1
    log_draw = math.log(rng.standard_gamma(shape + 1 if is_small else shape))
    if is_small:
        return log_draw - rng.standard_exponential() / max(shape, _SMALLEST_SHAPE)
    return log_draw


@_jitable
def draw_decay(rng: Generator, kappa: float, total: float) -> float:
    """Return a draw of −log Beta(κ, total), which is log(1 + Gamma(total)/Gamma(κ))."""
    log_odds = log_gamma_draw(rng, total) - log_gamma_draw(rng, kappa)
    return max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds)))


@_jitable
def table_count(rng: Generator, alpha: float, count: float) -> float:
    """Return an exact draw of the tables of a positive count, in about √α·log(count) steps."""
    # The term j = 0 has the chance one.
    return 1 + later_tables(rng, alpha, 1.0, count)


@_jitable
def later_tables(rng: Generator, alpha: float, j: float, count: float) -> float:
    """Return a draw of Σ Bernoulli(α/(α + j)), from the given `j` to just below `count`.

    The terms are taken in runs. One binomial draw covers the chance that all the terms of a run
    have in common. The chance that is left over only falls with j, so we skip ahead at its present
    value, and then keep the term that we land on in proportion to its own chance.
    """
    tables = 0.0
    while j < count:
        if alpha < _LEAST_ALPHA_FOR_RUNS:
            run_end = count
            common_chance = 0.0
        else:
            run_end = min(count, j + np.ceil(2 * (alpha + j) / math.sqrt(alpha)))
            common_chance = alpha / (alpha + run_end)
        # The terms that get no table from the skipping below, and so still have the common chance.
        undecided = run_end - j
        while j < run_end:
            skip_chance = (alpha / (alpha + j) - common_chance) / (1 - common_chance)
            # A geometric draw: how many terms fail before the next one succeeds.
            j += np.floor(rng.standard_exponential() / -math.log1p(-skip_chance))
            if j < run_end:
                threshold = rng.random() * skip_chance * (1 - common_chance)
                if threshold < alpha / (alpha + j) - common_chance:
                    tables += 1
                    undecided -= 1
            j += 1
        if common_chance > 0:
            tables += binomial(rng, undecided, common_chance)
        j = run_end
    return tables


@_jitable
def binomial(rng: Generator, trials: float, chance: float) -> float:
    """Return a binomial draw, by a method that needs only the gamma sampler to be compiled.

    The draw is how many of `trials` uniform numbers lie below `chance`. Their median has a beta
    distribution, and settles the half of them that lies on its far side from `chance`.
    """
    successes = 0.0
    while trials > _FEW_TRIALS:
        rank = np.floor(trials / 2) + 1
        below = rng.standard_gamma(rank)
        above = rng.standard_gamma(trials + 1 - rank)
        median = below / (below + above)
        if median < chance:
            successes += rank
            trials -= rank
            chance = (chance - median) / (1 - median)
        else:
            trials = rank - 1
            chance /= median
    for _ in range(int(trials)):
        # A branch here would often be mispredicted.
        successes += int(rng.random() < chance)
    return successes
