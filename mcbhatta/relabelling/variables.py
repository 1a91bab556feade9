"""The variables of a trace: which of them hold components, and what each says about them.

A `Task` says where the components are. A variable may run over them along a dim, or refer to them
by its values: an *allocation* names a component for each item, and a *complement* is the
probability of the first of two.

A *view* turns the draws of one variable into *features*, ``(draw, component, feature)``: numbers
that describe a component, whatever the labels of the others. Components are compared by the squared
distance between their features. Each kind of variable has its own kind of view.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.categories import Reading, as_data_array, simplex_dim
from mcbhatta.adapter.read.provenance import PERMUTATION
from mcbhatta.adapter.read.sample_dims import SampleDims, with_sample_dims
from mcbhatta.adapter.read.trace import MOST_LISTED_VARIABLES, Group
from mcbhatta.analysis.results import LEAST_DIVISOR
from mcbhatta.core.execution import backend

# The variable of the record that says where a draw's matching nearly ties.
NEAR_TIE = "relabel_near_tie"


Names = Hashable | Sequence[Hashable] | None
Arrays = dict[Hashable, xr.DataArray]

# The least variance, as a share of the whole, that double and single precision can resolve.
LEAST_VARIANCE = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-6}

# A last share that is computed as one minus the others can fall just below zero.
LEAST_SHARE = -1e-9

# Shares sum to one only roughly, so a bound on the length of their roots is raised by this factor.
LENGTH_MARGIN = 1.001

# A mixture's weights may miss one by this much, since sticks that are cut off leave a little over.
MOST_LEFT_OVER = 0.01

# A component is nearly empty if its weight is under this share of the largest.
EMPTY_SHARE = 0.01


# Where the components are


class Task(NamedTuple):
    """Where a trace holds its components, and which variables refer to them by value."""

    component_dims: list[Hashable]
    component_count: int
    sample_dims: tuple[Hashable, ...]
    allocations: dict[Hashable, int]
    """The variables whose values are components, each with the label of the first component."""
    complements: list[Hashable]
    """The probabilities of the first of two components."""

    def has_draws(self, array: xr.DataArray) -> bool:
        """Return whether a variable has all the sample dims."""
        return set(self.sample_dims) <= set(array.dims)

    def permuted_dims(self, array: xr.DataArray) -> list[Hashable]:
        """Return the dims along which a variable is permuted."""
        if not self.has_draws(array):
            return []
        return [dim for dim in array.dims if dim in self.component_dims]


def as_names(given: Names) -> list[Hashable]:
    """Return none, one or several names as a list."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return list(given)
    return [given]


def _has_any_dim(array: xr.DataArray, dims: Iterable[Hashable]) -> bool:
    return any(dim in array.dims for dim in dims)


def _with_certain_sample_dims(
    name: Hashable, array: xr.DataArray, given: object, group: Group, asked: SampleDims
) -> tuple[xr.DataArray, tuple[Hashable, ...]]:
    """Return a variable and its sample dims. A doubt about which they are is an error here.

    `given` is the variable as the user gave it, and `array` is the same as a DataArray.
    """
    array, sample_dims, doubted_group = with_sample_dims(array, given, group, asked)
    new_doubts = doubted_group.provenance.doubts[len(group.provenance.doubts) :]
    if new_doubts:
        raise InputError(f"{name!r} cannot be relabelled yet: {new_doubts[0]}.")
    return array, sample_dims


