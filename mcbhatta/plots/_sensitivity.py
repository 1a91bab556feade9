"""The figure of `mb.sensitivity`: each estimate with its interval, and where it would move.

A row has the estimate at its top, and below that a *lane* for each prior and each observation.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcbhatta._checks import whole_number
from mcbhatta._public import public
from mcbhatta.analysis.results import LEAST_DIVISOR, Z_95
from mcbhatta.analysis.sensitivity.sources import (
    TOO_INFLUENTIAL,
    Kind,
    Source,
    measured_sources,
    unmeasured_observations,
    variable_of,
    with_own_dims,
)
from mcbhatta.plots._common import (
    UNRELIABLE,
    VERTICAL_MARGINS,
    Handles,
    axes_for,
    check_result,
    dodge,
    figure_width,
    ink,
    label_rows,
    largest_first,
    legend_beside,
    mark_unreliable,
    nth_marker,
    row_labels,
)
from mcbhatta.plots._texts import PLAIN
from mcbhatta.plots._titles import probability_title

# Rows have several lanes each, so this many fill about a page.
DEFAULT_ROWS = 10

# With more priors the colours would repeat, beside those of the observations.
MOST_PRIORS = 6

# In inches: the room for the data between the labels and the legend, and the height of a lane.
DATA_WIDTH = 4.4
LANE_HEIGHT = 0.11

# A figure of one or two rows is at least this tall for each entry of its legend.
LEGEND_LINE_HEIGHT = 0.22

# The lanes of a row fill this much of it, and the rest parts it from the next.
LANES_WIDTH = 0.72

# Small probabilities have many digits, so few ticks fit.
MOST_TICK_INTERVALS = 5

# In points.
MARKER_SIZE = 4.5


def _shown_sources(result: xr.Dataset) -> list[Source]:
    """Return the largest priors, and then the observations that the table lists."""
    sources = measured_sources(result)
    priors = [source for source in sources if source.kind is Kind.PRIOR]
    observations = [source for source in sources if source.kind is Kind.OBSERVATION]
    return priors[:MOST_PRIORS] + observations


def _by_entry(result: xr.Dataset, array: xr.DataArray) -> np.ndarray:
    """Return an array's value for each flat position of the estimate."""
    estimate = result["estimate"]
    return array.variable.set_dims(dict(estimate.sizes)).transpose(*estimate.dims).values.ravel()


def _choose_rows(result: xr.Dataset, sources: list[Source], most: int) -> np.ndarray:
    """Return the flat positions of all entries, or of those that some source moves most."""
    estimate = _by_entry(result, result["estimate"])
    if len(estimate) <= most:
        return np.arange(len(estimate))
    largest_shift = np.zeros(len(estimate))
    for source in sources:
        shift = _by_entry(result, variable_of(result, "shift", source))
        error = _by_entry(result, variable_of(result, "shift_mcse", source))
        # Otherwise noise would fill the rows where a source moves only a few entries.
        largest_shift = np.maximum(largest_shift, np.abs(shift) - Z_95 * error)
    # This goes as the entry's part of the share.
    divisor = np.maximum(estimate * _by_entry(result, result["risk"]), LEAST_DIVISOR)
    return largest_first(largest_shift**2 / divisor)[:most]


def _legend_text(source: Source) -> str:
    """Return what the legend calls a source."""
    if source.kind is Kind.PRIOR:
        return f"{source.title} twice as strong"
    return source.title


def _draw_estimates(ax: Axes, result: xr.Dataset, rows: np.ndarray, lanes: np.ndarray) -> Handles:
    """Draw each estimate and its interval in the first lane, and a line through the others."""
    estimate, lower, upper, reliable = (
        _by_entry(result, result[name])[rows]
        for name in ("estimate", "ci_lower", "ci_upper", "reliable")
    )
    centres = np.arange(len(rows))
    y = centres + lanes[0]
    ax.vlines(estimate, y, centres + lanes[-1], color=ink(0.35), linewidth=0.8, zorder=1)
    ax.hlines(y, lower, upper, color=ink(), linewidth=1.5)
    ax.plot(estimate, y, "o", color=ink(), markersize=MARKER_SIZE + 1)
    label = f"estimate, {100 * result.attrs['ci_prob']:.4g}% interval"
    handles = {label: Line2D([], [], marker="o", color=ink(), markersize=MARKER_SIZE + 1)}
    hollow_x = np.where(reliable, np.nan, estimate)
    return handles | mark_unreliable(ax, hollow_x, y, "o", ink(), MARKER_SIZE + 1)


