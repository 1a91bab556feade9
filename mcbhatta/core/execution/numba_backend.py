"""The backend for large input, which calls the compiled `kernels`.

`Backend` says what each method returns. A kernel handles only the usual case, and whatever it
declines goes to the plain code: doubtful draws, sticky series, and tails that it misjudged.
"""

import numpy as np

from mcbhatta.core.execution import kernels
from mcbhatta.core.execution.backend import Backend
from mcbhatta.core.execution.kernels import compiled
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.roots import SUM_TOLERANCE

# With more categories than this, BLAS forms M faster than the kernel.
_MOST_CATEGORIES_FOR_GRAM = 32

# OpenBLAS starts threads of its own for products of more multiplications than this, and they would
# fight with ours.
_LARGEST_SERIAL_PRODUCT = 262_144

# A product is cut into pieces of a multiple of this many samples. If not even one such piece fits,
# the pieces would be too short to pay.
_PIECE_STEP = 256

# The draws that are transposed together. Their values in all categories should stay in cache.
_DRAWS_PER_TRANSPOSE = 128

# The kernel multiplies by the reciprocal of a sum, so it leaves sums near the limits of floating
# point to the plain code.
_SMALLEST_TOTAL = 1e-290
_LARGEST_TOTAL = 1e290

# Declined series go to the plain code this many values at a time, which keeps the temporaries of
# its FFT in cache.
_VALUES_PER_FFT = 64_000

# One draw in this many shows roughly where the tails of a series begin.
_THINNING = 16

# The thinned draws are noisy. So a tail is cut this many standard deviations further in than it
# needs to be,
_CUT_MARGIN = 3

# and gets this many more of room. Wider margins would decline fewer series, and sort more values.
_ROOM_MARGIN = 2

# Picking out the tails takes a pass of its own. We do so only if a series is at least this many
# times as long as the room for one tail.
_LEAST_LENGTH_IN_TAILS = 6

# The types of the kernels' arguments, as `compiled` takes them.
_ROW = "float64 1 C"
_MATRIX = "float64 2 C"
_STACK = "float64 3 C"
_STRIDED_MATRIX = "float64 2 A"


def _as_floats(values: np.ndarray) -> np.ndarray:
    """Return the values in a type for which kernels are compiled, with no copy if they have one."""
    if values.dtype in (np.float32, np.float64):
        return values
    return values.astype(float)


def _transposed(block: np.ndarray, *, normalize: bool, raw: bool) -> np.ndarray | None:
    """Return a block's roots, or its values if `raw`, as ``(vector, category, sample)``.

    The result is None if any draw is doubtful. The plain code then accepts it or names it.
    """
    block = _as_floats(block)
    chains, draws, vectors, categories = block.shape
    if normalize:
        total_limits = (_SMALLEST_TOTAL, _LARGEST_TOTAL)
    else:
        total_limits = (1 - SUM_TOLERANCE, 1 + SUM_TOLERANCE)
    fill_roots = compiled(
        kernels.fill_roots, f"{block.dtype} 4 A", _STACK, _MATRIX, "float64", "float64", "boolean"
    )
    transposed = np.empty((vectors, categories, chains * draws))
    scratch = np.empty((categories + 1, _DRAWS_PER_TRANSPOSE))
    doubtful_values = fill_roots(block, transposed, scratch, *total_limits, raw)
    if doubtful_values:
        return None
    return transposed


def _samples_per_piece(matrix: np.ndarray) -> int:
    """Return how many samples BLAS multiplies by one of these matrices on one thread, or zero."""
    most_samples = _LARGEST_SERIAL_PRODUCT // matrix[0].size
    return most_samples // _PIECE_STEP * _PIECE_STEP