def labelled_variables(
    group: Group, component_dims: list[Hashable], asked: SampleDims
) -> tuple[Arrays, tuple[Hashable, ...]]:
    """Return all the variables as DataArrays, and the sample dims of the first with components.

    `asked` is the user's ``sample_dims``.
    """
    arrays = {}
    sample_dims = None
    for name, given in group.variables.items():
        array = given
        if not isinstance(given, xr.DataArray):
            array = as_data_array(given, name, Reading(), False)
        was_bare = array is not given
        is_first_with_components = sample_dims is None and _has_any_dim(array, component_dims)
        if was_bare or is_first_with_components:
            array, array_sample_dims = _with_certain_sample_dims(name, array, given, group, asked)
            # Its dims may have been renamed just now.
            if sample_dims is None and _has_any_dim(array, component_dims):
                sample_dims = array_sample_dims
        arrays[name] = array

    all_dims = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    excluded_dims = sample_dims if sample_dims else SAMPLE_DIMS
    choices = [dim for dim in all_dims if dim not in excluded_dims]
    if sample_dims is None or not component_dims or not set(component_dims) <= set(choices):
        raise InputError(
            f"dim is {listing(component_dims)}, but the draws have the dims {listing(choices)}. "
            "Name the one that runs over the components."
        )
    return arrays, sample_dims


def _component_labels(arrays: Arrays, component_dims: list[Hashable]) -> np.ndarray:
    """Return the labels along the first of the dims, which must all have one length."""
    labels = {}
    for array in arrays.values():
        for dim in array.dims:
            if dim in component_dims:
                labels[dim] = array[dim].values
    sizes = {dim: len(labels[dim]) for dim in component_dims}
    first_labels = labels[component_dims[0]]
    if len(set(sizes.values())) > 1 or len(first_labels) < 2:
        raise InputError(
            f"The dims have the lengths {sizes}. Name only those that run over the same two or "
            "more components."
        )
    return first_labels


def _check_complement(name: Hashable, array: xr.DataArray, component_count: int) -> None:
    """Refuse all but a probability, and any but two components."""
    if component_count != 2 or not 0 <= float(array.min()) <= float(array.max()) <= 1:
        raise InputError(
            f"complement turns a probability into one minus it when two components swap, but "
            f"there are {component_count}, or {name!r} is not between 0 and 1. Leave it out."
        )


def _first_label(allocation: xr.DataArray, labels: np.ndarray) -> int:
    """Return the value for the first component: 0, or 1 as in Stan if the dim is labelled so."""
    count = len(labels)
    low = float(allocation.min())
    high = float(allocation.max())
    counts_from_one = low >= 1 and labels.tolist() == list(range(1, count + 1))
    first = 1 if counts_from_one else 0
    is_in_range = low >= first and high < count + first
    if not is_in_range or not (allocation % 1 == 0).all():
        raise InputError(
            f"{allocation.name!r} runs from {low:g} to {high:g}, but allocations to {count} "
            f"components are whole numbers from 0 to {count - 1}, or from 1 if the dim is "
            "labelled so. Leave it out of allocations, or correct it."
        )
    return first


def make_task(
    arrays: Arrays,
    component_dims: list[Hashable],
    sample_dims: tuple[Hashable, ...],
    allocations: Names,
    complement: Names,
) -> Task:
    """Return the task, after checking the variables that the user named."""
    labels = _component_labels(arrays, component_dims)
    allocation_names = as_names(allocations)
    complements = as_names(complement)
    for name in (*allocation_names, *complements):
        if name not in arrays or not set(sample_dims) <= set(arrays[name].dims):
            choices = listing(arrays, MOST_LISTED_VARIABLES)
            raise InputError(f"No draws of {name!r}. Choose from {choices}.")
    for name in complements:
        _check_complement(name, arrays[name], len(labels))
    return Task(
        component_dims=component_dims,
        component_count=len(labels),
        sample_dims=sample_dims,
        allocations={name: _first_label(arrays[name], labels) for name in allocation_names},
        complements=complements,
    )


# What each variable says about them


class Reference(NamedTuple):
    """What the draws of one view are matched to."""

    centre: np.ndarray
    """The usual features in each place, ``(place, feature)``."""
    variance: np.ndarray
    """Each feature's mean squared distance from the centre."""

    def pull(self) -> np.ndarray:
        """Return what a unit of each feature adds to a score, ``(place, feature)``."""
        return self.centre / self.variance


