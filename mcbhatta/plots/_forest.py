"""The forest plot: a row for each entry, with its estimate, MC error, mean and credible interval.

The results of one or more models are gathered and given the same labels. A `_Selection` then says
which entries go in which panel. It is made before anything is drawn, so that the warning speaks
only of entries that the figure shows.
"""

from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, Unpack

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
from mcbhatta.adapter.labels.words import dim_title
from mcbhatta.adapter.read.average import in_model
from mcbhatta.adapter.read.candidates import candidates
from mcbhatta.adapter.read.trace import open_group
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.estimate import LabelledEstimate
from mcbhatta.analysis.results import Z_95, is_estimate, select_from_result
from mcbhatta.analysis.summary import summarise
from mcbhatta.core.losses import SQUARED
from mcbhatta.plots._common import (
    FEW_ROWS,
    MOST_ROWS,
    UNRELIABLE,
    Handles,
    figure_height,
    figure_width,
    ink,
    label_rows,
    label_scale,
    largest_first,
    legend,
    legend_columns,
    mask_at,
    panels_for,
    paper,
    row_labels,
    spanning_rows,
)
from mcbhatta.plots._texts import LONGEST_DIM_NAME, PLAIN, category_labels, shortened, wrapped
from mcbhatta.plots._titles import (
    chosen_name,
    estimate_title,
    listed,
    probability_title,
    subject_title,
)

DRAWN_VARIABLES = ("estimate", "mcse", "reliable", "mean", "ci_lower", "ci_upper")

# More panels side by side would be wider than a screen.
MOST_PANELS = 6

# In inches: each panel, and the least for all together.
PANEL_WIDTH = 2.1
LEAST_DATA_WIDTH = 5.2

# The inches for the legend above the panels, which has an entry for each model, and for each of
# its symbols.
LEGEND_HEIGHT = 0.3
LEGEND_HEIGHT_PER_MODEL = 0.2
LEGEND_SYMBOL_WIDTH = 0.8

# Several models fill this share of a row, and a band this share of its model's strip. The rest
# keeps neighbours apart.
ROW_SHARE = 0.8
BAND_SHARE = 0.8

# The estimate, the mean and the interval are often close. So the two points sit on opposite sides
# of the line, by this share of their model's strip.
POINT_OFFSET = 0.17

# Narrower panels have room for fewer ticks.
TICK_INTERVALS_OF_ONE_PANEL = 8
TICK_INTERVALS_OF_MANY_PANELS = 3

# The characters that fit in a line of a title, by the number of panels.
TITLE_WIDTHS = {1: 50, 2: 26}
NARROWEST_TITLE = 22

Results = dict[str, xr.Dataset]
"""Each model's result, by its name. The first is the *leading* one."""
Panels = dict[Any, dict[Hashable, Any]]
"""Each panel's title, and the indexer of its entries."""


# Gathering the results


def _holds_models(data: Any, var_name: Hashable | None, options: Mapping[str, Any]) -> bool:
    """Return whether `data` is a dict of models, and not of one trace's groups or variables."""
    is_plain_dict = isinstance(data, Mapping) and not hasattr(data, "attrs")
    if not is_plain_dict or not data:
        return False
    if options.get("group", "posterior") in data:
        return False
    if any(isinstance(item, Mapping | Fit | pd.DataFrame) for item in data.values()):
        return True
    if var_name is not None or len(data) == 1:
        return False
    # Bare arrays are models if every one of them could be the variable to estimate.
    usable, _ = candidates(open_group(data, "posterior"), options)
    return len(usable) == len(data)


def _gather_results(
    models: Mapping[str, Any],
    var_name: Hashable | None,
    loss: str,
    ci_prob: float,
    options: Mapping[str, Any],
    *,
    are_named: bool,
) -> tuple[Results, dict[str, LabelledEstimate]]:
    """Return each model's result, and the estimates of those that were given as draws."""
    results = {}
    from_draws = {}
    for name, model in models.items():
        if are_named and isinstance(model, Fit):
            model = model.result
        model = as_dataset(model)
        with in_model(name) if are_named else nullcontext():
            if is_estimate(model, "mcse"):
                # A result by itself refuses a var_name. Among several models, the name may be meant
                # for another that is a trace.
                name_to_refuse = None if are_named else var_name
                results[name] = select_from_result(
                    model, name_to_refuse, options, loss=loss, ci_prob=ci_prob
                )
            else:
                from_draws[name] = summarise(model, var_name, loss, ci_prob, **options)
                results[name] = from_draws[name].result
    return results, from_draws


def _entries(result: xr.Dataset) -> xr.Dataset:
    """Return the variables that are drawn, each as ``(*batch, category)``."""
    names = [name for name in DRAWN_VARIABLES if name in result]
    return result[names].transpose(*result["risk"].dims, ...)


