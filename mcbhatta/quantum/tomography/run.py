"""What the tomography sampler returns. Apart from it, so that importing this loads no Numba."""

from typing import NamedTuple

import numpy as np


class Samples(NamedTuple):
    """The arrays start with ``(chain, draw)``."""

    states: np.ndarray
    acceptance: np.ndarray
    drift: np.ndarray
    error_rates: np.ndarray
    """Then ``(qubit, prepared bit)``, with no qubits if the readout is known."""
    seconds: float = 0.0
