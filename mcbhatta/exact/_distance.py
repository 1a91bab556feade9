"""The mean of B and B² between independent Dirichlets."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import positive_array
from mcbhatta._errors import InputError
from mcbhatta._memory import check_memory
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.adapter.pairs.pair_layout import Vectors, layout_against, layout_among
from mcbhatta.core.dirichlet import roots_and_spread
from mcbhatta.core.losses import LINEAR, SQUARED, find_loss
from mcbhatta.exact._results import labels_like

_LOSS_OF = {"B": LINEAR, "B^2": SQUARED}


def _read(alpha: Any, name: str) -> tuple[np.ndarray, Vectors]:
    alpha = as_labelled(alpha)
    values = positive_array(alpha, name)
    labels = labels_like(alpha, values.shape)
    sizes = dict(zip(labels.dims, values.shape, strict=True))
    return values.reshape(-1, values.shape[-1], 1), Vectors(labels, sizes)


@public("exact.distance")
def distance(
    alpha: Any, *, to: Any = None, between: Hashable | None = None, metric: str = "B"
) -> xr.Dataset:
    """E[B] or E[B²] between independent vectors that are each Dirichlet.

    With m = E[√p] and M = E[√p √pᵀ], they are m·m′ and tr(MM′).

    Parameters
    ----------
    alpha : array, DataFrame or DataArray
        The posterior concentrations, with categories on the last axis.
    to : array, DataFrame or DataArray, optional
        The concentrations of the other side. Without it, all pairs along `between`.
    between : str, optional
        As for `mb.distance`.
    metric : {"B", "B^2"}
        The other metrics have no closed form.

    Returns
    -------
    xarray.Dataset
        ``distance``, with an ``mcse`` of zero.

    See Also
    --------
    mcbhatta.distance : The same from draws, with an interval.
    mcbhatta.validate : Checks a sampled result against this.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.exact.distance([1, 1], to=[1, 1]).distance), 4)  # 2·(2/3)²
    0.8889
    """
    if not isinstance(metric, str) or metric not in _LOSS_OF:
        raise InputError(f"metric is {metric!r}. Only 'B' and 'B^2' have a closed form.")
    first, ours = _read(alpha, "alpha")
    second, other = (first, ours) if to is None else _read(to, "to")
    layout = (
        layout_among(ours, between, "alpha") if to is None else layout_against(ours, other, between)
    )
    size = layout.left.size * layout.right.shape[1]
    check_memory(32.0 * size, f"Comparing {size:,} pairs", "Pass fewer vectors.")
    second = second if layout.order is None else second[:, layout.order]
    (root, spread), (other_root, other_spread) = (
        [part[at, :, 0] for part in roots_and_spread(values.copy(), find_loss(_LOSS_OF[metric]))]
        for values, at in ((first, layout.left), (second, layout.right))
    )
    mean = root @ other_root.mT
    if metric == "B^2":
        mean = mean**2 + root**2 @ other_spread.mT + spread @ (other_root**2 + other_spread).mT
    if to is None:
        mean = np.where(np.eye(mean.shape[1], dtype=bool), 1, (mean + mean.mT) / 2)
    variables = {"distance": layout.labelled(mean), "mcse": layout.labelled(0 * mean)}
    attrs = {"between": str(layout.between)} if to is None else {}
    return layout.labels.dataset(variables, metric=metric, **attrs)
