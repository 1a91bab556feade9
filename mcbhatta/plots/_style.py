"""Colours, markers and legends that follow the active Matplotlib style.

No figure names black, white or grey. It draws in `ink` on `paper`, so that a dark style works too.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb, to_rgba, to_rgba_array
from matplotlib.lines import Line2D

from mcbhatta.adapter.labels.covariates import group_classes
from mcbhatta.plots._texts import PLAIN, shortened, width_in_inches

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
    # Set afterwards, because Matplotlib hides labels that start with an underscore.
    for text, label in zip(drawn_legend.get_texts(), handles, strict=True):
        text.set(text=shortened(label), **PLAIN)


def legend_beside(ax: Axes, handles: Mapping[str, Any], **options: Any) -> None:
    """Draw a legend to the right of a panel."""
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def legend_above(ax: Axes, handles: Mapping[str, Any], columns: int) -> None:
    """Draw a legend above a panel."""
    legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)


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


def _colour_by_class(labels: np.ndarray, class_of_group: np.ndarray, markers: bool) -> Colouring:
    """Return a colour for each of the commonest classes, and grey for the rest."""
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
        scale_title=str(name) if name else "",
    )
