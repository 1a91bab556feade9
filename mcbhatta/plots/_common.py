"""What the figures share: checks of the input, rows and sizes, and colours and legends.

Many figures are lists, with a labelled *row* for each entry, pair or estimator. Such a figure grows
with its rows and its labels, so that the room for the data stays the same. Sizes are in inches.

Figures follow the active Matplotlib style. They draw in `ink` on `paper`, and not in black on
white, so that a dark style works too. A marker is *hollow* if its error bar is unreliable.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb, to_rgba, to_rgba_array
from matplotlib.lines import Line2D

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.covariates import group_classes
from mcbhatta.adapter.labels.labels import entry_labels
from mcbhatta.adapter.labels.words import name_in_words
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.plots._texts import PLAIN, named_labels, shortened, width_in_inches

# A longer list would be too tall to use. The figure then shows `FEW_ROWS`, which is about a page,
# and says so.
MOST_ROWS = 400
FEW_ROWS = 40

# With more rows the bottom of a figure may be out of sight, so its scale is repeated at the top.
MOST_ROWS_FOR_ONE_SCALE = 30

# The size of a figure whose contents do not set one.
DEFAULT_SIZE = (6.4, 4.2)

# Sizes that follow the font are given for Matplotlib's default of this many points.
DEFAULT_FONT_SIZE = 10

# A row holds one line of small text.
ROW_HEIGHT = 0.21

# A short list would make a thin strip, so its rows are taller, up to this total.
SHORT_LIST_ROW_HEIGHT = 0.4
SHORT_LIST_HEIGHT = 2.5

# The room for the title and the x axis, and for the ticks and padding at the sides.
VERTICAL_MARGINS = 1.7
HORIZONTAL_MARGINS = 0.6

Handles = dict[str, Any]
"""The entries of a legend, in order: each text, with the artist that it explains."""

UNRELIABLE = "unreliable MC error"
MARKERS = "osD^vP*X"

# The ink of what guides the eye and is no data, such as a line at zero.
GUIDE_STRENGTH = 0.6

# More different numbers than this are taken for a measurement, and get a colour bar.
MOST_NUMBERED_CLASSES = 10

# Only this many classes, the commonest, get a colour. More would outgrow the legend.
MOST_CLASSES = 20

# A colour bar takes this share of its panel's height, and its label has to fit beside it.
COLOUR_BAR_HEIGHT = 0.7
LONGEST_COLOUR_BAR_LABEL = 30

# More columns would make a legend lower, and harder to scan.
MOST_LEGEND_COLUMNS = 5


# Checks, rows and sizes


def check_result(result: Any, needed: Sequence[str], source: str) -> None:
    """Refuse all but a Dataset with the `needed` variables, as the function `source` gives it."""
    if not isinstance(result, xr.Dataset) or not set(needed) <= set(result):
        raise InputError(f"This figure takes the result of {source}.")


def check_one_vector(draws: Draws) -> None:
    """Refuse draws of several vectors."""
    batch_shape = draws.shape[2:-1]
    if np.prod(batch_shape) != 1:
        raise InputError(
            f"This figure shows one vector. Select one along {listing(draws.labels.batch)} with "
            "coords=."
        )


def largest_first(values: np.ndarray) -> np.ndarray:
    """Return the flat positions of values from the largest to the least. Ties keep their order."""
    return np.argsort(-values.ravel(), kind="stable")


def spanning_rows(values: np.ndarray) -> np.ndarray:
    """Return the flat positions of `FEW_ROWS` values, evenly spaced by rank, the largest first."""
    ranks = np.linspace(0, values.size - 1, FEW_ROWS).round().astype(int)
    return largest_first(values)[ranks]


def mask_at(like: xr.DataArray, positions: np.ndarray) -> xr.DataArray:
    """Return an array with the dims of `like` that is true only at these flat positions."""
    mask = np.zeros(like.shape, dtype=bool)
    mask.flat[positions] = True
    return xr.DataArray(mask, dims=like.dims)


def row_labels(
    array: xr.DataArray,
    fallback: str,
    rows: np.ndarray | None = None,
    category_dim: Hashable | None = None,
) -> list[str]:
    """Return the labels at the flat positions `rows`, or at all. `fallback` stands in for none."""
    if not array.dims:
        return [fallback]
    labels_along = partial(named_labels, category_dim=category_dim)
    return [label or fallback for label in entry_labels(array, rows, labels_along)]


def _scaled_to_font(inches: float) -> float:
    """Return a length that suits the default font, scaled to the style's font."""
    return inches * plt.rcParams["font.size"] / DEFAULT_FONT_SIZE


