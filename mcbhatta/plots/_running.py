"""The figure of the estimate as the draws accumulate.

The estimate is made afresh from ever longer starts of the chains. Its Monte Carlo error is far
smaller than the gaps between categories, so each category has a panel with a scale of its own. The
panels are stacked inside one *frame*, which holds their common x axis.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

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
from mcbhatta.analysis.precision import aligned_exact_values
from mcbhatta.analysis.results import Z_95
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.mcse.series import MIN_DRAWS
from mcbhatta.plots._common import (
    Handles,
    axes_for,
    check_one_vector,
    check_result,
    ink,
    legend_above,
    mask_at,
    row_labels,
)
from mcbhatta.plots._texts import PLAIN, wrapped
from mcbhatta.plots._titles import estimate_title, heading, probability_title, subject_title

# More steps make a smoother line, and each costs an estimate.
STEPS = 40

# More panels would be taller than a page.
MOST_PANELS = 10

# In inches. The margins hold the legend and the x axis.
FIGURE_WIDTH = 8.0
PANEL_HEIGHT = 1.05
VERTICAL_MARGINS = 1.2
LEAST_HEIGHT = 3.2

# A panel is low, so it has few ticks. None is within this share of its ends, so that the ticks of
# neighbouring panels stay apart.
MOST_TICK_INTERVALS = 4
TICK_FREE_SHARE = 0.1

# The characters in a line of a category's name.
LABEL_WIDTH = 24


class _History(NamedTuple):
    """The estimates from ever more draws."""

    sample_counts: list[int]
    """The draws at each step, over all chains."""
    estimates: np.ndarray
    """``(step, category)``."""
    half_widths: np.ndarray
    """Of the 95% MC error bands, ``(step, category)``."""


def _longest_chain(draws: Draws) -> int:
    """Return the length of the longest chain of any model, if that leaves a history to show."""
    longest = max(model.shape[1] for model in draws.models)
    if longest <= MIN_DRAWS:
        raise InputError(
            f"A running estimate needs more than {MIN_DRAWS} draws a chain. Sample more."
        )
    return longest


def _exact_values(exact: xr.Dataset, estimate: xr.DataArray, loss: str) -> np.ndarray:
    """Return the exact estimate of each category, in the order of `estimate`."""
    check_result(exact, ["estimate"], "an mb.exact function, as exact=")
    if exact.attrs.get("loss") != loss:
        raise InputError(
            f"exact is for the loss {exact.attrs.get('loss')}, not {loss}. Pass the same loss "
            "to both."
        )
    return aligned_exact_values(exact["estimate"].squeeze(), estimate.squeeze()).ravel()


def _first_draws(draws: Draws, share: float) -> Draws | None:
    """Return the first `share` of every chain, or None if the posterior cannot be cut there."""

    def start_of_chain(length: int) -> slice:
        return slice(max(round(share * length), MIN_DRAWS))

    posterior = draws.posterior.some_draws(start_of_chain)
    if posterior is None:
        return None
    return replace(draws, posterior=posterior)


def _gather_history(draws: Draws, loss: str, longest_chain: int) -> _History:
    """Return the estimates at lengths of chain that are evenly spaced on a log scale."""
    lengths = np.unique(np.geomspace(MIN_DRAWS, longest_chain, STEPS).round().astype(int))
    sample_counts = []
    estimates = []
    half_widths = []
    for length in lengths:
        first_draws = _first_draws(draws, length / longest_chain)
        if first_draws is None:
            continue
        estimated = run(estimate_block, first_draws, loss)
        direction = estimated.direction.ravel()
        direction_mcse = estimated.direction_stats.mcse.ravel()
        sample_counts.append(int(np.prod(first_draws.shape[:2])))
        estimates.append(direction**2)
        # The estimate is the square of the direction, so its error is 2 × direction times as large.
        half_widths.append(Z_95 * 2 * direction * direction_mcse)
    return _History(
        sample_counts=sample_counts,
        estimates=np.array(estimates),
        half_widths=np.array(half_widths),
    )


def _lay_out_frame(ax: Axes | None, panel_count: int, sample_counts: list[int]) -> Axes:
    """Return the frame, with its x axis set up."""
    height = max(LEAST_HEIGHT, VERTICAL_MARGINS + PANEL_HEIGHT * panel_count)
    frame = axes_for(ax, (FIGURE_WIDTH, height))
    limits = (sample_counts[0], sample_counts[-1])
    frame.set(xscale="log", xlim=limits, yticks=[], xlabel="draws, over all chains")
    frame.grid(False)
    return frame


def _add_panel(frame: Axes, place: int, panel_count: int) -> Axes:
    """Return a new panel across the frame, at this place from the top."""
    bottom = 1 - (place + 1) / panel_count
    return frame.inset_axes((0, bottom, 1, 1 / panel_count), sharex=frame)


def _draw_category(
    panel: Axes, history: _History, category: int, loss: str, exact_values: np.ndarray | None
) -> Handles:
    """Draw the history of one category, and return the legend's entries."""
    x = history.sample_counts
    estimate = history.estimates[:, category]
    half_width = history.half_widths[:, category]
    (line,) = panel.plot(x, estimate, color="C0")
    band = panel.fill_between(
        x, estimate - half_width, estimate + half_width, color="C0", alpha=0.25, linewidth=0
    )
    handles = {estimate_title(loss): line, "95% MC error": band}
    if exact_values is not None:
        handles["exact"] = panel.axhline(
            exact_values[category], color=ink(), linestyle="--", linewidth=0.9
        )
    return handles


def _label_panel(panel: Axes, name: str) -> None:
    """Put a panel's scale on its left, and its category's name on its right."""
    panel.yaxis.set_major_locator(MaxNLocator(MOST_TICK_INTERVALS))
    low, high = panel.get_ylim()
    margin = TICK_FREE_SHARE * (high - low)
    panel.set_yticks([tick for tick in panel.get_yticks() if low + margin < tick < high - margin])
    panel.ticklabel_format(axis="y", useOffset=False, style="plain")
    panel.tick_params(which="both", bottom=False, labelbottom=False, labelsize="small")
    panel.yaxis.set_label_position("right")
    panel.set_ylabel(wrapped(name, LABEL_WIDTH), rotation=0, ha="left", va="center", **PLAIN)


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
    longest_chain = _longest_chain(draws)
    labelled = estimate_draws(draws, loss)
    estimate = labelled.result["estimate"]
    shown = np.sort(np.argsort(-estimate.values.ravel())[:MOST_PANELS])
    warn_of_problems(labelled.entry_problems(mask_at(estimate, shown)))

    exact_values = None if exact is None else _exact_values(exact, estimate, loss)
    history = _gather_history(draws, loss, longest_chain)
    one_vector = estimate.squeeze(draws.labels.batch)
    names = row_labels(
        one_vector, probability_title(draws.name), category_dim=draws.labels.category
    )

    frame = _lay_out_frame(ax, len(shown), history.sample_counts)
    for place, category in enumerate(shown):
        panel = _add_panel(frame, place, len(shown))
        handles = _draw_category(panel, history, category, loss, exact_values)
        _label_panel(panel, names[category])
    legend_above(frame, handles, columns=3, title=heading(subject_title(draws.name, one_vector)))
    return frame
