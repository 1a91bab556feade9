"""Probabilities along a covariate."""

from collections.abc import Hashable
from typing import Any, Unpack

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcbhatta._errors import InputError, listing
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.alignment import is_numbered
from mcbhatta.adapter.labels.labels import brief_labels
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.results import is_result, select_from_result
from mcbhatta.analysis.summary import summarise
from mcbhatta.core.losses import SQUARED
from mcbhatta.plots._common import UNRELIABLE, ink, legend, mask_at
from mcbhatta.plots._texts import PLAIN, inches, label_columns, named_labels, shortened, wrapped

_MOST_PANELS, _MOST_CURVES, _COLUMNS = 12, 10, 3


def _covariates(result: xr.Dataset) -> pd.DataFrame:
    """A row for each vector, and a column for each of their dims and coords."""
    rows = result["risk"]
    names = [*rows.dims, *(name for name, coord in rows.coords.items() if coord.ndim == 1)]
    columns = {name: rows[name].variable.to_base_variable() for name in names}
    return pd.DataFrame(
        {
            name: coord.set_dims(dict(rows.sizes)).transpose(*rows.dims).values.ravel()
            for name, coord in columns.items()
        }
    )


def _chosen_x(table: pd.DataFrame, x: Hashable | None, result: xr.Dataset) -> Hashable:
    numbered = [dim for dim in result["risk"].dims if is_numbered(result.get_index(dim))]
    scales = [
        name
        for name in table
        if table[name].dtype.kind in "iufM" and table[name].nunique() > 2 and name not in numbered
    ]
    if x is None and len(scales) == 1:
        return scales[0]
    if x is None or not isinstance(x, Hashable) or x not in table:
        raise InputError(
            f"Name the covariate with x=, one of {listing(table)}. To add the covariates of a "
            "prediction, pass its DataFrame as labels=."
        )
    return x


