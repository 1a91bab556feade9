"""The estimate as the draws accumulate."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcbhatta._errors import InputError
from mcbhatta.adapter.draws import Draws, read_draws
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.estimate import estimate_draws, estimate_fields
from mcbhatta.analysis.validate import on_same_entries
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.series import MIN_DRAWS
from mcbhatta.plots._common import PLAIN, axes_for, check_one_vector, expect, legend, row_labels

_STEPS = 40
_MOST_LINES = 10


def _first(draws: Draws, length: int) -> Draws | None:
    weights = draws.weights
    if weights is not None:
        weights = weights.reshape(draws.chains, -1)[:, :length].ravel()
        if not weights.any():
            return None
        weights = weights / weights.mean()
    return replace(draws, values=draws.values[:, :length], weights=weights)


def running(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    exact: xr.Dataset | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The estimate from the first draws of every chain, with its 95% Monte Carlo error band.

    `data` and `options` are those of `mb.estimate`; select one vector with ``coords=``. `exact`, a
    result of `mb.exact`, is drawn as dashed lines. The ten largest categories are shown.
    """
    check_loss(loss)
    draws = read_draws(data, var_name, **options)
    check_one_vector(draws)
    longest = draws.values.shape[1]
    if longest <= MIN_DRAWS:
        raise InputError(
            f"A running estimate needs more than {MIN_DRAWS} draws a chain. Sample more."
        )
    result, problems, *_ = estimate_draws(draws, loss)
    warn(problems)
    if exact is not None:
        expect(exact, ["estimate"], "an mb.exact function, as exact=")
        if exact.attrs.get("loss") != loss:
            raise InputError(
                f"exact is for the loss {exact.attrs.get('loss')}, not {loss}. Pass the same loss "
                "to both."
            )
        truth = on_same_entries(exact["estimate"].squeeze(), result["estimate"].squeeze()).ravel()
    lengths = np.unique(np.geomspace(MIN_DRAWS, longest, _STEPS).round().astype(int))
    parts = [part for length in lengths if (part := _first(draws, length))]
    fits = [estimate_fields(part, loss) for part in parts]
    totals = [np.prod(part.values.shape[:2]) for part in parts]
    roots = np.array([fit["direction"].ravel() for fit in fits])
    band = 1.96 * 2 * roots * [fit["direction_stats"][..., 0].ravel() for fit in fits]

    ax = axes_for(ax, (7.5, 4.4))
    labels, handles = row_labels(result["estimate"], draws.name), dict[str, Any]()
    for colour, i in enumerate(
        np.sort(np.argsort(-result["estimate"].values.ravel())[:_MOST_LINES])
    ):
        line = roots[:, i] ** 2
        handles[labels[i]] = ax.plot(totals, line, color=f"C{colour}")[0]
        ax.fill_between(
            totals,
            line - band[:, i],
            line + band[:, i],
            color=f"C{colour}",
            alpha=0.25,
            linewidth=0,
        )
        if exact is not None:
            ax.axhline(truth[i], color="0.2", linestyle="--", linewidth=0.9)
    handles["95% MC error"] = Patch(color="0.5", alpha=0.3)
    if exact is not None:
        handles["exact"] = Line2D([], [], color="0.2", linestyle="--")
    ax.set_xscale("log")
    ax.set_xlabel("draws, over all chains")
    ax.set_ylabel(f"estimate ({loss})", **PLAIN)
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