def _aligned(results: Results) -> Results:
    """Return the results with the dims of the leading one, and with their labels in its order."""
    (leading_name, leading), *others = results.items()
    aligned = {leading_name: leading}
    for name, result in others:
        if result.attrs["loss"] != leading.attrs["loss"]:
            raise InputError(
                f"{leading_name!r} is for the loss {leading.attrs['loss']}, and {name!r} for "
                f"{result.attrs['loss']}. Use one loss for all."
            )
        given = _entries(result)["estimate"]
        wanted = _entries(leading)["estimate"]
        order = matched_dims(given, wanted, f"The model {name!r}, unlike {leading_name!r},")
        new_names = dict(zip(order, wanted.dims, strict=True))
        aligned[name] = result.isel(order).transpose(*order, ...).rename(new_names)
    return aligned


# Choosing what to show


class _Selection(NamedTuple):
    """Which entries a figure shows."""

    variable_name: str
    entry_positions: xr.DataArray
    """The flat position of every entry, with the entries' labels."""
    category_dim: Hashable | None
    panels: Panels
    rows: np.ndarray
    """The flat positions, among a panel's entries, of those that are drawn."""
    remarks: list[str]
    """What was kept, if some entries had to be left out."""

    def first_panel(self) -> xr.DataArray:
        """Return the positions of the first panel's entries, whose labels all panels share."""
        return self.entry_positions.isel(next(iter(self.panels.values())))

    def shown_mask(self) -> xr.DataArray:
        """Return an array that is true at the entries which are drawn."""
        panels = [self.entry_positions.isel(panel) for panel in self.panels.values()]
        drawn = [panel.values.ravel()[self.rows] for panel in panels]
        return mask_at(self.entry_positions, np.concatenate(drawn))


def _choose_panels(
    shares: xr.DataArray, category_dim: Hashable, title: str, ax: Any, *, sums_to_one: bool
) -> tuple[Panels, list[str]]:
    """Return the panels for several vectors, and a remark if some categories are left out."""
    kept = np.arange(shares.sizes[category_dim])
    remarks = []
    if shares.size > MOST_ROWS and len(kept) > MOST_PANELS:
        remarks.append(f"the {MOST_PANELS} largest of {len(kept):,} categories")
        batch_dims = [dim for dim in shares.dims if dim != category_dim]
        kept = largest_first(shares.mean(batch_dims).values)[:MOST_PANELS]

    labels = category_labels(shares, category_dim)
    has_one_axes = isinstance(ax, Axes)
    # The second of two categories only mirrors the first, unless they were chosen from more.
    is_coin = len(kept) == 2 and sums_to_one
    if is_coin and (ax is None or has_one_axes):
        return {labels[0]: {category_dim: 0}}, remarks
    if has_one_axes or len(kept) > MOST_PANELS:
        return {title: {category_dim: kept}}, remarks
    return {labels[index]: {category_dim: index} for index in kept}, remarks


