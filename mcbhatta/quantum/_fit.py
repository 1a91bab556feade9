"""`quantum.fit`: tomography, from counts to the estimate of a state and the checks of its model.

The package `tomography` reads the counts and samples the posterior, and `quantum.estimate` turns
the draws into a result. This module calls them in turn, and then adds what needs the counts again:
linear inversion, the bound that uses no prior, and the warnings. `tomography/design.py` and
`tomography/criticism.py` define the words.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory, choice, number_between, whole_number
from mcbhatta._errors import InputError, ModelWarning, warn_user
from mcbhatta._fitted import Fit, seeded_generator
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.trace import as_native, sampler_attrs
from mcbhatta.core.density_matrices import ket_projector
from mcbhatta.core.execution.parallel import thread_count
from mcbhatta.quantum._estimate import LOSSES, estimate
from mcbhatta.quantum._inputs import read_target
from mcbhatta.quantum._model_warnings import (
    describe_conjugation,
    describe_misfit,
    describe_open_parameters,
    describe_prior_effect,
    describe_unproven_concurrence,
)
from mcbhatta.quantum._objective import Problem, diagonalise_state
from mcbhatta.quantum._solver import interior_point
from mcbhatta.quantum.tomography.bound import fidelity_bound, separable_fidelity, usable_fractions
from mcbhatta.quantum.tomography.criticism import (
    MISFIT_LEVEL,
    Misfit,
    Reach,
    drift_inflation,
    linear_inversion,
    measure_misfit,
    with_fitted_readout,
)
from mcbhatta.quantum.tomography.design import Measurements
from mcbhatta.quantum.tomography.measurements import read_measurements
from mcbhatta.quantum.tomography.priors import Prior, choose_prior
from mcbhatta.quantum.tomography.samples import Samples

# The memory for each entry of each draw: the draws, their factors, and the solver's and the error
# bars' arrays of the same size.
BYTES_PER_ENTRY = 300

# The sampler divides its tuning into ten windows, and each needs a few sweeps to learn from.
FEWEST_TUNING_STEPS = 100

# The bound exceeds the truth at most this often, as the lower end of a 95% interval would. A
# narrower interval does not weaken it.
LARGEST_BOUND_LEVEL = 0.025


class Settings(NamedTuple):
    """The keywords of `fit` that choose the model and the run. They are no measurement settings."""

    prior: str | None
    rank: int | None
    overdispersed: bool
    loss: str
    ci_prob: float
    draws: int
    tune: int
    chains: int
    cores: int | None
    random_seed: Any


class _Run(NamedTuple):
    """A run of the sampler, with all that went into it."""

    measurements: Measurements
    settings: Settings
    target_factor: np.ndarray | None
    """``(d, rank)``, if there is a target."""
    target_ket: np.ndarray | None
    """``(d,)``, if the target is pure."""
    reach: Reach
    """Which parameters of the state the measurements determine."""
    prior: Prior
    samples: Samples


def _checked_settings(settings: Settings) -> Settings:
    """Return the settings as plain Python values, with `cores` cut to the chains; or refuse them.

    The prior and the rank are checked later, when the target is known.
    """
    choice(settings.loss, "loss", LOSSES)
    number_between(settings.ci_prob, "ci_prob", 0, 1)
    chains = whole_number(settings.chains, "chains")
    draws = whole_number(settings.draws, "draws")
    tune = whole_number(settings.tune, "tune", FEWEST_TUNING_STEPS)
    cores = thread_count() if settings.cores is None else whole_number(settings.cores, "cores")
    if not isinstance(settings.overdispersed, bool | np.bool_):
        raise InputError(f"overdispersed must be True or False, not {settings.overdispersed!r}.")
    return settings._replace(
        overdispersed=bool(settings.overdispersed),
        draws=draws,
        tune=tune,
        chains=chains,
        cores=min(cores, chains),
    )


def _pure_ket(factor: np.ndarray | None) -> np.ndarray | None:
    """Return the ket of a state whose factor has one column, and otherwise None."""
    if factor is None or factor.shape[1] != 1:
        return None
    return factor[:, 0]


def _build_trace(run: _Run) -> xr.DataTree:
    """Return the draws and the counts, in the groups that ArviZ expects."""
    samples = run.samples
    measurements = run.measurements
    n_chains, n_draws, n_calibrated, _ = samples.error_rates.shape
    sample_coords = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    state_dims = (*SAMPLE_DIMS, "row", "column")
    posterior = xr.Dataset(
        {
            "rho_real": (state_dims, samples.states.real),
            "rho_imag": (state_dims, samples.states.imag),
        },
        coords={**sample_coords, "row": measurements.basis, "column": measurements.basis},
        attrs=sampler_attrs(samples.seconds),
    )
    if run.settings.overdispersed:
        posterior["drift"] = (SAMPLE_DIMS, samples.drift)
    if n_calibrated:
        posterior["readout_error"] = ((*SAMPLE_DIMS, "qubit", "prepared"), samples.error_rates)
        posterior = posterior.assign_coords(qubit=range(n_calibrated), prepared=[0, 1])

    sample_stats = xr.Dataset(
        {"acceptance_rate": (SAMPLE_DIMS, samples.acceptance)}, coords=sample_coords
    )
    observed_data = xr.Dataset(
        {"observed": ("outcome", measurements.design.counts.astype(np.int64))},
        coords={"outcome": measurements.outcomes},
    )
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": sample_stats, "observed_data": observed_data}
    )


def _fits_counts(run: _Run, misfit: Misfit) -> bool:
    """Return whether the model accounts for the counts. One that allows drift always does."""
    return run.settings.overdispersed or misfit.p_value >= MISFIT_LEVEL


def _fidelity_gradient(target_factor: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Return the gradient of the fidelity with the target at `state`, ``(d, d)``.

    For a pure target it is that target's projector.
    """
    problem = Problem(factors=target_factor[None], mass=np.ones(1), squared=True)
    point = interior_point(problem, *diagonalise_state(state))
    return point.in_draws_basis(point.gradient)


