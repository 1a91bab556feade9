"""Reads a trace, with the user's options, into `Draws`.

For a plain trace, `read_draws` takes these steps:

1. `open_group` finds the variables, whatever container or table holds them.
2. `choose_variable` picks one of them, unless the user has named it.
3. `as_data_array` and `with_sample_dims` label it, and find the dims that run over its draws.
4. `choose_category_dim` finds the dim that runs over its categories.
5. `arrange` selects and weights the draws, and lays them out as
   ``(chain, draw, *batch, category)``.

Two kinds of input branch off. An average of models takes steps 3 to 5 for each model, in
`_read_average`. The variable of a direct fit leaves after step 3, in `_read_direct_fit`, so that
its draws need not be computed.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta.adapter.direct import computed
from mcbhatta.adapter.direct.selection import computed_array, unread_selection, values_of
from mcbhatta.adapter.labels.alignment import is_numbered, is_reordering, matched_dims
from mcbhatta.adapter.labels.covariates import with_labels
from mcbhatta.adapter.labels.labels import Labels, checked_coords, select
from mcbhatta.adapter.read.average import in_common, in_model, model_groups, models_of
from mcbhatta.adapter.read.candidates import choose_variable
from mcbhatta.adapter.read.categories import Reading, as_data_array, choose_category_dim
from mcbhatta.adapter.read.draws import Averaged, Draws
from mcbhatta.adapter.read.provenance import attach_divergences, detach_divergences, read_attrs
from mcbhatta.adapter.read.sample_dims import (
    axis_doubts,
    dims_of_draw,
    sample_layout,
    with_sample_dims,
)
from mcbhatta.adapter.read.trace import Group, find_variable, is_average, open_group
from mcbhatta.adapter.read.vector_sets import normalizing_doubts
from mcbhatta.adapter.read.weights import attach_weights, detach_weights, weight_doubts
from mcbhatta.core.conditional.posteriors import (
    Concentrations,
    DrawnDirichlet,
    posterior_by_moments,
)
from mcbhatta.core.estimator.posterior import Posterior

Order = Mapping[Hashable, np.ndarray]
"""The dims of one draw in the order that is wanted, each with the positions of its entries."""


class _ArrangeOptions(TypedDict):
    """The keywords of `arrange` that are the same for every kind of posterior."""

    coords: Mapping[Any, Any] | None
    weights: Any
    log_weights: Any
    labels: Any
    order: Order | None
    whole: bool


def read_draws(data: Any, var_name: Hashable | None = None, **options: Any) -> Draws:
    """Return the draws of a variable that holds probability vectors or coins.

    `options` are those of `DrawOptions`. They may also hold `whole`, as `arrange` takes it, and
    the `doubts` of a caller that has picked the variable for the user.
    """
    return _read(data, var_name, Reading.of(options), options)


def read_concentration(data: Any, var_name: Hashable, **options: Any) -> Draws:
    """Return the draws of a variable that holds the concentration α of a Dirichlet."""
    reading = Reading(dim=options.get("dim"), normalize=True, concentration=True)
    return _read(data, var_name, reading, options)


def _read(data: Any, var_name: Any, reading: Reading, options: Mapping[str, Any]) -> Draws:
    """Return the draws of a variable of any container, read as `reading` says."""
    if isinstance(var_name, Mapping | np.ndarray | xr.DataArray | Fit):
        raise InputError(
            "The second argument names a variable, but got draws. For how far two posteriors are "
            "apart, use mb.distance(first, to=second)."
        )
    if is_average(data):
        return _read_average(data, var_name, reading, options)

    group = open_group(data, options.get("group", "posterior"))
    var_name, doubts = choose_variable(group, var_name, reading, options)
    return _read_variable(group.doubting(doubts), var_name, reading, options)


def _read_variable(
    group: Group,
    var_name: Hashable,
    reading: Reading,
    options: Mapping[str, Any],
    order: Order | None = None,
) -> Draws:
    """Return the draws of one variable of a group, with every doubt about how it was read."""
    asked_dims = options.get("sample_dims")
    arrange_options = _arrange_options(options, reading, order)

    given = find_variable(group, var_name)
    array = as_data_array(given, var_name, reading, alone=group.bare)
    array, sample_dims, group = with_sample_dims(array, given, group, asked_dims)
    reading = reading.completed_by(array)

    if _may_be_of_direct_fit(array, var_name, reading):
        direct_draws = _read_direct_fit(array, group, sample_dims, reading, arrange_options)
        if direct_draws is not None:
            return direct_draws

    category, doubts = choose_category_dim(array, sample_dims, group, reading)
    group = group.doubting(doubts)
    kind = Concentrations if reading.concentration else Posterior
    draws = arrange(
        array,
        group,
        sample_dims,
        category,
        normalize=reading.normalize,
        kind=kind,
        **arrange_options,
    )

    if category is not None and not reading.normalize:
        _check_no_category_dropped(draws, array, category)
    if category is not None and reading.normalize and not reading.concentration:
        draws = draws.doubting(normalizing_doubts(draws.posterior.values, draws.source[category]))
    if asked_dims is None and not _has_doubt_about_sample_dims(group):
        is_bare = not isinstance(given, xr.DataArray)
        draws = draws.doubting(axis_doubts(draws.posterior.array, bare=is_bare))
    return draws


def _arrange_options(
    options: Mapping[str, Any], reading: Reading, order: Order | None
) -> _ArrangeOptions:
    """Return the user's options that are meant for `arrange`."""
    return _ArrangeOptions(
        coords=options.get("coords"),
        weights=options.get("weights"),
        log_weights=options.get("log_weights"),
        labels=options.get("labels"),
        order=order,
        # With normalize, a choice of categories asks for the shares among those that are kept.
        whole=bool(options.get("whole")) and not reading.normalize,
    )


