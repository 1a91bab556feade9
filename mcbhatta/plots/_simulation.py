"""The figure of `mb.simulate`: each estimator's risk or regret, averaged over the vectors.

With several designs, each estimator has a line across them. With one, each estimator has a row.
"""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import SymmetricalLogLocator

from mcbhatta._checks import choice
from mcbhatta._errors import InputError, listing
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import brief_labels
from mcbhatta.analysis.results import Z_95
from mcbhatta.analysis.study_scores import REALISED, STATED, most_precise_kind, ranked_competitors
from mcbhatta.core.losses import find_score
from mcbhatta.plots._common import (
    Handles,
    axes_for,
    check_result,
    dodge,
    figure_height,
    figure_width,
    guide_line_style,
    label_rows,
    legend_beside,
    mark_unreliable,
    nth_marker,
)
from mcbhatta.plots._texts import PLAIN, label_columns, shortened
from mcbhatta.plots._titles import chosen_name, estimator_title, listed, loss_title

# The score in a study that each value of ``show=`` stands for.
SCORES = {"risk": "risk", "regret": "relative_regret"}

# What the legend calls each kind of loss.
KIND_TITLES = {REALISED: "realised", STATED: "stated by the posteriors"}

# On a linear axis that reaches this many percent, a regret of 1% could hardly be told from zero.
# So a longer axis is linear only up to 1%, and has its other ticks at these multiples of each
# power of ten.
MOST_LINEAR_REACH = 30
LINEAR_PERCENT = 1
TICK_MULTIPLES = (1, 3)

# In inches: the figure of lines without its legend, and what is left of that for the x axis.
LINES_WIDTH = 5.8
LINES_HEIGHT = 4.8
DESIGN_AXIS_WIDTH = 4.4

# The inches to the right of the labels in the figure of rows.
ROWS_WIDTH = 6.2

# The realised and the stated score lie this far apart, in rows, so that their bars do not touch.
GAP_IN_ROW = 0.26

# The estimators spread over this share of a named design's column, so that none hides another.
COLUMN_SHARE = 0.6

# Up to this many numbered designs get a tick each. More would crowd the axis.
MOST_TICKS = 8

# Numbered designs that span this ratio, as sample sizes do, get a logarithmic axis.
WIDE_SPAN = 8

# The variable's name shares the title with the loss.
LONGEST_VARIABLE_NAME = 24


class _View(NamedTuple):
    """Which scores of a study a figure shows."""

    show: str
    """A key of `SCORES`."""
    kinds: tuple[str, ...]
    """The kinds of loss. A figure of lines has room for only the first."""


def _study_of_one_loss(result: xr.Dataset) -> xr.Dataset:
    """Return the study with a dim of estimators, and with one of designs only if it has several."""
    if result.sizes.get("loss", 1) > 1:
        raise InputError(
            f"This figure shows one loss. Select one of {listing(result['loss'].values)} with "
            ".sel(loss=...)."
        )
    study = result.squeeze([dim for dim in ("loss", "design") if result.sizes.get(dim) == 1])
    if "estimator" not in study.dims:
        study = study.expand_dims("estimator")
    return study


def _view_of_verdict(study: xr.Dataset, bayes_estimator: str) -> _View:
    """Return the regrets that the verdict quotes, or the risks if it compares no estimators.

    The user may have kept only some of the study's variables.
    """
    kind = REALISED
    if {"from_own_prior", "replication_loss"} <= set(study):
        kind = most_precise_kind(study)
    if f"overall_{kind}relative_regret" in study:
        first_design = study.isel(design=0, missing_dims="ignore")
        if ranked_competitors(first_design, bayes_estimator, kind):
            return _View(show="regret", kinds=(kind,))
    return _View(show="risk", kinds=tuple(KIND_TITLES))


