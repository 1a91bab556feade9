"""The figure of `mb.distance`: a matrix with like groups together, or a row for each pair."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.patches import Patch
from scipy.cluster.hierarchy import leaves_list, linkage

from mcbhatta._errors import InputError, listing
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import dim_labels
from mcbhatta.adapter.pairs.pair_layout import OTHER_SUFFIX
from mcbhatta.core.distances import Metric, find_metric
from mcbhatta.plots._common import (
    FEW_ROWS,
    axes_for,
    check_result,
    figure_height,
    figure_width,
    label_rows,
    row_labels,
    spanning_rows,
)
from mcbhatta.plots._style import (
    COLOUR_BAR_HEIGHT,
    Colouring,
    Handles,
    colouring_for,
    legend_above,
    legend_beside,
    legend_columns,
)
from mcbhatta.plots._texts import PLAIN, shortened, width_in_inches

# The best order of a clustering's leaves takes a time that grows as the cube of their number.
MOST_OPTIMALLY_ORDERED = 800

# In inches, without the groups' labels. The figure is wider than high by its colour bar, which
# leaves the matrix about square.
MATRIX_WIDTH = 7.6
MATRIX_HEIGHT = 6.4

# The inches for the legend of ``color=`` above the matrix, and for each symbol in it.
LEGEND_HEIGHT = 0.8
LEGEND_WIDTH = 6
LEGEND_SYMBOL_WIDTH = 0.6

# The strip of colours just right of the matrix: left, bottom, width and height, in its units.
STRIP_BOUNDS = (1.005, 0, 0.03, 1)

# Labels take room on two sides of a matrix, so they are shorter than those of a list.
LONGEST_GROUP_LABEL = 32
LONGEST_AXIS_LABEL = 30

# A longer list would be several pages tall, so it is cut to `FEW_ROWS`.
MOST_LISTED_PAIRS = 120

# The inches between a list's labels and its legend, and its markers' area in square points.
LIST_WIDTH = 6.2
MARKER_AREA = 22


def _is_square(result: xr.Dataset) -> bool:
    """Return whether the rows and the columns of the matrix are the same groups."""
    means = result["distance"]
    row_dim, column_dim = means.dims
    if "between" not in result.attrs or column_dim != f"{row_dim}{OTHER_SUFFIX}":
        return False
    return np.array_equal(means[row_dim].values, means[column_dim].values)


def _clustered_order(dissimilarities: np.ndarray, *, is_square: bool) -> np.ndarray:
    """Return an order of the rows of a matrix in which like rows are neighbours.

    A square matrix says how unlike its rows are. Those of any other are compared as points.
    """
    row_count = len(dissimilarities)
    if row_count <= 2:
        return np.arange(row_count)
    if is_square:
        dissimilarities = dissimilarities[np.triu_indices(row_count, 1)]
    tree = linkage(dissimilarities, "average", optimal_ordering=row_count <= MOST_OPTIMALLY_ORDERED)
    return leaves_list(tree)


def _matrix_order(
    cells: np.ndarray, metric: Metric, *, is_square: bool, sort: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order of the rows, and that of the columns."""
    if not sort:
        row_count, column_count = cells.shape
        return np.arange(row_count), np.arange(column_count)
    dissimilarities = np.abs(cells - metric.same)
    rows = _clustered_order(dissimilarities, is_square=is_square)
    if is_square:
        return rows, rows
    return rows, _clustered_order(dissimilarities.T, is_square=False)


def _matrix_cells(means: np.ndarray) -> np.ndarray:
    """Return the distances, with the largest finite one in place of each that is infinite."""
    largest_finite = means[np.isfinite(means)].max(initial=0)
    return np.minimum(means, largest_finite)


def _group_texts(means: xr.DataArray, dim: Hashable) -> list[str]:
    """Return the labels along one side of the matrix."""
    return [shortened(label, LONGEST_GROUP_LABEL) for label in dim_labels(means, dim)]


def _matrix_size(
    row_texts: list[str], column_texts: list[str], *, has_legend: bool
) -> tuple[float, float]:
    """Return the width and height of a figure for a matrix, whose columns' labels are upright."""
    width = MATRIX_WIDTH + width_in_inches(row_texts, "x-small")
    height = MATRIX_HEIGHT + width_in_inches(column_texts, "x-small")
    if has_legend:
        height += LEGEND_HEIGHT
    return width, height


def _draw_cells(
    ax: Axes, cells: np.ndarray, metric: Metric, aspect: Any, *, has_infinite: bool
) -> None:
    """Draw the matrix and its colour bar. Like groups are bright, whichever way the metric runs."""
    colour_map = "viridis" if metric.same else "viridis_r"
    image = ax.imshow(cells, cmap=colour_map, aspect=aspect, interpolation="nearest")
    extend = "max" if has_infinite else "neither"
    bar = ax.figure.colorbar(image, ax=ax, shrink=COLOUR_BAR_HEIGHT, extend=extend)
    bar.set_label(f"{metric.title}, posterior mean")
    ax.grid(False)


def _label_side(
    axis: Axis, dim: Hashable, texts: list[str], order: np.ndarray, rotation: int
) -> None:
    """Label one side of the matrix, naming at most `FEW_ROWS` of its groups."""
    step = math.ceil(len(order) / FEW_ROWS)
    labels = [texts[index] for index in order[::step]]
    ticks = range(0, len(order), step)
    axis.set_ticks(ticks, labels, fontsize="x-small", rotation=rotation, **PLAIN)
    title = shortened(dim, LONGEST_AXIS_LABEL)
    if step > 1:
        title += f" (one in {step} named)"
    axis.set_label_text(title, **PLAIN)


