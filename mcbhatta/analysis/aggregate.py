"""`aggregate`, which adds up categories and averages vectors, draw by draw.

A *cell* is a vector that goes into an average, and a *class* holds the cells of one average. The
adapter reads the arguments into a `Regrouping`, and the core's `Aggregation` does the arithmetic.
This module takes the draws through it, and labels the new variable.

With ``population=True`` the cells stand for a larger population. Each draw then gives them new
random weights, as in the Bayesian bootstrap.
"""

import math
import zlib
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.direct.compact import FACTOR_DIM
from mcbhatta.adapter.direct.selection import values_of
from mcbhatta.adapter.labels.covariates import with_labels
from mcbhatta.adapter.labels.placement import private_coords, with_own_labels, with_variable
from mcbhatta.adapter.pairs.regrouping import Regrouping, read_regrouping
from mcbhatta.adapter.read.average import Model, average_tree, in_model, models_of
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.sample_dims import SampleDims
from mcbhatta.adapter.read.trace import group_container, with_group
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.results import BYTES_PER_VALUE
from mcbhatta.analysis.switching import has_unordered_factors
from mcbhatta.core.aggregation import Aggregation, bootstrap_concentration, typical_kurtosis
from mcbhatta.core.estimator.posterior import faults_block
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.roots import BadDraw

# About this many values are read at a time. More would save little time, and take more memory.
_VALUES_AT_ONCE = 4_000_000

# The cells' kurtosis needs only their rough means, so we read this many along each sample dim.
_DRAWS_FOR_KURTOSIS = 4

# Fewer cells say little about their population's spread, so a smaller class gets a warning.
_FEWEST_CELLS = 10

# A class's effective size is rounded, so that ten equal cells do not count as just under ten.
_SIZE_DECIMALS = 6

# Gamma variates of a small concentration can underflow, and a class's weights must not sum to zero.
_LEAST_WEIGHT = 1e-200

# The attrs from which a variable's bootstrap weights can be drawn again. They are a stored format.
_SEED_ATTR = "population_seed"
_OVER_ATTR = "population_over"
_KURTOSIS_ATTR = "population_kurtosis"


