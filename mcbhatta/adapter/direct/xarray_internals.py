"""All that leans on xarray's private names. `selection.internals` imports it when it is needed.

xarray treats a `ComputedArray` as it treats a variable in a file: selecting and transposing compute
nothing, and anything else reads the values, which are then kept, and can be changed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from mcbhatta._pickles import pickled_by_kind


@pickled_by_kind
class ComputedArray(indexing.ExplicitlyIndexedNDArrayMixin):
    in_whole: Callable[[], np.ndarray] | None = None
    """For a slice of an unread array: reads that array, and gives the slice as a view of it."""

    def __init__(self, selection: Any, kept: np.ndarray | None = None) -> None:
        self.selection, self.kept = selection, kept

    @property
    def shape(self) -> tuple[int, ...]:
        return self.selection.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float)

    def __repr__(self) -> str:
        return f"ComputedArray({self.selection.name!r}, shape={self.shape})"

    def get_duck_array(self) -> np.ndarray:
        # Kept, so that a change made through `.values` lasts, as in any other variable.
        if self.kept is None:
            self.kept = self.selection.compute()
        return self.kept

    async def async_get_duck_array(self) -> np.ndarray:
        return self.get_duck_array()

    def _in_memory(self) -> Any:
        return indexing.NumpyIndexingAdapter(self.get_duck_array())

    def __getstate__(self) -> dict[str, Any]:
        return {"selection": self.selection, "kept": self.kept}

    def _shared(self) -> np.ndarray:
        return self.get_duck_array() if self.in_whole is None else self.in_whole()

    def _view(self, selection: Any, cut: Callable[[np.ndarray], Any]) -> "ComputedArray":
        view = ComputedArray(selection, None if self.kept is None else cut(self.kept))
        if self.kept is None or self.in_whole is not None:
            view.in_whole = lambda: cut(self._shared())
        return view

    def _targets(self) -> list[Any]:
        """An assignment to a slice reaches the whole, as in NumPy."""
        shared = self._shared()
        self.kept = shared if self.kept is None else self.kept
        arrays = [shared] if np.may_share_memory(shared, self.kept) else [shared, self.kept]
        return [indexing.NumpyIndexingAdapter(array) for array in arrays]

    def transpose(self, order: Any) -> "ComputedArray":
        axes = tuple(self.selection.axes[axis] for axis in order)
        return self._view(
            replace(self.selection, axes=axes), lambda values: values.transpose(order)
        )

    def __getitem__(self, key: Any) -> "ComputedArray":
        return self._view(self.selection.outer(key.tuple), lambda values: values[*key.tuple, ...])

    def _oindex_get(self, key: Any) -> "ComputedArray":
        kept = None if self.kept is None else self._in_memory().oindex[key]
        return ComputedArray(self.selection.outer(key.tuple), kept)

    def _vindex_get(self, key: Any) -> np.ndarray:
        if self.kept is not None:
            return self._in_memory().vindex[key]
        hull, inner = list[Any](), list[Any]()
        for at, size in zip(key.tuple, self.shape, strict=True):
            needed: Any = at if isinstance(at, slice) else np.unique(at % size)
            hull.append(needed)
            inner.append(slice(None) if needed is at else np.searchsorted(needed, at % size))
        values = indexing.NumpyIndexingAdapter(self.selection.outer(tuple(hull)).compute())
        return values.vindex[indexing.VectorizedIndexer(tuple(inner))]

    def __setitem__(self, key: Any, value: Any) -> None:
        for target in self._targets():
            target[key] = value

    def _oindex_set(self, key: Any, value: Any) -> None:
        for target in self._targets():
            target.oindex[key] = value

    def _vindex_set(self, key: Any, value: Any) -> None:
        for target in self._targets():
            target.vindex[key] = value


def read_by_key(selection: Any, key: Any) -> np.ndarray:
    """For any of xarray's kinds of key, and with nothing kept."""
    return indexing.explicit_indexing_adapter(
        key,
        selection.shape,
        indexing.IndexingSupport.OUTER,
        lambda at: selection.outer(at).compute(),
    )


def computed_array(variable: xr.Variable) -> ComputedArray | None:
    """What is inside, also if it has been chunked and nothing more."""
    data: Any = variable._data
    if hasattr(data, "dask") and len(data.dask.layers) == 2:
        key = f"original-{data.name}"
        data = getattr(data.dask.layers.get(key, {}).get(key), "array", None)
    return data if isinstance(data, ComputedArray) else None


def in_memory(variable: xr.Variable) -> bool:
    return bool(variable._in_memory)
