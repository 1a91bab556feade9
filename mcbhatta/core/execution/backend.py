"""The few loops that touch every draw, in plain NumPy. `numba_backend` overrides them."""

import numpy as np

from mcbhatta.core import dirichlet
from mcbhatta.core.mcse import series
from mcbhatta.core.roots import checked_totals, series_first, shares

# Below this many values, loading compiled code costs more time than it saves.
COMPILE_FROM = 2_000_000


class Backend:
    def roots(self, block: np.ndarray, normalize: bool) -> np.ndarray:
        values = shares(block, checked_totals(block, normalize))
        return np.sqrt(values, out=values)

    def unscaled(self, block: np.ndarray) -> np.ndarray:
        """Checked values of any scale, laid out as roots are."""
        checked_totals(block, normalize=True)
        values = series_first(block)
        return np.maximum(values, 0, out=values)

    def slab(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The roots of some categories of one vector, ``(category, draw)``, times `scale`."""
        return np.sqrt(np.maximum(series_first(values[:, :, None])[0], 0)) * scale

    def half_moment(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`alpha`, which is contiguous, may be overwritten."""
        return dirichlet.half_moment(alpha)

    def gram(self, roots: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """M = E[s sᵀ]."""
        weighted = roots if weights is None else roots * weights
        return weighted @ roots.mT / roots.shape[-1]

    def residuals(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, squared: bool
    ) -> np.ndarray:
        """Overwrite s with r = s − (s·a)a, times s·a if `squared`; return ‖r‖² for each draw."""
        roots -= direction[:, :, None] * overlap[:, None]
        distance = np.einsum("bkn,bkn->bn", roots, roots)
        if squared:
            roots *= overlap[:, None]
        return distance

    def distances(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray
    ) -> np.ndarray:
        """‖s − `overlap`·a‖² for each draw."""
        return np.square(roots - direction[:, :, None] * overlap[:, None]).sum(1)

    def tangent(
        self, series: np.ndarray, centre: np.ndarray, scale: np.ndarray, direction: np.ndarray
    ) -> None:
        """Overwrite x with (x − `centre`)·`scale`, less its part along `direction`."""
        series -= centre[..., None]
        series *= scale[..., None]
        series -= direction[..., None] * (direction[:, None] @ series)

    def transform(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`product` for a square matrix. It may overwrite `rows`."""
        return matrix @ rows

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return matrix @ rows

    def row_stats(self, rows: np.ndarray) -> series.SeriesStats:
        return series.row_stats(rows)

    def sorted_ends(self, values: np.ndarray, count: int) -> np.ndarray:
        """Series that start and end with the same `count` values as the sorted ones.

        `values`, which is contiguous, may be overwritten.
        """
        values.sort()
        return values
