"""The held-out comparison."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._public import public
from mcbhatta.plots._common import (
    PLAIN,
    axes_for,
    expect,
    ink,
    label_rows,
    legend,
)

_TITLES = {"raw": "raw shares", "mean": "posterior mean"}
_SHOWN_GROUPS = 500


@public("plots.evaluation")
def evaluation(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How much more held-out loss each estimator has than the Bayes estimate, from `mb.evaluate`.

    The differences are paired, and are in percent of the Bayes estimate's mean loss.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.evaluate`.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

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
    ax, loss = axes_for(ax, (7.5, 3.4)), result.attrs["loss"]
    others = result.drop_sel(estimator=loss)
    reference = float(result["loss"].sel(estimator=loss))
    percent, rows = 100 / max(reference, 1e-300), np.arange(others.sizes["estimator"])
    groups = (others["group_loss"] - result["group_loss"].sel(estimator=loss, drop=True)).values
    groups = groups.reshape(len(rows), -1)
    groups = groups[:, :: max(1, groups.shape[1] // _SHOWN_GROUPS)]
    offsets = np.linspace(0.12, 0.36, groups.shape[1])
    handles = {
        "average, 95% interval": ax.errorbar(
            percent * others["difference"].values,
            rows,
            xerr=1.96 * percent * np.nan_to_num(others["difference_se"].values),
            fmt="o",
            color="C0",
            capsize=3,
        ),
        "one group": ax.plot(
            percent * groups.ravel(), (rows[:, None] + offsets).ravel(), ".", color="C1", alpha=0.6
        )[0],
        f"the {loss} estimate": ax.axvline(0, color=ink(0.6), linestyle="--", linewidth=1),
    }
    names = [str(name) for name in others["estimator"].values]
    label_rows(ax, [_TITLES.get(name, f"{name} estimate") for name in names])
    ax.set_xlabel(
        f"held-out loss above that of the {loss} estimate ({reference:.3g}), in %", **PLAIN
    )
    ax.set_title(f"{result.attrs['depth']:,} counts a group", **PLAIN)
    legend(ax, handles, loc="lower right")
    return ax
