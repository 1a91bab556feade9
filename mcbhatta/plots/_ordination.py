"""Vectors on their principal axes."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.analysis.ordination import ordination as coordinates
from mcbhatta.plots._colours import colouring
from mcbhatta.plots._common import (
    UNRELIABLE,
    axes_for,
    ink,
    legend,
    paper,
    row_labels,
    size_for,
    unreliable_key,
)
from mcbhatta.plots._texts import name_points

_NAMED_UP_TO, _ELLIPSES_UP_TO = 30, 100


def _ellipses(centres: np.ndarray, maps: np.ndarray, colours: np.ndarray) -> PolyCollection:
    angles, crowd = np.linspace(0, 2 * np.pi, 49), np.sqrt(len(centres))
    outlines = centres[:, None] + (maps @ [np.cos(angles), np.sin(angles)]).mT
    # The more ellipses overlap, the fainter each must be; and a few vague ones must not hide all.
    areas = np.maximum(np.abs(np.linalg.det(maps)), 1e-300)
    faded, spread = colours.copy(), np.quantile(areas, 0.25) / areas
    faded[:, 3] = np.clip(1.5 / crowd, 0.03, 0.22) * np.clip(spread, 0.01, 1) ** 0.5
    edges = faded * [1, 1, 1, 0] + [0, 0, 0, min(1.5 / crowd, 0.5)]
    return PolyCollection(outlines, facecolors=faded, edgecolors=edges, linewidths=0.4)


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
    if not {"position", "ellipse", "explained"} <= set(getattr(data, "data_vars", ())):
        data = coordinates(data, var_name, ci_prob=ci_prob, **options)
    elif var_name is not None or options or ci_prob not in (0.95, data.attrs["ci_prob"]):
        raise InputError("This is a result, which is drawn as it stands. Select with .sel().")
    reliable = data["reliable"]
    centres = data["position"].transpose(*reliable.dims, ...).values.reshape(-1, 2)
    colours, handles = colouring(color, reliable), dict[str, Any]()
    keys = [UNRELIABLE, *(title for title, *_ in colours.classes)]
    ax = axes_for(ax, (size_for([], 6.4, keys)[0], 5.4))
    drawn = reliable.size <= _ELLIPSES_UP_TO if ellipses is None else ellipses
    if drawn:
        maps = data["ellipse"].transpose(*reliable.dims, ...).values.reshape(-1, 2, 2)
        ax.add_collection(_ellipses(centres, maps, colours.each))
    size = np.clip(200 / np.sqrt(reliable.size), 12, 40)
    for title, marker, members in colours.classes:
        tints, trusted = colours.each[members], reliable.values.ravel()[members, None]
        faces, edges = (np.where(it, tints, to_rgba(paper())) for it in (trusted, ~trusted))
        widths = np.where(trusted[:, 0], 0.4, 1.0)
        style: dict[str, Any] = {"marker": marker, "edgecolors": edges, "linewidths": widths}
        ax.scatter(centres[members, 0], centres[members, 1], size, faces, **style)
        handles[title] = Line2D([], [], linestyle="", marker=marker, color=tints[0])
    hollow = {} if reliable.all() else unreliable_key()
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    for name, axis, share in zip("12", (ax.xaxis, ax.yaxis), data["explained"].values, strict=True):
        axis.set_label_text(f"axis {name}: {share:.0%} of the variance, in Hellinger distance")
    handles = colours.keyed(ax, handles) | hollow
    if drawn:
        handles[f"{100 * data.attrs['ci_prob']:g}% of draws"] = Patch(color=ink(0.25))
    if handles:
        legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if reliable.size <= _NAMED_UP_TO and color is None:
        name_points(ax, row_labels(reliable, ""), centres, color=ink(0.6))
    return ax
