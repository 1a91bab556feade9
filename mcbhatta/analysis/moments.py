"""`moments`, which gives the two posterior moments from which the estimates are solved."""

import math
from collections.abc import Hashable
from typing import Any, Unpack

import xarray as xr

from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.diagnosis import diagnose
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.gradients import gradient_attrs, refusal_flags, with_control_variates
from mcbhatta.core.estimator.moments import check_pair_size, moments_block


@public("moments")
def moments(
    data: Any, var_name: Hashable | None = None, **options: Unpack[DrawOptions]
) -> xr.Dataset:
    """The root moments E[√p] and E[√(p_i p_j)], with their Monte Carlo errors.

    Returns
    -------
    xarray.Dataset
        ``sqrt_p`` and ``sqrt_pp``, each with its ``_mcse`` and ``_reliable``. The second category
        dim is ``<dim>_bis``. A single probability gets the dim ``outcome``, for p and 1−p.

    See Also
    --------
    mcbhatta.estimate : The optimal point, with its MC error.
    mcbhatta.exact.dirichlet_moments : The same in closed form.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 1], size=(4, 5000))
    >>> mb.moments(draws).sqrt_p.values.round(2)  # E[√p] = 2/3 for a uniform p
    array([0.67, 0.67])
    """
    draws = read_draws(data, var_name, **options)
    vectors = math.prod(draws.shape[2:-1])
    # A coin has two categories in the result.
    categories = max(draws.shape[-1], 2)
    check_pair_size(vectors, categories, "mb.estimate")
    draws = with_control_variates(draws).drawn()
    root_moments = run(moments_block, draws)

    diagnosis = diagnose(draws)
    correction = root_moments.correction
    shared_flags = diagnosis.vector_flags(
        root_moments.faults,
        root_moments.first_stats,
        root_moments.distance_stats,
        root_moments.starts_far,
    )
    shared_flags |= refusal_flags(correction)
    first_flags = diagnosis.series_flags(root_moments.first_stats) | shared_flags[..., None]
    second_flags = diagnosis.series_flags(root_moments.second_stats) | shared_flags[..., None, None]

    labels = draws.labels.with_outcomes()
    gain = None if correction is None else correction.gain
    result = labels.dataset(
        {
            "sqrt_p": labels.entries(root_moments.first),
            "sqrt_p_mcse": labels.entries(root_moments.first_stats.mcse),
            "sqrt_p_reliable": labels.entries(first_flags == 0),
            "sqrt_pp": labels.pairs(root_moments.second),
            "sqrt_pp_mcse": labels.pairs(root_moments.second_stats.mcse),
            "sqrt_pp_reliable": labels.pairs(second_flags == 0),
        },
        **draws.attrs,
        **diagnosis.attrs,
        **gradient_attrs([draws], gain),
    )

    # The warning names the flagged entries by the result's coords.
    flags = {
        "sqrt_p": result["sqrt_p"].copy(data=labels.entries(first_flags).data),
        "sqrt_pp": result["sqrt_pp"].copy(data=labels.pairs(second_flags).data),
    }
    warn_of_problems(diagnosis.describe(flags))
    return result
