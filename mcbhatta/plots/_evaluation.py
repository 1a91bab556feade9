"""The figure of `mb.evaluate`: each estimator's held-out loss above that of a baseline.

The *baseline* is the Bayes estimate, and with several models it is that of the best one.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.stats import sem

from mcbhatta._public import public
from mcbhatta.analysis.results import Z_95
from mcbhatta.core.losses import LOSSES
from mcbhatta.plots._common import axes_for, check_result, figure_width, label_rows
from mcbhatta.plots._style import Handles, guide_line_style, legend
from mcbhatta.plots._texts import PLAIN

TITLES = {
    "raw": "raw shares",
    "mean": "posterior mean",
    **{loss: f"{loss} estimate" for loss in LOSSES},
}
MODEL_BASED_ESTIMATORS = ("mean", *LOSSES)

# Groups are thinned to about this many dots in a row. More would only merge.
SHOWN_GROUPS = 500

# The dots lie between these distances below their row's average, clear of it and of the next row.
NEAREST_DOT = 0.12
FURTHEST_DOT = 0.36

# In inches. A row is twice as high as in other lists, to hold its dots, and the least height
# leaves room for the legend inside the panel.
DATA_WIDTH = 6.4
ROW_HEIGHT = 0.42
VERTICAL_MARGINS = 1.6
LEAST_HEIGHT = 3.4

# Keeps percentages of a loss of zero finite.
LEAST_LOSS = 1e-300


class _Scores(NamedTuple):
    """The scores that the figure compares, each for one estimator under one model."""

    rows: dict[str, xr.Dataset]
    """All but the baseline, by title."""
    baseline: xr.Dataset
    baseline_title: str


def _scores_of_one_model(result: xr.Dataset) -> _Scores:
    """Return the scores in the order of the result."""
    loss = result.attrs["loss"]
    rows = {}
    for name in result["estimator"].values.tolist():
        if name != loss:
            rows[TITLES.get(name, name)] = result.sel(estimator=name, drop=True)
    return _Scores(
        rows=rows,
        baseline=result.sel(estimator=loss, drop=True),
        baseline_title=f"the {loss} estimate",
    )


def _scores_of_several_models(result: xr.Dataset) -> _Scores:
    """Return the scores by falling loss. What does not depend on the model is there once."""
    loss = result.attrs["loss"]
    # The user may have selected some of the models, so the best is found afresh.
    bayes_losses = result["loss"].sel(estimator=loss)
    best_model = result["model"].values[bayes_losses.values.argmin()]
    best_scores = result.sel(model=best_model, drop=True)

    rows = {}
    for name in result["estimator"].values.tolist():
        if name != loss and name not in MODEL_BASED_ESTIMATORS:
            rows[TITLES.get(name, name)] = best_scores.sel(estimator=name, drop=True)
    for model in result["model"].values.tolist():
        names = ["mean"] if model == best_model else ["mean", loss]
        for name in names:
            rows[f"{model}: {TITLES[name]}"] = result.sel(model=model, estimator=name, drop=True)

    titles = sorted(rows, key=lambda title: -float(rows[title]["loss"]))
    return _Scores(
        rows={title: rows[title] for title in titles},
        baseline=best_scores.sel(estimator=loss, drop=True),
        baseline_title=f"{best_model} model's {loss} estimate",
    )


def _excess_losses(scores: _Scores) -> np.ndarray:
    """Return the loss above the baseline's, ``(row, group)``, for the groups that were scored."""
    baseline = scores.baseline["group_loss"]
    rows = [(row["group_loss"] - baseline).values.ravel() for row in scores.rows.values()]
    excess = np.array(rows)
    return excess[:, ~np.isnan(excess[0])]


def _standard_errors(scores: _Scores, excess: np.ndarray, *, several_models: bool) -> np.ndarray:
    """Return the standard error of each row's mean excess loss."""
    if not several_models:
        return np.array([float(row["difference_se"]) for row in scores.rows.values()])
    # The result pairs each estimate with its own model's, so these are paired afresh.
    row_count, group_count = excess.shape
    if group_count > 1:
        return sem(excess, axis=1)
    return np.zeros(row_count)


def _draw_excess(ax: Axes, excess: np.ndarray, errors: np.ndarray, baseline_loss: float) -> Handles:
    """Draw each row's average and its groups, in percent, and return the legend's entries."""
    to_percent = 100 / max(baseline_loss, LEAST_LOSS)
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

    width = figure_width(DATA_WIDTH, row_texts=titles)
    height = max(LEAST_HEIGHT, VERTICAL_MARGINS + ROW_HEIGHT * len(titles))
    ax = axes_for(ax, (width, height))

    handles = _draw_excess(ax, excess, errors, baseline_loss)
    handles[scores.baseline_title] = ax.axvline(0, **guide_line_style())

    label_rows(ax, titles)
    baseline = f"the {scores.baseline_title}" if several_models else scores.baseline_title
    ax.set_xlabel(f"held-out loss above that of {baseline} ({baseline_loss:.3g}), in %", **PLAIN)
    ax.set_title(f"{result.attrs['depth']:,} counts a group", **PLAIN)
    legend(ax, handles, loc="lower right")
    return ax
