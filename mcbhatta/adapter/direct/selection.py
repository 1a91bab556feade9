"""What the ``p`` or ``alpha`` of a direct trace stands for, until its values are read.

Such a variable holds a `Selection`, which remembers the places that were selected along each axis,
and computes the values at just those places. The variable is *unread* until something asks for its
values. From then on it keeps them, and the user may have changed them.

The array that carries a selection inside a variable is in `xarray_internals`. The functions at the
end of this module are the way to it.
"""

import functools
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.core.conditional.sources import DirichletDraws, Source
from mcbhatta.core.execution.parallel import in_order, thread_count

# A thread computes about this many values at a time. More would need more memory beside the
# result, and fewer would spend more of the time in Python.
_VALUES_AT_ONCE = 500_000

_INTERNALS_MODULE = f"{__package__}.xarray_internals"


@pickled_by_kind
@dataclass(frozen=True, eq=False)
class Selection:
    """Part of a variable whose axes were ``(*sample, *batch, category)`` when it was made.

    An axis is always known by its place in that original order. For a p of the shape
    ``(chain, draw, group, category)``, ``p[0].T`` has the `axes` ``(3, 2, 1)``, and its first pick
    is the 0-d array 0. Old pickles hold the names of the fields.
    """

    source: Source
    """Gives α and p for any samples and groups."""
    name: str
    """``"p"`` or ``"alpha"``."""
    whole: tuple[int, ...]
    """The original shape."""
    sample_axes: int
    """How many of the original axes run over the samples."""
    picks: tuple[np.ndarray, ...]
    """The places that are kept along each original axis. A 0-d array removes its axis."""
    axes: tuple[int, ...]
    """The axes that are left, in their present order."""

    @classmethod
    def of(cls, source: Any, name: str, shape: tuple[int, ...], sample_axes: int) -> "Selection":
        """Return the selection of a whole variable."""
        return cls(
            source=source,
            name=name,
            whole=shape,
            sample_axes=sample_axes,
            picks=tuple(np.arange(length) for length in shape),
            axes=tuple(range(len(shape))),
        )

    def __deepcopy__(self, memo: Any) -> "Selection":
        # Nothing in it ever changes, and its source may be large.
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The present shape."""
        return tuple(len(self.picks[axis]) for axis in self.axes)

    @property
    def category_axis(self) -> int:
        """The original axis of the categories."""
        return len(self.whole) - 1

    @property
    def samples(self) -> np.ndarray:
        """The source's number for each selected sample, shaped as the sample axes that are left."""
        return self._flat_positions(0, self.sample_axes)

    @property
    def groups(self) -> np.ndarray:
        """The source's number for each selected group, shaped as the batch axes that are left."""
        return self._flat_positions(self.sample_axes, self.category_axis)

    def _flat_positions(self, start: int, stop: int) -> np.ndarray:
        """Return the selected places, counted through the original axes from `start` to `stop`.

        The result has those of the axes that are left, in their present order.
        """
        axes_left = [axis for axis in self.axes if start <= axis < stop]
        positions = np.zeros([len(self.picks[axis]) for axis in axes_left], np.intp)
        for axis in range(start, stop):
            broadcast_shape = [-1 if other == axis else 1 for other in axes_left]
            positions = positions * self.whole[axis] + self.picks[axis].reshape(broadcast_shape)
        return np.asarray(positions)

    def indexed(self, key: tuple[Any, ...]) -> "Selection":
        """Return the part that a key selects. Each of its items acts on one present axis alone."""
        picks = list(self.picks)
        for axis, index in zip(self.axes, key, strict=True):
            picks[axis] = np.asarray(picks[axis][index])
        axes_left = tuple(axis for axis in self.axes if picks[axis].ndim)
        return replace(self, picks=tuple(picks), axes=axes_left)

    def transposed(self, order: Sequence[int]) -> "Selection":
        """Return the selection with its present axes in another order."""
        return replace(self, axes=tuple(self.axes[position] for position in order))

    def untransposed(self) -> "Selection":
        """Return the selection with its axes in their original order."""
        return replace(self, axes=tuple(sorted(self.axes)))

    def compute(self) -> np.ndarray:
        """Return the selected values, in the present shape."""
        check_memory(
            np.dtype(float).itemsize * np.prod(self.shape, dtype=float),
            f"Forming these draws of {self.name!r}",
            "Select some groups or draws first, or name other variables with var_names=. mb.save, "
            "mb.estimate and the other analyses take the whole trace without forming them.",
        )
        ordered = self.untransposed()
        values = self._values_at(ordered.samples.ravel(), ordered.groups.ravel())
        present_order = [ordered.axes.index(axis) for axis in self.axes]
        return values.reshape(ordered.shape).transpose(present_order)

    def _values_at(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return the values in the selected categories, as ``(sample, group, category)``.

        Whole vectors are computed, a block at a time and on threads.
        """
        category_count = self.whole[-1]
        categories = np.atleast_1d(self.picks[-1])
        keeps_whole_vectors = np.array_equal(categories, np.arange(category_count))
        compute_block = self.source.draw if self.name == "p" else self.source.model.alpha
        values = np.empty((len(samples), len(groups), len(categories)))

        def fill(cuts: tuple[slice, slice]) -> None:
            sample_cut, group_cut = cuts
            block = compute_block(samples[sample_cut], groups[group_cut])
            if not keeps_whole_vectors:
                block = block[..., categories]
            values[sample_cut, group_cut] = block

        blocks = _block_cuts(len(samples), len(groups), category_count)
        list(in_order(fill, blocks, thread_count()))
        return values

    def as_draws(self, sample_axes: int, chains: int) -> DirichletDraws | None:
        """Return what stands for the values as ``(chain, draw, *batch, category)``, or None.

        It is None unless the first `sample_axes` present axes are just those of the samples, and
        the last has all the categories, in any order. The samples are parted into `chains` rows.
        """
        is_sample_axis = [axis < self.sample_axes for axis in self.axes]
        is_leading = [position < sample_axes for position in range(len(self.axes))]
        if is_sample_axis != is_leading or self.axes[-1] != self.category_axis:
            return None
        category_order = self.picks[-1]
        if not np.array_equal(np.sort(category_order), np.arange(self.whole[-1])):
            return None
        draws = DirichletDraws(self.source, self.samples.reshape(chains, -1), self.groups)
        if (np.diff(category_order) > 0).all():
            return draws
        return replace(draws, order=category_order)


def _block_cuts(samples: int, groups: int, categories: int) -> list[tuple[slice, slice]]:
    """Return the samples and the groups of each block. A block takes all the samples if it can."""
    vectors_at_once = max(_VALUES_AT_ONCE // categories, 1)
    samples_at_once = min(max(samples, 1), vectors_at_once)
    groups_at_once = vectors_at_once // samples_at_once
    cuts = []
    for first_group in range(0, groups, groups_at_once):
        group_cut = slice(first_group, first_group + groups_at_once)
        for first_sample in range(0, samples, samples_at_once):
            sample_cut = slice(first_sample, first_sample + samples_at_once)
            cuts.append((sample_cut, group_cut))
    return cuts


# Selections inside xarray's variables


@functools.cache
def checked_internals() -> Any:
    """Return the module `xarray_internals`, once a trial has shown that it suits this xarray.

    It is imported only here, so that a new xarray can break nothing but direct traces.
    """
    try:
        from mcbhatta.adapter.direct import xarray_internals

        # Without a source, this selection fails if anything asks for its values.
        selection = Selection.of(None, "p", (2, 3), sample_axes=1)
        trial = xr.Variable(("a", "b"), xarray_internals.ComputedArray(selection))
        selected = xarray_internals.computed_array(trial[[1, 0], 1:].T)
        if selected is None or selected.shape != (2, 2):
            raise TypeError("a selection read the values")
    except Exception as error:  # Nobody can say how a private name will change.
        raise InputError(
            f"The p of a direct trace needs parts of xarray that have changed in {xr.__version__} "
            f"({error}). Upgrade mcbhatta, install an earlier xarray, or fit with method='nuts'."
        ) from error
    return xarray_internals


def computed_variable(
    dims: Sequence[Hashable], selection: Selection, attrs: Mapping[Hashable, Any] | None = None
) -> xr.Variable:
    """Return an unread variable that stands for a selection."""
    return xr.Variable(dims, checked_internals().ComputedArray(selection), attrs)


def computed_array(variable: xr.Variable) -> Any:
    """Return the `ComputedArray` inside a variable, read or not, or None if there is none."""
    xarray_internals = sys.modules.get(_INTERNALS_MODULE)
    if xarray_internals is None:
        # No such array can exist before its module is imported.
        return None
    return xarray_internals.computed_array(variable)


def unread_selection(variable: xr.Variable) -> Selection | None:
    """Return what a variable stands for if it is unread, so that nobody can have changed it."""
    array = computed_array(variable)
    if array is None or array.kept is not None:
        return None
    return array.selection


def values_of(variable: xr.Variable) -> Any:
    """Return a variable's ``.data``, without leaving what is computed in the user's trace."""
    if variable.chunks:
        return variable.data
    selection = unread_selection(variable)
    if selection is None:
        return variable.data
    return selection.compute()


def may_be_on_disk(variable: xr.Variable) -> bool:
    """Return whether a variable came from a file, and is not known to have been loaded."""
    if "source" not in variable.encoding:
        return False
    try:
        return not checked_internals().is_in_memory(variable)
    except (InputError, AttributeError):
        # This xarray does not tell, and that must not stop a result from being saved.
        return True
