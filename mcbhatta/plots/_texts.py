"""Making labels fit: they are shortened, wrapped, thinned, or left out where they cover another.

Users' labels can be anything: dates, bare numbers, or *lineages* such as
``k__Bacteria;p__Firmicutes;g__Blautia``, whose *ranks* run from the general to the particular.
Lengths are in characters, unless a name says inches or points.
"""

import math
import re
import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Annotation
from matplotlib.textpath import TextToPath
from matplotlib.transforms import Bbox

from mcbhatta.adapter.labels.words import dim_in_words, labels_in_words

# Users' labels are text: a dollar sign must not start mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

POINTS_PER_INCH = 72

# Longer labels say more, and leave less of the figure to the data. Those of rows and of legends
# have a line to themselves, and the others share theirs.
LONGEST_LABEL = 48
LONGEST_POINT_NAME = 28
LONGEST_COLUMN_LABEL = 24
LONGEST_DIM_NAME = 20

# A part of a label is not cut below this length, or it would be hard to recognise.
SHORTEST_PART = 16

# A label of up to this many parts may run over, since without one of them it would mislead.
MOST_PARTS_KEPT = 4

# A text that is cut in the middle gives one character in this many to its end, where labels that
# start alike often differ.
CHARACTERS_PER_TAIL_CHARACTER = 4

# Measuring a line is slow, so the widest is sought among this many with the most characters.
MEASURED_LINES = 8

# The least gap between labels that lie side by side along an axis.
COLUMN_GAP_INCHES = 0.1

# The room that a line of text needs, in font sizes: upright along an axis, and beside a point.
UPRIGHT_LINE_SPACING = 1.6
NAME_LINE_SPACING = 1.5

# A name starts this far beside and above its point, clear of the marker.
NAME_SIDEWAYS_POINTS = 5
NAME_RISE_POINTS = 3

# A name may move this many lines up or down. Further off, it would be hard to trace to its point.
MOST_LINES_MOVED = 20

# The clear space around what was drawn before the names, such as a legend.
CLEARANCE_POINTS = 2

# A time of midnight after a date, or a zero fraction of a second.
_EMPTY_TIME = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?(?![\d:.+-])|(?<=:\d\d)\.0+\b")
# A rank without a name, such as "g__", says nothing.
_EMPTY_RANKS = re.compile(r"(?:[;|] ?(?:\w__|__)?)+$")
_END_OF_RANK = re.compile(r"(?<=[;|])")
_BETWEEN_PARTS = re.compile(r"(, | − | = )")
# The place after a rank, or after a single underscore.
_PLACE_TO_BREAK = re.compile(r"(?<=[;|])|(?<=[^_]_)(?=[^_])")
_TEXT_MEASURER = TextToPath()


def _cut(text: str, length: int) -> str:
    """Return the text within `length`: the last ranks of a lineage, or else both its ends."""
    if len(text) <= length:
        return text
    ranks = _END_OF_RANK.split(_EMPTY_RANKS.sub("", text))
    while len(ranks) > 1 and len("".join(ranks)) >= length:
        ranks = ranks[1:]
        text = "…" + "".join(ranks).lstrip()
    if len(text) <= length:
        return text
    tail_length = length // CHARACTERS_PER_TAIL_CHARACTER
    head_length = length - tail_length - 1
    return f"{text[:head_length]}…{text[-tail_length:]}"


def shortened(label: object, length: int = LONGEST_LABEL) -> str:
    """Return a label as one line of about `length` characters at most.

    Each *part* of a label such as "George, fish" keeps its share of the room.
    """
    printable = "".join(char if char.isprintable() else " " for char in str(label))
    text = _EMPTY_TIME.sub("", printable)
    # Parts and their separators alternate.
    pieces = _BETWEEN_PARTS.split(text)
    for part_length in range(length, SHORTEST_PART - 1, -1):
        text = "".join(_cut(piece, part_length) for piece in pieces)
        if len(text) <= length:
            break
    part_count = len(pieces[::2])
    if 1 < part_count <= MOST_PARTS_KEPT:
        return text
    return _cut(text, length)


def wrapped(label: object, width: int) -> str:
    """Return a label shortened to about two lines of `width` characters, and broken into lines."""
    text = shortened(label, 2 * width)
    # Lineages and identifiers have no spaces to break at, so they get marked ones for the moment.
    marked_space = "\0 "
    breakable = _PLACE_TO_BREAK.sub(marked_space, text)
    lines = textwrap.wrap(breakable, width + len(marked_space))
    return "\n".join(lines).replace(marked_space, "").replace("\0", "")


