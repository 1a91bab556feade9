"""The figure of a quantum state: the real and imaginary parts of its density matrix."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.analysis.results import is_result
from mcbhatta.plots._common import check_result, panels_for
from mcbhatta.plots._texts import PLAIN, label_columns, shortened
from mcbhatta.quantum import estimate

# In inches: two square panels and a colour bar, and what is left for each panel's x axis.
FIGURE_SIZE = (9, 4.2)
AXIS_WIDTH = 2.6

# As a share of the figure's height, which makes the bar about as high as the panels.
SHARED_BAR_HEIGHT = 0.8

# What fits beside a panel: this many labels, of this many characters.
MOST_TICKS = 16
LONGEST_LABEL = 16

# Up to these sizes of matrix, a cell has room for its value in tiny type, and in small type.
LARGEST_WITH_NUMBERS = 8
LARGEST_WITH_SMALL_TYPE = 4

# Beyond this share of the colour scale a cell is dark, and its value is written in white.
DARK_SHARE = 0.6


def _write_values(ax: Axes, part: np.ndarray, limit: float) -> None:
    """Write each value in its cell. The colour scale runs from −`limit` to `limit`."""
    font_size = "small" if len(part) <= LARGEST_WITH_SMALL_TYPE else "xx-small"
    for (row, column), value in np.ndenumerate(part):
        colour = "white" if abs(value) > DARK_SHARE * limit else "black"
        # Adding zero turns −0.0 into 0.0.
        text = f"{round(value, 3) + 0:.3f}"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=font_size)


def _draw_part(ax: Axes, part: np.ndarray, limit: float) -> AxesImage:
    """Draw the real or the imaginary part, and return its image."""
    image = ax.imshow(part, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.grid(False)
    if len(part) <= LARGEST_WITH_NUMBERS:
        _write_values(ax, part, limit)
    return image


def _label_basis(ax: Axes, matrix: xr.DataArray) -> None:
    """Name the rows and the columns, or as many as fit."""
    row_dim, column_dim = matrix.dims
    rows = [shortened(label, LONGEST_LABEL) for label in matrix[row_dim].values]
    columns = [shortened(label, LONGEST_LABEL) for label in matrix[column_dim].values]
    size = len(matrix)
    label_columns(ax, np.arange(size), columns, AXIS_WIDTH)
    step = math.ceil(size / MOST_TICKS)
    ax.set_yticks(range(0, size, step), rows[::step], fontsize="small", **PLAIN)


@public("plots.state")
def state(result: Any, *, ax: Any = None) -> Any:
    """The real and imaginary parts of an estimated density matrix.

    Parameters
    ----------
    result : xarray.Dataset, trace or array
        A result of `mb.quantum.estimate` or `mb.quantum.fit`, or draws of a state to estimate.
    ax : pair of Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    array of Axes
        The real part, and the imaginary part.

    See Also
    --------
    mcbhatta.quantum.estimate : The numbers.
    mcbhatta.quantum.fit : The same from counts.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> shares = np.random.default_rng(1).dirichlet([2, 6], size=2000)
    >>> real, imaginary = mb.plots.state(shares[:, None] * np.eye(2))
    """
    if not is_result(result):
        result = estimate(result)
    check_result(result, ["estimate", "gap"], "mb.quantum.estimate")
    matrix = result["estimate"]
    parts = {"real part": matrix.values.real, "imaginary part": matrix.values.imag}
    limit = float(np.abs(matrix).max())

    ax = panels_for(ax, len(parts), FIGURE_SIZE)
    panels = np.ravel(ax)
    if len(panels) != len(parts):
        raise InputError("Pass two Axes: one for the real part and one for the imaginary part.")

    for panel, (title, part) in zip(panels, parts.items(), strict=True):
        image = _draw_part(panel, part, limit)
        _label_basis(panel, matrix)
        panel.set_title(title)
    # Both parts have the same colour scale, so one bar serves.
    panels[-1].figure.colorbar(image, ax=panels, shrink=SHARED_BAR_HEIGHT)
    return ax
