"""The ternary plot: vectors of three categories as points in a triangle.

Each corner stands for one category, and the vector p lies at ``p @ CORNERS``.
"""

import itertools
from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import label_estimate
from mcbhatta.analysis.results import is_estimate, select_from_result
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LOSSES, SQUARED, check_loss, find_loss
from mcbhatta.core.mcse.series import average
from mcbhatta.plots._common import (
    GUIDE_STRENGTH,
    Handles,
    axes_for,
    check_one_vector,
    ink,
    legend,
    paper,
    row_labels,
)
from mcbhatta.plots._texts import PLAIN, category_labels, name_points, wrapped
from mcbhatta.plots._titles import estimate_title, heading, loss_title, subject_title

CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
OUTLINE = CORNERS[[0, 1, 2, 0]]

# In inches.
FIGURE_SIZE = (7.6, 6.2)

# The triangle has sides of length one, and the limits leave room around it for the corners' names.
X_LIMITS = (-0.12, 1.08)
Y_LIMITS = (-0.1, 0.97)

# A name stands this far off its corner. Two lines of this many characters fit under the base.
CORNER_GAP = 0.02
CORNER_LABEL_WIDTH = 26

# The inset fills the free space at the upper right. These are shares of the panel, which is wider
# than high, so the inset is about square.
INSET_LEFT = 0.74
INSET_BOTTOM = 0.66
INSET_WIDTH = 0.24
INSET_HEIGHT = 0.276

# Keeps the magnification finite when the estimates and the mean coincide.
LEAST_INSET_REACH = 1e-6

# More dots would only merge.
SHOWN_DRAWS = 1500

# Beyond this many estimates, their names would hide them.
MOST_NAMED = 12

# More steps along each side give smoother contours, at a cost that grows as their square.
MESH_STEPS = 150

# The contours lie at these multiples of the least risk. They have to rise, so a least risk of zero
# is raised to the floor.
CONTOUR_LEVELS = (1.1, 1.5, 2, 4, 8)
RISK_FLOOR = 1e-12
CONTOUR_COLOUR = "C2"

# The colour and marker of the estimate under each of `LOSSES`. They repeat if they run out.
ESTIMATE_FORMATS = ("C0o", "C1+")


def _check_three(category_count: int) -> None:
    """Refuse any other number of categories."""
    if category_count != 3:
        raise InputError(
            "A ternary plot needs three categories. Choose three of the draws with coords= and "
            "normalize=True."
        )


def _draw_outline(ax: Axes) -> None:
    """Draw the sides of the triangle."""
    ax.plot(*OUTLINE.T, color=ink(0.8), linewidth=1)


def _draw_triangle(ax: Axes, categories: list[str]) -> None:
    """Draw the triangle in place of the usual axes, with a category's name at each corner."""
    _draw_outline(ax)
    placements = [
        ("left", "top", -CORNER_GAP),
        ("right", "top", -CORNER_GAP),
        ("center", "bottom", CORNER_GAP),
    ]
    for (x, y), category, placement in zip(CORNERS, categories, placements, strict=True):
        horizontal, vertical, rise = placement
        text = wrapped(category, CORNER_LABEL_WIDTH)
        ax.text(x, y + rise, text, ha=horizontal, va=vertical, **PLAIN)
    ax.set(aspect="equal", xlim=X_LIMITS, ylim=Y_LIMITS)
    ax.set_axis_off()


def _mesh_of_roots() -> np.ndarray:
    """Return the roots of points that cover the triangle, ``(point, category)``.

    Even steps in √p put the mesh where the loss bends most, at the edges.
    """
    steps = []
    for i in range(MESH_STEPS + 1):
        for j in range(MESH_STEPS + 1 - i):
            steps.append((i, j, MESH_STEPS - i - j))
    return np.array(steps) / np.linalg.norm(steps, axis=1, keepdims=True)


