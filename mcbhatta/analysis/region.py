"""`credible_region`."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.diagnosis import unexplained, warn
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import label_estimate
from mcbhatta.core.losses import SQUARED, check_loss, find_loss
from mcbhatta.core.region import region_block


@public("credible_region")
def credible_region(
    data: Any,
    var_name: Hashable | None = None,
    *,
    prob: float = 0.95,
    loss: str = SQUARED,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The ball {p : loss(p, estimate) ≤ radius} that holds the posterior mass `prob`.

    The radius is posterior uncertainty, and does not shrink with more draws.

    Parameters
    ----------
    prob : float
        The posterior mass of the ball.

    Returns
    -------
    xarray.Dataset
        The result of `estimate`, and for each vector ``radius`` (in units of the loss),
        ``radius_mcse``, ``radius_reliable``, and ``angle``: the same radius as arccos B.

    See Also
    --------
    mcbhatta.estimate : The optimal point, with its MC error.
    mcbhatta.summary : An interval for each entry.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([20, 30, 50], size=(4, 1000))
    >>> round(float(mb.credible_region(draws, prob=0.9).radius), 3)
    0.011
    """
    check_loss(loss)
    number_between(prob, "prob", 0, 1)
    draws = read_draws(data, var_name, **options).drawn()
    found = run(region_block, draws, loss, prob=prob)
    centre = label_estimate(found.centre, draws, loss)
    problems = centre.problems()
    diagnosis = centre.diagnosis
    shared = centre.shared_flags
    radius, stats = np.minimum(found.radius, 1), found.radius_stats
    flags = diagnosis.of_series(stats)
    label = draws.labels.vectors
    result = centre.result.assign(
        radius=label(radius),
        radius_mcse=label(stats.mcse),
        radius_reliable=label((flags | shared) == 0),
        angle=label(find_loss(loss).angle(radius)),
    )
    of_radius = {
        f"the radius of {draws.name}": result["radius"].copy(data=unexplained(flags, shared))
    }
    warn(problems + diagnosis.describe(of_radius))
    return result.assign_attrs(prob=prob)
