"""The variables ``p`` and ``alpha`` of a compact posterior: making them, and knowing them again.

`restored` adds them to a new fit, or to a file that was saved without them. That computes no
values. Each variable holds a `Selection` of a *source*, which has its own copy of all that the
values will be computed from.

A variable is *fitted* while it is still that p or α, unchanged. An analysis can then use the exact
Dirichlet posteriors and need not read it, and a file can do without it. An unread variable is known
by what it stands for. One that has been read, or loaded from a file, may have been changed
anywhere, so all of its values are compared with the fit's.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.adapter.direct import compact, writers
from mcbhatta.adapter.direct.compact import CATEGORY, COUNTS, FORMS, GROUP, MEMBER, SAMPLE
from mcbhatta.adapter.direct.selection import (
    Selection,
    computed_array,
    computed_variable,
    unread_selection,
    values_of,
)
from mcbhatta.adapter.labels.labels import categories_last
from mcbhatta.core.conditional.sources import Conditional, DirichletDraws, Seeds, Source
from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.execution.parallel import in_order, thread_count

# Giving a posterior its p and α

# The first format drew p for this many samples at a time. Another number would give other draws.
_FIRST_FORMAT_SAMPLES_AT_ONCE = 250


@pickled_by_kind
@dataclass(frozen=True, eq=False)
class _Stored(Source):
    """The source of a trace's p, which remembers what the trace held when it was made.

    Comparing that with a posterior shows whether the same p would follow from it now.
    """

    arrays: Mapping[str, np.ndarray]
    """The arrays that the model was built on, by name."""
    attrs: Mapping[Hashable, Any]
    """The attrs of the layout."""

    def __post_init__(self) -> None:
        # Every p has a source, so this is where a process first meets one that is too large.
        shape = [len(seeds) for seeds in self.seeds]
        bytes_of_p = np.dtype(float).itemsize * np.prod(shape, dtype=float)
        if writers.is_too_large(bytes_of_p):
            writers.guard_writers()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle can bring the first large p into a process.
        self.__dict__.update(state)
        self.__post_init__()

    def draw(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return the draws of p, as ``(sample, group, category)``."""
        if self.attrs["mcbhatta_format"] > 1:
            return super().draw(samples, groups)
        return self._draw_in_first_format(samples, groups)

    def _draw_in_first_format(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return the draws of p from one stream for each group, which runs through its samples.

        So every sample up to the last that is wanted must be drawn.
        """
        step = _FIRST_FORMAT_SAMPLES_AT_ONCE
        needed = np.arange(len(self.seeds.samples))[: samples.max(initial=0) + step]
        runs = np.split(needed, range(step, len(needed), step))
        values = np.empty((len(samples), len(groups), len(self.seeds.categories)))
        for column, group in enumerate(groups):
            rng = np.random.default_rng([int(self.attrs["seed"]), int(group)])
            for run in runs:
                drawn = dirichlet_draws(self.model.alpha(run, group[None])[:, 0], rng)
                in_run = (samples >= run[0]) & (samples <= run[-1])
                values[in_run, column] = drawn[samples[in_run] - run[0]]
        return values


def first_format_source(model: Conditional, seeds: Seeds, seed: int) -> Source:
    """Return the source of a p of the first format that belongs to no posterior."""
    return _Stored(model=model, seeds=seeds, arrays={}, attrs={"mcbhatta_format": 1, "seed": seed})


def _is_usable(posterior: xr.Dataset, name: str, values: np.ndarray) -> bool:
    """Return whether an array is not empty and, unless it holds labels, finite and not negative."""
    if not values.size:
        return False
    holds_labels = name in posterior.xindexes or name == MEMBER
    if holds_labels or values.dtype.kind != "f":
        return True
    return bool(0 <= values.min() <= values.max() < np.inf)


def _source_of(posterior: xr.Dataset) -> _Stored:
    """Return the source of the p that follows from what a posterior now holds."""
    # These are copies, since p must stay as it is when κ or μ is changed in place.
    arrays = {name: values.copy() for name, values in compact.stored_arrays(posterior).items()}
    for name, values in arrays.items():
        if not _is_usable(posterior, name, values):
            raise InputError(
                f"p is computed from {name!r}, which is empty, negative or not finite. Use the "
                "trace as it was fitted."
            )
    attrs = compact.layout_attrs(posterior)
    form = FORMS[attrs["form"]]
    try:
        model = form.conditional(arrays[COUNTS], *(arrays[name] for name in form.variables))
    except KeyError as label:
        # The class of some group has been selected away.
        raise InputError(
            f"p is computed from the draws for {label}, which are gone. {compact.USE_WHOLE_TRACE}"
        ) from None
    seeds = Seeds(
        samples=arrays[compact.SEEDS[SAMPLE]].astype(np.int64),
        groups=arrays[compact.SEEDS[GROUP]].astype(np.int64),
        categories=arrays[compact.SEEDS[CATEGORY]].astype(np.int64),
    )
    return _Stored(model=model, seeds=seeds, arrays=arrays, attrs=dict(attrs))


def computed_variables(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, xr.Variable]:
    """Return ``p`` or ``alpha`` anew and unread, as ``(*sample, *group, category)``.

    Raises `InputError` if what the posterior now holds is not enough for them.
    """
    source = _source_of(posterior)
    dims_of_axes = compact.dims_of_axes(posterior)
    dims = (*dims_of_axes[SAMPLE], *dims_of_axes[GROUP], *dims_of_axes[CATEGORY])
    shape = tuple(posterior.sizes[dim] for dim in dims)

    attrs: dict[Hashable, Any] = {}
    attrs.update(FORMS[compact.layout_attrs(posterior)["form"]].attrs.items())
    # What the fit noted of itself holds for p when that is taken out of the trace.
    for key, value in posterior.attrs.items():
        if str(key).startswith("mcbhatta_"):
            attrs[key] = value

    variables = {}
    for name in names:
        selection = Selection.of(source, name, shape, sample_axes=len(dims_of_axes[SAMPLE]))
        variables[name] = computed_variable(dims, selection, attrs)
    return variables


def restored(group: Any) -> Any:
    """Return a compact posterior with the variables that were left out, if they can be computed.

    Anything else comes back as it is.
    """
    if not compact.is_compact(group):
        return group
    posterior = compact.in_current_layout(group)
    names = compact.left_out(posterior)
    if not names:
        return posterior
    try:
        variables = computed_variables(posterior, names)
    except InputError:
        # The other variables are still of use, and asking for p gives the reason.
        return posterior

    category_dim = variables[names[0]].dims[-1]
    former_dims = compact.left_out_dims(posterior)
    for name, variable in variables.items():
        if set(former_dims.get(name, ())) == set(variable.dims):
            variables[name] = variable.transpose(*former_dims[name])
    whole = categories_last(posterior.assign(variables), category_dim)
    return compact.with_none_left_out(whole)


def direct_posterior(drawn: xr.Dataset, form: str, counts: xr.DataArray, seed: int) -> xr.Dataset:
    """Return the posterior of a new fit: a sampler's variables, with ``p`` and ``alpha``.

    `drawn` has the variables of the `form`, and `counts` is ``(*group, category)``.
    """
    return restored(compact.laid_out(drawn, form, counts, seed))


# Recognising the fit's p and α

# About this many values are compared at a time. More would need more memory, and would do more
# work before a difference is seen. Fewer would spend more of the time in Python.
_VALUES_COMPARED_AT_ONCE = 2_000_000

# Values need not be equal, since another machine's logarithms may differ in their last digits.
_RELATIVE_TOLERANCE = 1e-10

# Values that are about to underflow lose their relative precision.
_ABSOLUTE_TOLERANCE = 1e-280

# The *stride* is the usual step from one draw's number to the next, and any other is a *break*.
# Chains that are laid end to end, or joined along their draws, have a break at each joint.
# More breaks would admit more such traces, but also more draws that were picked for their values.
_MOST_BREAKS = 8

# A short chain is allowed only one break for this many draws, for the same reason.
_DRAWS_PER_BREAK = 50


def _unread_variable(variable: xr.Variable, name: str, posterior: Any) -> xr.Variable | None:
    """Return an unread p or α, from the variable's own selection or else from the posterior."""
    array = computed_array(variable)
    if array is not None:
        if array.selection.name != name:
            return None
        return computed_variable(variable.dims, array.selection)
    if not compact.is_compact(posterior):
        return None
    try:
        return computed_variables(posterior, [name])[name]
    except InputError:
        return None


def _with_prior_mean(fitted: xr.DataArray, posterior: Any) -> xr.DataArray:
    """Return the array with the Dirichlet model's fixed prior mean ``mu``, for results to show."""
    if not compact.is_compact(posterior) or "mu" not in posterior.coords:
        return fitted
    mu = posterior.variables["mu"].isel({compact.RECORD_DIM: 0}, missing_dims="ignore")
    if set(mu.dims) <= set(fitted.dims):
        return fitted.assign_coords(mu=mu)
    return fitted


def as_fitted(array: xr.DataArray, name: str, posterior: Any) -> xr.DataArray | None:
    """Return what `array` would be if it were the fit's `name`, unchanged; or None if it cannot be.

    The result is unread, and has the dims and labels of `array`. No values are compared.
    """
    variable = _unread_variable(array.variable, name, posterior)
    if variable is None or variable.sizes != array.variable.sizes or not array.size:
        return None
    fitted = xr.DataArray(
        variable.transpose(*array.dims), coords=array.coords, name=array.name, attrs=array.attrs
    )
    return _with_prior_mean(fitted, posterior)


def category_of(fitted: xr.DataArray) -> Hashable | None:
    """Return the categories' dim in a result of `as_fitted`, or None if it was selected away."""
    selection = computed_array(fitted.variable).selection
    if selection.category_axis not in selection.axes:
        return None
    return fitted.dims[selection.axes.index(selection.category_axis)]


def _are_close(stored: Any, fitted: Any) -> bool:
    return bool(np.allclose(stored, fitted, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE))


def _comparison_cuts(length: int, size: int) -> list[slice]:
    """Return the slices of an axis of this `length` in which to compare an array of this `size`."""
    step = max(1, _VALUES_COMPARED_AT_ONCE * length // size)
    return [slice(start, start + step) for start in range(0, length, step)]


def _are_variables_close(stored: xr.Variable, fitted: xr.Variable) -> bool:
    """Return whether a variable has the values of an unread one, which is never formed whole."""
    dim = "draw" if "draw" in stored.dims else stored.dims[0]
    for cut in _comparison_cuts(stored.sizes[dim], stored.size):
        if not _are_close(stored[{dim: cut}], values_of(fitted[{dim: cut}])):
            return False
    return True


def without_recomputable(group: xr.Dataset) -> xr.Dataset:
    """Return a group less the ``p`` and ``alpha`` that are still the fit's.

    Unlike `compact.without_computed`, this also leaves out a variable that has been read. That
    takes a comparison of all its values.
    """
    if not compact.is_compact(group):
        return group
    for name in compact.COMPUTED:
        if name not in group.data_vars or unread_selection(group.variables[name]) is not None:
            continue
        fitted = as_fitted(group[name], name, group)
        if fitted is not None and _are_variables_close(group.variables[name], fitted.variable):
            # Once it is unread again, it is left out like any other.
            group = group.assign({name: fitted.variable})
    return compact.without_computed(group)


def _is_chunk_fitted(stored: np.ndarray, draws: DirichletDraws, name: str) -> bool:
    """Return whether values in memory are the `name` of `draws`, comparing them on threads."""

    def is_part_fitted(part: tuple[np.ndarray, DirichletDraws]) -> bool:
        stored_part, draws_part = part
        fitted_part = draws_part.draw() if name == "p" else draws_part.alpha()
        return _are_close(stored_part, fitted_part)

    cuts = _comparison_cuts(draws.shape[1], draws.size)
    parts = [(stored[:, cut], draws[:, cut]) for cut in cuts]
    return all(in_order(is_part_fitted, parts, thread_count()))


def has_fitted_values(values: Any, draws: DirichletDraws, name: str) -> bool:
    """Return whether every one of `values` is the p or the α of `draws`, as `name` says.

    `values` is ``(chain, draw, *batch, category)``, in NumPy or Dask.
    """
    if not hasattr(values, "dask"):
        return _is_chunk_fitted(np.asarray(values), draws, name)

    from dask.array.core import slices_from_chunks

    # Only whole vectors can be drawn.
    values = values.rechunk({values.ndim - 1: -1})
    for chunk_cuts in slices_from_chunks(values.chunks):
        cuts = chunk_cuts[:-1]
        if not _is_chunk_fitted(np.asarray(values[cuts]), draws[cuts], name):
            return False
    return True


def is_evenly_spaced(draws: DirichletDraws) -> bool:
    """Return whether the draws follow one another at one stride, but for a few breaks.

    Draws that were picked one by one may have been picked for their p, as by a condition. That p
    is then no longer Dirichlet.
    """
    # The seeds of a chain's draws count up by one.
    steps = np.diff(draws.source.seeds.samples[draws.samples])
    if not steps.size:
        return True
    strides, occurrences = np.unique(steps, return_counts=True)
    usual_stride = strides[occurrences.argmax()]
    if usual_stride == 0:
        return False
    breaks_of_chains = np.count_nonzero(steps != usual_stride, axis=1)
    allowed_breaks = min(_MOST_BREAKS, draws.shape[1] // _DRAWS_PER_BREAK)
    return bool(breaks_of_chains.max() <= allowed_breaks)
