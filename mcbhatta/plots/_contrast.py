"""Differences with their intervals."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.pairs.pair_layout import OTHER_SUFFIX
from mcbhatta.analysis.results import distinct_pairs, largest_contrasts
from mcbhatta.core.distances import CONTRASTS
from mcbhatta.plots._common import (
    FEW_ROWS,
    axes_for,
    expect,
    ink,
    label_rows,
    legend,
    paper,
    size_for,
    unreliable_key,
)
from mcbhatta.plots._texts import PLAIN, named_labels, shortened


def _names(means: xr.DataArray, rows: np.ndarray, between: str | None) -> tuple[list[str], str]:
    """What tells the rows apart, and what they all share."""
    places = np.unravel_index(rows, means.shape) if means.ndim else ()
    parts = {
        dim: [labels[i] for labels in [named_labels(means, dim)] for i in at]
        for dim, at in zip(means.dims, places, strict=True)
    }
    pair = between, f"{between}{OTHER_SUFFIX}"
    if set(pair) <= set(means.coords) | set(parts):
        first, second = (parts.get(dim) or [str(means[dim].item())] * len(rows) for dim in pair)
        parts = {dim: labels for dim, labels in parts.items() if dim not in pair}
        parts = {
            between: [f"{a} − {b}" for a, b in zip(first, second, strict=True)],
            **parts,
        }
    shared = [labels[0] for labels in parts.values() if len(set(labels)) == 1]
    varied = [labels for labels in parts.values() if len(set(labels)) > 1]
    return [", ".join(row) for row in zip(*varied, strict=True)] or [""], ", ".join(shared)


@public("plots.contrast")
def contrast(result: xr.Dataset, *, most: int = FEW_ROWS, ax: Axes | None = None) -> Axes:
    """Differences from `mb.contrast`, each with its credible interval.

    Of all pairs along a dim, each is shown once. Select from the result to show others.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `mb.contrast`.
    most : int
        With more rows than this, show those whose intervals are furthest from zero, and then the
        largest of the rest.

    See Also
    --------
    mcbhatta.contrast : The numbers.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([20, 30, 50], size=(4, 500))
    >>> ax = mb.plots.contrast(mb.contrast(draws, to=[0.4, 0.3, 0.3]))
    """
    expect(result, ["difference", "lower", "upper", "prob_positive", "reliable"], "mb.contrast")
    rows = every = distinct_pairs(result)
    if not len(rows):
        raise InputError("This selection holds no pair of different vectors. Select two or more.")
    if len(rows) > whole_number(most, "most"):
        rows = largest_contrasts(result, rows, most)
        rows = rows[np.argsort(-result["difference"].values.ravel()[rows], kind="stable")]
    mean, lower, upper, reliable = (
        result[name].values.ravel() for name in ("difference", "lower", "upper", "reliable")
    )
    apart, places, handles = (lower > 0) | (upper < 0), np.arange(len(rows)), dict[str, Any]()
    names, shared = _names(result["difference"], rows, result.attrs.get("between"))
    ax = axes_for(ax, size_for(names, 6.4))
    ax.axvline(0, color=ink(0.6), linestyle="--", linewidth=1)
    for title, chosen, colour in ("excludes 0", apart, "C1"), ("includes 0", ~apart, "C0"):
        at, shown = places[chosen[rows]], rows[chosen[rows]]
        if len(shown):
            label = f"{100 * result.attrs['ci_prob']:.4g}% interval {title}"
            handles[label] = ax.hlines(at, lower[shown], upper[shown], color=colour)
            faces = [colour if trusted else paper() for trusted in reliable[shown]]
            ax.scatter(mean[shown], at, 22, facecolors=faces, edgecolors=colour, zorder=3)
    if not reliable[rows].all():
        handles |= unreliable_key()
    label_rows(ax, names)
    ax.locator_params("x", nbins=4)
    ax.set_xlabel(
        f"{CONTRASTS[result.attrs['metric']]} of {shortened(result.attrs['var_name'], 20)}", **PLAIN
    )
    count = f"{len(rows)} of {len(every):,} shown; {apart[every].sum():,} exclude 0"
    lines = [shortened(shared), count if len(rows) < len(every) else ""]
    ax.set_title("\n".join(filter(None, lines)), fontsize="medium", **PLAIN)
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
