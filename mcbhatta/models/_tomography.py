"""The PyMC model of quantum state tomography.

The state is ρ = TT†/tr TT† for a complex lower triangular T, so that any T gives a density matrix.
By Bartlett's decomposition, the density Π T_jj^(2(k−j)−1) times any function of tr TT† gives ρ the
measure induced by an ancilla of dimension k.

That measure is the distribution of what is left of a random pure state once a second system, the
*ancilla*, is traced out. The index j counts from zero.

The matrix trace tr TT† does not affect ρ, so its prior is ours to choose. Holding it about as
tightly as the data hold ρ makes the posterior about equally wide in all directions, which suits
NUTS.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mcbhatta._checks import choice, count_array, number_between
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.core.density_matrices import as_matrices
from mcbhatta.quantum.tomography.effects import check_effects, is_whole_measurement

# The sd of log tr TT† is this over √(all counts), which is the rate at which the data pin ρ down.
# Like the next number, it changes only how easily NUTS moves, and not the posterior of ρ.
_TRACE_SD_AT_ONE_COUNT = 4

# With few counts the prior holds ρ more tightly than the data do, so that sd stops growing here.
_LARGEST_TRACE_SD = 0.5

# The prior of the Poisson rate is vague: one sd is a factor of about seven.
_RATE_LOG_SD = 2


def _add_state(size: int, ancilla: float, trace_sd: float) -> tuple[Any, Any]:
    """Add T and its prior to the open model, and return the real and imaginary parts of ρ.

    Both are ``(size, size)``. `trace_sd` is the sd of log tr TT†.
    """
    rows, columns = np.tril_indices(size, -1)
    diagonal = pm.HalfFlat("factor_diagonal", shape=size)
    # The real parts of the entries below the diagonal, and then their imaginary parts.
    below = pm.Flat("factor_below", shape=(2, len(rows)))
    zeros = pt.zeros((size, size))
    real = pt.set_subtensor(zeros[rows, columns], below[0]) + pt.eye(size) * diagonal
    imaginary = pt.set_subtensor(zeros[rows, columns], below[1])
    trace = (diagonal**2).sum() + (below**2).sum()

    powers = 2 * (ancilla - np.arange(size)) - 1
    bartlett_term = (powers * pt.log(diagonal)).sum()
    # Under the Bartlett term alone, log tr TT† has the density (tr TT†)^(size·ancilla). This term
    # cancels that, so that the next makes it normal with the sd `trace_sd`.
    volume_term = size * ancilla * pt.log(trace)
    trace_term = (pt.log(trace) / trace_sd) ** 2 / 2
    pm.Potential("state_prior", bartlett_term - volume_term - trace_term)

    def scaled_product(left: Any, right: Any) -> Any:
        """Return left · rightᵀ / tr TT†."""
        return (left[:, None] * right[None]).sum(-1) / trace

    # With T = A + iB, TT† = AAᵀ + BBᵀ + i(BAᵀ − ABᵀ).
    rho_real = scaled_product(real, real) + scaled_product(imaginary, imaginary)
    rho_imag = scaled_product(imaginary, real) - scaled_product(real, imaginary)
    return rho_real, rho_imag


def _basis_labels(basis: Any, size: int) -> np.ndarray:
    """Return a label for each row of ρ."""
    labels = np.arange(size) if basis is None else np.asarray(basis)
    if labels.shape != (size,):
        raise InputError(
            f"basis has {labels.size} labels, for {size}×{size} matrices. Give one for each row."
        )
    return labels


@public("models.tomography")
def tomography(
    effects: Any,
    counts: Any,
    *,
    likelihood: str = "multinomial",
    ancilla: float | None = None,
    basis: Any = None,
) -> pm.Model:
    """A density matrix ρ, seen through counts of effects with probabilities tr(ρE).

    Parameters
    ----------
    effects : array or list
        Positive matrices ``(effect, d, d)``, or a list of QuTiP or Qiskit operators.
    counts : array
        One for each effect.
    likelihood : {"multinomial", "poisson"}
        ``"multinomial"``: the effects are whole measurements, one or several, so they sum to a
        multiple of the identity. ``"poisson"``: any effects, counted for equally long at a common
        unknown ``rate``, whose prior is log-normal with log-sd 2 around the rate that a maximally
        mixed state would need.
    ancilla : float, optional
        The prior is the measure induced by tracing out an ancilla of this dimension, above d − 1.
        The default, d, is the Hilbert-Schmidt (flat) measure; larger values favour mixed states.
    basis : sequence, optional
        Labels for the rows and columns of ρ.

    Returns
    -------
    pymc.Model
        With ``rho_real`` and ``rho_imag``, which `mb.quantum.estimate` takes as ``"rho"``, and
        ``p``, each effect's share of the expected counts.

    See Also
    --------
    mcbhatta.quantum.fit : Tomography in one call, with more priors and no PyMC.
    mcbhatta.quantum.estimate : The estimate from this model's trace.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> model = mb.models.tomography([np.diag([1, 0]), np.diag([0, 1])], [17, 3])
    >>> model.named_vars_to_dims["rho_real"]
    ('row', 'column')
    """
    choice(likelihood, "likelihood", ("multinomial", "poisson"))
    matrices = as_matrices(effects, "effects")
    observed = count_array(counts, "counts")
    check_effects(matrices, observed)
    if likelihood == "multinomial" and not is_whole_measurement(matrices.sum(0)):
        raise InputError(
            "The effects do not sum to a multiple of the identity, so they are not whole "
            "measurements. Add the missing outcomes, or pass likelihood='poisson'."
        )
    size = matrices.shape[-1]
    ancilla = size if ancilla is None else number_between(ancilla, "ancilla", size - 1, np.inf)
    labels = _basis_labels(basis, size)

    total = max(int(observed.sum()), 1)
    trace_sd = min(_LARGEST_TRACE_SD, _TRACE_SD_AT_ONE_COUNT / np.sqrt(total))
    coords = {"row": labels, "column": labels, "effect": range(len(observed))}
    with pm.Model(coords=coords) as model:
        rho_real, rho_imag = _add_state(size, ancilla, trace_sd)
        pm.Deterministic("rho_real", rho_real, dims=("row", "column"))
        pm.Deterministic("rho_imag", rho_imag, dims=("row", "column"))
        # Born's rule: tr(ρE) for each effect E. Both are Hermitian, so it is the sum over their
        # entries of Re E · Re ρ + Im E · Im ρ.
        probabilities = (matrices.real * rho_real + matrices.imag * rho_imag).sum((1, 2))
        shares = pm.Deterministic("p", probabilities / probabilities.sum(), dims="effect")
        if likelihood == "multinomial":
            pm.Multinomial("observed", observed.sum(), shares, observed=observed, dims="effect")
        else:
            # Σ tr(ρE) for the maximally mixed state.
            mixed_total = np.einsum("eii->", matrices).real / size
            rate = pm.LogNormal("rate", np.log(total / mixed_total), _RATE_LOG_SD)
            pm.Poisson("observed", rate * probabilities, observed=observed, dims="effect")
    return model
