"""`estimate` and its close kin, and the labels and flags of any estimate.

An estimate takes four steps: read the draws, run `estimate_block` over their vectors, label the
arrays, and warn. The second step is `Posterior.estimate`, in `core.estimator.posterior`, and its
formulas are in `core.losses`.

`estimate_collapsed` starts from draws of a concentration. `credible_region` adds a ball around the
estimate, and `moments` gives the two posterior moments from which the estimates are solved.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, VectorOptions, public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_concentration, read_draws
from mcbhatta.analysis.advice import unreported_flags, warn_of_problems
from mcbhatta.analysis.diagnosis import Diagnosis, diagnose
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.gradients import gradient_attrs, refusal_flags, with_control_variates
from mcbhatta.analysis.results import LEAST_DIVISOR
from mcbhatta.core.estimator.error_bars import Estimated
from mcbhatta.core.estimator.moments import check_pair_size, moments_block
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.losses import SQUARED, check_loss, find_loss
from mcbhatta.core.mcse.flags import flag_attrs
from mcbhatta.core.regions import region_block

# So many draws of the first chain tell probabilities from concentrations. More would cost a longer
# read of a trace on disk.
_PROBED_DRAWS = 8

# Probabilities sum to one within this, even in single precision. It is tight, since concentrations
# that happen to sum to about one should not be refused.
_PROBED_SUM_TOLERANCE = 1e-5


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
    draws = read_draws(data, var_name, **options)
    draws = with_control_variates(draws)  # This changes nothing unless the trace has gradients.
    estimated = run(estimate_block, draws, loss)
    labelled = label_estimate(estimated, draws, loss)
    warn_of_problems(labelled.problems())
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
    if any(_holds_probabilities(model) for model in draws.models):
        raise InputError(
            f"{draws.name!r} sums to one in every draw, so it holds probabilities, not Dirichlet "
            "concentrations. Use mb.estimate, or name the variable that holds prior plus counts."
        )
    labelled = estimate_draws(draws, loss)
    warn_of_problems(labelled.problems())
    return labelled.result


def _holds_probabilities(draws: Draws) -> bool:
    """Return whether the first draws vary and yet sum to one. A fixed α may well sum to one."""
    if draws.posterior.array is None:
        return False
    first_draws = np.asarray(draws.posterior.array[0, :_PROBED_DRAWS], dtype=float)
    if not np.allclose(first_draws.sum(-1), 1, rtol=0, atol=_PROBED_SUM_TOLERANCE):
        return False
    return bool(np.ptp(first_draws, axis=0).any())


# Labels and flags


class LabelledEstimate(NamedTuple):
    """An estimate with its labels, and what is needed to word its warning."""

    result: xr.Dataset
    diagnosis: Diagnosis
    shared_flags: np.ndarray
    """For each vector, the flags that spoil every number derived from it."""
    risk_flags: np.ndarray
    """For each vector, the flags of its risk."""

    def problems(self) -> list[str]:
        """Return the lines of the warning for a caller that gives the entries and the risks."""
        risk = self.result["risk"]
        entry_flags = self.result["flags"]
        by_vector = entry_flags.transpose(*risk.dims, ...).values.reshape(*risk.shape, -1)
        reported = np.bitwise_or.reduce(by_vector, axis=-1)
        risk_flags = risk.copy(data=unreported_flags(self.risk_flags, reported))
        return self._warning_lines(entry_flags, risk_flags)

    def entry_problems(self, shown: xr.DataArray | None = None) -> list[str]:
        """Return the lines of the warning for a table or a figure that shows no risk.

        `shown` is true at the entries that it shows, if it leaves some out.
        """
        entry_flags = self.result["flags"]
        if shown is not None:
            entry_flags = entry_flags.where(shown, 0)
        return self._warning_lines(entry_flags)

    def _warning_lines(
        self, entry_flags: xr.DataArray, risk_flags: xr.DataArray | None = None
    ) -> list[str]:
        """Return a line for each cause of these flags, and then how much they matter."""
        name = self.result.attrs["var_name"]
        flags = {name: entry_flags}
        if risk_flags is not None:
            flags[f"the risk of {name}"] = risk_flags
        lines = self.diagnosis.describe(flags)

        vector_dims = self.result["risk"].dims
        has_categories = entry_flags.ndim > len(vector_dims)
        if has_categories and entry_flags.values.any():
            lines += self.diagnosis.errors.remarks(
                self.result["estimate"].transpose(*vector_dims, ...).values,
                entry_flags.transpose(*vector_dims, ...).values,
            )
        if lines and "mc_share_of_risk" in self.result.attrs:
            lines.append(cost_of_error(self.result))
        return lines


def cost_of_error(result: xr.Dataset) -> str:
    """Return a sentence on how much the Monte Carlo error adds to an estimate's risk."""
    percent = 100 * result.attrs["mc_share_of_risk"]
    rounded = float(f"{percent:.2g}")
    return f"By its bars, the MC error adds {rounded:g}% to the estimate's risk."


