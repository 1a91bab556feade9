"""The figures of `mb.minimax`: binomial estimators, their risk, and the least favourable prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.minimax import pointwise_risk
from mcbhatta.minimax._coin import DEFAULTS, estimate_table, recorded_settings
from mcbhatta.plots._common import Handles, axes_for, check_result, legend, nth_marker
from mcbhatta.plots._texts import PLAIN
from mcbhatta.plots._titles import loss_title

# Estimators often nearly coincide, and dashes let one show through another.
LINE_STYLES = ("-", "--", "-.", ":")

# More markers than this would merge into a thick line.
MOST_MARKERS = 40

# More points follow narrow peaks of the risk better, and take longer.
RISK_CURVE_POINTS = 1201


def _nth_line_style(index: int) -> str:
    """Return the dashes of one of several lines."""
    return LINE_STYLES[index % len(LINE_STYLES)]


def _estimate_tables(named: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return each estimator's values at 0, ..., N successes, by its name."""
    if not isinstance(named, Mapping) or isinstance(named, xr.Dataset):
        raise InputError("Pass a mapping of name to estimates, as in {'minimax': result}.")
    return {str(name): estimate_table(item, str(name)) for name, item in named.items()}


def _risk_settings(named: Mapping[str, Any], **given: Any) -> list[dict[str, Any]]:
    """Return the loss and the error rates for each estimator's curve.

    What the user has `given` comes first, then what a result records, and then the defaults. Plain
    values record nothing, and follow the first result.
    """
    chosen = {key: value for key, value in given.items() if value is not None}
    records = [recorded_settings(item) for item in named.values()]
    first_record = next((record for record in records if record), {})
    settings = []
    for record in records:
        if not record:
            record = first_record
        settings.append(DEFAULTS | record | chosen)
    return settings


def _curve_labels(names: list[str], settings: list[dict[str, Any]]) -> list[str]:
    """Return each curve's name, followed by the settings that are not the same for all."""
    differing = [key for key in DEFAULTS if len({setting[key] for setting in settings}) > 1]
    labels = []
    for name, setting in zip(names, settings, strict=True):
        remarks = [f"{key.replace('_', ' ')} {setting[key]}" for key in differing]
        labels.append(", ".join([name, *remarks]))
    return labels


@public("plots.estimators")
def estimators(named: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Estimates of a binomial probability against the number of successes.

    Parameters
    ----------
    named : dict
        For each name, values at 0, ..., N successes, or a result of `mb.minimax`.

    See Also
    --------
    mcbhatta.minimax.estimator : The standard estimators.
    mcbhatta.minimax.binomial : The estimator whose worst risk is least.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> ax = mb.plots.estimators({"minimax": mb.minimax.binomial(2), "MLE": [0, 0.5, 1]})
    """
    tables = _estimate_tables(named)
    ax = axes_for(ax)

    handles: Handles = {}
    for i, (name, table) in enumerate(tables.items()):
        marker = nth_marker(i) if len(table) <= MOST_MARKERS else ""
        (handles[name],) = ax.plot(
            table, linestyle=_nth_line_style(i), marker=marker, markersize=4, linewidth=1.2
        )

    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="successes", ylabel="estimate of p")
    legend(ax, handles)
    return ax


@public("plots.risk_curves")
def risk_curves(
    named: Mapping[str, Any],
    *,
    loss: str | None = None,
    false_positive: float | None = None,
    false_negative: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Pointwise risk against the true p, for estimators given as for `estimators`.

    The loss and the error rates are by default those that each result records; plain values take
    those of the first result. Where the curves' then differ, the legend says how.

    Parameters
    ----------
    named : dict
        For each name, values at 0, ..., N successes, or a result of `mb.minimax`.

    See Also
    --------
    mcbhatta.minimax.pointwise_risk : The numbers.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> ax = mb.plots.risk_curves({"minimax": mb.minimax.binomial(2), "MLE": [0, 0.5, 1]})
    """
    tables = _estimate_tables(named)
    settings = _risk_settings(
        named, loss=loss, false_positive=false_positive, false_negative=false_negative
    )
    labels = _curve_labels(list(tables), settings)
    ax = axes_for(ax)

    # Even steps in the angle resolve the peaks that crowd toward 0 and 1.
    p = np.sin(np.linspace(0, np.pi / 2, RISK_CURVE_POINTS)) ** 2
    handles: Handles = {}
    for i, table in enumerate(tables.values()):
        risk = pointwise_risk(table, p, **settings[i])
        (handles[labels[i]],) = ax.plot(p, risk, linestyle=_nth_line_style(i))

    losses = sorted({loss_title(setting["loss"]) for setting in settings})
    ax.set_xlabel("true p")
    ax.set_ylabel(f"{' or '.join(losses)} risk", **PLAIN)
    legend(ax, handles)
    return ax


@public("plots.prior")
def prior(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The least favourable prior.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.minimax.binomial`.

    See Also
    --------
    mcbhatta.minimax.binomial : The estimator whose worst risk is least.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> ax = mb.plots.prior(mb.minimax.binomial(5))
    """
    check_result(result, ["support", "weight"], "mb.minimax.binomial")
    ax = axes_for(ax)
    ax.vlines(result["support"], 0, result["weight"], color="C0", linewidth=1.2)
    ax.plot(result["support"], result["weight"], "o", color="C0", markersize=4)
    ax.set(xlabel="p", ylabel="least favourable prior mass", ylim=(0, None))
    return ax