@public("aggregate")
def aggregate(
    data: Any,
    var_name: Hashable | None = None,
    *,
    categories: Mapping[Any, Any] | pd.Series | None = None,
    over: Hashable | Sequence[Hashable] | None = None,
    by: Any = None,
    sizes: Any = None,
    population: bool = False,
    random_seed: Any = None,
    labels: Any = None,
    dim: Hashable | None = None,
    binary: bool = False,
    normalize: bool = False,
    group: str = "posterior",
    sample_dims: SampleDims = None,
) -> Any:
    """Add up categories, and average cells by their sizes, draw by draw.

    The estimate of a sum is not the sum of the estimates, so do this before `estimate`.

    An average is that of these very cells, as post-stratification needs. It leaves out how much
    the cells vary, so it cannot show that two classes of patients or sites differ. For that, pass
    ``population=True``, and then use `contrast`.

    Parameters
    ----------
    categories : dict or Series, optional
        The new label of every category. Those with the same one are added up.
    over : str or list of str, optional
        The dim of the cells to average.
    by : str, sequence, Series, dict or DataArray, optional
        A label for each cell, or the name of a coord, of a column of `labels`, or of the trace's
        constant data. Cells are averaged within each label, along a new dim of that name.
    sizes : str, sequence, Series, dict or DataArray, optional
        The size of each cell, on any scale, given likewise. By default all are equal.
    population : bool
        The cells are an independent sample from a population, and its average is wanted. Each draw
        then gives the cells new random weights, as in the Bayesian bootstrap.
    random_seed : int or Generator, optional
        For those weights. By default, a variable gets the same weights as another of the trace
        that was averaged over the same dim, so that the two stay paired.

    Returns
    -------
    same type as data
        With the variable replaced, and all that flags its draws kept. If a dim gets new labels,
        other variables keep the old ones as ``<dim>_original``. A bare array comes back as a
        DataArray, and a DataFrame as a DataArray or a trace. Dask-backed draws stay lazy.

    Warns
    -----
    ReliabilityWarning
        With `population`, if a class has fewer than 10 cells.

    See Also
    --------
    mcbhatta.contrast : The difference between two classes, in each category.
    mcbhatta.estimate : The optimal point, with its MC error.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([10, 20, 70], size=(4, 1000, 2))
    >>> kinds = {0: "a", 1: "a", 2: "b"}
    >>> merged = mb.aggregate(draws, categories=kinds, over="p_dim_0", sizes=[3, 1])
    >>> mb.estimate(merged).estimate.values.round(1)
    array([0.3, 0.7])
    """
    reading: dict[str, Any] = {
        "dim": dim,
        "binary": binary,
        "normalize": normalize,
        "sample_dims": sample_dims,
        "group": group,
    }
    merging: dict[str, Any] = {
        "categories": categories,
        "over": over,
        "by": by,
        "sizes": sizes,
        "population": population,
    }
    draws = read_draws(data, var_name, **reading)
    models = models_of(data, negligible_too=True)
    if models:
        return _aggregate_each_model(
            models, draws.name, random_seed, labels=labels, **merging, **reading
        )

    container = group_container(data, group)
    array = with_labels(_variable_as_given(draws, container), labels, draws.labels.batch)
    regrouping = read_regrouping(data, draws, array, random_seed=random_seed, **merging)
    aggregation = _aggregation_for(regrouping, normalize=normalize)
    ordered = array.transpose(*regrouping.old_dims)

    weights = None
    bootstrap_attrs: dict[Hashable, Any] = {}
    if population:
        _warn_of_small_classes(aggregation, regrouping)
        kurtosis = _kurtosis_of_cells(ordered, aggregation, regrouping)
        bootstrap_attrs = _bootstrap_attrs(regrouping, kurtosis, draws.siblings, random_seed)
        weights = _bootstrap_weights(aggregation, regrouping.sample_shape, bootstrap_attrs)

    values = _aggregated_values(ordered, aggregation, regrouping, weights)
    coords = regrouping.new_coords(array)
    attrs = _inherited_attrs(draws, array, regrouping) | bootstrap_attrs
    aggregated = xr.DataArray(values, coords, regrouping.new_dims, name=array.name, attrs=attrs)

    if container is None:
        return aggregated
    if isinstance(container, xr.Dataset):
        return with_group(data, group, with_variable(container, aggregated))
    return with_group(data, group, {**container, array.name: aggregated})


def _aggregate_each_model(
    models: Mapping[str, Model], var_name: str, random_seed: Any, **options: Any
) -> xr.DataTree:
    """Return the average of these models, with the variable aggregated in each one's trace."""
    rng = None if random_seed is None else np.random.default_rng(random_seed)
    aggregated_models = {}
    for name, model in models.items():
        with in_model(name):
            trace = aggregate(model.trace, var_name, random_seed=rng, **options)
        aggregated_models[name] = Model(trace, model.weight)
    return average_tree(aggregated_models)


def _variable_as_given(draws: Draws, container: Any) -> xr.DataArray:
    """Return the variable as the user gave it, since reading may have reordered its draws."""
    array = with_own_labels(draws.siblings.get(draws.source.name), private_coords(container))
    if not isinstance(array, xr.DataArray):
        array = draws.source
    return array.rename(draws.source.name)


def _aggregation_for(regrouping: Regrouping, *, normalize: bool) -> Aggregation:
    """Return the arithmetic of a regrouping, without its labels."""
    new_category = None
    if regrouping.new_categories is not None:
        new_category = regrouping.new_categories.member
    new_cell = None
    if regrouping.cell_dims:
        new_cell = regrouping.classes.member.ravel()
    return Aggregation(
        new_category=new_category,
        new_cell=new_cell,
        shares=regrouping.cell_shares,
        normalize=normalize,
    )


# The new draws


def _aggregated_values(
    ordered: xr.DataArray,
    aggregation: Aggregation,
    regrouping: Regrouping,
    weights: np.ndarray | None,
) -> Any:
    """Return the new draws, in NumPy or Dask, with the axes `regrouping.new_dims`.

    `ordered` has the dims `regrouping.old_dims`. `weights` are the bootstrap's, ``(*sample dims,
    cell)``, or None if the cells count the same in every draw.
    """
    if weights is not None:
        # Dask cuts the weights as it cuts the draws, so both need the same axes.
        kept_axes = [1] * len(regrouping.kept_dims)
        weights = weights.reshape(*regrouping.sample_shape, *kept_axes, -1, 1)
    if ordered.variable.chunks:
        values = _aggregate_lazily(ordered, aggregation, regrouping, weights)
    else:
        values = _aggregate_in_memory(ordered, aggregation, regrouping, weights)
    if regrouping.class_dim is None:
        values = values[..., 0, :]
    if regrouping.category_dim is None:
        values = values[..., 0]
    return values


