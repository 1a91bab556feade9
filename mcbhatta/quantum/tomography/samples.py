"""What the tomography sampler returns. It stands apart, so that importing it loads no Numba."""

from typing import NamedTuple

import numpy as np


class Samples(NamedTuple):
    """The draws. Each array starts with ``(chain, draw)``."""

    states: np.ndarray
    """Then ``(row, column)``: the density matrix ρ."""
    acceptance: np.ndarray
    """The chance with which the draw's trajectory was accepted."""
    drift: np.ndarray
    """The drift ω, which is zero unless the model is overdispersed."""
    error_rates: np.ndarray
    """Then ``(qubit, prepared bit)``, with no qubits if the readout is known."""
    seconds: float = 0.0
