"""The figures of how far apart vectors are, both of which can colour them by ``color=``.

`distances` shows the result of `mb.distance`, as a matrix with like groups together or as a row for
each pair. `ordination` shows each vector as a point on two principal axes, in an ellipse.
"""

import math
from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.cluster.hierarchy import leaves_list, linkage

import mcbhatta.analysis.ordination
from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.words import dim_title, selection_in_words
from mcbhatta.analysis.pair_rows import (
    distinct_pairs,
    side_labels,
    side_names,
    sides_title,
    variable_pair_name,
    varied_and_shared_names,
    with_both_sides,
)
from mcbhatta.analysis.results import DEFAULT_CI_PROB, LEAST_DIVISOR
from mcbhatta.core.distances import Metric, find_metric
from mcbhatta.plots._common import (
    COLOUR_BAR_HEIGHT,
    FEW_ROWS,
    GUIDE_STRENGTH,
    UNRELIABLE,
    Colouring,
    Handles,
    axes_for,
    check_result,
    colouring_for,
    figure_height,
    figure_width,
    ink,
    label_rows,
    legend_above,
    legend_beside,
    legend_columns,
    paper,
    row_labels,
    spanning_rows,
    unreliable_handle,
)
from mcbhatta.plots._texts import (
    LONGEST_DIM_NAME,
    PLAIN,
    name_points,
    named_labels,
    shortened,
    width_in_inches,
)
from mcbhatta.plots._titles import chosen_name, heading, listed

# A matrix or a list of distances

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
LIST_MARKER_AREA = 22


def _is_square(result: xr.Dataset) -> bool:
    """Return whether the rows and the columns of the matrix are the same groups."""
    means = result["distance"]
    row_dim, column_dim = means.dims
    if "between" not in result.attrs:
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
    side = side_labels(means, dim)
    return [shortened(label, LONGEST_GROUP_LABEL) for label in named_labels(side, side.dims[0])]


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
    grows_with_likeness = metric.same > 0
    colour_map = "viridis" if grows_with_likeness else "viridis_r"
    image = ax.imshow(cells, cmap=colour_map, aspect=aspect, interpolation="nearest")
    extend = "max" if has_infinite else "neither"
    bar = ax.figure.colorbar(image, ax=ax, shrink=COLOUR_BAR_HEIGHT, extend=extend)
    bar.set_label(f"{metric.title}, posterior mean")
    ax.grid(False)


def _side_titles(result: xr.Dataset, dim: Hashable) -> tuple[str, str]:
    """Return the titles of the rows and of the columns, which both run along the user's `dim`."""
    title = dim_title(result["distance"], dim)
    if "between" in result.attrs:
        return title, title
    if variable_pair_name(result):
        return listed(title, result.attrs["var_name"]), listed(title, result.attrs["to_var_name"])
    return listed(title, "first side"), listed(title, "second side")


def _label_side(axis: Axis, title: str, texts: list[str], order: np.ndarray, rotation: int) -> None:
    """Label one side of the matrix, naming at most `FEW_ROWS` of its groups."""
    step = math.ceil(len(order) / FEW_ROWS)
    labels = [texts[index] for index in order[::step]]
    ticks = range(0, len(order), step)
    axis.set_ticks(ticks, labels, fontsize="x-small", rotation=rotation, **PLAIN)
    title = shortened(title, LONGEST_AXIS_LABEL)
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
    row_title, column_title = _side_titles(result, row_dim)
    _label_side(ax.yaxis, row_title, row_texts, rows, rotation=0)
    _label_side(ax.xaxis, column_title, column_texts, columns, rotation=90)
    if color is not None:
        row_groups = means.isel({column_dim: 0}, drop=True)
        _draw_colour_strip(ax, colouring_for(color, row_groups, markers=False), rows)
    return ax


def _choose_pairs(means: np.ndarray, pairs: np.ndarray, *, sort: bool) -> np.ndarray:
    """Return those of the flat positions `pairs` to list, by rising distance if told to `sort`."""
    values = means.ravel()[pairs]
    is_long = len(pairs) > MOST_LISTED_PAIRS
    falling = pairs[spanning_rows(values) if is_long else np.argsort(-values)]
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
            x[in_class],
            y[in_class],
            LIST_MARKER_AREA,
            colours[in_class],
            marker=colour_class.marker,
        )
        if colour_class.title:
            handles[colour_class.title] = points
    return handles


def _label_list(ax: Axes, result: xr.Dataset, metric: Metric, rows: list[str]) -> None:
    """Label both axes of a list."""
    label_rows(ax, rows)
    subject = listed(metric.title, shortened(sides_title(result), LONGEST_DIM_NAME))
    quantity = f"{subject}: posterior mean"
    if "lower" in result:
        quantity += f" and {100 * result.attrs['ci_prob']:g}% interval"
    ax.set_xlabel(quantity, **PLAIN)


