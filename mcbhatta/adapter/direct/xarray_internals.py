"""All that leans on xarray's private names, or changes xarray itself.

Reach this module only through `selection.checked_internals`, which imports it when it is first
needed, and explains any failure. ``tests/adapter/test_xarray_internals.py`` tests each thing that
it assumes of xarray. Each piece is here because xarray has no public way to do its job:

- `ComputedArray` lets the p of a direct trace be selected and transposed without being computed.
  The public ``BackendArray`` is lazy only inside xarray's private wrappers, which would hide what
  was selected. Dask is optional, and would not let the values be changed in place.
- `computed_array` finds that array in a variable, where ``.data`` would compute it.
- `is_in_memory` tells whether a variable still depends on its file, which must then not be
  overwritten.
- `wrap_writers` lets `writers` see a call of ``to_netcdf`` or ``to_zarr`` before xarray empties the
  file. There is no hook for that, and a subclass would be lost in ``concat``, ``to_dataset`` or
  ``map_over_datasets``.
- `read_by_key`, `unpickle_dataset` and `unpickle_tree` serve `old_pickles`. Those pickles hold
  xarray's own wrappers and private slots.
"""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from mcbhatta._pickles import pickled_by_kind

# xarray's own warnings point at the first frame whose file is outside its folder. With this for the
# name of its file, a wrapper is passed over, and they still point at the user's line.
_WRAPPER_FILE = os.path.join(os.path.dirname(xr.__file__), "<wrapped by mcbhatta>")

# The slots in which a node of a DataTree keeps its place in the tree.
_TREE_LINKS = ("_parent", "_children", "_name")

PickledState = tuple[dict[str, Any] | None, dict[str, Any]]
"""An object's dict, and its slots."""

PrepareCall = Callable[[str, inspect.BoundArguments], None]
"""Takes the name of a writer and a call of it. It may change the call's arguments, or raise."""


# An array that is computed when it is read


@pickled_by_kind
class ComputedArray(indexing.ExplicitlyIndexedNDArrayMixin):
    """The values that a `Selection` stands for, inside an xarray variable.

    xarray treats it as it treats a variable in a file. Selecting and transposing compute nothing.
    Anything else reads the values, which are then kept, and can be changed.

    xarray has three kinds of key, and calls a pair of methods for each. A *basic* key has slices
    and integers, and gives a view. An *outer* key may have an array for any axis, and a
    *vectorised* key has arrays that pick single places together. Those two give copies.
    """

    read_from_parent: Callable[[], np.ndarray] | None = None
    """In a view of an unread array, this reads that array, and returns the view of its values."""

    def __init__(self, selection: Any, kept: np.ndarray | None = None) -> None:
        self.selection = selection
        self.kept = kept
        """The values, once they have been read."""

    def __getstate__(self) -> dict[str, Any]:
        # As in NumPy, a pickled view is no longer tied to its parent.
        return {"selection": self.selection, "kept": self.kept}

    def __repr__(self) -> str:
        return f"ComputedArray({self.selection.name!r}, shape={self.shape})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.selection.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float)

    def get_duck_array(self) -> np.ndarray:
        """Return the values, and keep them, so that a change made through ``.values`` lasts."""
        if self.kept is None:
            self.kept = self.selection.compute()
        return self.kept

    async def async_get_duck_array(self) -> np.ndarray:
        return self.get_duck_array()

    def _values_shared_with_parent(self) -> np.ndarray:
        """Return the values, as a view of those of the array that this one was cut from, if any."""
        if self.read_from_parent is None:
            return self.get_duck_array()
        return self.read_from_parent()

    def _view(self, selection: Any, cut: Callable[[np.ndarray], Any]) -> "ComputedArray":
        """Return the view that stands for `selection`, and whose values `cut` takes from ours."""
        view = ComputedArray(selection)
        if self.kept is not None:
            view.kept = cut(self.kept)
        if self.kept is None or self.read_from_parent is not None:
            view.read_from_parent = lambda: cut(self._values_shared_with_parent())
        return view

    def transpose(self, order: Sequence[int]) -> "ComputedArray":
        """Return a view with the axes in another order."""
        return self._view(self.selection.transposed(order), lambda values: values.transpose(order))

    def __getitem__(self, key: Any) -> "ComputedArray":
        """Return the view that a basic key selects."""
        # With the ellipsis, even a single value is a view.
        return self._view(self.selection.indexed(key.tuple), lambda values: values[*key.tuple, ...])

    def _oindex_get(self, key: Any) -> "ComputedArray":
        """Return the part that an outer key selects, which is unread if this array is."""
        kept = None
        if self.kept is not None:
            kept = indexing.NumpyIndexingAdapter(self.kept).oindex[key]
        return ComputedArray(self.selection.indexed(key.tuple), kept)

    def _vindex_get(self, key: Any) -> np.ndarray:
        """Return the values that a vectorised key picks.

        If they are unread, only the smallest grid that holds them all is computed.
        """
        if self.kept is not None:
            return indexing.NumpyIndexingAdapter(self.kept).vindex[key]
        grid_key: list[Any] = []
        key_within_grid: list[Any] = []
        for index, length in zip(key.tuple, self.shape, strict=True):
            if isinstance(index, slice):
                grid_key.append(index)
                key_within_grid.append(slice(None))
            else:
                places = index % length
                distinct_places = np.unique(places)
                grid_key.append(distinct_places)
                key_within_grid.append(np.searchsorted(distinct_places, places))
        grid = indexing.NumpyIndexingAdapter(self.selection.indexed(tuple(grid_key)).compute())
        return grid.vindex[indexing.VectorizedIndexer(tuple(key_within_grid))]

    def _assignment_targets(self) -> list[Any]:
        """Return the arrays to assign to, so that an assignment to a view reaches its parent."""
        shared = self._values_shared_with_parent()
        if self.kept is None:
            self.kept = shared
        arrays = [shared]
        if not np.may_share_memory(shared, self.kept):
            # This view was read before its parent, and so has values of its own.
            arrays.append(self.kept)
        return [indexing.NumpyIndexingAdapter(array) for array in arrays]

    def __setitem__(self, key: Any, value: Any) -> None:
        for target in self._assignment_targets():
            target[key] = value

    def _oindex_set(self, key: Any, value: Any) -> None:
        for target in self._assignment_targets():
            target.oindex[key] = value

    def _vindex_set(self, key: Any, value: Any) -> None:
        for target in self._assignment_targets():
            target.vindex[key] = value


