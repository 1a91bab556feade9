"""Numba kernels. Plain loops only: calls to LAPACK or array expressions compile slowly."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_TILE = 512
# Draws transposed together: they fill one cache line of the output.
_ROWS = 8
# Past this lag, or this lag-1 correlation, an FFT is cheaper than summing lag by lag.
_LONGEST_DIRECT_LAG = 96
_STICKY = 0.9
_SHIFT = 10
_CACHE_LINE, _PAGE = 64, 4096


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


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Ask the processor for a cache line. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(call, [pointer, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return numba.types.void(numba.types.intp), generate


def fill_roots(
    block: np.ndarray, roots: np.ndarray, room: np.ndarray, low: float, high: float, raw: bool
) -> int:
    """Transpose and check; unless `raw`, renormalise and take roots. Counts doubtful values.

    `room` has a row for each category and one for the totals, and a column for each draw of a tile.
    """
    chains, draws, vectors, categories = block.shape
    doubtful, totals, tile = 0, room[categories], room.shape[1]
    address, run = np.intp(block.ctypes.data), min(vectors * block.strides[2], _PAGE)
    for chain in range(chains):
        for start in range(0, draws, tile):
            count, offset = min(tile, draws - start), chain * draws + start
            for vector in range(vectors):
                # Each draw's run of values is too short for the processor to foresee the next.
                for i in range(vector * tile // vectors, (vector + 1) * tile // vectors):
                    ahead = chain * block.strides[0] + (start + tile + i) * block.strides[1]
                    for byte in range(0, run + _CACHE_LINE - 1, _CACHE_LINE):
                        _prefetch(address + ahead + byte)
                for i in range(count):
                    totals[i] = 0.0
                for category in range(categories):
                    source, row = block[chain, start:, vector, category], room[category]
                    for i in range(count):
                        row[i] = source[np.uint64(i)]
                    for i in range(count):
                        totals[i] += row[i]
                        doubtful += row[i] < 0
                for i in range(count):
                    doubtful += not ((totals[i] >= low) & (totals[i] <= high))
                    totals[i] = 1 / totals[i]
                for category in range(categories):
                    row, out = room[category], roots[vector, category, offset:]
                    for i in range(count):
                        out[i] = row[i] if raw else np.sqrt(row[i] * totals[i])
    return doubtful


def fill_slab(values: np.ndarray, scale: np.ndarray, roots: np.ndarray) -> None:
    """Transpose ``(chain, draw, category)``, take roots, and scale each draw."""
    chains, draws, categories = values.shape
    for chain in range(chains):
        for start in range(0, draws, 8 * _ROWS):
            count, offset = min(8 * _ROWS, draws - start), chain * draws + start
            factor = scale[offset:]
            for category in range(categories):
                source, out = values[chain, start:, category], roots[category, offset:]
                for i in range(count):
                    out[i] = source[np.uint64(i)]
                for i in range(count):
                    out[i] = np.sqrt(max(out[i], 0.0)) * factor[i]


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
        for start in range(0, size, 2 * _TILE):
            count = min(2 * _TILE, size - start)
            # Two rows against two: each value that is loaded serves two sums.
            for j in range(0, categories, 2):
                j2 = min(j + 1, categories - 1)
                a, b = left[vector, j, start:], left[vector, j2, start:]
                for k in range(0, j + 1, 2):
                    k2 = min(k + 1, categories - 1)
                    c, d = right[vector, k, start:], right[vector, k2, start:]
                    ac, ad, bc, bd = 0.0, 0.0, 0.0, 0.0
                    for i in range(count):
                        ac += a[i] * c[i]
                        ad += a[i] * d[i]
                        bc += b[i] * c[i]
                        bd += b[i] * d[i]
                    out[vector, j, k] += ac
                    if k < j:
                        out[vector, j, k2] += ad
                    if j2 > j:
                        out[vector, j2, k] += bc
                        out[vector, j2, k2] += bd
        for j in range(categories):
            for k in range(j):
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


def fill_distances(
    roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, out: np.ndarray
) -> None:
    vectors, categories, size = roots.shape
    for vector in range(vectors):
        along, distance = overlap[vector], out[vector]
        for category in range(categories):
            row, a = roots[vector, category], direction[vector, category]
            for i in range(size):
                residual = row[i] - a * along[i]
                distance[i] += residual * residual


def make_tangent(
    series: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    direction: np.ndarray,
    along: np.ndarray,
) -> None:
    vectors, categories, size = series.shape
    for vector in range(vectors):
        for start in range(0, size, _TILE):
            count = min(_TILE, size - start)
            for i in range(count):
                along[i] = 0.0
            for k in range(categories):
                row, a = series[vector, k, start:], direction[vector, k]
                middle, factor = centre[vector, k], scale[vector, k]
                for i in range(count):
                    row[i] = (row[i] - middle) * factor
                    along[i] += a * row[i]
            for k in range(categories):
                row, a = series[vector, k, start:], direction[vector, k]
                for i in range(count):
                    row[i] -= a * along[i]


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


def fill_tails(rows: np.ndarray, cuts: np.ndarray, tails: np.ndarray, found: np.ndarray) -> None:
    """Copy each row's values at or beyond its two cuts, and fill up with the lower cut.

    `found` is the size of the smaller tail, or 0 if the two do not fit.
    """
    room = tails.shape[1]
    for row in range(len(rows)):
        low, high, out = cuts[row, 0], cuts[row, 1], tails[row]
        kept = below = 0
        for value in rows[row]:
            # Always storing avoids a branch that cannot be predicted.
            out[min(kept, room - 1)] = value
            kept += (value <= low) | (value >= high)
            below += value <= low
        for rest in range(kept, room):
            out[rest] = low
        found[row] = min(below, kept - below) if kept < room else 0


def add_blends(alpha: np.ndarray, theta: np.ndarray, phi: np.ndarray, samples: np.ndarray) -> None:
    """Add θφ. NumPy would first copy all of φ, which is large, into double precision."""
    for i in range(len(samples)):
        for g in range(alpha.shape[1]):
            row = alpha[i, g]
            for r in range(theta.shape[2]):
                loading, profile = theta[i, g, r], phi[samples[i], r]
                for k in range(len(row)):
                    row[k] += loading * profile[k]
