"""A density matrix."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.analysis.results import is_result
from mcbhatta.plots._common import expect
from mcbhatta.plots._texts import PLAIN, label_columns, shortened
from mcbhatta.quantum import estimate

_NUMBERS_UP_TO, _MOST_TICKS = 8, 16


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
    expect(result, ["estimate", "gap"], "mb.quantum.estimate")
    axes = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")[1] if ax is None else ax
    if np.size(axes) != 2:
        raise InputError("Pass two Axes: one for the real part and one for the imaginary part.")
    matrix = result["estimate"]
    size, limit = len(matrix), float(np.abs(matrix).max())
    rows, columns = ([shortened(label, 16) for label in matrix[dim].values] for dim in matrix.dims)
    parts = {"real part": matrix.values.real, "imaginary part": matrix.values.imag}
    for panel, (title, values) in zip(np.ravel(axes), parts.items(), strict=True):
        image = panel.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        label_columns(panel, np.arange(size), columns, 2.6)
        step = -(-size // _MOST_TICKS)
        panel.set_yticks(range(0, size, step), rows[::step], fontsize="small", **PLAIN)
        panel.set_title(title)
        panel.grid(False)
        if size <= _NUMBERS_UP_TO:
            for (row, column), value in np.ndenumerate(values):
                colour = "white" if abs(value) > 0.6 * limit else "black"
                panel.text(
                    column,
                    row,
                    f"{round(value, 3) + 0:.3f}",
                    ha="center",
                    va="center",
                    color=colour,
                    fontsize="small" if size <= 4 else "xx-small",
                )
    panel.figure.colorbar(image, ax=np.ravel(axes), shrink=0.8)
    return axes
