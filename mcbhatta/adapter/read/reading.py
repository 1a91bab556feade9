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
    joined_vectors,
    labelled,
    rank_as_candidate,
)
from mcbhatta.adapter.read.draws import Averaged, Draws
from mcbhatta.adapter.read.frames.assembly import ROLE, WEIGHT_OR_PARAMETER
from mcbhatta.adapter.read.guesses import NO_VECTOR_REMEDY, axis_doubts, scalar_doubts, settled_dim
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
from mcbhatta.adapter.read.weights import attach_weights, detach_weights, weight_doubts
from mcbhatta.core.conditional.posteriors import Concentrations, DrawnDirichlet, by_moments
from mcbhatta.core.estimator.posterior import Posterior

Order = Mapping[Hashable, np.ndarray]
_MOST_LISTED = 12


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
    """Advice for scalars that may be the columns of one vector, but do not quite sum to one."""
    if len(names) < 2 or any(len(dims_of(group, name)) != 2 for name in names):
        return ""
    example = [str(name) for name in names] if len(names) <= _MOST_LISTED else "[...]"
    return (
        f"If they are a table's columns of one vector, load it with columns={example} (--columns)"
        f"{'' if reading.normalize else ', and pass normalize=True (--normalize)'}. "
    )


def candidates(group: Group, options: Mapping[str, Any]) -> tuple[list[Hashable], tuple[str, ...]]:
    """The probability vectors of a group, or, if it has none, its scalars in [0, 1]; any doubt."""
    reading, sample_dims = Reading.of(options), options.get("sample_dims")
    if group.compact is not None and "p" in group.variables:
        return [name for name in VECTORS if name in group.variables], ()
    if len(group.variables) == 1:
        return list(group.variables), ()
    named = [name for name in map(options.get, ("weights", "log_weights")) if isinstance(name, str)]
    group = group._replace(variables={k: v for k, v in group.variables.items() if k not in named})
    ranks, arrays = {}, {}
    for name, values in group.variables.items():
        if getattr(values, "attrs", {}).get(ROLE) not in (None, WEIGHT_OR_PARAMETER):
            continue
        try:
            array, dims, _ = with_sample_dims(
                labelled(values, name, reading, False), values, group, sample_dims
            )
        except InputError:
            continue
        arrays[name] = array, dims
        ranks[name] = rank_as_candidate(array, _own_dims(array, dims), reading)
    best = max(ranks.values(), default=0)
    if not best:
        for name, (array, dims) in arrays.items():
            if array.ndim == len(dims) + 1 and array.size:
                some = array.transpose(*dims, ...)[*[0] * (len(dims) - 1), :50].values
                if remedy := joined_vectors(some):
                    raise InputError(
                        f"No variable is a probability vector, not even {name!r}. {remedy}"
                    )
        ways = ", with binary=True for separate probabilities or normalize=True for raw weights"
        raise InputError(
            f"None of the variables {listing(group.variables, 30)} is a probability vector. "
            f"{_as_columns(group, list(arrays), reading)}Name one with var_name (--var)"
            f"{'' if reading.binary or reading.normalize else ways}. {NO_VECTOR_REMEDY}"
        )
    found = [name for name, rank in ranks.items() if rank == best]
    scalars = all(not _own_dims(*arrays[name]) for name in found)
    return found, scalar_doubts(group, found) if scalars else ()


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


def _of_variable(
    source: Group,
    var_name: Hashable,
    reading: Reading,
    options: Mapping[str, Any],
    order: Order | None,
) -> Draws:
    keys = "coords", "weights", "log_weights", "labels"
    layout: dict[str, Any] = {key: options.get(key) for key in keys}
    layout["order"], sample_dims = order, options.get("sample_dims")
    layout["whole"] = bool(options.get("whole")) and not reading.normalize
    given = find_variable(source, var_name)
    array = labelled(given, var_name, reading, source.bare)
    array, dims, source = with_sample_dims(array, given, source, sample_dims)
    # The variable of a direct fit that the analysis can take without computing it.
    fitted_name = "alpha" if reading.concentration else "p"
    if not reading.binary and (
        var_name == fitted_name or computed_array(array.variable) is not None
    ):
        draws = _of_direct_fit(array, fitted_name, source, dims, reading.dim, **layout)
        if draws is not None:
            return draws
    category = category_dim(array, _own_dims(array, dims), reading) if array.size else None
    if category is not None:
        category, doubts = settled_dim(array, category, dims, source, reading)
        source = source._replace(provenance=source.provenance.doubting(doubts))
    normalize, kind = reading.normalize, Concentrations if reading.concentration else Posterior
    draws = arrange(array, source, dims, category, normalize=normalize, kind=kind, **layout)
    if category is not None and not normalize and draws.shape[-1] < array.sizes[category]:
        raise InputError(
            f"coords drops categories along {category!r}, so the draws no longer sum to one. "
            "Select from the result, or show them with mb.summary or mb.plots.forest; or pass "
            "normalize=True for the shares among those kept."
        )
    if sample_dims is None and not any("sample_dims" in it for it in source.provenance.doubts):
        doubts = axis_doubts(draws.posterior.array, not isinstance(given, xr.DataArray))
        draws = replace(draws, provenance=draws.provenance.doubting(doubts))
    return draws
