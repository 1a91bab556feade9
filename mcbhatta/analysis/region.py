"""`credible_region`, the ball around the estimate that holds a given posterior mass."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import unreported_flags, warn_of_problems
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
    region = run(region_block, draws, loss, prob=prob)
    centre = label_estimate(region.centre, draws, loss)
    problems = centre.problems()

    # No loss exceeds one, except by rounding.
    radius = np.minimum(region.radius, 1)
    radius_flags = centre.diagnosis.series_flags(region.radius_stats)
    labels = draws.labels
    result = centre.result.assign(
        radius=labels.vectors(radius),
        radius_mcse=labels.vectors(region.radius_stats.mcse),
        radius_reliable=labels.vectors((radius_flags | centre.shared_flags) == 0),
        angle=labels.vectors(find_loss(loss).angle(radius)),
    )

    # The warning names a fault of the radius only if that of the centre does not explain it.
    unexplained_flags = result["radius"].copy(
        data=unreported_flags(radius_flags, centre.shared_flags)
    )
    radius_problems = centre.diagnosis.describe({f"the radius of {draws.name}": unexplained_flags})
    warn_of_problems(problems + radius_problems)
    return result.assign_attrs(prob=prob)