def _list_title(result: xr.Dataset, shared_name: str, row_count: int, pair_count: int) -> str:
    """Return what the rows of a list share, and a count of the pairs if some are left out."""
    selection = selection_in_words(result["distance"])
    lines = [variable_pair_name(result), listed(shared_name, selection)]
    if row_count < pair_count:
        lines.append(f"{row_count} of {pair_count:,} pairs, from the least to the greatest")
    return heading(*lines)


def _list_figure(
    result: xr.Dataset, metric: Metric, color: Any, ax: Axes | None, *, sort: bool
) -> Axes:
    """Draw distances as a list of intervals, and return the Axes."""
    means = result["distance"]
    all_pairs = distinct_pairs(result)
    pairs = _choose_pairs(means.values, all_pairs, sort=sort)
    colouring = colouring_for(color, means.squeeze())
    rows, shared_name = varied_and_shared_names(result, pairs)
    if len(rows) == 1:
        # A single row has no others to share its name with.
        rows = [shared_name or chosen_name(result.attrs.get("var_name", ""))]
        shared_name = ""

    titles = colouring.class_titles()
    width = figure_width(LIST_WIDTH, row_texts=rows, legend_texts=titles)
    height = figure_height(max(len(rows), len(titles)))
    ax = axes_for(ax, (width, height))

    handles = _draw_intervals(ax, result, pairs, colouring)
    _label_list(ax, result, metric, rows)
    ax.set_title(
        _list_title(result, shared_name, len(rows), len(all_pairs)), fontsize="medium", **PLAIN
    )
    colouring.draw_colour_bar(ax)
    if handles:
        legend_beside(ax, handles)
    return ax


@public("plots.distances")
def distances(
    result: xr.Dataset, *, color: Any = None, sort: bool = True, ax: Axes | None = None
) -> Axes:
    """A matrix of distances, ordered so that like groups meet.

    A result that is no single matrix, as to one reference or at each value of a covariate, gets a
    row with an interval for each pair.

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
    result = with_both_sides(result.drop_vars("draws", errors="ignore"))
    sides = side_names(result)
    matrix = result.squeeze()
    if sides is None or set(sides) != set(matrix["distance"].dims):
        return _list_figure(result, metric, color, ax, sort=sort)
    return _matrix_figure(matrix.transpose(*sides), metric, color, ax, sort=sort)


# Points on the principal axes

# Beyond these numbers of vectors, their names and their ellipses would hide the points.
MOST_NAMED_POINTS = 30
MOST_ELLIPSES = 100

# In inches, without the legend.
ORDINATION_WIDTH = 6.4
ORDINATION_HEIGHT = 5.4

# Enough for a polygon to look smooth.
ELLIPSE_POINTS = 49

# The more ellipses overlap, the fainter each must be. Its opacity is this, over the square root of
# their number, within limits that keep it visible and see-through.
OPACITY_SCALE = 1.5
LEAST_FACE_OPACITY = 0.03
MOST_FACE_OPACITY = 0.22
MOST_EDGE_OPACITY = 0.5

# A few vague ellipses must not hide all the others. So those with an area above this quantile fade
# further, by the square root of the ratio, down to this ratio.
SMALL_AREA_QUANTILE = 0.25
LEAST_AREA_RATIO = 0.01

# Markers shrink in a crowd likewise. These are areas, in square points.
MARKER_AREA_SCALE = 200
LEAST_MARKER_AREA = 12
MOST_MARKER_AREA = 40


def _is_ordination(data: Any) -> bool:
    """Return whether this is a result of `mb.ordination`."""
    return {"position", "ellipse", "explained"} <= set(getattr(data, "data_vars", ()))


def _ordination_result(
    data: Any, var_name: Hashable | None, ci_prob: float, options: DrawOptions
) -> xr.Dataset:
    """Return the ordination of draws, or a result of `mb.ordination` as it stands."""
    if not _is_ordination(data):
        # In full, because this module's own function has the same name.
        return mcbhatta.analysis.ordination.ordination(data, var_name, ci_prob=ci_prob, **options)
    # The default cannot be told from no ci_prob being given, so it is never refused.
    if var_name is not None or options or ci_prob not in (DEFAULT_CI_PROB, data.attrs["ci_prob"]):
        raise InputError("This is a result, which is drawn as it stands. Select with .sel().")
    return data


def _draw_ellipses(ax: Axes, centres: np.ndarray, maps: np.ndarray, rgba: np.ndarray) -> None:
    """Draw the images of the unit circle under `maps`, ``(vector, 2, 2)``, about the `centres`."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS)
    unit_circle = np.array([np.cos(angles), np.sin(angles)])
    outlines = centres[:, None] + (maps @ unit_circle).mT

    opacity = OPACITY_SCALE / np.sqrt(len(centres))
    areas = np.maximum(np.abs(np.linalg.det(maps)), LEAST_DIVISOR)
    area_ratios = np.quantile(areas, SMALL_AREA_QUANTILE) / areas
    fading = np.sqrt(np.clip(area_ratios, LEAST_AREA_RATIO, 1))
    faces = rgba.copy()
    faces[:, 3] = np.clip(opacity, LEAST_FACE_OPACITY, MOST_FACE_OPACITY) * fading
    edges = rgba.copy()
    edges[:, 3] = min(opacity, MOST_EDGE_OPACITY)
    ax.add_collection(PolyCollection(outlines, facecolors=faces, edgecolors=edges, linewidths=0.4))


