"""Quantum state tomography."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mcbhatta._checks import choice, count_array, number_between
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.core.density_matrices import as_matrices
from mcbhatta.quantum.tomography.effects import checked_effects, is_whole


def _state(size: int, ancilla: float, trace_sd: float) -> tuple[Any, Any]:
    """Real and imaginary parts of ρ = TT†/tr TT†, for a lower triangular T.

    By Bartlett's decomposition, the density Π T_jj^(2(k−j)−1) times any function of tr TT† gives ρ
    the measure induced by an ancilla of dimension k. The trace is a spare coordinate; holding it
    about as tightly as the data hold ρ keeps the posterior round.
    """
    rows, columns = np.tril_indices(size, -1)
    diagonal = pm.HalfFlat("factor_diagonal", shape=size)
    below = pm.Flat("factor_below", shape=(2, len(rows)))
    empty = pt.zeros((size, size))
    real = pt.set_subtensor(empty[rows, columns], below[0]) + pt.eye(size) * diagonal
    imaginary = pt.set_subtensor(empty[rows, columns], below[1])
    trace = (diagonal**2).sum() + (below**2).sum()
    powers = 2 * (ancilla - np.arange(size)) - 1
    pm.Potential(
        "state_prior",
        (powers * pt.log(diagonal)).sum()
        - size * ancilla * pt.log(trace)
        - (pt.log(trace) / trace_sd) ** 2 / 2,
    )

    def product(left: Any, right: Any) -> Any:
        return (left[:, None] * right[None]).sum(-1) / trace

    return (
        product(real, real) + product(imaginary, imaginary),
        product(imaginary, real) - product(real, imaginary),
    )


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
    checked_effects(matrices, observed)
    size = matrices.shape[-1]
    scale = np.einsum("eii->", matrices).real / size
    if likelihood == "multinomial" and not is_whole(matrices.sum(0)):
        raise InputError(
            "The effects do not sum to a multiple of the identity, so they are not whole "
            "measurements. Add the missing outcomes, or pass likelihood='poisson'."
        )
    ancilla = size if ancilla is None else number_between(ancilla, "ancilla", size - 1, np.inf)
    labels = np.arange(size) if basis is None else np.asarray(basis)
    if labels.shape != (size,):
        raise InputError(
            f"basis has {labels.size} labels, for {size}×{size} matrices. Give one for each row."
        )
    total = max(int(observed.sum()), 1)
    with pm.Model(
        coords={"row": labels, "column": labels, "effect": range(len(observed))}
    ) as model:
        real, imaginary = _state(size, ancilla, min(0.5, 4 / np.sqrt(total)))
        pm.Deterministic("rho_real", real, dims=("row", "column"))
        pm.Deterministic("rho_imag", imaginary, dims=("row", "column"))
        born = (matrices.real * real + matrices.imag * imaginary).sum((1, 2))
        shares = pm.Deterministic("p", born / born.sum(), dims="effect")
        if likelihood == "multinomial":
            pm.Multinomial("observed", observed.sum(), shares, observed=observed, dims="effect")
        else:
            rate = pm.LogNormal("rate", np.log(total / scale), 2)
            pm.Poisson("observed", rate * born, observed=observed, dims="effect")
    return model
