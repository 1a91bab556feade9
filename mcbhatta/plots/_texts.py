"""Labels that fit: shortened, wrapped, thinned, or left out where they would cover another."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath

from mcbhatta.adapter.labels.labels import dim_labels

# Users' labels are text: a dollar sign must not start mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST, _LEAST_PART = 48, 16
_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?(?![\d:.+-])|(?<=:\d\d)\.0+\b")
# A rank without a name, such as "g__", says nothing.
_EMPTY_RANKS = re.compile(r"(?:[;|] ?(?:\w__|__)?)+$")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_MEASURE = TextToPath()


def _cut(text: str, most: int) -> str:
    """Of a lineage, the last ranks. Of anything else, both ends."""
    if len(text) <= most:
        return text
    ranks = re.split(r"(?<=[;|])", _EMPTY_RANKS.sub("", text))
    while len(ranks) > 1 and len("".join(ranks)) >= most:
        ranks, text = ranks[1:], "…" + "".join(ranks[1:]).lstrip()
    tail = most // 4
    return text if len(text) <= most else f"{text[: most - tail - 1]}…{text[-tail:]}"


def shortened(label: object, most: int = _LONGEST) -> str:
    """Each part of a label such as "George, fish" keeps its share of the room."""
    text = _MIDNIGHT.sub("", "".join(char if char.isprintable() else " " for char in str(label)))
    parts = re.split(r"(, | − | = )", text)
    for room in range(most, _LEAST_PART - 1, -1):
        text = "".join(_cut(part, room) for part in parts)
        if len(text) <= most:
            break
    # A few parts may run over, since without one of them the label would mislead.
    return text if 1 < len(parts) < 8 else _cut(text, most)


def wrapped(label: object, width: int) -> str:
    text = shortened(label, 2 * width)
    # Lineages and identifiers have no spaces, so offer their separators as places to break.
    pieces = textwrap.wrap(re.sub(r"(?<=[;|])|(?<=[^_]_)(?=[^_])", "\0 ", text), width + 2)
    return "\n".join(pieces).replace("\0 ", "").replace("\0", "")


def inches(labels: Sequence[str], size: str = "small") -> float:
    """The width of the widest, in the active style."""
    font = FontProperties(size=size)
    longest = sorted((line for it in labels for line in it.split("\n")), key=len)[-8:]
    widths = (_MEASURE.get_text_width_height_descent(it, font, False)[0] for it in longest)
    return max(widths, default=0) / 72


def named_labels(array: xr.DataArray, dim: Any) -> list[str]:
    """A bare number says nothing, so it gets the name of its dim."""
    labels = dim_labels(array, dim)
    numbered = all(map(_NUMBER.fullmatch, labels))
    return [f"{shortened(dim, 20)} {label}" for label in labels] if numbered else labels


def label_columns(ax: Axes, places: Any, labels: Sequence[object], room: float) -> None:
    """Along the x axis, which is `room` inches wide. They turn upright if they must."""
    texts = [shortened(label, 24) for label in labels]
    upright = len(texts) * (inches(texts) + 0.1) > room
    step = int(np.ceil(len(texts) * 1.6 * plt.rcParams["font.size"] / 72 / room)) if upright else 1
    ax.set_xticks(places[::step], texts[::step], rotation=90 * upright, fontsize="small", **PLAIN)


def name_points(ax: Axes, labels: Sequence[str], points: np.ndarray, **style: Any) -> None:
    """Call it last. A name takes the nearest free place beside its point, and is tied to it."""
    figure: Any = ax.get_figure()
    figure.draw_without_rendering()
    frame, dots = ax.get_window_extent(), figure.dpi / 72
    others = [*ax.texts, *filter(None, [ax.get_legend()])]
    taken = [other.get_window_extent().padded(2 * dots) for other in others]
    line = 1.5 * FontProperties(size="x-small").get_size_in_points()
    places = [
        (side, 3 + line * step) for step in sorted(range(-20, 20), key=abs) for side in (5, -5)
    ]
    for label, point in zip(labels, points, strict=True):
        text = ax.annotate(
            shortened(label, 28), point, (0, 0), textcoords="offset points", size="x-small", **PLAIN
        )
        text.set_in_layout(False)
        for side, rise in places:
            text.set(position=(side, rise), ha="left" if side > 0 else "right")
            box = text.get_window_extent()
            inside = frame.contains(*box.min) and frame.contains(*box.max)
            if inside and not any(box.overlaps(other) for other in taken):
                taken.append(box.padded(dots))
                if abs(rise) > line:
                    tie = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0} | style
                    end = (side, rise + line / 4)
                    ax.annotate("", point, end, textcoords="offset points", arrowprops=tie)
                break
        else:
            text.remove()
