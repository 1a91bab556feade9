"""Dirichlet draws in which every cell has a random stream of its own.

Any part of p can then be drawn alone and is the same as in the whole; starting a NumPy generator
for each vector would take a thousand times as long as drawing a coin. Saved traces hold only the
seeds, so these streams are a stored format, and must not change.
"""

import math

import numpy as np
from numba.extending import register_jitable

from mcbhatta.core.execution.kernels import compiled

_helper = register_jitable(error_model="numpy")

# SplitMix64 (Steele, Lea and Flood 2014).
_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_UNDERFLOW = -700.0


@_helper
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@_helper
def _uniform(state: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(_mixed(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@_helper
def _small_gamma(state: np.uint64, shape: float) -> tuple[float, float]:
    """A draw and its logarithm, which cannot underflow (Ahrens and Dieter 1974, algorithm GS)."""
    reach = 1 + shape / math.e
    while True:
        place, test = reach * _uniform(state + _STEP), _uniform(state + _STEP + _STEP)
        state += _STEP + _STEP
        if place <= 1:
            log = math.log(place) / shape
            value = math.exp(log) if log > _UNDERFLOW else 0.0
            if test <= 1 - value or test <= math.exp(-value):
                return value, log
        else:
            value = -math.log((reach - place) / shape)
            if test <= value ** (shape - 1):
                return value, math.log(value)


@_helper
def _large_gamma(state: np.uint64, shape: float) -> float:
    """Marsaglia and Tsang (2000), with a normal draw by the polar method."""
    centre = shape - 1 / 3
    while True:
        x, y = 2 * _uniform(state + _STEP) - 1, 2 * _uniform(state + _STEP + _STEP) - 1
        state += _STEP + _STEP + _STEP
        radius = x * x + y * y
        if radius >= 1:
            continue
        normal = x * math.sqrt(-2 * math.log(radius) / radius)
        step, test = normal / math.sqrt(9 * centre), _uniform(state)
        if step > -1 and (
            test < 1 - 0.0331 * normal**4
            or math.log(test)
            < normal**2 / 2 + centre * (3 * math.log1p(step) - step * (3 + step * (3 + step)))
        ):
            return centre * (1 + step) ** 3


def fill_dirichlet(
    alpha: np.ndarray, samples: np.ndarray, groups: np.ndarray, categories: np.ndarray
) -> None:
    logs = np.empty(len(categories))
    for i in range(len(samples)):
        of_sample = _mixed(np.uint64(samples[i]) + _STEP)
        for j in range(len(groups)):
            row, of_vector = alpha[i, j], _mixed(of_sample + _mixed(np.uint64(groups[j])))
            total, top, all_small = 0.0, -np.inf, True
            for k in range(len(row)):
                state = _mixed(of_vector + np.uint64(categories[k]) * _STEP)
                if row[k] >= 1:
                    row[k], all_small = _large_gamma(state, row[k]), False
                elif row[k] > 0:
                    row[k], logs[k] = _small_gamma(state, max(row[k], 1e-300))
                    top = max(top, logs[k])
                else:
                    logs[k] = -np.inf
                total += row[k]
            if all_small and top < -30:
                total = 0.0
                for k in range(len(row)):
                    row[k] = math.exp(logs[k] - top)
                    total += row[k]
            for k in range(len(row)):
                row[k] /= total


def seeded_dirichlet(
    alpha: np.ndarray, samples: np.ndarray, groups: np.ndarray, categories: np.ndarray
) -> np.ndarray:
    """For a finite α ``(sample, group, category)``, which may be overwritten, and their seeds."""
    alpha = np.ascontiguousarray(alpha)
    compiled(fill_dirichlet, "float64 3 C", *["int64 1 A"] * 3)(alpha, samples, groups, categories)
    return alpha
