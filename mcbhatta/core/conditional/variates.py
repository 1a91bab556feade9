"""Dirichlet draws in which every cell has a random stream of its own.

Any part of p can then be drawn alone and is the same as in the whole; starting a NumPy generator
for each vector would take far longer than drawing a short vector. A cell's stream starts from a
hash of the seeds of its sample, its group and its category. It gives one gamma draw, and a vector's
gamma draws are divided by their sum.

Saved traces hold only the seeds, so **these streams are a stored format**. No constant here may
change, nor the order in which a stream is read.
"""

import math

import numpy as np
from numba.extending import register_jitable

from mcbhatta.core.execution.kernels import compiled

# The generator is SplitMix64 (Steele, Lea and Flood 2014). Its state goes up by STEP for each
# number, which is then a hash of the state.
STEP = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

# The exponential of less than this is near underflow, and is taken to be zero.
LOG_UNDERFLOW = -700.0

# A positive shape is raised to this, so that a logarithm divided by it stays finite.
SMALLEST_SHAPE = 1e-300

# If no gamma draw of a vector has a logarithm as large as this, the vector is formed again from the
# logarithms. A draw that underflowed could otherwise be a share that matters.
RESCALE_BELOW_LOG = -30

# Marsaglia and Tsang's constant for a quick test, which accepts most draws without a logarithm.
SQUEEZE = 0.0331

_kernel_helper = register_jitable(error_model="numpy")


@_kernel_helper
def _hash(word: np.uint64) -> np.uint64:
    """Return SplitMix64's mix of a 64-bit word."""
    word = (word ^ (word >> np.uint64(30))) * FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * SECOND_MULTIPLIER
    return word ^ (word >> np.uint64(31))


@_kernel_helper
def _uniform(state: np.uint64) -> float:
    """Return a number strictly between 0 and 1, from the top 52 bits of the state's hash."""
    return (np.int64(_hash(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@_kernel_helper
def _small_gamma(state: np.uint64, shape: float) -> tuple[float, float]:
    """Return a gamma draw for a shape below one, and its logarithm, which cannot underflow.

    This is algorithm GS of Ahrens and Dieter (1974). It proposes from x^(shape − 1) up to one and
    from exp(−x) beyond, and accepts by the other factor of the density. Each try reads two numbers.
    """
    envelope_mass = 1 + shape / math.e
    while True:
        place = envelope_mass * _uniform(state + STEP)
        test = _uniform(state + STEP + STEP)
        state += STEP + STEP
        if place <= 1:
            log_value = math.log(place) / shape
            value = math.exp(log_value) if log_value > LOG_UNDERFLOW else 0.0
            # 1 − x is below exp(−x), and usually saves computing it.
            if test <= 1 - value or test <= math.exp(-value):
                return value, log_value
        else:
            value = -math.log((envelope_mass - place) / shape)
            if test <= value ** (shape - 1):
                return value, math.log(value)


@_kernel_helper
def _large_gamma(state: np.uint64, shape: float) -> float:
    """Return a gamma draw for a shape of at least one.

    This is the method of Marsaglia and Tsang (2000). It proposes d·(1 + t)³, where d = shape − ⅓
    and t = z/√(9d), for a normal z by the polar method. Each try takes up three numbers, even if it
    reads only two.
    """
    d = shape - 1 / 3
    while True:
        x = 2 * _uniform(state + STEP) - 1
        y = 2 * _uniform(state + STEP + STEP) - 1
        state += STEP + STEP + STEP
        squared_radius = x * x + y * y
        if squared_radius >= 1:
            continue
        z = x * math.sqrt(-2 * math.log(squared_radius) / squared_radius)
        t = z / math.sqrt(9 * d)
        if t <= -1:
            continue
        test = _uniform(state)
        if test < 1 - SQUEEZE * z**4:
            return d * (1 + t) ** 3
        # This is z²/2 + d·(1 − v + log v) for v = (1 + t)³, in a form that keeps a tiny t accurate.
        log_acceptance = z**2 / 2 + d * (3 * math.log1p(t) - t * (3 + t * (3 + t)))
        if math.log(test) < log_acceptance:
            return d * (1 + t) ** 3


def fill_dirichlet(
    alpha: np.ndarray, sample_seeds: np.ndarray, group_seeds: np.ndarray, category_seeds: np.ndarray
) -> None:
    """Overwrite `alpha`, ``(sample, group, category)``, with one draw of p for each vector.

    The loops stay in this one kernel. The compiler may reorder its sums, so moving them could
    change the last bit of a saved trace's draws.
    """
    log_gammas = np.empty(len(category_seeds))
    for i in range(len(sample_seeds)):
        sample_hash = _hash(np.uint64(sample_seeds[i]) + STEP)
        for j in range(len(group_seeds)):
            vector_hash = _hash(sample_hash + _hash(np.uint64(group_seeds[j])))
            vector = alpha[i, j]

            # Replace each α by its gamma draw. An α of zero stays zero.
            total = 0.0
            largest_log = -np.inf
            has_only_small_shapes = True
            for k in range(len(vector)):
                state = _hash(vector_hash + np.uint64(category_seeds[k]) * STEP)
                if vector[k] >= 1:
                    vector[k] = _large_gamma(state, vector[k])
                    has_only_small_shapes = False
                elif vector[k] > 0:
                    vector[k], log_gammas[k] = _small_gamma(state, max(vector[k], SMALLEST_SHAPE))
                    largest_log = max(largest_log, log_gammas[k])
                else:
                    log_gammas[k] = -np.inf
                total += vector[k]

            if has_only_small_shapes and largest_log < RESCALE_BELOW_LOG:
                total = 0.0
                for k in range(len(vector)):
                    vector[k] = math.exp(log_gammas[k] - largest_log)
                    total += vector[k]

            for k in range(len(vector)):
                vector[k] /= total


def seeded_dirichlet(
    alpha: np.ndarray, sample_seeds: np.ndarray, group_seeds: np.ndarray, category_seeds: np.ndarray
) -> np.ndarray:
    """Return the draws of p that the seeds decide, as ``(sample, group, category)``.

    `alpha` has that shape, must be finite, and may be overwritten. Each of its axes has its seeds.
    """
    draws = np.ascontiguousarray(alpha)
    fill = compiled(fill_dirichlet, "float64 3 C", "int64 1 A", "int64 1 A", "int64 1 A")
    fill(draws, sample_seeds, group_seeds, category_seeds)
    return draws