def _scores_with_bars(study: xr.Dataset, score: str) -> tuple[np.ndarray, np.ndarray]:
    """Return an overall score and the half-widths of its 95% bars, with regrets in percent.

    An infinite score becomes NaN, which is not drawn.
    """
    unit = 100 if score.endswith("regret") else 1
    scores = unit * study[f"overall_{score}"].values
    errors = unit * study[f"overall_{score}_mcse"].values
    return np.where(np.isfinite(scores), scores, np.nan), Z_95 * np.nan_to_num(errors)


def _estimator_name(scores: xr.Dataset) -> str:
    """Return the name of one estimator, with a note if an infinite risk leaves it a gap."""
    name = estimator_title(str(scores["estimator"].item()))
    if np.isinf(scores["overall_risk"]).any():
        return f"{name} (infinite)"
    return name


def _longest_names(study: xr.Dataset) -> list[str]:
    """Return the estimators' names as long as they may get, to make room for them."""
    return [f"{estimator_title(str(name))} (infinite)" for name in study["estimator"].values]


def _draw_rows(ax: Axes, study: xr.Dataset, view: _View) -> Handles:
    """Draw each estimator's score of each kind, and return the legend's entries."""
    rows = np.arange(study.sizes["estimator"])
    hollow = ~study["reliable"].values
    kind_count = len(view.kinds)
    handles: Handles = {}
    hollow_handles: Handles = {}
    for i, kind in enumerate(view.kinds):
        title = KIND_TITLES[kind]
        x, half_widths = _scores_with_bars(study, kind + SCORES[view.show])
        y = rows + dodge(i, kind_count, kind_count * GAP_IN_ROW)
        marker = nth_marker(i)
        handles[title] = ax.errorbar(x, y, xerr=half_widths, fmt=marker, color=f"C{i}")
        hollow_handles |= mark_unreliable(ax, x[hollow], y[hollow], marker, f"C{i}")
    label_rows(ax, [_estimator_name(study.isel(estimator=row)) for row in rows])
    return handles | hollow_handles


def _label_designs(ax: Axes, designs: np.ndarray, places: np.ndarray, *, numbered: bool) -> None:
    """Scale and label the x axis. Numbered designs are in rising order."""
    ax.set_xlabel("design")
    if numbered and len(designs) > MOST_TICKS:
        return
    if numbered and designs[0] > 0 and designs[-1] >= WIDE_SPAN * designs[0]:
        ax.set_xscale("log")
        ax.minorticks_off()
    label_columns(ax, places, brief_labels(designs), DESIGN_AXIS_WIDTH)


def _draw_lines(ax: Axes, study: xr.Dataset, score: str) -> Handles:
    """Draw each estimator's score across the designs, and return the legend's entries.

    Only numbered designs have an order, so only their points are joined.
    """
    numbered = study["design"].dtype.kind in "iuf"
    if numbered:
        study = study.sortby("design")
    designs = study["design"].values
    places = designs if numbered else np.arange(len(designs))
    line_style = "-" if numbered else ""

    estimator_count = study.sizes["estimator"]
    handles: Handles = {}
    hollow_handles: Handles = {}
    for i in range(estimator_count):
        scores = study.isel(estimator=i)
        x = places if numbered else places + dodge(i, estimator_count, COLUMN_SHARE)
        y, half_widths = _scores_with_bars(scores, score)
        marker = nth_marker(i)
        handles[_estimator_name(scores)] = ax.errorbar(
            x, y, yerr=half_widths, fmt=marker + line_style, color=f"C{i}", linewidth=1
        )
        hollow = ~scores["reliable"].values
        hollow_handles |= mark_unreliable(ax, x[hollow], y[hollow], marker, f"C{i}")
    _label_designs(ax, designs, places, numbered=numbered)
    return handles | hollow_handles


