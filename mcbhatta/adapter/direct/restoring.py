"""Giving a compact posterior its variables ``p`` and ``alpha``.

A new fit gets them in this way, and so does a file that was saved without them. No values are
computed here. Each variable holds a `Selection` of a *source*, which has its own copy of all that
the values will be computed from.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.adapter.direct import compact, writers
from mcbhatta.adapter.direct.forms import CATEGORY, COUNTS, FORMS, GROUP, MEMBER, SAMPLE
from mcbhatta.adapter.direct.selection import Selection, computed_variable
from mcbhatta.adapter.labels.labels import categories_last
from mcbhatta.core.conditional.sources import Conditional, Seeds, Source
from mcbhatta.core.dirichlet import dirichlet_draws

# The first format drew p for this many samples at a time. Another number would give other draws.
_FIRST_FORMAT_SAMPLES_AT_ONCE = 250


@pickled_by_kind
@dataclass(frozen=True, eq=False)
class _Stored(Source):
    """The source of a trace's p, which remembers what the trace held when it was made."""

    arrays: Mapping[str, np.ndarray]
    """The arrays that the model was built on, by name."""
    attrs: Mapping[Hashable, Any]
    """The attrs of the layout."""

    def __post_init__(self) -> None:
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
        raise InputError(
            f"p is computed from the draws for {label}, which are gone. Use the whole trace, and "
            "select with coords=."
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
