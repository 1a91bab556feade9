"""Labels a variable, and finds the dim that holds its categories.

A prediction states that dim in an attr. For any other variable, the values decide where they can:
the category dim is the one along which the draws sum to one. Failing that, the rest of the trace
may show it. Otherwise the last dim is taken, with a doubt.

All of this looks only at a *probe*, which is a few entries along each dim. Every draw is checked
later, in the pass that uses it.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.sample_dims import dims_of_draw
from mcbhatta.adapter.read.trace import Group
from mcbhatta.adapter.read.vector_sets import is_near_one, joined_vectors

# The attr in which a prediction names its category dim. It is empty for coins, and it is stored.
STATED_CATEGORY = "mcbhatta_category_dim"

# A probe takes about this many entries along each dim. More would be surer, and slower to read.
_PROBED_ENTRIES = 12

# A probe grows as a power of the number of dims, so from this many on it takes fewer along each.
_MANY_DIMS = 6
_PROBED_ENTRIES_OF_MANY_DIMS = 2

# If most draws sum to one, they are taken for vectors, and the others for damaged draws.
_MAJORITY = 0.5

# A sum is constant if it varies this much less than its entries. This leaves room for rounding.
_MOST_VARIATION_OF_SUM = 1e-5

# ArviZ gives such names to the axes that nobody named: p_dim_0, p_dim_1 and so on.
_DEFAULT_DIM = re.compile(r"(?P<stem>.*)dim_(?P<axis>\d+)")

REGRESSION_REMEDY = (
    "For the probabilities of a regression, first put them in the trace, by "
    "mb.predict(trace, model)."
)

_BOTH_REMEDIES = (
    "If the entries are separate probabilities, pass binary=True; if they are unnormalised "
    "weights, pass normalize=True (on the command line: --binary, --normalize)."
)


class Reading(NamedTuple):
    """How the user asked for a variable to be read."""

    dim: Hashable | None = None
    """The category dim, if it was named."""
    binary: bool = False
    """Whether each entry is a coin."""
    normalize: bool = False
    """Whether each draw is to be divided by its sum."""
    concentration: bool = False
    """Whether the draws are those of a Dirichlet's α."""

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Reading":
        """Return the reading that the keywords of a public function ask for."""
        return cls(
            dim=options.get("dim"),
            binary=options.get("binary", False),
            normalize=options.get("normalize", False),
        )

    def completed_by(self, array: xr.DataArray) -> "Reading":
        """Return this reading with what the variable states of itself, unless the user said it."""
        stated_dim = array.attrs.get(STATED_CATEGORY)
        if not isinstance(stated_dim, str) or self.binary or self.dim is not None:
            return self
        if stated_dim in array.dims:
            return self._replace(dim=stated_dim)
        # An attr outlives a choice of one category, which leaves coins and a scalar coord.
        has_coins = stated_dim == "" or stated_dim in array.coords
        if has_coins and not self.normalize:
            return self._replace(binary=True)
        return self


# Labelling a variable


def as_data_array(values: Any, name: Hashable, reading: Reading, alone: bool) -> xr.DataArray:
    """Return a variable as a DataArray of real numbers. Bare arrays get ArviZ's default dims.

    `alone` says that the array was given by itself, and not as one variable of a group.
    """
    numbers = _as_real_numbers(values)
    if numbers is None:
        raise InputError(
            f"{name!r} is not a rectangular array of real numbers (got {type(values).__name__}). "
            "Pass a trace, an xarray object or a numeric array; density matrices go to "
            "mb.quantum.estimate."
        )
    if isinstance(numbers, xr.DataArray):
        return numbers.rename(name)
    dims = _default_dims(numbers, name, reading, alone=alone)
    return xr.DataArray(numbers, dims=dims, name=name)


def _as_real_numbers(values: Any) -> Any:
    """Return the values as an array of real numbers, or None if they are none."""
    try:
        if isinstance(values, np.ma.MaskedArray) and values.dtype.kind != "c":
            values = np.ma.filled(values.astype(float), np.nan)
        elif not hasattr(values, "chunks"):
            # The arrays of xarray and Dask have chunks. They may be lazy, and stay as they are.
            values = np.asarray(values)
        if values.dtype.kind == "O" and values.ndim > 0:
            values = values.astype(float)
    except (TypeError, ValueError):
        return None
    if values.dtype.kind not in "biuf":
        return None
    return values


def _default_dims(array: np.ndarray, name: Hashable, reading: Reading, *, alone: bool) -> list[str]:
    """Return the dims of a bare array.

    Two axes are ``(draw, category)`` if the rows are vectors. Otherwise they are the
    ``(chain, draw)`` of a scalar, where that is plausible.
    """
    if array.ndim == 0:
        raise InputError(
            f"{name!r} is a single value, not draws. Pass a trace or an array of draws."
        )
    if array.ndim == 1:
        return ["draw"]
    if array.ndim == 2 and array.size > 0 and not reading.binary:
        with np.errstate(invalid="ignore"):
            is_vector = is_near_one(array.sum(axis=1, dtype=float))
        if reading.normalize or is_vector.mean() >= _MAJORITY:
            return ["draw", f"{name}_dim_0"]
        rows, columns = array.shape
        if alone or rows > columns:
            raise _row_sum_error(array, name, bad_row=int(is_vector.argmin()))
    other_dims = [f"{name}_dim_{axis}" for axis in range(array.ndim - 2)]
    return ["chain", "draw", *other_dims]


