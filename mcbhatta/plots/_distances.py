"""A result of `distance`: a matrix with like groups together, or a row for each pair."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.cluster.hierarchy import leaves_list, linkage

from mcbhatta._errors import InputError, listing
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import dim_labels
from mcbhatta.adapter.pairs.pair_layout import OTHER_SUFFIX
from mcbhatta.core.distances import Metric, find_metric
from mcbhatta.plots._colours import colouring
from mcbhatta.plots._common import (
    FEW_ROWS,
    axes_for,
    expect,
    height_for,
    label_rows,
    legend,
    row_labels,
    size_for,
    spanning,
)
from mcbhatta.plots._texts import PLAIN, inches, shortened

# The best order of the leaves takes a time that grows as the cube of their number.
_BEST_ORDER_UP_TO = 800
_LISTED_UP_TO = 120


def _order(values: np.ndarray, square: bool) -> np.ndarray:
    """Of the rows. `values` are dissimilarities if `square`, and otherwise describe each row."""
    if len(values) < 3:
        return np.arange(len(values))
    given = values[np.triu_indices(len(values), 1)] if square else values
    return leaves_list(linkage(given, "average", optimal_ordering=len(values) <= _BEST_ORDER_UP_TO))


def _matrix(result: xr.Dataset, metric: Metric, color: Any, sort: bool, ax: Axes | None) -> Axes:
    means = result["distance"]
    down, across = means.dims
    square = "between" in result.attrs and across == f"{down}{OTHER_SUFFIX}"
    square = square and np.array_equal(means[down].values, means[across].values)
    largest = means.values[np.isfinite(means.values)].max(initial=0)
    values = np.minimum(means.values, largest)
    apart = np.abs(values - metric.same)
    rows, columns = map(np.arange, values.shape)
    if sort:
        rows = _order(apart, square)
        columns = rows if square else _order(apart.T, False)
    # The diagonal is no estimate, and would use up most of the colours.
    shown = np.ma.masked_array(values, (np.eye(len(rows), len(columns)) > 0) & square)
    texts = {dim: [shortened(it, 32) for it in dim_labels(means, dim)] for dim in means.dims}
    margins = (inches(texts[dim], "x-small") for dim in means.dims)
    # Our own figure is sized to be square. A fixed aspect would push its labels off the edge.
    aspect: Any = "equal" if square and ax is not None else "auto"
    ax = axes_for(ax, (7.6 + next(margins), 6.4 + next(margins) + 0.8 * (color is not None)))
    image = ax.imshow(
        shown[np.ix_(rows, columns)],
        cmap="viridis" if metric.same else "viridis_r",
        aspect=aspect,
        interpolation="nearest",
    )
    bar = ax.figure.colorbar(
        image, ax=ax, shrink=0.7, extend="max" if np.isinf(means).any() else "neither"
    )
    bar.set_label(f"{metric.title}, posterior mean")
    ax.grid(False)
    for axis, dim, order, turn in (ax.yaxis, down, rows, 0), (ax.xaxis, across, columns, 90):
        step = -(-len(order) // FEW_ROWS)
        labels = [texts[dim][i] for i in order[::step]]
        style = {"fontsize": "x-small", "rotation": turn, **PLAIN}
        axis.set_ticks(range(0, len(order), step), labels, **style)
        name = shortened(down if square else dim, 30)
        axis.set_label_text(f"{name} (one in {step} named)" if step > 1 else name, **PLAIN)
    if color is not None:
        colours = colouring(color, means.isel({across: 0}, drop=True), markers=False)
        strip = ax.inset_axes((1.005, 0, 0.03, 1))
        strip.imshow(colours.each[rows, None], aspect="auto", interpolation="nearest")
        strip.set_axis_off()
        patches = {title: Patch(color=colours.each[at[0]]) for title, _, at in colours.classes}
        if handles := colours.keyed(ax, patches):
            place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
            legend(
                ax,
                handles,
                ncols=int(np.clip(6 // (inches([*map(shortened, handles)]) + 0.6), 1, 5)),
                **place,
            )
    return ax


def _intervals(result: xr.Dataset, metric: Metric, color: Any, sort: bool, ax: Axes | None) -> Axes:
    means = result["distance"]
    many = means.size > _LISTED_UP_TO
    order = (spanning(means.values) if many else np.argsort(-means.values.ravel()))[::-1]
    order, colours = order if sort else np.sort(order), colouring(color, means)
    rows = row_labels(means, str(result.attrs.get("var_name", "")), order)
    width, height = size_for(rows, 6.2, [title for title, *_ in colours.classes])
    ax = axes_for(ax, (width, max(height, height_for(len(colours.classes)))))
    mean, lower, upper = (
        result.get(name, means).values.ravel()[order] for name in ("distance", "lower", "upper")
    )
    places, handles = np.arange(len(order)), {}
    ax.hlines(places, lower, upper, colors=colours.each[order].tolist())
    for title, marker, members in colours.classes:
        inside = np.isin(order, members)
        if inside.any():
            tints = colours.each[order[inside]]
            handles[title] = ax.scatter(mean[inside], places[inside], 22, tints, marker=marker)
    label_rows(ax, rows)
    mass = f" and {100 * result.attrs['ci_prob']:g}% interval" if "lower" in result else ""
    ax.set_xlabel(f"{metric.title}: posterior mean{mass}")
    if many:
        ax.set_title(f"{len(order)} of {means.size:,} pairs, spanning the least to the greatest")
    if handles := colours.keyed(ax, handles):
        legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


@public("plots.distances")
def distances(
    result: xr.Dataset, *, color: Any = None, sort: bool = True, ax: Axes | None = None
) -> Axes:
    """A matrix of distances, ordered so that like groups meet.

    A result that is no matrix, as to one reference, gets a row with an interval for each pair.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.distance`.
    sort : bool
        Put like groups together, or order the rows by their distance. Pass False to keep the
        order of the result, as for dates.

    See Also
    --------
    mcbhatta.distance : The numbers.
    mcbhatta.plots.ordination : The groups as points, with their uncertainty.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet(a, (4, 250)) for a in 30 * np.eye(3) + 5], axis=2)
    >>> ax = mb.plots.distances(mb.distance(draws))
    """
    expect(result, ["distance"], "mb.distance")
    metric = find_metric(result.attrs.get("metric", "hellinger"))
    result = result.drop_vars("draws", errors="ignore").squeeze()
    dims = result["distance"].dims
    if not any(f"{dim}{OTHER_SUFFIX}" in dims for dim in dims):
        return _intervals(result, metric, color, sort, ax)
    if len(dims) > 2:
        raise InputError(
            f"The result has the dims {listing(dims)}, and a matrix has two. Select one entry of "
            "the others, with .sel() (--select)."
        )
    return _matrix(
        result.transpose(*sorted(dims, key=lambda dim: len(str(dim)))), metric, color, sort, ax
    )