def estimate_draws(draws: Draws, loss: str, name: str | None = None) -> LabelledEstimate:
    """Return the labelled estimate for draws that are already read, and leave out the warning."""
    draws = with_control_variates(draws)
    estimated = run(estimate_block, draws, loss)
    return label_estimate(estimated, draws, loss, name)


def label_estimate(
    estimated: Estimated, draws: Draws, loss: str, name: str | None = None
) -> LabelledEstimate:
    """Return the estimate as a Dataset with its flags, under `name` or else that of the draws."""
    labels = draws.labels
    diagnosis = diagnose(draws, starts_with_entries=True)
    direction = estimated.direction
    entry_stats = estimated.direction_stats
    risk_stats = estimated.risk_stats

    shared_flags = diagnosis.vector_flags(
        estimated.faults, entry_stats, risk_stats, estimated.starts_far, estimated.tie
    )
    shared_flags |= refusal_flags(estimated.correction)
    entry_flags = diagnosis.series_flags(entry_stats) | shared_flags[..., None]
    risk_flags = diagnosis.series_flags(risk_stats) | shared_flags

    # What is left of the error of a constant is rounding. A factor of zero clears it, and still
    # lets an unknown error stay NaN.
    error_factor = np.where(diagnosis.is_constant(estimated.faults), 0.0, 1.0)
    # The estimate is a², so an error in a is multiplied by 2a.
    mcse = 2 * direction * entry_stats.mcse * error_factor[..., None]
    # The estimate is fitted to the draws that score it, so its risk is too low by the optimism.
    risk_mcse = np.hypot(risk_stats.mcse, estimated.optimism) * error_factor

    gains, gain_attrs = _gains(estimated, draws)
    attrs = draws.attrs | diagnosis.attrs | gain_attrs | {"var_name": name or draws.name}
    result = labels.dataset(
        {
            "estimate": labels.entries(direction**2),
            "mcse": labels.entries(mcse),
            "ess": labels.entries(entry_stats.ess),
            "r_hat": labels.entries(entry_stats.r_hat),
            "reliable": labels.entries(entry_flags == 0),
            "flags": labels.entries(entry_flags),
            "risk": labels.vectors(estimated.risk),
            "risk_mcse": labels.vectors(risk_mcse),
            "risk_reliable": labels.vectors(risk_flags == 0),
            **gains,
        },
        loss=loss,
        **attrs,
    )
    result["flags"].attrs = flag_attrs()
    if "error_bars" in result.attrs:
        # Only bars from the spread between chains set that attr. Such a result also says what its
        # errors cost: the optimism is the risk that they add to that of the exact estimate.
        cost = estimated.optimism.sum() / max(estimated.risk.sum(), LEAST_DIVISOR)
        result.attrs["mc_share_of_risk"] = float(cost)
    return LabelledEstimate(
        result=result, diagnosis=diagnosis, shared_flags=shared_flags, risk_flags=risk_flags
    )


def _gains(estimated: Estimated, draws: Draws) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """Return the variables and the attrs that say what the trace's gradients were worth."""
    if estimated.correction is None:
        attrs = gradient_attrs([draws], None)
        entry_gain = np.ones(estimated.direction.shape)
        risk_gain = np.ones(estimated.direction.shape[:-1])
    else:
        # A vector has a series for each entry, and a last one for its losses.
        gain = estimated.correction.gain
        entry_gain = gain[..., :-1]
        risk_gain = gain[..., -1]
        attrs = gradient_attrs([draws], entry_gain)
    if not attrs:
        return {}, {}
    labels = draws.labels
    return {"gain": labels.entries(entry_gain), "risk_gain": labels.vectors(risk_gain)}, attrs


# The ball around an estimate, and the moments behind it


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