def _draw_source(
    ax: Axes, result: xr.Dataset, rows: np.ndarray, source: Source, *, place: int, lane: float
) -> Handles:
    """Draw a line from each estimate to where one source would move it."""
    reliable = _by_entry(result, variable_of(result, "reliable", source))[rows]
    shift = _by_entry(result, variable_of(result, "shift", source))[rows]
    estimate = _by_entry(result, result["estimate"])[rows]
    # A first-order shift can overshoot.
    moved = np.clip(estimate + shift, 0, 1)
    y = np.arange(len(rows)) + lane
    colour = f"C{place}"
    # The first marker is the estimate's.
    marker = nth_marker(place + 1)
    ax.hlines(y, estimate, moved, color=colour, linewidth=1.2)
    (points,) = ax.plot(moved, y, marker, color=colour, markersize=MARKER_SIZE)
    hollow_x = np.where(reliable, np.nan, moved)
    hollow = mark_unreliable(ax, hollow_x, y, marker, colour, MARKER_SIZE)
    return {_legend_text(source): points} | hollow


def _title(result: xr.Dataset, row_count: int) -> str:
    """Return a line for each thing that the figure leaves out."""
    lines = []
    if row_count < result["estimate"].size:
        lines.append(f"The {row_count} of {result['estimate'].size:,} entries that move most")
    if result.sizes["prior"] > MOST_PRIORS:
        lines.append(f"The {MOST_PRIORS} of {result.sizes['prior']:,} priors that matter most")
    unmeasured = len(unmeasured_observations(result))
    if unmeasured:
        plural = "" if unmeasured == 1 else "s"
        lines.append(f"Not shown: {unmeasured:,} observation{plural} {TOO_INFLUENTIAL}")
    return "\n".join(lines)


@public("plots.sensitivity")
def sensitivity(result: xr.Dataset, *, most: int = DEFAULT_ROWS, ax: Axes | None = None) -> Axes:
    """Each estimate with its interval, and where the priors and some observations would move it.

    A prior's marker is where doubling its strength would move the estimate, to first order. An
    observation's is where leaving it out would. The observations are those that `mb.summary` lists.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.sensitivity`. Select from it to show other vectors or observations.
    most : int
        With more entries than this, show those that move most.

    See Also
    --------
    mcbhatta.sensitivity : The numbers.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> p = np.random.default_rng(1).dirichlet([12, 25, 43], size=(4, 1000))
    >>> result = mb.sensitivity({"p": p, "lprior": 5 * np.log(p).sum(-1)}, "p")
    >>> ax = mb.plots.sensitivity(result)
    """
    check_result(result, ["prior_shift", "observation_shift", "robust_risk"], "mb.sensitivity")
    result = with_own_dims(result)
    sources = _shown_sources(result)
    rows = _choose_rows(result, sources, whole_number(most, "most"))
    name = result.attrs["var_name"]
    labels = row_labels(result["estimate"], name, rows, result.attrs["category_dim"])

    lane_count = len(sources) + 1
    legend_texts = ["estimate, 95% interval", *map(_legend_text, sources)]
    width = figure_width(DATA_WIDTH, row_texts=labels, legend_texts=legend_texts)
    rows_height = len(rows) * (lane_count + 1) * LANE_HEIGHT
    height = VERTICAL_MARGINS + max(rows_height, lane_count * LEGEND_LINE_HEIGHT)
    ax = axes_for(ax, (width, height))

    lanes = np.array([dodge(lane, lane_count, LANES_WIDTH) for lane in range(lane_count)])
    handles = _draw_estimates(ax, result, rows, lanes)
    for place, source in enumerate(sources):
        handles |= _draw_source(ax, result, rows, source, place=place, lane=lanes[place + 1])
    if UNRELIABLE in handles:
        # It explains all the others, so it comes last.
        handles[UNRELIABLE] = handles.pop(UNRELIABLE)
    for boundary in np.arange(1, len(rows)) - 0.5:
        ax.axhline(boundary, color=ink(0.12), linewidth=0.8, zorder=0)

    label_rows(ax, labels)
    ax.locator_params("x", nbins=MOST_TICK_INTERVALS)
    ax.set_xlabel(probability_title(name), **PLAIN)
    ax.set_title(_title(result, len(rows)), fontsize="small", **PLAIN)
    legend_beside(ax, handles)
    return ax
