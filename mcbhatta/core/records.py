"""Results for a block: named tuples, perhaps nested, of arrays with the vector axis first."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def map_arrays(function: Callable[..., np.ndarray], *records: Record) -> Record:
    """The record whose every array is `function` of the arrays in that place. None stays None."""
    first: Any = records[0]
    if first is None:
        return first  # type: ignore[return-value]
    if not isinstance(first, tuple):
        return function(*records)  # type: ignore[return-value]
    fields: Any = zip(*records, strict=True)  # type: ignore[call-overload]
    make: Any = type(first)
    return make(*(map_arrays(function, *field) for field in fields))


def stacked(records: list[Record], axis: int) -> Record:
    return map_arrays(lambda *arrays: np.stack(arrays, axis), *records)


def joined(records: list[Record], axis: int) -> Record:
    return map_arrays(lambda *arrays: np.concatenate(arrays, axis), *records)