def _with_bound(result: xr.Dataset, run: _Run, ket: np.ndarray, misfit: Misfit) -> xr.Dataset:
    """Return `result` with the prior-free bound on the fidelity with `ket`, and what it proves."""
    design = run.measurements.design
    level = min(LARGEST_BOUND_LEVEL, (1 - run.settings.ci_prob) / 2)

    # The bound assumes independent shots, so counts that vary more than those are discounted.
    counts = design.counts / drift_inflation(design, run.samples)
    if run.measurements.sources is not None:
        # These are Pauli expectations, several of which may have come from the same shots.
        counts = counts * usable_fractions(design, run.measurements.sources, ket)
    bound = fidelity_bound(design._replace(counts=counts), ket, level)
    # Counts that fit no state are discounted too, by how many times too large their deviance is.
    deviance_ratio = misfit.deviance / misfit.expected
    if not _fits_counts(run, misfit) and deviance_ratio > 1:
        discounted = design._replace(counts=counts / deviance_ratio)
        bound = min(bound, fidelity_bound(discounted, ket, level))

    ceiling = separable_fidelity(ket)
    result = result.assign(xr.Dataset({"fidelity_bound": bound, "entangled": bound > ceiling}))
    return result.assign_attrs(bound_confidence=1 - level, separable_fidelity=ceiling)


def _add_linear_inversion(
    result: xr.Dataset, run: _Run, gradient: np.ndarray, misfit: Misfit
) -> str | None:
    """Return any warning that linear inversion gives, and add it to `result` for a pure target.

    `gradient` is that of the fidelity with the target.
    """
    linear = linear_inversion(run.measurements.design, run.samples, gradient)
    is_target_pure = run.target_ket is not None
    if is_target_pure:
        result["fidelity_linear"] = linear.value
        result["fidelity_linear_se"] = linear.se
    # Where no state fits, linear inversion and any posterior must disagree.
    if not _fits_counts(run, misfit):
        return None
    is_prior_named = run.settings.prior is not None
    return describe_prior_effect(
        result, linear, is_prior_named=is_prior_named, is_target_pure=is_target_pure
    )


