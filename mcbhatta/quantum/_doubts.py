"""What the `ModelWarning` of `quantum.fit` says."""

import numpy as np
import xarray as xr

from mcbhatta._errors import listing
from mcbhatta.core.density_matrices import factor_fidelity, factorise
from mcbhatta.quantum.tomography.criticism import (
    MISFIT_LEVEL,
    Linear,
    Misfit,
    Reach,
    linear_inversion,
)
from mcbhatta.quantum.tomography.design import Measurements
from mcbhatta.quantum.tomography.priors import Prior
from mcbhatta.quantum.tomography.run import Samples

# The witness is chosen by the counts, so it must be more negative than one fixed beforehand.
_WITNESS_ERRORS = 3.5
_LEAST_GAIN = 0.05


def incomplete(found: Measurements, reach: Reach, measured: bool | None) -> str:
    parameters = found.design.size**2 - 1
    lines = [
        f"The settings determine {parameters - reach.undetermined} of the state's {parameters} "
        "parameters, and the prior supplies the rest."
    ]
    if measured is not None:
        lines.append(
            f"They {'do' if measured else 'do not'} determine the fidelity with the target."
        )
    named = "the purity and the concurrence" if found.design.size == 4 else "the purity"
    lines.append(f"They leave {named} open, so what is reported there rests on the prior.")
    lines.append(f"Not measured: {listing(found.missing)}." if found.missing else "Add effects.")
    return " ".join(lines)


def poor_fit(check: Misfit, prior: Prior, overdispersed: bool) -> str | None:
    if check.low_p_value < MISFIT_LEVEL / 5:
        return (
            f"The counts fit too well: the deviance (χ²) is {check.deviance:,.1f}, where about "
            f"{check.expected:,.1f} is expected. The intervals assume independent shots, and may "
            "be too narrow if a simulator gave each setting the same seed, or the counts were "
            "copied or corrected. Pass raw counts."
        )
    if overdispersed:
        return None
    if check.p_value < MISFIT_LEVEL:
        return (
            f"The counts fit no state: the likeliest has a deviance (χ²) of {check.deviance:,.1f}, "
            f"where about {check.expected:,.1f} is expected. The intervals and the risk are too "
            "small, and a bound is only rough. Look for drift, wrong labels or readout errors; "
            "overdispersed=True "
            "(--overdispersed) widens the intervals to match."
        )
    if check.posterior_p_value < MISFIT_LEVEL / 5 and prior.name == "low-rank":
        return (
            f"The counts fit a state, but none of rank {prior.rank}. Raise rank, or use "
            "prior='purity'."
        )
    return None


def prior_moved(result: xr.Dataset, linear: Linear, chosen: bool) -> str:
    """`chosen` is whether the user named the prior."""
    better = "Leave prior at its default, or take" if chosen else "Take"
    return (
        "The prior moves the fidelity further than its interval allows: linear inversion, which "
        f"has no prior, gives {linear.value:.5f} ± {linear.se:.5f}, against "
        f"[{result['fidelity_lower']:.5f}, {result['fidelity_upper']:.5f}]. {better} more shots, "
        "and report both."
    )


def prior_flatters(result: xr.Dataset, linear: Linear) -> str:
    return (
        "The prior lifts the fidelity a little, as it does when the noise is nearly white: the "
        f"interval starts at {result['fidelity_lower']:.4f}, where linear inversion's starts at "
        f"{linear.value - 1.96 * linear.se:.4f}. To claim a least fidelity, report fidelity_bound."
    )


def conjugated(result: xr.Dataset, target: np.ndarray) -> str | None:
    """`target` is a factor of the target."""
    mean = factorise(result["mean"].values[None], lambda _: "The mean")
    direct, other = (float(factor_fidelity(aim, mean)[0]) for aim in (target, target.conj()))
    width = float(result["fidelity_upper"] - result["fidelity_lower"])
    if other - direct <= max(_LEAST_GAIN, width, (1 - direct) / 3):
        return None
    return (
        f"The complex conjugate of the state fits the target far better: {other:.3f} against "
        f"{direct:.3f}. Conventions differ in just this way: R = (H−iV)/√2 here, the outcome 0 of "
        "Y is (1, i)/√2, and effects are kets, not bras. If yours differ, swap R and L, swap the "
        "outcomes of Y, or conjugate the effects."
    )


def unproven_concurrence(
    result: xr.Dataset, found: Measurements, samples: Samples, reach: Reach
) -> str | None:
    """Two qubits are entangled just when the partial transpose has a negative eigenvalue."""
    if "concurrence" not in result or result["concurrence_lower"] <= 0 or result.get("entangled"):
        return None

    def transposed(matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(2, 2, 2, 2).swapaxes(1, 3).reshape(4, 4)

    lowest = np.linalg.eigh(transposed(result["mean"].values))[1][:, 0]
    witness = transposed(np.outer(lowest, lowest.conj()))
    if reach.determines(witness):
        linear = linear_inversion(found.design, samples, witness)
        if linear.value < -_WITNESS_ERRORS * linear.se:
            return None
    return (
        f"The interval of the concurrence starts at {result['concurrence_lower']:.2g}, but that is "
        "no evidence of entanglement: the prior gives such intervals to separable states too. To "
        "claim it, name a pure entangled target, and read entangled."
    )