# Looking inside a variable


def computed_array(variable: xr.Variable) -> ComputedArray | None:
    """Return the `ComputedArray` in a variable, also if that has been chunked and nothing more."""
    data: Any = variable._data
    # Chunking makes a graph of two layers: one holds xarray's wrapper of the original array, and
    # the other cuts it up. Any further operation adds a layer.
    if hasattr(data, "dask") and len(data.dask.layers) == 2:
        key = f"original-{data.name}"
        wrapper = data.dask.layers.get(key, {}).get(key)
        data = getattr(wrapper, "array", None)
    if isinstance(data, ComputedArray):
        return data
    return None


def is_in_memory(variable: xr.Variable) -> bool:
    """Return whether a variable's values have been loaded, without loading them."""
    return bool(variable._in_memory)


# Wrapping the writers


def _wrapped_writer(
    method: str, write: Callable[..., Any], prepare: PrepareCall
) -> Callable[..., Any]:
    """Return a writer that takes the same arguments as `write`, and first calls `prepare`."""
    signature = inspect.signature(write)

    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            call = signature.bind(*arguments, **options)
        except TypeError:
            call = None
        if call is None:
            # xarray says best what is wrong with them. It does so outside the `except`, so that
            # its error is not chained to ours.
            return write(*arguments, **options)
        prepare(method, call)
        return write(*call.args, **call.kwargs)

    guarded.__code__ = guarded.__code__.replace(co_filename=_WRAPPER_FILE)
    return functools.update_wrapper(guarded, write)


def wrap_writers(prepare: PrepareCall) -> None:
    """Make the writers of xarray's three containers call `prepare` first, in the whole process."""
    for container in xr.DataTree, xr.Dataset, xr.DataArray:
        for method in "to_netcdf", "to_zarr":
            write = getattr(container, method)
            setattr(container, method, _wrapped_writer(method, write, prepare))


# Reading old pickles


def read_by_key(selection: Any, key: Any) -> np.ndarray:
    """Return the values of a selection at any of xarray's kinds of key, and keep nothing."""
    return indexing.explicit_indexing_adapter(
        key,
        selection.shape,
        indexing.IndexingSupport.OUTER,
        lambda outer_key: selection.indexed(outer_key).compute(),
    )


def _slots_of(container: Any) -> dict[str, Any]:
    """Return the slots of a Dataset or a DataTree, as pickle would store them."""
    _, slots = container.__getstate__()
    return slots


def _set_slots(container: Any, slots: dict[str, Any]) -> None:
    """Set these slots, passing over xarray's own ``__setattr__``."""
    for name, value in slots.items():
        object.__setattr__(container, name, value)


def unpickle_dataset(
    target: xr.Dataset, state: PickledState, change: Callable[[xr.Dataset], xr.Dataset]
) -> None:
    """Turn an empty instance of a subclass into a plain Dataset: `change` of the pickled one."""
    _, pickled_slots = state
    object.__setattr__(target, "__class__", xr.Dataset)
    _set_slots(target, pickled_slots)
    _set_slots(target, _slots_of(change(target)))


def unpickle_tree(
    target: xr.DataTree, state: PickledState, change: Callable[[xr.Dataset], xr.Dataset]
) -> None:
    """Turn an empty instance of a subclass into a plain node, with `change` of the pickled data.

    Pickle has not filled the node's parent yet, so the data are changed apart from the tree.
    """
    pickled_dict, pickled_slots = state
    pickled = (pickled_dict or {}) | pickled_slots
    object.__setattr__(target, "__class__", xr.DataTree)

    detached = xr.DataTree()
    _set_slots(detached, pickled | {"_parent": None, "_children": {}})
    changed = xr.DataTree(change(detached.to_dataset()))

    links = {name: pickled[name] for name in _TREE_LINKS}
    _set_slots(target, pickled | _slots_of(changed) | links)
