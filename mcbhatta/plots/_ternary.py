"""The ternary plot."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import label_estimate
from mcbhatta.analysis.results import is_result, select_from_result
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LOSSES, SQUARED, check_loss, find_loss
from mcbhatta.core.mcse.series import average
from mcbhatta.plots._common import (
    axes_for,
    check_one_vector,
    ink,
    legend,
    paper,
    row_labels,
)
from mcbhatta.plots._texts import PLAIN, name_points, named_labels, wrapped

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
_SHOWN_DRAWS = 1500
_MESH = 150
_OUTLINE = _CORNERS[[0, 1, 2, 0]]
_SIZE, _INSET = (7.6, 6.2), (0.74, 0.66, 0.24, 0.276)
_MOST_NAMED = 12


def _check_three(categories: int) -> None:
    if categories != 3:
        raise InputError(
            "A ternary plot needs three categories. Choose three of the draws with coords= and "
            "normalize=True."
        )


def _frame(ax: Axes, labels: Any) -> None:
    ax.plot(*_OUTLINE.T, color=ink(0.8), linewidth=1)
    sides = ("left", "top", -0.02), ("right", "top", -0.02), ("center", "bottom", 0.02)
    for (x, y), label, (across, down, shift) in zip(_CORNERS, labels, sides, strict=True):
        ax.text(x, y + shift, wrapped(label, 26), ha=across, va=down, **PLAIN)
    ax.set(aspect="equal", xlim=(-0.12, 1.08), ylim=(-0.1, 0.97))
    ax.set_axis_off()


def _contours(
    ax: Axes, roots: np.ndarray, weights: np.ndarray | None, loss: str, least: float
) -> None:
    # Even steps in √p put the mesh where the loss bends most, at the edges.
    steps = [(i, j, _MESH - i - j) for i in range(_MESH + 1) for j in range(_MESH + 1 - i)]
    mesh = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    if find_loss(loss).by_eigenvector:
        risk = 1 - np.einsum("ni,ij,nj->n", mesh, Job().backend.gram(roots, weights)[0], mesh)
    else:
        risk = 1 - mesh @ average(roots[0], weights)
    x, y = (mesh**2 @ _CORNERS).T
    levels = max(least, 1e-12) * np.array([1.1, 1.5, 2, 4, 8])
    ax.tricontour(x, y, risk, levels, colors="C2", linewidths=0.9)


def _thinned(size: int, weights: np.ndarray | None) -> np.ndarray:
    if weights is None:
        return np.linspace(0, size - 1, min(size, _SHOWN_DRAWS)).astype(int)
    evenly = (np.arange(_SHOWN_DRAWS) + 0.5) * size / _SHOWN_DRAWS
    return np.searchsorted(np.cumsum(weights), evenly)


def _marks(
    ax: Axes, mean: np.ndarray, points: dict[str, np.ndarray], size: float
) -> dict[str, Any]:
    """Each with a rim in the background's colour, which sets it off from the draws."""
    style: dict[str, Any] = {
        "markersize": size,
        "zorder": 4,
        "path_effects": [withStroke(linewidth=3, foreground=paper())],
    }
    marks = {"posterior mean": ax.plot(*mean, "^", color=ink(), mfc=paper(), **style)[0]}
    for (name, point), shape in zip(points.items(), ("C0o", "C1+"), strict=True):
        marks[f"estimate ({name})"] = ax.plot(*point, shape, markeredgewidth=1.5, **style)[0]
    return marks


def _of_result(result: xr.Dataset, ax: Axes | None) -> Axes:
    estimate = result["estimate"].transpose(*result["risk"].dims, ...)
    _check_three(estimate.size // result["risk"].size)
    points, ax = estimate.values.reshape(-1, 3) @ _CORNERS, axes_for(ax, _SIZE)
    handles = {f"estimate ({result.attrs['loss']})": ax.plot(*points.T, "C0o", zorder=4)[0]}
    _frame(ax, named_labels(estimate, estimate.dims[-1]))
    legend(ax, handles, loc="upper left", frameon=False)
    if 1 < len(points) <= _MOST_NAMED:
        name_points(ax, row_labels(result["risk"], ""), points, color=ink(0.6))
    return ax


@public("plots.ternary")
def ternary(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    ax: Axes | None = None,
    **options: Unpack[DrawOptions],
) -> Axes:
    """Draws of three categories, contours of the posterior expected `loss`, and the estimates.

    An inset magnifies the estimates and the mean.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes, or a result. Of draws, select one
        vector with `coords`; of a result, every vector's estimate is shown.

    See Also
    --------
    mcbhatta.plots.forest : For any number of categories.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 3, 6], size=(4, 1000))
    >>> ax = mb.plots.ternary(draws)
    """
    check_loss(loss)
    if is_result(data, "estimate", "risk") and "gap" not in data:
        return _of_result(select_from_result(data, var_name, options, loss=loss), ax)
    draws = read_draws(data, var_name, **options)
    check_one_vector(draws)
    _check_three(draws.shape[-1])
    fits = {name: run(estimate_block, draws, name) for name in LOSSES}
    warn_of_problems(label_estimate(fits[loss], draws, loss).entry_problems())
    roots = draws.posterior.drawn().as_block().roots(Job(normalize=draws.normalize))
    ax = axes_for(ax, _SIZE)
    _contours(ax, roots, draws.weights, loss, fits[loss].risk.item())
    cloud = roots[0].T[_thinned(roots.shape[-1], draws.weights)] ** 2 @ _CORNERS
    mean = average(roots[0] ** 2, draws.weights) @ _CORNERS
    points = {name: fits[name].direction.ravel() ** 2 @ _CORNERS for name in LOSSES}
    handles = {
        "draws": ax.plot(*cloud.T, ".", color=ink(0.4), markersize=2, alpha=0.35, zorder=1)[0],
        f"{loss} risk: 1.1, 1.5, 2, 4, 8 × least": Line2D([], [], color="C2"),
    }
    _marks(ax, mean, points, size=6)
    _frame(ax, named_labels(draws.source, draws.labels.category))

    near = np.array([mean, *points.values()])
    centre, reach = (near.min(0) + near.max(0)) / 2, max(np.ptp(near, axis=0).max(), 1e-6)
    (left, bottom), (right, top) = centre - reach, centre + reach
    inset = ax.inset_axes(_INSET, xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])
    inset.plot(*_OUTLINE.T, color=ink(0.8), linewidth=1)
    handles |= _marks(inset, mean, points, size=10)
    inset.set_title(f"{_INSET[2] * np.ptp(ax.get_xlim()) / (2 * reach):,.0f}× closer", size="small")
    for spine in inset.spines.values():
        spine.set(visible=True, color=ink(0.5))
    legend(ax, handles, loc="upper left", bbox_to_anchor=(0, 0.92), frameon=False)
    return ax
