"""From a trace and the user's options to `Draws`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import Fit
from mcbhatta.adapter.direct import recognition
from mcbhatta.adapter.direct.forms import VECTORS
from mcbhatta.adapter.direct.selection import computed_array, unread, values_of
from mcbhatta.adapter.labels.alignment import is_numbered, matched_dims, reorders
from mcbhatta.adapter.labels.covariates import with_labels
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.read.average import in_common, in_model, model_groups, models_of
from mcbhatta.adapter.read.categories import (
    Reading,
    category_dim,
    labelled,
    rank_as_candidate,
)
from mcbhatta.adapter.read.draws import Averaged, Draws
from mcbhatta.adapter.read.frames.assembly import ROLE, WEIGHT_OR_PARAMETER
from mcbhatta.adapter.read.guesses import axis_doubts, no_vector_remedy, scalar_doubts, settled_dim
from mcbhatta.adapter.read.provenance import (
    attach_divergences,
    detach_divergences,
    read_attrs,
)
from mcbhatta.adapter.read.sample_dims import (
    SampleDims,
    checked_coords,
    find_sample_dims,
    name_axes,
    sample_layout,
    select,
)
from mcbhatta.adapter.read.trace import Group, dims_of, find_variable, open_group
from mcbhatta.adapter.read.vector_sets import (
    PROBED_DRAWS,
    joined_vectors,
    normalizing_doubts,
    scalars_remedy,
)
from mcbhatta.adapter.read.weights import attach_weights, detach_weights, weight_doubts
from mcbhatta.core.conditional.posteriors import Concentrations, DrawnDirichlet, by_moments
from mcbhatta.core.estimator.posterior import Posterior

Order = Mapping[Hashable, np.ndarray]
Sampled = dict[Hashable, tuple[xr.DataArray, tuple[Hashable, ...]]]
"""Variables by name, each with its sample dims."""


def _own_dims(array: xr.DataArray, sample_dims: tuple[Hashable, ...]) -> list[Hashable]:
    return [dim for dim in array.dims if dim not in sample_dims]


def with_sample_dims(
    array: xr.DataArray, given: Any, group: Group, asked: SampleDims
) -> tuple[xr.DataArray, tuple[Hashable, ...], Group]:
    """`array` is `given`, labelled. The group comes back with any doubt about its axes."""
    if not isinstance(given, xr.DataArray):
        array, asked, doubts = name_axes(array, asked)
        group = group._replace(provenance=group.provenance.doubting(doubts))
    return array, find_sample_dims(array, asked, group.sample_dims), group


def _as_columns(group: Group, names: list[Hashable], reading: Reading) -> str:
    """Return advice for variables that may be a table's columns, or "" if they cannot be."""
    if len(names) < 2 or any(len(dims_of(group, name)) != 2 for name in names):
        return ""
    columns = []
    for name in names:
        array = group.variables[name]
        aligned = array.transpose(*sorted(array.dims, key=str))
        columns.append(aligned.values.flat[:PROBED_DRAWS].astype(float))
    if len({len(column) for column in columns}) > 1:
        return ""
    return scalars_remedy(np.stack(columns, axis=1), names, reading.normalize) + " "


def _readable_arrays(group: Group, reading: Reading, sample_dims: SampleDims) -> Sampled:
    """Return each variable that could be estimated unasked, with its sample dims."""
    arrays = {}
    for name, values in group.variables.items():
        if getattr(values, "attrs", {}).get(ROLE) not in (None, WEIGHT_OR_PARAMETER):
            continue
        try:
            array = labelled(values, name, reading, alone=False)
            array, dims, _ = with_sample_dims(array, values, group, sample_dims)
        except InputError:
            continue
        arrays[name] = array, dims
    return arrays


def _no_vector_error(group: Group, arrays: Sampled, reading: Reading) -> InputError:
    """Return the error for a group in which nothing is a probability."""
    for name, (array, dims) in arrays.items():
        own_dims = _own_dims(array, dims)
        if len(own_dims) != 1 or not array.size:
            continue
        first_chain = array.isel(dict.fromkeys(dims[:-1], 0)).transpose(dims[-1], ...)
        if remedy := joined_vectors(first_chain[:PROBED_DRAWS].values, array[own_dims[0]].values):
            return InputError(f"No variable is a probability vector, not even {name!r}. {remedy}")
    ways = ", with binary=True for separate probabilities or normalize=True for raw weights"
    if reading.binary or reading.normalize:
        ways = ""
    return InputError(
        f"None of the variables {listing(group.variables, 30)} is a probability vector. "
        f"{_as_columns(group, list(arrays), reading)}Name one with var_name (--var){ways}. "
        f"{no_vector_remedy(group)}"
    )


