"""`ordination`, which places the vectors on a plane, each with an ellipse for its uncertainty.

It takes two passes over the draws. The first finds each vector's mean roots, which give the
principal axes. The second projects every draw on those axes.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.diagnosis import diagnose
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.pairwise import warn_of_blind_models
from mcbhatta.core.mcse.flags import flag_attrs
from mcbhatta.core.regions import mean_roots_block, principal_axes, scatter_block

# An ellipse needs few draws, so a large trace is thinned, but never below this many.
_FEWEST_DRAWS = 300

# Nor is it thinned below this many values. More would give smaller errors, and take longer.
_FEWEST_VALUES = 50_000_000


@public("ordination")
def ordination(
    data: Any,
    var_name: Hashable | None = None,
    *,
    ci_prob: float = 0.95,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The coordinates of every vector on the first two principal axes of Hellinger distance.

    The axes are those of the posterior mean roots, and each draw is projected on them. The MC
    errors take the axes as fixed. A trace of over 100 million values is thinned first.

    Parameters
    ----------
    ci_prob : float
        The share of a vector's draws that its ellipse holds.

    Returns
    -------
    xarray.Dataset
        For each vector and ``axis``, its posterior mean ``position`` and that mean's ``mcse``. For
        each vector, ``reliable``, ``flags``, and ``ellipse``: a 2×2 matrix that maps the unit
        circle to the ellipse around its position. For each axis, ``explained``: its share of the
        variance between the vectors.

    See Also
    --------
    mcbhatta.plots.ordination : The same as a picture.
    mcbhatta.distance : The distances themselves, of which two axes show only a part.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet(a, (4, 250)) for a in 30 * np.eye(3) + 5], axis=2)
    >>> mb.ordination(draws)["position"].to_pandas().shape
    (3, 2)
    """
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    if "metric" in getattr(data, "attrs", {}):
        raise InputError("An ordination projects single draws. Pass the trace, not its distances.")
    draws = _thinned(read_draws(data, var_name, **options).drawn())
    batch_shape = draws.shape[2:-1]
    if np.prod(batch_shape) < 2:
        raise InputError(f"{draws.name!r} has a single vector. An ordination needs two or more.")

    # A coin is stored as one number, but has two roots.
    category_count = max(draws.shape[-1], 2)
    axes = principal_axes(run(mean_roots_block, draws).reshape(-1, category_count))
    projection = run(scatter_block, draws, directions=axes.directions, prob=prob)

    diagnosis = diagnose(draws)
    flags = np.bitwise_or.reduce(diagnosis.series_flags(projection.stats), axis=-1)
    flags |= diagnosis.fault_flags(projection.faults)

    labels = draws.labels
    axis_dim, circle_dim = _unused_dim_names(labels)
    position_dims = (*labels.batch, axis_dim)
    variables = {
        "position": xr.Variable(position_dims, axes.centres.reshape(*batch_shape, 2)),
        "mcse": xr.Variable(position_dims, projection.stats.mcse),
        "ellipse": xr.Variable((*position_dims, circle_dim), projection.ellipse),
        "explained": xr.Variable(axis_dim, axes.explained),
        "reliable": labels.vectors(flags == 0),
        "flags": labels.vectors(flags),
    }
    result = labels.dataset(variables, ci_prob=prob, **(draws.attrs | diagnosis.attrs))
    result["flags"].attrs = flag_attrs()

    warn_of_blind_models([draws])
    warn_of_problems(diagnosis.describe({f"the position of {draws.name}": result["flags"]}))
    result = result.drop_dims([labels.category], errors="ignore")
    return result.assign_coords({axis_dim: [1, 2]})


def _thinned(draws: Draws) -> Draws:
    """Return evenly spaced draws of a large trace, and all those of a small or weighted one."""
    chains, chain_length = draws.shape[:2]
    step = min(chains * chain_length // _FEWEST_DRAWS, draws.posterior.size // _FEWEST_VALUES)
    if step < 2 or draws.weights is not None:
        return draws
    posterior = draws.posterior.some_draws(lambda _: slice(None, None, step))
    if posterior is None:
        return draws
    return replace(draws, posterior=posterior)


def _unused_dim_names(labels: Labels) -> tuple[str, str]:
    """Return names for the dims ``axis`` and ``circle`` that the input does not have."""
    taken = {*labels.dims, *labels.coords}
    axis_dim = "axis"
    circle_dim = "circle"
    while axis_dim in taken or circle_dim in taken:
        axis_dim += "_"
        circle_dim += "_"
    return axis_dim, circle_dim
