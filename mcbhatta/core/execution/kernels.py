"""The Numba kernels behind `NumbaBackend`, and `compiled`, which compiles any kernel.

Each kernel has a plain twin in `Backend`, which is the place to read what it computes. The style
here serves the compiler:

- There are only plain loops, since calls to LAPACK and array expressions compile slowly.
- The caller allocates the results and any scratch.
- An inner loop runs from zero over a slice and calls nothing, so that it is vectorised. For the
  same reason it counts by adding a comparison, and chooses by a conditional expression.
- Long series are worked through a *tile* of samples at a time, which stays in cache.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

# The samples in a tile. Longer tiles spend less time between loops, and shorter ones keep more
# categories in cache.
_TANGENT_TILE = 512
_SUM_TILE = 1024

# The draws of a slab that are transposed together. They fill eight cache lines of the output.
_SLAB_TILE = 64

_CACHE_LINE_BYTES = 64

# At most a page of each draw is fetched ahead. The processor foresees longer runs by itself.
_PAGE_BYTES = 4096

# The series for Γ(α+½)/Γ(α) is used from this α on, and smaller ones are first shifted up by it.
# A larger shift would need fewer terms of the series, and more factors to undo it.
_ALPHA_SHIFT = 10

# Past this lag, an FFT is cheaper than summing autocorrelations lag by lag.
_LONGEST_DIRECT_LAG = 96

# The same holds for a series with an autocorrelation above this.
_STICKY_CORRELATION = 0.9

# A series that varies less than this is left to the plain code, since we take the reciprocal.
_SMALLEST_SCALE = 1e-280

# So is one with less than this share of its variance within the half chains, which are stuck.
_LEAST_WITHIN_SHARE = 1e-6

# The rows that `fill_row_stats` writes, in the order of the fields of `SeriesStats`.
MCSE_ROW = 0
ESS_ROW = 1
R_HAT_ROW = 2
CARRIERS_ROW = 3


def _numba_type(argument: str) -> Any:
    """Return the Numba type that an argument of `compiled` describes."""
    if argument == "generator":
        return numba.typeof(np.random.default_rng(0))
    dtype, *array_words = argument.split()
    scalar_type = getattr(numba.types, dtype)
    if not array_words:
        return scalar_type
    ndim, layout = array_words
    return numba.types.Array(scalar_type, int(ndim), layout, readonly=layout == "A")


@cache
def compiled(function: Callable[..., Any], *arguments: str) -> Callable[..., Any]:
    """Return a function compiled for one signature, so that array layouts never recompile it.

    An argument is a scalar type, ``"generator"``, or ``"dtype ndim layout"``. The layout is C for
    a contiguous array, and A for a read-only one with any strides. With no arguments the first
    call sets the signature, as records need.
    """
    signature = None
    if arguments:
        signature = tuple(_numba_type(argument) for argument in arguments)
    # Sums may be reordered into vector instructions, but NaN must still compare as NaN.
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):
        # Neither the install nor the user's cache folder can be written to.
        return numba.njit(signature, **options)(function)


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Ask the processor for the cache line at an address. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        prefetch = builder.module.declare_intrinsic(
            "llvm.prefetch", [cgutils.voidptr_t], function_type
        )
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        for_reading = int32(0)
        moderate_locality = int32(2)
        data_cache = int32(1)
        builder.call(prefetch, [pointer, for_reading, moderate_locality, data_cache])
        return context.get_dummy_value()

    return numba.types.void(numba.types.intp), generate


def fill_roots(
    block: np.ndarray,
    roots: np.ndarray,
    scratch: np.ndarray,
    lowest_total: float,
    highest_total: float,
    raw: bool,
) -> int:
    """Write a block's roots, or its values if `raw`, and return how many values are doubtful.

    Those are negative values, and sums outside the limits. `scratch` has a row for each category
    and one for the sums, and a column for each draw of a tile.
    """
    chains, draws, vectors, categories = block.shape
    tile = scratch.shape[1]
    totals = scratch[categories]
    address = np.intp(block.ctypes.data)
    draw_bytes = min(vectors * block.strides[2], _PAGE_BYTES)
    doubtful = 0
    for chain in range(chains):
        for start in range(0, draws, tile):
            count = min(tile, draws - start)
            first_sample = chain * draws + start
            for vector in range(vectors):
                # Each draw's run of values is too short for the processor to foresee the next. So
                # each vector fetches its share of the next tile's draws.
                for i in range(vector * tile // vectors, (vector + 1) * tile // vectors):
                    ahead = chain * block.strides[0] + (start + tile + i) * block.strides[1]
                    for byte in range(0, draw_bytes + _CACHE_LINE_BYTES - 1, _CACHE_LINE_BYTES):
                        _prefetch(address + ahead + byte)

                # Transpose the tile into the scratch, and sum each draw.
                for i in range(count):
                    totals[i] = 0.0
                for category in range(categories):
                    source = block[chain, start:, vector, category]
                    row = scratch[category]
                    for i in range(count):
                        # An unsigned index spares Numba the test for a negative one.
                        row[i] = source[np.uint64(i)]
                    for i in range(count):
                        totals[i] += row[i]
                        doubtful += row[i] < 0

                # Check the sums, so that NaN fails too, and replace them by their reciprocals.
                for i in range(count):
                    doubtful += not ((totals[i] >= lowest_total) & (totals[i] <= highest_total))
                    totals[i] = 1 / totals[i]

                for category in range(categories):
                    row = scratch[category]
                    target = roots[vector, category, first_sample:]
                    for i in range(count):
                        target[i] = row[i] if raw else np.sqrt(row[i] * totals[i])
    return doubtful


def fill_slab(values: np.ndarray, scale: np.ndarray, roots: np.ndarray) -> None:
    """Write the scaled roots of ``(chain, draw, category)`` into ``(category, sample)``."""
    chains, draws, categories = values.shape
    for chain in range(chains):
        for start in range(0, draws, _SLAB_TILE):
            count = min(_SLAB_TILE, draws - start)
            first_sample = chain * draws + start
            factor = scale[first_sample:]
            for category in range(categories):
                source = values[chain, start:, category]
                target = roots[category, first_sample:]
                for i in range(count):
                    target[i] = source[np.uint64(i)]
                for i in range(count):
                    target[i] = np.sqrt(max(target[i], 0.0)) * factor[i]


def fill_half_moment(alpha: np.ndarray, excess: np.ndarray) -> None:
    """Write u = Γ(α+½)/Γ(α) over α, and α − u² into `excess`. Both arrays are flat.

    With z = α − ¼, u² = z + 1/(32z) − 9/(2¹¹z³) + …. A small α is first shifted up, and brought
    back by u(α) = u(α + 1)·α/(α + ½).
    """
    for i in range(len(alpha)):
        value = alpha[i]
        is_small = value < _ALPHA_SHIFT
        z = value + (_ALPHA_SHIFT - 0.25 if is_small else -0.25)
        inverse = 1 / z
        square = inverse * inverse
        # z(u² − z) by Horner's rule in 1/z², from the highest power down.
        series = 0.004724945873022 + square * (-0.013259905215818 + square * 0.052601649675)
        series = 153 / 2**16 + square * (-21429 / 2**23 + square * series)
        series = 1 / 32 + square * (-9 / 2**11 + square * series)

        # A large α needs no ratio. It takes a harmless one, which cannot overflow.
        unshifted = value if is_small else 1.0
        numerator = 1.0
        denominator = 1.0
        for j in range(_ALPHA_SHIFT):
            numerator *= unshifted + j
            denominator *= unshifted + j + 0.5

        u = np.sqrt(z + series * inverse) * (numerator / denominator if is_small else 1.0)
        alpha[i] = u
        # For a large α the difference would cancel, so it comes from the series.
        excess[i] = value - u * u if is_small else 0.25 - series * inverse


def add_gram(left: np.ndarray, right: np.ndarray, total: np.ndarray) -> None:
    """Add each vector's left @ rightᵀ to `total`, for a product that is known to be symmetric."""
    vectors, categories, samples = left.shape
    for vector in range(vectors):
        for start in range(0, samples, _SUM_TILE):
            count = min(_SUM_TILE, samples - start)
            # The lower triangle, two rows against two, so that each value that is loaded serves
            # two sums. An odd last row is paired with itself.
            for j in range(0, categories, 2):
                next_j = min(j + 1, categories - 1)
                left_0 = left[vector, j, start:]
                left_1 = left[vector, next_j, start:]
                for k in range(0, j + 1, 2):
                    next_k = min(k + 1, categories - 1)
                    right_0 = right[vector, k, start:]
                    right_1 = right[vector, next_k, start:]
                    sum_00 = 0.0
                    sum_01 = 0.0
                    sum_10 = 0.0
                    sum_11 = 0.0
                    for i in range(count):
                        sum_00 += left_0[i] * right_0[i]
                        sum_01 += left_0[i] * right_1[i]
                        sum_10 += left_1[i] * right_0[i]
                        sum_11 += left_1[i] * right_1[i]
                    total[vector, j, k] += sum_00
                    if k < j:
                        total[vector, j, next_k] += sum_01
                    if next_j > j:
                        total[vector, next_j, k] += sum_10
                        total[vector, next_j, next_k] += sum_11
        for j in range(categories):
            for k in range(j):
                total[vector, k, j] = total[vector, j, k]