def _criticise(result: xr.Dataset, run: _Run, misfit: Misfit) -> tuple[xr.Dataset, list[str]]:
    """Return `result` with the fidelities that use no prior, and the paragraphs of the warning."""
    measurements = run.measurements
    paragraphs: list[str | None] = [*measurements.doubts]
    paragraphs.append(describe_misfit(misfit, run.prior, overdispersed=run.settings.overdispersed))

    determines_fidelity = None
    if run.target_factor is not None:
        gradient = _fidelity_gradient(run.target_factor, result["mean"].values)
        determines_fidelity = run.reach.determines(gradient)
        if determines_fidelity:
            paragraphs.append(_add_linear_inversion(result, run, gradient, misfit))
        paragraphs.append(describe_conjugation(result, run.target_factor))
    if run.target_ket is not None:
        result = _with_bound(result, run, run.target_ket, misfit)

    paragraphs.append(
        describe_open_parameters(measurements, run.reach, determines_fidelity=determines_fidelity)
    )
    paragraphs.append(describe_unproven_concurrence(result, measurements, run.samples, run.reach))
    return result, [paragraph for paragraph in paragraphs if paragraph]


def _model_attrs(run: _Run, misfit: Misfit) -> dict[str, Any]:
    """Return the attrs that say what was assumed, and how well it fits."""
    return {
        "read_as": run.measurements.read_as,
        "prior": run.prior.name,
        "rank": run.prior.rank,
        "likelihood": "overdispersed" if run.settings.overdispersed else "multinomial",
        "deviance": misfit.deviance,
        "expected_deviance": misfit.expected,
        "misfit_p_value": misfit.p_value,
        "undetermined": run.reach.undetermined,
        "not_measured": " ".join(run.measurements.missing),
    }


def fit_measurements(measurements: Measurements, target: Any, settings: Settings) -> Fit:
    """Return the fit of counts that have been read. Its trace is a DataTree even under ArviZ 0."""
    # The sampler loads Numba, so it is not imported before it is needed.
    from mcbhatta.quantum.tomography.sampler import maximum_likelihood, sample

    design = measurements.design
    settings = _checked_settings(settings)
    assert settings.cores is not None
    n_bytes = BYTES_PER_ENTRY * settings.chains * settings.draws * design.size**2
    check_memory(n_bytes, "This fit", "Ask for fewer draws.")

    target_factor = None if target is None else read_target(target, design.size)
    target_ket = _pure_ket(target_factor)
    reach = Reach(design)
    # The prior may lean toward the target only if the counts are able to contradict it.
    measured_ket = None
    if target_ket is not None and reach.determines(ket_projector(target_ket)):
        measured_ket = target_ket
    prior = choose_prior(settings.prior, settings.rank, design.size, measured_ket)

    rng, seed_attrs = seeded_generator(settings.random_seed)
    samples = sample(
        design,
        prior,
        rng,
        overdispersed=settings.overdispersed,
        chains=settings.chains,
        draws=settings.draws,
        tune=settings.tune,
        threads=settings.cores,
    )
    run = _Run(
        measurements=measurements,
        settings=settings,
        target_factor=target_factor,
        target_ket=target_ket,
        reach=reach,
        prior=prior,
        samples=samples,
    )
    trace = _build_trace(run)
    result = estimate(trace, "rho", loss=settings.loss, target=target, ci_prob=settings.ci_prob)

    likeliest = maximum_likelihood(with_fitted_readout(design, samples), result["mean"].values)
    misfit = measure_misfit(design, samples, likeliest, rng)
    result, paragraphs = _criticise(result, run, misfit)
    warning = "\n".join(paragraphs)
    result.attrs |= {**_model_attrs(run, misfit), "model_warning": warning, **seed_attrs}
    if warning:
        warn_user(warning, ModelWarning)
    return Fit(result=result, trace=trace)


