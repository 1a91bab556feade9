"""The array inside ``p`` and ``alpha`` of a direct trace, whose values are computed when read.

xarray treats it as it treats a variable in a file: selecting and transposing compute nothing, and
anything else reads the values, which are then kept, and can be changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from mcbhatta._memory import check_memory
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.core.base.threads import in_order, thread_count
from mcbhatta.core.conditional.sources import DirichletDraws, Source

_VALUES_AT_ONCE = 500_000


@pickled_by_kind
@dataclass(frozen=True, eq=False)
class Selection:
    """Part of a variable whose axes were ``(*sample, *batch, category)`` when it was made."""

    source: Source
    name: str
    """``"p"`` or ``"alpha"``."""
    whole: tuple[int, ...]
    sample_axes: int
    picks: tuple[np.ndarray, ...]
    """What is kept along each of those axes; a 0-d one removes its axis."""
    axes: tuple[int, ...]
    """Those that are left, in their present order."""

    def __deepcopy__(self, memo: Any) -> "Selection":
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.picks[axis]) for axis in self.axes)

    def outer(self, key: tuple[Any, ...]) -> "Selection":
        picks = list(self.picks)
        for axis, at in zip(self.axes, key, strict=True):
            picks[axis] = np.asarray(picks[axis][at])
        axes = tuple(axis for axis in self.axes if picks[axis].ndim)
        return replace(self, picks=tuple(picks), axes=axes)

    def untransposed(self) -> "Selection":
        return replace(self, axes=tuple(sorted(self.axes)))

    def _positions(self, first: int, stop: int) -> np.ndarray:
        """Flat among some of the first axes, and shaped as those of them that are left."""
        left = [axis for axis in self.axes if first <= axis < stop]
        flat = np.zeros([len(self.picks[axis]) for axis in left], np.intp)
        for axis in range(first, stop):
            along = self.picks[axis].reshape([-1 if axis == other else 1 for other in left])
            flat = flat * self.whole[axis] + along
        return np.asarray(flat)

    @property
    def samples(self) -> np.ndarray:
        return self._positions(0, self.sample_axes)

    @property
    def groups(self) -> np.ndarray:
        return self._positions(self.sample_axes, len(self.whole) - 1)

    def compute(self) -> np.ndarray:
        check_memory(
            8 * np.prod(self.shape, dtype=float),
            f"Forming these draws of {self.name!r}",
            "Select some groups or draws first, or name other variables with var_names=. mb.save, "
            "mb.estimate and the other analyses take the whole trace without forming them.",
        )
        ordered = self.untransposed()
        samples, groups = ordered.samples.ravel(), ordered.groups.ravel()
        wanted, categories = np.atleast_1d(self.picks[-1]), self.whole[-1]
        every = np.array_equal(wanted, np.arange(categories))
        values = np.empty((len(samples), len(groups), len(wanted)))
        make = self.source.draw if self.name == "p" else self.source.model.alpha
        vectors = max(_VALUES_AT_ONCE // categories, 1)
        height = min(max(len(samples), 1), vectors)
        width = vectors // height

        def fill(corner: tuple[int, int]) -> None:
            rows, columns = (
                slice(corner[0], corner[0] + height),
                slice(corner[1], corner[1] + width),
            )
            block = make(samples[rows], groups[columns])
            values[rows, columns] = block if every else block[..., wanted]

        corners = [
            (i, j) for j in range(0, len(groups), width) for i in range(0, len(samples), height)
        ]
        list(in_order(fill, corners, thread_count()))
        return values.reshape(ordered.shape).transpose([ordered.axes.index(a) for a in self.axes])

    def as_draws(self, sample_axes: int, chains: int) -> DirichletDraws | None:
        """None unless the first axes are all its samples, and the last is all its categories."""
        last, order = len(self.whole) - 1, self.picks[-1]
        sampled = [axis < self.sample_axes for axis in self.axes]
        if (
            sampled != [i < sample_axes for i in range(len(sampled))]
            or self.axes[-1] != last
            or not np.array_equal(np.sort(order), np.arange(self.whole[-1]))
        ):
            return None
        draws = DirichletDraws(self.source, self.samples.reshape(chains, -1), self.groups)
        return draws if (np.diff(order) > 0).all() else replace(draws, order=order)


@pickled_by_kind
class ComputedArray(indexing.ExplicitlyIndexedNDArrayMixin):
    in_whole: Callable[[], np.ndarray] | None = None
    """For a slice of an unread array: reads that array, and gives the slice as a view of it."""

    def __init__(self, selection: Selection, kept: np.ndarray | None = None) -> None:
        self.selection, self.kept = selection, kept

    @classmethod
    def of(cls, source: Source, name: str, shape: tuple[int, ...], sample_axes: int) -> Any:
        picks, axes = tuple(map(np.arange, shape)), tuple(range(len(shape)))
        return cls(Selection(source, name, shape, sample_axes, picks, axes))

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

    def _view(self, selection: Selection, cut: Callable[[np.ndarray], Any]) -> "ComputedArray":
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
        return self._view(replace(self.selection, axes=axes), lambda own: own.transpose(order))

    def __getitem__(self, key: Any) -> "ComputedArray":
        return self._view(self.selection.outer(key.tuple), lambda own: own[*key.tuple, ...])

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


def read_by_key(array: ComputedArray, key: Any) -> np.ndarray:
    """For any of xarray's kinds of key, and with nothing kept."""
    return indexing.explicit_indexing_adapter(
        key,
        array.shape,
        indexing.IndexingSupport.OUTER,
        lambda at: array.selection.outer(at).compute(),
    )


def computed_array(variable: xr.Variable) -> ComputedArray | None:
    """What is inside, also if it has been chunked and nothing more."""
    data: Any = variable._data
    if hasattr(data, "dask") and len(data.dask.layers) == 2:
        key = f"original-{data.name}"
        data = getattr(data.dask.layers.get(key, {}).get(key), "array", None)
    return data if isinstance(data, ComputedArray) else None


def unread(variable: xr.Variable) -> Selection | None:
    """What a variable stands for, if nobody can have changed it."""
    array = computed_array(variable)
    return array.selection if array is not None and array.kept is None else None


def values_of(variable: xr.Variable) -> Any:
    """As ``.data``, but what is computed is not left behind in the user's trace."""
    selection = None if variable.chunks else unread(variable)
    return variable.data if selection is None else selection.compute()