def make_residuals(
    roots: np.ndarray,
    direction: np.ndarray,
    overlap: np.ndarray,
    squared: bool,
    distance: np.ndarray,
) -> None:
    """Overwrite s with s − Ba, times B if `squared`, and add ‖s − Ba‖² to `distance`."""
    vectors, categories, samples = roots.shape
    for vector in range(vectors):
        for start in range(0, samples, _SUM_TILE):
            count = min(_SUM_TILE, samples - start)
            tile_overlap = overlap[vector, start:]
            tile_distance = distance[vector, start:]
            for category in range(categories):
                row = roots[vector, category, start:]
                a = direction[vector, category]
                for i in range(count):
                    residual = row[i] - a * tile_overlap[i]
                    tile_distance[i] += residual * residual
                    row[i] = residual * tile_overlap[i] if squared else residual


def add_distances(
    roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, distance: np.ndarray
) -> None:
    """Add ‖s − `overlap`·a‖² to `distance`, which is ``(vector, sample)``."""
    vectors, categories, samples = roots.shape
    for vector in range(vectors):
        vector_overlap = overlap[vector]
        vector_distance = distance[vector]
        for category in range(categories):
            row = roots[vector, category]
            a = direction[vector, category]
            for i in range(samples):
                residual = row[i] - a * vector_overlap[i]
                vector_distance[i] += residual * residual


