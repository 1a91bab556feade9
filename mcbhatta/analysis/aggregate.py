"""`aggregate`."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._memory import check_memory
from mcbhatta._public import public
from mcbhatta.adapter.direct.forms import FACTOR_DIM
from mcbhatta.adapter.direct.selection import values_of
from mcbhatta.adapter.labels.covariates import with_labels
from mcbhatta.adapter.pairs import regrouping
from mcbhatta.adapter.read.average import Model, average_tree, in_model, models_of
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.sample_dims import SampleDims
from mcbhatta.adapter.read.trace import group_container, with_group
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.population import bootstrap_weights, warn_of_small_classes
from mcbhatta.analysis.switching import has_unordered_factors
from mcbhatta.core.aggregation import Aggregation
from mcbhatta.core.estimator.posterior import faults_block
from mcbhatta.core.mcse.reliability import Flag
from mcbhatta.core.roots import BadDraw

_VALUES_AT_ONCE = 4_000_000
# Along each dim of draws.
_TYPICAL_DRAWS = 4


def _checked(
    plan: Aggregation, name: Hashable, block: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    try:
        return (plan if weights is None else plan.weighted(weights[..., 0]))(block)
    except BadDraw as bad:
        raise InputError(
            f"{name!r} has a draw that is no probability vector (it has {bad.value:.6g}), which a "
            "sum would hide. mb.estimate says where it is, and what to do."
        ) from None


def _applied(
    plan: Aggregation,
    array: xr.DataArray,
    samples: int,
    shape: tuple[int, ...],
    ends: tuple[int, int],
    weights: np.ndarray | None,
) -> Any:
    """`shape` is that of a draw as the plan takes it, and `ends` its last two sizes after that.

    `weights` are those of the cells in each draw, if they differ between draws.
    """
    variable, work = array.variable, partial(_checked, plan, array.name)
    if weights is not None:
        weights = weights.reshape(*array.shape[:samples], *[1] * (len(shape) - 2), -1, 1)
    if variable.chunks:
        whole = dict.fromkeys(range(samples), "auto") | dict.fromkeys(
            range(samples, array.ndim), -1
        )
        lazy = variable.data.rechunk(whole).reshape(*array.shape[:samples], *shape)
        chunks = (*lazy.chunks[:-2], (ends[0],), (ends[1],))
        if weights is not None:
            from dask.array import from_array

            weights = from_array(weights, (*lazy.chunks[:samples], *weights.shape[samples:]))
        return lazy.map_blocks(work, weights, chunks=chunks, meta=np.empty((0,) * lazy.ndim))
    size = (*array.shape[:samples], *shape[:-2], *ends)
    check_memory(8.0 * np.prod(size), "The aggregated variable", "Select fewer draws first.")
    out, length = np.empty(size), array.shape[samples - 1]
    # A few draws at a time, so that a variable which is computed when read is never formed whole.
    step = max(1, _VALUES_AT_ONCE * length // array.size)
    for start in range(0, length, step):
        cut = (*[slice(None)] * (samples - 1), slice(start, start + step))
        block = np.asarray(values_of(variable[cut]))
        block = block.reshape(*block.shape[:samples], *shape)
        out[cut] = work(block, None if weights is None else weights[cut])
    return out


def _typical(
    plan: Aggregation, array: xr.DataArray, samples: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Each cell's mean over a few draws, in the new categories."""
    cut = tuple(slice(None, None, -(-size // _TYPICAL_DRAWS)) for size in array.shape[:samples])
    block = np.asarray(values_of(array.variable[cut])).reshape(-1, *shape)
    return _checked(plan._replace(new_cell=None), array.name, block).mean(0)


def _inherited(draws: Draws, ambiguous: bool, by_factor: bool) -> dict[Hashable, Any]:
    """The attrs that carry the flags which the new draws would no longer show.

    With `by_factor`, the factors are merged in a way that depends on which is which.
    """
    provenance, faults = draws.provenance, Flag(draws.provenance.faults)
    if by_factor and has_unordered_factors(draws):
        faults |= Flag.UNORDERED_FACTORS
    if isinstance(draws.posterior.array, np.ndarray):
        faults |= Flag.UNIFORM_DRAWS & int(np.bitwise_or.reduce(run(faults_block, draws), None))
    marked = bool(ambiguous or provenance.ambiguous) if provenance.is_relabelled() else None
    kept = {key: getattr(provenance, key) for key in ("doubts", "widening", "advised_tune")}
    return draws.source.attrs | as_attrs(faults=faults, ambiguous=marked, **kept)


def _dims_over(
    over: Any, rows: xr.DataArray, by: Any, sizes: Any, population: bool
) -> list[Hashable]:
    dims = [] if over is None else list(over) if isinstance(over, list | tuple) else [over]
    if not dims and (by is not None or sizes is not None or population):
        raise InputError(
            f"population, by and sizes need over, the dim to average: one of {listing(rows.dims)}."
        )
    if not all(isinstance(dim, Hashable) and dim in rows.dims for dim in dims) or len(
        {*dims}
    ) < len(dims):
        raise InputError(
            f"over is {over!r}, but the vectors lie along {listing(rows.dims)}. Name one of those."
        )
    return dims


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
    }
    draws = read_draws(data, var_name, group=group, **reading)
    if models := models_of(data, negligible_too=True):
        merging = {"categories": categories, "over": over, "by": by, "sizes": sizes}
        merging |= {"population": population, "labels": labels, "group": group}
        rng = None if random_seed is None else np.random.default_rng(random_seed)
        for key, (trace, weight) in models.items():
            with in_model(key):
                trace = aggregate(trace, draws.name, random_seed=rng, **merging, **reading)
            models[key] = Model(trace, weight)
        return average_tree(models)
    container, category = group_container(data, group), draws.labels.category
    # As it was given, since reading may have put the draws in another order.
    array = draws.siblings.get(draws.source.name)
    array = array if isinstance(array, xr.DataArray) else draws.source
    array = with_labels(array.rename(draws.source.name), labels, draws.labels.batch)
    samples = [axis for axis in draws.sample_dims if axis in array.dims]
    ends = [] if category is None else [category]
    rows = array.isel(dict.fromkeys([*samples, *ends], 0), drop=True)
    rows = xr.DataArray(np.broadcast_to(0.0, rows.shape), rows.coords, rows.dims)
    constants = regrouping.constants_of(data, rows.dims)
    by, sizes = (
        constants.get(it, it) if isinstance(it, str) and it not in rows.coords else it
        for it in (by, sizes)
    )
    cell_dims = _dims_over(over, rows, by, sizes, population)
    if random_seed is not None and not population:
        raise InputError("Nothing is random without population=True. Pass that, or no random_seed.")
    if categories is None and not cell_dims:
        raise InputError("There is nothing to do. Pass categories= to add up, or over= to average.")
    if categories is not None and category is None:
        raise InputError("These are separate probabilities, which have no categories to add up.")
    kinds = None if categories is None else regrouping.new_categories(categories, array[category])
    name, cells = regrouping.new_cells(by, rows, cell_dims)
    others = [axis for axis in rows.dims if axis not in cell_dims]
    if name in (*samples, *others, *ends, array.name):
        raise InputError(f"by is named {name!r}, and so is a dim that stays. Rename it.")
    plan = Aggregation(
        None if kinds is None else kinds.member,
        cells.member.ravel() if cell_dims else None,
        regrouping.cell_shares(sizes, rows, cell_dims, cells) if cell_dims else np.ones(1),
        normalize,
    )
    ordered, width = (
        array.transpose(*samples, *others, *cell_dims, *ends),
        array.sizes.get(category, 1),
    )
    shape = (*(rows.sizes[axis] for axis in others), cells.member.size, width)
    weights, seed = None, dict[Hashable, Any]()
    if population:
        warn_of_small_classes(plan, None if name is None else cells.labels)
        counts, typical = (
            ordered.shape[: len(samples)],
            _typical(plan, ordered, len(samples), shape),
        )
        weights, seed = bootstrap_weights(
            plan, counts, typical, cell_dims, draws.siblings, random_seed
        )
    new_sizes = len(cells.labels), width if kinds is None else len(kinds.labels)
    values = _applied(plan, ordered, len(samples), shape, new_sizes, weights)
    values = values[..., slice(None) if name is not None else 0, slice(None) if ends else 0]

    merged = {} if kinds is None else {category: kinds.member}
    # An average by unequal sizes depends on which component is which.
    merged |= {axis: np.arange(rows.sizes[axis]) for axis in cell_dims}
    coords = array.coords.to_dataset().drop_dims(list(merged), errors="ignore")
    new_dims = [] if name is None else [name]
    coords = coords.drop_vars(new_dims, errors="ignore")
    coords = coords.assign_coords({} if kinds is None else {category: kinds.labels})
    coords = coords.assign_coords({} if name is None else {name: cells.labels})
    dims = [*samples, *others, *new_dims, *ends]
    plain_average = FACTOR_DIM in cell_dims and by is None and sizes is None
    by_factor = FACTOR_DIM in merged and not plain_average
    attrs = _inherited(draws, regrouping.stays_ambiguous(array, merged), by_factor)
    new = xr.DataArray(values, coords.coords, dims, array.name, attrs | seed)
    if isinstance(container, xr.Dataset):
        return with_group(data, group, regrouping.replaced_in(container, new))
    return new if container is None else with_group(data, group, {**container, array.name: new})
