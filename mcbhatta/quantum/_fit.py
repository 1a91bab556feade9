"""`quantum.fit`."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory, choice, number_between, whole_number
from mcbhatta._errors import InputError, ModelWarning, warn_user
from mcbhatta._fitted import Fit, seeded_generator
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.read.trace import as_native, sampler_attrs
from mcbhatta.core.density_matrices import adjoint
from mcbhatta.core.execution.threads import thread_count
from mcbhatta.quantum import _doubts
from mcbhatta.quantum._estimate import LOSSES, estimate
from mcbhatta.quantum._objective import Problem, split_state
from mcbhatta.quantum._solver import interior
from mcbhatta.quantum._target import target_factor
from mcbhatta.quantum.tomography.bound import fidelity_bound, separable_fidelity, unshared
from mcbhatta.quantum.tomography.criticism import (
    MISFIT_LEVEL,
    Reach,
    inflation,
    linear_inversion,
    misfit,
    with_fitted_readout,
)
from mcbhatta.quantum.tomography.design import Measurements
from mcbhatta.quantum.tomography.measurements import read_measurements
from mcbhatta.quantum.tomography.priors import choose_prior
from mcbhatta.quantum.tomography.run import Samples

_SAMPLE_DIMS = ("chain", "draw")
# The draws, their factors, and the solver's and the error bars' arrays of the same size.
_BYTES_AN_ENTRY = 300
_BOUND_LEVEL = 0.025


class Settings(NamedTuple):
    """The keywords of `fit` that do not describe the counts."""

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


def _trace(found: Measurements, samples: Samples, overdispersed: bool) -> xr.DataTree:
    shape, matrix = samples.drift.shape, (*_SAMPLE_DIMS, "row", "column")
    numbers = {dim: np.arange(size) for dim, size in zip(_SAMPLE_DIMS, shape, strict=True)}
    posterior = xr.Dataset(
        {"rho_real": (matrix, samples.states.real), "rho_imag": (matrix, samples.states.imag)},
        {**numbers, "row": found.basis, "column": found.basis},
        sampler_attrs(samples.seconds),
    )
    if overdispersed:
        posterior["drift"] = _SAMPLE_DIMS, samples.drift
    if qubits := samples.error_rates.shape[2]:
        posterior["readout_error"] = (*_SAMPLE_DIMS, "qubit", "prepared"), samples.error_rates
        posterior = posterior.assign_coords(qubit=range(qubits), prepared=[0, 1])
    stats = xr.Dataset({"acceptance_rate": (_SAMPLE_DIMS, samples.acceptance)}, numbers)
    counts = {"observed": ("outcome", found.design.counts.astype(np.int64))}
    observed = xr.Dataset(counts, {"outcome": found.outcomes})
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": stats, "observed_data": observed}
    )


def _witness(target: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The gradient of the fidelity with the target; for a pure target, its projector."""
    point = interior(Problem(target[None], np.ones(1), True), *split_state(state))
    return point.basis @ point.gradient @ adjoint(point.basis)


def _certificate(
    found: Measurements, samples: Samples, ket: np.ndarray, ci_prob: float, excess: float
) -> xr.Dataset:
    """`excess` is how many times the counts vary more than the likelihood allows."""
    level = min(_BOUND_LEVEL, (1 - ci_prob) / 2)
    design = found.design
    counts = design.counts / inflation(design, samples)
    if found.sources is not None:
        counts = counts * unshared(design, found.sources, ket)
    discounted = (design._replace(counts=counts / discount) for discount in {1, max(excess, 1)})
    bound = min(fidelity_bound(each, ket, level) for each in discounted)
    ceiling = separable_fidelity(ket)
    return xr.Dataset(
        {"fidelity_bound": bound, "entangled": bound > ceiling},
        attrs={"bound_confidence": 1 - level, "separable_fidelity": ceiling},
    )


