"""`ordination`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.average_diagnosis import diagnose
from mcbhatta.analysis.diagnosis import flag_attrs, warn
from mcbhatta.analysis.distance import warn_of_models
from mcbhatta.analysis.engine import run
from mcbhatta.core.ordination import mean_roots_block, principal_axes, spread_block

# An ellipse needs few draws. More are used while they hold under this many values.
_FEWEST_DRAWS, _VALUES = 300, 50_000_000


def _thinned(draws: Draws) -> Draws:
    step = min(draws.shape[0] * draws.shape[1] // _FEWEST_DRAWS, draws.posterior.size // _VALUES)
    if step < 2 or draws.weights is not None:
        return draws
    some = draws.posterior.some_draws(lambda _: slice(None, None, step))
    return replace(draws, posterior=some or draws.posterior)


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
    batch, labels = draws.shape[2:-1], draws.labels
    if np.prod(batch) < 2:
        raise InputError(f"{draws.name!r} has a single vector. An ordination needs two or more.")
    axes = principal_axes(run(mean_roots_block, draws).reshape(-1, max(draws.shape[-1], 2)))
    spread = run(spread_block, draws, directions=axes.directions, prob=prob)
    diagnosis = diagnose(draws)
    flags = np.bitwise_or.reduce(diagnosis.of_series(spread.stats), -1)
    flags |= diagnosis.of_draws(spread.faults)
    axis, circle = "axis", "circle"
    while {axis, circle} & {*labels.dims, *labels.coords}:
        axis, circle = f"{axis}_", f"{circle}_"
    result = labels.dataset(
        {
            "position": xr.Variable((*labels.batch, axis), axes.centres.reshape(*batch, 2)),
            "mcse": xr.Variable((*labels.batch, axis), spread.stats.mcse),
            "ellipse": xr.Variable((*labels.batch, axis, circle), spread.ellipse),
            "explained": xr.Variable(axis, axes.explained),
            "reliable": labels.vectors(flags == 0),
            "flags": labels.vectors(flags),
        },
        ci_prob=prob,
        **(draws.attrs | diagnosis.attrs),
    )
    result["flags"].attrs = flag_attrs()
    warn_of_models([draws])
    warn(diagnosis.describe({f"the position of {draws.name}": result["flags"]}))
    result = result.drop_dims([labels.category], errors="ignore")
    return result.assign_coords({axis: [1, 2]})
