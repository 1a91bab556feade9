"""Sums of categories and weighted means of vectors, draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtrit

from mcbhatta._pickles import pickled_by_kind
from mcbhatta.core.roots import as_coins, checked_totals

# Under four cells no weights are wide enough. These give nearly all of a draw to one cell.
_LEAST_CONCENTRATION = 0.02
_COMMON_CATEGORIES = 20


def _summed(values: np.ndarray, member: np.ndarray, axis: int) -> np.ndarray:
    rows = np.moveaxis(values, axis, 0)
    adder = csr_array((np.ones(len(member)), (member, np.arange(len(member)))))
    sums = adder @ rows.reshape(len(member), -1)
    return np.moveaxis(sums.reshape(-1, *rows.shape[1:]), 0, axis)


@pickled_by_kind
class Aggregation(NamedTuple):
    """Acts on ``(..., cell, category)``, where coins have a category axis of length one."""

    new_category: np.ndarray | None
    new_cell: np.ndarray | None
    """Where each old one goes."""
    shares: np.ndarray
    """``(..., cell)``: each cell's part of its new one."""
    normalize: bool

    def __call__(self, block: np.ndarray) -> np.ndarray:
        coins = block.shape[-1] == 1
        totals = checked_totals(as_coins(block) if coins else block, self.normalize)
        values = block / totals if self.normalize else block.astype(float, copy=False)
        if self.new_category is not None:
            values = _summed(values, self.new_category, -1)
        if self.new_cell is not None:
            values = _summed(values * self.shares[..., None], self.new_cell, -2)
        return values

    def weighted(self, weights: np.ndarray) -> "Aggregation":
        """With the shares times `weights`, ``(*draws, ..., cell)``, and again summing to one."""
        shares, member = self.shares * weights, np.asarray(self.new_cell)
        return self._replace(shares=shares / _summed(shares, member, -1)[..., member])

    def class_sizes(self) -> np.ndarray:
        """How many equal cells each new one is worth (Kish's effective size), at the least."""
        squares = _summed(np.square(self.shares), np.asarray(self.new_cell), -1)
        return 1 / squares.reshape(-1, squares.shape[-1]).max(0)


def typical_kurtosis(values: np.ndarray, member: np.ndarray) -> float:
    """Within classes, of the commonest categories of ``(..., cell, category)``; at least 3."""
    columns = np.moveaxis(values, -2, 0).reshape(len(member), -1)
    common = columns[:, np.argsort(-columns.mean(0))[:_COMMON_CATEGORIES]]
    squares = np.square(
        common - (_summed(common, member, 0) / np.bincount(member)[:, None])[member]
    )
    squares = squares[:, squares.mean(0) > 1e-30]
    return (
        float(max(np.median(np.square(squares / squares.mean(0)).mean(0)), 3))
        if squares.size
        else 3.0
    )


def bootstrap_concentration(size: np.ndarray, kurtosis: float) -> np.ndarray:
    """Of Dirichlet weights under which a mean's 95% interval is about as wide as Student's.

    Rubin's Bayesian bootstrap has the concentration 1, which is too narrow for a small class. With
    heavy tails a sample's variance is less sure, and has fewer degrees of freedom.
    """
    freedom = np.maximum((size - 1) * 2 / (kurtosis - 1), 1)
    excess = np.square(stdtrit(freedom, 0.975) / ndtri(0.975))
    return np.maximum(((size - 1) / excess - 1) / size, _LEAST_CONCENTRATION)
