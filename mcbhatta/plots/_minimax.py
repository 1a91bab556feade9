"""Binomial estimators, their risk, and the least favourable prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.minimax import pointwise_risk
from mcbhatta.minimax._coin import DEFAULTS, estimate_table, recorded
from mcbhatta.plots._common import MARKERS, axes_for, expect, legend
from mcbhatta.plots._texts import PLAIN

_LINES = ("-", "--", "-.", ":")


def _tables(named: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if not isinstance(named, Mapping) or isinstance(named, xr.Dataset):
        raise InputError("Pass a mapping of name to estimates, as in {'minimax': result}.")
    return {str(name): estimate_table(item, str(name)) for name, item in named.items()}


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
    tables, ax, handles = _tables(named), axes_for(ax), {}
    for i, (name, values) in enumerate(tables.items()):
        marker = MARKERS[i % len(MARKERS)] if len(values) <= 40 else ""
        handles[name] = ax.plot(
            values, linestyle=_LINES[i % 4], marker=marker, markersize=4, linewidth=1.2
        )[0]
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
    tables, ax, handles = _tables(named), axes_for(ax), {}
    given = zip(DEFAULTS, (loss, false_positive, false_negative), strict=True)
    chosen = {key: value for key, value in given if value is not None}
    first = next(filter(None, map(recorded, named.values())), {})
    settings: list[dict[str, Any]] = [
        DEFAULTS | (recorded(item) or first) | chosen for item in named.values()
    ]
    differing = [key for key in DEFAULTS if len({setting[key] for setting in settings}) > 1]
    # Even steps in the angle resolve the peaks that crowd toward 0 and 1.
    p = np.sin(np.linspace(0, np.pi / 2, 1201)) ** 2
    for i, ((name, values), setting) in enumerate(zip(tables.items(), settings, strict=True)):
        label = ", ".join([name, *(f"{key.replace('_', ' ')} {setting[key]}" for key in differing)])
        handles[label] = ax.plot(p, pointwise_risk(values, p, **setting), linestyle=_LINES[i % 4])[
            0
        ]
    ax.set_xlabel("true p")
    ax.set_ylabel(
        f"risk ({' or '.join(sorted({setting['loss'] for setting in settings}))})", **PLAIN
    )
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
    expect(result, ["support", "weight"], "mb.minimax.binomial")
    ax = axes_for(ax)
    ax.vlines(result["support"], 0, result["weight"], color="C0", linewidth=1.2)
    ax.plot(result["support"], result["weight"], "o", color="C0", markersize=4)
    ax.set(xlabel="p", ylabel="least favourable prior mass", ylim=(0, None))
    return ax
