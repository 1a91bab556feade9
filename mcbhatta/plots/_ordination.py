"""Vectors on their principal axes."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.pairs.pair_layout import Vectors
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.distance import warn_of_models
from mcbhatta.analysis.engine import run
from mcbhatta.core.derived.ordination import mean_roots_block, principal_axes, spread_block
from mcbhatta.plots._colours import colouring
from mcbhatta.plots._common import PLAIN, axes_for, ink, legend, paper, row_labels, shortened

# An ellipse needs few draws. More are used while they hold under this many values.
_FEWEST_DRAWS, _VALUES = 300, 50_000_000
_NAMED_UP_TO = 30


def _thinned(draws: Draws) -> Draws:
    step = min(draws.shape[0] * draws.shape[1] // _FEWEST_DRAWS, draws.posterior.size // _VALUES)
    if step < 2 or draws.weights is not None:
        return draws
    some = draws.posterior.some_draws(lambda _: slice(None, None, step))
    return replace(draws, posterior=some or draws.posterior)


def _name_points(ax: Axes, labels: list[str], centres: np.ndarray, span: float) -> None:
    """A name that would cover another is moved down, and tied to its point."""
    taken: list[np.ndarray] = []
    for i in np.argsort(-centres[:, 1]):
        text, place = shortened(labels[i]), centres[i] + span / 100
        box = span * np.array([0.011 * len(text) + 0.01, 0.026])
        while any((abs(place - other) < box).all() for other in taken):
            place = place - [0, box[1] / 2]
        taken.append(place)
        ax.update_datalim([place, place + box])
        tie = {"arrowstyle": "-", "linewidth": 0.4, "color": ink(0.6), "relpos": (0, 0.5)}
        ax.annotate(text, centres[i], tuple(place), arrowprops=tie, fontsize="x-small", **PLAIN)


@public("plots.ordination")
def ordination(
    data: Any,
    var_name: Hashable | None = None,
    *,
    color: Any = None,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
    **options: Unpack[DrawOptions],
) -> Axes:
    """Every vector on the first two principal axes of Hellinger distance, with its uncertainty.

    The axes are those of the posterior mean roots, and each draw is projected on them.

    Parameters
    ----------
    ci_prob : float
        The share of a vector's draws that its ellipse holds.

    See Also
    --------
    mcbhatta.distance : The distances themselves, of which two axes show only a part.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet(a, (4, 100)) for a in 30 * np.eye(3) + 5], axis=2)
    >>> ax = mb.plots.ordination(draws, color=["a", "a", "b"])
    """
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    if "metric" in getattr(data, "attrs", {}):
        raise InputError("An ordination projects single draws. Pass the trace, not its distances.")
    draws = _thinned(read_draws(data, var_name, **options).drawn())
    groups = Vectors.of(draws.labels, draws.source).positions()
    if groups.size < 2:
        raise InputError(f"{draws.name!r} has a single vector. An ordination needs two or more.")
    colours = colouring(color, groups)
    axes = principal_axes(run(mean_roots_block, draws).reshape(groups.size, -1))
    maps = run(spread_block, draws, directions=axes.directions, prob=prob)
    warn_of_models([draws])

    angles = np.linspace(0, 2 * np.pi, 49)
    outlines = (
        axes.centres[:, None] + (maps.reshape(-1, 2, 2) @ [np.cos(angles), np.sin(angles)]).mT
    )
    ax, crowd = axes_for(ax, (7.5, 5.4)), np.sqrt(groups.size)
    # The more ellipses overlap, the fainter each must be; and a few vague ones must not hide all.
    areas = np.maximum(np.abs(np.linalg.det(maps.reshape(-1, 2, 2))), 1e-300)
    faded, spread = colours.each.copy(), np.quantile(areas, 0.25) / areas
    faded[:, 3] = np.clip(1.5 / crowd, 0.03, 0.22) * np.clip(spread, 0.01, 1) ** 0.5
    edges = faded * [1, 1, 1, 0] + [0, 0, 0, min(1.5 / crowd, 0.5)]
    ax.add_collection(PolyCollection(outlines, facecolors=faded, edgecolors=edges, linewidths=0.4))
    size, handles = np.clip(200 / crowd, 9, 40), dict[str, Any]()
    for title, marker, members in colours.classes:
        handles[title] = ax.scatter(
            axes.centres[members, 0],
            axes.centres[members, 1],
            s=size,
            c=colours.each[members],
            marker=marker,
            edgecolors=[paper()],
            linewidths=0.4,
        )
    if groups.size <= _NAMED_UP_TO and color is None:
        _name_points(ax, row_labels(groups, ""), axes.centres, np.ptp(outlines, (0, 1)).max())
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    for name, axis, share in zip("12", (ax.xaxis, ax.yaxis), axes.explained, strict=True):
        axis.set_label_text(f"axis {name}: {share:.0%} of the variance, in Hellinger distance")
    handles = colours.keyed(ax, handles) | {f"{100 * prob:g}% of draws": Patch(color=ink(0.25))}
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend(ax, handles, markerscale=np.sqrt(40 / size), **(beside if len(handles) > 1 else {}))
    return ax
