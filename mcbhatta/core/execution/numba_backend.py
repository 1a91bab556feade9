"""The backend for large input. Whatever a kernel declines goes to the plain code."""

import numpy as np

from mcbhatta.core.execution import kernels
from mcbhatta.core.execution.backend import Backend
from mcbhatta.core.execution.kernels import compiled
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.roots import SUM_TOLERANCE

# With more categories than this, BLAS forms M faster than the kernel.
_LOOPS_UP_TO = 32
# OpenBLAS starts threads of its own for larger products, and they would fight with ours.
_SERIAL_BLAS = 262_144
_DRAWS_A_TILE = 128
# One draw in this many shows roughly where the tails of a series begin.
_THINNING = 16
_ROW, _MATRIX, _STACK = "float64 1 C", "float64 2 C", "float64 3 C"
_STRIDED = "float64 2 A"


def _floating(values: np.ndarray) -> np.ndarray:
    return values if values.dtype in (np.float32, np.float64) else values.astype(float)


class NumbaBackend(Backend):
    def _transposed(self, block: np.ndarray, normalize: bool, raw: bool) -> np.ndarray | None:
        block = _floating(block)
        chains, draws, vectors, categories = block.shape
        out = np.empty((vectors, categories, chains * draws))
        limits = (1e-290, 1e290) if normalize else (1 - SUM_TOLERANCE, 1 + SUM_TOLERANCE)
        signature = (f"{block.dtype} 4 A", _STACK, _MATRIX, "float64", "float64", "boolean")
        fill = compiled(kernels.fill_roots, *signature)
        room = np.empty((categories + 1, _DRAWS_A_TILE))
        return None if fill(block, out, room, *limits, raw) else out

    def roots(self, block: np.ndarray, normalize: bool) -> np.ndarray:
        roots = self._transposed(block, normalize, raw=False)
        return super().roots(block, normalize) if roots is None else roots

    def unscaled(self, block: np.ndarray) -> np.ndarray:
        values = self._transposed(block, normalize=True, raw=True)
        return super().unscaled(block) if values is None else values

    def slab(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        values, roots = _floating(values), np.empty((values.shape[-1], len(scale)))
        compiled(kernels.fill_slab, f"{values.dtype} 3 A", _ROW, _MATRIX)(values, scale, roots)
        return roots

    def half_moment(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = np.empty_like(alpha)
        compiled(kernels.fill_half_moment, _ROW, _ROW)(alpha.reshape(-1), excess.reshape(-1))
        return alpha, excess

    def gram(self, roots: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        vectors, categories, size = roots.shape
        if categories > _LOOPS_UP_TO:
            return super().gram(roots, weights)
        total = np.zeros((vectors, categories, categories))
        weighted = roots if weights is None else roots * weights
        compiled(kernels.add_gram, _STACK, _STACK, _STACK)(weighted, roots, total)
        return total / size

    def residuals(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, squared: bool
    ) -> np.ndarray:
        distance = np.zeros(overlap.shape)
        make = compiled(kernels.make_residuals, _STACK, _STRIDED, _MATRIX, "boolean", _MATRIX)
        make(roots, direction, np.ascontiguousarray(overlap), squared, distance)
        return distance

    def distances(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray
    ) -> np.ndarray:
        out = np.zeros(overlap.shape)
        fill = compiled(kernels.fill_distances, _STACK, _STRIDED, _MATRIX, _MATRIX)
        fill(roots, direction, np.ascontiguousarray(overlap), out)
        return out

    def tangent(
        self, series: np.ndarray, centre: np.ndarray, scale: np.ndarray, direction: np.ndarray
    ) -> None:
        make = compiled(kernels.make_tangent, _STACK, _STRIDED, _STRIDED, _STRIDED, _ROW)
        make(series, centre, scale, direction, np.empty(series.shape[-1]))

    def transform(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        width = _SERIAL_BLAS // matrix[0].size // 256 * 256
        if not width:
            return super().transform(matrix, rows)
        # A piece at a time, through room that stays in cache.
        room = np.empty((rows.shape[1], width))
        for square, series in zip(matrix, rows, strict=True):
            for start in range(0, rows.shape[2], width):
                piece = series[:, start : start + width]
                piece[:] = np.matmul(square, piece, out=room[:, : piece.shape[1]])
        return rows

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        width = _SERIAL_BLAS // matrix[0].size // 256 * 256
        if not width:
            return super().product(matrix, rows)
        out = np.empty((*matrix.shape[:2], rows.shape[2]))
        for start in range(0, rows.shape[2], width):
            cut = slice(start, start + width)
            np.matmul(matrix, rows[..., cut], out=out[..., cut])
        return out

    def row_stats(self, rows: np.ndarray) -> SeriesStats:
        stats = np.full((4, len(rows)), np.nan)
        scratch = kernels.scratch_for_row_stats(*rows.shape[1:])
        fill = compiled(kernels.fill_row_stats, _STACK, _ROW, _MATRIX)
        fill(np.ascontiguousarray(rows), scratch, stats)
        declined = np.flatnonzero(np.isnan(stats[0]))
        # A few series at a time keep the FFT's temporaries in cache.
        step = max(1, 64_000 // rows[0].size)
        for start in range(0, len(declined), step):
            some = declined[start : start + step]
            stats[:, some] = super().row_stats(rows[some])
        return SeriesStats(*stats)

    def sorted_ends(self, values: np.ndarray, count: int) -> np.ndarray:
        # The cuts, and the room for what lies beyond them, allow for the thinned draws' noise.
        rank = int(count / _THINNING + 3 * np.sqrt(count / _THINNING)) + 1
        half = _THINNING * int(rank + 2 * np.sqrt(rank))
        if 6 * half > values.shape[-1]:
            return super().sorted_ends(values, count)
        rows = values.reshape(-1, values.shape[-1])
        cuts = np.sort(rows[:, ::_THINNING])[:, [rank - 1, -rank]]
        ends, found = np.empty((len(rows), 2 * half)), np.empty(len(rows))
        compiled(kernels.fill_tails, _MATRIX, _STRIDED, _MATRIX, _ROW)(rows, cuts, ends, found)
        ends.sort()
        declined = found < count
        ordered = super().sorted_ends(rows[declined], count)
        ends[declined] = np.hstack([ordered[:, :half], ordered[:, -half:]])
        return ends.reshape(*values.shape[:-1], -1)
