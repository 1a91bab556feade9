"""The figure of probabilities along a covariate, with a curve for each category.

The vectors are put in a table, with a column for each *covariate*: a dim or a coord of the batch.
One covariate is the x axis. Others split the vectors into panels, until the vectors of each panel
have just one estimate at each x.
"""

import math
from collections.abc import Hashable
from typing import Any, Unpack

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcbhatta._errors import InputError, listing
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.alignment import is_numbered
from mcbhatta.adapter.labels.labels import brief_labels
from mcbhatta.adapter.labels.words import name_in_words
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.results import is_estimate, select_from_result
from mcbhatta.analysis.summary import summarise
from mcbhatta.core.losses import SQUARED
from mcbhatta.plots._common import UNRELIABLE, Handles, ink, largest_first, legend, mask_at
from mcbhatta.plots._texts import (
    LONGEST_DIM_NAME,
    PLAIN,
    category_labels,
    label_columns,
    shortened,
    width_in_inches,
    wrapped,
)
from mcbhatta.plots._titles import estimate_title, probability_title

# A grid of this many panels, in this many columns, fills about a page.
MOST_PANELS = 12
MOST_COLUMNS = 3

# Matplotlib's default style has this many colours.
MOST_CURVES = 10

# A number with only two values is more likely a code for two groups than a scale.
FEWEST_SCALE_VALUES = 3

# Estimates within this relative distance are taken for repeats of one vector.
REPEAT_TOLERANCE = 1e-6

# A curve through this few points has corners, and dots show that those are the data.
MOST_DOTTED_POINTS = 11

# Bands overlap, so they are faint.
BAND_OPACITY = 0.15

# In inches: a panel with its labels, the least for the whole grid, and the room for the y axis and
# the legend's symbols.
PANEL_WIDTH = 3.2
PANEL_HEIGHT = 3.0
LEAST_GRID_WIDTH = 5.0
LEAST_GRID_HEIGHT = 4.0
SIDE_MARGINS = 1.2

# Labels of x that are wider than this will probably turn upright, and each row of panels gets
# this much more height for them.
WIDEST_HORIZONTAL_LABEL = 0.6
UPRIGHT_LABEL_HEIGHT = 1.5

# The inches that are left for the x axis of a single panel, and of a panel in a grid.
SINGLE_AXIS_WIDTH = 4.2
GRID_AXIS_WIDTH = 2.6

# More ticks are easier to read off, until their labels touch.
DATE_TICKS_PER_INCH = 1.7
NUMBER_TICKS_PER_INCH = 1.6

# The characters that fit above a panel.
TITLE_WIDTH = 32

Columns = dict[str, np.ndarray]
"""Variables of a result by name, each as ``(vector, category)``."""


def _is_quantity(covariate: pd.Series) -> bool:
    """Return whether a covariate holds numbers or dates, which have their own places on an axis."""
    return covariate.dtype.kind in "iufM"


def _covariate_table(result: xr.Dataset) -> pd.DataFrame:
    """Return a table with a row for each vector, and a column for each of their dims and coords."""
    risk = result["risk"]
    coord_names = [name for name, coord in risk.coords.items() if coord.ndim == 1]
    columns = {}
    for name in (*risk.dims, *coord_names):
        coord = risk[name].variable.to_base_variable()
        columns[name] = coord.set_dims(dict(risk.sizes)).transpose(*risk.dims).values.ravel()
    return pd.DataFrame(columns)


def _choose_x(table: pd.DataFrame, x: Hashable | None, result: xr.Dataset) -> Hashable:
    """Return the covariate of the x axis: the user's, or else the only one that is a scale."""
    numbered_dims = [dim for dim in result["risk"].dims if is_numbered(result.get_index(dim))]
    scales = []
    for name in table:
        is_scale = _is_quantity(table[name]) and table[name].nunique() >= FEWEST_SCALE_VALUES
        if is_scale and name not in numbered_dims:
            scales.append(name)
    if x is None and len(scales) == 1:
        return scales[0]
    if x is None or not isinstance(x, Hashable) or x not in table:
        raise InputError(
            f"Name the covariate with x=, one of {listing(table)}. To add the covariates of a "
            "prediction, pass its DataFrame as labels=."
        )
    return x