def _aggregate_in_memory(
    ordered: xr.DataArray,
    aggregation: Aggregation,
    regrouping: Regrouping,
    weights: np.ndarray | None,
) -> np.ndarray:
    """Return the new draws as ``(*sample dims, *kept dims, class, category)``."""
    sample_shape = regrouping.sample_shape
    sample_ndim = len(sample_shape)
    old_draw_shape = regrouping.old_draw_shape
    new_shape = (*sample_shape, *regrouping.new_draw_shape)
    check_memory(
        BYTES_PER_VALUE * float(np.prod(new_shape)),
        "The aggregated variable",
        "Select fewer draws first.",
    )
    values = np.empty(new_shape)
    # A few draws at a time, so that a variable which is computed when read is never formed whole.
    chain_length = ordered.shape[sample_ndim - 1]
    step = max(1, _VALUES_AT_ONCE * chain_length // ordered.size)
    all_chains = [slice(None)] * (sample_ndim - 1)
    for start in range(0, chain_length, step):
        cut = (*all_chains, slice(start, start + step))
        old_values = np.asarray(values_of(ordered.variable[cut]))
        old_values = old_values.reshape(*old_values.shape[:sample_ndim], *old_draw_shape)
        cut_weights = None if weights is None else weights[cut]
        values[cut] = _checked(aggregation, ordered.name, old_values, cut_weights)
    return values


def _aggregate_lazily(
    ordered: xr.DataArray,
    aggregation: Aggregation,
    regrouping: Regrouping,
    weights: np.ndarray | None,
) -> Any:
    """Return what `_aggregate_in_memory` does, as a Dask array whose chunks hold whole draws."""
    from dask.array import from_array

    sample_ndim = len(regrouping.sample_shape)
    sample_chunks = dict.fromkeys(range(sample_ndim), "auto")
    whole_draws = dict.fromkeys(range(sample_ndim, ordered.ndim), -1)
    old_values = ordered.variable.data.rechunk(sample_chunks | whole_draws)
    old_values = old_values.reshape(*regrouping.sample_shape, *regrouping.old_draw_shape)

    lazy_weights = None
    if weights is not None:
        weight_chunks = (*old_values.chunks[:sample_ndim], *weights.shape[sample_ndim:])
        lazy_weights = from_array(weights, weight_chunks)
    class_count, category_count = regrouping.new_draw_shape[-2:]
    return old_values.map_blocks(
        partial(_checked, aggregation, ordered.name),
        lazy_weights,
        chunks=(*old_values.chunks[:-2], (class_count,), (category_count,)),
        meta=np.empty((0,) * old_values.ndim),
    )


# The pickle of a lazy result names this function, so its name and arguments must stay.
def _checked(
    aggregation: Aggregation, name: Hashable, values: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return some draws aggregated, and refuse any that is no probability vector.

    `values` is ``(..., cell, category)``, and `weights` is ``(..., cell, 1)``.
    """
    if weights is not None:
        aggregation = aggregation.weighted(weights[..., 0])
    try:
        return aggregation(values)
    except BadDraw as bad:
        raise InputError(
            f"{name!r} has a draw that is no probability vector (it has {bad.value:.6g}), which a "
            "sum would hide. mb.estimate says where it is, and what to do."
        ) from None


def _inherited_attrs(
    draws: Draws, array: xr.DataArray, regrouping: Regrouping
) -> dict[Hashable, Any]:
    """Return the new variable's attrs, with the faults that its draws would no longer show."""
    provenance = draws.provenance
    stays_ambiguous = regrouping.stays_ambiguous(array)
    faults = Flag(provenance.faults)
    if regrouping.depends_on_order_of(FACTOR_DIM) and has_unordered_factors(draws):
        faults |= Flag.UNORDERED_FACTORS
    # Only draws in memory are looked at, so that lazy ones stay lazy.
    if isinstance(draws.posterior.array, np.ndarray):
        faults_of_any_vector = np.bitwise_or.reduce(run(faults_block, draws), axis=None)
        faults |= Flag.UNIFORM_DRAWS & int(faults_of_any_vector)
    # None says that the draws were never relabelled, and False that they were, without doubt.
    ambiguous = None
    if provenance.is_relabelled():
        ambiguous = bool(stays_ambiguous or provenance.ambiguous)
    return draws.source.attrs | as_attrs(
        faults=faults,
        ambiguous=ambiguous,
        doubts=provenance.doubts,
        widening=provenance.widening,
        advised_tune=provenance.advised_tune,
    )


# From the cells at hand to their population


def _warn_of_small_classes(aggregation: Aggregation, regrouping: Regrouping) -> None:
    """Warn if a class has too few cells to stand for its population."""
    class_sizes = aggregation.class_sizes().round(_SIZE_DECIMALS)
    is_small = class_sizes < _FEWEST_CELLS
    if not is_small.any():
        return
    subject = "The sample"
    if regrouping.class_dim is not None:
        subject = f"The class {listing(regrouping.classes.labels[is_small])}"
    warn_unreliable(
        f"{subject} is worth as few as {class_sizes.min():.2g} groups. Fewer than {_FEWEST_CELLS} "
        "show too little of their population's spread, so its intervals may be too narrow. Merge "
        "small classes, or read their averages as a description of these groups alone."
    )


def _kurtosis_of_cells(
    ordered: xr.DataArray, aggregation: Aggregation, regrouping: Regrouping
) -> float:
    """Return the typical kurtosis of the cells within their classes, in the new categories.

    It helps to set how widely the bootstrap's weights vary.
    """
    steps = [math.ceil(size / _DRAWS_FOR_KURTOSIS) for size in regrouping.sample_shape]
    cut = tuple(slice(None, None, step) for step in steps)
    few_draws = np.asarray(values_of(ordered.variable[cut]))
    few_draws = few_draws.reshape(-1, *regrouping.old_draw_shape)
    categories_only = aggregation._replace(new_cell=None)
    cell_means = _checked(categories_only, ordered.name, few_draws).mean(axis=0)
    return typical_kurtosis(cell_means, np.asarray(aggregation.new_cell))


def _bootstrap_attrs(
    regrouping: Regrouping, kurtosis: float, siblings: Mapping[Hashable, Any], random_seed: Any
) -> dict[Hashable, Any]:
    """Return the attrs that determine the bootstrap's weights.

    They are those of another variable that was averaged over the same dims, if there is one and
    the user asks for no other seed. The two variables then stay paired.
    """
    seed = random_seed
    if not isinstance(seed, int):
        seed = int(np.random.default_rng(seed).integers(2**31))
    over = repr(regrouping.cell_dims)
    attrs: dict[Hashable, Any] = {_SEED_ATTR: seed, _OVER_ATTR: over, _KURTOSIS_ATTR: kurtosis}
    for sibling in siblings.values():
        sibling_attrs = getattr(sibling, "attrs", {})
        has_same_cells = sibling_attrs.get(_OVER_ATTR) == over
        if has_same_cells and (random_seed is None or sibling_attrs[_SEED_ATTR] == seed):
            attrs = {key: sibling_attrs[key] for key in attrs}
    return attrs


def _bootstrap_weights(
    aggregation: Aggregation, sample_shape: tuple[int, ...], attrs: Mapping[Hashable, Any]
) -> np.ndarray:
    """Return the cells' random weights, ``(*sample dims, cell)``, not yet normalised."""
    # Cells along another dim are other groups, and must not share their weights.
    checksum_of_dims = zlib.crc32(attrs[_OVER_ATTR].encode())
    rng = np.random.default_rng([int(attrs[_SEED_ATTR]), checksum_of_dims])
    class_of_cell = np.asarray(aggregation.new_cell)
    concentrations = bootstrap_concentration(aggregation.class_sizes(), attrs[_KURTOSIS_ATTR])
    weights = rng.standard_gamma(concentrations[class_of_cell], (*sample_shape, len(class_of_cell)))
    return np.maximum(weights, _LEAST_WEIGHT)
