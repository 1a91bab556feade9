"""`quantum.estimate`: from draws of a density matrix to the Bayes estimate, as a labelled result.

`_inputs.py` reads the draws, `_solver.py` finds the state and `_error_bars.py` gives its errors.
This module calls them in turn, flags the numbers, labels them and warns.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import choice, number_between, whole_number
from mcbhatta._public import public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.sample_dims import SampleDims
from mcbhatta.analysis.advice import unreported_flags, warn_of_problems
from mcbhatta.analysis.diagnosis import Diagnosis
from mcbhatta.analysis.results import DEFAULT_CI_PROB
from mcbhatta.core.density_matrices import factorise
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.checks import draw_faults
from mcbhatta.core.mcse.flags import flag_attrs
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.quantum._error_bars import ErrorBars, error_bars
from mcbhatta.quantum._inputs import VarName, read_states, read_target
from mcbhatta.quantum._objective import Problem, diagonalise_state, mean_state
from mcbhatta.quantum._properties import CONCURRENCE_NOTE, SUFFIXES, Interval, posterior_properties
from mcbhatta.quantum._solver import Optimum, interior_point, solve

LOSSES = ("1-F", "1-sqrt(F)")


class _Flags(NamedTuple):
    """The flags of all the numbers in a result."""

    shared: np.ndarray
    """Those that spoil every number."""
    entries: np.ndarray
    """Of the state, ``(d, d)``, with the shared ones."""
    scalars: dict[str, np.ndarray]
    """Of the risk and of each property, by name, without the shared ones."""

    def is_reliable(self, name: str) -> np.ndarray:
        """Return whether the risk, or the property with this name, has no flag."""
        return (self.scalars[name] | self.shared) == 0


def _build_problem(draws: Draws, states: np.ndarray, loss: str) -> Problem:
    """Return what is to be maximised, for the `states` of `draws`, ``(chain, draw, d, d)``."""
    factors = factorise(
        states.reshape(-1, *states.shape[2:]),
        lambda index: f"The matrix {draws.name!r} at {draws.draw_label(index)}",
    )
    # The draws' weights average one, so dividing by their number makes them sum to one.
    weights = np.ones(len(factors)) if draws.weights is None else draws.weights
    return Problem(factors=factors, mass=weights / len(factors), squared=loss == "1-F")


def _find_flags(
    diagnosis: Diagnosis, states: np.ndarray, bars: ErrorBars, properties: dict[str, Interval]
) -> _Flags:
    """Return the flags of the result. `states` is ``(chain, draw, d, d)``."""
    # The checks are made for vectors, so all the real numbers of a state are taken as one.
    as_vector = np.stack([states.real, states.imag], axis=-1).reshape(*states.shape[:2], 1, -1)
    faults = draw_faults(as_vector)[0]
    flat_entries = SeriesStats(*(field.ravel() for field in bars.entries))
    shared = diagnosis.vector_flags(
        faults, flat_entries, bars.risk, bars.starts_far, bars.tie_score
    )

    scalars = {"risk": diagnosis.series_flags(bars.risk)}
    for name, interval in properties.items():
        scalars[name] = np.bitwise_or.reduce(diagnosis.series_flags(interval.stats))
    entries = np.bitwise_or.reduce(diagnosis.series_flags(bars.entries)) | shared
    return _Flags(shared=shared, entries=entries, scalars=scalars)


def _matrix_variables(
    optimum: Optimum, mean: np.ndarray, stats: SeriesStats, flags: _Flags
) -> dict[str, np.ndarray]:
    """Return the result's ``(d, d)`` variables. `stats` is ``(real or imaginary, d, d)``."""
    mcse_real, mcse_imag = stats.mcse
    ess_real, ess_imag = stats.ess
    # An imaginary part that never varies, as on the diagonal, has no ESS to speak of.
    ess = np.where(mcse_imag > 0, np.minimum(ess_real, ess_imag), ess_real)
    return {
        "estimate": optimum.point.state.astype(complex),
        "mcse": np.hypot(mcse_real, mcse_imag),
        "mcse_real": mcse_real,
        "mcse_imag": mcse_imag,
        "ess": ess,
        "r_hat": stats.r_hat.max(0),
        "reliable": flags.entries == 0,
        "flags": flags.entries,
        "mean": mean.astype(complex),
    }


