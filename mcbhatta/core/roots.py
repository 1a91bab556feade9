"""From a block of draws to checked square roots."""

import numpy as np

SUM_TOLERANCE = 1e-3
# A last share computed as one minus the others can fall this far below zero.
NEGATIVE_TOLERANCE = 1e-12


class BadDraw(Exception):
    """A draw that is no probability vector. The caller knows the labels, and words the error."""

    def __init__(self, kind: str, value: float, index: tuple[int, ...]) -> None:
        super().__init__(kind, value, index)
        self.kind, self.value, self.index = kind, value, index

    def shifted(self, offsets: tuple[int, ...]) -> "BadDraw":
        """The same fault, for a block whose batch dims start at `offsets`."""
        batch = (i + offset for i, offset in zip(self.index[2:-1], offsets, strict=True))
        return BadDraw(self.kind, self.value, (*self.index[:2], *batch, self.index[-1]))


def _raise_first(kind: str, bad: np.ndarray, values: np.ndarray) -> None:
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        raise BadDraw(kind, float(values[index]), tuple(int(i) for i in index))


def checked_totals(block: np.ndarray, normalize: bool) -> np.ndarray:
    """The sum of each draw, with its category axis kept; raises `BadDraw`."""
    with np.errstate(invalid="ignore", over="ignore"):
        totals = block.sum(-1, keepdims=True, dtype=float)
    if not np.isfinite(totals).all():
        _raise_first("finite", ~np.isfinite(block), block)
        _raise_first("total", ~np.isfinite(totals), totals)
    if block.min() < 0:
        _raise_first("negative", block < -NEGATIVE_TOLERANCE * np.abs(totals), block)
    if normalize:
        _raise_first("total", totals <= 0, totals)
    else:
        _raise_first("sum", np.abs(totals - 1) > SUM_TOLERANCE, totals)
    return totals


def series_first(block: np.ndarray) -> np.ndarray:
    """A float64 copy of a block, laid out as roots are."""
    moved = np.array(block.transpose(2, 3, 0, 1), dtype=float, order="C")
    return moved.reshape(*moved.shape[:2], -1)


def shares(block: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The draws, renormalised and laid out as roots are."""
    values = series_first(block)
    values /= series_first(totals)
    return np.maximum(values, 0, out=values)


def as_coins(block: np.ndarray) -> np.ndarray:
    """Turn single probabilities, on a category axis of length one, into (p, 1 − p)."""
    heads = block.astype(float)
    return np.concatenate([heads, 1 - heads], axis=-1)


def never_moves(block: np.ndarray) -> np.ndarray:
    """Which vectors are the same in every draw."""
    still = (block[0, 0] == block[-1, -1]).all(-1)
    for vector in np.flatnonzero(still):
        still[vector] = (block[:, :, vector] == block[0, 0, vector]).all()
    return still