def _without_row_names(table: pd.DataFrame, x: Hashable, result: xr.Dataset) -> pd.DataFrame:
    """Return the table without the columns that only give another name to each place along x."""
    row_names = []
    for name in table:
        is_beside_x = name != x and result[name].dims == result[x].dims
        if is_beside_x and table[name].nunique() == result[x].size:
            row_names.append(name)
    return table.drop(columns=row_names)


def _gather_columns(result: xr.Dataset) -> Columns:
    """Return the variables that are drawn. The mean is shown only together with its band."""
    names = ["estimate", "reliable"]
    if "ci_lower" in result:
        names += ["mean", "ci_lower", "ci_upper"]
    risk = result["risk"]
    return {
        name: result[name].transpose(*risk.dims, ...).values.reshape(risk.size, -1)
        for name in names
        if name in result
    }


def _count_clashes(table: pd.DataFrame, covariates: list[Hashable], estimates: np.ndarray) -> int:
    """Return how many vectors differ from the first one with the same values of `covariates`.

    Such a *clash* would give a curve two values at one x. `estimates` is ``(vector, category)``.
    """
    cell_of_vector = table.groupby(covariates, sort=False, dropna=False).ngroup().to_numpy()
    _, first_of_cell = np.unique(cell_of_vector, return_index=True)
    first_estimates = estimates[first_of_cell][cell_of_vector]
    agrees = np.isclose(estimates, first_estimates, rtol=REPEAT_TOLERANCE, atol=0).all(axis=1)
    return int(np.count_nonzero(~agrees))


def _panel_covariates(table: pd.DataFrame, x: Hashable, estimates: np.ndarray) -> list[Hashable]:
    """Return the covariates that split the vectors into panels, those with fewest values first."""
    value_counts = {name: table[name].nunique() for name in table if name != x}
    candidates = [name for name, count in value_counts.items() if 1 < count <= MOST_PANELS]
    chosen: list[Hashable] = []
    for name in sorted(candidates, key=lambda candidate: value_counts[candidate]):
        # Observed rows may never repeat x, so that nothing clashes, and still belong to several
        # curves. So labels that are each shared by over two vectors, on average, always split.
        names_groups = not _is_quantity(table[name]) and value_counts[name] < len(table) / 2
        if names_groups:
            chosen.append(name)
            continue
        clashes_with = _count_clashes(table, [x, *chosen, name], estimates)
        clashes_without = _count_clashes(table, [x, *chosen], estimates)
        if clashes_with < clashes_without:
            chosen.append(name)
    return chosen


def _split_into_panels(
    table: pd.DataFrame, x: Hashable, estimates: np.ndarray, result: xr.Dataset
) -> dict[str, np.ndarray]:
    """Return each panel's title, with the positions of its vectors in the order of x."""
    covariates = _panel_covariates(table, x, estimates)
    if covariates:
        panel_of_vector = table.groupby(covariates, sort=False, dropna=False).ngroup()
    else:
        panel_of_vector = pd.Series(0, table.index)
    if _count_clashes(table, [x, *covariates], estimates) or panel_of_vector.max() >= MOST_PANELS:
        raise InputError(
            f"Along {x!r} these vectors make more than {MOST_PANELS} curves, or some that nothing "
            "tells apart. Select with coords=, add covariates with labels=, or average with "
            "mb.aggregate."
        )

    labels = {name: brief_labels(table[name].to_numpy()) for name in covariates}
    words = {name: name_in_words(result, name) for name in covariates}
    panels = {}
    for _, rows in table.groupby(panel_of_vector):
        first_vector = rows.index[0]
        title = ", ".join(f"{words[name]} = {labels[name][first_vector]}" for name in covariates)
        if _is_quantity(table[x]):
            rows = rows.sort_values(x)  # type: ignore[call-overload]
        panels[title] = rows.drop_duplicates(x).index.to_numpy()
    return panels


