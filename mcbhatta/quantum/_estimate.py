"""`quantum.estimate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import choice, number_between, whole_number
from mcbhatta._public import public
from mcbhatta.adapter.read.sample_dims import SampleDims
from mcbhatta.analysis.advice import unreported_flags, warn_of_problems
from mcbhatta.analysis.diagnosis import Diagnosis
from mcbhatta.core.density_matrices import factorise
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.checks import draw_faults
from mcbhatta.core.mcse.flags import flag_attrs
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.quantum._closed_forms import mean_state
from mcbhatta.quantum._error_bars import error_bars
from mcbhatta.quantum._inputs import VarName, read_states
from mcbhatta.quantum._objective import Problem, split_state
from mcbhatta.quantum._properties import CONCURRENCE_NOTE, SUFFIXES, properties
from mcbhatta.quantum._solver import interior, solve
from mcbhatta.quantum._target import target_factor

LOSSES = ("1-F", "1-sqrt(F)")


@public("quantum.estimate")
def estimate(
    data: Any,
    var_name: VarName = None,
    *,
    loss: str = "1-F",
    target: Any = None,
    ci_prob: float | None = None,
    tol: float = 1e-9,
    weights: Any = None,
    log_weights: Any = None,
    group: str = "posterior",
    coords: Mapping[Any, Any] | None = None,
    sample_dims: SampleDims = None,
    max_iterations: int = 500,
    fast_paths: bool = True,
) -> xr.Dataset:
    """The density matrix σ that minimises the posterior expected 1 − F(ρ, σ) or 1 − √F(ρ, σ).

    Parameters
    ----------
    data : array, list of states or trace
        An array ``(draw, d, d)`` or ``(chain, draw, d, d)``, a list of QuTiP or Qiskit states, or a
        trace.
    var_name : str or (str, str), optional
        In a trace: a variable, the stem of a pair such as ``rho_real`` and ``rho_imag``, or the two
        names ``(real, imaginary)``.
    target : array, str or state, optional
        A ket, a density matrix, a QuTiP or Qiskit state, or text such as ``"00+11"``. It adds the
        posterior mean and interval of the ``fidelity`` with it, of the ``purity``, and of the
        ``concurrence`` if d is 4. The last cannot certify entanglement.
    ci_prob : float, optional
        The mass of those equal-tailed intervals, 0.95 by default. Given alone, it adds the last
        two.
    tol : float
        Stop once ``gap`` is at most this. Stopping short of it warns.
    max_iterations : int
        Stop after this many in any case.
    fast_paths : bool
        Use the closed forms for commuting, pure and one-qubit draws.
    loss : {"1-F", "1-sqrt(F)"}
        The loss that the estimate minimises.

    Returns
    -------
    xarray.Dataset
        ``estimate`` and the posterior ``mean``, both complex. ``mcse_real`` and ``mcse_imag`` for
        each entry, ``mcse`` (their root sum of squares), ``ess``, ``r_hat``, ``reliable`` and
        ``flags``. ``risk``, ``risk_mcse`` and ``risk_reliable``. ``mean_regret``, what reporting
        the mean would add to the risk, and ``mean_regret_mcse``. ``gap``: on these draws, no state
        has a risk below ``risk - gap``. ``fidelity``, ``fidelity_lower`` and ``fidelity_upper``
        each have an ``_mcse``, and share ``fidelity_reliable``; likewise the other two.

    See Also
    --------
    mcbhatta.quantum.fit : From counts to this result.
    mcbhatta.plots.state : The estimate as a picture.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> shares = np.random.default_rng(1).dirichlet([0.5, 10.5], size=8000)
    >>> result = mb.quantum.estimate(shares[:, None] * np.eye(2))
    >>> result.estimate.values.real.diagonal().round(2), bool(result.gap < 1e-9)
    (array([0.03, 0.97]), True)
    """
    choice(loss, "loss", LOSSES)
    number_between(tol, "tol", 0, 1)
    whole_number(max_iterations, "max_iterations", 0)
    prob = 0.95 if ci_prob is None else number_between(ci_prob, "ci_prob", 0, 1)
    draws = read_states(
        data,
        var_name,
        group=group,
        coords=coords,
        sample_dims=sample_dims,
        weights=weights,
        log_weights=log_weights,
    )
    values = np.asarray(draws.posterior.values)
    aim = None if target is None else target_factor(target, values.shape[-1])
    factors = factorise(
        values.reshape(-1, *values.shape[2:]),
        lambda index: f"The matrix {draws.name!r} at {draws.draw_label(index)}",
    )
    mass = (np.ones(len(factors)) if draws.weights is None else draws.weights) / len(factors)
    problem = Problem(factors, mass, squared=loss == "1-F")
    mean = mean_state(problem)
    at_mean = interior(problem, *split_state(mean))
    optimum = solve(problem, at_mean, tol, max_iterations, fast_paths)
    job = Job(errors=draws.posterior.errors, weights=draws.weights)
    bars = error_bars(problem, optimum, at_mean, job)

    diagnosis, labels = Diagnosis(draws, LOSSES), draws.labels
    parts = np.stack([values.real, values.imag], axis=-1).reshape(*values.shape[:2], 1, -1)
    shared = diagnosis.vector_flags(
        draw_faults(parts)[0],
        SeriesStats(*(field.ravel() for field in bars.entries)),
        bars.risk,
        bars.starts_far,
        bars.tie,
    )
    risk_flags = diagnosis.series_flags(bars.risk)
    flags = np.bitwise_or.reduce(diagnosis.series_flags(bars.entries)) | shared
    entries = {
        "estimate": optimum.point.state.astype(complex),
        "mcse": np.hypot(*bars.entries.mcse),
        "mcse_real": bars.entries.mcse[0],
        "mcse_imag": bars.entries.mcse[1],
        "ess": np.where(bars.entries.mcse[1] > 0, bars.entries.ess.min(0), bars.entries.ess[0]),
        "r_hat": bars.entries.r_hat.max(0),
        "reliable": flags == 0,
        "flags": flags,
        "mean": mean.astype(complex),
    }
    scalars = {
        "risk": max(1 - optimum.point.value, 0.0),
        "risk_mcse": bars.risk.mcse,
        "risk_reliable": (risk_flags | shared) == 0,
        "gap": optimum.gap,
        "mean_regret": bars.regret,
        "mean_regret_mcse": bars.regret_mcse,
    }
    own_flags, attrs = {"the risk": risk_flags}, {}
    if target is not None or ci_prob is not None:
        attrs = {"ci_prob": prob}
        for name, (numbers, stats) in properties(factors, aim, prob, job).items():
            for suffix, number, mcse in zip(SUFFIXES, numbers, stats.mcse, strict=True):
                scalars |= {name + suffix: number, f"{name}{suffix}_mcse": mcse}
            own_flags[f"the {name}"] = bits = np.bitwise_or.reduce(diagnosis.series_flags(stats))
            scalars[f"{name}_reliable"] = (bits | shared) == 0
    result = labels.dataset(
        {name: labels.entries(array) for name, array in entries.items()}
        | {name: xr.Variable((), value) for name, value in scalars.items()},
        loss=loss,
        method=optimum.method,
        iterations=optimum.iterations,
        **attrs,
        **{key: value for key, value in draws.attrs.items() if key != "category_dim"},
        **diagnosis.attrs,
    )
    result["flags"].attrs = flag_attrs()
    if "concurrence" in result:
        result.attrs["concurrence_note"] = CONCURRENCE_NOTE
        for suffix in SUFFIXES:
            result[f"concurrence{suffix}"].attrs["note"] = CONCURRENCE_NOTE
    reported = np.bitwise_or.reduce(flags, axis=None)
    others = {
        name: xr.DataArray(unreported_flags(bits, reported)) for name, bits in own_flags.items()
    }
    problems = diagnosis.describe({draws.name: result["flags"], **others})
    shortfall = None
    if optimum.gap > tol:
        shortfall = (
            f"After {optimum.iterations} iterations the gap is {optimum.gap:.2g}, above "
            f"tol={tol:g}. "
            "It is still a true bound. Raise max_iterations or tol."
        )
    warn_of_problems(problems, shortfall)
    return result
