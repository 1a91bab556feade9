"""The scores of a simulation study."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._checks import choice
from mcbhatta._errors import InputError, listing
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import brief_labels
from mcbhatta.analysis.results import Z_95
from mcbhatta.core.scores import find_score
from mcbhatta.plots._common import (
    MARKERS,
    axes_for,
    expect,
    height_for,
    ink,
    label_rows,
    legend,
    mark_unreliable,
    size_for,
)
from mcbhatta.plots._texts import PLAIN, label_columns, shortened

# Numbered designs that span this ratio, as sample sizes do, get a logarithmic axis.
_WIDE_SPAN, _MOST_TICKS = 8, 8


def _values(study: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """With their half-widths; regrets in percent. What is infinite is not drawn."""
    scale = 100 if name.endswith("regret") else 1
    values, errors = (scale * study[f"overall_{name}{end}"].values for end in ("", "_mcse"))
    return np.where(np.isfinite(values), values, np.nan), Z_95 * np.nan_to_num(errors)


def _named(row: xr.Dataset) -> str:
    infinite = np.isinf(row["overall_risk"]).any()
    return f"{row['estimator'].item()}{' (infinite)' if infinite else ''}"


def _by_estimator(ax: Axes, study: xr.Dataset, score: str) -> dict[str, Any]:
    rows, handles = np.arange(study.sizes["estimator"]), {}
    doubtful, hollow = ~study["reliable"].values, dict[str, Any]()
    for i, (title, kind) in enumerate([("realised", ""), ("stated by the posteriors", "stated_")]):
        (values, bars), at = _values(study, kind + score), rows + 0.26 * i - 0.13
        handles[title] = ax.errorbar(values, at, xerr=bars, fmt=MARKERS[i], color=f"C{i}")
        hollow |= mark_unreliable(ax, values[doubtful], at[doubtful], MARKERS[i], f"C{i}")
    label_rows(ax, [_named(study.isel(estimator=row)) for row in rows])
    return handles | hollow


def _by_design(ax: Axes, study: xr.Dataset, score: str) -> dict[str, Any]:
    numbered = study["design"].dtype.kind in "iuf"
    study = study.sortby("design") if numbered else study
    labels, count = study["design"].values, study.sizes["estimator"]
    places, handles, hollow = labels if numbered else np.arange(len(labels)), {}, dict[str, Any]()
    for i in range(count):
        row, marker = study.isel(estimator=i), MARKERS[i % len(MARKERS)]
        (values, bars), doubtful = _values(row, score), ~row["reliable"].values
        at = places if numbered else places + 0.6 * (i - (count - 1) / 2) / count
        handles[_named(row)] = ax.errorbar(
            at, values, bars, fmt=marker + ("-" if numbered else ""), color=f"C{i}", linewidth=1
        )
        hollow |= mark_unreliable(ax, at[doubtful], values[doubtful], marker, f"C{i}")
    if numbered and len(labels) <= _MOST_TICKS and 0 < _WIDE_SPAN * labels[0] <= labels[-1]:
        ax.set_xscale("log")
        ax.minorticks_off()
    if not numbered or len(labels) <= _MOST_TICKS:
        label_columns(ax, places, brief_labels(labels), 4.4)
    ax.set_xlabel("design")
    return handles | hollow


@public("plots.simulation")
def simulation(result: xr.Dataset, *, show: str = "risk", ax: Axes | None = None) -> Axes:
    """The risk of each estimator in a simulation study, averaged over vectors, with 95% bars.

    With several designs there is a line for each estimator. With one, each estimator has a row, in
    which the risk that the posteriors stated stands beside the realised one.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.simulate`. If it has several losses, select one with ``.sel(loss=...)``.
    show : {"risk", "regret"}
        The regret is in percent of the Bayes estimate's risk. It is paired, so its bars are the
        ones that tell estimators apart.

    See Also
    --------
    mcbhatta.simulate : The numbers.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> models = {n: mb.models.noisy_coin(0, n) for n in (5, 20, 80)}
    >>> ax = mb.plots.simulation(mb.simulate(models, random_seed=1))  # doctest: +SKIP
    """
    expect(result, ["overall_risk", "overall_stated_risk", "reliable"], "mb.simulate")
    score = "risk" if choice(show, "show", ("risk", "regret")) == "risk" else "relative_regret"
    if result.sizes.get("loss", 1) > 1:
        raise InputError(
            f"This figure shows one loss. Select one of {listing(result['loss'].values)} with "
            ".sel(loss=...)."
        )
    study = result.squeeze([dim for dim in ("loss", "design") if result.sizes.get(dim) == 1])
    study = study if "estimator" in study.dims else study.expand_dims("estimator")
    loss = study["loss"].item()
    bayes = find_score(loss, False).bayes
    title = "risk" if show == "risk" else f"risk above that of {bayes!r}, in %"
    names = [f"{name} (infinite)" for name in study["estimator"].values]
    zero: Any
    if "design" in study.dims:
        ax = axes_for(ax, (size_for([], 5.8, names)[0], 4.8))
        handles, zero, bound = _by_design(ax, study, score), ax.axhline, ax.set_ybound
        ax.set_ylabel(title, **PLAIN)
    else:
        ax = axes_for(ax, (size_for(names, 6.2)[0], height_for(2 * len(names))))
        handles, zero, bound = _by_estimator(ax, study, score), ax.axvline, ax.set_xbound
        ax.set_xlabel(title, **PLAIN)
    if show == "risk":
        bound(lower=0)
    else:
        zero(0, color=ink(0.6), linestyle="--", linewidth=1)
    ax.set_title(
        f"{shortened(study.attrs.get('var_name', 'p'), 24)} under the loss {loss}", **PLAIN
    )
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
