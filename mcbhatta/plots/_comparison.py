"""The figures of `mb.compare` and `mb.evaluate`: what each estimator loses to the Bayes estimate.

`comparison` shows the regret under the posterior. For one vector, each estimator has a row. For
several, each vector has a row, in which the estimators are told apart by their markers.

`evaluation` shows the loss on held-out counts, above that of a *baseline*. That is the Bayes
estimate, and with several models it is that of the best one.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.stats import sem

from mcbhatta._public import DrawOptions, public
from mcbhatta.analysis.compare import compare
from mcbhatta.analysis.results import LEAST_DIVISOR, Z_95, is_result, select_from_result
from mcbhatta.core.losses import LOSSES, SQUARED
from mcbhatta.plots._common import (
    MOST_ROWS,
    UNRELIABLE,
    Handles,
    axes_for,
    check_result,
    dodge,
    figure_height,
    figure_width,
    guide_line_style,
    label_rows,
    label_scale,
    legend,
    legend_beside,
    mark_unreliable,
    nth_marker,
    row_labels,
    spanning_rows,
)
from mcbhatta.plots._texts import PLAIN
from mcbhatta.plots._titles import (
    estimate_title,
    estimator_title,
    heading,
    loss_title,
    subject_title,
)

# Regrets under the posterior

# The inches between the rows' labels and the legend.
COMPARISON_WIDTH = 5.6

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


def _comparison_axes(ax: Axes | None, rows: list[str], estimators: list[str]) -> Axes:
    """Return the Axes. A new figure is tall enough for both its rows and its legend."""
    width = figure_width(COMPARISON_WIDTH, row_texts=rows, legend_texts=[*estimators, UNRELIABLE])
    height = figure_height(max(len(rows), len(estimators)))
    return axes_for(ax, (width, height))


def _draw_regrets(ax: Axes, regrets: _Regrets, shown: np.ndarray) -> tuple[Handles, Handles]:
    """Draw the vectors `shown`, and return two sets of entries for the legend.

    The first has the estimators. The second explains the hollow markers, if there are any.
    """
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
            handles[estimator_title(name)] = bars
    return handles, hollow_handles


def _scale_regret_axis(ax: Axes, regrets: _Regrets, tolerance: float) -> None:
    """Make the x axis show both small and huge regrets. `tolerance` is in percent."""
    ax.set_xscale("symlog", linthresh=tolerance)
    ax.set_xticks(tolerance * np.array(TICKS))
    ax.xaxis.set_major_formatter("{x:g}")
    bar_ends = regrets.percent + regrets.half_width.fillna(0)
    reach = max(float(bar_ends.max()), LEAST_REACH * tolerance)
    ax.set_xlim(-LEFT_MARGIN * tolerance, HEADROOM * reach)


def _label_comparison(ax: Axes, result: xr.Dataset, rows: list[str], vector_count: int) -> None:
    """Write the title and label both axes."""
    risk = result["risk"].drop_vars("estimator", errors="ignore")
    lines = [subject_title(result.attrs.get("var_name", ""), risk)]
    if vector_count > MOST_ROWS:
        lines.append(f"{len(rows)} of {vector_count:,} vectors, from most regret to least")
    ax.set_title(heading(*lines), fontsize="medium", **PLAIN)
    label_rows(ax, rows)
    label_scale(ax, len(rows))
    loss = loss_title(result.attrs["loss"])
    ax.set_xlabel(
        f"extra {loss} risk over the optimum, in % (bars: 95% MC error)",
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
    estimators = [estimator_title(name) for name in regrets.estimator_names]
    rows = estimators
    if regrets.has_batch:
        rows = row_labels(regrets.percent[0], "", shown)

    ax = _comparison_axes(ax, rows, estimators)
    tolerance = 100 * result.attrs["tolerance"]
    handles, hollow_handles = _draw_regrets(ax, regrets, shown)
    handles[f"{tolerance:g}% tolerance"] = ax.axvline(tolerance, **guide_line_style())
    _scale_regret_axis(ax, regrets, tolerance)

    _label_comparison(ax, result, rows, regrets.vector_count)
    legend_beside(ax, handles | hollow_handles)
    return ax


# Losses on held-out counts

MODEL_BASED_ESTIMATORS = ("mean", *LOSSES)

# Groups are thinned to about this many dots in a row. More would only merge.
SHOWN_GROUPS = 500

# The dots lie between these distances below their row's average, clear of it and of the next row.
NEAREST_DOT = 0.12
FURTHEST_DOT = 0.36

# In inches. A row is twice as high as in other lists, to hold its dots, and the least height
# leaves room for the legend inside the panel.
EVALUATION_WIDTH = 6.4
EVALUATION_ROW_HEIGHT = 0.42
EVALUATION_MARGINS = 1.6
LEAST_EVALUATION_HEIGHT = 3.4


class _HeldOutScores(NamedTuple):
    """The scores that the figure compares, each for one estimator under one model."""

    rows: dict[str, xr.Dataset]
    """All but the baseline, by title."""
    baseline: xr.Dataset
    baseline_title: str


def _scores_of_one_model(result: xr.Dataset) -> _HeldOutScores:
    """Return the scores in the order of the result."""
    loss = result.attrs["loss"]
    rows = {}
    for name in result["estimator"].values.tolist():
        if name != loss:
            rows[estimator_title(name)] = result.sel(estimator=name, drop=True)
    return _HeldOutScores(
        rows=rows,
        baseline=result.sel(estimator=loss, drop=True),
        baseline_title=f"the {estimate_title(loss)}",
    )


def _scores_of_several_models(result: xr.Dataset) -> _HeldOutScores:
    """Return the scores by falling loss. What does not depend on the model is there once."""
    loss = result.attrs["loss"]
    # The user may have selected some of the models, so the best is found afresh.
    bayes_losses = result["loss"].sel(estimator=loss)
    best_model = result["model"].values[bayes_losses.values.argmin()]
    best_scores = result.sel(model=best_model, drop=True)

    rows = {}
    for name in result["estimator"].values.tolist():
        if name != loss and name not in MODEL_BASED_ESTIMATORS:
            rows[estimator_title(name)] = best_scores.sel(estimator=name, drop=True)
    for model in result["model"].values.tolist():
        names = ["mean"] if model == best_model else ["mean", loss]
        for name in names:
            rows[f"{model}: {estimator_title(name)}"] = result.sel(
                model=model, estimator=name, drop=True
            )

    titles = sorted(rows, key=lambda title: -float(rows[title]["loss"]))
    return _HeldOutScores(
        rows={title: rows[title] for title in titles},
        baseline=best_scores.sel(estimator=loss, drop=True),
        baseline_title=f"{best_model} model's {estimate_title(loss)}",
    )


def _excess_losses(scores: _HeldOutScores) -> np.ndarray:
    """Return the loss above the baseline's, ``(row, group)``, for the groups that were scored."""
    baseline = scores.baseline["group_loss"]
    rows = [(row["group_loss"] - baseline).values.ravel() for row in scores.rows.values()]
    excess = np.array(rows)
    return excess[:, ~np.isnan(excess[0])]


