"""`draws_needed`, which projects from a result's error bars how long a run must be."""

import math

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._public import public


@public("draws_needed")
def draws_needed(result: xr.Dataset, mcse: float) -> int:
    """The total draws, over all chains, at which no entry's Monte Carlo error exceeds `mcse`.

    The error falls as one over the root of the draws, if the sampler goes on mixing as it has.
    If the result used gradients, the answer is for a trace that has them too, and errs on the high
    side.

    Parameters
    ----------
    result : xarray.Dataset
        A sampled result, such as that of `estimate`.
    mcse : float
        The largest Monte Carlo error to allow.

    Returns
    -------
    int
        The draws, over all chains.

    See Also
    --------
    mcbhatta.fit : Its ``target_mcse`` samples until an error is met.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> result = mb.estimate(np.random.default_rng(1).dirichlet([2, 5], size=(4, 1000)))
    >>> mb.draws_needed(result, float(result.mcse.max()) / 2)
    16000
    """
    number_between(mcse, "mcse", 0, math.inf)
    is_sampled = isinstance(result, xr.Dataset) and "mcse" in result and "draws" in result.attrs
    if not is_sampled:
        raise InputError("draws_needed takes a sampled result, such as that of mb.estimate.")
    draw_count = projected_draws(result, mcse)
    if "reliable" in result and not result["reliable"].all():
        warn_unreliable(
            "The projection rests on error bars that are marked unreliable. Sample more, and ask "
            "again."
        )
    return draw_count


def projected_draws(result: xr.Dataset, mcse: float) -> int:
    """Return the total draws at which the largest error would be `mcse`, reliable or not."""
    largest_error = float(np.max(result["mcse"].values))
    if math.isnan(largest_error):
        raise InputError("The result has no error bars to project from. Sample more draws first.")
    growth = (largest_error / mcse) ** 2
    if "gain" in result and growth < 1:
        # Fewer draws would gain less from gradients, and perhaps nothing.
        largest_plain_variance = float(np.max(result["mcse"] ** 2 * result["gain"]))
        growth = min(largest_plain_variance / mcse**2, 1)
    current_draws = result.attrs["chains"] * result.attrs["draws"]
    return max(1, math.ceil(current_draws * growth))