def _row_sum_error(array: np.ndarray, name: Hashable, bad_row: int) -> InputError:
    """Return the error for a bare 2-D array whose rows are no vectors."""
    remedy = joined_vectors(array)
    if remedy:
        return InputError(f"The rows of the 2-D array {name!r} do not sum to one. {remedy}")
    return InputError(
        f"The rows of the 2-D array {name!r} do not sum to one (draw {bad_row} sums to "
        f"{array[bad_row].sum():.6g}). If it is (chain, draw) of one probability, pass "
        "binary=True; if it is (draw, category) of unnormalised weights, pass "
        "normalize=True."
    )


# Choosing the category dim


def choose_category_dim(
    array: xr.DataArray, sample_dims: tuple[Hashable, ...], group: Group, reading: Reading
) -> tuple[Hashable | None, tuple[str, ...]]:
    """Return the category dim, or None for coins, and a doubt if nothing decides it."""
    if array.size == 0:
        # There is nothing to look at, and `sample_layout` will refuse it.
        return None, ()
    draw_dims = dims_of_draw(array, sample_dims)
    _check_reading(array, draw_dims, reading)
    if reading.binary or not draw_dims:
        return None, ()

    guess = reading.dim
    if guess is None:
        guess = simplex_dim(array, draw_dims)
    if guess is None:
        # Without normalize, the check of every draw then reports the first bad one along this dim.
        guess = draw_dims[-1]
    if array.sizes[guess] < 2:
        raise InputError(f"{array.name!r} has only one category along {guess!r}. {_BOTH_REMEDIES}")
    if reading.dim is not None:
        return guess, ()
    return _settle_guess(array, guess, sample_dims, group, reading)


def _check_reading(array: xr.DataArray, draw_dims: list[Hashable], reading: Reading) -> None:
    """Raise an error if the options contradict each other, or the dims of a draw."""
    if reading.binary and (reading.normalize or reading.dim is not None):
        raise InputError(
            "binary=True reads every entry as its own probability, so there is no category dim to "
            "name or normalise. Pass binary=True alone, or leave it out."
        )
    if reading.dim is not None and reading.dim not in draw_dims:
        raise InputError(
            f"{array.name!r} has no category dim {reading.dim!r}. Choose from {listing(draw_dims)}."
        )
    if reading.normalize and not draw_dims:
        raise InputError(
            f"{array.name!r} is a scalar, so it has no categories to normalise over. Pass a vector."
        )


def _settle_guess(
    array: xr.DataArray,
    guess: Hashable,
    sample_dims: tuple[Hashable, ...],
    group: Group,
    reading: Reading,
) -> tuple[Hashable, tuple[str, ...]]:
    """Return the category dim once the other dims have been weighed against `guess`, and doubts."""
    draw_dims = dims_of_draw(array, sample_dims)
    possible_dims = [dim for dim in draw_dims if array.sizes[dim] > 1]
    if len(possible_dims) < 2 or _are_default_dims(possible_dims):
        return guess, ()

    # The variable's own sums are the best evidence.
    summing_dims = _simplex_dims(array, possible_dims)
    if not summing_dims:
        if not reading.normalize:
            # The check of every draw will refuse it.
            return guess, ()
        summing_dims = [dim for dim in _constant_sum_dims(array, draw_dims) if dim in possible_dims]
    if len(summing_dims) == 1:
        return summing_dims[0], ()

    # Next comes the rest of the trace. Shares may be wanted along any dim, so it can only confirm
    # the guess for them. A concentration has just one reading, so there it can overrule the guess.
    strong_hints, all_hints = _hints_from_trace(array, possible_dims, sample_dims, group)
    if len(strong_hints) == 1 and (reading.concentration or guess in strong_hints):
        return strong_hints.pop(), ()
    if all_hints == {guess} or guess == "category":
        return guess, ()

    other_dims = [dim for dim in possible_dims if dim != guess]
    doubt = (
        f"{guess!r} was taken for the category dim, only because it comes last, and "
        f"{listing(other_dims)} could be meant; say which with dim= (--dim)"
    )
    return guess, (doubt,)


def _are_default_dims(dims: list[Hashable]) -> bool:
    """Return whether these are the axes of one array that nobody named, in their order.

    The categories of such an array come last, by convention.
    """
    stems = set()
    axes = []
    for dim in dims:
        match = _DEFAULT_DIM.fullmatch(str(dim))
        if match is None:
            return False
        stems.add(match["stem"])
        axes.append(int(match["axis"]))
    return len(stems) == 1 and axes == sorted(axes)