def make_tangent(
    series: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    direction: np.ndarray,
    along: np.ndarray,
) -> None:
    """Overwrite x with (x − `centre`)·`scale`, less its part along the direction a.

    `along` is scratch for the length of that part in each sample of a tile.
    """
    vectors, categories, samples = series.shape
    for vector in range(vectors):
        for start in range(0, samples, _TANGENT_TILE):
            count = min(_TANGENT_TILE, samples - start)
            for i in range(count):
                along[i] = 0.0
            for category in range(categories):
                row = series[vector, category, start:]
                a = direction[vector, category]
                row_centre = centre[vector, category]
                row_scale = scale[vector, category]
                for i in range(count):
                    row[i] = (row[i] - row_centre) * row_scale
                    along[i] += a * row[i]
            for category in range(categories):
                row = series[vector, category, start:]
                a = direction[vector, category]
                for i in range(count):
                    row[i] -= a * along[i]


def scratch_for_row_stats(chains: int, draws: int) -> np.ndarray:
    """Return room for the half chains of one series, with zeros after each.

    The zeros outlast the longest lag, so one loop can sum a lag's products over all half chains.
    """
    half = draws // 2
    padding = min(half, _LONGEST_DIRECT_LAG + 2)
    return np.zeros(2 * chains * (half + padding))


