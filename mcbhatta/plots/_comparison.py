"""The comparison of estimators."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._public import DrawOptions, public
from mcbhatta.analysis.compare import compare
from mcbhatta.analysis.results import is_result, select_from_result
from mcbhatta.core.losses import SQUARED
from mcbhatta.plots._common import (
    MARKERS,
    MAX_ROWS,
    UNRELIABLE,
    axes_for,
    expect,
    height_for,
    ink,
    label_rows,
    legend,
    mark_unreliable,
    row_labels,
    size_for,
    spanning,
)
from mcbhatta.plots._texts import PLAIN, shortened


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
    if not is_result(result):
        result = compare(result, var_name, loss=loss, **options)
    else:
        expect(result, ["relative_regret", "relative_regret_mcse", "risk"], "mb.compare")
        result = select_from_result(result, var_name, options, loss=loss)
    result = result if "estimator" in result.dims else result.expand_dims("estimator")
    reliable = result.get("reliable", xr.DataArray(True)).broadcast_like(result["risk"])
    doubtful = ~reliable.transpose("estimator", ...)
    regret = 100 * result["relative_regret"].transpose("estimator", ...)
    error = 196 * result["relative_regret_mcse"].transpose("estimator", ...)
    names = [str(name) for name in result["estimator"].values]
    grouped = regret.ndim > 1
    size = regret[0].size
    key = regret.sel(estimator="mean") if "mean" in names else regret.max("estimator")
    shown = spanning(key.values) if size > MAX_ROWS else np.arange(size)
    rows = row_labels(regret[0], "", shown) if grouped else names
    width, height = size_for(rows, 5.6, [*names, UNRELIABLE])
    ax = axes_for(ax, (width, max(height, height_for(len(names)))))
    title = shortened(result.attrs.get("var_name", ""))
    if size > MAX_ROWS:
        title += f": {len(rows)} of {size:,} vectors, from the most regret to the least"
    ax.set_title(title, fontsize="medium", **PLAIN)
    tolerance = 100 * result.attrs["tolerance"]
    handles, hollow = dict[str, object](), dict[str, object]()
    for i, name in enumerate(names):
        # A little apart, so that equal regrets do not hide each other.
        at = (
            np.arange(len(rows)) + 0.5 * (i - (len(names) - 1) / 2) / len(names) if grouped else [i]
        )
        values, bars = (
            regret[i].values.ravel()[shown],
            np.nan_to_num(error[i].values.ravel()[shown]),
        )
        marker = MARKERS[i % len(MARKERS)]
        drawn = ax.errorbar(
            values,
            at,
            xerr=[np.minimum(bars, values), bars],
            fmt=marker,
            color=f"C{i}",
            markersize=4.5,
        )
        flagged = doubtful[i].values.ravel()[shown]
        hollow |= mark_unreliable(ax, values[flagged], np.array(at)[flagged], marker, f"C{i}", 4.5)
        if grouped:
            handles[name] = drawn
    handles[f"{tolerance:g}% tolerance"] = ax.axvline(
        tolerance, color=ink(0.6), linestyle="--", linewidth=1
    )
    ax.set_xscale("symlog", linthresh=tolerance)
    ax.set_xticks(tolerance * np.array([0, 0.5, 1, 3, 10, 30, 100, 1e3, 1e4]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlim(-tolerance / 20, 1.3 * max(float((regret + error.fillna(0)).max()), 2 * tolerance))
    label_rows(ax, rows)
    ax.tick_params(axis="x", labelsize="small", labeltop=len(rows) > 30)
    ax.set_xlabel(
        f"extra {result.attrs['loss']} risk over the optimum, in % (bars: 95% MC error)",
        fontsize="medium",
        **PLAIN,
    )
    legend(ax, handles | hollow, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
