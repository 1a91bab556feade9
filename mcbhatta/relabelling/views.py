"""What each variable says about the components, and which variables are matched on.

A *view* turns the draws of one variable into *features*, ``(draw, component, feature)``: numbers
that describe a component, whatever the labels of the others. Components are compared by the squared
distance between their features. Each kind of variable has its own kind of view.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.categories import simplex_dim
from mcbhatta.adapter.read.provenance import PERMUTATION
from mcbhatta.core.execution import backend
from mcbhatta.relabelling.task import NEAR_TIE, Arrays, Names, Task, as_names

# The least variance, as a share of the whole, that double and single precision can resolve.
LEAST_VARIANCE = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-6}

# A last share that is computed as one minus the others can fall just below zero.
LEAST_SHARE = -1e-9

# Keeps a quotient finite where its divisor is zero.
LEAST_DIVISOR = 1e-300

# Shares sum to one only roughly, so a bound on the length of their roots is raised by this factor.
LENGTH_MARGIN = 1.001

# A mixture's weights may miss one by this much, since sticks that are cut off leave a little over.
MOST_LEFT_OVER = 0.01

# A component is nearly empty if its weight is under this share of the largest.
EMPTY_SHARE = 0.01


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
        """Return the direction of the Bayes estimate under 1−B, with twice its risk shared out."""
        mean_roots = sums.reshape(self.draw_shape)
        lengths = np.linalg.norm(mean_roots, axis=self.simplex_axis, keepdims=True)
        directions = mean_roots / np.maximum(lengths, LEAST_DIVISOR)
        risk = max(1 - lengths.mean(), LEAST_VARIANCE[np.dtype(self.dtype)])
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
