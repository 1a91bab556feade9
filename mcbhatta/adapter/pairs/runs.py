"""Whether the two sides of a distance or a contrast come from one run of a sampler.

Draws of one run are not independent, so they must meet draw by draw. There is one exception. The
very same vectors on both sides are taken as two runs, which asks how far two draws lie apart.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.alignment import find_labels
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.provenance import is_of_prior

# Whether two sides move together is judged from this many draws of one chain. More would find a
# weaker coupling, and take longer to read.
PROBED_DRAWS = 2000

# Every probed category of one side is held against every one of the other, so they are kept few.
PROBED_CATEGORIES = 8

# In standard errors. Independent runs stay below this in all the pairs that are probed.
LEAST_COUPLING = 7

# A direct fit computes its draws on demand, and they may not fit in memory. They vary
# continuously, so this many of them tell two sides apart.
COMPARED_DIRECT_DRAWS = 2

MOVE_TOGETHER = (
    "these draws rise and fall with the first side's, yet were taken as independent; if both "
    "come from one run, put them in one Dataset and pass the second's name as to (--to-var); "
    "if from two runs with one seed, the result stands, and another seed clears this flag"
)
PARTLY_SHARED = (
    "these draws come from the first side's run, but with another selection of draws or other "
    "weights, so they could not be paired and were taken as independent; give both sides the "
    "same, by repeating coords= or weights= in to_options="
)


def names_another_variable(to_options: Mapping[str, Any], draws: Draws) -> bool:
    """Return whether `to_options` names another variable, and says nothing else.

    Weights hold for one side only, so with them the sides differ in more than the name.
    """
    return (
        set(to_options) == {"var_name"}
        and isinstance(to_options["var_name"], str)
        and to_options["var_name"] != draws.name
        and draws.weights is None
    )


def have_same_draws(first: Draws, second: Draws) -> bool:
    """Return whether the draws of the two sides have the same labels and the same weights."""
    if first.shape[:2] != second.shape[:2] or first.sample_dims != second.sample_dims:
        return False
    for dim in first.sample_dims:
        if not first.source.get_index(dim).equals(second.source.get_index(dim)):
            return False
    return np.array_equal(first.weights, second.weights)  # type: ignore[arg-type]


def _shared_draws(first: Draws, second: Draws) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return each side's values in the draws that both have, or None if there are none."""
    if first.sample_dims != second.sample_dims:
        return None
    first_values, second_values = first.source, second.source
    for dim in first.sample_dims:
        first_labels = first_values.get_index(dim)
        second_labels = second_values.get_index(dim)
        if first_labels.equals(second_labels):
            continue
        if not second_labels.is_unique:
            return None
        places = second_labels.get_indexer(first_labels)
        is_shared = places >= 0
        if not is_shared.any():
            return None
        first_values = first_values.isel({dim: is_shared})
        second_values = second_values.isel({dim: places[is_shared]})
    return first_values, second_values


def _in_order_of(
    values: xr.DataArray, template: xr.DataArray, dims: Mapping[Hashable, Hashable]
) -> xr.DataArray:
    """Return `values` with its labels in the order of `template`, where they are the same labels.

    `dims` gives the template's name for each dim that is to be put in order.
    """
    for dim, template_dim in dims.items():
        places = find_labels(values.get_index(dim), template.get_index(template_dim))
        if places is not None and (places != np.arange(len(places))).any():
            values = values.isel({dim: places})
    return values


def _same_values_in_model(first: Draws, second: Draws) -> bool:
    """Return `hold_same_values` for two sides that are not averages."""
    shared = _shared_draws(first, second)
    if shared is None or first.shape[2:] != second.shape[2:]:
        return False
    first_values, second_values = shared
    first_dims, second_dims = first.labels.categories_last, second.labels.categories_last
    if len(first_dims) != len(second_dims):
        return False
    if first.posterior.array is None or second.posterior.array is None:
        few_draws = dict.fromkeys(first.sample_dims, slice(COMPARED_DIRECT_DRAWS))
        first_values = first_values.isel(few_draws)
        second_values = second_values.isel(few_draws)
    partner_dims = dict(zip(second_dims, first_dims, strict=True))
    second_values = _in_order_of(second_values, first_values, partner_dims)
    first_array = first_values.transpose(*first.sample_dims, *first_dims).data
    second_array = second_values.transpose(*second.sample_dims, *second_dims).data
    # The comparison is exact, because a finite difference of two predictions is tiny. A copy that
    # was stored in single precision is still the same.
    if first_array.dtype != second_array.dtype:
        first_array = first_array.astype(np.float32)
        second_array = second_array.astype(np.float32)
    return bool((first_array == second_array).all())


def hold_same_values(first: Draws, second: Draws) -> bool:
    """Return whether the two sides hold equal values in the draws that they share."""
    if len(first.models) != len(second.models):
        return False
    return all(map(_same_values_in_model, first.models, second.models))


def _stage(group: str) -> tuple[bool, bool]:
    """Return a key that is equal for the groups of a trace that follow from the same draws."""
    return is_of_prior(group), group.startswith("warmup")


def are_dependent(first: Draws, second: Draws, *, one_trace: bool, groups: tuple[str, str]) -> bool:
    """Return whether the two sides are known to be different quantities of one run.

    `one_trace` says that both were read from one object, and `groups` are the groups of the trace
    that they were read from.
    """
    sampling_time = first.provenance.sampling_time
    same_time = bool(sampling_time) and sampling_time == second.provenance.sampling_time
    if not (one_trace or same_time) or _stage(groups[0]) != _stage(groups[1]):
        return False
    # Two predictions from one fit agree in all of this, so only their values tell them apart.
    same_description = (
        first.name == second.name
        and groups[0] == groups[1]
        and first.labels.coords.equals(second.labels.coords)
    )
    return not (same_description and hold_same_values(first, second))


def overlap_doubts(first: Draws, second: Draws) -> tuple[str, ...]:
    """Return the doubt about dependent sides that cannot be paired, if they share any draw."""
    if _shared_draws(first, second) is None:
        return ()
    return (PARTLY_SHARED,)


def _steps(draws: Draws) -> np.ndarray:
    """Return whether the first vector's shares rise or fall, as signs ``(step, category)``.

    Autocorrelation hardly affects these signs.
    """
    first_chain = draws.posterior.glimpse(PROBED_DRAWS, PROBED_CATEGORIES)[0]
    return np.sign(np.diff(first_chain, axis=0))


def _move_together(first: Draws, second: Draws) -> bool:
    """Return whether a category of one side rises and falls with one of the other."""
    first_steps, second_steps = _steps(first), _steps(second)
    agreement = first_steps.T @ second_steps
    standard_error = np.sqrt(np.abs(first_steps).T @ np.abs(second_steps))
    return bool((np.abs(agreement) > LEAST_COUPLING * standard_error).any())


def coupling_doubts(first: Draws, second: Draws) -> tuple[str, ...]:
    """Return the doubt about two sides that move together, where nothing names their runs."""
    sides = first, second
    if all(side.provenance.sampling_time is not None for side in sides):
        return ()
    if any(side.posterior.array is None for side in sides) or first.shape[:2] != second.shape[:2]:
        return ()
    if _move_together(first, second) and not hold_same_values(first, second):
        return (MOVE_TOGETHER,)
    return ()