class Priority(IntEnum):
    """The ways to order the places. The highest that any view offers is used."""

    POSITION_OF_MASS = 0
    DIAGONAL = 1
    SHARE = 2
    MEAN = 3


class Ordering(NamedTuple):
    """A way to put the places in an order that means something to the user."""

    priority: Priority
    sort_key: np.ndarray
    """One number for each place, which is to rise."""
    wording: str
    separation: float = 0.0
    """The least gap between places, in standard deviations. It decides between equal priorities."""


@dataclass(kw_only=True)
class View(ABC):
    """One variable, as the matching sees it."""

    name: str
    values: Any
    """``(*sample, component, ...)``, in NumPy or Dask."""
    component_count: int

    def raw_features(self, draws: np.ndarray) -> np.ndarray:
        """Return the features of some draws of `values`, before they are put on their scale."""
        return draws.reshape(len(draws), self.component_count, -1)

    @abstractmethod
    def learn_scale(self, draws: np.ndarray) -> None:
        """Set the features' scale from a few draws of `values`, whose labels do not matter."""

    @abstractmethod
    def features(self, draws: np.ndarray) -> np.ndarray:
        """Return the features of some draws of `values`, ``(draw, component, feature)``."""

    @abstractmethod
    def sum_of_squares(self, features: np.ndarray, weights: np.ndarray) -> Any:
        """Return each feature's weighted sum of squares, if `best_reference` needs it."""

    @abstractmethod
    def best_reference(self, sums: np.ndarray, squares: Any, presence: np.ndarray) -> Reference:
        """Return the reference that is closest to the permuted draws.

        `sums`, ``(place, feature)``, and `squares` are weighted sums over all the draws. They count
        each place by its mean `presence`.
        """

    @abstractmethod
    def ordering(self, reference: Reference) -> Ordering:
        """Return the order of the places that this variable suggests."""

    def length_bound(self) -> float:
        """Return a bound on the length of one component's features, or infinity if it has none."""
        return np.inf

    def bad_values_error(self) -> InputError:
        """Return the error to raise if the features are not finite."""
        return InputError(
            f"{self.name!r} has values that are not finite, or shares below zero. Fix the model, "
            "or leave it out of by=."
        )