@public("quantum.fit")
def fit(
    counts: Any,
    *,
    effects: Any = None,
    prior: str | None = None,
    rank: int | None = None,
    readout: Any = None,
    target: Any = None,
    overdispersed: bool = False,
    loss: str = "1-F",
    ci_prob: float = 0.95,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Fit:
    """Tomography: from counts to the Bayes estimate of the state, and its fidelity with a target.

    A `ModelWarning` says when the counts fit no state, when the settings leave the state open,
    when the prior moves the fidelity, and when the concurrence is no evidence of entanglement.

    Parameters
    ----------
    counts : dict, ExperimentData, DataFrame, path or array
        ``{setting: {bitstring: count}}`` for Pauli settings, with qubit 0 last, as in Qiskit;
        ``{setting: BitArray}``; ``{Pauli operator: (expectation, shots)}``; ``{projector: count}``
        for labels of H, V, D, A, R = (H−iV)/√2 and L; a result of Qiskit Experiments; or a table
        or JSON file of these. With `effects`, one count for each.
    effects : array, list or dict, optional
        Positive matrices, as ``(effect, d, d)`` or ``(setting, outcome, d, d)``; or kets, with
        one d less. Each setting has its own number of shots, as has each whole measurement in a
        flat list; other effects share one unknown rate.
    prior : {"target", "purity", "flat", "bures", "low-rank"}, optional
        ``"purity"`` learns how pure the state is, and ``"target"`` also how well it is aligned
        with the target. The default is ``"target"`` when the target is pure and the settings
        determine the fidelity with it, and otherwise ``"purity"``.
    rank : int, optional
        For the low-rank prior.
    readout : array or dict, optional
        One 2×2 assignment matrix, or one for each qubit from qubit 0 up; or calibration counts,
        ``{prepared bitstring: {bitstring: count}}``, to learn them from.
    target : array, str or state, optional
        A ket, a density matrix, a QuTiP or Qiskit state, or text such as ``"000+i111"``.
    overdispersed : bool
        Let each setting's probabilities drift from those of the state, by a learnt amount.
    loss : {"1-F", "1-sqrt(F)"}
        The loss that the estimate minimises.

    Returns
    -------
    result : xarray.Dataset
        That of `mb.quantum.estimate`, with the purity, concurrence and fidelity. For a pure
        target, ``fidelity_linear`` and ``fidelity_linear_se`` come from linear inversion;
        ``fidelity_bound`` is a 97.5% lower confidence bound that uses no prior; and ``entangled``
        says that it exceeds what a state separable across any cut can reach. The last two assume
        the readout as given, and no drift. The concurrence's interval cannot certify entanglement.
    trace : InferenceData or DataTree
        ``rho_real`` and ``rho_imag``; ``readout_error`` and ``drift`` where they were learnt.

    See Also
    --------
    mcbhatta.quantum.estimate : The same result from any draws of a state.
    mcbhatta.models.tomography : A PyMC model to extend.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> counts = {"X": {"0": 980, "1": 20}, "Y": {"0": 507, "1": 493}, "Z": {"0": 488, "1": 512}}
    >>> result, trace = mb.quantum.fit(counts, target="0+1", random_seed=1)
    >>> [round(float(result[f"fidelity{end}"]), 2) for end in ("_lower", "", "_upper")]
    [0.97, 0.98, 0.99]
    """
    measurements = read_measurements(counts, effects, readout)
    settings = Settings(
        prior=prior,
        rank=rank,
        overdispersed=overdispersed,
        loss=loss,
        ci_prob=ci_prob,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        random_seed=random_seed,
    )
    with bars_shown(progressbar):
        result, trace = fit_measurements(measurements, target, settings)
    return Fit(result=result, trace=as_native(trace))
