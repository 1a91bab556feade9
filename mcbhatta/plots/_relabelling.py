"""The figure of `mb.relabel`: each component's draws, before and after.

Only the relabelled draws are at hand. The original ones are got back by undoing the permutations.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcbhatta._errors import InputError, listing
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.labels.words import is_unnamed, labels_in_words
from mcbhatta.adapter.read.provenance import PERMUTATION, RELABELLING
from mcbhatta.adapter.read.trace import Group, find_variable, groups_of, open_group
from mcbhatta.plots._common import figure_width, ink, legend_beside, panels_for
from mcbhatta.plots._texts import PLAIN, named_labels, wrapped
from mcbhatta.relabelling.permuting import take_along

# Draws are thinned to about this many. More dots would only merge.
SHOWN_DRAWS = 2000

# Matplotlib's default style has this many colours, so a legend could not tell more apart.
MOST_NAMED = 10

# In inches, for both panels without the legend.
DATA_WIDTH = 7.8
FIGURE_HEIGHT = 3.4

# The characters that fit in a line along the y axis.
Y_LABEL_WIDTH = 24


def _find_permutations(data: Any) -> xr.DataArray:
    """Return the permutations, ``(*sample, place)``, from a trace's group or from `data` itself."""
    groups = groups_of(data)
    record = groups.get(RELABELLING, data) if groups else data
    try:
        return record[PERMUTATION]
    except (KeyError, IndexError, TypeError):
        raise InputError("This figure takes what mb.relabel returns.") from None


def _choose_variable(
    group: Group, var_name: Hashable | None, component_dims: list[Hashable], matched_on: list[str]
) -> Any:
    """Return the variable's name: the user's, else the first that was matched on, else any."""
    usable = []
    for name, array in group.variables.items():
        permuted_dims = [dim for dim in array.dims if dim in component_dims]
        if len(permuted_dims) == 1 and not str(name).startswith("relabel_"):
            usable.append(name)
    if var_name is None:
        preferred = [name for name in matched_on if name in usable]
        var_name = next(iter([*preferred, *usable]), None)
    if var_name not in usable:
        raise InputError(
            f"This figure needs a value for each component. Choose from {listing(usable)}."
        )
    return var_name


def _gather_draws(
    group: Group, var_name: Hashable | None, permutations: xr.DataArray
) -> tuple[xr.DataArray, str]:
    """Return the relabelled draws to show, ``(*sample, component)``, and their title.

    Of several entries for each component, it takes the one whose means differ most.
    """
    *sample_dims, place_dim = permutations.dims
    component_dims = [place_dim, *permutations.attrs["relabel_dims"].split(", ")]
    matched_on = permutations.attrs["relabel_by"].split(", ")
    name = _choose_variable(group, var_name, component_dims, matched_on)
    draws = find_variable(group, name)
    dim = next(dim for dim in draws.dims if dim in component_dims)

    title = str(name)
    separation = draws.mean(sample_dims).std(dim).compute()
    if separation.ndim:
        widest = int(separation.values.argmax())
        title = entry_names(name, separation, [widest])[0]
        indices = np.unravel_index(widest, separation.shape)
        draws = draws.isel(dict(zip(separation.dims, indices, strict=True)))
    return draws.compute().transpose(*sample_dims, dim), title


def _component_names(draws: xr.DataArray, dim: Hashable) -> list[str]:
    """Return the legend's name for each component, or none if they are too many."""
    if draws.sizes[dim] > MOST_NAMED:
        return []
    if is_unnamed(dim):
        return labels_in_words(draws, dim, "component")
    return named_labels(draws, dim)


def _draw_stage(ax: Axes, draws: xr.DataArray, title: str) -> list[Line2D]:
    """Draw ``(*sample, component)`` chain after chain, and return each component's dots."""
    *_, chain_length, component_count = draws.shape
    samples = draws.values.reshape(-1, component_count)
    step = max(1, len(samples) // SHOWN_DRAWS)
    shown = np.arange(0, len(samples), step)
    dots = ax.plot(shown, samples[shown], ".", markersize=2)
    for chain_start in range(chain_length, len(samples), chain_length):
        ax.axvline(chain_start, color=ink(0.4), linewidth=0.8)
    ax.set(title=title, xlabel="draws, chain after chain")
    return dots


@public("plots.relabelling")
def relabelling(data: Any, var_name: Hashable | None = None, *, ax: Any = None) -> Any:
    """Each component's draws before and after relabelling.

    If the variable has several entries for each component, the one that differs most between them
    is shown.

    Parameters
    ----------
    data : trace, Dataset or DataArray
        What `mb.relabel` returned.
    var_name : str, optional
        By default, the first variable that was matched on.
    ax : pair of Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    array of Axes
        Before, and after.

    See Also
    --------
    mcbhatta.relabel : Undoes label switching.

    Examples
    --------
    >>> import numpy as np, xarray as xr, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> mu = rng.permuted(rng.normal([-2, 3], 0.1, (4, 500, 2)), axis=-1)
    >>> draws = xr.Dataset({"mu": (["chain", "draw", "component"], mu)})
    >>> before, after = mb.plots.relabelling(mb.relabel(draws, "component"))
    """
    group = open_group(data, "posterior")
    permutations = _find_permutations(data)
    after, title = _gather_draws(group, var_name, permutations)
    dim = after.dims[-1]
    inverses = xr.DataArray(permutations.values.argsort(axis=-1), dims=permutations.dims)
    before = take_along(after, dim, inverses)
    names = _component_names(after, dim)

    width = figure_width(DATA_WIDTH, legend_texts=names)
    ax = panels_for(ax, 2, (width, FIGURE_HEIGHT), sharey=True)
    if np.size(ax) != 2:
        raise InputError("This figure has two panels. Pass two Axes.")
    left, right = np.ravel(ax)

    _draw_stage(left, before, "before")
    dots = _draw_stage(right, after, "after")

    left.set_ylabel(wrapped(title, Y_LABEL_WIDTH), **PLAIN)
    if names:
        legend_beside(right, dict(zip(names, dots, strict=True)), markerscale=4)
    return ax
