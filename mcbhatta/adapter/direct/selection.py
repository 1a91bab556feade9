"""What the ``p`` or ``alpha`` of a direct trace stands for, until its values are read."""

import functools
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._memory import check_memory
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.core.conditional.sources import DirichletDraws, Source
from mcbhatta.core.execution.threads import in_order, thread_count

_VALUES_AT_ONCE = 500_000
_INTERNALS = f"{__package__}.xarray_internals"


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

    @classmethod
    def of(cls, source: Any, name: str, shape: tuple[int, ...], sample_axes: int) -> "Selection":
        picks, axes = tuple(map(np.arange, shape)), tuple(range(len(shape)))
        return cls(source, name, shape, sample_axes, picks, axes)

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


@functools.cache
def internals() -> Any:
    """The module, once a trial has shown that this xarray treats its array as it should."""
    try:
        from mcbhatta.adapter.direct import xarray_internals as module

        trial = xr.Variable(("a", "b"), module.ComputedArray(Selection.of(None, "p", (2, 3), 1)))
        if getattr(module.computed_array(trial[[1, 0], 1:].T), "shape", None) != (2, 2):
            raise TypeError("a selection read the values")
    except Exception as error:  # nobody can say how a private name will change
        raise InputError(
            f"The p of a direct trace needs parts of xarray that have changed in {xr.__version__} "
            f"({error}). Upgrade mcbhatta, install an earlier xarray, or fit with method='nuts'."
        ) from error
    return module


def computed_array(variable: xr.Variable) -> Any:
    """The `ComputedArray` inside, or None. There is none before its module is imported."""
    module = sys.modules.get(_INTERNALS)
    return module and module.computed_array(variable)


def may_be_on_disk(variable: xr.Variable) -> bool:
    with suppress(InputError, AttributeError):
        return "source" in variable.encoding and not internals().in_memory(variable)
    return True


def unread(variable: xr.Variable) -> Selection | None:
    """What a variable stands for, if nobody can have changed it."""
    array = computed_array(variable)
    return array.selection if array is not None and array.kept is None else None


def values_of(variable: xr.Variable) -> Any:
    """As ``.data``, but what is computed is not left behind in the user's trace."""
    selection = None if variable.chunks else unread(variable)
    return variable.data if selection is None else selection.compute()
