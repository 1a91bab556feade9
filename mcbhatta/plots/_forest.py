"""The forest plot."""

from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, Unpack

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta._public import DrawOptions, as_dataset, public
from mcbhatta.adapter.labels.alignment import matched_dims
from mcbhatta.adapter.read.average import in_model
from mcbhatta.adapter.read.candidates import candidates
from mcbhatta.adapter.read.trace import open_group
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.results import is_result, select_from_result
from mcbhatta.analysis.summary import summarise
from mcbhatta.core.losses import SQUARED
from mcbhatta.plots._common import (
    FEW_ROWS,
    MAX_ROWS,
    UNRELIABLE,
    height_for,
    ink,
    label_rows,
    legend,
    mask_at,
    paper,
    row_labels,
    size_for,
    spanning,
)
from mcbhatta.plots._texts import PLAIN, inches, named_labels, shortened, wrapped

_MOST_PANELS = 6
_SHOWN = ("estimate", "mcse", "reliable", "mean", "ci_lower", "ci_upper")


class _Style(NamedTuple):
    """Where in a row one model goes, and its colours."""

    shift: float = 0.0
    height: float = 1.0
    point: Any = "C0"
    band: Any = "C1"
    line: Any = None


def _styles(count: int) -> list[_Style]:
    if count == 1:
        return [_Style()]
    places = 0.8 * ((np.arange(count) + 0.5) / count - 0.5)
    return [
        _Style(place, 0.8 / count, f"C{i}", to_rgba(f"C{i}", 0.35), f"C{i}")
        for i, place in enumerate(places)
    ]


def _panel(ax: Axes, result: xr.Dataset, shown: np.ndarray, style: _Style) -> dict[str, Any]:
    values = {name: array.values.ravel()[shown] for name, array in result.items()}
    estimate, error = values["estimate"], 1.96 * np.nan_to_num(values.get("mcse", 0.0))
    rows, doubtful = np.arange(len(estimate)) + style.shift, ~values.get("reliable", np.array(True))
    edges: dict[str, Any] = {"color": style.band, "edgecolor": style.band, "linewidth": 0.4}
    band = ax.barh(rows, 2 * error, 0.8 * style.height, left=estimate - error, zorder=2, **edges)
    # The three are often close, so the two points sit on opposite sides of the line.
    aside = 0.17 * style.height
    handles: dict[str, Any] = {
        f"estimate ({result.attrs['loss']})": ax.plot(
            estimate, rows - aside, "v", color=style.point, markersize=5.5, zorder=4
        )[0],
    }
    if error.any():
        handles["MC error of the estimate (95%)"] = band
    if "mean" in values:
        hollow: dict[str, Any] = {"color": style.line or ink(0.85), "markerfacecolor": paper()}
        handles["posterior mean"] = ax.plot(
            values["mean"], rows + aside, "^", markersize=5, zorder=3, **hollow
        )[0]
    if "ci_lower" in values:
        ends, colour = (values["ci_lower"], values["ci_upper"]), style.line or ink(0.45)
        handles[f"{100 * result.attrs['ci_prob']:g}% credible interval"] = ax.hlines(
            rows, *ends, color=colour, linewidth=1.5, zorder=1.9
        )
    if doubtful.any():
        cross = ink() if style.line else "C3"
        handles[UNRELIABLE] = ax.plot(
            estimate[doubtful], rows[doubtful], "x", color=cross, markersize=9, zorder=5
        )[0]
    ax.use_sticky_edges = False
    ax.autoscale_view()
    ax.tick_params(axis="x", labelsize="small", labeltop=len(rows) > 30)
    return handles


def _shade_vectors(ax: Axes, vectors: np.ndarray) -> None:
    """Behind the rows of every other vector."""
    edges = np.flatnonzero(np.diff(vectors, prepend=-1, append=-1)) - 0.5
    for top, bottom in zip(edges[1::2], edges[2::2], strict=False):
        ax.axhspan(top, bottom, color=ink(0.08), linewidth=0, zorder=0)


def _entries(result: xr.Dataset) -> xr.Dataset:
    return result[[key for key in _SHOWN if key in result]].transpose(*result["risk"].dims, ...)


class _Choice(NamedTuple):
    """Which entries a figure shows."""

    positions: xr.DataArray
    """The flat position of every entry, with the entries' labels."""
    category: Hashable | None
    panels: dict[Any, dict[Hashable, Any]]
    """Each panel's title, and the indexer of its entries."""
    rows: np.ndarray
    """The flat positions, among a panel's entries, of those that are drawn."""
    remarks: list[str]
    """What was kept, if some entries had to be left out."""

    def mask(self) -> xr.DataArray:
        """Return an array that is true at the entries which are drawn."""
        panels = [self.positions.isel(panel) for panel in self.panels.values()]
        drawn = [panel.values.ravel()[self.rows] for panel in panels]
        return mask_at(self.positions, np.concatenate(drawn))