def _standard_errors(
    scores: _HeldOutScores, excess: np.ndarray, *, several_models: bool
) -> np.ndarray:
    """Return the standard error of each row's mean excess loss."""
    if not several_models:
        return np.array([float(row["difference_se"]) for row in scores.rows.values()])
    # The result's errors are of differences from each model's own Bayes estimate. Ours are from the
    # best model's, so their errors are computed afresh.
    row_count, group_count = excess.shape
    if group_count > 1:
        return sem(excess, axis=1)
    return np.zeros(row_count)


def _draw_excess(ax: Axes, excess: np.ndarray, errors: np.ndarray, baseline_loss: float) -> Handles:
    """Draw each row's average and its groups, in percent, and return the legend's entries."""
    to_percent = 100 / max(baseline_loss, LEAST_DIVISOR)
    row_count, group_count = excess.shape
    y = np.arange(row_count)
    half_widths = Z_95 * to_percent * np.nan_to_num(errors)
    averages = ax.errorbar(
        to_percent * excess.mean(axis=1), y, xerr=half_widths, fmt="o", color="C0", capsize=3
    )

    step = max(1, group_count // SHOWN_GROUPS)
    dots_x = to_percent * excess[:, ::step]
    dots_y = y[:, None] + np.linspace(NEAREST_DOT, FURTHEST_DOT, dots_x.shape[1])
    (dots,) = ax.plot(dots_x.ravel(), dots_y.ravel(), ".", color="C1", alpha=0.6)
    return {"average, 95% interval": averages, "one group": dots}


@public("plots.evaluation")
def evaluation(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How much more held-out loss each estimator has than the Bayes estimate, from `mb.evaluate`.

    The differences are paired, and are in percent of the Bayes estimate's mean loss. With several
    models, that estimate is the best model's.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.evaluate`.

    See Also
    --------
    mcbhatta.evaluate : The numbers.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> counts = rng.multinomial(10**5, rng.dirichlet(np.ones(5), 8))
    >>> ax = mb.plots.evaluation(mb.evaluate(counts, 10, model="dirichlet", random_seed=1))
    """
    check_result(result, ["difference", "difference_se", "group_loss"], "mb.evaluate")
    several_models = "model_difference" in result and "model" in result.dims
    scores = _scores_of_several_models(result) if several_models else _scores_of_one_model(result)
    titles = list(scores.rows)
    baseline_loss = float(scores.baseline["loss"])
    excess = _excess_losses(scores)
    errors = _standard_errors(scores, excess, several_models=several_models)

    width = figure_width(EVALUATION_WIDTH, row_texts=titles)
    height = max(LEAST_EVALUATION_HEIGHT, EVALUATION_MARGINS + EVALUATION_ROW_HEIGHT * len(titles))
    ax = axes_for(ax, (width, height))

    handles = _draw_excess(ax, excess, errors, baseline_loss)
    handles[scores.baseline_title] = ax.axvline(0, **guide_line_style())

    label_rows(ax, titles)
    baseline = f"the {scores.baseline_title}" if several_models else scores.baseline_title
    ax.set_xlabel(f"held-out loss above that of {baseline} ({baseline_loss:.3g}), in %", **PLAIN)
    ax.set_title(f"{result.attrs['depth']:,} counts a group", **PLAIN)
    legend(ax, handles, loc="lower right")
    return ax