def width_in_inches(labels: Sequence[str], font_size: str = "small") -> float:
    """Return the width of the widest label, in the active style."""
    font = FontProperties(size=font_size)
    lines = [line for label in labels for line in label.split("\n")]
    widest = 0.0
    for line in sorted(lines, key=len)[-MEASURED_LINES:]:
        width, _, _ = _TEXT_MEASURER.get_text_width_height_descent(line, font, ismath=False)
        widest = max(widest, width)
    return widest / POINTS_PER_INCH


def named_labels(
    array: xr.DataArray, dim: Hashable, category_dim: Hashable | None = None
) -> list[str]:
    """Return the labels along a dim. Bare numbers say nothing, so they get the dim's name."""
    dim_words = shortened(dim_in_words(dim, category_dim), LONGEST_DIM_NAME)
    return labels_in_words(array, dim, dim_words)


def category_labels(array: xr.DataArray, category_dim: Hashable) -> list[str]:
    """Return the `named_labels` of the categories."""
    return named_labels(array, category_dim, category_dim)


def label_columns(ax: Axes, places: Any, labels: Sequence[object], axis_inches: float) -> None:
    """Put labels along the x axis. If they do not fit, they turn upright and are thinned."""
    texts = [shortened(label, LONGEST_COLUMN_LABEL) for label in labels]
    horizontal_inches = len(texts) * (width_in_inches(texts) + COLUMN_GAP_INCHES)
    rotation = 0
    step = 1
    if horizontal_inches > axis_inches:
        rotation = 90
        upright_points = len(texts) * UPRIGHT_LINE_SPACING * plt.rcParams["font.size"]
        step = math.ceil(upright_points / POINTS_PER_INCH / axis_inches)
    ax.set_xticks(places[::step], texts[::step], rotation=rotation, fontsize="small", **PLAIN)


def _name_offsets(line_points: float) -> list[tuple[float, float]]:
    """Return the places for a name, as points sideways and up from its marker, nearest first."""
    offsets: list[tuple[float, float]] = []
    for lines_moved in sorted(range(-MOST_LINES_MOVED, MOST_LINES_MOVED), key=abs):
        rise = NAME_RISE_POINTS + line_points * lines_moved
        offsets.append((NAME_SIDEWAYS_POINTS, rise))
        offsets.append((-NAME_SIDEWAYS_POINTS, rise))
    return offsets


def _move_to_free_place(
    name: Annotation, offsets: Sequence[tuple[float, float]], frame: Bbox, taken: Sequence[Bbox]
) -> tuple[float, float] | None:
    """Move a name to the first offset that is free and in the frame, and return that, if any."""
    for sideways, rise in offsets:
        name.set(position=(sideways, rise), ha="left" if sideways > 0 else "right")
        box = name.get_window_extent()
        is_inside = frame.contains(*box.min) and frame.contains(*box.max)
        if is_inside and not any(box.overlaps(other) for other in taken):
            return sideways, rise
    return None


def name_points(ax: Axes, labels: Sequence[str], points: np.ndarray, line_colour: Any) -> None:
    """Write a name at the nearest free place beside each of the points, ``(point, 2)``.

    A name that had to move is joined to its point by a line, and one that finds no place is left
    out. Call this last, since it avoids only what is drawn already.
    """
    figure: Any = ax.get_figure()
    figure.draw_without_rendering()
    frame = ax.get_window_extent()
    pixels_per_point = figure.dpi / POINTS_PER_INCH
    obstacles: list[Any] = list(ax.texts)
    if ax.get_legend() is not None:
        obstacles.append(ax.get_legend())
    clearance = CLEARANCE_POINTS * pixels_per_point
    taken = [obstacle.get_window_extent().padded(clearance) for obstacle in obstacles]

    line_points = NAME_LINE_SPACING * FontProperties(size="x-small").get_size_in_points()
    offsets = _name_offsets(line_points)
    line_style = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "color": line_colour}
    for label, point in zip(labels, points, strict=True):
        text = shortened(label, LONGEST_POINT_NAME)
        name = ax.annotate(text, point, (0, 0), textcoords="offset points", size="x-small", **PLAIN)
        name.set_in_layout(False)
        offset = _move_to_free_place(name, offsets, frame, taken)
        if offset is None:
            name.remove()
            continue
        taken.append(name.get_window_extent().padded(pixels_per_point))
        sideways, rise = offset
        if abs(rise) > line_points:
            mid_letter = (sideways, rise + line_points / 4)
            ax.annotate(
                "", point, mid_letter, textcoords="offset points", arrowprops=dict(line_style)
            )
