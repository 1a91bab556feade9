"""`sensitivity`, which finds the terms of the log density in a model or in the trace.

The rest is in `analysis.sensitivity`. A trace's own terms need no PyMC, so the modules that load it
are imported only once there is a model.
"""

from collections.abc import Hashable
from typing import Any, Unpack

import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.average import as_groups
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.log_terms import stored_terms
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import is_average, is_of_posterior
from mcbhatta.analysis.sensitivity.result import check_enough_draws, sensitivity_result
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.ppl.context import open_model
from mcbhatta.ppl.spool import temporary_spool


def _read_posterior(data: Any, var_name: Hashable | None, options: DrawOptions) -> Draws:
    """Return the draws of the variable, if they are of a kind that can be reweighted."""
    if is_average(data):
        raise InputError(
            "Got an average of models, whose weights would change with their priors and their "
            "data. Pass each model's own trace, with that model."
        )
    draws = read_draws(data, var_name, **options)
    group = options.get("group", "posterior")
    if not is_of_posterior(group):
        raise InputError(f"The group {group!r} holds no draws of the posterior. Leave out group=.")
    if draws.provenance.own_sampler:
        raise InputError(
            "This is the trace of a direct fit, which has no PyMC model. Fit with method='nuts', "
            "and for the hierarchical or the factor model with collapsed=False; then pass the "
            "model of the same name from mb.models, built with the same counts and priors."
        )
    check_enough_draws(draws)
    return draws


@public("sensitivity")
def sensitivity(
    data: Any,
    var_name: Hashable | None = None,
    *,
    model: Any = None,
    loss: str = SQUARED,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """How far the estimate depends on each prior, on each observation, and on the model holding.

    Every source of error is put on one scale, from the draws at hand and without a refit. Its
    *share* is the loss between the estimate and the estimate that it would give, over the risk.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        The model that was sampled, with the same data. By default it is the model whose ``with``
        block is open. Without one, the trace's groups ``log_prior`` and ``log_likelihood`` are
        taken, or Stan's variables ``lprior`` and ``log_lik``; a flat prior then cannot be seen.

    Returns
    -------
    xarray.Dataset
        The result of `estimate` with its 95% interval, and ``attrs["verdict"]``. Along the dim
        ``prior``: ``prior_shift``, the estimate's change when that prior's strength is doubled, to
        first order, and its ``prior_share``. Along ``observation``: ``observation_shift`` and
        ``observation_share`` for leaving it out, which are NaN if it is too influential to measure,
        and ``pareto_k``. For each vector: ``robust_risk``, the risk that the scatter of the
        observations implies, which is NaN if few of them inform the vector; ``mean_share``, for
        reporting the ``mean`` instead; and ``mc_share``, for the Monte Carlo error. The shifts and
        the other shares come with ``_mcse``, and are flagged by ``prior_reliable``,
        ``observation_reliable`` and ``mean_reliable``.

    Raises
    ------
    InputError
        If the trace did not come from this model and data, or is a direct trace or an average.

    Warns
    -----
    ReliabilityWarning
        Once, if an error bar cannot be trusted, or an observation is too influential to measure.
    UserWarning
        If the trace has no log density by which to check the model.

    See Also
    --------
    mcbhatta.summary : The sources as a table, the largest first.
    mcbhatta.plots.sensitivity : Where each would move the estimate.
    mcbhatta.compare : What other estimates lose, on the same scale.

    Examples
    --------
    Here a coin with a Beta(20, 20) prior came up heads in 10 of 40 tosses. Its log prior is that of
    the log-odds, as it would be taken from a model.

    >>> import numpy as np, mcbhatta as mb
    >>> p = np.random.default_rng(1).beta(30, 50, size=(4, 1000))
    >>> heads = np.arange(40) < 10
    >>> log_lik = np.log(np.where(heads, p[..., None], 1 - p[..., None]))
    >>> trace = {"p": p, "lprior": 20 * np.log(p * (1 - p)), "log_lik": log_lik}
    >>> result = mb.sensitivity(trace, "p")
    >>> mb.summary(result).index[0]
    'prior in lprior'
    >>> round(result["prior_shift"].item(), 2)
    0.04
    """
    check_loss(loss)
    draws = _read_posterior(data, var_name, options)
    if model is None:
        model = open_model()
    if model is None:
        return sensitivity_result(draws, stored_terms(data, draws, options), loss)

    from mcbhatta.ppl.log_terms import model_terms

    with temporary_spool() as spool:
        terms = model_terms(model, as_groups(data), draws, options.get("coords"), spool)
        return sensitivity_result(draws, terms, loss)