class NumbaBackend(Backend):
    """The loops of `Backend`, compiled."""

    def roots(self, block: np.ndarray, normalize: bool) -> np.ndarray:
        roots = _transposed(block, normalize=normalize, raw=False)
        if roots is None:
            return super().roots(block, normalize)
        return roots

    def unscaled(self, block: np.ndarray) -> np.ndarray:
        values = _transposed(block, normalize=True, raw=True)
        if values is None:
            return super().unscaled(block)
        return values

    def slab(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        values = _as_floats(values)
        roots = np.empty((values.shape[-1], len(scale)))
        fill_slab = compiled(kernels.fill_slab, f"{values.dtype} 3 A", _ROW, _MATRIX)
        fill_slab(values, scale, roots)
        return roots

    def half_moment(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = np.empty_like(alpha)
        fill_half_moment = compiled(kernels.fill_half_moment, _ROW, _ROW)
        fill_half_moment(alpha.reshape(-1), excess.reshape(-1))
        return alpha, excess

    def gram(self, roots: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        vectors, categories, samples = roots.shape
        if categories > _MOST_CATEGORIES_FOR_GRAM:
            return super().gram(roots, weights)
        total = np.zeros((vectors, categories, categories))
        weighted = roots if weights is None else roots * weights
        add_gram = compiled(kernels.add_gram, _STACK, _STACK, _STACK)
        add_gram(weighted, roots, total)
        return total / samples

    def residuals(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, *, squared: bool
    ) -> np.ndarray:
        distance = np.zeros(overlap.shape)
        make_residuals = compiled(
            kernels.make_residuals, _STACK, _STRIDED_MATRIX, _MATRIX, "boolean", _MATRIX
        )
        make_residuals(roots, direction, np.ascontiguousarray(overlap), squared, distance)
        return distance

    def distances(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray
    ) -> np.ndarray:
        distance = np.zeros(overlap.shape)
        add_distances = compiled(kernels.add_distances, _STACK, _STRIDED_MATRIX, _MATRIX, _MATRIX)
        add_distances(roots, direction, np.ascontiguousarray(overlap), distance)
        return distance

    def tangent(
        self, series: np.ndarray, centre: np.ndarray, scale: np.ndarray, direction: np.ndarray
    ) -> None:
        make_tangent = compiled(
            kernels.make_tangent, _STACK, _STRIDED_MATRIX, _STRIDED_MATRIX, _STRIDED_MATRIX, _ROW
        )
        make_tangent(series, centre, scale, direction, np.empty(series.shape[-1]))

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        width = _samples_per_piece(matrix)
        if width == 0:
            return super().product(matrix, rows)
        samples = rows.shape[2]
        result = np.empty((*matrix.shape[:2], samples))
        for start in range(0, samples, width):
            cut = slice(start, start + width)
            np.matmul(matrix, rows[..., cut], out=result[..., cut])
        return result

    def transform(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        width = _samples_per_piece(matrix)
        if width == 0:
            return super().transform(matrix, rows)
        # The rows are overwritten a piece at a time, through scratch that stays in cache.
        scratch = np.empty((rows.shape[1], width))
        for vector_matrix, vector_rows in zip(matrix, rows, strict=True):
            for start in range(0, rows.shape[2], width):
                piece = vector_rows[:, start : start + width]
                piece[:] = np.matmul(vector_matrix, piece, out=scratch[:, : piece.shape[1]])
        return rows

    def row_stats(self, rows: np.ndarray) -> SeriesStats:
        series_count, chains, draws = rows.shape
        stats = np.full((len(SeriesStats._fields), series_count), np.nan)
        scratch = kernels.scratch_for_row_stats(chains, draws)
        fill_row_stats = compiled(kernels.fill_row_stats, _STACK, _ROW, _MATRIX)
        fill_row_stats(np.ascontiguousarray(rows), scratch, stats)

        declined = np.flatnonzero(np.isnan(stats[kernels.MCSE_ROW]))
        step = max(1, _VALUES_PER_FFT // (chains * draws))
        for start in range(0, len(declined), step):
            positions = declined[start : start + step]
            stats[:, positions] = super().row_stats(rows[positions])
        return SeriesStats(*stats)

    def sorted_ends(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return the sorted ends by picking out the two tails, and sorting only those."""
        samples = values.shape[-1]
        thinned_count = count / _THINNING
        cut_rank = int(thinned_count + _CUT_MARGIN * np.sqrt(thinned_count)) + 1
        tail_room = _THINNING * int(cut_rank + _ROOM_MARGIN * np.sqrt(cut_rank))
        if samples < _LEAST_LENGTH_IN_TAILS * tail_room:
            return super().sorted_ends(values, count)

        rows = values.reshape(-1, samples)
        cuts = np.sort(rows[:, ::_THINNING])[:, [cut_rank - 1, -cut_rank]]
        ends = np.empty((len(rows), 2 * tail_room))
        tail_sizes = np.empty(len(rows))
        fill_tails = compiled(kernels.fill_tails, _MATRIX, _STRIDED_MATRIX, _MATRIX, _ROW)
        fill_tails(rows, cuts, ends, tail_sizes)
        ends.sort()

        is_declined = tail_sizes < count
        ordered = super().sorted_ends(rows[is_declined], count)
        ends[is_declined] = np.hstack([ordered[:, :tail_room], ordered[:, -tail_room:]])
        return ends.reshape(*values.shape[:-1], -1)
