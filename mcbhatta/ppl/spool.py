"""A matrix that is written column by column and read row by row, without being held whole.

A model gives all observations' log likelihoods for one draw, and smoothing needs all draws' for one
observation. So the matrix passes through a temporary file, which stays in memory if it is small.
"""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from mcbhatta._errors import InputError

# A larger matrix goes to disk. A higher limit would spare more runs the disk, and cost memory.
_BYTES_IN_MEMORY = 256 * 2**20

# The columns are written in stripes of about this many values. With narrower stripes, reading a
# row would take more separate reads.
_STRIPE_VALUES = 16_000_000

# Single precision halves the file. The first column is subtracted from the others, so that only
# their differences are rounded.
_STORED_TYPE = np.dtype(np.float32)


class Spool:
    """A matrix whose rows come back less their first value, since only differences are needed.

    All columns must be appended before any row is read.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._first_column = np.empty(0)
        self._pending: list[np.ndarray] = []
        """The columns of the stripe that is being filled."""
        self._stripe_widths: list[int] = []
        """The stripes lie one after another in the file, each as ``(row, column)``."""

    def append(self, column: np.ndarray) -> None:
        """Add the next column, ``(row,)``."""
        if not self._pending and not self._stripe_widths:
            self._first_column = column.copy()
        self._pending.append((column - self._first_column).astype(_STORED_TYPE))
        if len(self._pending) * len(column) >= _STRIPE_VALUES:
            self._write_stripe()

    def _write_stripe(self) -> None:
        """Write the pending columns to the file, if there are any."""
        if not self._pending:
            return
        stripe = np.ascontiguousarray(np.array(self._pending).T)
        self._file.write(stripe.ravel().data)
        self._file.flush()
        self._stripe_widths.append(len(self._pending))
        self._pending = []

    def blocks(self, most: int) -> Iterator[np.ndarray]:
        """Yield the rows in order, as ``(row, column)``, at most so many at a time."""
        self._write_stripe()
        row_count = len(self._first_column)
        for first_row in range(0, row_count, most):
            height = min(most, row_count - first_row)
            block = np.empty((height, sum(self._stripe_widths)))
            first_column = 0
            for width in self._stripe_widths:
                values_before = first_column * row_count + first_row * width
                self._file.seek(values_before * _STORED_TYPE.itemsize)
                stored = self._file.read(height * width * _STORED_TYPE.itemsize)
                piece = np.frombuffer(stored, _STORED_TYPE).reshape(height, width)
                block[:, first_column : first_column + width] = piece
                first_column += width
            yield block


@contextmanager
def temporary_spool() -> Iterator[Spool]:
    """Yield an empty spool, whose file is deleted when the context ends."""
    try:
        with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as file:
            yield Spool(file)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(
            f"The folder {tempfile.gettempdir()} has no room for the log likelihoods, which take "
            f"{_STORED_TYPE.itemsize} bytes for each observation and draw. Set TMPDIR to a larger "
            "one before you start Python, or thin the draws."
        ) from None