def _scalar_variables(
    optimum: Optimum, bars: ErrorBars, properties: dict[str, Interval], flags: _Flags
) -> dict[str, Any]:
    """Return the result's single numbers: those about the risk, then those of each property."""
    scalars = {
        "risk": max(1 - optimum.point.value, 0.0),
        "risk_mcse": bars.risk.mcse,
        "risk_reliable": flags.is_reliable("risk"),
        "gap": optimum.gap,
        "mean_regret": bars.mean_regret,
        "mean_regret_mcse": bars.mean_regret_mcse,
    }
    for name, interval in properties.items():
        for suffix, value, mcse in zip(SUFFIXES, interval.values, interval.stats.mcse, strict=True):
            scalars[f"{name}{suffix}"] = value
            scalars[f"{name}{suffix}_mcse"] = mcse
        scalars[f"{name}_reliable"] = flags.is_reliable(name)
    return scalars


def _labelled_result(
    diagnosis: Diagnosis,
    draws: Draws,
    matrices: dict[str, np.ndarray],
    scalars: dict[str, Any],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """Return the variables as a Dataset, whose attrs are `attrs` and then those of the draws."""
    labels = draws.labels
    variables = {name: labels.entries(matrix) for name, matrix in matrices.items()}
    variables |= {name: xr.Variable((), value) for name, value in scalars.items()}
    draws_attrs = {key: value for key, value in draws.attrs.items() if key != "category_dim"}
    result = labels.dataset(variables, **attrs, **draws_attrs, **diagnosis.attrs)

    result["flags"].attrs = flag_attrs()
    if "concurrence" in result:
        result.attrs["concurrence_note"] = CONCURRENCE_NOTE
        for suffix in SUFFIXES:
            result[f"concurrence{suffix}"].attrs["note"] = CONCURRENCE_NOTE
    return result


def _describe_flags(
    diagnosis: Diagnosis, draws: Draws, result: xr.Dataset, flags: _Flags
) -> list[str]:
    """Return the lines of the warning. A flag of the state is not repeated for the scalars."""
    reported = np.bitwise_or.reduce(flags.entries, axis=None)
    flags_by_subject = {draws.name: result["flags"]}
    for name, scalar_flags in flags.scalars.items():
        flags_by_subject[f"the {name}"] = xr.DataArray(unreported_flags(scalar_flags, reported))
    return diagnosis.describe(flags_by_subject)


def _describe_shortfall(optimum: Optimum, tol: float) -> str | None:
    """Return the warning that the solver stopped short of `tol`, if it did."""
    if optimum.gap > tol:
        return (
            f"After {optimum.iterations} iterations the gap is {optimum.gap:.2g}, above "
            f"tol={tol:g}. It is still a true bound. Raise max_iterations or tol."
        )
    return None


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
    wants_properties = target is not None or ci_prob is not None
    ci_prob = DEFAULT_CI_PROB if ci_prob is None else number_between(ci_prob, "ci_prob", 0, 1)

    draws = read_states(
        data,
        var_name,
        group=group,
        coords=coords,
        sample_dims=sample_dims,
        weights=weights,
        log_weights=log_weights,
    )
    states = np.asarray(draws.posterior.values)
    target_factor = None if target is None else read_target(target, states.shape[-1])
    problem = _build_problem(draws, states, loss)

    mean = mean_state(problem)
    at_mean = interior_point(problem, *diagonalise_state(mean))
    optimum = solve(problem, at_mean, tol=tol, max_iterations=max_iterations, fast_paths=fast_paths)
    job = Job(errors=draws.posterior.errors, weights=draws.weights)
    bars = error_bars(problem, optimum, at_mean, job)

    attrs: dict[str, Any] = {
        "loss": loss,
        "method": optimum.method,
        "iterations": optimum.iterations,
    }
    properties = {}
    if wants_properties:
        properties = posterior_properties(problem.factors, target_factor, ci_prob, job)
        attrs["ci_prob"] = ci_prob

    diagnosis = Diagnosis(draws, LOSSES)
    flags = _find_flags(diagnosis, states, bars, properties)
    matrices = _matrix_variables(optimum, mean, bars.entries, flags)
    scalars = _scalar_variables(optimum, bars, properties, flags)
    result = _labelled_result(diagnosis, draws, matrices, scalars, attrs)
    warn_of_problems(
        _describe_flags(diagnosis, draws, result, flags), _describe_shortfall(optimum, tol)
    )
    return result
