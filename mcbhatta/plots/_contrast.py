"""The figure of `mb.contrast`: a row for each difference, with its credible interval."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from pandas.api.types import is_any_real_numeric_dtype

from mcbhatta._checks import whole_number
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import row_coords
from mcbhatta.adapter.labels.words import selection_in_words
from mcbhatta.analysis.pair_rows import (
    distinct_pairs,
    largest_contrasts,
    side_names,
    sides_title,
    variable_pair_name,
    varied_and_shared_names,
    with_both_sides,
)
from mcbhatta.core.distances import CONTRASTS
from mcbhatta.plots._common import (
    FEW_ROWS,
    Handles,
    axes_for,
    check_result,
    figure_height,
    figure_width,
    guide_line_style,
    label_rows,
    largest_first,
    legend_beside,
    paper,
    unreliable_handle,
)
from mcbhatta.plots._texts import LONGEST_DIM_NAME, PLAIN, shortened
from mcbhatta.plots._titles import chosen_name, heading, listed

# The inches to the right of the rows' labels, which the legend shares.
DATA_WIDTH = 6.4

# In square points.
MARKER_AREA = 22

# Small differences have many digits, so few ticks fit.
MOST_TICK_INTERVALS = 4

# With only two ticks, one of them is zero, and one side of it has no scale.
FEWEST_TICKS = 3

# The variables' names share the x axis with the name of the metric.
LONGEST_VARIABLE_NAMES = 32


def _with_trends_last(result: xr.Dataset) -> xr.Dataset:
    """Return the result with the numeric covariates that were held fixed as its last dims.

    The rows of one category are then neighbours, and show how the contrast changes along those.
    """
    sides = side_names(result) or ()
    trend_dims = []
    for dim in result["difference"].dims:
        is_covariate = dim in row_coords(result, dim) and dim not in sides
        if is_covariate and is_any_real_numeric_dtype(result[dim].dtype):
            trend_dims.append(dim)
    return result.transpose(..., *trend_dims)


def _choose_rows(result: xr.Dataset, pairs: np.ndarray, most: int) -> np.ndarray:
    """Return the flat positions to show: all `pairs`, or the clearest by falling difference."""
    if len(pairs) <= whole_number(most, "most"):
        return pairs
    rows = largest_contrasts(result, pairs, most)
    return rows[largest_first(result["difference"].values.ravel()[rows])]


def _excludes_zero(result: xr.Dataset) -> np.ndarray:
    """Return whether each interval, by flat position, lies to one side of zero."""
    return (result["lower"].values.ravel() > 0) | (result["upper"].values.ravel() < 0)


def _draw_intervals(ax: Axes, result: xr.Dataset, rows: np.ndarray) -> Handles:
    """Draw the rows, coloured by whether they exclude zero, and return the legend's entries."""
    difference = result["difference"].values.ravel()[rows]
    lower = result["lower"].values.ravel()[rows]
    upper = result["upper"].values.ravel()[rows]
    reliable = result["reliable"].values.ravel()[rows]
    excludes_zero = _excludes_zero(result)[rows]

    handles: Handles = {}
    kinds = [("excludes 0", excludes_zero, "C1"), ("includes 0", ~excludes_zero, "C0")]
    for title, is_of_kind, colour in kinds:
        y = np.flatnonzero(is_of_kind)
        if not len(y):
            continue
        label = f"{100 * result.attrs['ci_prob']:.4g}% interval {title}"
        handles[label] = ax.hlines(y, lower[y], upper[y], color=colour)
        faces = [colour if is_reliable else paper() for is_reliable in reliable[y]]
        ax.scatter(difference[y], y, MARKER_AREA, facecolors=faces, edgecolors=colour, zorder=3)
    if not reliable.all():
        handles |= unreliable_handle()
    return handles


def _title(result: xr.Dataset, shared_name: str, row_count: int, pairs: np.ndarray) -> str:
    """Return what the rows share, and a count of the `pairs` if some are left out."""
    selection = selection_in_words(result["difference"], result.attrs.get("category_dim"))
    lines = [listed(shared_name, selection)]
    if row_count < len(pairs):
        clear_count = _excludes_zero(result)[pairs].sum()
        lines.append(f"{row_count} of {len(pairs):,} shown; {clear_count:,} exclude 0")
    return heading(*lines)


def _label_x_axis(ax: Axes, result: xr.Dataset) -> None:
    """Say what was contrasted, and how."""
    ax.locator_params("x", nbins=MOST_TICK_INTERVALS, min_n_ticks=FEWEST_TICKS)
    metric = result.attrs["metric"]
    quantity = CONTRASTS[metric]
    if metric != "log_odds_ratio":
        quantity += " of probabilities"
    label = listed(quantity, shortened(sides_title(result), LONGEST_DIM_NAME))
    variables = variable_pair_name(result) or chosen_name(result.attrs["var_name"])
    if variables:
        label += f": {shortened(variables, LONGEST_VARIABLE_NAMES)}"
    ax.set_xlabel(label, **PLAIN)


@public("plots.contrast")
def contrast(result: xr.Dataset, *, most: int = FEW_ROWS, ax: Axes | None = None) -> Axes:
    """Differences from `mb.contrast`, each with its credible interval.

    Of all pairs along a dim, each is shown once. Select from the result to show others.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.contrast`.
    most : int
        With more rows than this, show those whose intervals are furthest from zero, and then the
        largest of the rest.

    See Also
    --------
    mcbhatta.contrast : The numbers.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([20, 30, 50], size=(4, 500))
    >>> ax = mb.plots.contrast(mb.contrast(draws, to=[0.4, 0.3, 0.3]))
    """
    needed = ["difference", "lower", "upper", "prob_positive", "reliable"]
    check_result(result, needed, "mb.contrast")
    result = _with_trends_last(with_both_sides(result))
    pairs = distinct_pairs(result)
    rows = _choose_rows(result, pairs, most)
    names, shared_name = varied_and_shared_names(result, rows)

    ax = axes_for(ax, (figure_width(DATA_WIDTH, row_texts=names), figure_height(len(names))))
    ax.axvline(0, **guide_line_style())
    handles = _draw_intervals(ax, result, rows)

    label_rows(ax, names)
    _label_x_axis(ax, result)
    ax.set_title(_title(result, shared_name, len(rows), pairs), fontsize="medium", **PLAIN)
    legend_beside(ax, handles)
    return ax
