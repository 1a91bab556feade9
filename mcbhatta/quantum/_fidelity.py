"""`quantum.fidelity`."""

from typing import Any

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.core.density_matrices import as_matrices, factor_fidelity, factorise


@public("quantum.fidelity")
def fidelity(rho: Any, sigma: Any) -> Any:
    """F(ρ, σ) = (tr √(√ρ σ √ρ))², the squared convention. Leading axes broadcast.

    Parameters
    ----------
    rho : array or state
        Density matrices ``(..., d, d)``, or QuTiP or Qiskit states.
    sigma : array or state
        Likewise.

    Returns
    -------
    float or numpy.ndarray
        One for each pair.

    See Also
    --------
    mcbhatta.quantum.estimate : The posterior of the fidelity with a target.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.quantum.fidelity([[1, 0], [0, 0]], [[0.5, 0.5], [0.5, 0.5]])), 12)
    0.5
    """

    def factors(states: Any, name: str) -> np.ndarray:
        matrices = as_matrices(states, name)
        stack = matrices.reshape(-1, *matrices.shape[-2:])
        flat = factorise(stack, lambda index: f"{name} (draw {index})" if len(stack) > 1 else name)
        return flat.reshape(*matrices.shape[:-1], -1)

    left, right = factors(rho, "rho"), factors(sigma, "sigma")
    try:
        return factor_fidelity(left, right)
    except ValueError:
        raise InputError(
            "rho and sigma differ in dimension or in number. Pass states that match."
        ) from None
