"""Numba kernels. Plain loops only: calls to LAPACK or array expressions compile slowly."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

_TILE = 512
# Draws transposed together: they fill one cache line of the output.
_ROWS = 8
# Past this lag, or this lag-1 correlation, an FFT is cheaper than summing lag by lag.
_LONGEST_DIRECT_LAG = 96
_STICKY = 0.9
_SHIFT = 10


@cache
def compiled(function: Callable[..., Any], *arguments: str) -> Callable[..., Any]:
    """Compile on first use, for one signature, so that array layouts never recompile.

    An argument is a scalar type, ``"generator"``, or ``"dtype ndim layout"``; strided arrays are
    read-only. With no arguments the first call sets the signature, as records need.
    """

    def numba_type(argument: str) -> Any:
        if argument == "generator":
            return numba.typeof(np.random.default_rng(0))
        dtype, *array = argument.split()
        scalar = getattr(numba.types, dtype)
        if not array:
            return scalar
        return numba.types.Array(scalar, int(array[0]), array[1], readonly=array[1] == "A")

    signature = tuple(map(numba_type, arguments)) or None
    # Sums may be reordered into vector instructions, but NaN must still compare as NaN.
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):
        # Neither the install nor the user's cache folder can be written to.
        return numba.njit(signature, **options)(function)


def fill_roots(
    block: np.ndarray, roots: np.ndarray, totals: np.ndarray, low: float, high: float
) -> int:
    """Transpose, check, renormalise and take roots. Returns the number of doubtful values."""
    chains, draws, vectors, categories = block.shape
    doubtful = 0
    for chain in range(chains):
        for start in range(0, draws, _TILE):
            count, offset = min(_TILE, draws - start), chain * draws + start
            for first in range(0, count - _ROWS + 1, _ROWS):
                # Unsigned indices and a fixed count let the compiler unroll, with no wrap-around.
                source, target = np.uint64(start + first), np.uint64(offset + first)
                for vector in range(vectors):
                    for category in range(categories):
                        for i in range(_ROWS):
                            value = block[chain, source + np.uint64(i), vector, category]
                            roots[vector, category, target + np.uint64(i)] = value
            for i in range(count - count % _ROWS, count):
                for vector in range(vectors):
                    for category in range(categories):
                        value = block[chain, start + i, vector, category]
                        roots[vector, category, offset + i] = value
            for vector in range(vectors):
                for i in range(count):
                    totals[i] = 0.0
                for category in range(categories):
                    row = roots[vector, category, offset:]
                    for i in range(count):
                        totals[i] += row[i]
                        doubtful += row[i] < 0
                for i in range(count):
                    doubtful += not ((totals[i] >= low) & (totals[i] <= high))
                    totals[i] = 1 / totals[i]
                for category in range(categories):
                    row = roots[vector, category, offset:]
                    for i in range(count):
                        row[i] = np.sqrt(row[i] * totals[i])
    return doubtful


def fill_concentration(
    mu: np.ndarray, kappa: np.ndarray, counts: np.ndarray, alpha: np.ndarray
) -> int:
    """One vector's κμ + counts, transposed. Returns the number of doubtful values."""
    chains, draws, categories = mu.shape
    doubtful = 0
    for start in range(0, categories, 2 * _ROWS):
        stop = min(start + 2 * _ROWS, categories)
        for chain in range(chains):
            for draw in range(draws):
                row, scale, column = mu[chain, draw], kappa[chain, draw], chain * draws + draw
                for k in range(np.uint64(start), np.uint64(stop)):
                    value = scale * row[k]
                    doubtful += not ((value >= 0) & (value < np.inf))
                    alpha[k, np.uint64(column)] = value + counts[k]
    return doubtful


def fill_half_moment(alpha: np.ndarray, excess: np.ndarray) -> None:
    """`dirichlet.half_moment`, with u written over α. It has no calls, so it vectorises."""
    for i in range(len(alpha)):
        value = alpha[i]
        small = value < _SHIFT
        # u(α)² = z + 1/(32z) − …, with z = α − ¼; small α are first shifted up.
        z = value + (_SHIFT - 0.25 if small else -0.25)
        inverse = 1 / z
        square = inverse * inverse
        series = 0.004724945873022 + square * (-0.013259905215818 + square * 0.052601649675)
        series = 153 / 2**16 + square * (-21429 / 2**23 + square * series)
        series = 1 / 32 + square * (-9 / 2**11 + square * series)
        low, ratio_above, ratio_below = (value if small else 1.0), 1.0, 1.0
        for j in range(_SHIFT):
            ratio_above *= low + j
            ratio_below *= low + j + 0.5
        root = np.sqrt(z + series * inverse) * (ratio_above / ratio_below if small else 1.0)
        alpha[i] = root
        excess[i] = value - root * root if small else 0.25 - series * inverse