def figure_height(row_count: int) -> float:
    """Return the height of a figure with this many rows."""
    tight_height = row_count * _scaled_to_font(ROW_HEIGHT)
    short_list_height = min(row_count * SHORT_LIST_ROW_HEIGHT, SHORT_LIST_HEIGHT)
    return VERTICAL_MARGINS + max(tight_height, short_list_height)


def figure_width(
    data_width: float, *, row_texts: Sequence[str] = (), legend_texts: Sequence[str] = ()
) -> float:
    """Return the width of a figure with `data_width` between its rows' labels and its legend."""
    rows_width = width_in_inches([shortened(text) for text in row_texts])
    legend_width = width_in_inches([shortened(text) for text in legend_texts])
    texts_width = rows_width + legend_width
    return HORIZONTAL_MARGINS + texts_width + _scaled_to_font(data_width)


def axes_for(ax: Axes | None, size: tuple[float, float] = DEFAULT_SIZE) -> Axes:
    """Return the user's Axes, or else that of a new figure of this size."""
    if ax is not None:
        return ax
    _, new_ax = plt.subplots(figsize=size, layout="constrained")
    return new_ax


def panels_for(ax: Any, count: int, size: tuple[float, float], *, sharey: bool = False) -> Any:
    """Return the user's Axes as they were given, or else `count` side by side in a new figure."""
    if ax is not None:
        return ax
    _, panels = plt.subplots(1, count, figsize=size, sharey=sharey, layout="constrained")
    return panels


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Label the rows at y = 0, 1, 2, ..., with the first at the top."""
    texts = [shortened(label) for label in labels]
    ax.set_yticks(range(len(labels)), texts, fontsize="small", **PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def label_scale(ax: Axes, row_count: int) -> None:
    """Number the x axis below the rows, and above them too if they are many."""
    ax.tick_params(axis="x", labelsize="small", labeltop=row_count > MOST_ROWS_FOR_ONE_SCALE)


def dodge(index: int, count: int, width: float) -> float:
    """Return the shift of one of `count` series that share `width`, so that none hides another."""
    middle = (count - 1) / 2
    return width * (index - middle) / count


# Colours, markers and legends


def paper() -> Any:
    """Return the style's background colour."""
    for colour in plt.rcParams["axes.facecolor"], plt.rcParams["figure.facecolor"]:
        *_, opacity = to_rgba(colour)
        if opacity:
            return colour
    return "white"


def ink(strength: float = 1.0) -> Any:
    """Return the style's text colour, faded toward its background if `strength` is below one."""
    text = np.array(to_rgb(plt.rcParams["text.color"]))
    background = np.array(to_rgb(paper()))
    return tuple(strength * text + (1 - strength) * background)


def nth_marker(index: int) -> str:
    """Return the marker of one of several series. Markers repeat when they run out."""
    return MARKERS[index % len(MARKERS)]


def guide_line_style() -> dict[str, Any]:
    """Return the keywords for a dashed line that marks a value to compare with."""
    return {"color": ink(GUIDE_STRENGTH), "linestyle": "--", "linewidth": 1}


def legend(owner: Any, handles: Mapping[str, Any], **options: Any) -> None:
    """Draw a legend on an Axes or a figure, with its texts shortened and taken literally."""
    options.setdefault("fontsize", "small")
    placeholders = ["-"] * len(handles)
    drawn_legend = owner.legend(list(handles.values()), placeholders, **options)
    drawn_legend.get_title().set(**PLAIN)
    # Set afterwards, because Matplotlib hides labels that start with an underscore.
    for text, label in zip(drawn_legend.get_texts(), handles, strict=True):
        text.set(text=shortened(label), **PLAIN)


def legend_beside(ax: Axes, handles: Mapping[str, Any], **options: Any) -> None:
    """Draw a legend to the right of a panel."""
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def legend_above(ax: Axes, handles: Mapping[str, Any], columns: int, **options: Any) -> None:
    """Draw a legend above a panel."""
    legend(
        ax,
        handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
        **options,
    )


def legend_columns(handles: Mapping[str, Any], inches: float, symbol_inches: float) -> int:
    """Return how many columns fit in `inches`, if each needs `symbol_inches` beside its text."""
    text_inches = width_in_inches([shortened(label) for label in handles])
    columns = inches // (text_inches + symbol_inches)
    return int(np.clip(columns, 1, MOST_LEGEND_COLUMNS))


