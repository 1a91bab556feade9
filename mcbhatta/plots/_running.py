"""The estimate as the draws accumulate."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import estimate_draws
from mcbhatta.analysis.validate import aligned_exact_values
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.mcse.series import MIN_DRAWS
from mcbhatta.plots._common import (
    axes_for,
    check_one_vector,
    expect,
    ink,
    legend,
    mask_at,
    row_labels,
)
from mcbhatta.plots._texts import PLAIN, wrapped

_STEPS = 40
_MOST_LINES = 10


def _first(draws: Draws, share: float) -> Draws | None:
    some = draws.posterior.some_draws(lambda length: slice(max(round(share * length), MIN_DRAWS)))
    return None if some is None else replace(draws, posterior=some)


@public("plots.running")
def running(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    exact: xr.Dataset | None = None,
    ax: Axes | None = None,
    **options: Unpack[DrawOptions],
) -> Axes:
    """The estimate from the first draws of every chain, with its 95% Monte Carlo error band.

    Select one vector with `coords`. Each of the ten largest categories has a scale of its own.

    Parameters
    ----------
    exact : xarray.Dataset, optional
        A result of `mb.exact`, drawn as dashed lines.

    Returns
    -------
    matplotlib.axes.Axes
        The frame, whose ``child_axes`` are the categories' panels.

    See Also
    --------
    mcbhatta.draws_needed : The draws for a given MC error.
    mcbhatta.validate : Checks a sampled result against this.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 3, 6], size=(4, 1000))
    >>> ax = mb.plots.running(draws, exact=mb.exact.dirichlet([1, 3, 6]))
    """
    check_loss(loss)
    draws = read_draws(data, var_name, **options)
    check_one_vector(draws)
    longest = max(model.shape[1] for model in draws.models)
    if longest <= MIN_DRAWS:
        raise InputError(
            f"A running estimate needs more than {MIN_DRAWS} draws a chain. Sample more."
        )
    labelled = estimate_draws(draws, loss)
    result = labelled.result
    shown = np.sort(np.argsort(-result["estimate"].values.ravel())[:_MOST_LINES])
    warn_of_problems(labelled.entry_problems(mask_at(result["estimate"], shown)))
    if exact is not None:
        expect(exact, ["estimate"], "an mb.exact function, as exact=")
        if exact.attrs.get("loss") != loss:
            raise InputError(
                f"exact is for the loss {exact.attrs.get('loss')}, not {loss}. Pass the same loss "
                "to both."
            )
        truth = aligned_exact_values(
            exact["estimate"].squeeze(), result["estimate"].squeeze()
        ).ravel()
    lengths = np.unique(np.geomspace(MIN_DRAWS, longest, _STEPS).round().astype(int))
    parts = [part for length in lengths if (part := _first(draws, length / longest))]
    fits = [run(estimate_block, part, loss) for part in parts]
    totals = [np.prod(part.shape[:2]) for part in parts]
    roots = np.array([fit.direction.ravel() for fit in fits])
    band = 1.96 * 2 * roots * [fit.direction_stats.mcse.ravel() for fit in fits]

    labels = row_labels(result["estimate"], draws.name)
    ax = axes_for(ax, (8.0, max(3.2, 1.2 + 1.05 * len(shown))))
    ax.set(xscale="log", xlim=(totals[0], totals[-1]), yticks=[], xlabel="draws, over all chains")
    ax.grid(False)
    for place, i in enumerate(shown):
        panel = ax.inset_axes((0, 1 - (place + 1) / len(shown), 1, 1 / len(shown)), sharex=ax)
        line = roots[:, i] ** 2
        handles = {
            f"estimate ({loss})": panel.plot(totals, line, color="C0")[0],
            "95% MC error": panel.fill_between(
                totals, line - band[:, i], line + band[:, i], color="C0", alpha=0.25, linewidth=0
            ),
        }
        if exact is not None:
            handles["exact"] = panel.axhline(truth[i], color=ink(), linestyle="--", linewidth=0.9)
        panel.yaxis.set_major_locator(MaxNLocator(4))
        # Room at both ends, so that the ticks of neighbouring panels stay apart.
        low, high = panel.get_ylim()
        inner = (high - low) / 10
        panel.set_yticks([it for it in panel.get_yticks() if low + inner < it < high - inner])
        panel.ticklabel_format(axis="y", useOffset=False, style="plain")
        panel.tick_params(which="both", bottom=False, labelbottom=False, labelsize="small")
        panel.yaxis.set_label_position("right")
        panel.set_ylabel(wrapped(labels[i], 24), rotation=0, ha="left", va="center", **PLAIN)
    legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