def _category_names(result: xr.Dataset) -> list[str]:
    """Return the name of each category, or that of the estimate if there is just one curve."""
    for dim in result["estimate"].dims:
        if dim not in result["risk"].dims:
            return category_labels(result["estimate"], dim)
    return [estimate_title(result.attrs["loss"])]


def _new_grid(panel_count: int, x_values: pd.Series, curve_names: list[str]) -> Any:
    """Return the panels of a new figure, which share their y axis: one Axes, or a flat array."""
    # Four panels make a square, and not a full row with one left over.
    column_count = 2 if panel_count == 4 else min(panel_count, MOST_COLUMNS)
    row_count = math.ceil(panel_count / column_count)

    legend_width = width_in_inches([UNRELIABLE, *map(shortened, curve_names)])
    width = SIDE_MARGINS + legend_width + max(LEAST_GRID_WIDTH, PANEL_WIDTH * column_count)
    height = max(LEAST_GRID_HEIGHT, PANEL_HEIGHT * row_count)
    if not _is_quantity(x_values):
        label_width = width_in_inches([str(label) for label in x_values])
        if label_width > WIDEST_HORIZONTAL_LABEL:
            height += UPRIGHT_LABEL_HEIGHT * row_count

    figure = plt.figure(figsize=(width, height), layout="constrained")
    first = figure.add_subplot(row_count, column_count, 1)
    if panel_count == 1:
        return first
    others = [
        figure.add_subplot(row_count, column_count, number, sharey=first)
        for number in range(2, panel_count + 1)
    ]
    return np.array([first, *others])


def _places(x_values: pd.Series) -> np.ndarray:
    """Return where the values lie on the x axis. Mere labels are evenly spaced."""
    if _is_quantity(x_values):
        return x_values.to_numpy()
    return np.arange(len(x_values))


def _draw_curves(ax: Axes, x_values: pd.Series, columns: Columns, names: list[str]) -> Handles:
    """Draw the curves of one panel, and return the legend's entries."""
    x = _places(x_values)
    estimates = columns["estimate"]
    marker = "." if len(x) <= MOST_DOTTED_POINTS else ""
    handles: Handles = {}
    for i, name in enumerate(names):
        colour = f"C{i}"
        (handles[name],) = ax.plot(x, estimates[:, i], color=colour, marker=marker)
        if "mean" in columns:
            ax.plot(x, columns["mean"][:, i], color=colour, linestyle=":", linewidth=1)
            lower = columns["ci_lower"][:, i]
            upper = columns["ci_upper"][:, i]
            ax.fill_between(x, lower, upper, color=colour, alpha=BAND_OPACITY, linewidth=0)
    if "reliable" in columns and not columns["reliable"].all():
        vectors, categories = np.nonzero(~columns["reliable"])
        crosses = estimates[vectors, categories]
        (handles[UNRELIABLE],) = ax.plot(x[vectors], crosses, "x", color=ink())
    return handles


def _label_panel(ax: Axes, title: str, x_values: pd.Series, panel_count: int) -> None:
    """Write a panel's title, and give its x axis ticks that suit dates, numbers or labels."""
    axis_width = SINGLE_AXIS_WIDTH if panel_count == 1 else GRID_AXIS_WIDTH
    if x_values.dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=int(DATE_TICKS_PER_INCH * axis_width) + 1)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif _is_quantity(x_values):
        is_whole = x_values.dtype.kind in "iu"
        ax.locator_params(axis="x", nbins=int(NUMBER_TICKS_PER_INCH * axis_width), integer=is_whole)
    else:
        label_columns(ax, _places(x_values), x_values.tolist(), axis_width)
    ax.set_title(wrapped(title, TITLE_WIDTH), fontsize="medium", **PLAIN)
    ax.set_xlabel(shortened(x_values.name, LONGEST_DIM_NAME), **PLAIN)