def _risk_of_directions(directions: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """Return the risk 1 − E[B^power] of each direction, given as ``(point, category)``.

    The loss's `moment` has a category axis for each factor B = s·a, which the direction a fills.
    """
    product = np.broadcast_to(moment, (len(directions), *moment.shape))
    for _ in range(moment.ndim):
        product = np.einsum("n...i,ni->n...", product, directions)
    return 1 - product


def _draw_contours(
    ax: Axes, roots: np.ndarray, weights: np.ndarray | None, loss: str, least_risk: float
) -> Handles:
    """Draw contours of the risk, and return the legend's entry. `roots` is ``(1, 3, sample)``."""
    mesh = _mesh_of_roots()
    moment = find_loss(loss).moment(roots, None, Job(weights=weights))[0]
    risk = _risk_of_directions(mesh, moment)
    x, y = (mesh**2 @ CORNERS).T
    levels = max(least_risk, RISK_FLOOR) * np.array(CONTOUR_LEVELS)
    ax.tricontour(x, y, risk, levels, colors=CONTOUR_COLOUR, linewidths=0.9)
    multiples = ", ".join(map(str, CONTOUR_LEVELS))
    return {f"{loss_title(loss)} risk: {multiples} × least": Line2D([], [], color=CONTOUR_COLOUR)}


def _shown_samples(sample_count: int, weights: np.ndarray | None) -> np.ndarray:
    """Return the samples to draw, evenly spaced by their weights, which average one."""
    if weights is None:
        return np.linspace(0, sample_count - 1, min(sample_count, SHOWN_DRAWS)).astype(int)
    even_steps = (np.arange(SHOWN_DRAWS) + 0.5) * sample_count / SHOWN_DRAWS
    return np.searchsorted(np.cumsum(weights), even_steps)


def _draw_cloud(ax: Axes, roots: np.ndarray, weights: np.ndarray | None) -> Handles:
    """Draw some of the draws, and return the legend's entry. `roots` is ``(1, 3, sample)``."""
    shown = _shown_samples(roots.shape[-1], weights)
    points = roots[0].T[shown] ** 2 @ CORNERS
    (dots,) = ax.plot(*points.T, ".", color=ink(0.4), markersize=2, alpha=0.35, zorder=1)
    return {"draws": dots}


def _draw_marks(
    ax: Axes, mean: np.ndarray, estimates: dict[str, np.ndarray], size: float
) -> Handles:
    """Mark the mean and each loss's estimate, given as (x, y), and return the legend's entries."""
    # A rim in the background's colour sets each mark off from the draws.
    rim = withStroke(linewidth=3, foreground=paper())
    style: dict[str, Any] = {"markersize": size, "zorder": 4, "path_effects": [rim]}
    handles: Handles = {}
    (handles["posterior mean"],) = ax.plot(*mean, "^", color=ink(), mfc=paper(), **style)
    for (loss, point), marker in zip(estimates.items(), itertools.cycle(ESTIMATE_FORMATS)):
        (handles[estimate_title(loss)],) = ax.plot(*point, marker, markeredgewidth=1.5, **style)
    return handles


def _draw_inset(ax: Axes, mean: np.ndarray, estimates: dict[str, np.ndarray]) -> Handles:
    """Magnify the mean and the estimates, and return the legend's entries for them."""
    points = np.array([mean, *estimates.values()])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    reach = max(np.ptp(points, axis=0).max(), LEAST_INSET_REACH)
    left, bottom = centre - reach
    right, top = centre + reach
    bounds = (INSET_LEFT, INSET_BOTTOM, INSET_WIDTH, INSET_HEIGHT)
    inset = ax.inset_axes(bounds, xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])

    _draw_outline(inset)
    handles = _draw_marks(inset, mean, estimates, size=10)
    magnification = INSET_WIDTH * np.ptp(ax.get_xlim()) / (2 * reach)
    inset.set_title(f"{magnification:,.0f}× closer", size="small")
    for spine in inset.spines.values():
        spine.set(visible=True, color=ink(0.5))
    return handles


def _figure_of_draws(draws: Draws, loss: str, ax: Axes | None) -> Axes:
    """Draw one vector's posterior with its estimates, and return the Axes."""
    check_one_vector(draws)
    _check_three(draws.shape[-1])
    by_loss = {name: run(estimate_block, draws, name) for name in LOSSES}
    labelled = label_estimate(by_loss[loss], draws, loss)
    warn_of_problems(labelled.entry_problems())
    one_vector = labelled.result["risk"].squeeze()
    roots = draws.posterior.drawn().as_block().roots(Job(normalize=draws.normalize))
    mean = average(roots[0] ** 2, draws.weights) @ CORNERS
    estimates = {name: by_loss[name].direction.ravel() ** 2 @ CORNERS for name in LOSSES}

    ax = axes_for(ax, FIGURE_SIZE)
    contour_handles = _draw_contours(ax, roots, draws.weights, loss, by_loss[loss].risk.item())
    cloud_handles = _draw_cloud(ax, roots, draws.weights)
    _draw_marks(ax, mean, estimates, size=6)
    _draw_triangle(ax, category_labels(draws.source, draws.labels.category))
    ax.set_title(heading(subject_title(draws.name, one_vector)), fontsize="medium", **PLAIN)
    mark_handles = _draw_inset(ax, mean, estimates)

    # The legend starts below the name of the top corner.
    handles = cloud_handles | contour_handles | mark_handles
    legend(ax, handles, loc="upper left", bbox_to_anchor=(0, 0.92), frameon=False)
    return ax


def _figure_of_result(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the estimate of every vector, and return the Axes."""
    risk = result["risk"]
    estimate = result["estimate"].transpose(*risk.dims, ...)
    _check_three(estimate.size // risk.size)
    points = estimate.values.reshape(-1, 3) @ CORNERS

    ax = axes_for(ax, FIGURE_SIZE)
    (dots,) = ax.plot(*points.T, "C0o", zorder=4)
    _draw_triangle(ax, category_labels(estimate, estimate.dims[-1]))

    legend(ax, {estimate_title(result.attrs["loss"]): dots}, loc="upper left", frameon=False)
    if 1 < len(points) <= MOST_NAMED:
        name_points(ax, row_labels(risk, ""), points, ink(GUIDE_STRENGTH))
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
    if is_estimate(data):
        return _figure_of_result(select_from_result(data, var_name, options, loss=loss), ax)
    return _figure_of_draws(read_draws(data, var_name, **options), loss, ax)
