"""The ternary plot."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcbhatta._errors import InputError
from mcbhatta.adapter.draws import read_draws
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.estimate import estimate_fields, label_estimate
from mcbhatta.core.job import Job
from mcbhatta.core.losses import LINEAR, LOSSES, SQUARED, check_loss
from mcbhatta.core.series import average
from mcbhatta.plots._common import PLAIN, axes_for, legend, shortened, single_vector

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
_SHOWN_DRAWS = 1500
_MESH = 150


def ternary(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draws of three categories, contours of the posterior expected `loss`, and the estimates.

    `data` and `options` are those of `mb.estimate`; select one vector with ``coords=``.
    """
    check_loss(loss)
    draws = read_draws(data, var_name, **options)
    block = single_vector(draws)
    if block.shape[-1] != 3:
        raise InputError(
            "A ternary plot needs three categories. Choose three with coords= and normalize=True."
        )
    fits = {name: estimate_fields(draws, name) for name in LOSSES}
    warn(label_estimate(fits[loss], draws, loss).problems)
    backend = Job().backend
    roots = backend.roots(block, draws.normalize)
    ax = axes_for(ax, (6.2, 5.4))

    # Even steps in √p put the mesh where the loss bends most, at the edges.
    steps = np.array(
        [(i, j, _MESH - i - j) for i in range(_MESH + 1) for j in range(_MESH + 1 - i)]
    )
    mesh = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    if loss == LINEAR:
        risk = 1 - mesh @ average(roots[0], draws.weights)
    else:
        risk = 1 - np.einsum("ni,ij,nj->n", mesh, backend.gram(roots, draws.weights)[0], mesh)
    levels = max(fits[loss]["risk"].item(), 1e-12) * np.array([1.1, 1.5, 2, 4, 8])
    x, y = (mesh**2 @ _CORNERS).T
    ax.tricontour(x, y, risk, levels, colors="C2", linewidths=0.9)

    size = roots.shape[-1]
    shown = np.linspace(0, size - 1, min(size, _SHOWN_DRAWS)).astype(int)
    if draws.weights is not None:
        shown = np.searchsorted(
            np.cumsum(draws.weights), (np.arange(_SHOWN_DRAWS) + 0.5) * size / _SHOWN_DRAWS
        )
    handles = {
        "draws": ax.plot(
            *(roots[0].T[shown] ** 2 @ _CORNERS).T,
            ".",
            color="0.55",
            markersize=2.5,
            alpha=0.45,
            zorder=1,
        )[0],
        f"{loss} risk: 1.1, 1.5, 2, 4, 8 × least": Line2D([], [], color="C2"),
    }
    mean = average(roots[0] ** 2, draws.weights)
    handles["posterior mean"] = ax.plot(
        *mean @ _CORNERS, "^", color="0.15", markerfacecolor="white", markersize=8
    )[0]
    for name, style in (SQUARED, "C0o"), (LINEAR, "C1+"):
        point = fits[name]["direction"].ravel() ** 2 @ _CORNERS
        handles[f"estimate ({name})"] = ax.plot(*point, style, markersize=8, markeredgewidth=1.5)[0]

    ax.plot(*_CORNERS[[0, 1, 2, 0]].T, color="0.2", linewidth=1)
    for corner, label in zip(_CORNERS, draws.source[draws.labels.category].values, strict=True):
        above = corner[1] > 0
        ax.text(
            corner[0],
            corner[1] + (0.02 if above else -0.02),
            shortened(label),
            ha="center",
            va="bottom" if above else "top",
            fontsize=11,
            **PLAIN,
        )
    ax.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.07, 0.94))
    ax.set_axis_off()
    legend(ax, handles, loc="upper left", bbox_to_anchor=(-0.08, 1), frameon=False, fontsize=8)
    return ax