def _check_no_category_dropped(draws: Draws, array: xr.DataArray, category: Hashable) -> None:
    """Raise an error if the draws have fewer categories than the `array` that they came from."""
    if draws.shape[-1] < array.sizes[category]:
        raise InputError(
            f"coords drops categories along {category!r}, so the draws no longer sum to one. "
            "Select from the result, or show them with mb.summary or mb.plots.forest; or pass "
            "normalize=True for the shares among those kept."
        )


def _has_doubt_about_sample_dims(group: Group) -> bool:
    """Return whether a doubt already asks the user to name the sample dims."""
    return any("sample_dims" in doubt for doubt in group.provenance.doubts)


# Laying out a variable


def arrange(
    array: xr.DataArray,
    group: Group,
    sample_dims: tuple[Hashable, ...],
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
    """Return a variable whose dims are known as `Draws`: selected, weighted and laid out.

    `category` is None for coins. `order` is given if the dims and entries must follow another
    model's. With `whole`, the vectors stay whole, and a choice of categories in `coords` is kept
    for the result. If `kind` is `DrawnDirichlet` and the variable cannot be one, the posterior's
    values are None.
    """
    coords = checked_coords(coords)
    chosen_categories = _category_choice(array, category, coords) if whole else {}
    coords = {name: wanted for name, wanted in coords.items() if name not in chosen_categories}
    batch_dims = [dim for dim in dims_of_draw(array, sample_dims) if dim != category]

    # Weights and divergences travel as coords, so that they are selected along with their draws.
    array = with_labels(array, labels, batch_dims)
    array = attach_weights(array, sample_dims, group, weights, log_weights)
    array = attach_divergences(array, sample_dims, group.provenance.diverging)
    array = select(array, coords)
    array, divergences = detach_divergences(array)

    if order:
        array = _in_order(array, order)
    array, sample_dims = _with_draw_dim(array, sample_dims)
    if category is not None and array.sizes.get(category, 1) == 1:
        raise InputError(
            f"coords leaves one category along {category!r}. Select from the result instead."
        )
    array, chains = sample_layout(array, sample_dims)
    result_labels = Labels.of(array, category, without=sample_dims)
    values = _values_by_chain(array, sample_dims, result_labels, chains, kind)

    draw_weights = detach_weights(array, sample_dims)
    provenance = read_attrs(array, group.provenance)
    if draw_weights is None:
        provenance = provenance.doubting(weight_doubts(group, array.name))
    return Draws(
        posterior=kind(values, provenance.error_model(chains), draw_weights),
        labels=result_labels,
        normalize=normalize,
        provenance=provenance,
        divergences=divergences,
        source=array,
        sample_dims=sample_dims,
        siblings=group.variables,
        chosen=chosen_categories,
    )


def _category_choice(
    array: xr.DataArray, category: Hashable | None, coords: Mapping[Any, Any]
) -> dict[Hashable, Any]:
    """Return the part of `coords` that selects along the category dim."""
    names = [name for name, coord in array.coords.items() if coord.dims == (category,)]
    return {name: coords[name] for name in (category, *names) if name in coords}


def _in_order(array: xr.DataArray, order: Order) -> xr.DataArray:
    """Return the array with the dims of a draw, and their entries, in the given order."""
    # Indexing copies the draws, so dims that are in order already are left alone.
    reordered = {dim: positions for dim, positions in order.items() if is_reordering(positions)}
    return array.isel(reordered).transpose(..., *order)


def _with_draw_dim(
    array: xr.DataArray, sample_dims: tuple[Hashable, ...]
) -> tuple[xr.DataArray, tuple[Hashable, ...]]:
    """Return a selected array and the sample dims that it still has.

    Selecting a single label drops its dim. The last sample dim is needed, so it is put back.
    """
    draw_dim = sample_dims[-1]
    if draw_dim not in array.dims:
        array = array.expand_dims(draw_dim)
    return array, tuple(dim for dim in sample_dims if dim in array.dims)


def _values_by_chain(
    array: xr.DataArray,
    sample_dims: tuple[Hashable, ...],
    labels: Labels,
    chains: int,
    kind: type[Posterior],
) -> Any:
    """Return the values as ``(chain, draw, *batch, category)``, without a copy if possible.

    The last axis of coins has length one. A `DrawnDirichlet` gets values that are computed on
    demand, or None if the variable is no such thing.
    """
    variable = array.variable.transpose(*sample_dims, *labels.categories_last)
    if kind is DrawnDirichlet:
        selection = unread_selection(variable)
        if selection is None:
            return None
        return selection.as_draws(len(sample_dims), chains)

    shape_of_draw = variable.shape[len(sample_dims) :]
    values = values_of(variable).reshape(chains, -1, *shape_of_draw)
    if labels.category is None:
        return values[..., None]
    return values


# Direct fits


def _fitted_name(reading: Reading) -> str:
    """Return the name of the variable of a direct fit that can be used without computing it."""
    return "alpha" if reading.concentration else "p"


def _may_be_of_direct_fit(array: xr.DataArray, var_name: Hashable, reading: Reading) -> bool:
    """Return whether the variable has the name, or the kind of array, of a direct fit's."""
    if reading.binary:
        return False
    return var_name == _fitted_name(reading) or computed_array(array.variable) is not None


def _read_direct_fit(
    array: xr.DataArray,
    group: Group,
    sample_dims: tuple[Hashable, ...],
    reading: Reading,
    arrange_options: _ArrangeOptions,
) -> Draws | None:
    """Return the draws of a direct fit's p or α, which are computed on demand.

    Return None if the variable must be read like any other: it is not the fit's, it has been
    changed, or its vectors do not stay whole.
    """
    name = _fitted_name(reading)
    fitted = computed.as_fitted(array, name, group.compact)
    if fitted is None:
        return None
    category = computed.category_of(fitted)
    if category is None or reading.dim not in (None, category):
        return None
    draws = arrange(fitted, group, sample_dims, category, kind=DrawnDirichlet, **arrange_options)
    values = draws.posterior.values
    if values is None:
        return None

    if unread_selection(array.variable) is None:
        # The variable holds values of its own, which the user may have changed.
        stored = arrange(array, group, sample_dims, category, **arrange_options).posterior.values
        if not computed.has_fitted_values(stored, values, name):
            return None
    values = replace(values, chunked=_is_chunked(array, group))

    # Exact moments average over p given each draw. That is wrong for weights, or for a choice of
    # single draws, since these may depend on the draws of p itself.
    posterior = draws.posterior
    if draws.weights is None and (reading.concentration or computed.is_evenly_spaced(values)):
        posterior = posterior_by_moments(values, posterior.errors)
    elif reading.concentration:
        return None
    return replace(
        draws,
        posterior=replace(posterior, values=values),
        provenance=draws.provenance._replace(own_sampler=True),
    )


def _is_chunked(array: xr.DataArray, group: Group) -> bool:
    """Return whether a direct fit's variable, or any that it is computed from, has Dask chunks."""
    if array.chunks:
        return True
    if group.compact is None:
        return False
    return any(variable.chunks for variable in group.variables.values())


# Averages of models


def _read_average(
    average: xr.DataTree, var_name: Hashable | None, reading: Reading, options: Mapping[str, Any]
) -> Draws:
    """Return the mixture of the models' draws, or those of the only model that has any weight."""
    models = models_of(average)
    groups = model_groups(models, options.get("group", "posterior"))
    var_name, doubts = choose_variable(in_common(groups), var_name, reading, options)
    groups = {name: group.doubting(doubts) for name, group in groups.items()}
    _check_weights_are_named(options)

    draws_by_model = {}
    for name, group in groups.items():
        with in_model(name):
            draws_by_model[name] = _read_variable(group, var_name, reading, options)

    # The result takes its labels from the model that has the most, and the others follow it.
    leader_name = max(draws_by_model, key=lambda name: _count_labelled_dims(draws_by_model[name]))
    leader = draws_by_model[leader_name]
    if len(draws_by_model) == 1:
        return leader
    for name, group in groups.items():
        if name == leader_name:
            continue
        order = _order_to_follow(draws_by_model[name], name, leader, leader_name)
        if order is not None:
            draws_by_model[name] = _read_variable(group, var_name, reading, options, order)

    shares = [model.weight for model in models.values()]
    return Averaged.of(draws_by_model, shares, leader)


def _check_weights_are_named(options: Mapping[str, Any]) -> None:
    """Raise an error if weights were given as values, which could fit only one model's draws."""
    for keyword in ("weights", "log_weights"):
        if not isinstance(options.get(keyword), str | None):
            raise InputError(
                "Each model of an average has draws of its own, so put their weights in each trace "
                "and pass that variable's name. The models' own weights go to mb.average."
            )


def _count_labelled_dims(draws: Draws) -> int:
    """Return how many indexes of a draw do more than number its entries."""
    indexes = draws.labels.coords.indexes.values()
    return len([index for index in indexes if not is_numbered(index)])


def _template(draws: Draws) -> xr.DataArray:
    """Return one draw as ``(*batch, category)``, for its dims and labels."""
    return draws.one_draw().transpose(*draws.labels.categories_last)


def _order_to_follow(draws: Draws, name: str, leader: Draws, leader_name: str) -> Order | None:
    """Return the order in which a model's draws match the leader's, or None if they already do."""
    subject = f"{draws.name!r} in the model {name!r}, unlike in {leader_name!r},"
    order = matched_dims(_template(draws), _template(leader), subject)
    category = None if leader.labels.category is None else list(order)[-1]
    if draws.labels.category != category:
        raise InputError(f"{subject} has its categories along another dim. Name it with dim=.")

    has_moved_entries = any(is_reordering(positions) for positions in order.values())
    has_moved_dims = tuple(order) != draws.labels.categories_last
    if has_moved_entries or has_moved_dims:
        return order
    return None
