"""What the `ModelWarning` of `quantum.fit` says, and when.

Each function returns one paragraph of the warning, or None if there is nothing to say. The
statistics behind them are in `tomography/criticism.py`, and docs/warnings.md lists the tests.
"""

import numpy as np
import xarray as xr

from mcbhatta._errors import listing
from mcbhatta.analysis.results import Z_95
from mcbhatta.core.density_matrices import factor_fidelity, factorise, ket_projector
from mcbhatta.quantum.tomography.criticism import (
    MISFIT_LEVEL,
    LinearInversion,
    Misfit,
    Reach,
    linear_inversion,
)
from mcbhatta.quantum.tomography.design import Measurements
from mcbhatta.quantum.tomography.priors import Prior
from mcbhatta.quantum.tomography.samples import Samples

# The level of the tests that the counts fit too well, and that they fit no state of the given rank.
# It is stricter than that of the test that they fit no state at all, so as to add few false alarms.
FURTHER_MISFIT_LEVEL = MISFIT_LEVEL / 5


# The conjugate state must gain this much fidelity to be mentioned. Less would catch a wrong
# convention on nearly real targets too, but also small errors of phase.
LEAST_CONJUGATE_GAIN = 0.05

# It must also remove one part in this many of the infidelity 1 − F, or it explains little.
INFIDELITY_PARTS = 3

# A witness is an observable that is negative only in entangled states. Its value must be this many
# standard errors below zero: more than usual, because the same counts chose the witness.
WITNESS_ERRORS = 3.5

# The dimension of two qubits, the only one that has a concurrence.
TWO_QUBITS = 4


def describe_misfit(misfit: Misfit, prior: Prior, *, overdispersed: bool) -> str | None:
    """Return the warning that the counts fit too well, fit no state, or none of the given rank."""
    if misfit.low_p_value < FURTHER_MISFIT_LEVEL:
        return (
            f"The counts fit too well: the deviance (χ²) is {misfit.deviance:,.1f}, where about "
            f"{misfit.expected:,.1f} is expected. The intervals assume independent shots, and may "
            "be too narrow if a simulator gave each setting the same seed, or the counts were "
            "copied or corrected. Pass raw counts."
        )
    if overdispersed:
        return None
    if misfit.p_value < MISFIT_LEVEL:
        return (
            "The counts fit no state: the likeliest has a deviance (χ²) of "
            f"{misfit.deviance:,.1f}, where about {misfit.expected:,.1f} is expected. The "
            "intervals and the risk are too small, and a bound is only rough. Look for drift, "
            "wrong labels or readout errors; overdispersed=True (--overdispersed) widens the "
            "intervals to match."
        )
    if misfit.posterior_p_value < FURTHER_MISFIT_LEVEL and prior.name == "low-rank":
        return (
            f"The counts fit a state, but none of rank {prior.rank}. Raise rank, or use "
            "prior='purity'."
        )
    return None


def describe_prior_effect(
    result: xr.Dataset, linear: LinearInversion, *, is_prior_named: bool, is_target_pure: bool
) -> str | None:
    """Return the warning that the prior has moved the fidelity away from linear inversion."""
    if linear.prior_moves:
        remedy = "Leave prior at its default, or take" if is_prior_named else "Take"
        return (
            "The prior moves the fidelity further than its interval allows: linear inversion, "
            f"which has no prior, gives {linear.value:.5f} ± {linear.se:.5f}, against "
            f"[{result['fidelity_lower']:.5f}, {result['fidelity_upper']:.5f}]. {remedy} more "
            "shots, and report both."
        )
    # The remedy is the bound, which only a pure target has.
    if linear.prior_lifts and is_target_pure:
        linear_lower = linear.value - Z_95 * linear.se
        return (
            "The prior lifts the fidelity a little, as it does when the noise is nearly white: the "
            f"interval starts at {result['fidelity_lower']:.4f}, where linear inversion's starts "
            f"at {linear_lower:.4f}. To claim a least fidelity, report fidelity_bound."
        )
    return None


def describe_conjugation(result: xr.Dataset, target_factor: np.ndarray) -> str | None:
    """Return the warning that the state's complex conjugate is far closer to the target."""
    mean_factors = factorise(result["mean"].values[None], lambda _: "The mean")
    as_read = float(factor_fidelity(target_factor, mean_factors)[0])
    conjugated = float(factor_fidelity(target_factor.conj(), mean_factors)[0])
    interval_width = float(result["fidelity_upper"] - result["fidelity_lower"])
    least_gain = max(LEAST_CONJUGATE_GAIN, interval_width, (1 - as_read) / INFIDELITY_PARTS)
    if conjugated - as_read <= least_gain:
        return None
    return (
        f"The complex conjugate of the state fits the target far better: {conjugated:.3f} against "
        f"{as_read:.3f}. Conventions differ in just this way: R = (H−iV)/√2 here, the outcome 0 of "
        "Y is (1, i)/√2, and effects are kets, not bras. If yours differ, swap R and L, swap the "
        "outcomes of Y, or conjugate the effects."
    )


def describe_open_parameters(
    measurements: Measurements, reach: Reach, *, determines_fidelity: bool | None
) -> str | None:
    """Return the warning that the settings leave part of the state to the prior.

    `determines_fidelity` is None if there is no target.
    """
    if not reach.undetermined:
        return None
    size = measurements.design.size
    n_parameters = size**2 - 1
    sentences = [
        f"The settings determine {n_parameters - reach.undetermined} of the state's {n_parameters} "
        "parameters, and the prior supplies the rest."
    ]
    if determines_fidelity is not None:
        verb = "do" if determines_fidelity else "do not"
        sentences.append(f"They {verb} determine the fidelity with the target.")
    properties = "the purity and the concurrence" if size == TWO_QUBITS else "the purity"
    sentences.append(f"They leave {properties} open, so what is reported there rests on the prior.")
    if measurements.missing:
        sentences.append(f"Not measured: {listing(measurements.missing)}.")
    else:
        sentences.append("Add effects.")
    return " ".join(sentences)


def _partial_transpose(matrix: np.ndarray) -> np.ndarray:
    """Return a ``(4, 4)`` matrix on two qubits, transposed on the second."""
    return matrix.reshape(2, 2, 2, 2).swapaxes(1, 3).reshape(TWO_QUBITS, TWO_QUBITS)


def _entanglement_witness(state: np.ndarray) -> np.ndarray:
    """Return a matrix W with tr(Wρ) ≥ 0 for all separable ρ, and as low as can be at `state`.

    Two qubits are entangled just when the partial transpose has a negative eigenvalue.
    """
    _, eigenvectors = np.linalg.eigh(_partial_transpose(state))
    return _partial_transpose(ket_projector(eigenvectors[:, 0]))


def describe_unproven_concurrence(
    result: xr.Dataset, measurements: Measurements, samples: Samples, reach: Reach
) -> str | None:
    """Return the warning that the concurrence suggests entanglement which nothing else shows."""
    if "concurrence" not in result or result["concurrence_lower"] <= 0:
        return None
    if result.get("entangled"):
        return None
    witness = _entanglement_witness(result["mean"].values)
    if reach.determines(witness):
        linear = linear_inversion(measurements.design, samples, witness)
        if linear.value < -WITNESS_ERRORS * linear.se:
            return None
    return (
        f"The interval of the concurrence starts at {result['concurrence_lower']:.2g}, but that is "
        "no evidence of entanglement: the prior gives such intervals to separable states too. To "
        "claim it, name a pure entangled target, and read entangled."
    )
