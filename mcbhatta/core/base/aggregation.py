"""Sums of categories and weighted means of vectors, draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mcbhatta._pickles import pickled_by_kind
from mcbhatta.core.base.roots import as_coins, checked_totals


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