def _panels(table: pd.DataFrame, x: Hashable, shares: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each panel, in the order of x. Covariates split them until each is a curve."""
    keys: list[Hashable] = []

    def clashes(names: list[Hashable]) -> int:
        """Rows with the same covariates and yet other estimates."""
        places = table.groupby([x, *names], sort=False, dropna=False).ngroup().to_numpy()
        first = np.unique(places, return_index=True)[1]
        return int((~np.isclose(shares, shares[first][places], 1e-6, 0)).any(1).sum())

    few = [name for name in table if name != x and 1 < table[name].nunique() <= _MOST_PANELS]
    for name in sorted(few, key=lambda name: table[name].nunique()):
        # Observed rows may never repeat x, and still belong to several curves.
        sorts = table[name].dtype.kind not in "iufM" and table[name].nunique() < len(table) / 2
        if sorts or clashes([*keys, name]) < clashes(keys):
            keys.append(name)
    groups = (
        table.groupby(keys, sort=False, dropna=False).ngroup()
        if keys
        else pd.Series(0, table.index)
    )
    if clashes(keys) or groups.max() >= _MOST_PANELS:
        raise InputError(
            f"Along {x!r} these vectors make more than {_MOST_PANELS} curves, or some that nothing "
            "tells apart. Select with coords=, add covariates with labels=, or average with "
            "mb.aggregate."
        )
    titles, panels = [brief_labels(table[name].to_numpy()) for name in keys], {}
    for _, part in table.groupby(groups):
        ordered = part if table[x].dtype.kind not in "iufM" else part.sort_values(x)  # type: ignore[call-overload]
        title = ", ".join(
            f"{name} = {texts[part.index[0]]}" for name, texts in zip(keys, titles, strict=True)
        )
        panels[title] = ordered.drop_duplicates(x).index.to_numpy()
    return panels


def _panel(
    ax: Axes, x: np.ndarray, values: dict[str, np.ndarray], names: list[str]
) -> dict[str, Any]:
    handles: dict[str, Any] = {}
    for i, name in enumerate(names):
        curve, colour = {key: array[:, i] for key, array in values.items()}, f"C{i}"
        handles[name] = ax.plot(
            x, curve["estimate"], color=colour, marker="." if len(x) < 12 else ""
        )[0]
        if "mean" in curve:
            ax.plot(x, curve["mean"], color=colour, linestyle=":", linewidth=1)
            ax.fill_between(
                x, curve["ci_lower"], curve["ci_upper"], color=colour, alpha=0.15, linewidth=0
            )
    doubtful = ~values.get("reliable", np.ones(values["estimate"].shape, bool))
    if doubtful.any():
        at = x[np.nonzero(doubtful)[0]]
        handles[UNRELIABLE] = ax.plot(at, values["estimate"][doubtful], "x", color=ink())[0]
    return handles


@public("plots.curves")
def curves(
    data: Any,
    var_name: Hashable | None = None,
    *,
    x: Hashable | None = None,
    loss: str = SQUARED,
    ci_prob: float = 0.95,
    ax: Any = None,
    **options: Unpack[DrawOptions],
) -> Any:
    """Each category's estimate along a covariate, with the posterior mean and credible band.

    Other covariates and dims get a panel for each of their values, up to twelve. Of more than ten
    categories it shows the largest, and says so.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes, or a result of it.
    x : str, optional
        The covariate: a dim, a coord, or a column of `labels`. By default the only numeric one.
    ax : Axes or array of Axes, optional
        One for each panel. By default, in a new figure.

    Returns
    -------
    Axes or array of Axes
        What was drawn on.

    See Also
    --------
    mcbhatta.summary : The same as a table.
    mcbhatta.aggregate : Averages over the other covariates.

    Examples
    --------
    >>> import numpy as np, pandas as pd, mcbhatta as mb
    >>> grid, rng = pd.DataFrame({"dose": [1, 2, 4, 8]}), np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet([5 * d, 10, 5], (4, 250)) for d in grid["dose"]], axis=2)
    >>> ax = mb.plots.curves(draws, labels=grid)
    """
    labelled = None
    if is_result(data, "estimate", "mcse", "risk") and "gap" not in data:
        result = select_from_result(data, var_name, options, loss=loss, ci_prob=ci_prob)
    else:
        labelled = summarise(data, var_name, loss, ci_prob, **options)
        result = labelled.result
    table, batch = _covariates(result), result["risk"].dims
    x = _chosen_x(table, x, result)
    # What only names the rows along x is no covariate.
    beside = [name for name in table if name != x and result[name].dims == result[x].dims]
    table = table.drop(columns=[n for n in beside if table[n].nunique() == result[x].size])
    values = {
        name: result[name].transpose(*batch, ...).values.reshape(len(table), -1)
        for name in ("estimate", "reliable", "mean", "ci_lower", "ci_upper")
        if name in result and (name != "mean" or "ci_lower" in result)
    }
    panels = _panels(table, x, values["estimate"])
    category = [dim for dim in result["estimate"].dims if dim not in batch]
    names = (
        named_labels(result["estimate"], category[0])
        if category
        else [result.attrs.get("var_name", "p")]
    )
    shown = np.sort(np.argsort(-values["estimate"].mean(0), kind="stable")[:_MOST_CURVES])
    if labelled is not None:
        one_vector = result["estimate"].isel(dict.fromkeys(batch, 0))
        warn_of_problems(labelled.entry_problems(mask_at(one_vector, shown)))
    given = ax
    if ax is None:
        columns = min(len(panels), _COLUMNS if len(panels) != 4 else 2)
        lines = -(-len(panels) // columns)
        keys = inches([UNRELIABLE, *(shortened(names[i]) for i in shown)])
        upright = 1.5 * (table[x].dtype.kind not in "iufM" and inches([*map(str, table[x])]) > 0.6)
        size = (1.2 + keys + max(5.0, 3.2 * columns), max(4.0, 3.0 * lines) + upright * lines)
        figure = plt.figure(figsize=size, layout="constrained")
        made = [figure.add_subplot(lines, columns, 1)]
        made += [
            figure.add_subplot(lines, columns, i + 1, sharey=made[0]) for i in range(1, len(panels))
        ]
        given = made[0] if len(made) == 1 else np.array(made)
    axes = np.ravel(given)
    if len(axes) != len(panels):
        raise InputError(f"Got {len(axes)} axes for {len(panels)} panel(s). Pass one for each.")
    handles: dict[str, Any] = {}
    for panel_ax, (title, rows) in zip(axes, panels.items(), strict=True):
        some = {name: array[np.ix_(rows, shown)] for name, array in values.items()}
        along, room = table[x].iloc[rows], 4.2 if len(panels) == 1 else 2.6
        places = along.to_numpy() if along.dtype.kind in "iufM" else np.arange(len(rows))
        handles |= _panel(panel_ax, places, some, [names[i] for i in shown])
        if along.dtype.kind == "M":
            locator = AutoDateLocator(minticks=2, maxticks=int(1.7 * room) + 1)
            panel_ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        elif along.dtype.kind in "iuf":
            panel_ax.locator_params(axis="x", nbins=int(1.6 * room))
        else:
            label_columns(panel_ax, places, along.tolist(), room)
        panel_ax.set_title(wrapped(title, 32), fontsize="medium", **PLAIN)
        panel_ax.set_xlabel(shortened(x, 20), **PLAIN)
    name = shortened(result.attrs.get("var_name", "p"), 12)
    axes[0].set_ylabel(f"{name} (probability),\n{result.attrs['loss']} estimate", **PLAIN)
    if "mean" in values:
        handles["posterior mean"] = Line2D([], [], color=ink(0.7), linestyle=":")
        handles[f"{100 * result.attrs['ci_prob']:g}% credible band"] = Patch(color=ink(0.15))
    heading = f"{len(shown)} largest of {len(names):,}" if len(shown) < len(names) else None
    if ax is None:
        legend(axes[0].figure, handles, loc="outside right upper", frameon=False, title=heading)
    else:
        legend(axes[-1], handles, title=heading)
    return given