def _draw_points(
    ax: Axes, centres: np.ndarray, reliable: np.ndarray, colouring: Colouring
) -> Handles:
    """Draw the `centres`, ``(vector, 2)``, and return the legend's entries for their classes.

    A reliable point is filled, with a thin rim of paper. Any other is hollow.
    """
    area = np.clip(MARKER_AREA_SCALE / np.sqrt(len(centres)), LEAST_MARKER_AREA, MOST_MARKER_AREA)
    background = to_rgba(paper())
    handles: Handles = {}
    for colour_class in colouring.colour_classes:
        members = colour_class.members
        colours = colouring.rgba[members]
        is_filled = reliable[members]
        ax.scatter(
            centres[members, 0],
            centres[members, 1],
            s=area,
            c=np.where(is_filled[:, None], colours, background),
            marker=colour_class.marker,
            edgecolors=np.where(is_filled[:, None], background, colours).tolist(),
            linewidths=np.where(is_filled, 0.4, 1.0).tolist(),
        )
        if colour_class.title:
            handles[colour_class.title] = Line2D(
                [], [], linestyle="", marker=colour_class.marker, color=colours[0]
            )
    return handles


def _label_principal_axes(ax: Axes, explained: np.ndarray) -> None:
    """Give both axes one scale, so that distances are true, and say how much each explains."""
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    for name, axis, share in zip("12", (ax.xaxis, ax.yaxis), explained, strict=True):
        axis.set_label_text(f"axis {name}: {share:.0%} of the variance, in Hellinger distance")


@public("plots.ordination")
def ordination(
    data: Any,
    var_name: Hashable | None = None,
    *,
    color: Any = None,
    ci_prob: float = 0.95,
    ellipses: bool | None = None,
    ax: Axes | None = None,
    **options: Unpack[DrawOptions],
) -> Axes:
    """Every vector on the first two principal axes of Hellinger distance, with its uncertainty.

    A position whose MC error is not reliable has a hollow marker.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes, or a result of `mb.ordination`.
    ci_prob : float
        The share of a vector's draws that its ellipse holds.
    ellipses : bool, optional
        Whether to draw them. By default they are drawn for up to 100 vectors.

    See Also
    --------
    mcbhatta.ordination : The coordinates.
    mcbhatta.distance : The distances themselves, of which two axes show only a part.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet(a, (4, 100)) for a in 30 * np.eye(3) + 5], axis=2)
    >>> ax = mb.plots.ordination(draws, color=["a", "a", "b"])
    """
    result = _ordination_result(data, var_name, ci_prob, options)
    reliable = result["reliable"]
    centres = result["position"].transpose(*reliable.dims, ...).values.reshape(-1, 2)
    colouring = colouring_for(color, reliable)
    if ellipses is None:
        ellipses = reliable.size <= MOST_ELLIPSES

    width = figure_width(ORDINATION_WIDTH, legend_texts=[UNRELIABLE, *colouring.class_titles()])
    ax = axes_for(ax, (width, ORDINATION_HEIGHT))

    if ellipses:
        maps = result["ellipse"].transpose(*reliable.dims, ...).values.reshape(-1, 2, 2)
        _draw_ellipses(ax, centres, maps, colouring.rgba)
    handles = _draw_points(ax, centres, reliable.values.ravel(), colouring)

    _label_principal_axes(ax, result["explained"].values)
    colouring.draw_colour_bar(ax)
    if not reliable.all():
        handles |= unreliable_handle()
    if ellipses:
        handles[f"{100 * result.attrs['ci_prob']:g}% of draws"] = Patch(color=ink(0.25))
    if handles:
        legend_beside(ax, handles)
    if reliable.size <= MOST_NAMED_POINTS and color is None:
        name_points(ax, row_labels(reliable, ""), centres, ink(GUIDE_STRENGTH))
    return ax
