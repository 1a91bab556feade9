"""The few loops that touch every draw, in plain NumPy.

These methods define what each loop computes, and `numba_backend` overrides them for speed. As in
`core.losses`, s is the roots of a draw, a is a direction, and B = s·a is their overlap. Roots are
``(vector, category, sample)``, a direction is ``(vector, category)``, and overlaps are
``(vector, sample)``.
"""

import numpy as np

from mcbhatta.core import dirichlet
from mcbhatta.core.mcse.series import SeriesStats, row_stats
from mcbhatta.core.roots import checked_totals, series_first, shares

# Below this many values, loading compiled code costs more time than it saves.
COMPILE_FROM = 2_000_000


class Backend:
    """The plain loops. Several work in place, since their arrays are as large as the draws."""

    def roots(self, block: np.ndarray, normalize: bool) -> np.ndarray:
        """Return √p for a block, with each draw divided by its sum, or raise `BadDraw`."""
        values = shares(block, checked_totals(block, normalize))
        return np.sqrt(values, out=values)

    def unscaled(self, block: np.ndarray) -> np.ndarray:
        """Return a block's values, of any scale, laid out as roots are, or raise `BadDraw`."""
        checked_totals(block, normalize=True)
        values = series_first(block)
        return np.maximum(values, 0, out=values)

    def slab(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return the roots of some categories of one vector, as ``(category, sample)``.

        `values` is ``(chain, draw, category)``. The roots of each draw are multiplied by its
        `scale`.
        """
        return np.sqrt(np.maximum(series_first(values[:, :, None])[0], 0)) * scale

    def half_moment(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u = Γ(α+½)/Γ(α) and α − u². `alpha` must be contiguous, and may be overwritten."""
        return dirichlet.half_moment(alpha)

    def gram(self, roots: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return M = E[s sᵀ], as ``(vector, category, category)``."""
        weighted = roots if weights is None else roots * weights
        return weighted @ roots.mT / roots.shape[-1]

    def residuals(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray, *, squared: bool
    ) -> np.ndarray:
        """Return ‖s − Ba‖² for each draw, and overwrite s with s − Ba, times B if `squared`."""
        roots -= direction[:, :, None] * overlap[:, None]
        distance = np.einsum("bkn,bkn->bn", roots, roots)
        if squared:
            roots *= overlap[:, None]
        return distance

    def distances(
        self, roots: np.ndarray, direction: np.ndarray, overlap: np.ndarray
    ) -> np.ndarray:
        """Return ‖s − `overlap`·a‖² for each draw, and leave the roots as they are."""
        return np.square(roots - direction[:, :, None] * overlap[:, None]).sum(1)

    def tangent(
        self, series: np.ndarray, centre: np.ndarray, scale: np.ndarray, direction: np.ndarray
    ) -> None:
        """Overwrite the series x with (x − `centre`)·`scale`, less its part along `direction`.

        `series` is laid out as roots are, and the others as a direction is.
        """
        series -= centre[..., None]
        series *= scale[..., None]
        series -= direction[..., None] * (direction[:, None] @ series)

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each vector's matrix times its rows, which are laid out as roots are."""
        return matrix @ rows

    def transform(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the `product` with square matrices. It may be written over `rows`."""
        return matrix @ rows

    def row_stats(self, rows: np.ndarray) -> SeriesStats:
        """Return the statistics of each series in ``(series, chain, draw)``."""
        return row_stats(rows)

    def sorted_ends(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return series that start and end with the same `count` values as the sorted ones.

        Their middle may be missing. `values` must be contiguous, and may be overwritten.
        """
        values.sort()
        return values