def add_gram(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out += left @ rightᵀ, for a product that is known to be symmetric."""
    vectors, categories, size = left.shape
    for vector in range(vectors):
        for start in range(0, size, _TILE):
            count = min(_TILE, size - start)
            for j in range(categories):
                first = left[vector, j, start:]
                for k in range(j + 1):
                    second = right[vector, k, start:]
                    total = 0.0
                    for i in range(count):
                        total += first[i] * second[i]
                    out[vector, j, k] += total
                    out[vector, k, j] = out[vector, j, k]


def make_residuals(
    roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, squared: bool, out: np.ndarray
) -> None:
    vectors, categories, size = roots.shape
    for vector in range(vectors):
        for start in range(0, size, 2 * _TILE):
            count = min(2 * _TILE, size - start)
            along, distance = overlap[vector, start:], out[vector, start:]
            for category in range(categories):
                row, a = roots[vector, category, start:], direction[vector, category]
                for i in range(count):
                    residual = row[i] - a * along[i]
                    distance[i] += residual * residual
                    row[i] = residual * along[i] if squared else residual


def fill_row_stats(rows: np.ndarray, halves: np.ndarray, out: np.ndarray) -> None:
    """`series.row_stats`, summing only up to Geyer's cut-off. Hard series are left as NaN."""
    count, chains, draws = rows.shape
    size, half = chains * draws, draws // 2
    used, stride = 2 * chains * half, halves.shape[0] // (2 * chains)
    last = (half - 3) // 2
    for series in range(count):
        mean, scale = 0.0, 0.0
        for chain in range(chains):
            row, first = rows[series, chain], rows[series, 0, 0]
            for i in range(draws):
                mean += row[i]
                scale += abs(row[i] - first)
        if not scale > 1e-280:
            continue
        mean, scale = mean / size, scale / size
        inverse = 1 / scale
        second, fourth, between, grand, variance = 0.0, 0.0, 0.0, 0.0, 0.0
        for part in range(2 * chains):
            row = rows[series, part // 2, (part % 2) * (draws - half) :]
            target = halves[part * stride :]
            centre = 0.0
            for i in range(half):
                value = (row[i] - mean) * inverse
                target[i] = value
                centre += value
                second += value * value
                fourth += (value * value) * (value * value)
            centre /= half
            for i in range(half):
                target[i] -= centre
                variance += target[i] * target[i]
            grand += centre
            between += centre * centre
            if draws % 2 and part % 2:
                value = (rows[series, part // 2, half] - mean) * inverse
                second += value * value
                fourth += (value * value) * (value * value)
        variance /= used
        within = variance * half / (half - 1)
        pooled = variance + (between - grand * grand / (2 * chains)) / (2 * chains - 1)
        if not within > 1e-6 * pooled:
            continue

        time, lowest, pair = -1.0, np.inf, 0
        while 2 * pair <= _LONGEST_DIRECT_LAG:
            # Zeros between the half chains let one loop run over all of them.
            even, odd = 0.0, 0.0
            near, far = halves[2 * pair :], halves[2 * pair + 1 :]
            for i in range(halves.shape[0] - 2 * pair - 1):
                even += halves[i] * near[i]
                odd += halves[i] * far[i]
            even = 1 - (within - even / used) / pooled if pair else 1.0
            odd = 1 - (within - odd / used) / pooled
            if even + odd <= 0 or pair == last:
                if even > 0 or even + odd >= 0:
                    time += even
                ess = used / max(time, 1 / np.log10(used))
                out[0, series] = scale * np.sqrt(second / (size - 1) / ess)
                out[1, series] = ess
                out[2, series] = np.sqrt(pooled / within)
                out[3, series] = second * second / fourth * min(ess / size, 1.0)
                break
            if odd > _STICKY:
                break
            lowest = min(lowest, even + odd)
            time += 2 * lowest
            pair += 1


def scratch_for_row_stats(chains: int, draws: int) -> np.ndarray:
    half = draws // 2
    return np.zeros(2 * chains * (half + min(half, _LONGEST_DIRECT_LAG + 2)))
