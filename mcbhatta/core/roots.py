"""Checking a block of draws, and laying it out as roots are.

A block is ``(chain, draw, vector, category)``, and roots are ``(vector, category, sample)``.
"""

import numpy as np

# How far from one a draw may sum. A wider tolerance would accept more coarsely rounded draws, and
# would also take more variables for probabilities that are none.
SUM_TOLERANCE = 1e-3

# A last share computed as one minus the others can fall this far below zero.
NEGATIVE_TOLERANCE = 1e-12

# Stands in for a zero that would be divided by, have its logarithm taken, or be a concentration.
TINY = 1e-300


class BadDraw(Exception):
    """A draw that is no probability vector. The caller knows the labels, and words the error.

    `kind` is "finite" or "negative" for a bad value, "total" for a sum that cannot be divided by,
    and "sum" for one that is not one. `index` is ``(chain, draw, *batch, category)``.
    """

    def __init__(self, kind: str, value: float, index: tuple[int, ...]) -> None:
        super().__init__(kind, value, index)
        self.kind = kind
        self.value = value
        self.index = index

    def shifted(self, offsets: tuple[int, ...]) -> "BadDraw":
        """Return the same error, for a block whose batch dims start at `offsets`."""
        chain, draw, *batch, category = self.index
        shifted_batch = [i + offset for i, offset in zip(batch, offsets, strict=True)]
        return BadDraw(self.kind, self.value, (chain, draw, *shifted_batch, category))


def _raise_at_first(kind: str, is_bad: np.ndarray, values: np.ndarray) -> None:
    """Raise `BadDraw` for the first of the `values` that is bad, if any is."""
    if is_bad.any():
        index = np.unravel_index(is_bad.argmax(), is_bad.shape)
        raise BadDraw(kind, float(values[index]), tuple(int(i) for i in index))


def checked_totals(block: np.ndarray, normalize: bool) -> np.ndarray:
    """Return the sum of each draw, as ``(chain, draw, vector, 1)``, or raise `BadDraw`.

    With `normalize` any positive sum is accepted, and otherwise only a sum near one.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        totals = block.sum(-1, keepdims=True, dtype=float)
    # The first two tests spare a good block the masks, which are as large as it is.
    if not np.isfinite(totals).all():
        _raise_at_first("finite", ~np.isfinite(block), block)
        _raise_at_first("total", ~np.isfinite(totals), totals)
    if block.min() < 0:
        _raise_at_first("negative", block < -NEGATIVE_TOLERANCE * np.abs(totals), block)
    if normalize:
        _raise_at_first("total", totals <= 0, totals)
    else:
        _raise_at_first("sum", np.abs(totals - 1) > SUM_TOLERANCE, totals)
    return totals


def series_first(block: np.ndarray) -> np.ndarray:
    """Return a float64 copy of a block, as ``(vector, category, sample)``."""
    transposed = np.array(block.transpose(2, 3, 0, 1), dtype=float, order="C")
    return transposed.reshape(*transposed.shape[:2], -1)


def shares(block: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the draws over their `checked_totals`, as ``(vector, category, sample)``."""
    values = series_first(block)
    values /= series_first(totals)
    return np.maximum(values, 0, out=values)


def as_coins(block: np.ndarray) -> np.ndarray:
    """Return single probabilities, on a category axis of length one, as (p, 1 − p)."""
    heads = block.astype(float)
    return np.concatenate([heads, 1 - heads], axis=-1)


def never_moves(block: np.ndarray) -> np.ndarray:
    """Return whether each vector is the same in every draw, as ``(vector,)``."""
    # Comparing the first draw with the last rules out nearly all vectors cheaply.
    is_constant = (block[0, 0] == block[-1, -1]).all(-1)
    for vector in np.flatnonzero(is_constant):
        is_constant[vector] = (block[:, :, vector] == block[0, 0, vector]).all()
    return is_constant