@dataclass(kw_only=True)
class RealView(View):
    """Real parameters. Each feature is standardised by its own variance within components."""

    raw_mean: Any = 0.0
    raw_deviation: Any = 1.0
    """These two bring the features near one, so that sums of their squares keep their digits."""

    def learn_scale(self, draws: np.ndarray) -> None:
        features = self.features(draws)
        deviation = features.std(axis=(0, 1))
        self.raw_mean = features.mean(axis=(0, 1))
        self.raw_deviation = np.where(deviation > 0, deviation, 1)

    def features(self, draws: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (self.raw_features(draws) - self.raw_mean) / self.raw_deviation

    def sum_of_squares(self, features: np.ndarray, weights: np.ndarray) -> Any:
        return weights @ np.square(features).sum(axis=1)

    def best_reference(self, sums: np.ndarray, squares: Any, presence: np.ndarray) -> Reference:
        centre = sums / presence[:, None]
        explained_squares = (centre * sums).sum(axis=0)
        variance = (squares - explained_squares) / presence.sum()
        least_variance = LEAST_VARIANCE[np.dtype(float)]
        return Reference(centre=centre, variance=np.maximum(variance, least_variance))

    def ordering(self, reference: Reference) -> Ordering:
        """Return the order by the feature that separates the places best."""
        gaps = np.diff(np.sort(reference.centre, axis=0), axis=0)
        separations = gaps.min(axis=0) / np.sqrt(reference.variance)
        best = int(separations.argmax())
        wording = f"rising mean of {self.name!r}"
        if len(separations) > 1:
            wording += f" (its entry {best})"
        return Ordering(
            priority=Priority.MEAN,
            sort_key=reference.centre[:, best],
            wording=wording,
            separation=separations[best],
        )


class MatrixView(RealView):
    """A matrix over pairs of components. Sorting makes its rows and columns free of labels."""

    def raw_features(self, draws: np.ndarray) -> np.ndarray:
        """Return each component's diagonal entry, its sorted row and its sorted column."""
        count = self.component_count
        matrices = draws.reshape(len(draws), count, count, -1)
        diagonal = np.einsum("nkkf->nkf", matrices)[:, :, None]
        rows = np.sort(matrices, axis=2)
        columns = np.sort(matrices, axis=1).swapaxes(1, 2)
        return np.concatenate([diagonal, rows, columns], axis=2).reshape(len(draws), count, -1)

    def ordering(self, reference: Reference) -> Ordering:
        return Ordering(
            priority=Priority.DIAGONAL,
            sort_key=-reference.centre[:, 0],
            wording=f"falling diagonal of {self.name!r}",
        )


@dataclass(kw_only=True)
class SharesView(View):
    """Probability vectors, by their roots: a squared distance is then twice the loss 1−B."""

    draw_shape: tuple[int, ...]
    """The shape of one draw, ``(component, ...)``."""
    simplex_axis: int = 0
    """The axis of a draw along which the shares sum to one."""
    dtype: Any = np.float64

    def has_components_as_categories(self) -> bool:
        """Return whether the vectors run over the components, as weights do and topics do not."""
        return self.simplex_axis == 0

    def learn_scale(self, draws: np.ndarray) -> None:
        """Do nothing, since roots have their scale already."""

    def features(self, draws: np.ndarray) -> np.ndarray:
        shares = self.raw_features(draws)
        # Negative shares are rare, and catching the error saves a pass to look for them.
        try:
            with np.errstate(invalid="raise"):
                return np.sqrt(shares, dtype=self.dtype, order="C")
        except FloatingPointError:
            mended = np.where(shares > LEAST_SHARE, np.abs(shares), np.nan)
            return np.sqrt(mended, dtype=self.dtype)

    def length_bound(self) -> float:
        vector_count = np.prod(self.draw_shape) / self.draw_shape[self.simplex_axis]
        if not self.has_components_as_categories():
            vector_count /= self.component_count
        # Each vector in which a component has a part adds at most one to its squared length.
        return LENGTH_MARGIN * np.sqrt(vector_count)

    def sum_of_squares(self, features: np.ndarray, weights: np.ndarray) -> Any:
        """Return zero. Roots have length one, so their mean alone gives their variance."""
        return 0.0

    def best_reference(self, sums: np.ndarray, squares: Any, presence: np.ndarray) -> Reference:
        """Return the direction of the Bayes estimate under 1−B, with one variance for all."""
        mean_roots = sums.reshape(self.draw_shape)
        lengths = np.linalg.norm(mean_roots, axis=self.simplex_axis, keepdims=True)
        directions = mean_roots / np.maximum(lengths, LEAST_DIVISOR)
        risk = max(1 - lengths.mean(), LEAST_VARIANCE[np.dtype(self.dtype)])
        # Each vector's mean squared distance is twice the risk. Their total is spread evenly.
        variance = np.full(sums.shape[1], 2 * risk * lengths.size / sums.size)
        return Reference(centre=directions.reshape(sums.shape), variance=variance)

    def ordering(self, reference: Reference) -> Ordering:
        shares = np.square(reference.centre)
        if self.has_components_as_categories():
            return Ordering(
                priority=Priority.SHARE,
                sort_key=-shares.sum(axis=1),
                wording=f"falling share in {self.name!r}",
            )
        return Ordering(
            priority=Priority.POSITION_OF_MASS,
            sort_key=shares @ np.arange(shares.shape[1]),
            wording=f"rising mean position of the mass of {self.name!r}",
        )


class AllocationView(SharesView):
    """Labels that count from zero, ``(*sample, ...)``, seen as memberships that are certain."""

    def raw_features(self, draws: np.ndarray) -> np.ndarray:
        """Return whether each item belongs to each component."""
        components = np.arange(self.component_count)
        return draws.reshape(len(draws), 1, -1) == components[:, None]


def _view_of(name: Hashable, array: xr.DataArray, task: Task) -> View:
    """Return the kind of view that suits a variable."""
    permuted_dims = task.permuted_dims(array)
    array = array.transpose(*task.sample_dims, *permuted_dims, ...)
    sample_axes = len(task.sample_dims)
    draw_shape = array.shape[sample_axes:]
    count = task.component_count

    if name in task.allocations:
        return AllocationView(
            name=str(name),
            values=array.data - task.allocations[name],
            component_count=count,
            draw_shape=(count, int(np.prod(draw_shape))),
        )
    if name in task.complements:
        return SharesView(
            name=str(name),
            values=np.stack([array.data, 1 - array.data], axis=sample_axes),
            component_count=count,
            draw_shape=(2, *draw_shape),
        )
    if len(permuted_dims) > 1:
        return MatrixView(name=str(name), values=array.data, component_count=count)

    draw_dims = list(array.dims[sample_axes:])
    first_draw = array[(0,) * sample_axes]
    may_be_shares = float(first_draw.min()) > LEAST_SHARE
    category_dim = simplex_dim(array, draw_dims) if may_be_shares else None
    if category_dim is None:
        return RealView(name=str(name), values=array.data, component_count=count)
    return SharesView(
        name=str(name),
        values=array.data,
        component_count=count,
        draw_shape=draw_shape,
        simplex_axis=draw_dims.index(category_dim),
        # Single precision is faster, and the relabelled draws keep their own.
        dtype=np.float32 if array.size >= backend.COMPILE_FROM else np.float64,
    )


def _is_matched_by_default(name: Hashable, array: xr.DataArray, task: Task) -> bool:
    """Return whether a variable has real draws for each component."""
    if name in (PERMUTATION, NEAR_TIE, *task.allocations):
        return False
    if array.dtype.kind not in "biuf":
        return False
    return bool(task.permuted_dims(array)) or name in task.complements


def choose_views(arrays: Arrays, task: Task, by: Names) -> list[View]:
    """Return a view of each variable to match on: those in `by`, or else all but allocations."""
    defaults = [name for name, array in arrays.items() if _is_matched_by_default(name, array, task)]
    usable = [*defaults, *task.allocations]
    chosen = defaults if by is None else list(dict.fromkeys(as_names(by)))
    if not chosen or not set(chosen) <= set(usable):
        raise InputError(
            f"There is nothing to match on in {listing(chosen)}. Name in by= some of "
            f"{listing(usable)}: those have real draws for each component."
        )
    return [_view_of(name, arrays[name], task) for name in chosen]


def _has_one_float_per_component(array: xr.DataArray, task: Task) -> bool:
    if len(task.permuted_dims(array)) != 1:
        return False
    return array.ndim == len(task.sample_dims) + 1 and array.dtype.kind == "f"


def _are_mixture_weights(values: np.ndarray) -> bool:
    """Return whether ``(*sample, component)`` is never negative, and usually sums to about one."""
    return bool(values.min() >= 0 and np.median(np.abs(values.sum(axis=-1) - 1)) < MOST_LEFT_OVER)


def sparse_mixture_weights(arrays: Arrays, task: Task) -> xr.DataArray | None:
    """Return the mixture's weights, ``(*sample, component)``, if some are usually near zero.

    The first variable that looks like weights is taken to be them.
    """
    for name, array in arrays.items():
        if not _has_one_float_per_component(array, task):
            continue
        array = array.transpose(*task.sample_dims, *task.permuted_dims(array))
        values = np.asarray(array.values, float)
        if not _are_mixture_weights(values):
            continue
        least_to_largest = values.min(axis=-1) / np.maximum(values.max(axis=-1), LEAST_DIVISOR)
        if np.median(least_to_largest) < EMPTY_SHARE:
            return array.copy(data=values).rename(name)
        return None
    return None
