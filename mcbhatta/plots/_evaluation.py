"""The held-out comparison."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.stats import sem

from mcbhatta._public import public
from mcbhatta.core.losses import LOSSES
from mcbhatta.plots._common import (
    axes_for,
    expect,
    ink,
    label_rows,
    legend,
    size_for,
)
from mcbhatta.plots._texts import PLAIN

_TITLES = {"raw": "raw shares", "mean": "posterior mean"} | {x: f"{x} estimate" for x in LOSSES}
_SHOWN_GROUPS = 500


def _rows(result: xr.Dataset, several: bool) -> dict[str, xr.Dataset]:
    """All but the reference, by title. What does not depend on the model is there once."""
    loss, best = result.attrs["loss"], result.attrs.get("best_model")
    one = result.sel(model=best, drop=True) if several else result
    rows = {
        _TITLES.get(name, name): one.sel(estimator=name, drop=True)
        for name in result["estimator"].values.tolist()
        if name != loss and not (several and name in ("mean", *LOSSES))
    }
    for model in result["model"].values.tolist() if several else ():
        for name in ("mean",) if model == best else ("mean", loss):
            rows[f"{model}: {_TITLES[name]}"] = result.sel(model=model, estimator=name, drop=True)
    return dict(sorted(rows.items(), key=lambda row: -row[1]["loss"])) if several else rows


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
    expect(result, ["difference", "difference_se", "group_loss"], "mb.evaluate")
    loss, several = result.attrs["loss"], "model_difference" in result and "model" in result.dims
    if several:
        # The user may have selected some of the models.
        losses = result["loss"].sel(estimator=loss)
        result = result.assign_attrs(best_model=result["model"].values[losses.values.argmin()])
    scores, title = _rows(result, several), f"the {loss} estimate"
    if several:
        title = f"{result.attrs['best_model']} model's {loss} estimate"
        result = result.sel(model=result.attrs["best_model"], drop=True)
    best = result.sel(estimator=loss, drop=True)
    size = size_for(list(scores), 6.4)[0], max(3.4, 1.6 + 0.42 * len(scores))
    ax, reference = axes_for(ax, size), float(best["loss"])
    percent, rows = 100 / max(reference, 1e-300), np.arange(len(scores))
    groups = np.array(
        [(row["group_loss"] - best["group_loss"]).values.ravel() for row in scores.values()]
    )
    errors = [float(row["difference_se"]) for row in scores.values()]
    scored = groups[:, ~np.isnan(groups[0])]
    if several:
        # The result pairs each estimate with its own model's, so these are paired afresh.
        errors = list(sem(scored, axis=1)) if scored.shape[1] > 1 else [0.0] * len(scores)
    groups = scored[:, :: max(1, scored.shape[1] // _SHOWN_GROUPS)]
    offsets = np.linspace(0.12, 0.36, groups.shape[1])
    handles = {
        "average, 95% interval": ax.errorbar(
            percent * scored.mean(1),
            rows,
            xerr=1.96 * percent * np.nan_to_num(errors),
            fmt="o",
            color="C0",
            capsize=3,
        ),
        "one group": ax.plot(
            percent * groups.ravel(), (rows[:, None] + offsets).ravel(), ".", color="C1", alpha=0.6
        )[0],
        title: ax.axvline(0, color=ink(0.6), linestyle="--", linewidth=1),
    }
    label_rows(ax, list(scores))
    above = f"the {title}" if several else title
    ax.set_xlabel(f"held-out loss above that of {above} ({reference:.3g}), in %", **PLAIN)
    ax.set_title(f"{result.attrs['depth']:,} counts a group", **PLAIN)
    legend(ax, handles, loc="lower right")
    return ax
