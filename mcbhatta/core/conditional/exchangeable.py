"""Categories that the posterior cannot tell apart, estimated as one.

Each alone is large in very few draws, so its average is noisy and skewed. The optimum is the same
for all of them, so it lies in the span of the others and of their normalised sum.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.error_bars import Estimated
from mcbhatta.core.estimator.influence import Linearised
from mcbhatta.core.losses import Loss
from mcbhatta.core.mcse.series import SeriesStats


def evened(values: np.ndarray, never_seen: np.ndarray | None) -> np.ndarray:
    """Overwrites those categories, which are on axis 1, with their mean."""
    if never_seen is not None:
        values[:, never_seen] = values[:, never_seen].mean(1, keepdims=True)
    return values


class Merged(NamedTuple):
    """The categories are on axis 1, and the merged one comes last."""

    never_seen: np.ndarray

    def _with_last(self, values: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([values.compress(~self.never_seen, 1), last], 1)

    def moments(
        self, roots: np.ndarray, spread: np.ndarray, loss: Loss
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The merged roots and spread, and what the variation left out adds to each draw's loss."""
        size, mask = self.never_seen.sum(), self.never_seen.astype(float)
        along = (mask @ roots)[:, None] / np.sqrt(size)
        squares = np.einsum("k,bkn,bkn->bn", mask, roots, roots)
        inside = np.maximum(squares - along[:, 0] ** 2, 0)
        merged = self._with_last(roots, along)
        if not loss.by_eigenvector:
            return merged, spread + inside[:, None], np.zeros_like(inside)
        mean_spread = (mask @ spread)[:, None] / size
        inside += (size - 1) * mean_spread[:, 0]
        return merged, self._with_last(spread, mean_spread), inside

    def _parted(self, values: np.ndarray, shrink: bool = True) -> np.ndarray:
        whole = values[:, np.where(self.never_seen, -1, np.cumsum(~self.never_seen) - 1)]
        if shrink:
            whole[:, self.never_seen] /= np.sqrt(self.never_seen.sum())
        return np.ascontiguousarray(whole)

    def parted_estimate(self, found: Estimated) -> Estimated:
        mcse, *others = found.direction_stats
        stats = SeriesStats(self._parted(mcse), *(self._parted(x, False) for x in others))
        return found._replace(direction=self._parted(found.direction), direction_stats=stats)

    def parted_fit(self, fit: Linearised) -> Linearised:
        solution = fit.solution._replace(
            direction=self._parted(fit.solution.direction), rivals=self._parted(fit.solution.rivals)
        )
        return fit._replace(solution=solution, influence=self._parted(fit.influence))
