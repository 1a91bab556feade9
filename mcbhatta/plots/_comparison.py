"""The figure of `mb.compare`: how much more risk each estimator has than the Bayes estimate.

For one vector, each estimator has a row. For several, each vector has a row, in which the
estimators are told apart by their markers.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._public import DrawOptions, public
from mcbhatta.analysis.compare import compare
from mcbhatta.analysis.results import Z_95, is_result, select_from_result
from mcbhatta.core.losses import SQUARED
from mcbhatta.plots._common import (
    MOST_ROWS,
    axes_for,
    check_result,
    dodge,
    figure_height,
    figure_width,
    label_rows,
    label_scale,
    row_labels,
    spanning_rows,
)
from mcbhatta.plots._style import (
    UNRELIABLE,
    Handles,
    guide_line_style,
    legend_beside,
    mark_unreliable,
    nth_marker,
)
from mcbhatta.plots._texts import PLAIN, shortened

# The inches between the rows' labels and the legend.
DATA_WIDTH = 5.6

# The estimators spread over this share of a row, so that equal regrets do not hide each other.
ROW_SHARE = 0.5
MARKER_SIZE = 4.5

# The axis is linear up to the tolerance and logarithmic beyond. These are in tolerances: its ticks,
# the room that keeps a marker at zero whole, and the least regret that it must reach.
TICKS = (0, 0.5, 1, 3, 10, 30, 100, 1e3, 1e4)
LEFT_MARGIN = 0.05
LEAST_REACH = 2

# The axis runs on by this factor beyond the longest bar.
HEADROOM = 1.3


class _Regrets(NamedTuple):
    """The relative regrets of a comparison. Arrays are ``(estimator, *batch)``."""

    estimator_names: list[str]
    percent: xr.DataArray
    half_width: xr.DataArray
    """Of the 95% MC error bar, in percent."""
    is_unreliable: xr.DataArray

    @property
    def has_batch(self) -> bool:
        return self.percent.ndim > 1

    @property
    def vector_count(self) -> int:
        return self.percent[0].size


def _gather_regrets(result: xr.Dataset) -> _Regrets:
    """Return the regrets in a result, from which the user may have selected one estimator."""
    if "estimator" not in result.dims:
        result = result.expand_dims("estimator")
    reliable = result.get("reliable", xr.DataArray(True)).broadcast_like(result["risk"])
    return _Regrets(
        estimator_names=[str(name) for name in result["estimator"].values],
        percent=100 * result["relative_regret"].transpose("estimator", ...),
        half_width=100 * Z_95 * result["relative_regret_mcse"].transpose("estimator", ...),
        is_unreliable=~reliable.transpose("estimator", ...),
    )


def _choose_vectors(regrets: _Regrets) -> np.ndarray:
    """Return the flat positions of the vectors to show: all, or some that span the regrets."""
    if regrets.vector_count <= MOST_ROWS:
        return np.arange(regrets.vector_count)
    if "mean" in regrets.estimator_names:
        return spanning_rows(regrets.percent.sel(estimator="mean").values)
    return spanning_rows(regrets.percent.max("estimator").values)


def _lay_out(ax: Axes | None, rows: list[str], estimators: list[str]) -> Axes:
    """Return the Axes. A new figure is tall enough for both its rows and its legend."""
    width = figure_width(DATA_WIDTH, row_texts=rows, legend_texts=[*estimators, UNRELIABLE])
    height = figure_height(max(len(rows), len(estimators)))
    return axes_for(ax, (width, height))


def _draw_regrets(ax: Axes, regrets: _Regrets, shown: np.ndarray) -> tuple[Handles, Handles]:
    """Draw the vectors `shown`, and return the legend's entries for estimators and for hollows."""
    handles: Handles = {}
    hollow_handles: Handles = {}
    for i, name in enumerate(regrets.estimator_names):
        if regrets.has_batch:
            y = np.arange(len(shown)) + dodge(i, len(regrets.estimator_names), ROW_SHARE)
        else:
            y = np.array([i])
        x = regrets.percent[i].values.ravel()[shown]
        to_right = np.nan_to_num(regrets.half_width[i].values.ravel()[shown])
        # A regret cannot be negative, so its bar stops at zero.
        to_left = np.minimum(to_right, x)
        marker = nth_marker(i)
        colour = f"C{i}"
        bars = ax.errorbar(
            x, y, xerr=[to_left, to_right], fmt=marker, color=colour, markersize=MARKER_SIZE
        )
        hollow = regrets.is_unreliable[i].values.ravel()[shown]
        hollow_handles |= mark_unreliable(ax, x[hollow], y[hollow], marker, colour, MARKER_SIZE)
        if regrets.has_batch:
            handles[name] = bars
    return handles, hollow_handles


def _scale_axis(ax: Axes, regrets: _Regrets, tolerance: float) -> None:
    """Make the x axis show both small and huge regrets. `tolerance` is in percent."""
    ax.set_xscale("symlog", linthresh=tolerance)
    ax.set_xticks(tolerance * np.array(TICKS))
    ax.xaxis.set_major_formatter("{x:g}")
    bar_ends = regrets.percent + regrets.half_width.fillna(0)
    reach = max(float(bar_ends.max()), LEAST_REACH * tolerance)
    ax.set_xlim(-LEFT_MARGIN * tolerance, HEADROOM * reach)


def _label(ax: Axes, result: xr.Dataset, rows: list[str], vector_count: int) -> None:
    """Write the title and label both axes."""
    title = shortened(result.attrs.get("var_name", ""))
    if vector_count > MOST_ROWS:
        title += f": {len(rows)} of {vector_count:,} vectors, from the most regret to the least"
    ax.set_title(title, fontsize="medium", **PLAIN)
    label_rows(ax, rows)
    label_scale(ax, len(rows))
    ax.set_xlabel(
        f"extra {result.attrs['loss']} risk over the optimum, in % (bars: 95% MC error)",
        fontsize="medium",
        **PLAIN,
    )


@public("plots.comparison")
def comparison(
    result: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    ax: Axes | None = None,
    **options: Unpack[DrawOptions],
) -> Axes:
    """The relative regret of each estimator, with 95% MC error bars.

    A value whose MC error is not reliable has a hollow marker.

    Parameters
    ----------
    result : xarray.Dataset, trace or array
        A result of `mb.compare`, or draws to give to it.

    See Also
    --------
    mcbhatta.compare : The numbers, and all its options.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 3, 6], size=(4, 1000))
    >>> ax = mb.plots.comparison(mb.compare(draws))
    """
    if is_result(result):
        check_result(result, ["relative_regret", "relative_regret_mcse", "risk"], "mb.compare")
        result = select_from_result(result, var_name, options, loss=loss)
    else:
        result = compare(result, var_name, loss=loss, **options)
    regrets = _gather_regrets(result)
    shown = _choose_vectors(regrets)
    rows = regrets.estimator_names
    if regrets.has_batch:
        rows = row_labels(regrets.percent[0], "", shown)

    ax = _lay_out(ax, rows, regrets.estimator_names)
    tolerance = 100 * result.attrs["tolerance"]
    handles, hollow_handles = _draw_regrets(ax, regrets, shown)
    handles[f"{tolerance:g}% tolerance"] = ax.axvline(tolerance, **guide_line_style())
    _scale_axis(ax, regrets, tolerance)

    _label(ax, result, rows, regrets.vector_count)
    legend_beside(ax, handles | hollow_handles)
    return ax
