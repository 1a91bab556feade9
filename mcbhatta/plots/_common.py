"""What the figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.lines import Line2D

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import entry_labels
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.plots._texts import PLAIN, inches, named_labels, shortened

MARKERS = "osD^vP*X"
UNRELIABLE = "unreliable MC error"
MAX_ROWS = 400
"""With more, a figure shows a selection of `FEW_ROWS`, and says so."""
FEW_ROWS = 40
_ROW_INCHES = 0.21


def paper() -> Any:
    """The style's background."""
    for key in "axes.facecolor", "figure.facecolor":
        if to_rgba(colour := plt.rcParams[key])[3]:  # type: ignore[index]
            return colour
    return "white"


def ink(strength: float = 1.0) -> Any:
    """The style's text colour, faded toward its background."""
    text, background = (np.array(to_rgb(x)) for x in (plt.rcParams["text.color"], paper()))
    return tuple(strength * text + (1 - strength) * background)


def axes_for(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=size, layout="constrained")[1]


def height_for(rows: int) -> float:
    row = _ROW_INCHES * plt.rcParams["font.size"] / 10
    return 1.7 + max(rows * row, min(rows * 0.4, 2.5))


def spanning(values: np.ndarray) -> np.ndarray:
    """The positions of `FEW_ROWS` values, evenly spaced by rank from the largest to the least."""
    order = np.argsort(-values.ravel(), kind="stable")
    return order[np.linspace(0, len(order) - 1, FEW_ROWS).round().astype(int)]


def row_labels(array: xr.DataArray, fallback: str, rows: np.ndarray | None = None) -> list[str]:
    """For the entries at the flat positions `rows` (default: all)."""
    if not array.dims:
        return [fallback]
    return [label or fallback for label in entry_labels(array, rows, named_labels)]


def size_for(rows: Sequence[str], width: float, keys: Sequence[str] = ()) -> tuple[float, float]:
    """Of a figure that has `width` inches between the labels of its rows and of its legend."""
    labels = sum(inches([shortened(text) for text in texts]) for texts in (rows, keys))
    return 0.6 + labels + width * plt.rcParams["font.size"] / 10, height_for(len(rows))


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(
        range(len(labels)), [shortened(label) for label in labels], fontsize="small", **PLAIN
    )
    ax.set_ylim(len(labels) - 0.5, -0.5)


def legend(owner: Any, handles: Mapping[str, Any], **options: Any) -> None:
    drawn = owner.legend(
        list(handles.values()), ["-"] * len(handles), **({"fontsize": "small"} | options)
    )
    # Set afterwards, because Matplotlib hides labels that start with an underscore.
    for text, label in zip(drawn.get_texts(), handles, strict=True):
        text.set(text=shortened(label), **PLAIN)


def unreliable_key() -> dict[str, Any]:
    return {UNRELIABLE: Line2D([], [], linestyle="", marker="o", color=ink(0.6), mfc=paper())}


def mark_unreliable(
    ax: Axes, x: Any, y: Any, marker: str, colour: Any, size: float | None = None
) -> dict[str, Any]:
    """Hollow markers over these points, and their entry for a legend."""
    if not np.isfinite(x + y).any():
        return {}
    ax.plot(x, y, marker, color=colour, markerfacecolor=paper(), markersize=size, zorder=3)
    return unreliable_key()


def expect(result: Any, names: Sequence[str], source: str) -> None:
    if not isinstance(result, xr.Dataset) or not set(names) <= set(result):
        raise InputError(f"This figure takes the result of {source}.")


def check_one_vector(draws: Draws) -> None:
    if np.prod(draws.shape[2:-1]) != 1:
        raise InputError(
            f"This figure shows one vector. Select one along {listing(draws.labels.batch)} with "
            "coords=."
        )


def mask_at(like: xr.DataArray, positions: np.ndarray) -> xr.DataArray:
    """Return an array with the dims of `like` that is true only at these flat positions."""
    mask = np.zeros(like.shape, dtype=bool)
    mask.flat[positions] = True
    return xr.DataArray(mask, dims=like.dims)