def _hints_from_trace(
    array: xr.DataArray,
    possible_dims: list[Hashable],
    sample_dims: tuple[Hashable, ...],
    group: Group,
) -> tuple[set[Hashable], set[Hashable]]:
    """Return the strong hints at the category dim that the trace gives, and all of its hints.

    A hint is one of `possible_dims` that holds the categories of another variable, or comes last in
    observed data. It is strong if that variable has just the same dims.
    """
    strong_hints = {dims[-1] for dims in group.observed if set(dims) == set(possible_dims)}
    weak_hints: set[Hashable] = set()
    for name, sibling in group.variables.items():
        if name == array.name or not _holds_float_draws(sibling, sample_dims):
            continue
        sibling_dims = [dim for dim in dims_of_draw(sibling, sample_dims) if sibling.sizes[dim] > 1]
        shared_dims = [dim for dim in sibling_dims if dim in possible_dims]
        hints = _simplex_dims(sibling, shared_dims)
        if set(sibling_dims) == set(possible_dims):
            strong_hints.update(hints)
        else:
            weak_hints.update(hints)
    return strong_hints, strong_hints | weak_hints


def _holds_float_draws(variable: Any, sample_dims: tuple[Hashable, ...]) -> bool:
    """Return whether a variable is a labelled array of floats along these sample dims."""
    if not isinstance(variable, xr.DataArray) or variable.dtype.kind != "f":
        return False
    return variable.size > 0 and set(sample_dims) <= set(variable.dims)


# What the sums show


def probe(array: xr.DataArray, whole_dim: Hashable | None = None) -> np.ndarray:
    """Return a few entries along each dim, but all along `whole_dim`, which is swapped to last."""
    entries = _PROBED_ENTRIES if array.ndim < _MANY_DIMS else _PROBED_ENTRIES_OF_MANY_DIMS
    slices: dict[Hashable, slice] = {}
    for axis, (dim, size) in enumerate(array.sizes.items()):
        if dim == whole_dim:
            continue
        # Of a chunked trace, only the first chunk is read.
        stop = array.chunks[axis][0] if array.chunks else size
        step = max(1, stop // entries)
        slices[dim] = slice(0, stop, step)
    values = np.asarray(array.variable.isel(slices).values, dtype=float)
    if whole_dim is None:
        return values
    return values.swapaxes(array.dims.index(whole_dim), -1)


def _share_summing_to_one(array: xr.DataArray, dim: Hashable) -> float:
    """Return the share of the finite sums along `dim` that are one. A single entry is no sum."""
    if array.sizes[dim] < 2:
        return 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        totals = probe(array, dim).sum(axis=-1)
    totals = totals[np.isfinite(totals)]
    if totals.size == 0:
        return 0.0
    return float(is_near_one(totals).mean())


def simplex_dim(array: xr.DataArray, dims: list[Hashable]) -> Hashable | None:
    """Return the last of `dims` along which all draws sum to one, or else along which most do."""
    best_dim = None
    best_share = _MAJORITY
    for dim in reversed(dims):
        share = _share_summing_to_one(array, dim)
        if share == 1:
            return dim
        if share > best_share:
            best_dim = dim
            best_share = share
    return best_dim


def _simplex_dims(array: xr.DataArray, dims: list[Hashable]) -> list[Hashable]:
    """Return each of `dims` along which all the draws sum to one."""
    return [dim for dim in dims if _share_summing_to_one(array, dim) == 1]


def _constant_sum_dims(array: xr.DataArray, draw_dims: list[Hashable]) -> list[Hashable]:
    """Return the dims along which each vector has the same sum in every draw, as percentages do."""
    sample_axes = tuple(range(array.ndim - len(draw_dims)))
    constant_dims = []
    for dim in draw_dims:
        batch_dims = [other for other in draw_dims if other != dim]
        entries = probe(array.transpose(..., *batch_dims, dim), dim)
        variation_of_sums = _largest_relative_range(entries.sum(axis=-1), sample_axes)
        variation_of_entries = _largest_relative_range(entries, sample_axes)
        if variation_of_sums < _MOST_VARIATION_OF_SUM * variation_of_entries:
            constant_dims.append(dim)
    return constant_dims


def _largest_relative_range(values: np.ndarray, sample_axes: tuple[int, ...]) -> float:
    """Return the most that any value varies over the draws, relative to its size."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        relative_ranges = np.ptp(values, axis=sample_axes) / np.abs(values).max(axis=sample_axes)
    return float(np.nan_to_num(relative_ranges).max())


def sum_remedy(draws: np.ndarray, labels: Any) -> str:
    """Return only the advice that can be right for ``(draw, category)`` that do not sum to one.

    `labels` are those of the categories.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        is_vector = is_near_one(draws.sum(axis=-1, dtype=float))
    if is_vector.mean() > _MAJORITY:
        return "Most draws do sum to one, so this one is damaged or cut off. Drop it."
    remedy = joined_vectors(draws, labels)
    if remedy:
        return remedy
    remedies = ["If another dim holds the categories, pass dim= (--dim)."]
    if (draws <= 1).all():
        remedies.append("If the entries are separate probabilities, pass binary=True (--binary).")
    remedies.append("If they are unnormalised weights, pass normalize=True (--normalize).")
    return " ".join(remedies)