def _draw_panels(
    axes: np.ndarray,
    panels: dict[str, np.ndarray],
    x_values: pd.Series,
    columns: Columns,
    curve_names: list[str],
) -> Handles:
    """Draw and label every panel, and return the legend's entries."""
    if len(axes) != len(panels):
        raise InputError(f"Got {len(axes)} axes for {len(panels)} panel(s). Pass one for each.")
    handles: Handles = {}
    for ax, (title, vectors) in zip(axes, panels.items(), strict=True):
        panel_columns = {name: column[vectors] for name, column in columns.items()}
        panel_x = x_values.iloc[vectors]
        handles |= _draw_curves(ax, panel_x, panel_columns, curve_names)
        _label_panel(ax, title, panel_x, len(panels))
    return handles


def _posterior_handles(ci_prob: float) -> Handles:
    """Return the legend's entries for the mean and the band, in no category's colour."""
    return {
        "posterior mean": Line2D([], [], color=ink(0.7), linestyle=":"),
        f"{100 * ci_prob:g}% credible band": Patch(color=ink(BAND_OPACITY)),
    }


@public("plots.curves")
def curves(
    data: Any,
    var_name: Hashable | None = None,
    *,
    x: Hashable | None = None,
    loss: str = SQUARED,
    ci_prob: float = 0.95,
    ax: Any = None,
    **options: Unpack[DrawOptions],
) -> Any:
    """Each category's estimate along a covariate, with the posterior mean and credible band.

    Other covariates and dims get a panel for each of their values, up to twelve. Of more than ten
    categories it shows the largest, and says so.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes, or a result of it.
    x : str, optional
        The covariate: a dim, a coord, or a column of `labels`. By default the only numeric one.
    ax : Axes or array of Axes, optional
        One for each panel. By default, in a new figure.

    Returns
    -------
    Axes or array of Axes
        What was drawn on.

    See Also
    --------
    mcbhatta.summary : The same as a table.
    mcbhatta.aggregate : Averages over the other covariates.

    Examples
    --------
    >>> import numpy as np, pandas as pd, mcbhatta as mb
    >>> grid, rng = pd.DataFrame({"dose": [1, 2, 4, 8]}), np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet([5 * d, 10, 5], (4, 250)) for d in grid["dose"]], axis=2)
    >>> ax = mb.plots.curves(draws, labels=grid)
    """
    labelled = None
    if is_estimate(data, "mcse"):
        result = select_from_result(data, var_name, options, loss=loss, ci_prob=ci_prob)
    else:
        labelled = summarise(data, var_name, loss, ci_prob, **options)
        result = labelled.result

    table = _covariate_table(result)
    x = _choose_x(table, x, result)
    table = _without_row_names(table, x, result)
    columns = _gather_columns(result)
    panels = _split_into_panels(table, x, columns["estimate"], result)
    x_values = table[x].rename(name_in_words(result, x))

    categories = _category_names(result)
    shown = np.sort(largest_first(columns["estimate"].mean(axis=0))[:MOST_CURVES])
    curve_names = [categories[index] for index in shown]
    columns = {name: column[:, shown] for name, column in columns.items()}
    if labelled is not None:
        one_vector = result["estimate"].isel(dict.fromkeys(result["risk"].dims, 0))
        warn_of_problems(labelled.entry_problems(mask_at(one_vector, shown)))

    is_new_figure = ax is None
    if is_new_figure:
        ax = _new_grid(len(panels), x_values, curve_names)
    axes = np.ravel(ax)
    handles = _draw_panels(axes, panels, x_values, columns, curve_names)

    axes[0].set_ylabel(probability_title(result.attrs.get("var_name", "p")), **PLAIN)
    # The only curve of a single probability has this entry already.
    handles.setdefault(estimate_title(result.attrs["loss"]), Line2D([], [], color=ink(0.7)))
    if "mean" in columns:
        handles |= _posterior_handles(result.attrs["ci_prob"])
    heading = None
    if len(shown) < len(categories):
        heading = f"{len(shown)} largest of {len(categories):,}"
    if is_new_figure:
        legend(axes[0].figure, handles, loc="outside right upper", frameon=False, title=heading)
    else:
        legend(axes[-1], handles, title=heading)
    return ax
