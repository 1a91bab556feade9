"""The forest plot."""

from collections.abc import Hashable
from typing import Any, Unpack

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.draws import read_draws
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.results import as_it_stands, is_result
from mcbhatta.analysis.summary import summarise
from mcbhatta.core.base.losses import SQUARED
from mcbhatta.plots._common import (
    FEW_ROWS,
    MAX_ROWS,
    PLAIN,
    height_for,
    ink,
    label_rows,
    legend,
    paper,
    row_labels,
    shortened,
    spanning,
)

_MOST_PANELS = 6
_SHOWN = ("estimate", "mcse", "reliable", "mean", "ci_lower", "ci_upper")


def _panel(ax: Axes, result: xr.Dataset, shown: np.ndarray) -> dict[str, Any]:
    values = {name: array.values.ravel()[shown] for name, array in result.items()}
    estimate, error = values["estimate"], 1.96 * np.nan_to_num(values["mcse"])
    rows, doubtful = np.arange(len(estimate)), ~values.get("reliable", np.array(True))
    band = ax.barh(
        rows,
        2 * error,
        0.8,
        left=estimate - error,
        color="C1",
        edgecolor="C1",
        linewidth=0.4,
        zorder=2,
    )
    # The three are often close, so the two points sit on opposite sides of the line.
    handles: dict[str, Any] = {
        f"estimate ({result.attrs['loss']})": ax.plot(
            estimate, rows - 0.17, "v", color="C0", markersize=5.5, zorder=4
        )[0],
    }
    if error.any():
        handles["MC error of the estimate (95%)"] = band
    if "mean" in values:
        handles["posterior mean"] = ax.plot(
            values["mean"],
            rows + 0.17,
            "^",
            color=ink(0.85),
            markerfacecolor=paper(),
            markersize=5,
            zorder=3,
        )[0]
    if "ci_lower" in values:
        handles[f"{100 * result.attrs['ci_prob']:g}% credible interval"] = ax.hlines(
            rows, values["ci_lower"], values["ci_upper"], color=ink(0.45), linewidth=1.5, zorder=1.9
        )
    if doubtful.any():
        handles["unreliable MC error"] = ax.plot(
            estimate[doubtful], rows[doubtful], "x", color="C3", markersize=9, zorder=5
        )[0]
    ax.use_sticky_edges = False
    ax.autoscale_view()
    ax.tick_params(axis="x", labelsize="small", labeltop=len(rows) > 30)
    return handles


def _shade_vectors(ax: Axes, vectors: np.ndarray) -> None:
    """Behind the rows of every other vector."""
    edges = np.flatnonzero(np.diff(vectors, prepend=-1, append=-1)) - 0.5
    for top, bottom in zip(edges[1::2], edges[2::2], strict=False):
        ax.axhspan(top, bottom, color=ink(0.08), linewidth=0, zorder=0)


def draw_forest(result: xr.Dataset, ax: Any = None) -> Any:
    name = result.attrs.get("var_name", "p")
    category = next(
        (dim for dim in result["estimate"].dims if dim not in result["risk"].dims), None
    )
    entries = result[[key for key in _SHOWN if key in result]]
    entries = entries.transpose(*result["risk"].dims, ...)
    panels, left_out = {name: entries}, []
    if category is not None and result["risk"].size > 1:
        categories = result.sizes[category]
        if result["estimate"].size > MAX_ROWS and categories > _MOST_PANELS:
            sizes = result["estimate"].mean(result["risk"].dims).values
            entries = entries.isel({category: np.argsort(-sizes, kind="stable")[:_MOST_PANELS]})
            panels = {name: entries}
            left_out.append(f"the {_MOST_PANELS} largest of {categories:,} categories")
        labels = entries[category].values
        if not isinstance(ax, Axes) and len(labels) <= _MOST_PANELS:
            panels = {label: entries.isel({category: i}) for i, label in enumerate(labels)}
        # The second of two categories only mirrors the first.
        if len(labels) == 2 and (ax is None or isinstance(ax, Axes)):
            panels = {labels[0]: entries.isel({category: 0})}
    first = next(iter(panels.values()))["estimate"]
    shown = np.arange(first.size)
    if first.size > MAX_ROWS and category in first.dims:
        shown = np.argsort(-first.values.ravel(), kind="stable")[:FEW_ROWS]
        shown = shown[np.argsort(shown // first.sizes[category], kind="stable")]
        left_out.append(f"the {FEW_ROWS} largest of {first.size:,} entries")
    elif first.size > MAX_ROWS:
        shown = spanning(first.values)
        left_out.append(f"{FEW_ROWS} of {first.size:,} groups, from the largest share to the least")
    rows = row_labels(first, name, shown)
    size = (max(7.0, 1.8 + 2.1 * len(panels)), height_for(len(rows)))
    given = (
        plt.subplots(1, len(panels), figsize=size, sharey=True, layout="constrained")[1]
        if ax is None
        else ax
    )
    axes = np.ravel(given)
    if len(axes) != len(panels):
        raise InputError(
            f"Got {len(axes)} axes for {len(panels)} panel(s). Pass one Axes, or one for each "
            "category."
        )
    handles: dict[str, Any] = {}
    for panel_ax, (title, panel) in zip(axes, panels.items(), strict=True):
        handles |= _panel(panel_ax, panel, shown)
        label_rows(panel_ax, rows)
        if category in first.dims:
            _shade_vectors(panel_ax, shown // first.sizes[category])
        panel_ax.locator_params(axis="x", nbins=8 if len(panels) == 1 else 3)
        panel_ax.tick_params(labelleft=panel_ax is axes[0])
        panel_ax.set_title(shortened(title), fontsize="large", **PLAIN)
        panel_ax.set_xlabel("probability", fontsize="medium")
    if left_out:
        remark = f"Showing {', and '.join(left_out)}"
        if ax is None:
            axes[0].figure.supxlabel(remark, fontsize="medium")
        else:
            axes[0].set_xlabel(f"probability\n{remark}", fontsize="medium")
    if ax is None:
        legend(
            axes[0].figure,
            handles,
            loc="outside upper center",
            ncols=2 if len(panels) < 4 else 5,
            frameon=False,
        )
    else:
        legend(axes[-1], handles)
    return given


@public("plots.forest")
def forest(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    ci_prob: float = 0.95,
    ax: Any = None,
    **options: Unpack[DrawOptions],
) -> Any:
    """Each entry's estimate, its Monte Carlo error, the posterior mean and the credible interval.

    With several groups, up to six categories get a panel each, and of two categories only the first
    is shown. Of more than 400 entries it shows a selection, and says which.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes, or a result of it, of `mb.fit` or of
        `mb.exact`. A result is drawn as it stands, with what it holds.
    ax : Axes or array of Axes, optional
        One, or one for each category. By default, in a new figure.

    Returns
    -------
    Axes or array of Axes
        What was drawn on.

    See Also
    --------
    mcbhatta.summary : The same as a table.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 3, 6], size=(4, 1000))
    >>> ax = mb.plots.forest(draws)
    >>> ax = mb.plots.forest(mb.estimate(draws))
    """
    if is_result(data, "estimate", "mcse", "risk") and "gap" not in data:
        return draw_forest(as_it_stands(data, var_name, options, loss=loss, ci_prob=ci_prob), ax)
    result, problems = summarise(read_draws(data, var_name, **options), loss, ci_prob)
    warn(problems)
    return draw_forest(result, ax)