def candidates(group: Group, options: Mapping[str, Any]) -> tuple[list[Hashable], tuple[str, ...]]:
    """Return a group's probability vectors, or else its scalars in [0, 1], and any doubt."""
    if group.compact is not None and "p" in group.variables:
        return [name for name in VECTORS if name in group.variables], ()
    if len(group.variables) == 1:
        return list(group.variables), ()
    given_weights = (options.get("weights"), options.get("log_weights"))
    weight_names = [name for name in given_weights if isinstance(name, str)]
    variables = {name: array for name, array in group.variables.items() if name not in weight_names}
    group = group._replace(variables=variables)

    reading = Reading.of(options)
    arrays = _readable_arrays(group, reading, options.get("sample_dims"))
    ranks = {
        name: rank_as_candidate(array, _own_dims(array, dims), reading)
        for name, (array, dims) in arrays.items()
    }
    best_rank = max(ranks.values(), default=0)
    if not best_rank:
        raise _no_vector_error(group, arrays, reading)
    names = [name for name, rank in ranks.items() if rank == best_rank]
    if any(_own_dims(*arrays[name]) for name in names):
        return names, ()
    return names, scalar_doubts(group, names)


def arrange(
    array: xr.DataArray,
    group: Group,
    dims: tuple[Hashable, ...],
    category: Hashable | None,
    *,
    coords: Mapping[Any, Any] | None,
    weights: Any,
    log_weights: Any,
    labels: Any = None,
    order: Order | None = None,
    normalize: bool = False,
    kind: type[Posterior] = Posterior,
    whole: bool = False,
) -> Draws:
    """Select, weight and lay out a variable whose sample and category dims are known.

    `order` is that of the other dims, and of their entries, if it must be another model's.
    The values of a `DrawnDirichlet` are None if the variable cannot be one. With `whole`, a
    choice of categories is kept for the result, and the vectors stay whole.
    """
    coords = checked_coords(coords)
    along = [category, *(name for name, it in array.coords.items() if it.dims == (category,))]
    chosen = {name: coords[name] for name in along if whole and name in coords}
    coords = {name: wanted for name, wanted in coords.items() if name not in chosen}
    array = with_labels(array, labels, [dim for dim in _own_dims(array, dims) if dim != category])
    array = attach_weights(array, dims, group, weights, log_weights)
    array = select(attach_divergences(array, dims, group.provenance.diverging), coords)
    array, divergences = detach_divergences(array)
    if order:
        moved = {dim: at for dim, at in order.items() if reorders(at)}
        array = array.isel(moved).transpose(..., *order)
    kept = tuple(dim for dim in dims if dim in array.dims)
    if dims[-1] not in kept:
        array, kept = array.expand_dims(dims[-1]), (*kept, dims[-1])
    if category is not None and array.sizes.get(category, 1) == 1:
        raise InputError(
            f"coords leaves one category along {category!r}. Select from the result instead."
        )
    array, chains = sample_layout(array, kept)
    named = Labels.of(array, category, without=kept)
    variable = array.variable.transpose(*kept, *named.categories_last)
    values: Any
    if kind is DrawnDirichlet:
        selection = unread(variable)
        values = selection and selection.as_draws(len(kept), chains)
    else:
        values = values_of(variable).reshape(chains, -1, *variable.shape[len(kept) :])
    weights, provenance = detach_weights(array, kept), read_attrs(array, group.provenance)
    values = values[..., None] if category is None else values
    return Draws(
        kind(values, provenance.error_model(chains), weights),
        named,
        normalize,
        provenance.doubting(weight_doubts(group, array.name) if weights is None else ()),
        divergences,
        array,
        kept,
        group.variables,
        chosen,
    )


def _of_direct_fit(
    array: xr.DataArray,
    name: str,
    group: Group,
    dims: tuple[Hashable, ...],
    dim: Hashable | None,
    **layout: Any,
) -> Draws | None:
    """If `array` is still the `name` of a direct fit, and its vectors stay whole."""
    fitted = recognition.as_fitted(array, name, group.compact)
    category = None if fitted is None else recognition.category_of(fitted)
    if fitted is None or category is None or dim not in (None, category):
        return None
    draws = arrange(fitted, group, dims, category, kind=DrawnDirichlet, **layout)
    posterior, values = draws.posterior, draws.posterior.values
    if values is None:
        return None
    if unread(array.variable) is None:
        stored = arrange(array, group, dims, category, **layout).posterior.values
        if not recognition.holds(stored, values, name):
            return None
    variables = [array, *(group.variables.values() if group.compact is not None else ())]
    values = replace(values, chunked=any(variable.chunks for variable in variables))
    # Weights, like a choice of single draws, may depend on the draws of p itself.
    if draws.weights is None and (name == "alpha" or recognition.evenly_spaced(values)):
        posterior = by_moments(values, posterior.errors)
    elif name == "alpha":
        return None
    provenance = draws.provenance._replace(own_sampler=True)
    return replace(draws, posterior=replace(posterior, values=values), provenance=provenance)


def read_draws(data: Any, var_name: Hashable | None = None, **options: Any) -> Draws:
    """`options` are those of `DrawOptions`, and perhaps `whole` and `doubts` about the variable."""
    return _read(data, var_name, Reading.of(options), options)


def read_concentration(data: Any, var_name: Hashable, **options: Any) -> Draws:
    """Draws of the concentration of a Dirichlet."""
    reading = Reading(options.get("dim"), normalize=True, concentration=True)
    return _read(data, var_name, reading, options)