def unreliable_handle() -> Handles:
    """Return the legend's entry for hollow markers."""
    hollow = Line2D([], [], linestyle="", marker="o", color=ink(GUIDE_STRENGTH), mfc=paper())
    return {UNRELIABLE: hollow}


def mark_unreliable(
    ax: Axes, x: np.ndarray, y: np.ndarray, marker: str, colour: Any, size: float | None = None
) -> Handles:
    """Draw hollow markers over these points, and return the legend's entry if any is visible."""
    if not np.isfinite(x + y).any():
        return {}
    ax.plot(x, y, marker, color=colour, markerfacecolor=paper(), markersize=size, zorder=3)
    return unreliable_handle()


# The user's ``color=``. A *group* is one of the vectors or pairs that it colours.


class ColourClass(NamedTuple):
    """The groups that share an entry in the legend."""

    title: str
    """Empty if the class needs no entry."""
    marker: str
    members: np.ndarray
    """The flat positions of its groups."""


class Colouring(NamedTuple):
    """How a figure shows the user's ``color=``: by classes in a legend, or by a colour bar."""

    rgba: np.ndarray
    """The colour of each group, ``(group, 4)``."""
    colour_classes: list[ColourClass]
    """Every group is in just one of these."""
    colour_scale: ScalarMappable | None = None
    scale_title: str = ""

    def class_titles(self) -> list[str]:
        """Return the title of each class."""
        return [colour_class.title for colour_class in self.colour_classes]

    def draw_colour_bar(self, ax: Axes) -> None:
        """Draw the colour bar, if the colours stand for numbers on a scale."""
        if self.colour_scale is None:
            return
        bar = ax.figure.colorbar(self.colour_scale, ax=ax, shrink=COLOUR_BAR_HEIGHT)
        bar.set_label(shortened(self.scale_title, LONGEST_COLOUR_BAR_LABEL), **PLAIN)


def _colour_by_class(labels: np.ndarray, class_of_group: np.ndarray, *, markers: bool) -> Colouring:
    """Return a colour for each of the commonest classes, and faint ink for the rest.

    `labels` name the classes, and `class_of_group` holds each group's index into them.
    """
    colour_count = len(plt.rcParams["axes.prop_cycle"])
    most_classes = MOST_CLASSES if markers else colour_count
    commonest = np.argsort(-np.bincount(class_of_group), kind="stable")[:most_classes]
    in_label_order = commonest[np.argsort(labels[commonest])]

    rgba = to_rgba_array([ink(0.3)] * len(class_of_group))
    classes = []
    for place, class_index in enumerate(in_label_order):
        members = np.flatnonzero(class_of_group == class_index)
        # Each round through the style's colours has a marker of its own.
        round_index, colour_index = divmod(place, colour_count)
        rgba[members] = to_rgba_array(f"C{colour_index}")
        title = str(labels[class_index])
        classes.append(ColourClass(title=title, marker=nth_marker(round_index), members=members))

    rare_count = len(labels) - len(commonest)
    if rare_count:
        members = np.flatnonzero(~np.isin(class_of_group, commonest))
        classes.append(ColourClass(title=f"{rare_count} others", marker=".", members=members))
    return Colouring(rgba=rgba, colour_classes=classes)


def colouring_for(color: Any, groups: xr.DataArray, *, markers: bool = True) -> Colouring:
    """Return the colours for the user's ``color=``. `groups` has one value for each group.

    If the figure draws no `markers` to tell classes apart, no colour can serve twice.
    """
    one_class = [ColourClass(title="", marker="o", members=np.arange(groups.size))]
    if color is None:
        return Colouring(rgba=to_rgba_array(["C0"] * groups.size), colour_classes=one_class)

    labels, class_of_group = group_classes(color, groups, "color")
    class_of_group = class_of_group.ravel()
    is_measurement = labels.dtype.kind in "iuf" and len(labels) > MOST_NUMBERED_CLASSES
    if not is_measurement:
        return _colour_by_class(labels, class_of_group, markers=markers)

    scale = ScalarMappable(Normalize(labels.min(), labels.max()))
    name = color if isinstance(color, str) else getattr(color, "name", None)
    return Colouring(
        rgba=scale.to_rgba(labels[class_of_group]),
        colour_classes=one_class,
        colour_scale=scale,
        scale_title=name_in_words(groups, name) if name else "",
    )