def _draw_colour_strip(ax: Axes, colouring: Colouring, rows: np.ndarray) -> None:
    """Draw the colour of each row beside the matrix, and explain the colours."""
    strip = ax.inset_axes(STRIP_BOUNDS)
    strip.imshow(colouring.rgba[rows, None], aspect="auto", interpolation="nearest")
    strip.set_axis_off()
    colouring.draw_colour_bar(ax)
    handles = {
        colour_class.title: Patch(color=colouring.rgba[colour_class.members[0]])
        for colour_class in colouring.colour_classes
        if colour_class.title
    }
    if handles:
        legend_above(ax, handles, legend_columns(handles, LEGEND_WIDTH, LEGEND_SYMBOL_WIDTH))


def _matrix_figure(
    result: xr.Dataset, metric: Metric, color: Any, ax: Axes | None, *, sort: bool
) -> Axes:
    """Draw distances with two dims as a matrix, and return the Axes."""
    means = result["distance"]
    row_dim, column_dim = means.dims
    is_square = _is_square(result)
    cells = _matrix_cells(means.values)
    rows, columns = _matrix_order(cells, metric, is_square=is_square, sort=sort)
    if is_square:
        # The diagonal is no estimate, and would use up most of the colours.
        cells = np.ma.masked_array(cells, np.eye(len(rows), dtype=bool))

    row_texts = _group_texts(means, row_dim)
    column_texts = _group_texts(means, column_dim)
    # Our own figure is sized to be square. A fixed aspect would push its labels off the edge.
    aspect = "equal" if is_square and ax is not None else "auto"
    ax = axes_for(ax, _matrix_size(row_texts, column_texts, has_legend=color is not None))

    has_infinite = bool(np.isinf(means).any())
    _draw_cells(ax, cells[np.ix_(rows, columns)], metric, aspect, has_infinite=has_infinite)
    _label_side(ax.yaxis, row_dim, row_texts, rows, rotation=0)
    _label_side(ax.xaxis, row_dim if is_square else column_dim, column_texts, columns, rotation=90)
    if color is not None:
        row_groups = means.isel({column_dim: 0}, drop=True)
        _draw_colour_strip(ax, colouring_for(color, row_groups, markers=False), rows)
    return ax


def _choose_pairs(means: np.ndarray, *, sort: bool) -> np.ndarray:
    """Return the flat positions of the pairs to list, by rising distance if they are to `sort`."""
    is_long = means.size > MOST_LISTED_PAIRS
    falling = spanning_rows(means) if is_long else np.argsort(-means.ravel())
    return falling[::-1] if sort else np.sort(falling)


def _draw_intervals(
    ax: Axes, result: xr.Dataset, pairs: np.ndarray, colouring: Colouring
) -> Handles:
    """Draw a row for each of the `pairs`, and return the legend's entries."""
    means = result["distance"]
    x = means.values.ravel()[pairs]
    y = np.arange(len(pairs))
    lower = result.get("lower", means).values.ravel()[pairs]
    upper = result.get("upper", means).values.ravel()[pairs]
    colours = colouring.rgba[pairs]
    ax.hlines(y, lower, upper, colors=colours.tolist())

    handles: Handles = {}
    for colour_class in colouring.colour_classes:
        in_class = np.isin(pairs, colour_class.members)
        if not in_class.any():
            continue
        points = ax.scatter(
            x[in_class], y[in_class], MARKER_AREA, colours[in_class], marker=colour_class.marker
        )
        if colour_class.title:
            handles[colour_class.title] = points
    return handles


def _label_list(ax: Axes, result: xr.Dataset, metric: Metric, rows: list[str]) -> None:
    """Label both axes of a list, and say so if some pairs are left out."""
    label_rows(ax, rows)
    quantity = f"{metric.title}: posterior mean"
    if "lower" in result:
        quantity += f" and {100 * result.attrs['ci_prob']:g}% interval"
    ax.set_xlabel(quantity)
    pair_count = result["distance"].size
    if pair_count > MOST_LISTED_PAIRS:
        ax.set_title(f"{len(rows)} of {pair_count:,} pairs, spanning the least to the greatest")


def _list_figure(
    result: xr.Dataset, metric: Metric, color: Any, ax: Axes | None, *, sort: bool
) -> Axes:
    """Draw distances as a list of intervals, and return the Axes."""
    means = result["distance"]
    pairs = _choose_pairs(means.values, sort=sort)
    colouring = colouring_for(color, means)
    rows = row_labels(means, str(result.attrs.get("var_name", "")), pairs)

    titles = colouring.class_titles()
    width = figure_width(LIST_WIDTH, row_texts=rows, legend_texts=titles)
    height = figure_height(max(len(rows), len(titles)))
    ax = axes_for(ax, (width, height))

    handles = _draw_intervals(ax, result, pairs, colouring)
    _label_list(ax, result, metric, rows)
    colouring.draw_colour_bar(ax)
    if handles:
        legend_beside(ax, handles)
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
    check_result(result, ["distance"], "mb.distance")
    metric = find_metric(result.attrs.get("metric", "hellinger"))
    result = result.drop_vars("draws", errors="ignore").squeeze()
    dims = result["distance"].dims
    has_both_sides = any(f"{dim}{OTHER_SUFFIX}" in dims for dim in dims)
    if not has_both_sides:
        return _list_figure(result, metric, color, ax, sort=sort)
    if len(dims) > 2:
        raise InputError(
            f"The result has the dims {listing(dims)}, and a matrix has two. Select one entry of "
            "the others, with .sel() (--select)."
        )
    # The other side's dim has the longer name, and runs across.
    row_dim, column_dim = sorted(dims, key=lambda dim: len(str(dim)))
    return _matrix_figure(result.transpose(row_dim, column_dim), metric, color, ax, sort=sort)
