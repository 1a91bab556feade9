"""The comparison of estimators."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mcbhatta._public import public
from mcbhatta.analysis.compare import compare
from mcbhatta.analysis.results import is_result
from mcbhatta.plots._common import (
    MARKERS,
    MAX_ROWS,
    PLAIN,
    axes_for,
    expect,
    height_for,
    ink,
    label_rows,
    legend,
    row_labels,
    spanning,
)


@public("plots.comparison")
def comparison(result: Any, *, ax: Axes | None = None) -> Axes:
    """The relative regret of each estimator, with 95% MC error bars.

    Parameters
    ----------
    result : xarray.Dataset, trace or array
        A result of `mb.compare`, or draws to give to it with its defaults.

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
        result = compare(result)
    expect(result, ["relative_regret", "relative_regret_mcse"], "mb.compare")
    regret = 100 * result["relative_regret"].transpose("estimator", ...)
    error = 196 * result["relative_regret_mcse"].transpose("estimator", ...)
    names = [str(name) for name in result["estimator"].values]
    grouped = regret.ndim > 1
    size = regret[0].size
    key = regret.sel(estimator="mean") if "mean" in names else regret.max("estimator")
    shown = spanning(key.values) if size > MAX_ROWS else np.arange(size)
    rows = row_labels(regret[0], "", shown) if grouped else names
    ax = axes_for(ax, (7.5, height_for(len(rows))))
    if size > MAX_ROWS:
        ax.set_title(f"{len(rows)} of {size:,} vectors, from the most regret to the least")
    tolerance = 100 * result.attrs["tolerance"]
    handles: dict[str, object] = {}
    for i, name in enumerate(names):
        # A little apart, so that equal regrets do not hide each other.
        at = (
            np.arange(len(rows)) + 0.5 * (i - (len(names) - 1) / 2) / len(names) if grouped else [i]
        )
        values, bars = (
            regret[i].values.ravel()[shown],
            np.nan_to_num(error[i].values.ravel()[shown]),
        )
        drawn = ax.errorbar(
            values,
            at,
            xerr=[np.minimum(bars, values), bars],
            fmt=MARKERS[i % len(MARKERS)],
            color=f"C{i}",
            markersize=4.5,
        )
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
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