def _choose_panels(
    sizes: xr.DataArray, category: Hashable, sums_to_one: bool, name: str, ax: Any
) -> tuple[dict[Any, dict[Hashable, Any]], list[str]]:
    """Return the panels for several vectors, and a remark if some categories are left out."""
    kept = np.arange(sizes.sizes[category])
    remarks = []
    if sizes.size > MAX_ROWS and len(kept) > _MOST_PANELS:
        remarks.append(f"the {_MOST_PANELS} largest of {len(kept):,} categories")
        mean_sizes = sizes.mean([dim for dim in sizes.dims if dim != category]).values
        kept = np.argsort(-mean_sizes, kind="stable")[:_MOST_PANELS]

    labels = named_labels(sizes, category)
    one_axes = isinstance(ax, Axes)
    # The second of two categories only mirrors the first, unless they are a choice.
    if len(kept) == 2 and sums_to_one and (ax is None or one_axes):
        return {labels[0]: {category: 0}}, remarks
    if one_axes or len(kept) > _MOST_PANELS:
        return {name: {category: kept}}, remarks
    return {labels[index]: {category: index} for index in kept}, remarks


def _choose_rows(sizes: xr.DataArray, category: Hashable | None) -> tuple[np.ndarray, list[str]]:
    """Return the flat positions of a panel's rows, and a remark if some are left out."""
    if sizes.size <= MAX_ROWS:
        return np.arange(sizes.size), []
    if category not in sizes.dims:
        remark = f"{FEW_ROWS} of {sizes.size:,} groups, from the largest share to the least"
        return spanning(sizes.values), [remark]
    largest = np.argsort(-sizes.values.ravel(), kind="stable")[:FEW_ROWS]
    by_vector = np.argsort(largest // sizes.sizes[category], kind="stable")
    return largest[by_vector], [f"the {FEW_ROWS} largest of {sizes.size:,} entries"]


def _choose(results: Mapping[str, xr.Dataset], ax: Any) -> _Choice:
    """Return what to show of results with the same labels, by the largest estimate of any."""
    leading = next(iter(results.values()))
    name = leading.attrs.get("var_name", "p")
    estimates = [_entries(result)["estimate"] for result in results.values()]
    sizes = estimates[0].copy(data=np.max([estimate.values for estimate in estimates], axis=0))
    category = next((dim for dim in sizes.dims if dim not in leading["risk"].dims), None)

    panels: dict[Any, dict[Hashable, Any]] = {name: {}}
    panel_remarks: list[str] = []
    if category is not None and leading["risk"].size > 1:
        sums_to_one = np.allclose(estimates[0].sum([category]), 1)
        panels, panel_remarks = _choose_panels(sizes, category, sums_to_one, name, ax)
    first_panel = next(iter(panels.values()))
    rows, row_remarks = _choose_rows(sizes.isel(first_panel), category)
    positions = sizes.copy(data=np.arange(sizes.size).reshape(sizes.shape))
    return _Choice(positions, category, panels, rows, panel_remarks + row_remarks)


def draw_forest(result: xr.Dataset, ax: Any = None) -> Any:
    """Draw one result, and return what was drawn on."""
    results = {"": result}
    return _draw(results, _choose(results, ax), ax)


def _draw(results: Mapping[str, xr.Dataset], choice: _Choice, ax: Any) -> Any:
    """Draw the chosen entries of results with the same labels, and return what was drawn on."""
    models = [_entries(result) for result in results.values()]
    name = models[0].attrs.get("var_name", "p")
    positions, category, panels, shown, left_out = choice
    first = positions.isel(next(iter(panels.values())))
    rows, styles = row_labels(first, name, shown), _styles(len(models))
    width = size_for(rows, max(5.2, 2.1 * len(panels)))[0]
    size = (width, height_for(len(rows) * len(models)) + 0.2 * len(models) + 0.3)
    given = (
        plt.subplots(1, len(panels), figsize=size, sharey=True, layout="constrained")[1]
        if ax is None
        else ax
    )
    axes = np.ravel(given)
    if len(axes) != len(panels):
        raise InputError(
            f"Got {len(axes)} axes for {len(panels)} panel(s). Pass one Axes, or one for each "
            "category."
        )
    handles: dict[str, Any] = {}
    quantity = f"{shortened(name, 12)} (probability)"
    for panel_ax, (title, panel) in zip(axes, panels.items(), strict=True):
        for model, style in zip(models, styles, strict=True):
            handles = _panel(panel_ax, model.isel(panel), shown, style) | handles
        label_rows(panel_ax, rows)
        if category in first.dims:
            _shade_vectors(panel_ax, shown // first.sizes[category])
        panel_ax.locator_params(axis="x", nbins=8 if len(panels) == 1 else 3)
        panel_ax.tick_params(labelleft=panel_ax is axes[0])
        title = wrapped(title, 50 if len(panels) == 1 else 22 if len(panels) > 2 else 26)
        panel_ax.set_title(title, fontsize="medium", **PLAIN)
        panel_ax.set_xlabel(quantity, fontsize="medium", **PLAIN)
    # Numbered rows carry the names of their dims already.
    dims = [str(dim) for dim in first.dims if not any(f"{dim} " in row for row in rows[:1])]
    axes[0].set_ylabel(shortened(", ".join(dims), 20 + len(rows)), fontsize="medium", **PLAIN)
    if len(models) > 1:
        colours = {it: Patch(color=style.point) for it, style in zip(results, styles, strict=True)}
        handles = colours | handles
    if left_out:
        remark = "Showing " + ",\nand ".join(left_out)
        if ax is None:
            axes[0].figure.supxlabel(remark, fontsize="medium")
        else:
            axes[0].set_xlabel(f"{quantity}\n{remark}", fontsize="medium", **PLAIN)
    if ax is None:
        legend(
            axes[0].figure,
            handles,
            loc="outside upper center",
            ncols=int(np.clip(width // (inches(list(map(shortened, handles))) + 0.8), 1, 5)),
            frameon=False,
        )
    else:
        legend(axes[-1], handles)
    return given


def _is_estimate(data: Any) -> bool:
    return is_result(data, "estimate", "mcse", "risk") and "gap" not in data


def _holds_models(data: Any, var_name: Hashable | None, options: Mapping[str, Any]) -> bool:
    """A dict can also be one trace: its groups, or its variables."""
    if not isinstance(data, Mapping) or hasattr(data, "attrs") or not data:
        return False
    if options.get("group", "posterior") in data:
        return False
    if any(isinstance(item, Mapping | Fit | pd.DataFrame) for item in data.values()):
        return True
    if var_name is not None or len(data) == 1:
        return False
    return len(candidates(open_group(data, "posterior"), options)[0]) == len(data)


def _side_by_side(results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """In the order of the first."""
    (leading, first), *others = results.items()
    for name, result in others:
        if result.attrs["loss"] != first.attrs["loss"]:
            raise InputError(
                f"{leading!r} is for the loss {first.attrs['loss']}, and {name!r} for "
                f"{result.attrs['loss']}. Use one loss for all."
            )
        given, wanted = (_entries(it)["estimate"] for it in (result, first))
        order = matched_dims(given, wanted, f"The model {name!r}, unlike {leading!r},")
        renamed = dict(zip(order, wanted.dims, strict=True))
        results[name] = result.isel(order).transpose(*order, ...).rename(renamed)
    return results


@public("plots.forest")
def forest(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    ci_prob: float = 0.95,
    ax: Any = None,
    **options: Unpack[DrawOptions],
) -> Any:
    """Each entry's estimate, its Monte Carlo error, the posterior mean and the credible interval.

    With several groups, up to six categories get a panel each, and of two categories only the first
    is shown. Of more than 400 entries it shows a selection, and says which. If `coords`
    chooses some categories, the whole vector is estimated, and those are shown.

    Parameters
    ----------
    data : trace, array, xarray.Dataset or dict
        Posterior draws, in any form that `mb.estimate` takes, or a result of it, of `mb.fit` or of
        `mb.exact`. A result is drawn as it stands, with what it holds. A dict of these, by the
        model's name, is shown side by side, each in a colour of its own.
    ax : Axes or array of Axes, optional
        One, or one for each category. By default, in a new figure.

    Returns
    -------
    Axes or array of Axes
        What was drawn on.

    See Also
    --------
    mcbhatta.summary : The same as a table.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 3, 6], size=(4, 1000))
    >>> ax = mb.plots.forest(draws)
    >>> ax = mb.plots.forest({"sampled": draws, "exact": mb.exact.dirichlet([1, 3, 6])})
    """
    several = _holds_models(data, var_name, options)
    models = {"": data}
    if several:
        models = {str(name): model for name, model in data.items()}

    results = {}
    estimated_here = {}
    for name, model in models.items():
        if several and isinstance(model, Fit):
            model = model.result
        model = as_dataset(model)
        with in_model(name) if several else nullcontext():
            if _is_estimate(model):
                # Among several, the variable's name is for those that are traces.
                unused = None if several else var_name
                results[name] = select_from_result(
                    model, unused, options, loss=loss, ci_prob=ci_prob
                )
            else:
                estimated_here[name] = summarise(model, var_name, loss, ci_prob, **options)
                results[name] = estimated_here[name].result
    results = _side_by_side(results)
    choice = _choose(results, ax)

    problems = []
    for name, labelled in estimated_here.items():
        # The mask has the leading model's order and dims, and so has the result by now.
        lines = labelled._replace(result=results[name]).entry_problems(choice.mask())
        if several:
            lines = [f"in the model {name!r}, {line}" for line in lines]
        problems += lines
    warn_of_problems(problems)
    return _draw(results, choice, ax)
