"""`moments`."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.average_diagnosis import diagnose
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.gradients import controlled, gradient_attrs, refusal_flags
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
    shape = draws.shape
    check_pair_size(int(np.prod(shape[2:-1])), max(shape[-1], 2), "mb.estimate")
    draws = controlled(draws).drawn()
    found, diagnosis = run(moments_block, draws), diagnose(draws)
    labels = draws.labels.with_outcomes()
    shared = diagnosis.of_vectors(
        found.faults, found.first_stats, found.spread_stats, found.starts_far
    )
    shared |= refusal_flags(found.correction)
    of_gradients = gradient_attrs([draws], found.correction and found.correction.gain)
    variables, flags = {}, {}
    for name, values, stats, label, axes in (
        ("sqrt_p", found.first, found.first_stats, labels.entries, -1),
        ("sqrt_pp", found.second, found.second_stats, labels.pairs, (-1, -2)),
    ):
        flags[name] = diagnosis.of_series(stats) | np.expand_dims(shared, axes)
        variables[name] = label(values)
        variables[f"{name}_mcse"] = label(stats.mcse)
        variables[f"{name}_reliable"] = label(flags[name] == 0)
        flags[name] = label(flags[name])
    result = labels.dataset(variables, **draws.attrs, **diagnosis.attrs, **of_gradients)
    warn(
        diagnosis.describe(
            {name: result[name].copy(data=bits.data) for name, bits in flags.items()}
        )
    )
    return result
