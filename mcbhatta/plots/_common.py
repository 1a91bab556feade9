"""What most figures do before they draw: check the input, choose what to show, and find a size.

Many figures are lists, with a labelled *row* for each entry, pair or estimator. Such a figure grows
with its rows and its labels, so that the room for the data stays the same. Sizes are in inches.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import entry_labels
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.analysis.results import is_result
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


def is_estimate(data: Any, *needed: str) -> bool:
    """Return whether this is a result with estimates of vectors, and the `needed` variables.

    The estimate of a quantum state has the same variables, and a ``gap`` besides.
    """
    return is_result(data, "estimate", "risk", *needed) and "gap" not in data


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


def row_labels(array: xr.DataArray, fallback: str, rows: np.ndarray | None = None) -> list[str]:
    """Return the labels at the flat positions `rows`, or at all. `fallback` stands in for none."""
    if not array.dims:
        return [fallback]
    return [label or fallback for label in entry_labels(array, rows, named_labels)]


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