def _choose_rows(
    shares: xr.DataArray, category_dim: Hashable | None
) -> tuple[np.ndarray, list[str]]:
    """Return the flat positions of a panel's rows, and a remark if some are left out."""
    if shares.size <= MOST_ROWS:
        return np.arange(shares.size), []
    if category_dim not in shares.dims:
        remark = f"{FEW_ROWS} of {shares.size:,} groups, from the largest share to the least"
        return spanning_rows(shares.values), [remark]
    largest = largest_first(shares.values)[:FEW_ROWS]
    by_vector = np.argsort(largest // shares.sizes[category_dim], kind="stable")
    return largest[by_vector], [f"the {FEW_ROWS} largest of {shares.size:,} entries"]


def _select(results: Results, ax: Any) -> _Selection:
    """Return what to show of aligned results, judged by the largest estimate of any of them."""
    leading = next(iter(results.values()))
    name = leading.attrs.get("var_name", "p")
    estimates = [_entries(result)["estimate"] for result in results.values()]
    shares = estimates[0].copy(data=np.max([estimate.values for estimate in estimates], axis=0))
    category_dim = next((dim for dim in shares.dims if dim not in leading["risk"].dims), None)

    # A selected category is no longer a dim, but the result still records its name.
    recorded_dim = leading.attrs.get("category_dim")
    subjects = {subject_title(name, estimate, recorded_dim) for estimate in estimates}
    # The models may be different selections from one result.
    title = subjects.pop() if len(subjects) == 1 else chosen_name(name)
    panels: Panels = {title: {}}
    panel_remarks: list[str] = []
    if category_dim is not None and leading["risk"].size > 1:
        sums_to_one = np.allclose(estimates[0].sum([category_dim]), 1)
        panels, panel_remarks = _choose_panels(
            shares, category_dim, title, ax, sums_to_one=sums_to_one
        )
    first_panel = next(iter(panels.values()))
    rows, row_remarks = _choose_rows(shares.isel(first_panel), category_dim)
    return _Selection(
        variable_name=name,
        entry_positions=shares.copy(data=np.arange(shares.size).reshape(shares.shape)),
        category_dim=category_dim,
        panels=panels,
        rows=rows,
        remarks=panel_remarks + row_remarks,
    )


def _warn_of_shown_entries(
    results: Results,
    from_draws: Mapping[str, LabelledEstimate],
    selection: _Selection,
    *,
    are_named: bool,
) -> None:
    """Warn of the unreliable entries that are shown, of the models that were estimated here."""
    problems = []
    for name, labelled in from_draws.items():
        # The mask has the leading model's order and dims, and so has the aligned result.
        lines = labelled._replace(result=results[name]).entry_problems(selection.shown_mask())
        if are_named:
            lines = [f"in the model {name!r}, {line}" for line in lines]
        problems += lines
    warn_of_problems(problems)


# Drawing


class _Strip(NamedTuple):
    """The part of every row that belongs to one model, and the colours that it is drawn in."""

    offset: float
    """From the middle of the row, in rows."""
    height: float
    estimate_colour: Any
    band_colour: Any
    mean_colour: Any
    interval_colour: Any
    cross_colour: Any


def _strips(model_count: int) -> list[_Strip]:
    """Return each model's strip. Colours tell the models apart, or else the marks of just one."""
    if model_count == 1:
        whole_row = _Strip(
            offset=0.0,
            height=1.0,
            estimate_colour="C0",
            band_colour="C1",
            mean_colour=ink(0.85),
            interval_colour=ink(0.45),
            cross_colour="C3",
        )
        return [whole_row]
    strips = []
    for i in range(model_count):
        colour = f"C{i}"
        middle = (i + 0.5) / model_count
        strip = _Strip(
            offset=ROW_SHARE * (middle - 0.5),
            height=ROW_SHARE / model_count,
            estimate_colour=colour,
            band_colour=to_rgba(colour, alpha=0.35),
            mean_colour=colour,
            interval_colour=colour,
            cross_colour=ink(),
        )
        strips.append(strip)
    return strips


def _draw_model(ax: Axes, entries: xr.Dataset, rows: np.ndarray, strip: _Strip) -> Handles:
    """Draw one model's entries at the flat positions `rows`, and return the legend's entries."""
    columns = {name: array.values.ravel()[rows] for name, array in entries.items()}
    estimate = columns["estimate"]
    half_width = Z_95 * np.nan_to_num(columns.get("mcse", 0.0))
    y = np.arange(len(rows)) + strip.offset
    point_offset = POINT_OFFSET * strip.height
    handles: Handles = {}

    # The band's edge keeps it visible when the error is tiny.
    band = ax.barh(
        y,
        2 * half_width,
        BAND_SHARE * strip.height,
        left=estimate - half_width,
        color=strip.band_colour,
        edgecolor=strip.band_colour,
        linewidth=0.4,
        zorder=2,
    )
    (handles[estimate_title(entries.attrs["loss"])],) = ax.plot(
        estimate, y - point_offset, "v", color=strip.estimate_colour, markersize=5.5, zorder=4
    )
    if half_width.any():
        handles["MC error of the estimate (95%)"] = band
    if "mean" in columns:
        (handles["posterior mean"],) = ax.plot(
            columns["mean"],
            y + point_offset,
            "^",
            color=strip.mean_colour,
            markerfacecolor=paper(),
            markersize=5,
            zorder=3,
        )
    if "ci_lower" in columns:
        handles[f"{100 * entries.attrs['ci_prob']:g}% credible interval"] = ax.hlines(
            y,
            columns["ci_lower"],
            columns["ci_upper"],
            color=strip.interval_colour,
            linewidth=1.5,
            zorder=1.9,
        )
    if "reliable" in columns and not columns["reliable"].all():
        crossed = ~columns["reliable"]
        (handles[UNRELIABLE],) = ax.plot(
            estimate[crossed], y[crossed], "x", color=strip.cross_colour, markersize=9, zorder=5
        )

    # Otherwise the axis would start right at the edge of a band.
    ax.use_sticky_edges = False
    ax.autoscale_view()
    return handles


def _shade_vectors(ax: Axes, vector_of_row: np.ndarray) -> None:
    """Shade the rows of every other vector."""
    # The y at which each vector's rows start, and at which the last one's end.
    edges = np.flatnonzero(np.diff(vector_of_row, prepend=-1, append=-1)) - 0.5
    for top, bottom in zip(edges[1::2], edges[2::2], strict=False):
        ax.axhspan(top, bottom, color=ink(0.08), linewidth=0, zorder=0)


def _draw_panels(axes: np.ndarray, results: Results, selection: _Selection) -> Handles:
    """Draw every model in every panel, and return the legend's entries."""
    models = [_entries(result) for result in results.values()]
    strips = _strips(len(models))
    handles: Handles = {}
    for ax, panel in zip(axes, selection.panels.values(), strict=True):
        for model, strip in zip(models, strips, strict=True):
            # The earlier artists win, so that the legend shows the leading model's marks.
            handles = _draw_model(ax, model.isel(panel), selection.rows, strip) | handles
    if len(models) == 1:
        return handles
    model_handles = {
        name: Patch(color=strip.estimate_colour)
        for name, strip in zip(results, strips, strict=True)
    }
    return model_handles | handles


def _label_panels(axes: np.ndarray, selection: _Selection, rows: list[str]) -> None:
    """Title each panel, label its axes, and set its vectors apart if it shows whole ones."""
    first_panel = selection.first_panel()
    title_width = TITLE_WIDTHS.get(len(axes), NARROWEST_TITLE)
    intervals = TICK_INTERVALS_OF_ONE_PANEL if len(axes) == 1 else TICK_INTERVALS_OF_MANY_PANELS
    for ax, title in zip(axes, selection.panels, strict=True):
        label_scale(ax, len(rows))
        label_rows(ax, rows)
        if selection.category_dim in first_panel.dims:
            _shade_vectors(ax, selection.rows // first_panel.sizes[selection.category_dim])
        ax.locator_params(axis="x", nbins=intervals)
        ax.tick_params(labelleft=ax is axes[0])
        ax.set_title(wrapped(title, title_width), fontsize="medium", **PLAIN)
        ax.set_xlabel(probability_title(selection.variable_name), fontsize="medium", **PLAIN)

    dim_titles = [dim_title(first_panel, dim, selection.category_dim) for dim in first_panel.dims]
    # The label runs along the y axis, where each row makes room for a character or more.
    room = LONGEST_DIM_NAME + len(rows)
    axes[0].set_ylabel(shortened(listed(*dim_titles), room), fontsize="medium", **PLAIN)


def _write_remarks(ax: Axes, remarks: list[str], *, is_new_figure: bool) -> None:
    """Say what was kept: under the whole figure if that is ours, and else under this panel."""
    text = "Showing " + ",\nand ".join(remarks)
    if is_new_figure:
        ax.figure.supxlabel(text, fontsize="medium")
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{text}", fontsize="medium", **PLAIN)


def _figure_size(rows: list[str], panel_count: int, model_count: int) -> tuple[float, float]:
    """Return the width and height of a new figure."""
    width = figure_width(max(LEAST_DATA_WIDTH, PANEL_WIDTH * panel_count), row_texts=rows)
    strips_height = figure_height(len(rows) * model_count)
    return width, strips_height + LEGEND_HEIGHT_PER_MODEL * model_count + LEGEND_HEIGHT


def _draw(results: Results, selection: _Selection, ax: Any) -> Any:
    """Draw the selected entries of aligned results, and return what was drawn on."""
    name = chosen_name(selection.variable_name)
    rows = row_labels(selection.first_panel(), name, selection.rows, selection.category_dim)
    panel_count = len(selection.panels)

    is_new_figure = ax is None
    width, height = _figure_size(rows, panel_count, len(results))
    ax = panels_for(ax, panel_count, (width, height), sharey=True)
    axes = np.ravel(ax)
    if len(axes) != panel_count:
        raise InputError(
            f"Got {len(axes)} axes for {panel_count} panel(s). Pass one Axes, or one for each "
            "category."
        )

    handles = _draw_panels(axes, results, selection)
    _label_panels(axes, selection, rows)
    if selection.remarks:
        _write_remarks(axes[0], selection.remarks, is_new_figure=is_new_figure)
    if is_new_figure:
        columns = legend_columns(handles, width, LEGEND_SYMBOL_WIDTH)
        legend(axes[0].figure, handles, loc="outside upper center", ncols=columns, frameon=False)
    else:
        legend(axes[-1], handles)
    return ax


def draw_forest(result: xr.Dataset, ax: Any = None) -> Any:
    """Draw one result without a warning, and return what was drawn on."""
    results = {"": result}
    return _draw(results, _select(results, ax), ax)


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
    are_named = _holds_models(data, var_name, options)
    models = {"": data}
    if are_named:
        models = {str(name): model for name, model in data.items()}
    results, from_draws = _gather_results(
        models, var_name, loss, ci_prob, options, are_named=are_named
    )
    results = _aligned(results)
    selection = _select(results, ax)
    _warn_of_shown_entries(results, from_draws, selection, are_named=are_named)
    return _draw(results, selection, ax)
