"""The figure of `mb.ordination`: each vector as a point on two principal axes, in an ellipse."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.plots._common import axes_for, figure_width, row_labels
from mcbhatta.plots._style import (
    GUIDE_STRENGTH,
    UNRELIABLE,
    Colouring,
    Handles,
    colouring_for,
    ink,
    legend_beside,
    paper,
    unreliable_handle,
)
from mcbhatta.plots._texts import name_points

# A result accepts this `ci_prob` beside its own, since it cannot be told from none being given.
DEFAULT_CI_PROB = 0.95

# Beyond these numbers of vectors, their names and their ellipses would hide the points.
MOST_NAMED = 30
MOST_ELLIPSES = 100

# In inches, without the legend.
DATA_WIDTH = 6.4
FIGURE_HEIGHT = 5.4

# Enough for a polygon to look smooth.
ELLIPSE_POINTS = 49

# The more ellipses overlap, the fainter each must be. Its opacity is this, over the square root of
# their number, within limits that keep it visible and see-through.
OPACITY_SCALE = 1.5
LEAST_FACE_OPACITY = 0.03
MOST_FACE_OPACITY = 0.22
MOST_EDGE_OPACITY = 0.5

# A few vague ellipses must not hide all the others. So those with an area above this quantile fade
# further, by the square root of the ratio, down to this ratio.
SMALL_AREA_QUANTILE = 0.25
LEAST_AREA_RATIO = 0.01

# Keeps that ratio finite for an ellipse that is flat.
LEAST_AREA = 1e-300

# Markers shrink in a crowd likewise. These are areas, in square points.
MARKER_AREA_SCALE = 200
LEAST_MARKER_AREA = 12
MOST_MARKER_AREA = 40


def _is_ordination(data: Any) -> bool:
    """Return whether this is a result of `mb.ordination`."""
    return {"position", "ellipse", "explained"} <= set(getattr(data, "data_vars", ()))


def _ordination_result(
    data: Any, var_name: Hashable | None, ci_prob: float, options: DrawOptions
) -> xr.Dataset:
    """Return the ordination of draws, or a result of `mb.ordination` as it stands."""
    # Imported here, because this module's own function has the same name.
    from mcbhatta.analysis.ordination import ordination

    if not _is_ordination(data):
        return ordination(data, var_name, ci_prob=ci_prob, **options)
    if var_name is not None or options or ci_prob not in (DEFAULT_CI_PROB, data.attrs["ci_prob"]):
        raise InputError("This is a result, which is drawn as it stands. Select with .sel().")
    return data


def _draw_ellipses(ax: Axes, centres: np.ndarray, maps: np.ndarray, rgba: np.ndarray) -> None:
    """Draw the images of the unit circle under `maps`, ``(vector, 2, 2)``, about the `centres`."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS)
    unit_circle = np.array([np.cos(angles), np.sin(angles)])
    outlines = centres[:, None] + (maps @ unit_circle).mT

    opacity = OPACITY_SCALE / np.sqrt(len(centres))
    areas = np.maximum(np.abs(np.linalg.det(maps)), LEAST_AREA)
    area_ratios = np.quantile(areas, SMALL_AREA_QUANTILE) / areas
    fading = np.sqrt(np.clip(area_ratios, LEAST_AREA_RATIO, 1))
    faces = rgba.copy()
    faces[:, 3] = np.clip(opacity, LEAST_FACE_OPACITY, MOST_FACE_OPACITY) * fading
    edges = rgba.copy()
    edges[:, 3] = min(opacity, MOST_EDGE_OPACITY)
    ax.add_collection(PolyCollection(outlines, facecolors=faces, edgecolors=edges, linewidths=0.4))


def _draw_points(
    ax: Axes, centres: np.ndarray, reliable: np.ndarray, colouring: Colouring
) -> Handles:
    """Draw the `centres`, ``(vector, 2)``, and return the legend's entries for their classes.

    A reliable point is filled, with a thin rim of paper. Any other is hollow.
    """
    area = np.clip(MARKER_AREA_SCALE / np.sqrt(len(centres)), LEAST_MARKER_AREA, MOST_MARKER_AREA)
    background = to_rgba(paper())
    handles: Handles = {}
    for colour_class in colouring.colour_classes:
        members = colour_class.members
        colours = colouring.rgba[members]
        is_filled = reliable[members]
        ax.scatter(
            centres[members, 0],
            centres[members, 1],
            s=area,
            c=np.where(is_filled[:, None], colours, background),
            marker=colour_class.marker,
            edgecolors=np.where(is_filled[:, None], background, colours).tolist(),
            linewidths=np.where(is_filled, 0.4, 1.0).tolist(),
        )
        if colour_class.title:
            handles[colour_class.title] = Line2D(
                [], [], linestyle="", marker=colour_class.marker, color=colours[0]
            )
    return handles


def _label_axes(ax: Axes, explained: np.ndarray) -> None:
    """Give both axes one scale, so that distances are true, and say how much each explains."""
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    for name, axis, share in zip("12", (ax.xaxis, ax.yaxis), explained, strict=True):
        axis.set_label_text(f"axis {name}: {share:.0%} of the variance, in Hellinger distance")


@public("plots.ordination")
def ordination(
    data: Any,
    var_name: Hashable | None = None,
    *,
    color: Any = None,
    ci_prob: float = 0.95,
    ellipses: bool | None = None,
    ax: Axes | None = None,
    **options: Unpack[DrawOptions],
) -> Axes:
    """Every vector on the first two principal axes of Hellinger distance, with its uncertainty.

    A position whose MC error is not reliable has a hollow marker.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes, or a result of `mb.ordination`.
    ci_prob : float
        The share of a vector's draws that its ellipse holds.
    ellipses : bool, optional
        Whether to draw them. By default they are drawn for up to 100 vectors.

    See Also
    --------
    mcbhatta.ordination : The coordinates.
    mcbhatta.distance : The distances themselves, of which two axes show only a part.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet(a, (4, 100)) for a in 30 * np.eye(3) + 5], axis=2)
    >>> ax = mb.plots.ordination(draws, color=["a", "a", "b"])
    """
    result = _ordination_result(data, var_name, ci_prob, options)
    reliable = result["reliable"]
    centres = result["position"].transpose(*reliable.dims, ...).values.reshape(-1, 2)
    colouring = colouring_for(color, reliable)
    if ellipses is None:
        ellipses = reliable.size <= MOST_ELLIPSES

    width = figure_width(DATA_WIDTH, legend_texts=[UNRELIABLE, *colouring.class_titles()])
    ax = axes_for(ax, (width, FIGURE_HEIGHT))

    if ellipses:
        maps = result["ellipse"].transpose(*reliable.dims, ...).values.reshape(-1, 2, 2)
        _draw_ellipses(ax, centres, maps, colouring.rgba)
    handles = _draw_points(ax, centres, reliable.values.ravel(), colouring)

    _label_axes(ax, result["explained"].values)
    colouring.draw_colour_bar(ax)
    if not reliable.all():
        handles |= unreliable_handle()
    if ellipses:
        handles[f"{100 * result.attrs['ci_prob']:g}% of draws"] = Patch(color=ink(0.25))
    if handles:
        legend_beside(ax, handles)
    if reliable.size <= MOST_NAMED and color is None:
        name_points(ax, row_labels(reliable, ""), centres, ink(GUIDE_STRENGTH))
    return ax
