"""Draws before and after relabelling."""

from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.provenance import PERMUTATION, RELABELLING
from mcbhatta.adapter.read.trace import find_variable, groups_of, open_group
from mcbhatta.plots._common import ink, legend, size_for
from mcbhatta.plots._texts import PLAIN, named_labels, wrapped
from mcbhatta.relabelling.permuting import take_along

_SHOWN_DRAWS = 2000
_MOST_NAMED = 10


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
    group, record = open_group(data, "posterior"), (groups_of(data) or {}).get(RELABELLING, data)
    try:
        permutations = record[PERMUTATION]
    except (KeyError, IndexError, TypeError):
        raise InputError("This figure takes what mb.relabel returns.") from None
    *samples, first = permutations.dims
    dims = [first, *permutations.attrs["relabel_dims"].split(", ")]
    usable = [
        name
        for name, array in group.variables.items()
        if sum(dim in dims for dim in array.dims) == 1 and not str(name).startswith("relabel_")
    ]
    matched = [name for name in permutations.attrs["relabel_by"].split(", ") if name in usable]
    name = next(iter(matched or usable), None) if var_name is None else var_name
    if name not in usable:
        raise InputError(
            f"This figure needs a value for each component. Choose from {listing(usable)}."
        )
    after = find_variable(group, name)
    dim, title = next(dim for dim in after.dims if dim in dims), str(name)
    spread = after.mean(samples).std(dim).compute()
    if spread.ndim:
        widest = int(spread.values.argmax())
        title = entry_names(name, spread, [widest])[0]
        after = after.isel(
            dict(zip(spread.dims, np.unravel_index(widest, spread.shape), strict=True))
        )
    after = after.compute().transpose(*samples, dim)
    before = take_along(
        after, dim, xr.DataArray(permutations.values.argsort(-1), dims=permutations.dims)
    )

    names = named_labels(after, dim) if after.sizes[dim] <= _MOST_NAMED else []
    given = (
        plt.subplots(
            1, 2, figsize=(size_for([], 7.8, names)[0], 3.4), sharey=True, layout="constrained"
        )[1]
        if ax is None
        else ax
    )
    if np.size(given) != 2:
        raise InputError("This figure has two panels. Pass two Axes.")
    size, length = after.size // after.shape[-1], after.shape[-2]
    shown = np.arange(0, size, max(1, size // _SHOWN_DRAWS))
    for panel, array, stage in zip(
        np.ravel(given), (before, after), ("before", "after"), strict=True
    ):
        lines = panel.plot(shown, array.values.reshape(size, -1)[shown], ".", markersize=2)
        for start in range(length, size, length):
            panel.axvline(start, color=ink(0.4), linewidth=0.8)
        panel.set(title=stage, xlabel="draws, chain after chain")
    np.ravel(given)[0].set_ylabel(wrapped(title, 24), **PLAIN)
    if names:
        handles = dict(zip(names, lines, strict=True))
        legend(
            panel, handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=4
        )
    return given
