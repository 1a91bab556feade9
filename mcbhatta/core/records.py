"""Working on all the arrays of a result at once.

A *record* is what a computation returns for a block: an array with the vectors on its first axis,
None, or a named tuple of records.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def map_arrays(function: Callable[..., np.ndarray], *records: Record) -> Record:
    """Return the record whose every array is `function` of the arrays in that place.

    The records must have one structure. A field that is None in the first stays None.
    """
    first: Any = records[0]
    if first is None:
        return first  # type: ignore[return-value]
    if not isinstance(first, tuple):
        return function(*records)  # type: ignore[return-value]
    fields: Any = zip(*records, strict=True)  # type: ignore[call-overload]
    record_type: Any = type(first)
    return record_type(*(map_arrays(function, *field) for field in fields))


def stacked(records: list[Record], axis: int) -> Record:
    """Return one record, whose arrays are those of `records` stacked along a new axis."""
    return map_arrays(lambda *arrays: np.stack(arrays, axis), *records)


def joined(records: list[Record], axis: int) -> Record:
    """Return one record, whose arrays are those of `records` end to end along an axis."""
    return map_arrays(lambda *arrays: np.concatenate(arrays, axis), *records)