def _read(data: Any, var_name: Any, reading: Reading, options: Mapping[str, Any]) -> Draws:
    if isinstance(var_name, Mapping | np.ndarray | xr.DataArray | Fit):
        raise InputError(
            "The second argument names a variable, but got draws. For how far two posteriors are "
            "apart, use mb.distance(first, to=second)."
        )
    group, doubts = options.get("group", "posterior"), options.get("doubts", ())
    models = models_of(data)
    groups = model_groups(models, group)
    source = in_common(groups) if groups else open_group(data, group)
    if var_name is None and source.compact is not None:
        var_name = "p"
    if var_name is None:
        found, doubts = candidates(source, options)
        if len(found) > 1:
            raise InputError(
                f"Several variables could be meant: {listing(found, 30)}. "
                f"{_as_columns(source, found, reading)}Name one with var_name (--var)."
            )
        var_name = found[0]

    def read(opened: Group, order: Order | None = None) -> Draws:
        opened = opened._replace(provenance=opened.provenance.doubting(doubts))
        return _of_variable(opened, var_name, reading, options, order)

    if not groups:
        return read(source)
    return _averaged(groups, [model.weight for model in models.values()], read, options)


def _template(draws: Draws) -> xr.DataArray:
    return draws.one_draw().transpose(*draws.labels.categories_last)


def _averaged(
    groups: Mapping[str, Group],
    shares: list[float],
    read: Callable[..., Draws],
    options: Mapping[str, Any],
) -> Draws:
    if not all(isinstance(options.get(key), str | None) for key in ("weights", "log_weights")):
        raise InputError(
            "Each model of an average has draws of its own, so put their weights in each trace and "
            "pass that variable's name. The models' own weights go to mb.average."
        )
    each = {}
    for name, group in groups.items():
        with in_model(name):
            each[name] = read(group)
    # The result takes its labels from the model that has the most.
    indexes = {name: draws.labels.coords.indexes.values() for name, draws in each.items()}
    leading = max(each, key=lambda name: sum(not is_numbered(index) for index in indexes[name]))
    like, wanted = each[leading], _template(each[leading])
    for name, draws in [item for item in each.items() if item[0] != leading]:
        what = f"{draws.name!r} in the model {name!r}, unlike in {leading!r},"
        order = matched_dims(_template(draws), wanted, what)
        category = None if like.labels.category is None else list(order)[-1]
        if draws.labels.category != category:
            raise InputError(f"{what} has its categories along another dim. Name it with dim=.")
        if any(map(reorders, order.values())) or tuple(order) != draws.labels.categories_last:
            each[name] = read(groups[name], order)
    return like if len(each) == 1 else Averaged.of(each, shares, like)


def _doubting(draws: Draws, doubts: tuple[str, ...]) -> Draws:
    """Return the draws with these doubts about their reading."""
    return replace(draws, provenance=draws.provenance.doubting(doubts))


def _of_variable(
    source: Group,
    var_name: Hashable,
    reading: Reading,
    options: Mapping[str, Any],
    order: Order | None,
) -> Draws:
    """Return the draws of one variable of a group, with every doubt about how it was read."""
    keys = ("coords", "weights", "log_weights", "labels")
    layout: dict[str, Any] = {key: options.get(key) for key in keys}
    layout["order"] = order
    layout["whole"] = bool(options.get("whole")) and not reading.normalize
    sample_dims = options.get("sample_dims")
    given = find_variable(source, var_name)
    array = labelled(given, var_name, reading, source.bare)
    array, dims, source = with_sample_dims(array, given, source, sample_dims)

    # The variable of a direct fit that the analysis can take without computing it.
    fitted_name = "alpha" if reading.concentration else "p"
    may_be_fitted = var_name == fitted_name or computed_array(array.variable) is not None
    if may_be_fitted and not reading.binary:
        draws = _of_direct_fit(array, fitted_name, source, dims, reading.dim, **layout)
        if draws is not None:
            return draws

    category = category_dim(array, _own_dims(array, dims), reading) if array.size else None
    if category is not None:
        category, doubts = settled_dim(array, category, dims, source, reading)
        source = source._replace(provenance=source.provenance.doubting(doubts))
    kind = Concentrations if reading.concentration else Posterior
    draws = arrange(array, source, dims, category, normalize=reading.normalize, kind=kind, **layout)
    if category is not None and not reading.normalize and draws.shape[-1] < array.sizes[category]:
        raise InputError(
            f"coords drops categories along {category!r}, so the draws no longer sum to one. "
            "Select from the result, or show them with mb.summary or mb.plots.forest; or pass "
            "normalize=True for the shares among those kept."
        )

    if category is not None and reading.normalize and not reading.concentration:
        draws = _doubting(draws, normalizing_doubts(draws.posterior.values, draws.source[category]))
    axes_in_doubt = any("sample_dims" in doubt for doubt in source.provenance.doubts)
    if sample_dims is None and not axes_in_doubt:
        bare = not isinstance(given, xr.DataArray)
        draws = _doubting(draws, axis_doubts(draws.posterior.array, bare))
    return draws