def _scale_regret_axis(ax: Axes, direction: Literal["x", "y"]) -> None:
    """Make an axis logarithmic away from zero, if large regrets would hide the small ones."""
    axis = ax.xaxis if direction == "x" else ax.yaxis
    set_scale = ax.set_xscale if direction == "x" else ax.set_yscale
    reach = np.abs(axis.get_view_interval()).max()
    if reach <= MOST_LINEAR_REACH:
        return
    set_scale("symlog", linthresh=LINEAR_PERCENT)
    ticks = SymmetricalLogLocator(base=10, linthresh=LINEAR_PERCENT, subs=TICK_MULTIPLES)
    axis.set_major_locator(ticks)
    axis.set_major_formatter("{x:g}")
    ax.autoscale(axis=direction)


def _figure_of_lines(study: xr.Dataset, view: _View, quantity: str, ax: Axes | None) -> Axes:
    """Draw a study of several designs, with the `quantity` on the y axis, and return the Axes."""
    width = figure_width(LINES_WIDTH, legend_texts=_longest_names(study))
    ax = axes_for(ax, (width, LINES_HEIGHT))
    kind = view.kinds[0]
    handles = _draw_lines(ax, study, kind + SCORES[view.show])
    if view.show == "risk":
        ax.set_ybound(lower=0)
    else:
        ax.axhline(0, **guide_line_style())
        _scale_regret_axis(ax, "y")
    ax.set_ylabel(f"{quantity}\n({KIND_TITLES[kind]}; bars: 95%)", **PLAIN)
    legend_beside(ax, handles)
    return ax


def _figure_of_rows(study: xr.Dataset, view: _View, quantity: str, ax: Axes | None) -> Axes:
    """Draw a study of one design, with the `quantity` on the x axis, and return the Axes."""
    width = figure_width(ROWS_WIDTH, row_texts=_longest_names(study))
    height = figure_height(len(view.kinds) * study.sizes["estimator"])
    ax = axes_for(ax, (width, height))
    handles = _draw_rows(ax, study, view)
    if view.show == "risk":
        ax.set_xbound(lower=0)
    else:
        ax.axvline(0, **guide_line_style())
        _scale_regret_axis(ax, "x")
    ax.set_xlabel(f"{quantity} (bars: 95%)", **PLAIN)
    legend_beside(ax, handles)
    return ax


@public("plots.simulation")
def simulation(result: xr.Dataset, *, show: str | None = None, ax: Axes | None = None) -> Axes:
    """How the estimators of a simulation study compare, averaged over vectors, with 95% bars.

    With several designs there is a line for each estimator. With one, each estimator has a row.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.simulate`. If it has several losses, select one with ``.sel(loss=...)``.
    show : {"risk", "regret"}, optional
        By default, the regrets that the study's verdict quotes, or the risks if it compares no
        estimators. A regret is in percent of the Bayes estimate's risk. It is paired, so its bars
        are the ones that tell estimators apart. If you name a score, lines show the realised one,
        and a row has the one that the posteriors stated beside it.

    See Also
    --------
    mcbhatta.simulate : The numbers.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> models = {n: mb.models.noisy_coin(0, n) for n in (5, 20, 80)}
    >>> ax = mb.plots.simulation(mb.simulate(models, random_seed=1))  # doctest: +SKIP
    """
    check_result(result, ["overall_risk", "overall_stated_risk", "reliable"], "mb.simulate")
    study = _study_of_one_loss(result)
    loss = study["loss"].item()
    bayes_estimator = find_score(loss, coins=False).bayes
    if show is None:
        view = _view_of_verdict(study, bayes_estimator)
    else:
        view = _View(show=choice(show, "show", tuple(SCORES)), kinds=tuple(KIND_TITLES))
    quantity = "risk"
    if view.show == "regret":
        quantity = f"extra risk over the {estimator_title(bayes_estimator)}, in %"

    if "design" in study.dims:
        ax = _figure_of_lines(study, view, quantity, ax)
    else:
        ax = _figure_of_rows(study, view, quantity, ax)

    variable = shortened(chosen_name(study.attrs.get("var_name", "p")), LONGEST_VARIABLE_NAME)
    ax.set_title(listed(variable, f"{loss_title(loss)} loss"), **PLAIN)
    return ax