def fill_row_stats(rows: np.ndarray, halves: np.ndarray, stats: np.ndarray) -> None:
    """Write the statistics of ``(series, chain, draw)`` into `stats`, ``(statistic, series)``.

    The plain twin finds all autocorrelations by FFT. Here they are summed lag by lag, and only up
    to Geyer's cut-off. The column of a series that does not suit this is left as it was. `halves`
    comes from `scratch_for_row_stats`.
    """
    series_count, chains, draws = rows.shape
    samples = chains * draws
    half = draws // 2
    half_chains = 2 * chains
    split_samples = half_chains * half
    stride = halves.shape[0] // half_chains
    last_pair = (half - 3) // 2

    for series in range(series_count):
        # 1. The mean, and a scale that keeps the fourth powers of a tiny series from underflow.
        mean = 0.0
        scale = 0.0
        for chain in range(chains):
            row = rows[series, chain]
            first_value = rows[series, 0, 0]
            for i in range(draws):
                mean += row[i]
                scale += abs(row[i] - first_value)
        if not scale > _SMALLEST_SCALE:
            continue
        mean = mean / samples
        scale = scale / samples
        inverse_scale = 1 / scale

        # 2. Copy each half chain to `halves`, scaled and centred, and sum the powers on the way.
        squares = 0.0
        fourth_powers = 0.0
        centres = 0.0
        squared_centres = 0.0
        variance = 0.0
        for half_chain in range(half_chains):
            chain = half_chain // 2
            side = half_chain % 2
            row = rows[series, chain, side * (draws - half) :]
            target = halves[half_chain * stride :]
            centre = 0.0
            for i in range(half):
                value = (row[i] - mean) * inverse_scale
                target[i] = value
                centre += value
                squares += value * value
                fourth_powers += (value * value) * (value * value)
            centre /= half
            for i in range(half):
                target[i] -= centre
                variance += target[i] * target[i]
            centres += centre
            squared_centres += centre * centre
            if draws % 2 == 1 and side == 1:
                # The middle draw of an odd chain is in neither half, but counts in the powers.
                value = (rows[series, chain, half] - mean) * inverse_scale
                squares += value * value
                fourth_powers += (value * value) * (value * value)

        # 3. The variances of split R-hat.
        variance /= split_samples
        within = variance * half / (half - 1)
        between = (squared_centres - centres * centres / half_chains) / (half_chains - 1)
        pooled = variance + between
        if not within > _LEAST_WITHIN_SHARE * pooled:
            continue

        # 4. The autocorrelation time, by Geyer's initial monotone sequence of pairs of lags.
        correlation_time = -1.0
        lowest_pair_sum = np.inf
        pair = 0
        while 2 * pair <= _LONGEST_DIRECT_LAG:
            even_lagged = halves[2 * pair :]
            odd_lagged = halves[2 * pair + 1 :]
            even_products = 0.0
            odd_products = 0.0
            for i in range(halves.shape[0] - 2 * pair - 1):
                even_products += halves[i] * even_lagged[i]
                odd_products += halves[i] * odd_lagged[i]
            even_correlation = 1.0
            if pair > 0:
                even_correlation = 1 - (within - even_products / split_samples) / pooled
            odd_correlation = 1 - (within - odd_products / split_samples) / pooled
            pair_sum = even_correlation + odd_correlation

            if pair_sum <= 0 or pair == last_pair:
                # This is the cut-off, so the series has its statistics.
                if even_correlation > 0 or pair_sum >= 0:
                    correlation_time += even_correlation
                ess = split_samples / max(correlation_time, 1 / np.log10(split_samples))
                efficiency = min(ess / samples, 1.0)
                stats[MCSE_ROW, series] = scale * np.sqrt(squares / (samples - 1) / ess)
                stats[ESS_ROW, series] = ess
                stats[R_HAT_ROW, series] = np.sqrt(pooled / within)
                stats[CARRIERS_ROW, series] = squares * squares / fourth_powers * efficiency
                break
            if odd_correlation > _STICKY_CORRELATION:
                break
            lowest_pair_sum = min(lowest_pair_sum, pair_sum)
            correlation_time += 2 * lowest_pair_sum
            pair += 1


def fill_tails(
    rows: np.ndarray, cuts: np.ndarray, tails: np.ndarray, tail_sizes: np.ndarray
) -> None:
    """Copy each row's values at or beyond its two `cuts` to `tails`, padded with the lower cut.

    `tail_sizes` gets the size of each row's smaller tail, or 0 if the two do not fit.
    """
    room = tails.shape[1]
    for row in range(len(rows)):
        low = cuts[row, 0]
        high = cuts[row, 1]
        target = tails[row]
        kept = 0
        below = 0
        for value in rows[row]:
            # Always storing avoids a branch that cannot be predicted.
            target[min(kept, room - 1)] = value
            kept += (value <= low) | (value >= high)
            below += value <= low
        for i in range(kept, room):
            target[i] = low
        tail_sizes[row] = min(below, kept - below) if kept < room else 0


def add_blends(alpha: np.ndarray, theta: np.ndarray, phi: np.ndarray, samples: np.ndarray) -> None:
    """Add the factor model's θφ to `alpha`, which is ``(sample, group, category)``.

    `theta` is ``(sample, group, factor)``. `phi` is ``(sample, factor, category)`` for the whole
    fit, and `samples` says which of those are meant. NumPy would first copy all of φ, which is
    large, into double precision.
    """
    for i in range(len(samples)):
        for group in range(alpha.shape[1]):
            row = alpha[i, group]
            for factor in range(theta.shape[2]):
                loading = theta[i, group, factor]
                profile = phi[samples[i], factor]
                for category in range(len(row)):
                    row[category] += loading * profile[category]