def fit_measurements(found: Measurements, target: Any, settings: Settings) -> Fit:
    """The trace is a DataTree, whichever ArviZ is installed."""
    from mcbhatta.quantum.tomography.sampler import maximum_likelihood, sample

    design, size = found.design, found.design.size
    choice(settings.loss, "loss", LOSSES)
    number_between(settings.ci_prob, "ci_prob", 0, 1)
    chains, draws = whole_number(settings.chains, "chains"), whole_number(settings.draws, "draws")
    tune = whole_number(settings.tune, "tune", 100)
    cores = thread_count() if settings.cores is None else whole_number(settings.cores, "cores")
    if not isinstance(settings.overdispersed, bool | np.bool_):
        raise InputError(f"overdispersed must be True or False, not {settings.overdispersed!r}.")
    overdispersed = bool(settings.overdispersed)
    check_memory(_BYTES_AN_ENTRY * chains * draws * size**2, "This fit", "Ask for fewer draws.")
    factor = None if target is None else target_factor(target, size)
    ket = factor[:, 0] if factor is not None and factor.shape[1] == 1 else None
    reach = Reach(design)
    aimed = ket is not None and reach.determines(np.outer(ket, ket.conj()))
    prior = choose_prior(settings.prior, settings.rank, size, ket, aimed)
    rng, seed = seeded_generator(settings.random_seed)
    samples = sample(
        design,
        prior,
        rng,
        overdispersed=overdispersed,
        chains=chains,
        draws=draws,
        tune=tune,
        threads=min(cores, chains),
    )
    trace = _trace(found, samples, overdispersed)
    result = estimate(trace, "rho", loss=settings.loss, target=target, ci_prob=settings.ci_prob)
    best = maximum_likelihood(with_fitted_readout(design, samples), result["mean"].values)
    check = misfit(design, samples, best, rng)
    fits = overdispersed or check.p_value >= MISFIT_LEVEL
    doubts, measured = [*found.doubts, _doubts.poor_fit(check, prior, overdispersed)], None
    if factor is not None:
        witness = _witness(factor, result["mean"].values)
        if measured := reach.determines(witness):
            linear = linear_inversion(design, samples, witness)
            if ket is not None:
                result["fidelity_linear"], result["fidelity_linear_se"] = linear.value, linear.se
            # Where no state fits, linear inversion and any posterior must disagree.
            if fits and linear.moved:
                doubts.append(_doubts.prior_moved(result, linear, settings.prior is not None))
            elif fits and linear.flattered and ket is not None:
                doubts.append(_doubts.prior_flatters(result, linear))
        doubts.append(_doubts.conjugated(result, factor))
    if ket is not None:
        excess = 1 if fits else check.deviance / check.expected
        certificate = _certificate(found, samples, ket, settings.ci_prob, excess)
        result = result.assign(certificate).assign_attrs(certificate.attrs)
    if reach.undetermined:
        doubts.append(_doubts.incomplete(found, reach, measured))
    doubts.append(_doubts.unproven_concurrence(result, found, samples, reach))
    warnings = [doubt for doubt in doubts if doubt]
    result.attrs |= {
        "read_as": found.read_as,
        "prior": prior.name,
        "rank": prior.rank,
        "likelihood": "overdispersed" if overdispersed else "multinomial",
        "deviance": check.deviance,
        "expected_deviance": check.expected,
        "misfit_p_value": check.p_value,
        "undetermined": reach.undetermined,
        "not_measured": " ".join(found.missing),
        "model_warning": "\n".join(warnings),
        **seed,
    }
    if warnings:
        warn_user("\n".join(warnings), ModelWarning)
    return Fit(result, trace)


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
    found = read_measurements(counts, effects, readout)
    settings = Settings(
        prior, rank, overdispersed, loss, ci_prob, draws, tune, chains, cores, random_seed
    )
    with bars_shown(progressbar):
        result, trace = fit_measurements(found, target, settings)
    return Fit(result, as_native(trace))
