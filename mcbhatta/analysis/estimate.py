"""`estimate` and `estimate_collapsed`."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, VectorOptions, public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_concentration, read_draws
from mcbhatta.adapter.read.sample_dims import select
from mcbhatta.analysis.average_diagnosis import diagnose
from mcbhatta.analysis.diagnosis import Diagnosis, flag_attrs, unexplained, warn
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.gradients import controlled, gradient_attrs, refusal_flags
from mcbhatta.core.base.losses import SQUARED, check_loss
from mcbhatta.core.estimator.estimate import Estimated
from mcbhatta.core.estimator.posterior import estimate_block


class Labelled(NamedTuple):
    result: xr.Dataset
    problems: list[str]
    diagnosis: Diagnosis
    shared_flags: np.ndarray
    """For each vector, the faults that spoil every number derived from it."""


def cost_of_error(result: xr.Dataset) -> str:
    share = 100 * result.attrs["mc_share_of_risk"]
    return f"By its bars, the MC error adds {float(f'{share:.2g}'):g}% to the estimate's risk."


def label_estimate(
    found: Estimated, draws: Draws, loss: str, name: str | None = None, chosen: Any = None
) -> Labelled:
    """With `chosen` coords, the warnings speak of those entries alone."""
    labels, diagnosis = draws.labels, diagnose(draws, of_entries=True)
    name = name or draws.name
    direction = found.direction
    stats, risk_stats = found.direction_stats, found.risk_stats
    shared = diagnosis.of_vectors(found.faults, stats, risk_stats, found.starts_far, found.tie)
    shared |= refusal_flags(found.correction)
    flags = diagnosis.of_series(stats) | shared[..., None]
    risk_flags = diagnosis.of_series(risk_stats) | shared
    # What is left of the error of a constant is rounding.
    moves = ~diagnosis.constant(found.faults)
    gain = None if found.correction is None else found.correction.gain
    of_gradients, gains = gradient_attrs([draws], None if gain is None else gain[..., :-1]), {}
    if of_gradients:
        gain = np.ones((*direction.shape[:-1], direction.shape[-1] + 1)) if gain is None else gain
        gains = {"gain": labels.entries(gain[..., :-1]), "risk_gain": labels.vectors(gain[..., -1])}
    result = labels.dataset(
        {
            "estimate": labels.entries(direction**2),
            "mcse": labels.entries(2 * direction * stats.mcse * moves[..., None]),
            "ess": labels.entries(stats.ess),
            "r_hat": labels.entries(stats.r_hat),
            "reliable": labels.entries(flags == 0),
            "flags": labels.entries(flags),
            "risk": labels.vectors(found.risk),
            "risk_mcse": labels.vectors(np.hypot(risk_stats.mcse, found.optimism) * moves),
            "risk_reliable": labels.vectors(risk_flags == 0),
            **gains,
        },
        loss=loss,
        **(draws.attrs | diagnosis.attrs | of_gradients | {"var_name": name}),
    )
    result["flags"].attrs = flag_attrs()
    if "error_bars" in result.attrs:
        # The loss between this estimate and the exact one, which its MC errors imply.
        cost = float(found.optimism.sum() / max(found.risk.sum(), 1e-300))
        result.attrs["mc_share_of_risk"] = cost
    of_risk = result["risk"].copy(
        data=unexplained(risk_flags, np.bitwise_or.reduce(flags, axis=-1))
    )
    shown = select(result["flags"], chosen)
    problems = diagnosis.describe({name: shown, f"the risk of {name}": of_risk})
    if shown.values.any() and labels.category is not None:
        problems += diagnosis.errors.remarks(direction**2, flags)
    if problems and "mc_share_of_risk" in result.attrs:
        problems.append(cost_of_error(result))
    return Labelled(result, problems, diagnosis, shared)


def estimate_draws(draws: Draws, loss: str, name: str | None = None) -> Labelled:
    draws = controlled(draws)
    return label_estimate(run(estimate_block, draws, loss), draws, loss, name)


@public("estimate")
def estimate(
    data: Any,
    var_name: Hashable | None = None,
    *,
    loss: str = SQUARED,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The point estimate of a probability vector that minimises a posterior Bhattacharyya loss.

    With B(p, q) = Σ√(p_k q_k), the estimate is a², where a is E[√p] scaled to unit length for the
    loss 1−B, and the top eigenvector of E[√(p_i p_j)] for 1−B² (Ferrie and Blume-Kohout,
    arXiv:1612.07946).

    Returns
    -------
    xarray.Dataset
        For each entry ``estimate``, ``mcse`` (its Monte Carlo standard error, not its posterior
        spread), ``ess``, ``r_hat``, ``reliable`` and ``flags`` (why not). For each vector ``risk``
        (posterior expected loss), ``risk_mcse`` and ``risk_reliable``. If the trace has gradients,
        also ``gain`` and ``risk_gain``: how many times as many draws they were worth.

    Raises
    ------
    InputError
        If the input cannot be read as draws of probabilities.

    Warns
    -----
    ReliabilityWarning
        Once, if any error bar cannot be trusted.

    See Also
    --------
    mcbhatta.summary : The same as a table, beside the posterior mean and interval.
    mcbhatta.compare : What another estimate would lose.
    mcbhatta.add_gradients : Smaller MC errors from the same draws, for any PyMC model.
    mcbhatta.estimate_collapsed : A smaller MC error, where p is conditionally Dirichlet.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([0.5, 10.5], size=(4, 5000))
    >>> mb.estimate(draws).estimate.values.round(2)
    array([0.03, 0.97])
    """
    check_loss(loss)
    labelled = estimate_draws(read_draws(data, var_name, **options), loss)
    warn(labelled.problems)
    return labelled.result


@public("estimate_collapsed")
def estimate_collapsed(
    data: Any,
    var_name: Hashable,
    *,
    loss: str = SQUARED,
    **options: Unpack[VectorOptions],
) -> xr.Dataset:
    """As `estimate`, from draws of the concentration α of a conditional Dirichlet posterior.

    Where p given the other parameters is Dirichlet(α), averaging its exact moments over draws of α
    (Rao-Blackwellisation) leaves far less Monte Carlo error than averaging draws of p.

    Parameters
    ----------
    var_name : str
        The *posterior* concentration, prior plus counts.
    dim : str, optional
        The category dim. By default, the one that the trace shows; else the last, with a warning.

    Returns
    -------
    xarray.Dataset
        As from `estimate`.

    See Also
    --------
    mcbhatta.estimate : From draws of p itself.
    mcbhatta.exact.dirichlet : For one known concentration.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> prior = np.random.default_rng(1).gamma(50, 0.01, size=(4, 1000, 1))
    >>> mb.estimate_collapsed({"alpha": prior + [0, 10]}, "alpha").estimate.values.round(2)
    array([0.03, 0.97])
    """
    check_loss(loss)
    draws = read_concentration(data, var_name, **options)
    if any(model.posterior.array is not None and _sums_to_one(model) for model in draws.models):
        raise InputError(
            f"{draws.name!r} sums to one in every draw, so it holds probabilities, not Dirichlet "
            "concentrations. Use mb.estimate, or name the variable that holds prior plus counts."
        )
    labelled = estimate_draws(draws, loss)
    warn(labelled.problems)
    return labelled.result


def _sums_to_one(draws: Draws) -> bool:
    first = np.asarray(draws.posterior.array[0, :8], dtype=float)
    return bool(np.allclose(first.sum(-1), 1, rtol=0, atol=1e-5) and np.ptp(first, axis=0).any())
